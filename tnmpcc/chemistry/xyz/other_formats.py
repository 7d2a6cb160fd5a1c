"""ASE reads the geometry files that are not in the XYZ format.

ASE passes over a charge, a spin and a unit in most formats. So we look for their signs in the text, and let no
molecule become a neutral singlet by silence.
"""

from __future__ import annotations

import io
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import PurePath
from typing import Any

from ...errors import InputError
from .comment import Comment, Hint

XYZ = "xyz"
PLACEHOLDER_VOLUME = 1.001
"""A PDB file without a crystal has a cell of one cubic ångström."""


@dataclass(frozen=True)
class Format:
    """One of ASE's formats, with patterns for what ASE does not take from it.

    Attributes:
        names: A file in this format has one of these extensions, or one of these as its whole name.
        statement: Its groups `charge` and `multiplicity` give those numbers.
        charge_sign: A file that matches it has a charge that we do not work out, so the user must name it.
        spin_sign: A file that matches it has a spin that we do not work out, so the user must name it.
        refusals: Each pattern maps to the reason why a file that matches it cannot be used.
        may_lack_hydrogens: Whether programs often leave the hydrogens out of such a file.
    """

    names: tuple[str, ...]
    statement: str | None = None
    charge_sign: str | None = None
    spin_sign: str | None = None
    refusals: Mapping[str, str] = field(default_factory=dict)
    may_lack_hydrogens: bool = False


_ATOM_OF_A_MOLFILE = r"^(?: *-?\d+\.\d+){3} +[A-Za-z]+ +-?\d+ +"
_MOLFILE = Format(
    (".sdf", ".sd", ".mol"),
    charge_sign=rf"^M  CHG|{_ATOM_OF_A_MOLFILE}[123567]\b",
    spin_sign=rf"^M  RAD|{_ATOM_OF_A_MOLFILE}4\b",
    refusals={
        r"\A.*\n.*2D": "its coordinates are those of a drawing in two dimensions",
        r"^M  END[\s\S]*^M  END": "it holds several molecules. Keep one",
    },
    may_lack_hydrogens=True,
)
FORMATS = {
    "proteindatabank": Format(
        (".pdb", ".ent"),
        charge_sign=r"^(?:ATOM  |HETATM).{72}(?:[1-9][+-]|[+-][1-9])",
        refusals={r"^(?:ATOM  |HETATM).{10}[B-Z]": "some atoms have alternate locations. Keep one for each"},
        may_lack_hydrogens=True,
    ),
    "sdf": _MOLFILE,
    "gaussian-in": Format(
        (".gjf", ".com"),
        statement=r"^[ \t]*\n[ \t]*(?P<charge>[+-]?\d{1,3})[ \t,]+(?P<multiplicity>\d{1,2})\b[-+\d \t,]*(?:!.*)?\n *\w",
        refusals={
            r"(?i)\bunits? *[=(]+ *(?:au|bohr)": "its coordinates are in bohr",
            r"(?i)^ *--link1--": "it holds several jobs. Keep one",
        },
    ),
    "gaussian-out": Format(
        (".log",),
        statement=r"^ Charge = *(?P<charge>-?\d{1,3}) Multiplicity = *(?P<multiplicity>\d{1,2})",
        refusals={r"\w-Bq\b": "it has ghost atoms. Write them as ghost-O in an XYZ file"},
    ),
    "turbomole": Format(
        ("coord", ".coord", ".tmol"),
        charge_sign=r"^\$eht.*charge=[ +-]*[1-9]",
        spin_sign=r"^\$eht.*unpaired= *[1-9]",
        refusals={r"^\$coord.*(?:angs|frac)|^\$periodic *[1-3]": "its coordinates are periodic, or are not in bohr"},
    ),
    "gen": Format((".gen",)),
}
"""The formats have the names that ASE gives them."""


def format_of(path: str | os.PathLike) -> str:
    """Return the format that a file's name stands for, which is XYZ for any name that is not listed."""
    file = PurePath(os.fsdecode(path).lower())
    return next((name for name, known in FORMATS.items() if {file.suffix, file.name} & {*known.names}), XYZ)


def read_frames(text: str, format: str) -> list[Any]:
    """Return the frames of a text as ASE's `Atoms`."""
    if not text.strip():
        raise InputError("the file holds no atoms")
    try:
        import ase.io
    except ImportError:
        raise InputError(
            f"the format {format} is read by ASE. Install tnmpcc with its [ase] extra, or convert the file to XYZ."
        ) from None
    for pattern, reason in FORMATS[format].refusals.items():
        if re.search(pattern, text, re.MULTILINE):
            raise InputError(f"{reason}.")
    try:
        frames = ase.io.read(io.StringIO(text), index=":", format=format)
    except Exception as error:  # ASE's readers let out whatever error a bad line leads to.
        cause = " ".join(f"{type(error).__name__} {error}".split())[:120]
        raise InputError(
            f"ASE cannot read it in the format {format} ({cause}). Name another with --input-format."
        ) from None
    frames = [frame for frame in frames if len(frame)]
    if not frames:
        raise InputError(f"ASE finds no atoms in it in the format {format}. Name another with --input-format.")
    return frames


def check_molecule(frame: Any, format: str) -> None:
    """Refuse a frame that is not a whole, isolated molecule."""
    if frame.pbc.any() and not 0 < frame.cell.volume < PLACEHOLDER_VOLUME:
        raise InputError(
            "it describes a periodic cell, and MPCC is for molecules. To compute these atoms as an isolated cluster, "
            "remove the cell."
        )
    if 0 in frame.numbers:
        raise InputError("it has dummy or ghost atoms. Remove them, or write them as ghost-O in an XYZ file.")
    if FORMATS[format].may_lack_hydrogens and 1 not in frame.numbers:
        raise InputError(
            "it has no hydrogens, which files in this format often leave out. Add them, or convert the file to XYZ "
            "if the molecule has none."
        )


def comment_of(text: str, format: str) -> Comment:
    """Return what a file says of its charge and spin."""
    known = FORMATS[format]
    if known.statement:
        stated = {(int(x["charge"]), int(x["multiplicity"])) for x in re.finditer(known.statement, text, re.MULTILINE)}
        if len(stated) == 1:
            ((charge, multiplicity),) = stated
            return Comment(charge, (multiplicity - 1,), f"multiplicity {multiplicity}")
        unclear = Hint(None, "the file does not name one charge and one multiplicity")
        return Comment(charge_hint=unclear, spin_hint=unclear)
    has_charges = known.charge_sign and re.search(known.charge_sign, text, re.MULTILINE)
    has_spins = known.spin_sign and re.search(known.spin_sign, text, re.MULTILINE)
    return Comment(
        charge_hint=Hint(None, "the file names charges") if has_charges else None,
        spin_hint=Hint(None, "the file names unpaired electrons") if has_spins else None,
    )
