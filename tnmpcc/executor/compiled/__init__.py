"""Kernels that are compiled when they are first needed, for the steps on which NumPy and BLAS are far from their best.

They take arrays with any strides, along `walks`, and so need no copies: `sums` of transposes in one pass, and `direct`
products for thin matrices. `blocks` cuts other products into calls of BLAS, and `products` chooses between the two.
All are written in a small `language`, and are shared out as `tasks` among one `team` of threads, or repeated in one
thread as prepared `calls`. `switch` says whether they are in use.
"""
