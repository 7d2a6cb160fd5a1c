"""Our CP fit beside tensorly's parafac, on water-3/cc-pVDZ at the paper's ranks.

parafac starts from uniform random factors and stops when a sweep gains less than 1e-3, as in the paper. Our fit,
from its grid start, is timed up to the first sweep that is at least as good; grid and planning are included.
"""

import itertools

import numpy as np
from harness import pages
from harness.molecules import PAPER_RANKS, mean_field
from harness.results import Session, stored
from harness.timing import in_turn, timed
from tensorly import cp_to_tensor
from tensorly.cp_tensor import CPTensor
from tensorly.decomposition import parafac

import tnmpcc
from tnmpcc.factorizations import Factorization
from tnmpcc.factorizations.cp.fit import resolve_rank


class Capture(Factorization):
    """Keeps the integrals that a fit would get."""

    form = tnmpcc.DF.form

    def fit(self, integrals):
        self.integrals = integrals
        return tnmpcc.DF().fit(integrals)


def measure(block):
    capture = Capture()
    tnmpcc.MPCC(mean_field("water-3", "cc-pvdz"), tnmpcc.AVAS(), factors={block: capture}).build()
    J = capture.integrals.source
    rank = resolve_rank(PAPER_RANKS[block], len(J))

    def theirs():
        random = np.random.default_rng(0)
        start = CPTensor((np.ones(rank), [random.uniform(-1, 1, (size, rank)) for size in J.shape]))
        seconds, fitted = timed(parafac, J, rank, init=start, tol=1e-3, n_iter_max=500)
        return {"seconds": seconds, "error": np.linalg.norm(cp_to_tensor(fitted) - J) / np.linalg.norm(J)}

    def ours(sweeps):
        seconds, fit = timed(tnmpcc.CP(rank, sweeps=sweeps).fit, capture.integrals)
        return {"seconds": seconds, "error": fit.summary["error"]}

    target = theirs()["error"]
    sweeps = next(sweeps for sweeps in itertools.count() if ours(sweeps)["error"] <= target)
    return {"rank": rank, "sweeps": sweeps, "sides": in_turn({"ours": lambda: ours(sweeps), "parafac": theirs})}


def table():
    found, rows = stored(__file__), []
    for block, x in found.items():
        ours, theirs = x["sides"].values()
        cells = (f"{side['seconds']:.2f} s, {side['error']:.1e}" for side in (theirs, ours))
        rows.append([block, x["rank"], *cells, x["sweeps"], f"{theirs['seconds'] / ours['seconds']:.0f}"])
    header = "block", "rank", "parafac: time, error", "ours", "our sweeps", "times faster"
    return f"{pages.table(header, rows)}\n\n{pages.caption(__file__, found.values())}"


if __name__ == "__main__":
    session = Session(__file__, __doc__, ["ov", "vv"])
    for block in session.cases:
        session.ensure(block, measure, block)
    print(table())
