"""The integrals of several domains from one screened pass, each in the fitting functions of its own atoms."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from pyscf import gto

from ..chemistry.auxiliary import Metric
from ..chemistry.basis import atoms_of_functions
from ..chemistry.compression import natural_metric, pair_weights
from ..chemistry.direct import DirectIntegrals, HeldIntegrals
from ..chemistry.screened import PIECE_BYTES, ShellPairs, alone, lower_triangles
from ..executor.products import multiply_stacks
from ..executor.threads import in_parallel, one_pool
from .domains import Domain

FUNCTIONS_AT_ONCE = 16
"""About so many P, with all pairs of basis functions, are held by each thread."""

Pairs = list[np.ndarray]
"""For each channel of a domain, (P|pq) for p ≥ q, times the `pair_weights`."""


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
    step = max(int(PIECE_BYTES / (8 * mol.nao**2)), 1)

    def take(shells: range) -> None:
        matrices, atom = shell_pairs.matrices(shells), auxmol.bas_atom(shells.start)
        served = [n for n, domain in enumerate(domains) if atom in domain.fitting_atoms]
        for start, number in itertools.product(range(0, len(matrices), step), served):
            piece, first = matrices[start : start + step], places[number][ends[shells.start]] + start
            for orbitals, out in zip(ordered[number], found[number], strict=True):
                halves = np.empty((len(piece), *orbitals.T.shape))
                multiply_stacks(orbitals.T[None], piece, halves)
                lower_triangles(halves, orbitals, out[first : first + len(piece)])

    atoms = frozenset().union(*(domain.fitting_atoms for domain in domains))
    wanted = (shell for shell in range(auxmol.nbas) if auxmol.bas_atom(shell) in atoms)
    batches = itertools.groupby(wanted, key=lambda shell: (auxmol.bas_atom(shell), ends[shell] // FUNCTIONS_AT_ONCE))
    with one_pool():
        in_parallel(alone(take), [range(x[0], x[-1] + 1) for x in (list(batch) for _, batch in batches)])
    for channels, pairs in zip(ordered, found, strict=True):
        for orbitals, out in zip(channels, pairs, strict=True):
            out *= pair_weights(orbitals.shape[1])
    return found


def fitted(mol: Any, auxmol: Any, domain: Domain, pairs: Pairs, threshold: float) -> DirectIntegrals:
    """In the domain's natural auxiliary functions. The pairs stay as they are, since Dask may need them again."""
    own = auxmol.copy(deep=False)
    own._bas = auxmol._bas[np.isin(auxmol._bas[:, gto.ATOM_OF], list(domain.fitting_atoms))]
    metric, overlap, held = natural_metric(Metric(own), pairs, len(pairs), threshold), mol.intor("int1e_ovlp"), []
    for orbitals, unfitted in zip(domain.channels, pairs, strict=True):
        triangles = np.empty((len(metric), unfitted.shape[1]))
        multiply_stacks(metric.inverse_root, unfitted, triangles)
        triangles /= pair_weights(orbitals.shape[1])
        held.append(HeldIntegrals(triangles, orbitals.T @ overlap))
    return DirectIntegrals(mol, own, metric, None, 0.0, held)
