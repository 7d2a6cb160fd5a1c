"""What is computed, declared as data. `MPCC(mf, method=...)` runs any `Method` in the same solvers.

`method` has the records: a method lists its orbital channels, its kinds of amplitudes and its stages. `closed_shell`
and `open_shell` declare the stock ones. `equations` checks a user's own or replaces some of its equations, which may
bring `inputs`. The stages of the `iterations` and of the `local` energy serve every method. Each gets a `formulator`,
which puts in the integrals' factors, their `correction`, and the `doubles` in closed form, whose arrays come from a
`spectrum`, and which can be had `factored`. Values are kept as `amplitudes`, in which each of the `fragments` has
blocks of its own.
"""

from ..networks.channels import CLOSED_SHELL
from ..networks.unrestricted.tensors import SPIN_ORBITALS
from .closed_shell import CCSD, STAGES
from .method import Doubles, Method, Singles
from .open_shell import OPEN_SHELL_STAGES, UCCSD

__all__ = [
    "CCSD",
    "CLOSED_SHELL",
    "OPEN_SHELL_STAGES",
    "SPIN_ORBITALS",
    "STAGES",
    "UCCSD",
    "Doubles",
    "Method",
    "Singles",
]
