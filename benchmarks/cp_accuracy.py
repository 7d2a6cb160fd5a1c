"""The error of CP factors in the MPCC energy, against DF, for several ranks and tolerances."""

from functools import cache

from harness import PAPER_RANKS, Results, cp_factors, mean_field, print_table

import tnmpcc

SYSTEMS = {
    "water-3-tz": ("water-3", "cc-pvtz"),
    "water-6-dz": ("water-6", "cc-pvdz"),
    "alkane-4-dz": ("alkane-4", "cc-pvdz"),
}
FACTORS = {
    "df": "df",
    "paper": cp_factors(PAPER_RANKS),
    **{
        "-".join(ranks): cp_factors({block: f"{rank}X" for block, rank in zip(PAPER_RANKS, ranks, strict=True)})
        for ranks in map(str.split, ["0.25 1.5 1.25", "0.25 1.5 1", "0.25 1 0.75", "0.25 0.75 1"])
    },
    "ov-tol-0.01": {"ov": tnmpcc.CP(tol=0.01)},
    "ov-tol-0.001": {"ov": tnmpcc.CP(tol=0.001)},
    "vv-tol-0.3": {"vv": tnmpcc.CP(tol=0.3)},
    "vv-tol-0.05": {"vv": tnmpcc.CP(tol=0.05)},
}
solved = cache(mean_field)


def measure(system, factors):
    mf = solved(*SYSTEMS[system])
    cc = tnmpcc.MPCC(mf, factors=FACTORS[factors]).run()
    assert cc.converged
    heavy = int((mf.mol.atom_charges() > 1).sum())
    return {"e_corr": cc.e_corr, "heavy_atoms": heavy, "sizes": cc.sizes, "fits": cc.fits, "timings": cc.timings}


def row(name, result, exact):
    fits = result["fits"].values()
    return [
        name,
        ", ".join(f"{fit['rank'] / result['sizes']['X']:.2f}" for fit in fits) or "-",
        ", ".join(f"{fit['error']:.0e}" for fit in fits) or "-",
        f"{(result['e_corr'] - exact['e_corr']) * 1e6 / result['heavy_atoms']:.1f}",
        f"{result['timings']['fits']:.1f}",
        f"{result['timings']['total']:.0f}",
    ]


if __name__ == "__main__":
    results = Results(__file__, __doc__, SYSTEMS)
    rows = []
    for system in results.cases:
        found = {factors: results.get(f"{system}_{factors}", measure, system, factors) for factors in FACTORS}
        rows += [[system, *row(factors, result, found["df"])] for factors, result in found.items()]
    print_table(["system", "factors", "ranks / X", "fit errors", "µEh per heavy atom", "fit / s", "run / s"], rows)
