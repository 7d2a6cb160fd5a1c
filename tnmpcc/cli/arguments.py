"""The command line's arguments."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Callable, Sequence
from math import ceil
from typing import Any, NoReturn

from ..chemistry import basis_files, xyz
from ..chemistry.molecule import by_element
from ..chemistry.states import STABILITY
from ..errors import InputError
from ..executor.backends import NAMES as BACKENDS
from ..factorizations.selection import parse_factors
from ..optimizer.problem import OBJECTIVES
from ..reports.costs import DEPTHS
from ..reports.document import FORMATS
from ..stages.hartree_fock import REFERENCES
from ..stages.options import ENERGIES
from ..tiles.settings import ACCURACIES
from ..version import __version__
from . import values
from .hartree_fock import GUESSES
from .optimization import CONVERGENCE

JOBS = "energy", "reaction", "interaction"


class _StoreOnce(argparse.Action):
    """Refuses a flag that is given again with another value, where argparse would silently take the last."""

    def __call__(self, parser: Any, namespace: argparse.Namespace, value: Any, flag: str | None = None) -> None:
        earlier = vars(namespace).setdefault("given_once", {}).setdefault(self.dest, value)
        if earlier is not value and repr(earlier) != repr(value):
            parser.error(f"{flag} is given twice, with different values. Drop one of them")
        setattr(namespace, self.dest, value)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any):
        super().__init__(**settings)
        self.register("action", None, _StoreOnce)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def parse_arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    """Return the arguments. With `cost` before a job's command, they are the job's, and say that it `is_forecast`."""
    words = list(sys.argv[1:] if argv is None else argv)
    is_forecast = words[:1] == ["cost"] and (any(word in JOBS for word in words[1:2]) or "--limit" in words)
    if is_forecast:
        words = words[1:] if words[1] in JOBS else ["energy", *words[1:]]
    return build_parser().parse_args(words, argparse.Namespace(is_forecast=is_forecast))


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="tnmpcc",
        description="CCSD(T) energies from MPCC: CCSD in a fragment, coupled to a perturbative environment.",
        epilog="Exit status: 0 converged, 1 not converged, 2 bad input, 3 an unexpected error.",
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)

    _job(commands, "energy", "compute the CCSD(T) energy of each file and frame", "the geometries")
    reaction = _job(commands, "reaction", "compute the energy of a reaction, or a barrier", "the reactants")
    reaction.add_argument("--to", required=True, nargs="+", metavar="FILE", help="the products, or a transition state")
    interaction = _job(commands, "interaction", "compute an interaction energy, with counterpoise", "the complexes")
    _add_parts(interaction.add_argument_group("parts").add_argument)

    run = _command(commands, "run", "compute the MPCC energy of a molecule")
    _add_hartree_fock(run.add_argument_group("Hartree-Fock").add_argument)
    _add_iterations(run.add_argument_group("iterations").add_argument)
    _add_results(run.add_argument_group("results").add_argument)
    optimize = _command(commands, "optimize", "find a minimum or a transition state of the MPCC energy, with geomeTRIC")
    _add_hartree_fock(optimize.add_argument_group("Hartree-Fock").add_argument)
    _add_iterations(optimize.add_argument_group("iterations").add_argument)
    _add_optimization(optimize.add_argument_group("optimization").add_argument)

    summary = "print what a run would cost, with no SCF; or a job, if energy, reaction or interaction follows"
    add = _command(commands, "cost", summary).add_argument_group("report").add_argument
    add("--depth", choices=DEPTHS, default="equation", help="level of detail (default: equation)")
    add("--workers", type=int, metavar="N", help="add the traffic and memory on this many Dask workers")
    add("--format", choices=FORMATS, help="default: terminal, or text when redirected")
    return parser


def _command(commands: Any, name: str, summary: str) -> argparse.ArgumentParser:
    """Add a command for one MPCC or tiled calculation."""
    parser = _with_common_flags(commands, name, summary)
    parser.add_argument("file", metavar="FILE", help="the geometry, as XYZ or in another format")
    _add_method(parser.add_argument_group("fragment and method").add_argument)
    return parser


def _job(commands: Any, name: str, summary: str, files: str) -> argparse.ArgumentParser:
    """Add a command that chooses the method itself."""
    parser = _with_common_flags(commands, name, summary)
    parser.add_argument("files", nargs="+", metavar="FILE", help=f"{files}, as XYZ or in another format")
    add = parser.add_argument_group("job").add_argument
    add("--limit", action="store_true", help="take Hartree-Fock and MP2 to the basis-set limit")
    add("--accuracy", choices=ACCURACIES, help="of the tiles (default: normal)")
    add(
        "--site",
        type=_explained(values.atom_ranges),
        action="append",
        metavar="ATOMS",
        help="solve only the tiles of these atoms, such as 0-2,7; in a reaction, once for all files or once for each",
    )
    add("--bonds", type=int, metavar="N", help="add the atoms within N bonds of the site's")
    add("--allow-no-diffuse", action="store_true", help="compute an anion although its basis has no diffuse functions")
    add("--format", choices=FORMATS, help="of the result (default: terminal, or text when redirected)")
    _add_long_runs(add)
    _add_hartree_fock(parser.add_argument_group("Hartree-Fock").add_argument)
    _add_steps(parser.add_argument_group("iterations").add_argument)
    return parser


def _with_common_flags(commands: Any, name: str, summary: str) -> argparse.ArgumentParser:
    parser = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
    add = parser.add_argument
    add("--max-memory", type=_positive, metavar="MB", help="for the whole process (default: 4000)")
    add("--backend", choices=BACKENDS, help="what runs the plans (default: numba for a large run, else numpy)")
    add("--device", metavar="NAME", help="run on this device of PyTorch's, such as cuda")
    add("--json", action="store_true", help="print the result as JSON")
    add("-v", "--verbose", action="count", default=0, help="log to standard error; twice for inner iterations")
    _add_molecule(parser.add_argument_group("molecule").add_argument)
    return parser


def _add_parts(add: Callable[..., Any]) -> None:
    add("--part", required=True, type=_explained(values.atom_ranges), metavar="ATOMS", help="the first part: 0-2,7")
    add("--part-charge", type=int, metavar="N", help="its charge, if the complex is an ion or the parts are bonded")
    add("--part-spin", type=int, metavar="2S", help="its unpaired electrons, if those of the complex do not tell")


def _add_molecule(add: Callable[..., Any]) -> None:
    names: dict[str, Any] = {"type": _explained(by_element), "action": "append", "metavar": "NAMES"}
    add("--basis", required=True, help="a name or a basis file, also by element: cc-pvdz,I=cc-pvdz-pp", **names)
    add("--ecp", help="ECPs or GTH pseudopotentials, likewise: I=def2-svp (default: those of the basis)", **names)
    add("--auxbasis", help="the fitting basis for correlation, likewise (default: the matching RI basis)", **names)
    add("--basis-format", choices=list(basis_files.FORMATS), help="of those files (default: by their extensions)")
    add("--cartesian", action="store_true", help="cartesian functions (6d, 10f) in place of spherical ones")
    add("--charge", type=int, metavar="N", help="default: charge=N in the comment line, or 0")
    add("--spin", type=int, metavar="2S", help="unpaired electrons (default: by multiplicity=N in that line, or 0)")
    add("--reference", type=str.lower, choices=REFERENCES, help="for an open shell (default: uhf; RHF for a singlet)")
    add("--solvent", metavar="NAME", help="a polarizable continuum, by its name or its dielectric constant: water")
    add("--x2c", action="store_true", help="scalar relativity, for a basis without an ECP")
    add(
        "--unit",
        type=str.lower,
        choices=list(xyz.UNITS),
        help="of the file (default: angstrom, if its bonds are plausible)",
    )
    add("--input-format", choices=xyz.FORMATS, help="of the file (default: by its extension, or else xyz)")
    add("--frame", type=int, metavar="N", help="which frame of a trajectory, from 0")


def _add_method(add: Callable[..., Any]) -> None:
    add(
        "--fragment",
        type=_explained(values.atom_ranges),
        action="append",
        metavar="ATOMS",
        help="atoms from 0, such as 0-2,7; repeat for several fragments (default: all atoms)",
    )
    add("--tiles", action="store_true", help="for a large molecule: a tile for each heavy atom, or for each --fragment")
    add("--accuracy", choices=ACCURACIES, help="of --tiles, which sets --natural and --domain (default: normal)")
    add("--site", type=_explained(values.atom_ranges), metavar="ATOMS", help="solve only the tiles of these atoms")
    add(
        "--bonds", type=int, metavar="N", help="add the atoms within N bonds of a fragment's or a site's, and hydrogens"
    )
    add(
        "--avas-labels",
        type=_explained(values.labels),
        action="extend",
        metavar="LABELS",
        help='atomic orbitals in place of the valence shells, such as "O 2p,H 1s"',
    )
    add("--avas-threshold", type=_positive, metavar="WEIGHT", help="the least weight of an orbital (default: 0.2)")
    add(
        "--natural",
        type=_explained(values.threshold_or_none),
        metavar="OCCUPATION",
        help="natural orbitals above this join the fragment (default: 1e-4); none gives the paper's valence fragment",
    )
    add(
        "--energy",
        choices=ENERGIES,
        help="count all pairs (whole), or MP2 and the fragment's gain (local), which is the default for a fragment "
        "with natural orbitals on a part of the molecule",
    )
    add("--domain", type=float, metavar="OCCUPATION", help="with the local energy, iterate in natural orbitals: 1e-6")
    add("--triples", action="store_true", help="add the (T) correction, which is local if the energy is")
    add("--triples-natural", type=float, metavar="OCCUPATION", help="add (T) in the natural orbitals above this: 4e-5")
    add("--fragment-triples", action="store_true", help="add (T) from the fragment's orbitals alone, which costs less")
    add("--minao", metavar="NAME", help="the reference basis of AVAS (default: sto-3g, and ano from xenon on)")
    add("--frozen-core", action="store_true", help="leave the core orbitals uncorrelated")
    add("--factors", type=_explained(parse_factors), help="df (default), cp, auto, or by block: ov=cp:2X,vv=cp:2.5X")
    add("--objective", choices=OBJECTIVES, help="what the plans minimize (default: time)")


def _add_hartree_fock(add: Callable[..., Any]) -> None:
    add(
        "--stability",
        choices=STABILITY,
        default="auto",
        help="leave a saddle point for a lower solution if that is the better start for coupled cluster (auto), or "
        "always (follow); only warn of it (check); or do not look (skip)",
    )
    add("--scf-guess", choices=GUESSES, default="minao", help="the first density (default: minao)")
    add("--scf-level-shift", type=_positive, metavar="EH", help="raise the virtual orbitals while iterating")
    add("--scf-max-cycle", type=_count, metavar="N", help="for DIIS, then for Newton (default: 100)")


def _add_iterations(add: Callable[..., Any]) -> None:
    add("--conv-tol", type=_positive, metavar="EH", help="tolerance of the energy (default: 1e-7)")
    add("--conv-tol-normt", type=_positive, metavar="NORM", help="of the amplitudes (default: 1e-5)")
    _add_steps(add)


def _add_steps(add: Callable[..., Any]) -> None:
    add("--max-cycle", type=int, metavar="N", help="most macro-iterations (default: 50)")
    add("--level-shift", type=_positive, metavar="EH", help="shorten the amplitudes' steps, for small gaps")


def _add_long_runs(add: Callable[..., Any]) -> None:
    add("--checkpoint", metavar="FILE", help="save progress here, and resume from it if it exists")
    add("--scheduler", metavar="ADDRESS", help="run on the workers of this Dask scheduler")


def _add_results(add: Callable[..., Any]) -> None:
    add("--dipole", action="store_true", help="add the relaxed dipole moment")
    add("--gradient", action="store_true", help="add the gradient by the atoms' positions")
    _add_long_runs(add)
    add("--molden", metavar="FILE", help="write the fragment orbitals")
    add("--profile", action="store_true", help="print the time of each step to standard error")


def _add_optimization(add: Callable[..., Any]) -> None:
    add(
        "--output",
        metavar="FILE.xyz",
        help="the best geometry so far, then the final one (default: a new NAME-opt.xyz)",
    )
    add("--trajectory", metavar="FILE.xyz", help="each finished step is added to it (default: a new NAME-steps.xyz)")
    add("--max-steps", type=_count, default=100, metavar="N", help="the most steps (default: 100)")
    add("--convergence", choices=CONVERGENCE, default="normal", help="of the geometry (default: normal)")
    add("--transition", action="store_true", help="find a nearby transition state, and check it by its frequencies")
    add("--frequencies", action="store_true", help="add harmonic frequencies and thermochemistry")
    add("--temperature", type=_positive, metavar="K", help="of the thermochemistry, at 1 atm (default: 298.15)")


def _explained(parse: Callable[[str], Any]) -> Callable[[str], Any]:
    """argparse would replace the message of a ValueError by one of its own."""

    def convert(text: str) -> Any:
        try:
            return parse(text)
        except InputError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return convert


_positive = _explained(values.positive)
_count = _explained(lambda text: ceil(values.positive(text)))
