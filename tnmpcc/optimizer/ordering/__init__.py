"""From equations to a graph of products and sums.

`search` tries choices of what to store. It takes each through `expansion` (with the `rules`), `merging`, `paths`,
`sharing`, `factoring` and `hoisting`, and keeps the cheapest graph. `paths` orders the `operands` of a term, by
an exact search of all `subsets`, or by opt_einsum's `proposals`.
"""
