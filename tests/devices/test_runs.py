"""Every kind of calculation on PyTorch equals the one on NumPy, with host and device kept apart."""

import json
import pickle
import runpy

import numpy as np
import pytest
from molecules import ROOT, crude_fits, force_bath, geometry, mean_field, unrestricted

import tnmpcc
from tnmpcc import AVAS, CP, MPCC, InputError, MemoryLimitError, Tiled
from tnmpcc.cli import main
from tnmpcc.optimizer.prices import GpuPrices
from tnmpcc.stages import policy
from tnmpcc.stages.plans import reuse
from tnmpcc.stages.plans.schemes import BATHS

pytestmark = pytest.mark.slow
CONV_TOL = 1e-7
RADICAL = "N 0 0 0; H 0 0.8 0.63; H 0 -0.8 0.65"
SECOND_ORDER = runpy.run_path(ROOT / "examples" / "24_second_order_environment.py")["second_order"]
KINDS = {
    "the default": {},
    "the paper's": {"fragment": AVAS()},
    "two fragments": {"fragment": [AVAS([0, 1, 2]), AVAS([3, 4, 5])]},
    "a domain": {"fragment": [0, 1, 2], "domain": 1e-6},
    "the Laplace form": {"fragment": AVAS([0, 1, 2]), "doubles": "laplace"},
    "CP": {"fragment": AVAS([0, 1, 2]), "factors": {"vv": CP(100)}},
    "a source with doubles": {"fragment": [AVAS([0, 1, 2]), AVAS([3, 4, 5])], "equations": SECOND_ORDER},
    "MP2": {"fragment": []},
}


@pytest.fixture(autouse=True)
def torch():
    return pytest.importorskip("torch")


@pytest.fixture(autouse=True)
def plans_for_a_gpu(monkeypatch, torch):
    """Without a GPU, the processor runs the plans that one would get."""
    monkeypatch.setattr("tnmpcc.executor.backends.torch.TorchPrices", GpuPrices)


def both(kind, mf, device, **options):
    return kind(mf, device=device, **options).run(), kind(mf, backend="numpy", **options).run()


@crude_fits
@pytest.mark.parametrize("kind", KINDS)
def test_energies(kind, device, crossings):
    found, expected = both(MPCC, mean_field("water-2", "6-31g"), device, **KINDS[kind])
    assert found.converged and crossings.phases
    assert found.e_corr == pytest.approx(expected.e_corr, abs=CONV_TOL)


def test_single_precision_with_triples_doubles_and_a_profile(device, crossings, monkeypatch):
    monkeypatch.setattr(policy, "LONG_RUN", 0)
    found, expected = both(MPCC, mean_field("water-2", "cc-pvdz"), device)
    assert found.e_corr == pytest.approx(expected.e_corr, abs=CONV_TOL)
    assert found.ccsd_t() == pytest.approx(expected.ccsd_t(), abs=CONV_TOL)
    np.testing.assert_allclose(found.t2, expected.t2, atol=1e-5)
    steps = found._result.solution.system.runner.profiles["downfolding"].values()
    assert sum(x.single_precision_flops for x in steps) > 0.99 * sum(x.flops for x in steps)
    assert 0 < sum(x.seconds for x in steps) < found.timings["iterations"]


@crude_fits
def test_factors_in_the_fragment_and_in_the_triples(device, crossings):
    options = {"factors": {"vv": CP(40)}, "factor_stages": ["fragment", "triples"]}
    found, expected = both(MPCC, mean_field("water-1", "6-31g"), device, **options)
    assert (found.e_corr, found.ccsd_t()) == pytest.approx((expected.e_corr, expected.ccsd_t()), abs=CONV_TOL)


def test_a_bath(device, crossings, monkeypatch):
    force_bath(monkeypatch, BATHS[1])
    found, expected = both(MPCC, mean_field("water-2", "cc-pvdz"), device, fragment=AVAS([0, 1, 2]))
    assert found._result.solution.system.baths
    assert found.e_corr == pytest.approx(expected.e_corr, abs=CONV_TOL)


@pytest.mark.parametrize("reference", ["UHF", "ROHF"])
def test_an_open_shell_with_triples(reference, device, crossings):
    found, expected = both(MPCC, unrestricted(RADICAL, reference, spin=1), device)
    assert found.e_corr == pytest.approx(expected.e_corr, abs=CONV_TOL)
    assert found.ccsd_t() == pytest.approx(expected.ccsd_t(), abs=CONV_TOL)


def test_tiles(device, crossings):
    found, expected = both(Tiled, mean_field("water-2", "cc-pvdz"), device, conv_tol=CONV_TOL)
    assert crossings.phases
    assert found.e_corr == pytest.approx(expected.e_corr, abs=2 * CONV_TOL)
    assert found.ccsd_t() == pytest.approx(expected.ccsd_t(), abs=2 * CONV_TOL)


def test_a_gradient_also_after_pickling(device, crossings):
    found, expected = both(MPCC, mean_field("water-1", "6-31g"), device, conv_tol=1e-9, conv_tol_normt=1e-7)
    found = pickle.loads(pickle.dumps(found))
    before = crossings.phases
    np.testing.assert_allclose(found.nuc_grad_method().kernel(), expected.nuc_grad_method().kernel(), atol=1e-6)
    assert crossings.phases > before


def test_constants_go_to_the_device_once(device, crossings):
    cc = MPCC(mean_field("water-2", "cc-pvdz"), AVAS([0, 1, 2]), device=device).run()
    system = cc._result.solution.system
    (channel,) = system.method.channels
    assert cc.cycles > 2 and not crossings.streamed
    assert crossings.put.count(system.arrays[channel.mixed_pairs].shape) == 1
    assert crossings.put.count(system.arrays[channel.virtual_pairs].shape) == 1


def test_the_memory_of_the_device_caps_the_plans(device, crossings, monkeypatch):
    mf = mean_field("water-2", "cc-pvtz")
    expected = MPCC(mf, AVAS([0, 1, 2])).run().e_corr
    monkeypatch.setattr("tnmpcc.executor.backends.torch.TorchBackend.free_bytes", lambda _: 40e6)
    cc = MPCC(mf, AVAS([0, 1, 2]), device=device).run()
    system = cc._result.solution.system
    assert system.plans.peak_bytes < 40e6 and system.plans.streamed and crossings.streamed
    assert cc.e_corr == pytest.approx(expected, abs=CONV_TOL)
    monkeypatch.setattr("tnmpcc.executor.backends.torch.TorchBackend.free_bytes", lambda _: 2e6)
    with pytest.raises(MemoryLimitError, match=f"MB on the device {device}.*which has only 2 MB"):
        cc.run()


def test_each_worker_runs_on_its_own_device(device, crossings, monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(reuse, "_RECENT", [])
    mf = mean_field("water-2", "6-31g")
    options = {"threads_per_worker": 1, "memory_limit": "6GB", "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(n_workers=2, **options) as cluster, distributed.Client(cluster) as client:
        assert not any(client.run(lambda: "torch" in __import__("sys").modules).values())
        for kind in MPCC, Tiled:
            found = kind(mf, device=device, client=client, conv_tol=CONV_TOL).run()
            expected = kind(mf, conv_tol=CONV_TOL).run()
            assert found.e_corr + found.ccsd_t() == pytest.approx(expected.e_corr + expected.ccsd_t(), abs=2 * CONV_TOL)
        assert all(client.run(lambda: "torch" in __import__("sys").modules).values())


def test_the_flags(device, crossings, capsys):
    def energy(*flags):
        assert main(["run", str(geometry("water-1")), "--basis", "6-31g", "--json", *flags]) == 0
        return json.loads(capsys.readouterr().out)["e_tot"]

    expected = energy()
    for flags in ["--backend", "torch"], ["--device", device], ["--device", device, "--tiles", "--natural", "0"]:
        before = crossings.phases
        assert energy(*flags) == pytest.approx(expected, abs=CONV_TOL)
        assert crossings.phases > before


def test_a_job_and_its_limit(device, crossings, capsys, tmp_path):
    (tmp_path / "h2.xyz").write_text("H 0 0 0\nH 0 0 0.74")
    expected = tnmpcc.energy(tnmpcc.read_molecule(tmp_path / "h2.xyz", "cc-pvdz"), limit=True)
    assert (
        main(["energy", str(tmp_path / "h2.xyz"), "--basis", "cc-pvdz", "--limit", "--device", device, "--json"]) == 0
    )
    assert json.loads(capsys.readouterr().out)["return_result"] == pytest.approx(expected.e_tot, abs=CONV_TOL)
    assert crossings.phases


def test_a_bad_device_is_refused_at_once():
    mf = mean_field()
    with pytest.raises(InputError, match="on the device 'cuda:99'"):
        MPCC(mf, device="cuda:99")
    with pytest.raises(InputError, match="'numba' cannot run on the device 'cpu'"):
        Tiled(mf, backend="numba", device="cpu")
