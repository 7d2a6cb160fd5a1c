"""What a result is of: the molecule, the basis, the core and the fragment, as plain data and in words."""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from typing import Any

from ..chemistry.basis import real_atoms
from ..chemistry.description import cores, formula, hamiltonian, hamiltonian_in_words
from ..chemistry.meanfield import reference_name
from ..chemistry.molecule import DEFAULT
from ..chemistry.orbitals.fragments import AVAS
from ..chemistry.orbitals.frozen import frozen_count
from ..solvers import MPCC
from ..tiles import Tiled
from ..tiles.groups import named
from .inputs import names_by_element


def of(cc: MPCC | Tiled, arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the entries of the JSON that describe a calculation. Its "warnings" are a list that may still grow."""
    mol = cc.mol
    about = {
        "file": arguments.file,
        "frame": arguments.frame,
        "formula": formula(mol),
        "charge": int(mol.charge),
        "spin": int(mol.spin),
        "reference": reference_name(cc._scf),
        **hamiltonian(cc._scf),
        "basis": _as_flag(names_by_element(arguments, "basis")),
        "functions": "cartesian" if mol.cart else "spherical",
        "ecp": cores(mol),
        "auxbasis": _as_flag(names_by_element(arguments, "auxbasis")) or None,
        "frozen_core": arguments.frozen_core,
        "frozen": frozen_count(cc.frozen),
    }
    about |= _of_tiles(cc) if isinstance(cc, Tiled) else _of_fragments(cc, arguments)
    options = cc._options()
    return about | {
        "conv_tol": options.conv_tol,
        "conv_tol_normt": options.conv_tol_normt,
        "warnings": arguments.warnings.messages,
    }


def _as_flag(names: dict[str, str]) -> str:
    return ",".join(name if key == DEFAULT else f"{key}={name}" for key, name in names.items())


def _of_fragments(cc: MPCC, arguments: argparse.Namespace) -> dict[str, Any]:
    first = cc.fragment[0]
    return {
        "fragment": [list(fragment.atoms or real_atoms(cc.mol)) for fragment in cc.fragment],
        "avas": {"labels": first.labels, "threshold": first.threshold, "minao": first.minao},
        "natural": first.natural,
        "energy": cc.energy,
        "domain": cc.domain,
        "triples_natural": arguments.triples_natural,
        "fragment_triples": arguments.fragment_triples,
    }


def _of_tiles(cc: Tiled) -> dict[str, Any]:
    settings = cc._settings()
    return {
        "fragment": [list(settings.groups[number]) for number in settings.wanted],
        "site": None if cc.site is None else list(cc.site),
        "bonds": cc.bonds,
        "natural": settings.thresholds.natural,
        "energy": "tiles",
        "domain": settings.thresholds.domain,
        "triples_natural": settings.triples,
    }


def fragment_in_words(mol: Any, fragment: AVAS) -> str:
    orbitals = ", ".join(fragment.labels or ["the valence orbitals"])
    atoms = f"atoms {named(mol, fragment.atoms)}" if fragment.atoms else "all atoms"
    natural = "no natural orbitals" if fragment.natural is None else f"natural orbitals above {fragment.natural:g}"
    return f"{orbitals} of {atoms}, and {natural}"


def in_words(cc: MPCC | Tiled, about: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """Yield the lines above a printed result, each as a label and its text."""
    source = about["file"] + ("" if about["frame"] is None else f", frame {about['frame']}")
    molecule = "{formula} from {source}; charge {charge}, spin {spin} (2S), {reference}".format(source=source, **about)
    yield "molecule", ", with ".join([molecule, *hamiltonian_in_words(about)])
    details = [f"{cc.mol.nao} {about['functions']} functions"]
    details += [f"ECP on {x}: {core['name']}, {core['electrons']} electrons" for x, core in about["ecp"].items()]
    if about["auxbasis"]:
        details.append(f"auxiliary basis {about['auxbasis']}")
    yield "basis", "; ".join([about["basis"], *details])
    orbitals = "orbital" if about["frozen"] == 1 else "orbitals"
    frozen = f"frozen core of {about['frozen']} {orbitals}"
    yield "core", frozen if about["frozen_core"] else "not frozen: all electrons are correlated"
    if isinstance(cc, Tiled):
        yield "fragments", f"{len(about['fragment'])} tiles, with natural orbitals above {about['natural']:g}"
        if about["site"]:
            yield (
                "site",
                f"atoms {named(cc.mol, about['site'])} with bonds={about['bonds']}; the rest is at MP2's energy",
            )
    else:
        yield from (("fragment", fragment_in_words(cc.mol, fragment)) for fragment in cc.fragment)
    settings = [f"{about['energy']} energy"] if isinstance(cc, MPCC) else []
    if about["domain"] is not None:
        settings.append(f"domain above {about['domain']:g}")
    if about["triples_natural"] is not None:
        settings.append(f"(T) in natural orbitals above {about['triples_natural']:g}")
    if about.get("fragment_triples"):
        settings.append("(T) within the fragment")
    if isinstance(cc, MPCC) and cc.fragment[0].threshold != AVAS.threshold:
        settings.append(f"AVAS threshold {cc.fragment[0].threshold:g}")
    yield "settings", ", ".join([*settings, f"conv_tol {about['conv_tol']:g}"])
