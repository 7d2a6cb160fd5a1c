"""The cost of a tiled run, as it is estimated without an SCF."""

import json

import numpy as np
import pytest
from molecules import ROOT, geometry, molecule
from pyscf import lib

from tnmpcc import MemoryLimitError, Tiled, read_xyz
from tnmpcc.cli import main


@pytest.mark.slow
def test_the_cost_beyond_mp2_is_linear_in_the_number_of_tiles(capsys, monkeypatch):
    monkeypatch.delattr("tnmpcc.cli.hartree_fock.solve")
    flops = []
    for carbons in 16, 20:
        assert main(["cost", str(geometry(f"alkane-{carbons}")), "--basis", "cc-pvdz", "--tiles", "--json"]) == 0
        stages = json.loads(capsys.readouterr().out)
        assert stages.pop("mp2")["sizes"]["O"] == 4 * carbons + 1
        flops.append(sum(x["flops"] * x["evaluations"] for x in stages.values()))
    assert flops[1] / flops[0] == pytest.approx(20 / 16, rel=0.1)
    assert "triples" in Tiled(molecule(spin=2).UHF()).cost_report().to_dict()


@pytest.mark.slow
def test_the_cost_has_the_extrapolation_of_triples_if_a_run_would():
    mf = molecule("alkane-16", "cc-pvdz").RHF()
    stages = Tiled(mf).cost_report().to_dict()
    assert [stages[x]["evaluations"] for x in ("triples", "coarse_triples", "mp2_share")] == [16, 16, 48]
    assert 0 < stages["coarse_triples"]["flops"] < stages["triples"]["flops"] / 4
    assert "coarse_triples" not in Tiled(mf, triples_natural=1e-6).cost_report().to_dict()


@pytest.mark.slow
@pytest.mark.parametrize("path", ["examples/geometries/alkane-20.xyz", "benchmarks/geometries/quinolinol.xyz"])
def test_the_estimate_has_the_sizes_of_a_real_run_on_a_chain_and_on_rings(path):
    results = json.loads((ROOT / "benchmarks/results/tiles_speed.json").read_text())
    tiles = results[(ROOT / path).stem]["sides"]["MPCC (tiles)"]["tiles"]
    mf = molecule(read_xyz(ROOT / path), "cc-pvdz").RHF()
    report = Tiled(mf, triples=False, max_memory=14000).set_frozen().cost_report()
    for symbol in "O", "V", "O_F", "V_F":
        real = np.mean([float(x[symbol]) ** 6 for x in tiles]) ** (1 / 6)
        assert report.to_dict()["downfolding"]["sizes"][symbol] == pytest.approx(real, rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("accuracy", ["loose", "normal"])
def test_the_estimate_has_the_auxiliary_functions_of_a_real_run(accuracy):
    tiles = json.loads((ROOT / "benchmarks/results/tiles_errors.json").read_text())[f"hexanone/cc-pvdz, {accuracy}"][
        "tiles"
    ]
    mf = molecule(read_xyz(ROOT / "benchmarks/geometries/hexanone.xyz"), "cc-pvdz").RHF()
    report = Tiled(mf, accuracy=accuracy, triples=False).set_frozen().cost_report()
    real = np.mean([float(x["sizes"]["X"]) ** 6 for x in tiles]) ** (1 / 6)
    assert report.to_dict()["downfolding"]["sizes"]["X"] == pytest.approx(real, rel=0.2)


@pytest.mark.slow
def test_a_refused_estimate_names_a_memory_that_does_for_the_largest_tile():
    cc = Tiled(molecule("alkane-6", "cc-pvdz").RHF(), max_memory=lib.current_memory()[0] + 250).set_frozen()
    with pytest.raises(MemoryLimitError, match=r"needs max_memory=.* largest sizes") as refusal:
        cc.cost_report()
    assert cc.set(max_memory=refusal.value.needed).cost_report().peak_bytes < refusal.value.needed * 1e6
