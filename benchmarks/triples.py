"""(T) of water-3/cc-pVTZ with every orbital in the fragment, beside PySCF's on the same amplitudes."""

from functools import partial

from harness import kernels, pages, peers
from harness.molecules import mean_field
from harness.pages import rounded
from harness.results import Session, stored
from harness.timing import in_turn, timed

import tnmpcc

MOLECULE = "water-3", "cc-pvtz", peers.MEMORY


def run_pyscf(t1, t2):
    solver = peers.pyscf_ccsd(mean_field(*MOLECULE))
    seconds, energy = timed(lambda: solver.ccsd_t(t1, t2, peers.in_memory(solver.ao2mo())))
    return {"seconds": seconds, "e_corr": float(energy)}


def run_ours(mpcc):
    seconds, energy = timed(mpcc.ccsd_t)
    return {"seconds": seconds, "e_corr": energy, **kernels.ours()}


def measure():
    mpcc = tnmpcc.MPCC(mean_field(*MOLECULE), tnmpcc.AVAS(natural=0)).run()
    theirs = partial(peers.in_pyscfs_process, run_pyscf, mpcc.t1, mpcc.t2)
    return {"sides": in_turn({"MPCC": partial(run_ours, mpcc), "PySCF": theirs})}


def table():
    (result,) = stored(__file__).values()
    ours, theirs = result["sides"].values()
    times = map(rounded, (ours["seconds"], theirs["seconds"], ours["seconds"] / theirs["seconds"]))
    row = [pages.label(*MOLECULE[:2]), *times, f"{abs(ours['e_corr'] - theirs['e_corr']):.0e}"]
    header = "(T) alone", "ours / s", "PySCF / s", "ratio", "difference / Eh"
    return f"{pages.table(header, [row])}\n\n{pages.caption(__file__, [result])}"


if __name__ == "__main__":
    Session(__file__, __doc__, ["water-3-tz"]).ensure("water-3-tz", measure)
    print(table())
