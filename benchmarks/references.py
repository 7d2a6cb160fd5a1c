"""DF-CCSD and (T) with a frozen core, for the molecules that accuracy is measured on. Each is computed once and kept.

They are our own whole-space limit, which the tests compare with PySCF, unless a result names another program.
"""

import warnings

from harness import reactions
from harness.processes import in_fresh_process
from harness.results import Session, stored

import tnmpcc


def compute(species):
    warnings.simplefilter("ignore")
    solver = tnmpcc.MPCC(species.mean_field(), tnmpcc.AVAS(natural=0)).set_frozen().run()
    assert solver.converged and solver.fragment_sizes == [(solver.nocc, solver.nmo - solver.nocc)]
    return {"e_hf": solver.e_hf, "e_corr": solver.e_corr, "e_t": solver.ccsd_t()}


def error(runs, triples):
    """In kcal/mol, of an energy difference from a run for each molecule's key and sign. NaN if (T) was not run."""
    exact, parts = stored(__file__), ["e_corr", "e_t"][: 1 + triples]
    return reactions.KCAL * sum(
        sign * (run.get(part, float("nan")) - exact[key][part]) for (key, sign), run in runs.items() for part in parts
    )


if __name__ == "__main__":
    every = [*reactions.ISOMERIZATIONS, *reactions.DIMERS, *reactions.LOCAL, reactions.SOLUTE]
    session = Session(__file__, __doc__, every, folder=reactions.FOLDER)
    for species in (x for case in session.cases for x in reactions.species(case, session.folder)):
        session.ensure(species.key, in_fresh_process, compute, species, keep=True)
