"""DF-CCSD and (T) with a frozen core, for the molecules that accuracy is measured on. Each is computed once and kept.

They are our own whole-space limit, which the tests compare with PySCF, unless a result names another program.
"""

import warnings

from harness import reactions
from harness.processes import in_fresh_process
from harness.results import Session

import tnmpcc


def compute(species):
    warnings.simplefilter("ignore")
    solver = tnmpcc.MPCC(species.mean_field(), tnmpcc.AVAS(natural=0)).set_frozen().run()
    assert solver.converged and solver.fragment_sizes == [(solver.nocc, solver.nmo - solver.nocc)]
    return {"e_hf": solver.e_hf, "e_corr": solver.e_corr, "e_t": solver.ccsd_t()}


if __name__ == "__main__":
    every = [*reactions.ISOMERIZATIONS, *reactions.DIMERS, *reactions.LOCAL, *reactions.AROMATIC, reactions.SOLUTE]
    session = Session(__file__, __doc__, every, folder=reactions.FOLDER)
    for species in (x for case in session.cases for x in reactions.species(case, session.folder)):
        session.ensure(species.key, in_fresh_process, compute, species, keep=True)
