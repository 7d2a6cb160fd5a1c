"""What is evaluated once, on integrals of its own: the `densities` before the iterations, and `triples` after them.

`evaluation` plans and runs either, here or on a cluster, within the memory that is left.
"""
