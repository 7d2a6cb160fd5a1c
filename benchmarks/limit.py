"""The one-call functions against published basis-set limits, and their time beside PySCF's plain DF-CCSD(T)."""

import json
from functools import partial

import numpy as np
from harness import kernels, pages, peers
from harness.molecules import geometry
from harness.processes import in_fresh_process, peak_megabytes
from harness.reactions import KCAL
from harness.results import CACHE, Session, commit, stored
from harness.timing import in_turn, timed
from pyscf.data.elements import chemcore

import tnmpcc

SETS = {
    "ISO34-dz": ("ISO34", "cc-pvdz", "isomerizations"),
    "ISO34-tz": ("ISO34", "cc-pvtz", "isomerizations"),
    "BH76": ("BH76", "aug-cc-pvdz", "barriers"),
    "A24": ("A24", "aug-cc-pvdz", "interactions"),
}
TIMED = "E7.xyz", "P7.xyz"
"""These isomers of ISO34 have four heavy atoms."""
LARGE = "undecanal", "undecenol"


def read(path, basis):
    return tnmpcc.read_molecule(path, basis, unit="angstrom", max_memory=peers.MEMORY / 2)


def jobs(folder, basis):
    """Yield the number, the published value and the call of each entry of a set."""
    listed = json.loads((folder / "reference.json").read_text())
    for entry in listed["reactions"] if "species" in listed else listed:
        if "atoms_in_A" in entry:
            call = partial(tnmpcc.interaction, read(folder / entry["file"], basis), range(entry["atoms_in_A"]))
        elif "reactant" in entry:
            call = partial(tnmpcc.reaction, *(read(folder / entry[side], basis) for side in ("reactant", "product")))
        else:
            sides = [], []
            for name, count in entry["stoichiometry"].items():
                sides[count > 0].extend([read(folder / listed["species"][name]["file"], basis)] * abs(count))
            call = partial(tnmpcc.reaction, *sides)
        yield entry["id"], entry["reference"], call


def measure_error(call, reference, case, total):
    """The checkpoint spares a species that several entries share."""
    CACHE.mkdir(exist_ok=True)
    found = call(limit=True, device=kernels.DEVICE, chkfile=CACHE / f"limit-{case}-{commit()}.h5")
    errors = {name: KCAL * sum(found.parts[name]) - reference for name in ("given", "limit")}
    return errors | {"of": total, "device": kernels.DEVICE}


def run_ours(paths):
    seconds, found = timed(lambda: tnmpcc.reaction(*(read(path, "cc-pvdz") for path in paths), limit=True))
    return {"seconds": seconds, "delta": found.delta, "peak_mb": peak_megabytes(), **kernels.ours()}


def run_pyscf(paths):
    def total(path):
        mol = read(path, "cc-pvtz").set(verbose=0, max_memory=peers.MEMORY)
        mf = mol.RHF().density_fit().run()
        energy, triples = peers.solved_ccsd(mf, frozen=chemcore(mol))
        return mf.e_tot + energy + triples()

    seconds, (before, after) = timed(lambda: list(map(total, paths)))
    return {"seconds": seconds, "delta": after - before}


def measure_time(folder):
    paths = [folder / "ISO34" / name for name in TIMED]
    ours = partial(in_fresh_process, run_ours, paths)
    return {"sides": in_turn({"MPCC": ours, "PySCF": partial(peers.in_pyscfs_process, run_pyscf, paths)})}


def measure_large():
    return {"sides": {"MPCC": in_fresh_process(run_ours, list(map(geometry, LARGE)))}}


def errors(case):
    """Return the absolute errors of a set in the given basis and at the limit, or None unless all of it is stored."""
    found = [result for key, result in stored(__file__).items() if key.startswith(f"{case}: ")]
    if not found or len(found) < found[0]["of"]:
        return None
    return abs(np.array([[result[name] for result in found] for name in ("given", "limit")]))


def table():
    rows = []
    for case, (name, basis, kind) in SETS.items():
        if (found := errors(case)) is not None:
            figures = (f"{x:.2f}" for each in found for x in (each.mean(), each.max()))
            rows.append([pages.label(f"{found.shape[1]} {kind} of {name}", basis), *figures])
    header = "error / kcal/mol", "in that basis: mean", "largest", "`limit=True`: mean", "largest"
    results = (result for result in stored(__file__).values() if "of" in result)
    return f"{pages.table(header, rows)}\n\n{pages.caption(__file__, results, ' FOLDER')}"


def times():
    found = {case: result for case in ("time", "large") if (result := stored(__file__).get(case))}
    rows = []
    for case, result in found.items():
        ours, theirs = (result["sides"].get(name) for name in ("MPCC", "PySCF"))
        ratio = f"{ours['seconds'] / theirs['seconds']:.2f}" if theirs else ""
        name = "an isomerization of four heavy atoms" if case == "time" else " to ".join(LARGE)
        rows.append([name, f"{ours['seconds']:.0f}", f"{ours['peak_mb'] / 1000:.1f}", ratio])
    header = "the limit from cc-pVDZ, with all SCFs", "seconds", "peak / GB", "over PySCF's DF-CCSD(T)/cc-pVTZ"
    return f"{pages.table(header, rows)}\n\n{pages.caption(__file__, found.values(), ' FOLDER')}"


if __name__ == "__main__":
    folder = "holds ISO34/, BH76/ and A24/, each with xyz files and reference.json"
    session = Session(__file__, __doc__, [*SETS, "time", "large"], folder)
    for case in session.cases:
        if case == "time":
            session.ensure(case, measure_time, session.folder)
        elif case == "large":
            session.ensure(case, measure_large)
        else:
            entries = list(jobs(session.folder / SETS[case][0], SETS[case][1]))
            for number, reference, call in entries:
                session.ensure(f"{case}: {number}", measure_error, call, reference, case, len(entries))
    print(table(), times(), sep="\n\n")
