"""The energy of a whole molecule as MP2's plus a gain for each tile, from a small MPCC calculation in its own domain.

`tiled` is what the user calls, with the `settings`, and `calculation` shows the whole way. `groups` covers the atoms
with tiles. One pass of MP2 gives the `domains` of all. `scheduling` makes batches of tiles, here or on workers, which
share a pass over the integrals. Then `tile` runs MPCC's solvers on each, and `triples` adds its (T). A checkpoint
keeps the `finished` ones. `errors` estimates what the cuts have cost, and `estimate` gives the cost beforehand.
"""

from .tile import TileResult
from .tiled import Tiled

__all__ = ["TileResult", "Tiled"]
