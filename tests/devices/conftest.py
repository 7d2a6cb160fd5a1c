"""The devices that these tests run on, and a watch that fails a test if host and device are not kept apart."""

import shutil
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np
import pytest


def pytest_generate_tests(metafunc):
    if "device" in metafunc.fixturenames:
        metafunc.parametrize("device", ["cpu", *["cuda"] * bool(shutil.which("nvidia-smi"))])


@dataclass
class Crossings:
    """What has gone to the device, and how often a phase has run."""

    put: list = field(default_factory=list)
    streamed: int = 0
    phases: int = 0
    is_running: bool = False


@pytest.fixture
def crossings(monkeypatch):
    """Treat every device as one with a memory of its own, to which only the back end may move data, between phases.

    NumPy can then read no tensor. While a phase runs, PyTorch is given no array of NumPy's, and gives away no value.
    """
    torch = pytest.importorskip("torch")
    from tnmpcc.executor.backends.torch import TorchBackend

    seen = Crossings()
    init, running, put, fetch, fill = (
        getattr(TorchBackend, x) for x in ("__init__", "running", "put", "fetch", "fill")
    )
    waiting = {"item", "tolist", "numpy", "cpu", "nonzero", "__float__", "__bool__", "__int__", "__array__"}

    class NothingCrosses(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, function, types, arguments=(), named=None):
            if seen.is_running:
                assert function.__name__ not in waiting, f"a step reads a value by {function.__name__}"
                assert not any(isinstance(x, np.ndarray) for x in arguments), f"{function.__name__} got a host array"
            return function(*arguments, **(named or {}))

    def with_own_memory(backend, *arguments):
        init(backend, *arguments)
        backend.has_own_memory = True

    @contextmanager
    def watched_running(backend):
        seen.phases += 1
        seen.is_running = True
        try:
            with running(backend), NothingCrosses():
                yield
        finally:
            seen.is_running = False

    def watched_put(backend, array, dtype):
        if isinstance(array, torch.Tensor):
            return put(backend, array, dtype)
        assert not seen.is_running, "an array went to the device inside a phase"
        seen.put.append(np.shape(array))
        return put(backend, array, dtype).clone()

    def watched_fetch(backend, array):
        assert not seen.is_running, "an array left the device inside a phase"
        return fetch(backend, array).copy()

    def watched_fill(backend, out, write):
        seen.streamed += 1
        seen.is_running = False
        fill(backend, out, write)
        seen.is_running = True

    def refuse(*_, **__):
        raise AssertionError("NumPy was given a tensor")

    replacements = {"running": watched_running, "put": watched_put, "fetch": watched_fetch, "fill": watched_fill}
    for name, method in {"__init__": with_own_memory, **replacements}.items():
        monkeypatch.setattr(TorchBackend, name, method)
    monkeypatch.setattr(torch.Tensor, "__array__", refuse)
    return seen
