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


def table():
    rows = []
    for label, name in ('`{"vv": CP()}`', "corrected"), ('`{"vv": CP(exact=False)}`', "uncorrected"), ('`"cp"`', "all"):
        errors = (_error(f"{x}-tz", f"quadrature-{name}", "quadrature-df") for x in QUADRATURE_SYSTEMS)
        rows.append([label, *(f"{error:.2f}" for error in errors)])
    header = "µEh per heavy atom, cc-pVTZ", *QUADRATURE_SYSTEMS
    return f"{pages.table(header, rows)}\n\n{pages.caption(__file__, [])}"


def by_rank():
    """Return the errors of all ranks that were tried with sweeps, from which the default ranks were chosen."""
    rows = [[name, *(f"{_error(x, name):.1f}" for x in SYSTEMS)] for name in FACTORS]
    return pages.table(["ranks", *SYSTEMS], rows)


if __name__ == "__main__":
    session = Session(__file__, __doc__, [*SYSTEMS, *QUADRATURE_SYSTEMS])
    for case in session.cases:
        for name, factors in (FACTORS if case in SYSTEMS else ON_A_QUADRATURE).items():
            key = f"{case}_{name}" if case in SYSTEMS else f"{case}-tz_quadrature-{name}"
            session.ensure(key, measure, SYSTEMS.get(case, (case, "cc-pvtz")), factors)
    print(table(), by_rank(), sep="\n\n")
