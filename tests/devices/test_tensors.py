"""The executor on PyTorch's tensors: against einsum, and against autograd on the same formula."""

from dataclasses import replace

import numpy as np
import pytest
from random_networks import random_case

from tnmpcc import NetworkError
from tnmpcc.algebra import Function, Space, Tensor, define
from tnmpcc.executor import DiskArray, Executor
from tnmpcc.optimizer import DoesNotFit, optimize
from tnmpcc.optimizer.plan import SINGLE
from tnmpcc.optimizer.prices import GpuPrices
from tnmpcc.optimizer.samples import A, B, N, T, i, j, k, l, v

pytestmark = pytest.mark.slow
SQUARE = define("y", [i], A[i, j] * A[j, k] * v[k])


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


@pytest.fixture
def normal(torch, device):
    generator = torch.Generator().manual_seed(0)

    def normal(*shape, tracked=False):
        return torch.randn(shape, generator=generator, dtype=torch.float64).to(device).requires_grad_(tracked)

    return normal


def plans_of(case, **options):
    """Return a free plan, and one in half of its workspace."""
    options |= {"sizes": case.sizes, "constants": case.constants}
    free = optimize(*case.outputs, **options)
    try:
        return free, optimize(*case.outputs, max_bytes=free.working_bytes - free.workspace_bytes / 2, **options)
    except DoesNotFit as error:
        return free, error.smallest


@pytest.mark.parametrize("lengths", [(0, 1, 1, 2, 3, 4, 5), (5, 13, 21, 34)], ids=["small", "large"])
def test_random_plans_equal_einsum_and_nothing_crosses_inside_them(lengths, torch, device, crossings):
    for seed in range(40):
        case = random_case(seed, lengths, signed=seed % 2)
        plans = plans_of(case, prices=GpuPrices() if seed % 3 else None)
        if plans[0].flops + plans[0].hoisted_flops > 3e8 or plans[0].peak_bytes > 1e8:
            continue
        tensors = {key: torch.tensor(array, device=device) for key, array in case.arrays.items()}
        expected = case.expected()
        for plan in plans:
            executor = Executor(plan, tensors, device=device)
            executor.workspace.reserve(plan.workspace_bytes, executor.backend).fill_(torch.nan)
            runs = [(executor.run(tensors), 1e-9)]
            if not any(getattr(step, "function", None) for step in plan.hoisted.steps + plan.steps):
                single = replace(plan, entry_bytes=SINGLE, workspace_bytes=plan.workspace_bytes // 2)
                runs.append((Executor(single, tensors, device=device, check=False).run(tensors), 2e-4))
            for outputs, tolerance in runs:
                for found, value in zip(outputs, expected, strict=True):
                    found = found.numpy(force=True) if plan.inputs else found
                    np.testing.assert_allclose(found, value, atol=tolerance * abs(value).max(initial=1))
    assert crossings.phases > 100


def test_the_watch_sees_a_kernel_that_reads_a_value(normal, crossings):
    clipped = define("y", [i], v[i], apply=Function("clipped", lambda x: x / float(x.max())))
    with pytest.raises(AssertionError, match="a step reads a value"):
        Executor(optimize(clipped, sizes={N: 3})).run({v: normal(3)})


def test_a_plan_runs_on_a_device_that_holds_no_values(torch):
    plan = optimize(define("P", [i, k], T[i, j, l] * T[k, j, l], over=v[i] + v[k], apply="tanh"), sizes={N: 60})
    (found,) = Executor(plan).run({T: torch.empty(60, 60, 60, device="meta"), v: np.ones(60)})
    assert (found.device.type, found.shape) == ("meta", (60, 60))


def test_the_kind_of_the_arrays_is_that_of_the_result(torch, normal, device):
    matrix, vector = normal(5, 5), normal(5)
    host_matrix, host_vector = matrix.numpy(force=True), vector.numpy(force=True)
    expected = host_matrix @ host_matrix @ host_vector
    plan = optimize(SQUARE, sizes={N: 5}, constants=[A], repeats=100)
    on_the_host = Executor(plan, {A: host_matrix})
    tensors = [
        on_the_host.run({"v": vector})[0],
        Executor(plan, {A: matrix}).run({v: host_vector})[0],
        Executor(plan, {A: host_matrix}).start().advance({v: vector})[0],
    ]
    for found in tensors:
        assert (found.device, found.dtype) == (vector.device, torch.float64)
        np.testing.assert_allclose(found.numpy(force=True), expected)
    for executor in on_the_host, Executor(plan, {A: host_matrix}, device=device):
        (found,) = executor.run({v: host_vector})
        assert type(found) is np.ndarray
        np.testing.assert_allclose(found, expected)


def test_what_cannot_run_is_refused(torch):
    plan = optimize(SQUARE, sizes={N: 2})
    ones = torch.ones(2, 2)
    for arrays, options, words in [
        ({A: ones, v: torch.ones(2, device="meta")}, {}, r"several devices \(cpu, meta\)"),
        ({A: ones, v: ones[0]}, {"device": "meta"}, "is for the device meta, but a tensor lies on cpu"),
        ({A: ones, v: ones[0]}, {"backend": "numba"}, "'numba' cannot run on the device 'cpu'"),
        ({A: ones, v: ones[0]}, {"device": "gpu"}, "on the device 'gpu'"),
        ({A: ones * 1j, v: ones[0]}, {}, "is complex"),
        ({A: ones, v: ones}, {}, r"has shape \(2, 2\), not \(2,\)"),
    ]:
        with pytest.raises(NetworkError, match=words):
            Executor(plan, **options).run(arrays)
    with pytest.raises(NetworkError, match="a constant cannot require a gradient"):
        Executor(optimize(SQUARE, sizes={N: 2}, constants=[A]), {A: ones.requires_grad_()})


def test_a_declared_symmetry_is_checked(normal):
    S = Tensor("S", [N, N], symmetry=[(1, 0)])
    executor = Executor(optimize(define("y", [i], S[i, j] * v[j]), sizes={N: 4}))
    matrix, vector = normal(4, 4), normal(4)
    assert executor.run({S: matrix + matrix.T, v: vector})[0].allclose((matrix + matrix.T) @ vector)
    with pytest.raises(NetworkError, match="lacks the symmetry"):
        executor.run({S: matrix, v: vector})


def test_a_function_may_be_written_for_numpy_or_for_torch(torch, normal, crossings):
    vector = normal(7)
    for values in lambda x: np.exp(-np.maximum(x, 0.0)) ** 2, lambda x: torch.exp(-2 * x.relu()):
        plan = optimize(define("y", [i], v[i], apply=Function("f", values)), sizes={N: 7})
        (found,) = Executor(plan).run({v: vector})
        assert type(found) is torch.Tensor and found.allclose(torch.exp(-2 * vector.clamp(min=0)))


def test_a_streamed_input_goes_to_the_device_in_slices_from_wherever_it_is(torch, normal, device, crossings):
    tensor, vector = normal(40, 40, 40), normal(40)
    in_memory = tensor.numpy(force=True)
    on_disk = DiskArray(in_memory.shape)
    on_disk.write(0, in_memory)
    plan = optimize(define("Y", [j, k], T[i, j, k] * v[i]), sizes={N: 40}, streamed=[T], max_bytes=1e5)
    for source in tensor, in_memory, on_disk:
        assert Executor(plan).run({T: source, v: vector})[0].allclose(torch.einsum("ijk,i", tensor, vector))
    assert crossings.streamed > 4 and (40, 40, 40) not in crossings.put


def test_single_precision_is_not_lowered_by_what_the_program_allows_elsewhere(torch, normal, device):
    a, b = normal(600, 600), normal(600, 600)
    plan = optimize(define("C", [i, k], A[i, j] * B[j, k]), sizes={N: 600})
    plan = replace(plan, entry_bytes=SINGLE, workspace_bytes=plan.workspace_bytes // 2)
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast(device):
            (found,) = Executor(plan).run({A: a, B: b})
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")
    assert 1e-9 < (found - a @ b).norm() / found.norm() < 2e-6


def test_a_long_sum_in_single_precision_keeps_its_digits(normal):
    M = Space("M", "m")
    m = M.index("m")
    x = Tensor("x", [M])
    plan = optimize(define("E", [], x[m] * x[m]), sizes={M: 3_000_001})
    vector = normal(3_000_001).float()
    (found,) = Executor(replace(plan, entry_bytes=SINGLE)).run({x: vector})
    assert float(found) == pytest.approx(float(vector.double().square().sum()), rel=1e-13)


def test_gradients_of_two_orders_equal_those_of_autograd_on_the_formula(torch, normal):
    P = define("P", [i, k], A[i, j] * B[j, k], over=v[i] + v[k], apply="tanh")
    outputs = define("E", [], P[i, k] * P[k, i]), define("y", [k], P[i, k] * v[i])
    matrix = normal(6, 6)
    executor = Executor(optimize(*outputs, sizes={N: 6}, constants=[B]), {B: matrix.numpy(force=True)})

    def by_hand(a, vector):
        p = torch.tanh(a @ matrix / (vector[:, None] + vector))
        return (p * p.T).sum(), vector @ p

    def slopes(evaluate, inputs):
        energy, vector = evaluate(*inputs)
        first = torch.autograd.grad(energy + vector.sin().sum(), inputs, create_graph=True)
        return *first, *torch.autograd.grad(sum(x.square().sum() for x in first), inputs)

    inputs = normal(6, 6, tracked=True), (1 + normal(6).abs()).requires_grad_()
    ours = slopes(lambda a, vector: executor.run({A: a, v: vector}), inputs)
    for found, expected in zip(ours, slopes(by_hand, inputs), strict=True):
        assert expected.abs().max() > 1e-3 and found.allclose(expected, rtol=1e-9, atol=1e-11)
    with torch.no_grad():
        assert not executor.run({A: inputs[0], v: inputs[1]})[0].requires_grad


def test_a_later_phase_may_take_what_torch_makes_of_an_earlier_one(torch, normal):
    phases = define("y", [i], A[i, j] * A[j, i]), define("E", [], v[i] * A[i, j] * v[j])
    executor = Executor(optimize(*phases, sizes={N: 4}))

    def energy(matrix):
        evaluation = executor.start()
        (first,) = evaluation.advance({A: matrix})
        return evaluation.advance({v: first.softmax(0)})[0]

    assert torch.autograd.gradcheck(energy, normal(4, 4, tracked=True))


@pytest.mark.parametrize("rows", [2048, 3001])
def test_a_large_matrix_times_its_transpose(rows, torch, normal):
    M = Space("M", "m n")
    m, n = M.indices("m n")
    X = Tensor("X", [M, N])
    plan = optimize(define("G", [m, n], X[m, i] * X[n, i]), sizes={M: rows, N: 30}, prices=GpuPrices())
    assert plan.steps[0].matmul.gram
    executor = Executor(plan, device=(matrix := normal(rows, 30)).device)
    executor.workspace.reserve(plan.workspace_bytes, executor.backend).fill_(torch.nan)
    assert executor.run({X: matrix})[0].allclose(matrix @ matrix.T)
