"""Errors for reactions at one site of a molecule: MPCC's local energy, beside what a chemist does today.

No time is reported, so the cases may run side by side. The peers' energies are computed only once.
"""

import warnings

import numpy as np
from harness import methods, pages, reactions
from harness.cutting import cut_out, first_heavy_atoms
from harness.processes import in_fresh_process
from harness.results import Session, stored
from harness.timing import timed

import tnmpcc
from tnmpcc.stages import hartree_fock

LOCAL = {"energy": "local", "domain": 1e-6}
OURS = {
    "4 atoms, 1e-4": (4, 1e-4, LOCAL),
    "3 atoms, 1e-4": (3, 1e-4, LOCAL),
    "4 atoms, 1e-5": (4, 1e-5, LOCAL),
    "4 atoms, 1e-4, no domain": (4, 1e-4, {"energy": "local"}),
    "3 atoms, 1e-4, whole energy": (3, 1e-4, {"energy": "whole"}),
}
"""The heavy atoms in the fragment, its threshold, and the options. Those with a domain and 1e-4 also run (T)."""
PEERS = ["DF-MP2", "cut-out CCSD, 3 atoms", "cut-out CCSD, 4 atoms", "FNO-CCSD, 1e-4"]
THRESHOLDS = {"valence": None, "1e-3": 1e-3, "1e-4": 1e-4, "1e-5": 1e-5, "1e-6": 1e-6}
METHANE = [0, 1, 2, 3, 4]


def with_triples(name):
    return name.replace(",", "(T),", 1)


def ours(mf):
    for setting, (count, natural, options) in OURS.items():
        fragment = tnmpcc.AVAS(first_heavy_atoms(mf.mol, count), bonds=0, natural=natural)
        names = f"MPCC, {setting}", f"MPCC(T), {setting}"
        triples = [None] if options is LOCAL and natural == 1e-4 else []
        yield from zip(names, methods.mpcc(mf, fragment, triples, **options), strict=False)


def theirs(mf):
    yield "DF-MP2", (whole := methods.pyscf_mp2(mf))
    for count in 3, 4:
        seconds, model = timed(
            hartree_fock.mean_field(cut_out(mf.mol, first_heavy_atoms(mf.mol, count))).set(conv_tol=1e-11).run
        )
        assert model.converged
        mp2, name = methods.pyscf_mp2(model), f"cut-out CCSD, {count} atoms"
        for label, run in zip((name, with_triples(name)), methods.pyscf_ccsd(model), strict=True):
            energy = whole["e_corr"] + run["e_corr"] - mp2["e_corr"]
            yield label, run | {"e_corr": energy, "seconds": seconds + sum(x["seconds"] for x in (whole, mp2, run))}
    yield from zip(("FNO-CCSD, 1e-4", "FNO-CCSD(T), 1e-4"), methods.pyscf_ccsd(mf, 1e-4), strict=True)


def solute(mf):
    """The waters alone have no fragment, so they get MP2."""
    for energy in "whole", "local":
        for label, natural in THRESHOLDS.items():
            fragment = tnmpcc.AVAS(METHANE, natural=natural) if mf.mol.atom_charge(0) else []
            yield f"{energy}, {label}", next(methods.mpcc(mf, fragment, energy=energy))


def measure(case, species):
    sides = stored(__file__).get(species.key, {}).get("sides", {})
    sides["MPCC"] = in_fresh_process(methods.run_side, ours, species, False)
    if "PySCF" not in sides:
        sides["PySCF"] = in_fresh_process(methods.run_side, theirs, species, False)
    sides = {name: {"methods": side["methods"]} for name, side in sides.items()}
    return {"case": case, "species": species.key, "sign": species.sign, "sides": sides}


def measure_solute(species):
    warnings.simplefilter("ignore")
    sides = {"MPCC": {"methods": dict(solute(species.mean_field()))}}
    return {"case": reactions.SOLUTE, "species": species.key, "sign": species.sign, "sides": sides}


def _caption(cases):
    return pages.caption(__file__, (x for x in stored(__file__).values() if x["case"] in cases))


def table():
    results, names = stored(__file__), [*PEERS, *(f"MPCC, {setting}" for setting in sorted(OURS))]
    known, parts = methods.runs_of(next(x for x in results.values() if x["case"] in reactions.LOCAL)), []
    for reference, listed in ("DF-CCSD", names), ("DF-CCSD(T)", map(with_triples, names[1:])):
        rows = [[name, *methods.cells(results, reactions.LOCAL, name)[:2]] for name in listed if name in known]
        parts.append(pages.table([f"against {reference}", "mean error", "largest"], rows))
    return "\n\n".join([*parts, _caption(reactions.LOCAL)])


def summary():
    def error(name):
        return methods.cells(stored(__file__), reactions.LOCAL, name)[0]

    return (
        f"On the same reactions, one local fragment with (T) is {error('MPCC(T), 3 atoms, 1e-4')} off with three heavy "
        f"atoms, and {error('MPCC(T), 4 atoms, 1e-4')} with four. Cutting those four out as a molecule gives "
        f"{error('cut-out CCSD(T), 4 atoms')}. {_caption(reactions.LOCAL)}"
    )


def each_reaction():
    names = ["DF-MP2", "cut-out CCSD, 4 atoms", *(f"MPCC, {x}" for x in sorted(OURS) if OURS[x][2] is LOCAL)]
    errors = np.transpose([methods.errors_and_times(stored(__file__), reactions.LOCAL, x)[0] for x in names])
    rows = [[case, *(f"{x:.3f}" for x in row)] for case, row in zip(reactions.LOCAL, errors, strict=True)]
    return pages.table(["against DF-CCSD", *names], rows)


def solute_table():
    def error(name):
        return f"{methods.errors_and_times(stored(__file__), [reactions.SOLUTE], name)[0][0]:.3f}"

    rows = [[f'`"{energy}"`', *(error(f"{energy}, {x}") for x in THRESHOLDS)] for energy in ("whole", "local")]
    return f"{pages.table(['energy', *THRESHOLDS], rows)}\n\n{_caption([reactions.SOLUTE])}"


if __name__ == "__main__":
    session = Session(__file__, __doc__, every := [*reactions.LOCAL, reactions.SOLUTE])
    for case in session.cases:
        for species in reactions.species(case):
            if case == reactions.SOLUTE:
                session.ensure(species.key, in_fresh_process, measure_solute, species)
            else:
                session.ensure(species.key, measure, case, species)
    if session.cases == every:
        print(table(), each_reaction(), solute_table(), sep="\n\n")
