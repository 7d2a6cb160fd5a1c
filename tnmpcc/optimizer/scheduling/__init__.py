"""From a graph of steps to a plan that fits in memory.

`tiling` (with `symmetry`) and `slicing` put steps in `loops`, and `sequence` orders them. On a cluster, `division`
shares them out. `layouts` (with `lowering`) and `memory` say where each entry lies, and `assembly` makes the plan.
`communication` then tells a cluster what must travel.
"""
