"""Each fragment has blocks of its own, against the dense MPCC with its masks."""

from functools import cache
from itertools import pairwise

import dense
import numpy as np
import pytest
from molecules import TIGHT, force_bath, mean_field, ri

import tnmpcc
from tnmpcc import AVAS, CP, MPCC, InputError, Orbitals
from tnmpcc.analysis.estimates import model_of
from tnmpcc.executor import Executor
from tnmpcc.methods import CCSD, CLOSED_SHELL
from tnmpcc.methods.fragments import Fragments
from tnmpcc.solvers import Downfolding, HighLevelSolver, LowLevelSolver
from tnmpcc.solvers.bath import BathSolver
from tnmpcc.stages.plans.schemes import BATHS, NO_BATH, SINGLE_STEPS
from tnmpcc.stages.plans.stage import plan_stage
from tnmpcc.stages.policy import Accuracy

MOLECULE = "water-1", "6-31g"
LAYOUTS = {
    "stacked": [([4], [0, 3]), ([1, 3], [1]), ([2], [2, 5])],
    "side by side": [([0], [7]), ([1, 2, 3, 4], [0, 1, 2, 3])],
}


def fragments(layout):
    return [Orbitals(*indices) for indices in LAYOUTS[layout]]


@cache
def exact(layout):
    mf = mean_field(*MOLECULE)
    return dense.mpcc(mf, ri(mf.mol).auxbasis, indices=LAYOUTS[layout])["e_corr"]


@pytest.mark.parametrize("scheme", [NO_BATH, SINGLE_STEPS, *BATHS[:2]], ids=["plain", "steps", "resolvent", "natural"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_fragments_of_different_sizes(layout, scheme, monkeypatch):
    force_bath(monkeypatch, scheme)
    cc = MPCC(mean_field(*MOLECULE), fragments(layout), track_energy=True, **TIGHT).run()
    assert cc._result.solution.system.fragments.is_stacked == (layout == "stacked")
    assert cc.e_corr == pytest.approx(exact(layout), abs=3e-9)
    assert cc.history.macro[-1].energy == pytest.approx(cc.e_corr, abs=1e-7)


@pytest.mark.parametrize(
    "options",
    [{"doubles": "laplace"}, {"doubles": "denominators"}, {"objective": "scaling"}, {"factors": {"vv": CP(15)}}],
    ids=str,
)
@pytest.mark.slow
def test_a_stack_with_other_options(options, monkeypatch):
    force_bath(monkeypatch, BATHS[0])
    cc = MPCC(mean_field(*MOLECULE), fragments("stacked"), **options, **TIGHT).run()
    assert cc.e_corr == pytest.approx(exact("stacked"), abs=1e-8)


def test_all_doubles_their_factors_and_a_checkpoint(tmp_path):
    mf, options = mean_field(*MOLECULE), {"chkfile": tmp_path / "run.h5", **TIGHT}
    cc = MPCC(mf, fragments("stacked"), **options).run()
    factors = cc.doubles_factors()
    Y = np.concatenate([block for _, block in factors.blocks()])
    sides = factors.occupied, factors.occupied, factors.virtual, factors.virtual
    held = np.einsum("xiI,xjJ,xaA,xbB,IJAB->ijab", *sides, factors.multipliers, optimize=True)
    np.testing.assert_allclose(held - np.einsum("Qxai,Qxbj->ijab", Y, Y, optimize=True), cc.t2, atol=1e-8)
    again = MPCC(mf, fragments("stacked"), mo_coeff=mf.mo_coeff * (-1.0) ** np.arange(13), **options).run()
    assert again.cycles == 1 and again.e_corr == pytest.approx(cc.e_corr, abs=1e-9)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_loop_by_hand_has_the_fragments_side_by_side(layout):
    system = MPCC(mean_field(*MOLECULE), fragments(layout), **TIGHT).build()
    low, high = LowLevelSolver(system), HighLevelSolver(system)
    environment = low.solve()
    for _ in range(14):
        singles, doubles = high.solve(Downfolding(system).evaluate(environment))
        t1 = environment.t1.copy()
        t1[system.fragment_block] += singles
        environment = low.solve(t1, doubles)
    occ, vir = (sum(len(x[side]) for x in LAYOUTS[layout]) for side in (0, 1))
    assert doubles.shape == (occ, occ, vir, vir) and not doubles[0, -1].any()
    assert low.energy(environment) == pytest.approx(exact(layout), abs=1e-7)


def test_natural_orbitals_and_triples_of_unlike_fragments_add_up():
    parts = ["He 0 0 0", "O 90 0 0; H 90 0.757 0.587; H 90 -0.757 0.587"]
    both = MPCC(mean_field("; ".join(parts), "6-31g**"), [AVAS([0], natural=1e-3), AVAS([1, 2, 3], natural=1e-3)]).run()
    alone = [MPCC(mean_field(atoms, "6-31g**"), AVAS(natural=1e-3)).run() for atoms in parts]
    assert both.fragment_sizes == [cc.fragment_sizes[0] for cc in alone]
    assert both.e_corr == pytest.approx(sum(cc.e_corr for cc in alone), abs=3e-7)
    assert both.ccsd_t(fragment_only=True) == pytest.approx(alone[1].ccsd_t(fragment_only=True), abs=1e-7)


@pytest.mark.slow
def test_the_fragment_stage_grows_linearly_with_the_number_of_fragments(monkeypatch):
    force_bath(monkeypatch, BATHS[1])
    sizes = ({"O": 100, "V": 380, "X": 1680, "O_F": [4] * count, "V_F": [2] * count} for count in (5, 10, 20))
    for few, many in pairwise(tnmpcc.cost_report(x).to_dict() for x in sizes):
        assert many["fragment"]["flops"] == 2 * few["fragment"]["flops"]
        assert few["fragment"]["peak_bytes"] < many["fragment"]["peak_bytes"] <= 2 * few["fragment"]["peak_bytes"]
        assert many["downfolding"]["flops"] < 2.2 * few["downfolding"]["flops"]
    assert many["fragment"]["fragments"] == 20 and many["fragment"]["flops"] < 0.03e12


@pytest.mark.parametrize(
    "sizes, cause",
    [
        (([4, 4], [2]), "same number of fragments"),
        (([4, 4], [2, -1]), "whole number"),
        (([6, 6], [2, 2]), "larger than"),
    ],
)
def test_bad_lists_of_sizes(sizes, cause):
    with pytest.raises(InputError, match=cause):
        tnmpcc.cost_report({"O": 10, "V": 38, "X": 168, "O_F": sizes[0], "V_F": sizes[1]})


@pytest.mark.parametrize("stage", ["fragment", "bath", "energy"])
def test_sliced_plans_serve_fragments_of_every_size(stage):
    model = model_of({"O": 16, "V": 60, "X": 40, "O_F": [6, 3, 5], "V_F": [18, 17, 7]}, "df").with_baths((2, 2))
    free = plan_stage(model, stage)
    capped = plan_stage(model, stage, 0.5 * free.plan.working_bytes)
    assert model.fragments.is_stacked and any(loop.blocks for phase in capped.plan.phases for loop in phase.loops)
    for plans in zip(free.each or [free.plan], capped.each or [capped.plan], strict=True):
        results = []
        for plan in plans:
            arrays = {}
            for tensor in plan.inputs:
                noise = np.random.default_rng(len(tensor.name)).uniform(0, 0.1, plan.sizes.shape(tensor.spaces))
                arrays[tensor] = sum(noise.transpose(p) for p in tensor.symmetries) + (tensor.name == "ε_v")
            results.append(Executor(plan, arrays, check=False).run(arrays))
        for whole, sliced in zip(*results, strict=True):
            np.testing.assert_allclose(sliced, whole, atol=1e-10 * abs(whole).max())


def test_a_fragments_bath_leaves_the_other_fragments_singles_alone(monkeypatch):
    force_bath(monkeypatch, BATHS[1])
    system = MPCC(mean_field(*MOLECULE), fragments("stacked")).build()
    state = LowLevelSolver(system).solve_from(system.zero_singles(), Accuracy(1e-6))
    change = BathSolver(system, 1).solve(state, None, Accuracy(1e-6)).only({"t1"})
    assert [system.fragments.part(change, number).norm() > 0 for number in range(3)] == [False, True, False]


def test_a_smaller_fragment_is_padded_with_zeros_and_not_with_its_neighbours_orbitals():
    layout = Fragments(CCSD, ((1, 2), (3, 2)))
    assert layout.members(CLOSED_SHELL.occupied, 5)[0].tolist() == [[1, 0, 0, 0, 0], [0] * 5, [0] * 5]


@pytest.mark.filterwarnings("ignore:a single reference is doubtful", "ignore:fragment . splits the degenerate")
def test_fragments_with_little_energy_of_their_own_at_a_stretched_bond_meet_conv_tol():
    mf, parts = mean_field("F 0 0 0; F 0 0 2.0"), [Orbitals([4, 5, 6], [0]), Orbitals([7, 8], [1, 2, 3])]
    assert MPCC(mf, parts).run().e_corr == pytest.approx(MPCC(mf, parts, **TIGHT).run().e_corr, abs=1e-7)


@pytest.mark.filterwarnings("ignore:a single reference is doubtful", "ignore:fragment . splits the degenerate")
@pytest.mark.parametrize("count", [1, 2])
def test_a_fragment_whose_own_problem_has_no_solution_nearby_converges_with_its_environment(count):
    mf, indices = mean_field("F 0 0 0; F 0 0 2.2"), [([4, 5, 6], [0]), ([7, 8], [1, 2, 3])][:count]
    cc = MPCC(mf, [Orbitals(*x) for x in indices]).run()
    assert cc.converged
    assert cc.e_corr == pytest.approx(dense.mpcc(mf, ri(mf.mol).auxbasis, indices=indices)["e_corr"], abs=1e-7)
