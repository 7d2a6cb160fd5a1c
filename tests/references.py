"""The reference energies of all tests. `python tests/references.py` computes them densely, and stores them."""

import json
import sys
from pathlib import Path

import dense
import dense_open
import numpy as np
from pyscf import df, gto, scf

PATH = Path(__file__).parent / "data" / "references.json"
GEOMETRIES = Path(__file__).parent.parent / "examples" / "geometries"
RHOMBUS = "H 0.8 0 0; H 0 0.76 0; H -0.8 0 0; H 0 -0.76 0"
"""Its symmetric RHF solution is unstable. On a square, rounding would decide which solution the SCF finds."""
SILANE = "Si 0 0 0; H .855 .855 .855; H .855 -.855 -.855; H -.855 .855 -.855; H -.855 -.855 .855"
WITH_GHOST = "O 0 0 0; H 0 0.76 -0.59; H 0 -0.76 -0.59; ghost-Zn 0 0 2.4"
METHYL = {"atoms": [0, 1, 2, 3], "frozen": range(3), "natural": 2e-4, "local": True}
CASES = {
    # name: the geometry, the basis, and the arguments of dense.mpcc
    "water": ("water-1", "cc-pvdz", {}),
    "water, frozen core": ("water-1", "cc-pvdz", {"frozen": [0]}),
    "water, MP2": ("water-1", "cc-pvdz", {"indices": []}),
    "water, CCSD": ("water-1", "cc-pvdz", {"indices": [[range(5), range(19)]]}),
    "water, given orbitals": ("water-1", "cc-pvdz", {"indices": [[[2, 3, 4], [0, 1, 2, 3]]]}),
    "water, two fragments": ("water-1", "cc-pvdz", {"indices": [[[1, 2], [0, 1]], [[3, 4], [2, 3, 4]]]}),
    "water, natural orbitals": ("water-1", "cc-pvdz", {"natural": 1e-3}),
    "water, CC2": ("water-1", "cc-pvdz", {"cc2": True}),
    "water, cc-pVTZ": ("water-1", "cc-pvtz", {}),
    "methane": ("alkane-1", "cc-pvdz", {}),
    "N2": ("N 0 0 0; N 0 0 1.1", "cc-pvdz", {}),
    "N2, stretched": ("N 0 0 0; N 0 0 1.6", "cc-pvdz", {}),
    "water-2": ("water-2", "cc-pvdz", {}),
    "water-2, one water": ("water-2", "cc-pvdz", {"atoms": [0, 1, 2]}),
    "water-2, one water, natural orbitals": ("water-2", "cc-pvdz", {"atoms": [0, 1, 2], "natural": 1e-4}),
    "local, two fragments": ("water-1", "cc-pvdz", {"indices": [[[1, 2], [0, 1]], [[3, 4], [2, 3, 4]]], "local": True}),
    "local, valence": ("water-2", "6-31g", {"atoms": [0, 1, 2], "local": True}),
    "local, natural orbitals": ("alkane-3", "6-31g", METHYL),
    "local, domain": ("alkane-3", "6-31g", METHYL | {"domain": 5e-5}),
    "local, domain of a valence fragment": ("alkane-3", "6-31g", METHYL | {"natural": None, "domain": 1e-4}),
    "local, CC2": ("water-1", "6-31g", {"natural": 2e-2, "cc2": True, "local": True}),
    "water-2, natural orbitals": ("water-2", "aug-cc-pvdz", {"natural": 1e-4}),
    "propane, natural orbitals": ("alkane-3", "cc-pvdz", {"natural": 1e-4}),
    "butane": ("alkane-4", "cc-pvdz", {}),
    "hydroxide": ("O 0 0 0; H 0 0 0.97", "cc-pvdz", {"charge": -1}),
    "CuAl, frozen core": ("Cu 0 0 0; Al 0 0 2.34", "def2-svp", {"frozen": [0, 1, 2, 3, 4, 5, 7, 11, 12, 13]}),
    "water and a ghost, frozen core": (WITH_GHOST, "cc-pvdz", {"frozen": [0]}),
    "silane, frozen core": (SILANE, "def2-svp", {"frozen": range(5)}),
    "Zn, frozen core": ("Zn 0 0 0", "def2-svp", {"frozen": range(5)}),
    "H4": (RHOMBUS, "cc-pvdz", {}),
    "H4, stable": (RHOMBUS, "cc-pvdz", {"follow": True}),
}
NH2, HCO = "N 0 0 0; H 0 0.8 0.63; H 0 -0.8 0.63", "C 0 0 0; O 1.18 0 0; H -0.63 0.92 0"
HYDRATED_OH = "O 0 0 0; H 0 0 0.97; O 0.1 0 2.88; H 0.5 0.76 3.33; H 0.5 -0.76 3.3"
UHF, ROHF = ({"spin": 1, "reference": x} for x in ("UHF", "ROHF"))
HYDROXYL = {"atoms": [0, 1], "frozen": 2, "natural": 1e-3, "local": True}
OPEN_CASES = {
    # The same for dense_open.mpcc
    "NH2": (NH2, "cc-pvdz", UHF),
    "NH2, frozen core": (NH2, "cc-pvdz", UHF | {"frozen": 1}),
    "NH2, ROHF": (NH2, "cc-pvdz", ROHF | {"frozen": 1}),
    "NH2, natural orbitals": (NH2, "cc-pvdz", UHF | {"frozen": 1, "natural": 1e-3}),
    "NH2, ROHF, natural orbitals": (NH2, "cc-pvdz", ROHF | {"frozen": 1, "natural": 1e-3}),
    "O2": ("O 0 0 0; O 0 0 1.21", "cc-pvdz", UHF | {"spin": 2, "frozen": 2}),
    "HCO, one bond": (HCO, "cc-pvdz", UHF | {"frozen": 2, "atoms": [0, 2]}),
    "LiH+": ("Li 0 0 0; H 0 0 2.2", "def2-svp", UHF | {"charge": 1}),
    "OH in water, local": (HYDRATED_OH, "6-31g", UHF | HYDROXYL),
    "OH in water, ROHF, local": (HYDRATED_OH, "6-31g", ROHF | HYDROXYL),
    "OH in water, domain": (HYDRATED_OH, "6-31g", UHF | HYDROXYL | {"domain": 2e-5}),
    "OH in water, ROHF, domain": (HYDRATED_OH, "6-31g", ROHF | HYDROXYL | {"domain": 2e-5}),
}


def fitting_basis(mol, for_correlation):
    """A ghost gets that of its element."""
    real = gto.M(atom=[(x.removeprefix("GHOST-"), y) for x, y in mol._atom], basis=mol.basis, spin=None, verbose=0)
    return df.make_auxbasis(real, mp2fit=for_correlation)


def mean_field(name):
    geometry, basis, options = (CASES | OPEN_CASES)[name]
    atoms = geometry if " " in geometry else str(GEOMETRIES / f"{geometry}.xyz")
    mol = gto.M(atom=atoms, basis=basis, charge=options.get("charge", 0), spin=options.get("spin", 0), verbose=0)
    mf = getattr(scf, options.get("reference", "RHF"))(mol).density_fit(fitting_basis(mol, False))
    return mf.run(conv_tol=1e-12, conv_tol_grad=1e-8, max_cycle=200)


def computed(name):
    mf, given = mean_field(name), (CASES | OPEN_CASES)[name][2]
    options = {key: value for key, value in given.items() if key not in ("charge", "spin", "reference")}
    if options.pop("follow", False):
        mf = mf.newton().run(mf.stability()[0], mf.mo_occ).undo_soscf().run()
    mpcc = dense_open.mpcc if name in OPEN_CASES else dense.mpcc
    result = {"e_hf": mf.e_tot, **mpcc(mf, fitting_basis(mf.mol, True), **options)}
    return {name: np.round(x, 9).tolist() for name, x in result.items()}


STORED = json.loads(PATH.read_text()) if PATH.exists() else {}
E_HF, E_CORR = ({name: entry[key] for name, entry in STORED.items()} for key in ("e_hf", "e_corr"))
E_TOTAL = {name: E_HF[name] + E_CORR[name] for name in STORED}

if __name__ == "__main__":
    for name in sys.argv[1:] or CASES | OPEN_CASES:
        STORED[name] = computed(name)
        print(name, STORED[name], flush=True)
        lines = (f" {json.dumps(x)}: {json.dumps(STORED[x])}" for x in CASES | OPEN_CASES if x in STORED)
        PATH.write_text("{\n" + ",\n".join(lines) + "\n}\n")
