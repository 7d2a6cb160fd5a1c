"""Total energies of tiles in cc-pVTZ, against the canonical CCSD(T) energies that Sun and Chan have published.

The molecules and those energies are the STC set's, which is not part of this project. Nothing here is timed, so the
tiles run on a GPU if there is one. On two cores the largest molecule takes hours.
"""

import json

import numpy as np
from harness import pages
from harness.kernels import DEVICE
from harness.molecules import from_file, solved
from harness.processes import in_fresh_process
from harness.reactions import KCAL
from harness.results import CACHE, Session, stored

import tnmpcc

MOLECULES = ["hexanoic-acid", "adamantane", "indolizine", "biphenyl", "melatonin"]
AUXBASIS = "cc-pvtz-jkfit"
"""The published energies have this basis for the correlation too."""
PEERS = "DLPNO normal", "DLPNO tight"


def measure(folder, name):
    memory = 40_000 if DEVICE else 14_000
    mf = solved(from_file(folder / f"{name}.xyz", "cc-pvtz", memory), f"{name}-cc-pvtz")
    chkfile = CACHE / f"{name}-cc-pvtz.h5"  # A run of hours goes on from here.
    solver = tnmpcc.Tiled(mf, auxbasis=AUXBASIS, device=DEVICE, chkfile=chkfile).set_frozen().run()
    assert solver.converged
    (known,) = (x for x in json.loads((folder / "reference.json").read_text()) if x["file"] == f"{name}.xyz")
    return {
        "error": KCAL * (solver.e_tot + solver.ccsd_t() - known["e_hf"] - known["e_corr"]),
        "of_hartree_fock": KCAL * (solver.e_hf - known["e_hf"]),
        "estimate": KCAL * solver.error,
        "published": {peer: known["published"][peer]["error"] for peer in PEERS},
        "device": DEVICE,
    }


def table():
    found = stored(__file__)
    figures = [[found[x]["error"], found[x]["estimate"], *found[x]["published"].values()] for x in MOLECULES]
    figures.append(np.abs(figures).mean(axis=0))
    figures = np.round(figures, 2) + 0.0  # Adding zero takes the sign off a negative zero.
    rows = [[name, *(f"{x:.2f}" for x in row)] for name, row in zip([*MOLECULES, "mean size"], figures, strict=True)]
    header = "error in the total", "tiles, normal", "their estimate", *PEERS
    return f"{pages.table(header, rows)}\n\n{pages.caption(__file__, found.values(), ' FOLDER')}"


if __name__ == "__main__":
    session = Session(__file__, __doc__, MOLECULES, folder="holds the xyz files of STC and their reference.json")
    for name in session.cases:
        session.ensure(name, in_fresh_process, measure, session.folder, name)
    if set(stored(__file__)) == set(MOLECULES):
        print(table())
