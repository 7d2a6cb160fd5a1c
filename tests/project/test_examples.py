"""Every example runs, and prints what it is there to show."""

import re
import runpy

import numpy as np
import pytest
from molecules import ROOT, df_ccsd, df_mp2, geometry, molecule
from pyscf.data.elements import chemcore
from references import E_CORR

import tnmpcc


def numbers(text, label):
    return [
        float(x)
        for x in re.findall(r"-?\d+\.\d+(?:e[+-]\d+)?", re.findall(f"^{label}.*", text, re.MULTILINE)[-1][len(label) :])
    ]


def kcal_by_pyscf(energy, basis, before, after):
    """Return the energy of the molecules `after` less that of those `before`, with a frozen core."""
    total = 0.0
    for sign, atoms in [*((-1, x) for x in before), *((1, x) for x in after)]:
        mf = molecule(atoms, basis).RHF().density_fit().run()
        total += sign * energy(mf, frozen=chemcore(mf.mol))
    return 627.509 * total


def with_triples(mf, frozen):
    ccsd = df_ccsd(mf, frozen=frozen)
    return ccsd.e_tot + ccsd.ccsd_t()


def methane_on_water():
    atoms = tnmpcc.read_xyz(geometry("methane-water-4"))
    return kcal_by_pyscf(lambda mf, frozen: df_mp2(mf, frozen=frozen).e_tot, "6-31g", [atoms[:5], atoms[5:]], [atoms])


CHECKS = {
    "01": lambda out: (
        numbers(out, "DF-MP2")[0] > numbers(out, "MPCC, one")[0] > numbers(out, "MPCC, both")[0]
        and numbers(out, "MPCC, both")[0] == pytest.approx(numbers(out, "DF-CCSD")[0], abs=1e-4)
    ),
    "02": lambda out: "O=5000" in out and "CP overtakes DF" in out,
    "03": lambda out: (
        abs(numbers(out, "all, the paper's")[0]) < 2
        and f"saved factors: E_corr = {E_CORR['water-2, one water']:.5f}" in out
    ),
    "04": lambda out: "Passed" in out and 0 < abs(numbers(out, "Tucker  E")[1]) < 500,
    "05": lambda out: "Passed" in out and abs(numbers(out, "robust CP")[0]) < abs(numbers(out, "CP")[0]) / 3,
    "06": lambda out: numbers(out, "CC2 environment")[0] < numbers(out, "stock environment")[0],
    "07": lambda out: "slices of" in out and numbers(out, "largest difference")[0] < 1e-9,
    "08": lambda out: r"\Big[" in out,
    "09": lambda out: all(abs(np.diff(numbers(out, x)[1:])) < 2e-4 for x in ("  1.10", "  1.80")),
    "10": lambda out: numbers(out, "uncorrected")[0] < numbers(out, "counterpoise")[0] < -2,
    "11": lambda out: (
        "of (20, 44)" in out and numbers(out, "interaction")[0] == pytest.approx(methane_on_water(), abs=0.1)
    ),
    "12": lambda out: abs(numbers(out, "    90")[0]) < 5 < abs(numbers(out, "    60")[0]),
    "13": lambda out: (
        [x < y for x, y in zip(numbers(out, "  1.70"), numbers(out, "  2.00"), strict=True)] == [False, *[True] * 3]
    ),
    "14": lambda out: numbers(out, "CCD")[0] < -0.1,
    "15": lambda out: numbers(out, "MPCC.T., 1e-4")[0] == pytest.approx(numbers(out, "CCSD")[0], abs=0.05),
    "16": lambda out: (
        numbers(out, "MPCC: ")[0] < numbers(out, "MPCCD")[0] == pytest.approx(numbers(out, "again")[0], abs=2e-7)
        and "in 1, from its checkpoint" in out
        and "natural_orbitals" in out
    ),
    "17": lambda out: (
        numbers(out, "bonds=1")[2] == pytest.approx(numbers(out, "bonds=2")[2], abs=0.05)
        and numbers(out, "bonds=2")[2]
        == pytest.approx(kcal_by_pyscf(with_triples, "sto-3g", ["pentanal"], ["pentenol"]), abs=0.05)
        and abs(numbers(out, "bonds=2")[0] - numbers(out, "bonds=2")[2]) > 1
    ),
    "18": lambda out: (
        numbers(out, "MPCC, 1e-4")[0] == pytest.approx(numbers(out, "UCCSD")[0], abs=0.05)
        and abs(numbers(out, "UMP2")[0] - numbers(out, "UCCSD")[0]) > 1
    ),
    "19": lambda out: "v_abab" in out and numbers(out, "derived") == pytest.approx(numbers(out, "PySCF"), abs=1e-8),
    "20": lambda out: (
        abs(numbers(out, "rank 36")[0]) < abs(numbers(out, "rank 10")[0]) / 10 and numbers(out, "the gradient")[0] < 5
    ),
    "21": lambda out: 123 < numbers(out, "C=O")[0] < 127 and numbers(out, "largest force")[0] < 4.5e-4,
    "22": lambda out: numbers(out, "tiles") == pytest.approx(numbers(out, "CCSD.T."), abs=5e-4) != numbers(out, "MP2"),
    "23": lambda out: abs(numbers(out, "rank 40")[0]) < min(abs(numbers(out, "rank 10")[0]) / 10, 50),
    "24": lambda out: abs(numbers(out, "first")[0] - numbers(out, "second")[0]) > 0.1,
    "25": lambda out: numbers(out, "total")[0] == pytest.approx(-76.376, abs=0.004),
    "26": lambda out: numbers(out, "Reaction energy")[0] == pytest.approx(15.1, abs=0.6),
    "27": lambda out: numbers(out, "Interaction energy")[0] == pytest.approx(-4.0, abs=0.3),
}


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.stem)
def test_example(path, tmp_path, monkeypatch, capsys):
    if "torch" in path.stem:
        pytest.importorskip("torch")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", [str(path)])
    runpy.run_path(str(path), run_name="__main__")
    printed = capsys.readouterr().out
    assert CHECKS[path.name[:2]](printed), printed
    assert all((tmp_path / name).stat().st_size > 1000 for name in re.findall(r"wrote (\S+)", printed))
