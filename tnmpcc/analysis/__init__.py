"""What is asked about a calculation, apart from its results. Nothing that the solvers run depends on it.

`report` gives the costs of its plans, and `estimates` the same from bare sizes. `advice` suggests other options, and
`checker` tests the factors.
"""
