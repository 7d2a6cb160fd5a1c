"""Errors of UMP2, FNO-UCCSD and MPCC on radical stabilization and ionization energies, in cc-pVDZ with a frozen core.

The reference is our own limit of all orbitals, which the tests compare with PySCF's UCCSD. Nothing here is timed.
"""

import json
import warnings

import numpy as np
from harness import pages, peers
from harness.molecules import from_file
from harness.processes import in_fresh_process
from harness.reactions import KCAL
from harness.results import Session, stored
from pyscf.data.elements import chemcore

import tnmpcc
from tnmpcc.stages import hartree_fock

SETS, BASIS, REFERENCE = ["RSE43", "G21IP"], "cc-pvdz", "DF-UCCSD"
OURS = {"MPCC, valence": None, "MPCC, 1e-3": 1e-3, "MPCC, 1e-4": 1e-4, REFERENCE: 0}
FNO = {"FNO-UCCSD, 1e-3": 1e-3, "FNO-UCCSD, 1e-4": 1e-4}


def correlation_energies(path):
    """All on one stable solution: RHF for a singlet, and else UHF."""
    warnings.simplefilter("ignore")
    mf = hartree_fock.mean_field(from_file(path, BASIS, peers.MEMORY))
    frozen = chemcore(mf.mol)
    runs = {
        name: tnmpcc.MPCC(mf, tnmpcc.AVAS(natural=x), frozen=frozen, stability="follow").run()
        for name, x in OURS.items()
    }
    assert all(run.converged for run in runs.values())
    energies = {name: run.e_corr for name, run in runs.items()}
    if mf.mol.nelectron - 2 * frozen == 1:  # PySCF's methods fail on one electron, which needs none
        return energies | dict.fromkeys(["UMP2", *FNO], 0.0)
    energies["UMP2"] = float(peers.pyscf_mp2(mf, frozen=frozen).e_corr)
    return energies | {name: peers.solved_ccsd(mf, x, frozen)[0] for name, x in FNO.items()}


def measure(path, coefficients):
    return {"coefficients": coefficients, "e_corr": in_fresh_process(correlation_energies, path)}


def errors(collection, method):
    """Of each reaction, in kcal/mol."""
    found = {}
    for species in (x for key, x in stored(__file__).items() if key.startswith(collection)):
        error = KCAL * (species["e_corr"][method] - species["e_corr"][REFERENCE])
        for reaction, coefficient in species["coefficients"].items():
            found[reaction] = found.get(reaction, 0.0) + coefficient * error
    return np.abs(list(found.values()))


def table():
    header = [x for y in SETS for x in (f"{len(errors(y, REFERENCE))} of {y}: mean", "largest")]
    methods = ["UMP2", *FNO, *(name for name in OURS if name != REFERENCE)]
    rows = [[x, *(f"{measure(errors(y, x)):.3f}" for y in SETS for measure in (np.mean, np.max))] for x in methods]
    caption = pages.caption(__file__, stored(__file__).values(), " FOLDER")
    return f"{pages.table([f'against {REFERENCE}', *header], rows)}\n\n{caption}"


def summary():
    def means(method):
        return " and ".join(f"{np.mean(errors(collection, method)):.3f}" for collection in SETS)

    return (
        f"On the radicals of RSE43 and the ions of G21IP in cc-pVDZ, the default fragment is {means('MPCC, 1e-4')} "
        f"from DF-UCCSD, and FNO-UCCSD {means('FNO-UCCSD, 1e-4')}. "
        f"{pages.caption(__file__, stored(__file__).values(), ' FOLDER')}"
    )


if __name__ == "__main__":
    session = Session(__file__, __doc__, SETS, "holds RSE43/ and G21IP/, each with xyz files and reference.json")
    for collection in session.cases:
        listed = json.loads((session.folder / collection / "reference.json").read_text())
        for name, entry in listed["species"].items():
            coefficients = {
                x["id"]: x["stoichiometry"][name] for x in listed["reactions"] if name in x["stoichiometry"]
            }
            session.ensure(f"{collection}-{name}", measure, session.folder / collection / entry["file"], coefficients)
    if session.cases == SETS:
        print(table())
