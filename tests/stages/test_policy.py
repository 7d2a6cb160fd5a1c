"""The accuracy policy alone, on made-up histories."""

from dataclasses import replace
from types import SimpleNamespace

import pytest

from tnmpcc.stages.policy import DAMPING, LONG_RUN, PATIENCE, Policy

SINGLE, DOUBLE = 4, 8
USUAL = Policy(downfolding_seconds=10, stored=SINGLE)
TIGHT = Policy(1e-9, 1e-7, downfolding_seconds=10)


def history(*steps, energies=None):
    energies = energies or [-0.04] * len(steps)
    return [SimpleNamespace(step_norm=x, fragment_energy=y) for x, y in zip(steps, energies, strict=True)]


def each_next(policy, *steps):
    return [policy.next(history(*steps[:count])) for count in range(len(steps) + 1)]


def test_the_integrals_are_kept_in_single_precision_only_for_a_long_run_at_loose_tolerances():
    assert USUAL.storage(2 * LONG_RUN, needs_double=False) == SINGLE
    assert USUAL.storage(LONG_RUN / 2, needs_double=False) == USUAL.storage(2 * LONG_RUN, needs_double=True) == DOUBLE
    for tighter in {"conv_tol": 1e-8}, {"conv_tol_normt": 1e-6}:
        assert replace(USUAL, **tighter).storage(2 * LONG_RUN, needs_double=False) == DOUBLE


def test_a_fit_is_in_single_precision_only_where_exact_passes_correct_it():
    assert [TIGHT.for_fit(is_corrected=x) for x in (True, False)] == [SINGLE, DOUBLE]


def test_a_tight_run_leaves_single_precision_before_its_steps_reach_the_noise():
    cycles = each_next(TIGHT, 3e-2, 3e-3, 3e-4, 3e-5, 3e-6)
    assert [x.precision for x in cycles] == [SINGLE] * 4 + [DOUBLE] * 2
    assert [x.is_provisional for x in cycles] == [True] * 4 + [False] * 2
    assert TIGHT.last().precision == DOUBLE and not TIGHT.last().quadrature_error


def test_only_the_first_iteration_of_a_long_run_has_fewer_points():
    first, second = each_next(USUAL, 1e-2)
    assert first.low_level.quadrature_error > USUAL.quadrature_tolerance and first.is_provisional
    assert not second.low_level.quadrature_error and not second.is_provisional
    for short in replace(TIGHT, downfolding_seconds=0.01), replace(TIGHT, has_fragment=False):
        assert short.next([]).precision == DOUBLE and not short.next([]).is_provisional


def test_a_setback_ends_the_savings_for_good():
    assert [x.precision for x in each_next(TIGHT, 3e-2, 4e-2, 1e-2)] == [SINGLE, SINGLE, DOUBLE, DOUBLE]


def test_double_precision_is_asked_for_when_short_steps_stall_but_not_when_long_ones_do():
    assert [x.precision for x in each_next(USUAL, 1e-2, 2e-5, 3e-5, 2e-5, 4e-5)] == [SINGLE] * 5 + [DOUBLE]
    assert {x.precision for x in each_next(USUAL, 1e-2, 2e-2, 2e-2, 3e-2, 2e-2)} == {SINGLE}


def test_the_inner_tolerances_follow_the_steps():
    plain, in_bath = (each_next(replace(TIGHT, has_bath=x), 1.0, 1e-3, 1e-12) for x in (False, True))
    assert [x.low_level.tolerance for x in plain] == pytest.approx([1.5e-3, 1.5e-3, 3e-5, 1e-13], rel=1e-9, abs=0)
    assert [x.low_level.tolerance for x in in_bath] == pytest.approx([2e-4, 2e-4, 1e-5, 2e-8], rel=1e-9, abs=0)


def test_a_bath_is_damped_after_a_setback_or_from_a_strongly_correlated_start():
    policy = replace(USUAL, has_bath=True)
    cycles = each_next(policy, 1e-2, 1e-3, 2e-3, 1e-4)
    assert [x.high_level.damping for x in cycles] == [0, 0, 0, DAMPING, DAMPING]
    assert not policy.next(history(1e-2, 2e-5, 3e-5)).high_level.damping  # that is noise
    assert [policy.start_in_bath(cycles[0].high_level, x).damping for x in (0.05, 0.3)] == [0, DAMPING]
    assert USUAL.next([]).high_level.damping == DAMPING


def test_single_steps_give_way_to_whole_solves_when_they_stall():
    cycles = each_next(replace(TIGHT, takes_single_steps=True), 0.1, 0.2, 0.2, 0.2, 0.01)
    assert [x.low_level.most_steps == 1 for x in cycles] == [False, True, True, True, False, False]
    assert [x.is_single_step for x in cycles] == [True] * 4 + [False] * 2


def test_a_correction_is_due_for_either_error():
    errors = (5e-6, 5e-8), (2e-5, 5e-8), (5e-6, 2e-7)
    assert [USUAL.is_correction_due(*x) for x in errors] == [False, True, True]


@pytest.mark.parametrize(
    "policy, past, expected",
    [
        (USUAL, history(1e-9), False),
        (replace(USUAL, has_fragment=False), history(9e-6), True),
        (USUAL, history(1e-4, 3e-6), True),
        (USUAL, history(1e-4, 3e-6, energies=[-0.04, -0.0400002]), False),
        (USUAL, history(1e-4, 9e-6), False),
        (replace(USUAL, has_bath=True), history(1e-3, 9e-6, energies=[-0.04, -0.0400002]), True),
        (replace(USUAL, has_bath=True), history(2e-5, 9e-6), False),
        (USUAL, history(1e-4, 2e-5, energies=[0.0, 0.0]), False),
        (USUAL, history(1e-2, 1e-3, 1e-4, 2e-5, 3e-6), True),
        (USUAL, history(7e-6, 6e-6, 5e-6, 4e-6, 3e-6), False),
        (USUAL, history(*[1.3e-6] * 6, energies=[-0.7, -0.70000002] * 3), True),
        (USUAL, history(*[1.3e-6] * 6, energies=[-0.7 - 2e-8 * n for n in range(6)]), False),
    ],
    ids=[
        "one iteration shows no change",
        "without a fragment it need not",
        "short steps and a steady energy",
        "the energy still moves",
        "the energy stands still by chance",
        "a bath's steps fall fast",
        "this bath's do not",
        "the step is too long",
        "fast convergence",
        "slow convergence",
        "steps that the energy does not feel",
        "an energy that creeps",
    ],
)
def test_convergence(policy, past, expected):
    assert policy.has_converged(past) == expected


def test_it_gives_up_at_the_last_cycle_or_when_its_patience_ends():
    assert replace(USUAL, max_cycle=3).reason_to_give_up(history(3, 2)) is None
    assert "max_cycle=2 was reached: the step norm is 2.0" in replace(USUAL, max_cycle=2).reason_to_give_up(
        history(3, 2)
    )
    moving = history(2e-6, 1e-6, energies=[-0.04, -0.041])
    assert "the energy may still be off by 1.4e-03" in replace(USUAL, max_cycle=2).reason_to_give_up(moving)
    assert USUAL.reason_to_give_up(history(1e-2, *[2e-2] * (PATIENCE - 1))) is None
    assert "not fallen below 1.0e-02" in USUAL.reason_to_give_up(history(1e-2, *[2e-2] * PATIENCE))


def test_a_resumed_run_starts_with_new_patience_and_the_old_tolerances():
    earlier = history(1e-3, *[2e-3] * PATIENCE)
    policy = replace(TIGHT, resumed=len(earlier), max_cycle=2, has_bath=True)
    assert policy.reason_to_give_up(earlier) is None
    assert (
        policy.next(earlier).low_level.tolerance == pytest.approx(2e-5) and not policy.next(earlier).high_level.damping
    )


def test_doubles_that_the_user_has_given_are_not_spoilt_by_the_first_iteration():
    cold, (first, second) = USUAL.next([]).low_level, each_next(replace(USUAL, is_warm=True), 1e-2)
    assert first.low_level.holding_tolerance == USUAL.last().holding_tolerance < cold.holding_tolerance / 100
    assert not first.is_provisional and second == USUAL.next(history(1e-2))


def test_the_doubles_that_the_energy_is_taken_from_are_held_well_within_its_tolerance():
    """The energy is linear in them, with a slope of up to about one."""
    assert all(policy.last().holding_tolerance < policy.conv_tol / 5 for policy in (USUAL, TIGHT))
