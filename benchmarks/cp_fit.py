"""Our CP fit beside tensorly's parafac, on water-3/cc-pVDZ at the paper's ranks.

parafac starts from uniform random factors and stops when a sweep gains less than 1e-3, as in the paper. Our fit,
from its grid start, is timed up to the first sweep that is at least as good; grid and planning are included.
"""

import itertools

import numpy as np
from harness import PAPER_RANKS, Results, mean_field, print_table, timed
from tensorly import cp_to_tensor
from tensorly.cp_tensor import CPTensor
from tensorly.decomposition import parafac

import tnmpcc
from tnmpcc.factorizations import Factorization
from tnmpcc.factorizations.cp.fit import resolve_rank

REPEATS = 3


class Capture(Factorization):
    """Keeps the integrals that a fit would get."""

    form = tnmpcc.DF.form

    def fit(self, integrals):
        self.integrals = integrals
        return tnmpcc.DF().fit(integrals)


def measure(block):
    capture = Capture()
    tnmpcc.MPCC(mean_field("water-3", "cc-pvdz"), factors={block: capture}).build()
    J = capture.integrals.source
    rank = resolve_rank(PAPER_RANKS[block], len(J))
    theirs = []
    for seed in range(REPEATS):
        random = np.random.default_rng(seed)
        start = CPTensor((np.ones(rank), [random.uniform(-1, 1, (size, rank)) for size in J.shape]))
        seconds, fitted = timed(parafac, J, rank, init=start, tol=1e-3, n_iter_max=500)
        theirs.append((seconds, np.linalg.norm(cp_to_tensor(fitted) - J) / np.linalg.norm(J)))
    peer_seconds, peer_error = np.median(theirs, axis=0)
    for sweeps in itertools.count():
        runs = [timed(tnmpcc.CP(rank, sweeps=sweeps).fit, capture.integrals) for _ in range(REPEATS)]
        if (error := runs[0][1].summary["error"]) <= peer_error:
            ours = {"seconds": np.median([seconds for seconds, _ in runs]), "error": error, "sweeps": sweeps}
            return {"rank": rank, "peer_seconds": peer_seconds, "peer_error": peer_error, **ours}


if __name__ == "__main__":
    results = Results(__file__, __doc__, ["ov", "vv"])
    rows = []
    for block in results.cases:
        x = results.get(block, measure, block)
        peer, ours = (f"{x[who + 'seconds']:.2f} s, {x[who + 'error']:.1e}" for who in ("peer_", ""))
        rows.append([block, x["rank"], peer, ours, x["sweeps"], f"{x['peer_seconds'] / x['seconds']:.0f}"])
    print_table(["block", "rank", "parafac: time, error", "ours", "our sweeps", "times faster"], rows)
