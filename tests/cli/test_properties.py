"""Seeded properties of the command line: random molecules, and mutated text for each of our parsers."""

import json
import random
import time
import warnings
from functools import partial

import numpy as np
import pytest
from basis_set_exchange import get_basis
from molecules import geometry
from pyscf import df, gto, scf
from pyscf.data import elements, radii

from tnmpcc import AVAS, InputError, read_xyz
from tnmpcc.chemistry.basis_files import read_basis_file
from tnmpcc.chemistry.molecule import build_molecule, by_element
from tnmpcc.chemistry.orbitals.avas import AtomicOrbitals
from tnmpcc.cli import main, values
from tnmpcc.factorizations.selection import parse_factors

FAMILIES = {
    # basis: the ECP that it was published with, and elements to draw from
    "sto-3g": (None, "Li B N F Na Al P Cl Br"),
    "6-31g*": (None, "Be C O F Mg Si S"),
    "cc-pvdz": (None, "Li N O F Al Cl"),
    "pcseg-0": (None, "B C O Na S"),
    "def2-svp": ("def2-svp", "F Cl Rb In Te I"),
    "lanl2dz": ("lanl2dz", "O Na S Cl Br I"),
    "ccecp-cc-pvdz": ("ccecp", "N O F Si Cl"),
    "bfd-vdz": ("bfd", "B O F Mg S"),
    "sbkjc": ("sbkjc", "O F Al Cl Se"),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(len(FAMILIES)))
def test_random_molecules_get_pyscfs_hartree_fock_energy(seed, tmp_path, capsys):
    rng, (basis, (ecp, symbols)) = random.Random(seed), list(FAMILIES.items())[seed]
    symbol = rng.choice(symbols.split())
    valence = elements.charge(symbol) - max(x for x in (2, 10, 18, 28, 36, 46) if x < elements.charge(symbol))
    # Hydrogens and a charge that leave a closed octet, or a hydride of a metal.
    charge = rng.choice([-1, 0, 1] if 4 < valence < 8 else [0, 1] if valence > 1 else [0])
    count = 8 - valence + charge if valence > 4 else valence - charge
    length = 0.529 * radii.COVALENT[elements.charge(symbol)] + 0.33
    corners = np.array([(1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)]) / 3**0.5
    atoms = [(symbol, (0, 0, 0)), *(("H", tuple(length * rng.uniform(0.95, 1.05) * x)) for x in corners[:count])]
    (tmp_path / "drawn.xyz").write_text("".join(f"{name} {x} {y} {z}\n" for name, (x, y, z) in atoms))
    assert main(["run", str(tmp_path / "drawn.xyz"), "--basis", basis, f"--charge={charge}", "--json"]) == 0
    cores = {name: ecp for name, _ in atoms if ecp and gto.basis.load_ecp(ecp, name)}
    mol = gto.M(atom=atoms, basis=basis, ecp=cores, charge=charge, verbose=0)
    expected = scf.RHF(mol).density_fit(auxbasis=df.make_auxbasis(mol)).run(conv_tol=1e-11).e_tot
    assert json.loads(capsys.readouterr().out)["e_hf"] == pytest.approx(expected, abs=1e-7)


def through_a_file(read):
    def parse(text, path):
        path.write_text(text, errors="replace")
        return read(str(path))

    return parse


ATOMS = read_xyz(geometry("water-1"))
MOL = build_molecule(ATOMS, "sto-3g", 0)
PARSERS = {
    "XYZ": (
        through_a_file(read_xyz),
        '3\ncharge=0 mult: 1 pbc="F F F"\n1 OW 0 0 0\nHW1 0 0.757 0.587\nH 0 -0.757 0.587\n',
    ),
    "basis file": (
        through_a_file(read_basis_file),
        "BASIS\nH SP\n1.0D0 0.5 0.5\nEND\nECP\nI nelec 28\nI ul\n2 1.0 3.0\nEND",
    ),
    **{
        f"{format} file": (
            through_a_file(partial(read_basis_file, format=format)),
            get_basis("cc-pvdz" if format == "molpro" else "lanl2dz", ["H", "Na"], fmt=format, header=False),
        )
        for format in ("gaussian94", "gamess_us", "cfour", "turbomole", "molpro", "json")
    },
    "--fragment": (lambda text, _: values.atom_ranges(text), "0-2,7, 9 - 4000"),
    "--factors": (lambda text, _: parse_factors(text), "oo=df,ov=cp:2.5X,vv=cp:40"),
    "--basis": (lambda text, _: build_molecule(ATOMS, by_element(text), 0), "6-31g(d,p),H=unc-cc-pvdz@2s"),
    "--ecp": (lambda text, _: build_molecule(ATOMS, "sto-3g", 0, by_element(text)), "ccecp,O=gth-pade"),
    "--avas-labels": (lambda text, _: AtomicOrbitals(MOL, AVAS(labels=values.labels(text))), "0 O 2pz,H 1s"),
    "--minao": (lambda text, _: AtomicOrbitals(MOL, AVAS(minao=text)), "sto-6g"),
    "numbers": (lambda text, _: values.positive(text), "1.5e-3"),
}
PIECES = [
    *"\n\t ,;:.=-+*()@/#eX0²٣\0",
    "nan",
    "9" * 5000,
    " " * 5000,
    "(" * 5000,
    "0-4999," * 500,
    "__import__('os')",
    "",
]


@pytest.mark.parametrize("name", PARSERS)
def test_mutated_text_gives_a_result_or_an_input_error_within_a_second(name, tmp_path):
    (parse, sample), rng, outcomes = PARSERS[name], random.Random(name), set()
    for number in range(150):
        text = sample
        for _ in range(rng.randint(1, 3) if number else 0):
            start = rng.randrange(len(text) + 1)
            text = text[:start] + rng.choice([*PIECES, sample, text[start:]]) + text[start + rng.randint(0, 3) :]
        started = time.process_time()  # a guard against runaway patterns, which take minutes
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                outcomes.add(parse(text, tmp_path / "text") is not None)
        except InputError:
            outcomes.add(False)
        assert time.process_time() - started < 1, text[:200]
    assert outcomes == {True, False}
