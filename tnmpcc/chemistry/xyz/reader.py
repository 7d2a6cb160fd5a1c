"""The reader finds the atoms of each frame in a geometry file."""

from __future__ import annotations

import os
import re
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
from pyscf.data import elements
from pyscf.data.nist import BOHR

from ...errors import InputError, flags_as_arguments, warn_caller
from . import other_formats
from .columns import with_columns
from .comment import Comment, is_tinker_box, read_comment
from .distances import Distances, unknown_element
from .lines import NUMBER, Line, number, read_text, split_lines
from .names import element, is_force_field_name
from .other_formats import XYZ

MOST_ATOMS = 5000
MOST_BYTES = 10_000_000
LARGEST_COORDINATE = 1e6
UNITS = {"angstrom": 1.0, "bohr": BOHR}
FORMATS = XYZ, *other_formats.FORMATS

Item = TypeVar("Item")
Atom = tuple[str, tuple[float, float, float]]


class Geometry(NamedTuple):
    """The atoms of one frame of a file, with what its comment line says."""

    atoms: list[Atom]
    comment: Comment


class _Frame(NamedTuple):
    atoms: list[Line]
    header: Line | None = None


def read_xyz(
    path: str | os.PathLike, *, frame: int | None = None, unit: str | None = None, input_format: str | None = None
) -> list[Atom]:
    """Read the atoms of an XYZ file. Nothing in the file is evaluated.

    Args:
        path: The file. With the `ase` extra it may be in another format, which its extension tells.
        frame: Which frame of a trajectory, from zero. A file with several needs it.
        unit: That of the file, "angstrom" or "bohr". The default is ångström, unless the comment line says `unit=bohr`.
            A file whose distances look like bohr needs it.
        input_format: "xyz", or a format that ASE reads for us, such as "sdf". By default the extension tells it.

    Returns:
        Pairs of a symbol and coordinates in ångström, as `pyscf.M(atom=...)` takes them.

    Raises:
        InputError: The file is no XYZ file, is not a plausible molecule, or names a periodic cell. Or it has a charge
            or a spin, which the list cannot carry: `read_molecule` applies those.
    """
    with flags_as_arguments():
        atoms, comment = read_geometry(path, frame, unit, input_format)
    stated = [f"it names the charge {comment.charge}"] if comment.charge else []
    if comment.spin(sum(elements.charge(symbol) for symbol, _ in atoms) - (comment.charge or 0)):
        stated.append(f"it names {comment.statement}")
    if causes := dict.fromkeys([*stated, *(hint.words for hint in comment.open_hints.values())]):
        raise InputError(
            f"{path}: {' and '.join(causes)}. A list of atoms cannot carry a charge or a spin, so read the file with "
            "tnmpcc.read_molecule(path, basis), which applies them."
        )
    return atoms


def read_geometry(
    path: str | os.PathLike, frame: int | None = None, unit: str | None = None, format: str | None = None
) -> Geometry:
    """Read one frame of a geometry file. Without a `format`, the file's extension tells it."""
    return _read(path, partial(_chosen, frame=frame), unit, format)[0]


def read_frames(path: str | os.PathLike, unit: str | None = None, format: str | None = None) -> list[Geometry]:
    """Read all frames of a geometry file."""
    return _read(path, list, unit, format)


def _read(
    path: str | os.PathLike, choose: Callable[[list], list], unit: str | None, format: str | None
) -> list[Geometry]:
    """Read those frames of a file that a function chooses from all."""
    if unit is not None and (not isinstance(unit, str) or unit.lower() not in UNITS):
        raise InputError(f"the unit must be 'angstrom' or 'bohr', not {unit!r}")
    if format not in (None, *FORMATS):
        raise InputError(f"--input-format must be one of {', '.join(FORMATS)}, not {format!r}.")
    text = read_text(path, MOST_BYTES)
    format = format or other_formats.format_of(path)
    unit = unit.lower() if unit else None
    try:
        return _from_xyz(text, choose, unit) if format == XYZ else _through_ase(text, format, choose, unit)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _from_xyz(text: str, choose: Callable[[list], list], unit: str | None) -> list[Geometry]:
    lines = split_lines(text)
    try:
        frames = _frames(lines)
    except InputError as error:
        raise _perhaps_not_xyz(error) from None
    return [_geometry(lines, frame, unit) for frame in choose(frames)]


def _geometry(lines: list[Line], chosen: _Frame, unit: str | None) -> Geometry:
    try:
        as_written = [_atom(line) for line in chosen.atoms]
    except InputError as error:
        raise _perhaps_not_xyz(error) from None
    header = _comment_line(lines, chosen)
    comment = with_columns(read_comment(header), header, chosen.atoms)
    unit = unit or comment.unit
    scale = UNITS[unit or "angstrom"]
    atoms = [(symbol, (scale * x, scale * y, scale * z)) for symbol, (x, y, z) in as_written]
    _check_geometry(atoms, chosen.atoms, unit)
    return Geometry(atoms, comment)


def _perhaps_not_xyz(error: InputError) -> InputError:
    return InputError(f"{str(error).rstrip('.')}. If the file is not XYZ, name its format with --input-format.")


def _through_ase(text: str, format: str, choose: Callable[[list], list], unit: str | None) -> list[Geometry]:
    if unit == "bohr":
        raise InputError(f"the format {format} has a unit of its own. Drop --unit bohr.")
    text = "\n".join(text.splitlines()) + "\n"
    frames = choose(other_formats.read_frames(text, format))
    comment = other_formats.comment_of(text, format)
    return [Geometry(_atoms_of(frame, format), comment) for frame in frames]


def _atoms_of(chosen: Any, format: str) -> list[Atom]:
    """Return the atoms of a frame that ASE has read, and refuse them unless they make a molecule."""
    other_formats.check_molecule(chosen, format)
    symbols = chosen.get_chemical_symbols()
    if len(symbols) > MOST_ATOMS or not (abs(chosen.positions) <= LARGEST_COORDINATE).all():
        raise InputError(f"it has more than {MOST_ATOMS} atoms, or coordinates that are too large or are no numbers.")
    if len(symbols) > 1:
        numbered = [Line(number, symbol) for number, symbol in enumerate(symbols)]
        Distances(symbols, chosen.positions, numbered, counted="atom").check("angstrom", warn_caller)
    return [(symbol, (x, y, z)) for symbol, (x, y, z) in zip(symbols, chosen.positions.tolist(), strict=True)]


def _comment_line(lines: list[Line], frame: _Frame) -> Line | None:
    """Return all text from the frame's count to its first atom, as one line."""
    first = frame.header.number if frame.header else 0
    last = frame.atoms[0].number
    between = [line for line in lines if first < line.number < last]
    if frame.atoms[0].is_numbered and any(map(is_tinker_box, between)):
        raise InputError(f"line {between[0].number} is a periodic box, and MPCC is for molecules. Remove the line.")
    if frame.header and len(frame.header.fields) > 1:
        between.append(Line(frame.header.number, " ".join(frame.header.fields[1:])))
    return Line(between[0].number, " ".join(line.text.lstrip("#! ") for line in between)) if between else None


def _frames(lines: list[Line]) -> list[_Frame]:
    lines = [line for line in lines if not line.text.lstrip().startswith(("#", "!"))]
    if not lines:
        raise InputError("the file holds no atoms")
    if lines[0].declared is None:
        _check_count(len(lines), lines[0])
        return [_Frame(lines)]
    frames: list[_Frame] = []
    position = 0
    while position < len(lines):
        line = lines[position]
        if line.declared is not None and (not frames or any(x.is_atom for x in lines[position + 1 : position + 3])):
            atoms, position = _frame(lines, position, line.declared)
            frames.append(_Frame(atoms, line))
        elif line.is_atom:
            raise InputError(f"line {line.number}: more atoms follow the {len(frames[-1].atoms)} that were declared")
        else:
            position += 1
    return frames


def _frame(lines: list[Line], position: int, count: int) -> tuple[list[Line], int]:
    """Return the atom lines after the count at this position, and the position after them."""
    header = lines[position]
    following = lines[position + 1 : position + count + 2]
    _check_count(count, header)
    comment = following[0] if following else None
    if comment and comment.is_atom:
        # It is the comment after all, if it stands in the comment's place and the atoms are complete without it.
        if comment.number != header.number + 1 or len(following) <= count or not following[count].is_atom:
            comment = None
        elif comment.fields[0].isdigit() == following[count].fields[0].isdigit():
            raise InputError(
                f"line {comment.number} looks like an atom, but stands in the comment's place. If it is one, raise "
                f"the count on line {header.number}; if not, make it an empty line."
            )
    elif comment and len(following) == count and len(comment.fields) == 4 and element(comment.fields[0]):
        comment = None  # a first atom with a fault, which is the better thing to report
    if comment and re.search(r"\bProperties=(?!\"?(species:S|Z:I):1:pos(itions)?:R:3)\"?\w+:", comment.text):
        raise InputError(f"line {comment.number}: the columns must begin with the species and the positions")
    first = position + (2 if comment else 1)
    atoms = lines[first : first + count]
    if len(atoms) < count:
        raise InputError(f"line {header.number}: {count} atoms are declared, but only {len(atoms)} follow")
    return atoms, first + count


def _check_count(count: int, line: Line) -> None:
    if not 0 < count <= MOST_ATOMS:
        raise InputError(f"line {line.number}: {count} atoms; a molecule must have between 1 and {MOST_ATOMS}")


def _chosen(frames: list[Item], frame: int | None) -> list[Item]:
    """Return the one frame that the user has named, or the only one."""
    if frame is None and len(frames) > 1:
        raise InputError(f"the file has {len(frames)} frames. Choose one with --frame (0 to {len(frames) - 1}).")
    if not -len(frames) <= (frame or 0) < len(frames):
        raise InputError(f"there is no frame {frame}: the file has {len(frames)}, numbered from 0")
    return [frames[frame or 0]]


def _atom(line: Line) -> Atom:
    fields = line.fields
    if len(fields) < 4:
        raise InputError(
            f"line {line.number}: expected an element and three coordinates, found {line.text.strip()[:60]!r}"
        )
    if (symbol := element(fields[0])) is None:
        raise unknown_element(line)
    x, y, z = (_coordinate(field, line) for field in fields[1:4])
    return symbol, (x, y, z)


def _coordinate(field: str, line: Line) -> float:
    if (value := number(field)) is None:
        raise InputError(f"line {line.number}: the coordinate {field[:30]!r} is not a number")
    if abs(value) > LARGEST_COORDINATE:
        raise InputError(f"line {line.number}: the coordinate {field[:30]!r} is too large")
    return value


def _check_geometry(atoms: list[Atom], lines: list[Line], unit: str | None) -> None:
    symbols = [symbol for symbol, _ in atoms]
    positions = np.array([position for _, position in atoms])
    charges = [elements.charge(symbol.removeprefix("GHOST-")) for symbol in symbols]
    has_fifth_number = all(len(line.fields) > 4 and NUMBER.fullmatch(line.fields[4]) for line in lines)
    if has_fifth_number and np.allclose(positions[:, 0] / UNITS[unit or "angstrom"], charges):
        raise InputError(f"line {lines[0].number}: the second column holds nuclear charges. Remove it.")
    if len(atoms) > 1:
        Distances(symbols, positions, lines).check(unit, warn_caller)
    elif is_force_field_name(lines[0].fields[0]):
        raise unknown_element(lines[0])
