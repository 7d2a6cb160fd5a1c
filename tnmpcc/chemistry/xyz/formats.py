"""Other geometry formats, recognized in order to say how to convert them."""

from __future__ import annotations

import re
from pathlib import PurePath

_FORMATS = {
    # name: Open Babel's code, file endings, and a line that only this format has
    "PDB": ("pdb", ".pdb .ent", r"(?:ATOM  |HETATM)[ \d]{5} "),
    "MOL2": ("mol2", ".mol2", r"@<TRIPOS>"),
    "SDF or MOL": ("sdf", ".sdf .mol .sd", r"M  END|[ \d]{6,40}V[23]000"),
    "CIF": ("cif", ".cif", r"_atom_site[_.]"),
    "Molden": ("molden", ".molden", r"\[(?i:molden format)\]"),
    "Turbomole": ("tmol", ".tmol .coord", r"\$coord"),
    "Gaussian output": ("g09", "", r" Entering Gaussian System"),
    "ORCA output": ("orca", "", r" {1,80}\* O   R   C   A \*"),
    "ORCA input": (None, ".inp", r" {0,9}\* {0,9}(?i:xyz|int|gzmt)"),
    "Gaussian input": (None, ".gjf .com .gau", r"%(?i:chk|mem|nproc)|#[^\n]{0,200}\w/\w"),
}


def other_format(path: str, text: str) -> str | None:
    """Advice for a file that could not be read as XYZ, if it is in a format that we know."""
    by_content = (name for name, (_, _, line) in _FORMATS.items() if re.search(f"^(?:{line})", text, re.MULTILINE))
    by_ending = (name for name, (_, endings, _) in _FORMATS.items() if PurePath(path).suffix.lower() in endings.split())
    if (name := next(by_content, None) or next(by_ending, None)) is None:
        return None
    code = _FORMATS[name][0]
    remedy = (
        f"Convert it, for example with Open Babel: obabel -i{code} FILE -O molecule.xyz"
        if code
        else "To convert it, copy its lines of Cartesian coordinates into a file of their own, and pass --charge"
    )
    return f"this looks like the {name} format, not XYZ. {remedy}"
