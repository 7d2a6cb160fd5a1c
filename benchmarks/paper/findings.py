"""The quantities that tables and plots show, from the stored runs."""

from functools import cache

import numpy as np

from .scope import Ranks
from .store import Store

KCAL = 627.5095
FAMILIES = "water", "alkane"


class Findings:
    def __init__(self, directory, scopes):
        self.scopes = scopes
        self.of = cache(lambda molecule: Store(directory, molecule))

    def series(self):
        return [(scope, family, scope.series(family)) for scope in self.scopes for family in FAMILIES]

    def omega_errors(self, scope, molecule, start, with_ov):
        """In per cent, along the scan."""
        scan = [Ranks(start, rank, rank) if with_ov else Ranks(start, rank) for rank in scope.scan]
        return [100 * self.of(molecule)[ranks.name]["omega_error"] for ranks in scan]

    def needed_rank(self, scope, molecule, start, tolerance):
        """The R_vv at which the error first exceeds the tolerance on the way down the ladder, interpolated.

        It is infinite if the highest rank does so already, and zero if none does.
        """
        store, above = self.of(molecule), None
        for ranks in (Ranks(start, vv) for vv in scope.ladder):
            point = np.log([max(abs(store.error(ranks)), 1e-12), store[ranks.name]["fits"]["vv"]["rank"]])
            if point[0] > np.log(tolerance):
                return np.inf if above is None else np.exp(np.interp(np.log(tolerance), *np.transpose([above, point])))
            above = point
        return 0.0

    def needed_ranks(self, scope, molecules, start, tolerance):
        """The basis sizes and the needed ranks."""
        orbitals = np.array([self.of(x)["mean field"]["orbitals"] for x in molecules])
        return orbitals, np.array([self.needed_rank(scope, x, start, tolerance) for x in molecules])

    def separation(self, whole, parts, method):
        """The energy that it takes to split a molecule, in kcal/mol. NaN if the method was not run."""
        if any(method not in self.of(x) for x in (whole, *parts)):
            return np.nan
        return KCAL * (sum(self.of(x).energy(method) for x in parts) - self.of(whole).energy(method))

    def dissociation(self, scope, cluster, method):
        """Into monomers."""
        return self.separation(cluster, scope.series("water")[:1] * self.heavy_atoms(cluster), method)

    def clusters(self, scope):
        return scope.series("water")[1:] + scope.extra

    def heavy_atoms(self, molecule):
        return self.of(molecule)["mean field"]["heavy_atoms"]
