"""What a gradient adds to the energy's time and memory, beside PySCF's DF-CCSD gradient. The core is frozen."""

from functools import partial

from harness import kernels, pages, peers
from harness.molecules import mean_field
from harness.pages import rounded
from harness.processes import in_fresh_process, peak_megabytes
from harness.results import Session, stored
from harness.timing import in_turn, timed
from pyscf.data.elements import chemcore

from tnmpcc import AVAS, MPCC

MOLECULE = "alkane-5", "cc-pvdz"
OURS = {"MPCC (valence)": (None, 1000), "MPCC (`natural=1e-4`)": (1e-4, 4000)}
"""Each with its threshold and its `max_memory`."""


def _timed(energy):
    first, solver = timed(energy)
    second, _ = timed(lambda: solver.nuc_grad_method().kernel())
    return {"seconds": first + second, "energy_seconds": first, "e_corr": solver.e_corr, "peak_mb": peak_megabytes()}


def run_mpcc(natural, max_memory):
    return _timed(MPCC(mean_field(*MOLECULE, max_memory), AVAS(natural=natural)).set_frozen().run) | kernels.ours()


def run_pyscf():
    mf = mean_field(*MOLECULE, peers.MEMORY)
    solver = peers.pyscf_ccsd(mf, frozen=chemcore(mf.mol))
    return _timed(lambda: solver.kernel(eris=peers.in_memory(solver.ao2mo())) and solver)


def measure():
    ours = {name: partial(in_fresh_process, run_mpcc, *settings) for name, settings in OURS.items()}
    return {"sides": in_turn(ours | {"PySCF (DF-CCSD)": partial(peers.in_pyscfs_process, run_pyscf)})}


def table():
    (result,), rows = stored(__file__).values(), []
    for name, side in result["sides"].items():
        energy, added = side["energy_seconds"], side["seconds"] - side["energy_seconds"]
        cap = OURS[name][1] if name in OURS else peers.MEMORY
        rows.append([name, *map(rounded, (energy, added, added / energy)), f"{side['peak_mb']:.0f} ({cap})"])
    header = "pentane/cc-pVDZ", "energy / s", "the gradient adds / s", "ratio", "peak (cap) / MB"
    return f"{pages.table(header, rows)}\n\n{pages.caption(__file__, [result])}"


if __name__ == "__main__":
    Session(__file__, __doc__, ["pentane"]).ensure("pentane", measure)
    print(table())
