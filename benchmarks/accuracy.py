"""Errors and times of MP2, FNO-CCSD and MPCC against PySCF's DF-CCSD and DF-CCSD(T), with a frozen core.

Times are without the SCF.
"""

import json
import warnings
from functools import partial

import numpy as np
from harness import kernels, pages, peers
from harness.molecules import geometry, solved
from harness.pages import rounded
from harness.processes import in_fresh_process
from harness.results import Session, stored
from harness.timing import in_turn, timed
from pyscf import gto, mp
from pyscf.data.elements import chemcore

import tnmpcc

KCAL = 627.5094740631
GROUPS = {
    "1 isomerization, cc-pVTZ": ["ISO34-16/cc-pvtz"],
    "3 isomerizations, aug-cc-pVDZ": [f"ISO34-{n}/aug-cc-pvdz" for n in (16, 15, 26)],
    "4 dimers, aug-cc-pVDZ": [f"A24-{n}/aug-cc-pvdz" for n in (4, 2, 1, 6)],
}
SOLUTE = "solute/cc-pvdz"
"""Methane on two waters, with the methane alone as the fragment."""
PEERS = {"DF-MP2": None, "FNO-CCSD, 1e-3": 1e-3, "FNO-CCSD, 1e-4": 1e-4}
OURS = {"MPCC, valence": None, "MPCC, 1e-3": 1e-3, "MPCC, 1e-4": 1e-4, "MPCC, 1e-5": 1e-5}
"""Each method with its threshold."""
SHORT = 6.0
"""Seconds for the repeats of one side on one molecule. A cell of the table adds up several molecules anyway."""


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


def run_peer(mf, threshold, atoms):
    """The correlation energy, and a function that gives (T). FNO has the MP2 correction for the orbitals left out."""
    core, fitting = chemcore(mf.mol), peers.ri(mf.mol)
    if threshold is None:
        return mp.MP2(mf, frozen=core).set(with_df=fitting).kernel(with_t2=False)[0], None
    options, correction = {"frozen": core}, 0.0
    if threshold:
        whole = mp.MP2(mf, frozen=core).run(with_df=fitting)
        options = dict(zip(("frozen", "mo_coeff"), whole.make_fno(thresh=threshold), strict=True))
        correction = whole.e_corr - mp.MP2(mf, **options).run(with_df=fitting).e_corr
    solver = peers.pyscf_ccsd(mf, **options).set(with_df=fitting)
    integrals = solver.ao2mo()
    solver.kernel(eris=integrals)
    assert solver.converged
    return solver.e_corr + correction, partial(solver.ccsd_t, eris=integrals)


def run_ours(mf, natural, atoms):
    is_absent = atoms and not mf.mol.atom_charges()[atoms].any()
    solver = tnmpcc.MPCC(mf, [] if is_absent else tnmpcc.AVAS(atoms, natural=natural)).set_frozen().run()
    assert solver.converged
    return solver.e_corr, solver.ccsd_t if natural in (1e-3, 1e-4) else None


def mean_field(name, atoms, basis):
    return solved(gto.M(atom=atoms, basis=basis, verbose=0, max_memory=peers.MEMORY), f"{name}-{basis}")


def reference(case, name, atoms):
    """DF-CCSD(T). It takes far longer than all the rest, so it is computed once and kept."""
    energy, triples = run_peer(mean_field(name, atoms, case.split("/")[1]), 0, None)
    return {"e_corr": float(energy), "e_t": float(triples())}


def run_side(is_ours, name, atoms, basis, fragment):
    """All methods of one program on one molecule."""
    warnings.simplefilter("ignore")
    mf, methods = mean_field(name, atoms, basis), {}
    for method, threshold in (OURS if is_ours else PEERS).items():
        seconds, (energy, triples) = timed(run_ours if is_ours else run_peer, mf, threshold, fragment)
        methods[method] = {"seconds": seconds, "e_corr": float(energy)}
        if triples and not fragment:
            methods[method]["triples_seconds"], methods[method]["e_t"] = map(float, timed(triples))
    totals = {key: sum(x[key] for x in methods.values()) for key in ("seconds", "e_corr")}
    totals["seconds"] += sum(x.get("triples_seconds", 0) for x in methods.values())
    return {"methods": methods, **totals, **(kernels.ours() if is_ours else {})}


def measure(case, name, sign, atoms):
    job = name, atoms, case.split("/")[1], [0, 1, 2, 3, 4] if case == SOLUTE else None
    ours, theirs = (
        partial(in_fresh_process, run_side, True, *job),
        partial(peers.in_pyscfs_process, run_side, False, *job),
    )
    return {"case": case, "sign": sign, "sides": in_turn({"MPCC": ours, "PySCF": theirs}, SHORT)}


def _timed_results():
    return {key: x for key, x in stored(__file__).items() if "sides" in x}


def _error(case, method, triples):
    """Of the energy difference in kcal/mol, and the seconds that all molecules of the case took."""
    error = seconds = 0.0
    for key, molecule in ((key, x) for key, x in _timed_results().items() if x["case"] == case):
        run = molecule["sides"]["MPCC" if method in OURS else "PySCF"]["methods"][method]
        exact = stored(__file__)[f"{key} reference"]
        difference = run["e_corr"] - exact["e_corr"] + (run.get("e_t", np.nan) - exact["e_t"] if triples else 0)
        error += molecule["sign"] * KCAL * difference
        seconds += run["seconds"] + triples * run.get("triples_seconds", 0)
    return abs(error), seconds


def summary(cases, method, triples=False):
    """The mean absolute error, which is NaN if (T) was not run, and the mean time."""
    return np.mean([_error(case, method, triples) for case in cases], axis=0)


def _table(corner, groups, triples):
    rows = []
    for method in *PEERS, *OURS:
        cells = [summary(cases, method, triples) for cases in groups.values()]
        if not np.isnan(cells).any():
            name = method.replace(",", "(T)," if triples else ",")
            rows.append([name, *(f"{error:.3f} in {rounded(seconds)} s" for error, seconds in cells)])
    return pages.table([corner, *groups], rows)


def tables():
    plain = _table("against DF-CCSD", GROUPS | {"methane on two waters, cc-pVDZ": [SOLUTE]}, False)
    caption = pages.caption(__file__, _timed_results().values(), " FOLDER")
    return "\n\n".join([plain, _table("against DF-CCSD(T)", GROUPS, True), caption])


def headlines():
    cases = [case for name, listed in GROUPS.items() if "isomer" in name for case in listed]
    rows = []
    for triples in False, True:
        ours, theirs = (summary(cases, method, triples) for method in ("MPCC, 1e-4", "FNO-CCSD, 1e-4"))
        rows.append(["DF-CCSD" + "(T)" * triples, f"{ours[0]:.3f}", f"{theirs[0]:.3f}", f"{ours[1] / theirs[1]:.2f}"])
    return pages.table(["against", "MPCC's error / kcal/mol", "FNO's error / kcal/mol", "MPCC's time / FNO's"], rows)


COLOURS = {"DF-MP2": pages.GREEN, "FNO-CCSD": pages.ORANGE, "MPCC": pages.BLUE}
MARKERS = {"": "P", "valence": "D", "1e-3": "s", "1e-4": "o", "1e-5": "v"}


def errors_and_times():
    figure = pages.figure(8.2)
    columns = {"against DF-CCSD": False, "with (T), against DF-CCSD(T)": True}
    grid = figure.subplots(len(GROUPS), 2, sharex="row", sharey=True)
    for (title, cases), row in zip(GROUPS.items(), grid, strict=True):
        for (reference, triples), axes in zip(columns.items(), row, strict=True):
            _draw_panel(axes, cases, triples)
            axes.set_title(f"{title}\n{reference}", fontsize="medium")
        row[0].set(ylabel="mean error / kcal/mol")
    keys = [axes.plot([], color=colour, label=kind)[0] for kind, colour in COLOURS.items()]
    keys += [axes.plot([], [], x, color=pages.GREY, label=setting)[0] for setting, x in MARKERS.items() if setting]
    figure.legend(handles=keys, loc="outside upper center", ncols=7, columnspacing=1, handlelength=1.2, frameon=False)
    return figure


def _draw_panel(axes, cases, triples):
    for kind, colour in COLOURS.items():
        points = {x: summary(cases, x, triples)[::-1] for x in (*PEERS, *OURS) if x.startswith(kind)}
        points = {method: point for method, point in points.items() if not np.isnan(point[1])}
        axes.loglog(*np.reshape(list(points.values()), (-1, 2)).T, color=colour)
        for method, point in points.items():
            axes.plot(*point, MARKERS[method.partition(", ")[2]], color=colour, markersize=7, markeredgecolor="white")
    axes.set(xlabel="seconds", xlim=(0.1, 200), ylim=(4e-4, 6))
    axes.grid(color="0.9")
    pages.plain_ticks(axes.xaxis, [0.1, 1, 10, 100])
    pages.plain_ticks(axes.yaxis, [0.001, 0.01, 0.1, 1])


PICTURES = {"accuracy.png": errors_and_times}

if __name__ == "__main__":
    every = [*(case for cases in GROUPS.values() for case in cases), SOLUTE]
    session = Session(__file__, __doc__, every, folder="holds ISO34/ and A24/, each with xyz files and reference.json")
    for case in session.cases:
        for name, (sign, atoms) in species(session.folder, case).items():
            session.ensure(f"{case} {name} reference", reference, case, name, atoms, keep=True)
            session.ensure(f"{case} {name}", measure, case, name, sign, atoms)
    if session.cases == every:
        print(tables())
