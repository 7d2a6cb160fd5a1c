"""The error of CP factors in the MPCC energy, against DF, for several ranks and tolerances."""

from functools import cache

from harness import pages
from harness.molecules import PAPER_RANKS, cp_factors, mean_field
from harness.results import Session, stored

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
solved = cache(mean_field)


def measure(system, factors):
    mf = solved(*system)
    cc = tnmpcc.MPCC(mf, tnmpcc.AVAS(), factors=factors).run()
    assert cc.converged
    heavy = int((mf.mol.atom_charges() > 1).sum())
    return {"e_corr": cc.e_corr, "heavy_atoms": heavy, "sizes": cc.sizes, "fits": cc.fits, "timings": cc.timings}


def _error(system, name, exact="df"):
    """In µEh for each non-hydrogen atom."""
    ours, theirs = (stored(__file__)[f"{system}_{x}"] for x in (name, exact))
    return (ours["e_corr"] - theirs["e_corr"]) * 1e6 / ours["heavy_atoms"]


def tables():
    unswept = {'`{"vv": CP()}`': "corrected", '`{"vv": CP(exact=False)}`': "uncorrected", '`"cp"`': "all"}
    first = [
        [label, *(f"{_error(f'{x}-tz', f'quadrature-{name}', 'quadrature-df'):.2f}" for x in QUADRATURE_SYSTEMS)]
        for label, name in unswept.items()
    ]
    swept = {"0.25X, 1.5X, 1.25X": "0.25-1.5-1.25", "the paper's ranks": "paper"}
    second = [[label, *(f"{_error(x, name):.1f}" for x in SYSTEMS)] for label, name in swept.items()]
    parts = (
        pages.table(["default ranks, in cc-pVTZ", *QUADRATURE_SYSTEMS], first),
        pages.table(["with five sweeps", *(pages.label(*x) for x in SYSTEMS.values())], second),
        pages.caption(__file__, ({"commit": x["commit"]} for x in stored(__file__).values())),
    )
    return "\n\n".join(parts)


def errors():
    """Each run against the fit error of the block that it varies."""
    figure, found = pages.figure(3.6), stored(__file__)
    ticks = {"ov": [0.001, 0.003, 0.01, 0.03, 0.1], "vv": [0.04, 0.1, 0.2, 0.4]}
    styles = (pages.BLUE, "o"), (pages.ORANGE, "s"), (pages.GREEN, "^")
    for axes, (block, names) in zip(figure.subplots(1, 2, sharey=True), VARIED.items(), strict=True):
        for system, (colour, marker) in zip(SYSTEMS, styles, strict=True):
            points = sorted((found[f"{system}_{x}"]["fits"][block]["error"], abs(_error(system, x))) for x in names)
            axes.loglog(*zip(*points, strict=True), marker=marker, color=colour, label=pages.label(*SYSTEMS[system]))
        axes.set(title=f"the rank of {block} varies", xlabel=f"relative error of the fit of J_{block}")
        axes.grid(color="0.9")
        pages.plain_ticks(axes.xaxis, ticks[block])
        pages.plain_ticks(axes.yaxis, [0.1, 1, 10, 100, 1000])
    figure.axes[0].set(ylabel="error in the energy / µEh\nper non-hydrogen atom")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    return figure


PICTURES = {"cp_accuracy.png": errors}

if __name__ == "__main__":
    session = Session(__file__, __doc__, [*SYSTEMS, *QUADRATURE_SYSTEMS])
    for case in session.cases:
        for name, factors in (FACTORS if case in SYSTEMS else ON_A_QUADRATURE).items():
            key = f"{case}_{name}" if case in SYSTEMS else f"{case}-tz_quadrature-{name}"
            session.ensure(key, measure, SYSTEMS.get(case, (case, "cc-pvtz")), factors)
    print(tables())
