"""A short calculation through every dependency. CI also runs this file on the lowest declared versions."""

import json
from pathlib import Path

import numpy as np
import pytest
from basis_set_exchange import get_basis
from distributed import Client, LocalCluster
from molecules import geometry, mean_field
from references import E_CORR

import tnmpcc
from tnmpcc.cli import main
from tnmpcc.reports import draw

REFERENCE = E_CORR["water"]


def test_the_command(tmp_path, capsys):
    water = [str(geometry("water-1")), "--basis", "cc-pvdz", "--natural", "none"]
    files = ["--checkpoint", str(tmp_path / "run.h5"), "--molden", str(tmp_path / "fragment.molden")]
    for _ in "fresh", "resumed":
        assert main(["run", *water, *files, "--factors", "vv=cp:3X", "--json"]) == 0
        assert json.loads(capsys.readouterr().out)["e_corr"] == pytest.approx(REFERENCE, abs=2e-7)
    assert main(["cost", *water]) == 0
    assert "Bottleneck" in capsys.readouterr().out


def test_dask_tensorly_and_diagrams():
    options = {"n_workers": 1, "processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster, set_as_default=False) as client:
        cc = tnmpcc.MPCC(mean_field(), [], factors={"vv": tnmpcc.CP("3X")}, client=client).run()
    assert cc.e_corr == pytest.approx(E_CORR["water, MP2"], abs=2e-7)
    assert cc.fitted_factors["vv"].tensor.shape == (84, 19, 19)
    assert len(draw(tnmpcc.networks.Fb_vv).axes) == 3


@pytest.mark.slow
def test_the_compiled_back_end():
    mf = mean_field("water-2")
    compiled, plain = (tnmpcc.MPCC(mf, backend=name).run() for name in ("numba", "numpy"))
    assert compiled.e_corr + compiled.ccsd_t() == pytest.approx(plain.e_corr + plain.ccsd_t(), abs=1e-7)


@pytest.mark.slow
def test_a_fragment_of_all_orbitals_in_tiles_and_in_an_optimization(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("h2.xyz").write_text("H 0 0 0\nH 0 0 0.8\n")
    Path("basis.json").write_text(get_basis("6-31g", ["H"], fmt="json"))
    assert main(["optimize", "h2.xyz", "--basis", "basis.json", "--auxbasis", "cc-pvdz-ri"]) == 0
    mol = tnmpcc.read_molecule("h2-opt.xyz", "6-31g", symmetry=True, verbose=0)
    assert np.ptp(mol.atom_coords(unit="Angstrom"), axis=0).max() == pytest.approx(0.746, abs=2e-3)
    whole = tnmpcc.MPCC(mol.UHF().density_fit()).run()
    tiled = tnmpcc.Tiled(mol.UHF().density_fit(), natural=0).run()
    assert tiled.e_tot == pytest.approx(whole.e_tot, abs=1e-6)
