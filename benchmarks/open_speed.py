"""What spin costs: a closed shell through UHF beside its RHF run, and a radical beside PySCF's DF-UCCSD."""

from functools import partial

from harness import kernels, pages, peers
from harness.molecules import mean_field
from harness.pages import rounded
from harness.processes import in_fresh_process
from harness.results import Session, stored
from harness.timing import in_turn, timed

import tnmpcc

BASIS, MEMORY = "cc-pvdz", 4000
CASES = {"water-5": "through UHF", "hexyl": "a radical"}


def run_mpcc(molecule, as_uhf=False):
    mf = mean_field(molecule, BASIS, MEMORY)
    seconds, mpcc = timed(tnmpcc.MPCC(mf.to_uhf() if as_uhf else mf, tnmpcc.AVAS()).run)
    assert mpcc.converged
    return {"seconds": seconds, "e_corr": mpcc.e_corr, "timings": mpcc.timings, **kernels.ours()}


def measure(molecule):
    ours = partial(in_fresh_process, run_mpcc, molecule)
    if molecule == "water-5":
        return {"sides": in_turn({"MPCC (on UHF)": partial(ours, True), "MPCC (on RHF)": ours})}
    theirs = partial(peers.in_pyscfs_process, peers.run_pyscf, molecule, BASIS, "DF-CCSD")
    return {"sides": in_turn({"MPCC (on UHF)": ours, "PySCF (DF-UCCSD)": theirs})}


def table():
    rows = []
    for molecule, kind in CASES.items():
        (_, ours), (peer, theirs) = stored(__file__)[molecule]["sides"].items()
        times = map(rounded, (ours["seconds"], theirs["seconds"], ours["seconds"] / theirs["seconds"]))
        rows.append([f"{pages.label(molecule, BASIS)}, {kind}", peer, *times])
    header = "molecule", "beside", "MPCC on UHF / s", "the other / s", "ratio"
    return f"{pages.table(header, rows)}\n\n{pages.caption(__file__, stored(__file__).values())}"


if __name__ == "__main__":
    session = Session(__file__, __doc__, CASES)
    for molecule in session.cases:
        session.ensure(molecule, measure, molecule)
    if session.cases == list(CASES):
        print(table())
