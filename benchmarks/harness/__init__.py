"""What the benchmarks share.

`molecules` gives mean fields, and `peers` the programs that we compare with, each on its best `kernels`. `timing` runs
the two sides in turn, in `processes` of their own. Accuracy is that of several `methods` on some `reactions`; one of
them needs `cutting`, and `lno` is the peer of the tiles. `results` keeps what was measured, and `pages` makes tables
and pictures of it.
"""
