"""Optimized bond lengths, and the dipoles there, in cc-pVTZ with a frozen core. Nothing here is timed.

DF-CCSD and DF-MP2 are our own limits of all orbitals and of none, which the tests compare with PySCF.
"""

import numpy as np
from harness import pages, peers
from harness.results import Session, stored
from pyscf import gto
from pyscf.geomopt import geometric_solver

from tnmpcc import AVAS, MPCC
from tnmpcc.stages import hartree_fock

MOLECULES = {
    "HF": "F 0 0 0; H 0 0 0.915",
    "H2O": "O 0 0 0; H 0 0.754 0.591; H 0 -0.754 0.591",
    "CO": "C 0 0 0; O 0 0 1.13",
    "H2CO": "C 0 0 0; O 0 0 1.205; H 0 0.936 -0.582; H 0 -0.936 -0.582",
}
"""The bond is that between the first two atoms."""
METHODS = {"DF-CCSD": AVAS(natural=0), "DF-MP2": [], "MPCC, 1e-4": AVAS(natural=1e-4)}


def optimized(atoms, fragment):
    mf = hartree_fock.mean_field(gto.M(atom=atoms, basis="cc-pvtz", verbose=0, max_memory=peers.MEMORY))
    scanner = MPCC(mf, fragment).set_frozen().nuc_grad_method().as_scanner()
    is_converged, mol = geometric_solver.kernel(scanner, convergence_set="GAU_TIGHT")
    assert is_converged
    length = np.linalg.norm(np.subtract(*mol.atom_coords(unit="Angstrom")[:2]))
    return {"pm": 100 * length, "debye": np.linalg.norm(scanner.base.dip_moment())}


def measure(name):
    return {method: optimized(MOLECULES[name], fragment) for method, fragment in METHODS.items()}


def table():
    found, (reference, *others), rows = stored(__file__), METHODS, []
    for name in MOLECULES:
        rows.append([name.replace("2", "₂")])
        for key, digits in ("pm", 2), ("debye", 3):
            exact = found[name][reference][key]
            errors = (round(found[name][x][key] - exact, digits) + 0.0 for x in others)  # zero takes the sign off -0
            rows[-1] += [f"{exact:.{digits}f}", *(f"{x:+.{digits}f}" for x in errors)]
    header = "", f"bond / pm: {reference}", *others, f"dipole / D: {reference}", *others
    return f"{pages.table(header, rows)}\n\n{pages.caption(__file__, found.values())}"


if __name__ == "__main__":
    session = Session(__file__, __doc__, MOLECULES)
    for name in session.cases:
        session.ensure(name, measure, name)
    if session.cases == list(MOLECULES):
        print(table())
