"""Loops that only add to scalars, with whole blocks on each thread, against plain einsum."""

import tracemalloc
from dataclasses import replace
from itertools import permutations

import numpy as np
import pytest
import routes
from pyscf import gto
from threadpoolctl import threadpool_limits

from tnmpcc import AVAS, MPCC
from tnmpcc.algebra import Expression, Space, Tensor, define
from tnmpcc.executor import Executor, runner
from tnmpcc.executor.backends import BACKENDS
from tnmpcc.optimizer import optimize

FEW, MANY = Space("O", "i j k m"), Space("V", "a b c d")
(i, j, k, m), (a, b, c, d) = FEW.indices("i j k m"), MANY.indices("a b c d")
L, R, U = Tensor("L", [FEW, MANY, MANY, MANY]), Tensor("R", [MANY, FEW, FEW, MANY]), Tensor("U", [FEW, FEW])
x, y = Tensor("x", [FEW]), Tensor("y", [MANY])
ALL, PAIRS = (i, j, k, a, b, c), list(permutations(["ia", "jb", "kc"]))
INDEX = dict(zip("ijkabc", ALL, strict=True))


def _term(first, second, third):
    p, q, r, s, t, u = (INDEX[name] for name in first + second + third)
    return L[p, q, s, d] * R[d, r, t, u]


W = define("W", ALL, sum((_term(*pairs) for pairs in PAIRS), Expression()), keep=True)
GAPS = x[i] + x[j] + x[k] + y[a] + y[b] + y[c]
Z = define("Z", ALL, 3 * W[ALL] - W[k, i, j, a, b, c] - W[j, k, i, a, b, c], over=GAPS)
TRIPLES = define("E", [], W[ALL] * Z[ALL])

P = define("P", ALL, L[i, a, b, d] * R[d, j, k, c], keep=True)
MIXED = define("M", ALL, P[ALL] - 2 * U[i, m] * P[m, k, j, a, b, c], over=y[a] + x[j] + U[i, k], keep=True)
PLAIN = define("F", [], MIXED[ALL] * P[j, i, k, a, b, c])


def expected(equation, arrays):
    left, right, mixing, few, many = (arrays[tensor] for tensor in (L, R, U, x, y))
    p = np.einsum("iabd,djkc->ijkabc", left, right, optimize=True)
    gaps = np.ix_(few, few, few, many, many, many)
    if equation is PLAIN:
        mixed = p - 2 * np.einsum("im,mkjabc->ijkabc", mixing, p)
        return np.vdot(mixed / (gaps[3] + gaps[1] + mixing[:, None, :, None, None, None]), p.swapaxes(0, 1))
    w = sum(np.einsum(f"{q[0]}{r[0]}{s[0]}{q[1]}{r[1]}{s[1]}->ijkabc", p) for q, r, s in PAIRS)
    return np.vdot(w, (3 * w - np.einsum("kijabc->ijkabc", w) - np.einsum("jkiabc->ijkabc", w)) / sum(gaps))


ROUTES = {"numpy": "interpreted", "numba": "tape"}


@pytest.fixture
def taken(monkeypatch):
    with threadpool_limits(2):
        yield routes.watch(monkeypatch)


@pytest.fixture(scope="module", params=[TRIPLES, PLAIN], ids=["mirrored", "plain"])
def planned(request):
    return request.param, optimize(request.param, sizes={FEW: 5, MANY: 20}, max_bytes=1e6)


def arrays_for(plan):
    random = np.random.default_rng(0)
    bounds = {L: (-1, 1), R: (-1, 1), U: (0, 1), x: (1, 2), y: (1, 2)}
    return {tensor: random.uniform(*span, plan.sizes.shape(tensor.spaces)) for tensor, span in bounds.items()}


def run(plan, arrays, backend):
    executor = Executor(plan, backend=backend)
    return executor.run({tensor: arrays[tensor] for tensor in plan.inputs})[0], executor.profile


@pytest.mark.parametrize(("entry_bytes", "tolerance"), [(4, 1e-5), (8, 1e-12)])
@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(("few", "many"), [(5, 20), (3, 13), (1, 10), (4, 3)])
def test_whole_and_cut_blocks_equal_einsum(planned, few, many, backend, entry_bytes, tolerance, taken):
    equation, plan = planned
    plan = replace(plan.shrunk({FEW: few, MANY: many}), entry_bytes=entry_bytes, spare_bytes=np.inf)
    arrays = arrays_for(plan)
    found, _ = run(plan, arrays, backend)
    assert ROUTES[backend] in taken
    assert found == pytest.approx(expected(equation, arrays), rel=tolerance)


@pytest.mark.parametrize("backend", BACKENDS)
def test_the_profile_has_every_step_of_the_loop(planned, backend, taken):
    _, plan = planned
    _, profile = run(replace(plan, spare_bytes=np.inf), arrays_for(plan), backend)
    assert taken & {*ROUTES.values()} == {ROUTES[backend]}
    assert all(profile[step].flops and profile[step].bytes and profile[step].seconds > 0 for step in plan.steps)
    assert sum(x.flops + x.saved_flops for x in profile.values()) == plan.flops


def test_the_sum_does_not_depend_on_which_thread_took_which_block(planned, taken):
    plan = replace(planned[1], spare_bytes=np.inf)
    assert len({float(run(plan, arrays_for(plan), "numba")[0]) for _ in range(5)}) == 1


@pytest.mark.parametrize(("spare_bytes", "threads"), [(0, 1), (2.5, 3), (100, 8)])
def test_only_as_many_threads_join_as_the_cap_leaves_memory_for(planned, spare_bytes, threads, monkeypatch):
    equation, plan = planned
    (loop,) = (loop for loop in plan.phases[0].loops if loop.is_reduction)
    plan = replace(plan, spare_bytes=spare_bytes * plan.scratch_bytes(loop))
    arrays = arrays_for(plan)
    counts = set()
    in_parallel = runner.in_parallel
    monkeypatch.setattr(runner, "in_parallel", lambda *arguments: counts.add(arguments[2]) or in_parallel(*arguments))
    with threadpool_limits(8):
        run(plan, arrays, "numba")  # This loads the compiled code.
        tracemalloc.start()
        found, _ = run(plan, arrays, "numba")
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert counts == {threads}
    assert peak < plan.working_bytes + (threads - 1) * plan.scratch_bytes(loop) + 3e6
    assert found == pytest.approx(expected(equation, arrays), rel=1e-12)


@pytest.mark.parametrize(("energy", "spin"), [("local", 0), pytest.param("whole", 1, marks=pytest.mark.slow)])
def test_the_triples_of_a_molecule_are_the_same_on_each_back_end(energy, spin, taken, monkeypatch):
    atoms = "O 0 0 0; H 0.96 0 0; H -0.24 0.93 0.1"
    mf = gto.M(atom=atoms, basis="cc-pvdz", charge=spin, spin=spin, verbose=0).HF().density_fit().run()
    whole = MPCC(mf, AVAS([0], natural=1e-4), energy=energy).run().ccsd_t()
    assert whole < -1e-3 and not taken & {*ROUTES.values()}
    for name, backend in BACKENDS.items():
        # So small a molecule has blocks only if large ones are forbidden.
        monkeypatch.setattr(backend, "prices", replace(backend.prices, largest_block=1 << 15))
        found = MPCC(mf, AVAS([0], natural=1e-4), energy=energy, backend=name).run().ccsd_t()
        assert ROUTES[name] in taken
        assert found == pytest.approx(whole, abs=1e-12)
