"""The pilot's stages for an ordinary f, each alone."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pilots import F64, after, normals, orthonormal
from scipy import stats

import torchstrat as ts
from helpers import SMOOTH, assert_close, smooth
from torchstrat.learning.candidates import candidates, inflated
from torchstrat.learning.drift import fit_drift
from torchstrat.learning.far_parts import probe_far_parts
from torchstrat.learning.jumps import detect_far_jumps, detect_jumps
from torchstrat.learning.mixed_outputs import inflate_for_hard
from torchstrat.learning.ridge import find_ridge
from torchstrat.learning.rotation import differentiate, rotate
from torchstrat.learning.selection import log_variances, select
from torchstrat.sampling.brownian import bridge, cosines
from torchstrat.sampling.transform import Transform

AXIS = orthonormal(12, 1)[:, 0]


@pytest.mark.parametrize(
    ("f", "dim", "hard"),
    [
        (lambda y: torch.stack([smooth(y), (y[:, 0] > 4).double()], 1), 5, [False, True]),
        (lambda y: y[:, 1].exp() + (5 * y.mean(1) * 50**0.5 - 12).exp(), 50, [True]),
        (lambda y: y[:, 0] + 1e9 * (y[:, 7] > 6), 20, [True]),
        (lambda y: y.norm(dim=1), 50, [False]),
    ],
)
def test_exploration_names_the_outputs_that_plain_draws_would_miss(f, dim, hard):
    assert after([], f, dim)[1].hard.tolist() == hard


def test_the_search_goes_on_until_a_rare_event_has_many_hits():
    state = after([], lambda y: y[:, 0] > 6, 3)[1]
    assert state.hard.all() and (state.points[:, 0] > 6).sum() >= 256


def test_the_drift_of_an_exponential_is_its_slope():
    drift = after([fit_drift], lambda y: (0.5 * y @ AXIS).exp(), 12)[1].drift
    assert (drift - 0.5 * AXIS).norm() < 0.1


@pytest.mark.parametrize("f", [lambda y: (y @ AXIS).sin(), lambda y: (y.detach() @ AXIS).sin()])
def test_the_rotation_leads_with_a_ridges_direction_with_or_without_autograd(f):
    directions = after([differentiate, rotate], f, 12)[1].change.directions
    assert (directions[:, 0] @ AXIS).abs() > 1 - 1e-6
    assert torch.allclose(directions.T @ directions, torch.eye(12, dtype=F64))


@pytest.mark.parametrize("graph", [torch.clone, torch.detach])
def test_a_direction_that_only_the_wide_draws_show_joins_a_ridge(graph):
    def f(y):
        return (graph(y) @ AXIS).sin() + (graph(y)[:, 0] - 4.4).relu()

    state = after([differentiate, rotate, find_ridge], f, 12)[1]
    assert state.ridge == 2 and state.change.directions[0, :2].norm() > 1 - 1e-6


def test_a_function_of_many_directions_is_no_ridge():
    def f(y):
        return y @ AXIS + (y - 4.4).relu().sum(1)

    assert after([differentiate, rotate, find_ridge], f, 12)[1].ridge == 0


@pytest.mark.parametrize("seed", range(4))
def test_a_far_ramp_in_another_direction_is_counted(seed):
    def f(y):
        return (y @ AXIS).exp() + (y[:, 0] - 4.6).relu()

    ramp = stats.norm.pdf(4.6) - 4.6 * stats.norm.sf(4.6)
    assert_close(ts.integrate(f, 12, dtype=F64, seed=seed), math.exp(0.5) + ramp, 1e-5)


def test_values_alone_give_a_direction():
    directions = after([rotate], lambda y: y @ AXIS > 0.5, 12)[1].change.directions
    assert (directions[:, 0] @ AXIS).abs() > 0.95


@pytest.mark.parametrize(
    ("f", "flat"), [(lambda y: torch.special.ndtr(y).sum(1), True), (smooth, False)]
)
def test_a_function_on_the_unit_cube_is_flat(f, flat):
    assert after([differentiate], f, 6)[1].flat == flat


def test_a_jump_is_found_with_its_normal_and_a_kink_is_none():
    state = after([detect_jumps], lambda y: smooth(y) * (y @ AXIS > 0.2), 12)[1]
    assert state.change.jitter and (state.normal[:, 0] @ AXIS).abs() > 0.9999
    state = after([detect_jumps], lambda y: (y @ AXIS).relu(), 12)[1]
    assert not state.change.jitter and state.normal is None


@pytest.mark.parametrize("dim", [1, 12])
@pytest.mark.parametrize(("level", "jumps"), [(4.3, True), (torch.inf, False)])
def test_a_jump_beyond_the_plain_draws_of_a_ridge_is_found(dim, level, jumps):
    def f(y):
        along = y @ (AXIS[:dim] / AXIS[:dim].norm())
        return along.exp() * (along < level) + (along - 3.3).relu()

    stages = [differentiate, detect_jumps, rotate, find_ridge]
    assert not after(stages, f, dim)[1].change.jitter
    assert after([*stages, detect_far_jumps], f, dim)[1].change.jitter == jumps


@pytest.mark.parametrize(
    ("part", "height"),
    [
        (lambda x: 2.0 * (x > 4.5), (0.5, 6)),
        (lambda x: 10 * (x - 4.5).relu(), (0.5, 6)),
        (lambda x: (x - 0.5).relu() + 2.0 * (x > 4.5), (0.5, 6)),
        (lambda x: 2.0 * (x > 0.5), None),
        (lambda x: (x - 0.5).relu(), None),
        (lambda x: (x / 2).exp(), None),
    ],
)
def test_a_jump_or_a_kink_has_its_height_noted_only_if_it_lies_far_out(part, height):
    def f(y):
        return (y / 4).exp().mean(1) + part(y @ AXIS)

    unseen = after([detect_jumps, probe_far_parts], f, 12)[1].change.unseen
    assert unseen is None if height is None else height[0] < unseen < height[1]


@pytest.mark.parametrize("level", [4.5, 4.7, 4.9])
@pytest.mark.parametrize("seed", range(2))
def test_the_error_bar_of_a_smooth_f_allows_for_a_far_jump_that_the_run_may_miss(level, seed):
    def f(y):
        return (y.cumsum(1) / 50).exp().mean(1) - (y @ AXIS > level).double()

    truth = (torch.arange(1, 13, dtype=F64) / 5000).exp().mean() - stats.norm.sf(level)
    assert_close(ts.integrate(f, 12, dtype=F64, seed=seed), truth, 2e-5)


@given(st.integers(0, 2**32), st.integers(1, 3))
def test_an_inflated_drift_has_bounded_weights(seed, count):
    f, state = after([], smooth, 4)
    change = inflated(f, state, state.change, count, 2 * normals(4, seed=seed))
    weights = Transform(change, 4, normals(0)).latent(3 * normals(1, 4000, 4), None)[1].product()
    assert weights.max() <= 8 * change.stretch.prod() * (1 + 1e-9)


@pytest.mark.parametrize(("level", "counts"), [(5, {2}), (torch.inf, {1, 2})])
def test_a_coordinate_that_matters_only_far_out_is_inflated_too(level, counts):
    f, state = after(
        [differentiate, rotate, find_ridge], lambda y: y[:, 0].minimum(level - y[:, 1]), 2
    )
    assert {len(x.stretch) for x, _ in candidates(f, state, 0) if x.stretch is not None} == counts


def test_an_f_that_fails_far_out_gets_no_inflation():
    f, state = after([differentiate, rotate], lambda y: (36 - y[:, 0] ** 2).sqrt(), 5)
    assert f.fragile and all(x.stretch is None for x, _ in candidates(f, state, 0))


@pytest.mark.parametrize(
    ("f", "rotated"),
    [(lambda y: (y @ AXIS).cos(), True), (lambda y: torch.special.ndtr(y).square().sum(1), False)],
)
def test_the_trial_keeps_a_rotation_only_where_it_helps(f, rotated):
    change = after([differentiate, rotate, select], f, 12)[1].change
    assert (change.directions is not None) == rotated


def test_scores_rank_by_variance_and_a_blind_candidate_comes_last():
    noise = normals(4, 64, 1)
    wide, narrow, blind = log_variances(torch.stack([3 * noise, noise, 0 * noise]))
    assert float(wide - narrow) == pytest.approx(2 * 1.0986123) and blind == torch.inf


def test_a_function_may_refuse_points_that_no_draw_reaches():
    def picky(y):
        if y.abs().max() > 6.5:
            raise IndexError("off the table")
        return smooth(y)

    assert_close(ts.integrate(picky, 5, max_evaluations=2**16, dtype=F64, seed=0), SMOOTH, 1e-3)


def test_directions_that_no_gradient_takes_are_those_of_a_bridge():
    def barrier(y):
        return y.sum(1).exp() * (y.cumsum(1).amin(1) > -2)

    directions = after([differentiate, rotate], barrier, 16)[1].change.directions
    assert torch.allclose(directions[:, :4].abs(), bridge(16, 4).abs(), atol=1e-6)


@given(st.integers(1, 40), st.integers(1, 40))
def test_constructions_are_orthonormal(steps, count):
    lengths = normals(steps).exp()
    for columns in bridge(steps, min(count, steps)), cosines(lengths, count):
        assert torch.allclose(columns.T @ columns, torch.eye(min(count, steps), dtype=F64))


def calls(y, strikes=(-1, 0, 1, 3)):
    return ((y @ AXIS)[:, None] - y.new_tensor(strikes)).relu()


def test_a_far_strike_is_reached_by_inflation():
    change = inflate_for_hard(*after([], calls, 12))
    assert change.stretch > 1.3 and (change.directions[:, 0] @ AXIS).abs() > 0.99


@pytest.mark.parametrize(
    "hard",
    [
        lambda y: y[:, 0] > 5.5,
        lambda y: y[:, 1] + 1e9 * (y[:, 7] > 5),
        lambda y: (4 * y[:, 0]).exp(),
    ],
    ids=["too rare", "a spike", "a heavy tail"],
)
def test_what_inflation_does_not_reach_is_left_to_a_mixture(hard):
    evaluator, state = after([], lambda y: torch.cat([calls(y)[:, :3], hard(y)[:, None]], 1), 12)
    assert state.hard[-1] and inflate_for_hard(evaluator, state) is None
