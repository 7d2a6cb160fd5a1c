"""MPCC embedding energies from declared tensor networks.

For a CCSD(T) number, start with `help(tnmpcc.energy)`, whose `jobs` run `tiles`. Those cover a molecule with many small
calculations of `MPCC`. Below that, `solvers` iterate on the plans and arrays that `stages` set up for one of the
`methods`, from the equations in `networks`, the forms in `factorizations` and PySCF's side in `chemistry`. `analysis`
says what that costs, and `derivatives` gives densities and gradients. `algebra`, `optimizer`, `executor` and `reports`
know no chemistry, and serve any equation.
"""

from .analysis.estimates import compare_factors, cost_report, factorize
from .chemistry.molecule import read_molecule
from .chemistry.orbitals.fragments import AVAS, Orbitals
from .chemistry.xyz import read_xyz
from .errors import ConvergenceError, InputError, MemoryLimitError, NetworkError
from .factorizations import CP, DF, load_factors, save_factors
from .jobs import Difference, Energy, energy, interaction, reaction
from .solvers import MPCC
from .tiles import Tiled, TileResult
from .version import __version__

__all__ = [
    "AVAS",
    "CP",
    "DF",
    "MPCC",
    "ConvergenceError",
    "Difference",
    "Energy",
    "InputError",
    "MemoryLimitError",
    "NetworkError",
    "Orbitals",
    "TileResult",
    "Tiled",
    "__version__",
    "compare_factors",
    "cost_report",
    "energy",
    "factorize",
    "interaction",
    "load_factors",
    "reaction",
    "read_molecule",
    "read_xyz",
    "save_factors",
]
