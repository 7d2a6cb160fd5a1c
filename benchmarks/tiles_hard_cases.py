"""Errors of tiles on radicals, and on the metals, atoms and hydrogens that fool a single fragment. Nothing is timed.

The reference is our own limit of all orbitals, which the tests compare with PySCF's CCSD(T). No constant of the tiles
was chosen on the radicals.
"""

import json
import warnings

import numpy as np
from harness import pages, peers
from harness.molecules import from_file
from harness.reactions import KCAL
from harness.results import Session, stored
from pyscf import gto

import tnmpcc
from tnmpcc.stages import hartree_fock
from tnmpcc.tiles import errors

RADICALS = "RSE43"
CAH2 = "Ca 0 0 0; H 0 0 2.05; H 0 0 -2.05"
H2 = "H 0 0 0; H 0 0 0.74"
CASES = {
    "Ca + H2, def2-SVP": ("def2-svp", [(1, CAH2, 0, 0), (-1, "Ca", 0, 0), (-1, H2, 0, 0)]),
    "Ca + H2, def2-TZVP": ("def2-tzvp", [(1, CAH2, 0, 0), (-1, "Ca", 0, 0), (-1, H2, 0, 0)]),
    "spin gap of Cu+, def2-TZVP": ("def2-tzvp", [(1, "Cu", 1, 2), (-1, "Cu", 1, 0)]),
    "electron affinity of F, aug-cc-pVTZ": ("aug-cc-pvtz", [(1, "F", 0, 1), (-1, "F", -1, 0)]),
    "atomization of N2, cc-pVTZ": ("cc-pvtz", [(2, "N", 0, 3), (-1, "N 0 0 0; N 0 0 1.098", 0, 0)]),
    "atomization of CO2, cc-pVTZ": (
        "cc-pvtz",
        [(1, "C", 0, 2), (2, "O", 0, 2), (-1, "C 0 0 0; O 0 0 1.162; O 0 0 -1.162", 0, 0)],
    ),
    "total of ten H at 0.95 Å, cc-pVDZ": ("cc-pvdz", [(1, "; ".join(f"H 0 0 {0.95 * n:g}" for n in range(10)), 0, 0)]),
}
"""Each case has a basis, and species with their coefficient, their atoms, their charge and their spin."""


def measure(mol, coefficients):
    """Return the error of one species, with its coefficient in each case that it takes part in."""
    warnings.simplefilter("ignore")
    mf = hartree_fock.mean_field(mol)
    tiled = tnmpcc.Tiled(mf).set_frozen().run()
    exact = tnmpcc.MPCC(mf, tnmpcc.AVAS(natural=0), conv_tol=1e-6, conv_tol_normt=1e-4).set_frozen().run()
    error = tiled.e_corr + tiled.ccsd_t() - exact.e_corr - exact.ccsd_t()
    return {"coefficients": coefficients, "error": error, "parts": [tile.error for tile in tiled.tile_results]}


def errors_and_estimates(prefix):
    """Return the absolute error and its estimate in kcal/mol, for each case whose name starts so."""
    by_case = {}
    for species in stored(__file__).values():
        for case, coefficient in species["coefficients"].items():
            if case.startswith(prefix):
                by_case.setdefault(case, []).append((coefficient, species))
    found = []
    for terms in by_case.values():
        error = sum(coefficient * species["error"] for coefficient, species in terms)
        parts = [abs(coefficient) * part for coefficient, species in terms for part in species["parts"]]
        found.append((abs(error), sum(parts) if len(terms) == 1 else errors.of_difference(parts)))
    return KCAL * np.transpose(found)


def table():
    error, estimate = errors_and_estimates(RADICALS)
    title = f"{len(error)} radical stabilization energies of {RADICALS}, cc-pVDZ"
    rows = [
        [f"{title}: mean", f"{error.mean():.3f}", f"covers {(estimate >= error).sum()}"],
        ["the largest of those", f"{error.max():.3f}", f"{estimate[error.argmax()]:.3f}"],
    ]
    rows += [[case, *(f"{x:.3f}" for x in errors_and_estimates(case)[:, 0])] for case in CASES]
    caption = pages.caption(__file__, stored(__file__).values(), " FOLDER")
    return f"{pages.table(['against DF-CCSD(T)', 'error at normal', 'its estimate'], rows)}\n\n{caption}"


def radicals(folder):
    """Yield the name, the molecule and the coefficients of each species of the set."""
    listed = json.loads((folder / "reference.json").read_text())
    for name, entry in listed["species"].items():
        reactions = (x for x in listed["reactions"] if name in x["stoichiometry"])
        coefficients = {f"{RADICALS}-{x['id']}": x["stoichiometry"][name] for x in reactions}
        yield f"{RADICALS}-{name}", from_file(folder / entry["file"], "cc-pvdz", peers.MEMORY), coefficients


def own_species(case):
    """Yield the same for one of our own cases."""
    basis, listed = CASES[case]
    for number, (coefficient, atoms, charge, spin) in enumerate(listed):
        mol = gto.M(atom=atoms, basis=basis, charge=charge, spin=spin, verbose=0, max_memory=peers.MEMORY)
        yield f"{case}: {number}", mol, {case: coefficient}


if __name__ == "__main__":
    session = Session(__file__, __doc__, every := [*CASES, RADICALS], "holds RSE43/, with xyz files and reference.json")
    for case in session.cases:
        for key, mol, coefficients in radicals(session.folder / case) if case == RADICALS else own_species(case):
            session.ensure(key, measure, mol, coefficients)
    if session.cases == every:
        print(table())
