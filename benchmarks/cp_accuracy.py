"""The error of CP factors in the MPCC energy, against DF, for several ranks and tolerances."""

from functools import cache

from harness import PAPER_RANKS, PLOTS, Results, cp_factors, mean_field, print_table
from matplotlib.figure import Figure

import tnmpcc

SYSTEMS = {
    "water-3-tz": ("water-3", "cc-pvtz"),
    "water-6-dz": ("water-6", "cc-pvdz"),
    "alkane-4-dz": ("alkane-4", "cc-pvdz"),
}
QUADRATURE_SYSTEMS = "water-2", "water-4", "alkane-2", "alkane-3"
"""In cc-pVTZ."""
ON_A_QUADRATURE = {
    "df": "df",
    "corrected": {"vv": tnmpcc.CP()},
    "uncorrected": {"vv": tnmpcc.CP(exact=False)},
    "all": "cp",
}
FACTORS = {
    "df": "df",
    "paper": cp_factors(PAPER_RANKS, sweeps=5),
    **{
        "-".join(ranks): cp_factors(
            {block: f"{rank}X" for block, rank in zip(PAPER_RANKS, ranks, strict=True)}, sweeps=5
        )
        for ranks in map(str.split, ["0.25 1.5 1.25", "0.25 1.5 1", "0.25 1 0.75", "0.25 0.75 1"])
    },
    "ov-tol-0.01": {"ov": tnmpcc.CP(tol=0.01)},
    "ov-tol-0.001": {"ov": tnmpcc.CP(tol=0.001)},
    "vv-tol-0.3": {"vv": tnmpcc.CP(tol=0.3)},
    "vv-tol-0.05": {"vv": tnmpcc.CP(tol=0.05)},
}
VARIED = {
    "ov": ["ov-tol-0.001", "ov-tol-0.01", "0.25-0.75-1"],
    "vv": ["vv-tol-0.05", "0.25-1.5-1.25", "0.25-1.5-1", "vv-tol-0.3"],
}
LABELS = {system: "/".join(names).replace("pvtz", "pVTZ").replace("pvdz", "pVDZ") for system, names in SYSTEMS.items()}
solved = cache(mean_field)


def measure(system, factors):
    mf = solved(*system)
    cc = tnmpcc.MPCC(mf, factors=factors).run()
    assert cc.converged
    heavy = int((mf.mol.atom_charges() > 1).sum())
    return {"e_corr": cc.e_corr, "heavy_atoms": heavy, "sizes": cc.sizes, "fits": cc.fits, "timings": cc.timings}


def error(result, exact):
    """In µEh for each non-hydrogen atom."""
    return (result["e_corr"] - exact["e_corr"]) * 1e6 / result["heavy_atoms"]


def plot(found):
    """Each run against the fit error of the block that it varies."""
    figure = Figure(figsize=(8, 3), layout="constrained")
    for axes, (block, names) in zip(figure.subplots(1, 2, sharey=True), VARIED.items(), strict=True):
        for system, runs in found.items():
            points = sorted((runs[x]["fits"][block]["error"], abs(error(runs[x], runs["df"]))) for x in names)
            axes.loglog(*zip(*points, strict=True), "o-", label=LABELS[system])
        axes.set(xlabel=f"relative error of the fit of {block}")
    figure.axes[0].set(ylabel="µEh per non-hydrogen atom")
    figure.axes[0].legend(frameon=False)
    figure.savefig(PLOTS / "cp_accuracy.png", dpi=110)


if __name__ == "__main__":
    results = Results(__file__, __doc__, SYSTEMS)
    found = {
        x: {name: results.get(f"{x}_{name}", measure, SYSTEMS[x], FACTORS[name]) for name in FACTORS}
        for x in results.cases
    }
    plot(found)
    shown = {"0.25X, 1.5X, 1.25X": "0.25-1.5-1.25", "the paper's": "paper"}
    rows = [
        [label, *(f"{error(runs[name], runs['df']):.1f}" for runs in found.values())] for label, name in shown.items()
    ]
    print_table(["ranks", *map(LABELS.get, found)], rows)
    found = {
        x: {
            name: results.get(f"{x}-tz_quadrature-{name}", measure, (x, "cc-pvtz"), y)
            for name, y in ON_A_QUADRATURE.items()
        }
        for x in QUADRATURE_SYSTEMS
    }
    rows = [[name, *(f"{error(runs[name], runs['df']):.2f}" for runs in found.values())] for name in ON_A_QUADRATURE]
    print_table(["vv on a quadrature", *found], rows[1:])
