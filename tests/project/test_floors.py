"""A short calculation through every dependency. CI also runs this file on the lowest declared versions."""

import json

import numpy as np
import pytest
from distributed import Client, LocalCluster
from molecules import geometry, mean_field
from references import E_CORR

import tnmpcc
from tnmpcc.cli import main
from tnmpcc.executor.compiled import switch
from tnmpcc.executor.products import multiply_stacks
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


def test_the_compiled_kernels():
    switch.turn_on()
    a, b, product = *np.random.default_rng(0).normal(size=(2, 200, 200)), np.empty((200, 200))
    multiply_stacks(a, b, product)
    assert np.allclose(product, a @ b)
