"""The command line's arguments."""

from __future__ import annotations

import argparse
import re
from collections.abc import Callable, Sequence
from math import inf
from typing import Any, NoReturn

from ..chemistry.xyz import MOST_ATOMS, UNITS
from ..errors import InputError
from ..factorizations.selection import parse_factors
from ..optimizer.problem import OBJECTIVES
from ..reports.costs import DEPTHS
from ..reports.document import FORMATS
from ..version import __version__


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def parse_arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = _Parser(
        prog="tnmpcc",
        description="MPCC energies: CCSD in a fragment, coupled to a perturbative environment.",
        epilog="Exit status: 0 converged, 1 not converged, 2 bad input.",
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)

    run = _command(commands, "run", "compute the MPCC energy of a molecule")
    run.add_argument("--conv-tol", type=_positive, metavar="EH", help="tolerance of the energy (default: 1e-7)")
    run.add_argument("--conv-tol-normt", type=_positive, metavar="NORM", help="of the amplitudes (default: 1e-5)")
    run.add_argument("--max-cycle", type=int, metavar="N", help="most macro-iterations (default: 50)")
    run.add_argument("--checkpoint", metavar="FILE", help="save progress here, and resume from it if it exists")
    run.add_argument("--scheduler", metavar="ADDRESS", help="run on the workers of this Dask scheduler")
    run.add_argument("--molden", metavar="FILE", help="write the fragment orbitals")
    run.add_argument("--profile", action="store_true", help="print the time of each step to standard error")

    cost = _command(commands, "cost", "print what each equation would cost; only the SCF is run")
    cost.add_argument("--depth", choices=DEPTHS, default="equation", help="level of detail (default: equation)")
    cost.add_argument("--workers", type=int, metavar="N", help="add the traffic and memory on this many Dask workers")
    cost.add_argument("--format", choices=FORMATS, help="default: terminal, or text when redirected")
    return parser.parse_args(argv)


def _command(commands: Any, name: str, summary: str) -> argparse.ArgumentParser:
    parser = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
    add = parser.add_argument
    add("file", metavar="FILE.xyz", help="the geometry")
    add("--basis", required=True, help="the name of an orbital basis, such as cc-pvdz; its ECPs are attached")
    add("--charge", type=int, default=0, metavar="N", help="default: 0")
    add("--unit", type=str.lower, choices=list(UNITS), default="angstrom", help="of the file (default: angstrom)")
    add("--frame", type=int, metavar="N", help="which frame of a trajectory, from 0")
    add(
        "--fragment",
        type=_explained(atom_ranges),
        action="append",
        metavar="ATOMS",
        help="atoms from 0, such as 0-2,7; repeat for several fragments (default: all atoms)",
    )
    add("--frozen-core", action="store_true", help="leave the core orbitals uncorrelated")
    add("--factors", type=_explained(parse_factors), help="df (default), cp, or by block: ov=cp:2X,vv=cp:2.5X")
    add("--objective", choices=OBJECTIVES, help="what the plans minimize (default: time)")
    add("--max-memory", type=_positive, metavar="MB", help="for the whole process (default: 4000)")
    add("--json", action="store_true", help="print one JSON object")
    add("-v", "--verbose", action="count", default=0, help="log to standard error; twice for inner iterations")
    return parser


def atom_ranges(text: str) -> list[int]:
    atoms: list[int] = []
    for part in text.split(","):
        match = re.fullmatch(r"\s*(\d{1,9})\s*(?:-\s*(\d{1,9})\s*)?", part, re.ASCII)
        if not match:
            raise InputError(f"{text!r} is not a list of atom numbers and ranges, such as 0-2,7")
        first, last = int(match[1]), int(match[2] or match[1])
        if not first <= last < MOST_ATOMS:
            raise InputError(f"the atom range {part.strip()} {'runs backwards' if last < first else 'is out of range'}")
        atoms += range(first, last + 1)
    return sorted(set(atoms))


def _positive(text: str) -> float:
    try:
        if 0 < float(text) < inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a positive number")


def _explained(parse: Callable[[str], Any]) -> Callable[[str], Any]:
    """argparse would replace the message of a ValueError by one of its own."""

    def convert(text: str) -> Any:
        try:
            return parse(text)
        except InputError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return convert
