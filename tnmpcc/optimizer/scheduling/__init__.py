"""From a graph of steps to a plan that fits in memory.

`blocking` (with `symmetry`) and `slicing` put steps in `loops`, and `sequence` orders them. `packing` and
`halving` spare symmetric products their mirror images. On a cluster, loops also pay for their `traffic`, and `division`
shares the other steps out. `layouts` (with `matmuls`) and `memory` say where each entry lies, and `assembly` makes the
plan. `communication` then tells a cluster what must travel.
"""
