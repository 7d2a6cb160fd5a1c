"""The integrals of several domains from one screened pass, each in the fitting functions of its own atoms."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyscf import gto

from ..chemistry.auxiliary import Metric
from ..chemistry.basis import atoms_of_functions
from ..chemistry.compression import held_integrals, natural_metric, pair_weights
from ..chemistry.direct import DirectIntegrals
from ..chemistry.screened import ShellPairs, half_transformed, lower_triangles
from .domains import Domain

FUNCTIONS_AT_ONCE = 16
"""About so many P, with all pairs of basis functions, are held by each thread."""

Pairs = list[np.ndarray]
"""Each channel of a domain has an array of (P|pq) for p ≥ q, times the `pair_weights`."""


def _rows(auxmol: Any, domain: Domain) -> np.ndarray:
    return np.isin(atoms_of_functions(auxmol), list(domain.fitting_atoms))


def _shapes(auxmol: Any, domain: Domain) -> list[tuple[int, int]]:
    return [(int(_rows(auxmol, domain).sum()), x.shape[1] * (x.shape[1] + 1) // 2) for x in domain.channels]


def pair_bytes(auxmol: Any, domain: Domain) -> int:
    return sum(8 * rows * columns for rows, columns in _shapes(auxmol, domain))


def shared_pass(mol: Any, auxmol: Any, domains: Sequence[Domain]) -> list[Pairs]:
    shell_pairs, ends = ShellPairs(mol, auxmol, [x for domain in domains for x in domain.orbitals]), auxmol.ao_loc
    found = [[np.empty(shape) for shape in _shapes(auxmol, domain)] for domain in domains]
    places = [np.cumsum(_rows(auxmol, domain)) - 1 for domain in domains]
    ordered = [[x[shell_pairs.order] for x in domain.channels] for domain in domains]
    atom_of = atoms_of_functions(auxmol)

    def transform(matrices: np.ndarray, first: int) -> None:
        for number in (n for n, domain in enumerate(domains) if atom_of[first] in domain.fitting_atoms):
            rows = slice(places[number][first], places[number][first] + len(matrices))
            for orbitals, out in zip(ordered[number], found[number], strict=True):
                lower_triangles(half_transformed(matrices, orbitals), orbitals, out[rows])

    atoms = frozenset().union(*(domain.fitting_atoms for domain in domains))
    wanted = (shell for shell in range(auxmol.nbas) if auxmol.bas_atom(shell) in atoms)
    shell_pairs.in_pieces(transform, wanted, lambda shell: (auxmol.bas_atom(shell), ends[shell] // FUNCTIONS_AT_ONCE))
    for channels, pairs in zip(ordered, found, strict=True):
        for orbitals, out in zip(channels, pairs, strict=True):
            out *= pair_weights(orbitals.shape[1])
    return found


def fitted(mol: Any, auxmol: Any, domain: Domain, pairs: Pairs, threshold: float) -> DirectIntegrals:
    """Return a domain's integrals in its natural auxiliary functions. The pairs stay unchanged, for Dask to reuse."""
    own = auxmol.copy(deep=False)
    own._bas = auxmol._bas[np.isin(auxmol._bas[:, gto.ATOM_OF], list(domain.fitting_atoms))]
    metric = natural_metric(Metric(own), pairs, len(pairs), threshold)
    return DirectIntegrals(mol, own, metric, None, 0.0, held_integrals(mol, metric, domain.channels, pairs))
