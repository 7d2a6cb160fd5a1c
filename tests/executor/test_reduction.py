"""Loops that only add to scalars, with whole blocks on each thread, against plain einsum."""

import tracemalloc
from dataclasses import replace
from itertools import permutations

import numpy as np
import pytest
from pyscf import gto
from threadpoolctl import threadpool_limits

from tnmpcc import AVAS, MPCC
from tnmpcc.algebra import Expression, Space, Tensor, define
from tnmpcc.executor import Executor, reduction
from tnmpcc.executor.compiled import switch
from tnmpcc.optimizer import optimize
from tnmpcc.optimizer.scheduling import blocking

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


@pytest.fixture
def tapes(monkeypatch):
    """Those that have been recorded."""
    monkeypatch.delenv(switch.VARIABLE, raising=False)
    switch.allow_for(np.inf)
    switch.turn_on()
    if not switch.vector_bytes():
        pytest.skip("this processor has no suitable vectors")
    made, original = [], reduction._Tape
    monkeypatch.setattr(reduction, "_Tape", lambda block: made.append(tape := original(block)) or tape)
    with threadpool_limits(2):
        yield made


@pytest.fixture(scope="module", params=[TRIPLES, PLAIN], ids=["mirrored", "plain"])
def planned(request):
    return request.param, optimize(request.param, sizes={FEW: 5, MANY: 20}, max_bytes=1e6)


def arrays_for(plan):
    random = np.random.default_rng(0)
    bounds = {L: (-1, 1), R: (-1, 1), U: (0, 1), x: (1, 2), y: (1, 2)}
    return {tensor: random.uniform(*span, plan.sizes.shape(tensor.spaces)) for tensor, span in bounds.items()}


def run(plan, arrays):
    executor = Executor(plan)
    return executor.run({tensor: arrays[tensor] for tensor in plan.inputs})[0], executor.profile


@pytest.mark.parametrize(("entry_bytes", "tolerance"), [(4, 1e-5), (8, 1e-12)])
@pytest.mark.parametrize("width", [32, 64])
@pytest.mark.parametrize(("few", "many"), [(5, 20), (3, 13), (1, 10), (4, 3)])
def test_whole_and_cut_blocks_equal_einsum(planned, few, many, width, entry_bytes, tolerance, tapes, monkeypatch):
    monkeypatch.setattr(switch, "_vector_bytes", width)
    equation, plan = planned
    plan = replace(plan.shrunk({FEW: few, MANY: many}), entry_bytes=entry_bytes, spare_bytes=np.inf)
    found, _ = run(plan, arrays := arrays_for(plan))
    assert tapes
    assert found == pytest.approx(expected(equation, arrays), rel=tolerance)


def test_the_profile_has_every_step_of_the_loop(planned, tapes):
    _, plan = planned
    _, profile = run(replace(plan, spare_bytes=np.inf), arrays_for(plan))
    assert tapes
    assert all(profile[step].flops and profile[step].bytes for step in plan.steps)
    assert sum(x.flops for x in profile.values()) == pytest.approx(plan.flops, rel=0.4)
    assert all(profile[step].seconds > 0 for step in plan.steps if hasattr(step, "matmul"))


@pytest.mark.parametrize("spare_bytes", [0, 1e7])
def test_the_threads_take_no_more_than_the_cap_leaves(planned, spare_bytes, tapes):
    equation, plan = planned
    arrays = arrays_for(plan := replace(plan, spare_bytes=spare_bytes))
    run(plan, arrays)  # which compiles
    tracemalloc.start()
    found, _ = run(plan, arrays)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < plan.working_bytes + spare_bytes + 1e6
    assert bool(tapes) == bool(spare_bytes)
    assert found == pytest.approx(expected(equation, arrays), rel=1e-12)


@pytest.mark.parametrize(("energy", "spin"), [("local", 0), pytest.param("whole", 1, marks=pytest.mark.slow)])
def test_the_triples_of_a_molecule_are_the_same_without_the_kernels(energy, spin, tapes, monkeypatch):
    monkeypatch.setattr(blocking, "LARGEST_BLOCK", 1 << 15)  # so that a small molecule has blocks
    atoms = "O 0 0 0; H 0.96 0 0; H -0.24 0.93 0.1"
    mf = gto.M(atom=atoms, basis="cc-pvdz", charge=spin, spin=spin, verbose=0).HF().density_fit().run()
    cc = MPCC(mf, AVAS([0], natural=1e-4), energy=energy).run()
    found = cc.ccsd_t()
    assert tapes
    monkeypatch.setenv(switch.VARIABLE, "numpy")
    assert found == pytest.approx(cc.ccsd_t(), abs=1e-12) and found < -1e-3
