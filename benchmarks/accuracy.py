"""Errors and times of MP2, FNO-CCSD and MPCC against PySCF's DF-CCSD and DF-CCSD(T), with a frozen core.

Times are CPU seconds without the SCF. Run it with OMP_NUM_THREADS=1; several processes may share the cases.
"""

import json
import time
import warnings
from functools import cache

import numpy as np
from harness import PLOTS, Results, geometry, print_table, ri, solved
from pyscf import cc, gto, mp
from pyscf.data.elements import chemcore

import tnmpcc

KCAL = 627.5094740631
GROUPS = {
    "isomers, cc-pVTZ": ["ISO34-16/cc-pvtz"],
    "isomers, aug-cc-pVDZ": [f"ISO34-{n}/aug-cc-pvdz" for n in (16, 15, 26)],
    "dimers, aug-cc-pVDZ": [f"A24-{n}/aug-cc-pvdz" for n in (4, 2, 1, 6)],
}
SOLUTE = "solute/cc-pvdz"
"""Methane on two waters, with the methane alone as the fragment."""
THRESHOLDS = 1e-3, 1e-4, 1e-5
METHODS = ["CCSD", "MP2", "FNO 1e-03", "FNO 1e-04", "MPCC valence", *(f"MPCC {x:.0e}" for x in THRESHOLDS)]


def species(folder, case):
    """The molecules of a case by name, each with its sign in the energy difference. Monomers keep the dimer's basis."""
    name = case.split("/")[0]
    if case == SOLUTE:
        atoms, cut = tnmpcc.read_xyz(geometry("methane-water-4"))[:11], 5
    else:
        collection, number = name.split("-")
        entries = json.loads((folder / collection / "reference.json").read_text())
        (entry,) = (x for x in entries if x["id"] == int(number))
        if "product" in entry:
            signs = {entry["product"]: 1, entry["reactant"]: -1}
            return {f"{collection}-{x[:-4]}": (n, tnmpcc.read_xyz(folder / collection / x)) for x, n in signs.items()}
        atoms, cut = tnmpcc.read_xyz(folder / collection / entry["file"]), entry["atoms_in_A"]
    ghosts = [(f"ghost-{symbol}", position) for symbol, position in atoms]
    parts = {"A": atoms[:cut] + ghosts[cut:], "B": ghosts[:cut] + atoms[cut:]}
    return {name: (1, atoms), **{f"{name}-{part}": (-1, x) for part, x in parts.items()}}


def cpu_timed(work, *arguments):
    started = time.process_time()
    result = work(*arguments)
    return time.process_time() - started, result


def pyscf_ccsd(mf, threshold):
    """With a threshold, in frozen natural orbitals and with the MP2 correction for those left out."""
    core, fitting = chemcore(mf.mol), ri(mf.mol)
    options, correction = {"frozen": core}, 0.0
    if threshold:
        whole = mp.MP2(mf, frozen=core).run(with_df=fitting)
        options = dict(zip(("frozen", "mo_coeff"), whole.make_fno(thresh=threshold), strict=True))
        correction = whole.e_corr - mp.MP2(mf, **options).run(with_df=fitting).e_corr
    solver = cc.CCSD(mf, **options).set(with_df=fitting)
    integrals = solver.ao2mo()
    solver.kernel(eris=integrals)
    assert solver.converged
    return solver.e_corr + correction, lambda: solver.ccsd_t(eris=integrals)


def run(mf, method, atoms):
    """The correlation energy, and a function that gives (T)."""
    kind, _, setting = method.partition(" ")
    if kind == "MP2":
        return mp.MP2(mf, frozen=chemcore(mf.mol)).set(with_df=ri(mf.mol)).kernel(with_t2=False)[0], None
    if kind != "MPCC":
        return pyscf_ccsd(mf, float(setting or 0))
    natural = None if setting == "valence" else float(setting)
    is_absent = atoms and not mf.mol.atom_charges()[atoms].any()
    solver = tnmpcc.MPCC(mf, [] if is_absent else tnmpcc.AVAS(atoms, natural=natural)).set_frozen().run()
    assert solver.converged
    return solver.e_corr, None if natural == THRESHOLDS[-1] else solver.ccsd_t


def measure(make_mean_field, method, atoms):
    seconds, (energy, triples) = cpu_timed(run, make_mean_field(), method, atoms)
    result = {"seconds": seconds, "e_corr": energy}
    if triples and not atoms:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*valence fragment")
            result["triples_seconds"], result["e_t"] = cpu_timed(triples)
    return result


def difference(results, case, method):
    """Of the correlation energies, in kcal/mol, and the seconds that all its molecules took: without (T), and with."""
    basis, total = case.split("/")[1], np.zeros((2, 2))
    for name, (sign, atoms) in species(results.folder, case).items():
        mol = gto.M(atom=atoms, basis=basis, verbose=0, max_memory=7000)
        mean_field = cache(lambda mol=mol, name=name: solved(mol, f"{name}-{basis}"))
        fragment = [0, 1, 2, 3, 4] if case == SOLUTE else None
        x = results.get(f"{name} {basis} {method}", measure, mean_field, method, fragment)
        total += sign * KCAL * x["e_corr"], x["seconds"]
        total[1] += sign * KCAL * x.get("e_t", np.nan if method != "MP2" else 0), x.get("triples_seconds", 0)
    return total


def summary(found, cases, method):
    """The mean absolute error and the mean time: without (T), and with."""
    errors = [abs(found[case][method][:, 0] - found[case]["CCSD"][:, 0]) for case in cases]
    return np.mean(errors, axis=0), np.mean([found[case][method][:, 1] for case in cases], axis=0)


def plot(found):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.2), layout="constrained")
    for axes, (title, cases) in zip(figure.subplots(1, len(GROUPS), sharey=True), GROUPS.items(), strict=True):
        for colour, kind in enumerate(["MP2", "FNO", "MPCC"]):
            points = np.array([summary(found, cases, x) for x in METHODS if x.split()[0] == kind])
            for column, (style, suffix) in enumerate([("o-", ""), ("s--", " + (T)")][: 1 + (kind != "MP2")]):
                label = kind.replace("FNO", "FNO-CCSD") + suffix
                axes.loglog(points[:, 1, column], points[:, 0, column], style, color=f"C{colour}", label=label, ms=4)
        axes.axvline(summary(found, cases, "CCSD")[1][0], color="0.6", lw=1, label="DF-CCSD")
        axes.set(title=title, xlabel="CPU seconds")
    figure.axes[0].set(ylabel="mean absolute error / kcal/mol")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(PLOTS / "accuracy.png", dpi=110)


def print_errors(found, groups, column):
    def cell(cases, method):
        error, seconds = (x[column] for x in summary(found, cases, method))
        if np.isnan(error):
            return "-"
        return f"{seconds:.0f} s" if method == "CCSD" else f"{error:.3f} in {seconds:.0f} s"

    rows = [[method, *(cell(cases, method) for cases in groups.values())] for method in METHODS]
    print_table([["against DF-CCSD", "with (T), against DF-CCSD(T)"][column], *groups], rows)


if __name__ == "__main__":
    every = [*(case for cases in GROUPS.values() for case in cases), SOLUTE]
    results = Results(__file__, __doc__, every, folder="holds ISO34/ and A24/, each with xyz files and reference.json")
    found = {case: {method: difference(results, case, method) for method in METHODS} for case in results.cases}
    if len(found) == len(every):
        plot(found)
        print_errors(found, GROUPS | {"methane in water": [SOLUTE]}, 0)
        print_errors(found, GROUPS, 1)
