"""MPCC embedding energies from declared tensor networks.

Start with `help(tnmpcc.MPCC)`. Below it, `solvers` iterate on the plans and arrays that `stages` set up for one of
the `methods`, from the equations in `networks`, the forms in `factorizations` and PySCF's side in `chemistry`.
`analysis` says what that costs, `derivatives` gives densities and gradients, and `tiles` covers a large molecule with
many such calculations. `algebra`, `optimizer`, `executor` and `reports` know no chemistry, and serve any equation.
"""

from .analysis.estimates import compare_factors, cost_report, factorize
from .chemistry.molecule import read_molecule
from .chemistry.orbitals.fragments import AVAS, Orbitals
from .chemistry.xyz import read_xyz
from .errors import ConvergenceError, InputError, MemoryLimitError, NetworkError
from .factorizations import CP, DF, load_factors, save_factors
from .solvers import MPCC
from .tiles import Tiled, TileResult
from .version import __version__

__all__ = [
    "AVAS",
    "CP",
    "DF",
    "MPCC",
    "ConvergenceError",
    "InputError",
    "MemoryLimitError",
    "NetworkError",
    "Orbitals",
    "TileResult",
    "Tiled",
    "__version__",
    "compare_factors",
    "cost_report",
    "factorize",
    "load_factors",
    "read_molecule",
    "read_xyz",
    "save_factors",
]
