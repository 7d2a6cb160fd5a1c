"""Every feature through each interface, as a user waits for it: from the start of Python to its end, with the SCF.

Each case has a peer, or else a floor that it cannot beat. The table is sorted by the gap to that.
"""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import NamedTuple

from harness import pages, peers
from harness.molecules import geometry
from harness.pages import rounded
from harness.results import BENCHMARKS, Session, stored
from harness.timing import in_turn, timed

SMALL, LARGE = "methanethiol", "glycine"
SHORT = 5.0
"""A side is repeated only within so many seconds."""
MEMORY = peers.MEMORY

PEAK = """
import atexit, pathlib
atexit.register(lambda: pathlib.Path("status").write_text(pathlib.Path("/proc/self/status").read_text()))
"""
OURS = f"""
import tnmpcc
read = lambda basis="cc-pvdz", **options: tnmpcc.read_molecule(path, basis, max_memory={MEMORY}, verbose=0, **options)
mean_field = lambda: read().RHF().density_fit()
"""
PYSCF = f"""
from pyscf import cc, df, gto, mp
from pyscf.data.elements import chemcore
read = lambda basis="cc-pvdz", **options: gto.M(atom=path, basis=basis, max_memory={MEMORY}, verbose=0, **options)
mean_field = lambda **options: read(**options).HF().density_fit().run()
ri = lambda mf: df.DF(mf.mol, auxbasis=df.make_auxbasis(mf.mol, mp2fit=True))
ccsd = lambda mf: cc.CCSD(mf, frozen=chemcore(mf.mol)).set(with_df=ri(mf))
mp2 = lambda mf: mp.MP2(mf, frozen=chemcore(mf.mol)).set(with_df=ri(mf))
"""
ASE = "import ase.io; from tnmpcc.ase import *; atoms = ase.io.read(path); "
DASK = "from distributed import Client; client = Client(n_workers=2, threads_per_worker=1, dashboard_address=None); "
SCAN = """
positions = read().atom_coords("Angstrom")
for scale in 1.0, 1.01, 1.02:
    scanner(read().set_geom_(scale * positions))
"""
FNO = (
    "mf = mean_field(); frozen, orbitals = mp2(mf).run().make_fno(1e-4); "
    "cc.CCSD(mf, frozen, orbitals).run(with_df=ri(mf)); mp.MP2(mf, frozen, orbitals).run(with_df=ri(mf))"
)
EXACT_CCSD = "cc.CCSD(read().RHF().run(), frozen=chemcore(read()))"
"""PySCF's CCSD has gradients only without density fitting."""


def ours(code):
    return OURS + code


def command(words):
    arguments = f"{words.split()[0]!r}, path, *{words.split()[1:]}, '--basis', 'cc-pvdz', '--max-memory', '{MEMORY}'"
    return f"from tnmpcc.cli import main; assert not main([{arguments}])"


class Feature(NamedTuple):
    interfaces: dict[str, str]
    """Each interface has here the code that uses the feature through it."""
    against: str
    its_code: str
    molecules: tuple[str, ...] = (SMALL, LARGE)


def against_pyscf(interfaces, method, code, *molecules):
    return Feature(interfaces, f"PySCF's {method}", PYSCF + code, molecules or (SMALL, LARGE))


ENERGY = "tnmpcc.energy(read()"
FEATURES = {
    "start": against_pyscf({"Python": ours(""), "command": command("cost --frozen-core")}, "import", "read()", SMALL),
    "energy": against_pyscf(
        {
            "Python": ours(f"{ENERGY})"),
            "command": command("energy"),
            "ASE": ASE + "EnergyCalculator('cc-pvdz').get_potential_energy(atoms)",
            "Dask": ours(f"{DASK}{ENERGY}, client=client); client.close()"),
        },
        "DF-CCSD(T)",
        "ccsd(mean_field()).run().ccsd_t()",
    ),
    "open shell": against_pyscf(
        {"command": command("energy --charge 1 --spin 1")},
        "DF-UCCSD(T)",
        "ccsd(mean_field(charge=1, spin=1)).run().ccsd_t()",
    ),
    "solvent": against_pyscf(
        {"command": command("energy --solvent water")},
        "DF-CCSD(T) in PCM",
        "ccsd(read().RHF().density_fit().PCM().run().undo_solvent()).run().ccsd_t()",
    ),
    "cost": Feature({"command": command("cost --frozen-core --tiles --triples")}, "our import", ours("")),
    "checkpoint": Feature({"Python": ours(f"{ENERGY}, chkfile='job.h5')")}, "ours without", ours(f"{ENERGY})")),
    "MPCC": against_pyscf(
        {"Python": ours("tnmpcc.MPCC(mean_field()).set_frozen().run()"), "command": command("run --frozen-core")},
        "FNO-CCSD",
        FNO,
    ),
    "CP": Feature(
        {"Python": ours("tnmpcc.MPCC(mean_field(), tnmpcc.AVAS(), factors={'vv': tnmpcc.CP()}).run()")},
        "ours on DF",
        ours("tnmpcc.MPCC(mean_field(), tnmpcc.AVAS()).run()"),
    ),
    "scan": against_pyscf(
        {"Python": ours("scanner = tnmpcc.MPCC(mean_field()).set_frozen().as_scanner()" + SCAN)},
        "CCSD scanner",
        f"scanner = {EXACT_CCSD}.as_scanner()" + SCAN,
    ),
    "gradient": against_pyscf(
        {
            "command": command("run --frozen-core --gradient"),
            "ASE": ASE + "MPCCCalculator(basis='cc-pvdz', verbose=0).get_forces(atoms)",
        },
        "CCSD gradient",
        f"{EXACT_CCSD}.run().nuc_grad_method().kernel()",
    ),
    "optimize": against_pyscf(
        {"command": command("optimize --frozen-core")},
        "CCSD in geomeTRIC",
        f"{EXACT_CCSD}.nuc_grad_method().optimizer().kernel()",
        SMALL,
    ),
    "SCF in cc-pVTZ": against_pyscf(
        {"Python": ours("tnmpcc.MPCC(read('cc-pvtz').RHF().density_fit()).get_frozen_mask()")},
        "SCF",
        "read('cc-pvtz').RHF().density_fit().run(conv_tol=1e-11, max_cycle=100)",
        LARGE,
        "decanal",
    ),
    "site": against_pyscf(
        {"command": command("energy --site 0")},
        "DF-MP2",
        "mp2(mean_field()).kernel(with_t2=False)",
        "alkane-2",
        "alkane-20",
    ),
}
CASES = {f"{name}, {molecule}": (x, molecule) for name, x in FEATURES.items() for molecule in x.molecules}


def run(code, molecule, environment=None):
    """Return the seconds and the peak memory of a script, which runs in an empty folder."""
    script = f"{PEAK}path = {str(geometry(molecule))!r}\n{code}"
    variables = os.environ | {"PYTHONPATH": str(BENCHMARKS.parent)} | (environment or {})
    with tempfile.TemporaryDirectory() as folder:
        options = {"cwd": folder, "env": variables, "capture_output": True, "text": True}
        seconds, ended = timed(subprocess.run, [sys.executable, "-c", script], **options)
        assert not ended.returncode, ended.stderr
        kilobytes = int(Path(folder, "status").read_text().split("VmHWM:")[1].split()[0])
    return {"seconds": seconds, "peak_mb": kilobytes * 1024 / 1e6}


def measure(feature, molecule):
    sides = {f"MPCC ({name})": partial(run, code, molecule) for name, code in feature.interfaces.items()}
    environment = peers.pyscf_kernels()["environment"] if feature.against.startswith("PySCF") else None
    return {"sides": in_turn(sides | {"other": partial(run, feature.its_code, molecule, environment)}, SHORT)}


def table():
    found = stored(__file__)
    rows = []
    for case, result in found.items():
        feature, _ = CASES[case]
        *own, other = result["sides"].values()
        seconds = ", ".join(f"{name} {rounded(x['seconds'])}" for name, x in zip(feature.interfaces, own, strict=True))
        ratio = max(x["seconds"] for x in own) / other["seconds"]
        peak = max(x["peak_mb"] for x in own) / 1000
        rows.append((ratio, [case, seconds, f"{peak:.1f}", f"{feature.against} {rounded(other['seconds'])}"]))
    header = "feature, molecule", "ours / s", "GB", "peer or floor / s", "worst ratio"
    by_gap = [[*row, rounded(ratio)] for ratio, row in sorted(rows, reverse=True)]
    return f"{pages.table(header, by_gap)}\n\n{pages.caption(__file__, found.values())}"


if __name__ == "__main__":
    session = Session(__file__, __doc__, CASES)
    for name in session.cases:
        session.ensure(name, measure, *CASES[name])
    print(table())
