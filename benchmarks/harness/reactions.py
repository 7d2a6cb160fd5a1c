"""The energy differences that accuracy is measured on, and the molecules in each."""

import json
from typing import NamedTuple

from pyscf import gto

import tnmpcc
from tnmpcc.chemistry.xyz import read_geometry

from .molecules import geometry, solved
from .peers import MEMORY

KCAL = 627.5094740631
FOLDER = "holds ISO34/ and A24/, each with xyz files and reference.json"

ISOMERIZATIONS = [f"ISO34-{number}" for number in (16, 15, 26, 27, 28, 7)]
"""The six with the fewest basis functions."""
DIMERS = [f"A24-{number}" for number in (1, 2, 3, 4, 5, 6, 7, 8, 10, 16, 19, 20)]
"""The twelve smallest, but with ethene and water in place of ethene and argon."""
LOCAL = {
    "keto-enol": (["pentanal"], ["pentenol"]),
    "proton-transfer": (["butanoic-acid", "hydroxide"], ["butanoate", "water"]),
    "substitution-barrier": (["chlorobutane-chloride"], ["chlorobutane-chloride-barrier"]),
    "isocyanide-nitrile": (["butyl-isocyanide"], ["pentanenitrile"]),
    "epoxide-ketone": (["epoxyhexane"], ["hexanone"]),
    "tautomer-in-water": (["formamide-water-4"], ["formamidic-acid-water-4"]),
}
"""Reactants and products. Each file lists the three heavy atoms of the site first, and then the nearest other one."""
AROMATIC = {"lactam-lactim": (["pyridone"], ["hydroxypyridine"]), "benzene-fulvene": (["benzene"], ["fulvene"])}
"""Reactions that have no site, since they change a whole ring."""
SOLUTE = "methane-on-waters"


class Species(NamedTuple):
    name: str
    basis: str
    atoms: list
    sign: int
    """In the energy difference."""
    charge: int = 0

    @property
    def key(self):
        return f"{self.name}/{self.basis}"

    def molecule(self):
        return gto.M(atom=self.atoms, basis=self.basis, charge=self.charge, verbose=0, max_memory=MEMORY)

    def mean_field(self):
        return solved(self.molecule(), f"{self.name}-{self.basis}")


def species(case, folder=None):
    if case == SOLUTE:
        return _counterpoise(case, "cc-pvdz", tnmpcc.read_xyz(geometry("methane-water-4"))[:11], 5)
    if case in (own := LOCAL | AROMATIC):
        return from_files(*own[case])
    collection, number = case.split("-")
    (entry,) = (x for x in json.loads((folder / collection / "reference.json").read_text()) if x["id"] == int(number))
    if case in DIMERS:
        atoms = tnmpcc.read_xyz(folder / collection / entry["file"])
        return _counterpoise(case, "aug-cc-pvdz", atoms, entry["atoms_in_A"])
    signs = {folder / collection / entry["reactant"]: -1, folder / collection / entry["product"]: 1}
    return [Species(f"{collection}-{x.stem}", "cc-pvtz", tnmpcc.read_xyz(x), sign) for x, sign in signs.items()]


def from_files(reactants, products):
    """Molecules of our own, in cc-pVDZ."""
    signs = dict.fromkeys(reactants, -1) | dict.fromkeys(products, 1)
    files = {name: read_geometry(geometry(name), None, "angstrom") for name in signs}
    return [Species(name, "cc-pvdz", x.atoms, signs[name], x.comment.charge or 0) for name, x in files.items()]


def _counterpoise(name, basis, atoms, cut):
    """A complex, and its two parts in its basis."""
    ghosts = [(f"ghost-{symbol}", position) for symbol, position in atoms]
    parts = {"A": atoms[:cut] + ghosts[cut:], "B": ghosts[:cut] + atoms[cut:]}
    return [Species(name, basis, atoms, 1), *(Species(f"{name}-{part}", basis, x, -1) for part, x in parts.items())]
