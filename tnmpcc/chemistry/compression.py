"""The integrals of a domain in its natural auxiliary functions (Kállay): the combinations of Q that its pairs need."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from pyscf import gto
from scipy.linalg import eigh

from ..executor.backends import Backend
from . import scratch
from .auxiliary import Metric
from .direct import WHAT, DirectIntegrals, HeldIntegrals, one_pass
from .orbitals.subspaces import count_above
from .screened import Pairs, Request
from .tables import Table, new_table, strips, write_strip

THRESHOLD = 10
"""MPCC keeps a natural auxiliary function if its eigenvalue, in Eh, is above this times the domain's threshold."""
HELD_SHARE = 0.15
"""The domain's integrals stay in memory if they fit in this part of it. Otherwise they are kept on disk."""
METRIC_COPIES = 4
"""Finding the natural auxiliary functions takes so many matrices over the fitting functions."""


class Domain(NamedTuple):
    """A domain as the integrals see it: its orbitals, and the atoms that lend it their fitting functions."""

    channels: Sequence[np.ndarray]
    """Each channel has its occupied and then its virtual orbitals here, in the basis functions."""
    fitting_atoms: frozenset[int]
    """The domain takes the fitting functions of these atoms."""

    def requests(self, auxmol: Any) -> list[Request]:
        return [Request(Pairs(orbitals, orbitals), self.shells(auxmol)) for orbitals in self.channels]

    def shells(self, auxmol: Any) -> np.ndarray:
        """Return a mask of the auxiliary shells that the domain takes."""
        return np.isin(auxmol._bas[:, gto.ATOM_OF], list(self.fitting_atoms))

    def fitting_molecule(self, auxmol: Any) -> Any:
        own = auxmol.copy(deep=False)
        own._bas = auxmol._bas[self.shells(auxmol)]
        return own

    def table_bytes(self, auxmol: Any) -> int:
        """Return the size of the domain's tables of (P|pq)."""
        return sum(8 * rows * columns for rows, columns in (request.shape(auxmol) for request in self.requests(auxmol)))


def held_bytes(functions: int, orbitals: Sequence[int]) -> int:
    """Return the size of a domain's integrals, for so many natural auxiliary functions and orbitals in each channel."""
    return sum(4 * functions * count * (count + 1) for count in orbitals)


def tables_of(
    mol: Any, auxmol: Any, domains: Sequence[Domain], spare_bytes: float, backend: Backend
) -> list[list[Table]]:
    """Return the tables of (P|pq) for each domain and channel, all from one pass."""
    requests = [request for domain in domains for request in domain.requests(auxmol)]
    with one_pass(mol, auxmol, requests, spare_bytes, backend=backend) as unfitted:
        tables = iter(unfitted.tables)
    return [[next(tables) for _ in domain.channels] for domain in domains]


def compressed(
    whole: DirectIntegrals,
    domain: Domain,
    least: float,
    tables: Sequence[Table] | None = None,
    count: int | None = None,
) -> DirectIntegrals:
    """Return a domain's integrals in the leading eigenvectors of Σ J[P,p,q] J[Q,p,q], with p and q over its orbitals.

    Those with an eigenvalue above `least`, in Eh, are kept, unless their `count` is given.

    The domain's `tables` are computed unless they are given, and stay unchanged. Without a cluster, the result holds
    all of the domain's integrals, so that it needs no further pass.
    """
    spare_bytes = (1 - HELD_SHARE) * whole.spare_bytes - METRIC_COPIES * whole.metric.inverse_root.nbytes
    if tables is None:
        (tables,) = tables_of(whole.mol, whole.auxmol, [domain], 0.8 * spare_bytes, whole.backend)
        spare_bytes -= sum(table.nbytes for table in tables if isinstance(table, np.ndarray))
    values, vectors = _natural_functions(whole, domain, tables, spare_bytes)
    if count is None:
        count = max(count_above(values, least), 1)
    metric = whole.metric.compressed(vectors[:, :count])
    del vectors
    if whole.cluster:
        return replace(whole, metric=metric)
    size = held_bytes(len(metric), [orbitals.shape[1] for orbitals in domain.channels])
    on_disk = size > HELD_SHARE * whole.spare_bytes
    overlap = whole.mol.intor_symmetric("int1e_ovlp")
    held = []
    with scratch.room_for(WHAT, [size] if on_disk else []):
        for orbitals, table in zip(domain.channels, tables, strict=True):
            fitted = _fitted(metric, table, on_disk, spare_bytes, whole.backend)
            held.append(HeldIntegrals(fitted, orbitals.T @ overlap))
    return replace(whole, metric=metric, held=held)


def _natural_functions(
    whole: DirectIntegrals, domain: Domain, tables: Sequence[Table], spare_bytes: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigenvalues, from the largest down, and the functions. An open shell has those of both spins' mean."""
    metric = whole.metric
    backend = whole.backend
    overlaps = backend.put(np.zeros((len(metric), len(metric))), float)
    for orbitals, table in zip(domain.channels, tables, strict=True):
        # A pair p > q stands for two.
        weights = np.where(np.equal(*np.tril_indices(orbitals.shape[1])), 1.0, np.sqrt(2))
        for cut, strip in strips(table, spare_bytes):
            strip *= weights[cut]
            fitted = metric.fit(strip, backend)
            overlaps += backend.multiply(fitted, fitted.T)
    overlaps /= len(tables)
    values, vectors = eigh(backend.fetch(overlaps).T, driver="evd", overwrite_a=True)
    return values[::-1], vectors[:, ::-1]


def _fitted(metric: Metric, table: Table, on_disk: bool, spare_bytes: float, backend: Backend) -> Table:
    """Return a new table of J[Q,pq] from one of (P|pq)."""
    out = new_table((len(metric), table.shape[1]), on_disk=on_disk)
    for cut, strip in strips(table, spare_bytes):
        write_strip(out, cut, backend.fetch(metric.fit(strip, backend)))
    return out
