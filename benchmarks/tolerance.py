"""How far a run at default settings is from the tightly converged energy in double precision. Nothing is timed."""

from harness import pages
from harness.molecules import mean_field
from harness.results import Session, stored

from tnmpcc import AVAS, MPCC

FRAGMENTS = {
    "all atoms": AVAS(),
    "one water": AVAS([0, 1, 2]),
    "one carbon": AVAS([0]),
    "all atoms, `natural=1e-4`": AVAS(natural=1e-4),
}
CASES = {
    "water-6-dz": ("water-6", "cc-pvdz", "all atoms"),
    "water-6-tz": ("water-6", "cc-pvtz", "one water"),
    "water-12-dz": ("water-12", "cc-pvdz", "one water"),
    "alkane-6-dz": ("alkane-6", "cc-pvdz", "one carbon"),
    "water-2-adz": ("water-2", "aug-cc-pvdz", "all atoms, `natural=1e-4`"),
}


def measure(molecule, basis, fragment):
    mf = mean_field(molecule, basis, 8000)
    tolerances = {"default": {}, "tight": {"conv_tol": 1e-10, "conv_tol_normt": 2e-8}}
    result = {}
    for name, options in tolerances.items():
        cc = MPCC(mf, FRAGMENTS[fragment], **options).run()
        assert cc.converged
        result[name] = {"e_corr": cc.e_corr, "cycles": cc.cycles}
        cc.reset()
    return result


def summary():
    found = stored(__file__).values()
    largest = max(abs(x["default"]["e_corr"] - x["tight"]["e_corr"]) for x in found)
    return (
        f"At the default tolerances, {len(found)} runs of `MPCC` end within {largest:.0e} Eh of the tightly converged "
        f"energy in double precision. {pages.caption(__file__, found)}"
    )


if __name__ == "__main__":
    session = Session(__file__, __doc__, CASES)
    for name in session.cases:
        session.ensure(name, measure, *CASES[name])
    print(summary())
