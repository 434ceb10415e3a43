"""The stages of the pilot, each alone."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchstrat as ts
from helpers import SMOOTH, assert_close, smooth
from torchstrat.learning import (
    ascent,
    brownian,
    chains,
    clustering,
    components,
    defensive_mixture,
    exploration,
    inflation,
    regions,
    subspace,
)
from torchstrat.learning.evaluator import Survey
from torchstrat.runtime.integrand import Integrand
from torchstrat.sampling.mixture import Mixture
from torchstrat.sampling.normals import Stream
from torchstrat.sampling.transform import ChangeOfVariables, Transform

F64 = torch.float64
seeds = st.integers(0, 2**32)


def normals(*shape, seed=0):
    return Stream(seed, ()).normals(*shape, dtype=F64)


def survey_of(f, dim):
    survey = Survey(Integrand(f, 2**16), dim, 0, torch.empty(0, dtype=F64), Stream(0, ()), 512)
    survey.limit = 2**16
    return survey


def random_mixture(seed, count=3, dim=4):
    numbers = normals(count, dim, 5, seed=seed)
    axes, scales = torch.linalg.qr(numbers[:, :, :2]).Q, (numbers[:, :3, 2] / 2).exp()
    return Mixture(
        numbers[:, 0, 3].softmax(0), 3 * numbers[:, :, 4], axes, scales[:, :2], scales[:, 2]
    )


@given(seeds)
def test_a_mixture_draws_from_the_density_that_it_weighs_by(seed):
    mixture, points, eye = random_mixture(seed), 3 * normals(8, 4), torch.eye(4, dtype=F64)
    for k in range(3):
        labels = torch.full((4,), k)
        root = mixture.place(eye, labels) - mixture.means[k]
        law = torch.distributions.MultivariateNormal(mixture.means[k], root.T @ root)
        ratio = law.log_prob(points) - torch.distributions.Normal(0, 1).log_prob(points).sum(1)
        assert torch.allclose(
            mixture.log_ratios(points)[:, k], ratio + mixture.shares[k].log(), atol=1e-5
        )


@given(seeds, st.booleans())
def test_a_defended_mixture_has_bounded_weights(seed, fragile):
    mixture = defensive_mixture.defended(random_mixture(seed), False, fragile)
    assert mixture.shares.sum() == 1 and (128 * mixture.shares).frac().eq(0).all()
    assert (
        mixture.log_ratios(4 * normals(500, 4, seed=seed)).logsumexp(1).min()
        >= -math.log(16) - 1e-9
    )


@given(seeds, st.integers(1, 3))
def test_a_tamed_drift_has_bounded_weights(seed, count):
    plan = inflation.tamed(
        ChangeOfVariables(drift=2 * normals(4, seed=seed)), count, normals(9, 4), 2**16
    )
    weights = Transform(plan, 4, normals(0)).latent(3 * normals(1, 4000, 4), None)[1].product()
    assert weights.max() <= 8 * plan.stretch.prod() * (1 + 1e-9)


@pytest.mark.parametrize(
    ("f", "dim", "hard"),
    [
        (lambda y: torch.stack([smooth(y), (y[:, 0] > 4).double()], 1), 5, [False, True]),
        (lambda y: y[:, 1].exp() + (5 * y.mean(1) * 50**0.5 - 12).exp(), 50, [True]),
        (lambda y: y[:, 0] + 1e9 * (y[:, 7] > 6), 20, [True]),
        (lambda y: y.norm(dim=1), 50, [False]),
    ],
)
def test_scouting_names_the_outputs_that_plain_draws_would_miss(f, dim, hard):
    assert exploration.scout(survey_of(f, dim), None).hard.tolist() == hard


@pytest.mark.parametrize("dim", [3, 40])
def test_walkers_tell_regions_apart(dim):
    def look(y):
        return (y[:, :2].abs().amax(1, keepdim=True) > 4).double().log()

    stream, start = Stream(0, ()), 3 * normals(2000, dim)
    crowd = chains.relax(chains.recruit(start, look(start), 256, stream), look, stream, 32)
    labels = regions.by_dips(crowd, look, stream, 4000)
    sides = crowd.points[:, :2].abs().argmax(1) * 2 + (crowd.points[:, :2].sum(1) > 0)
    assert (
        labels.max() < 6 and len({int(labels[sides == side].mode()[0]) for side in range(4)}) == 4
    )
    assert crowd.points[:, :2].abs().amax(1).median() < 4.5


def test_walkers_from_one_hit_part_although_the_event_is_thin():
    def look(y):
        return ((y[:, :3] - 1.5).abs() < 0.15).all(1, keepdim=True).double().log()

    stream, hit = Stream(0, ()), torch.full((1, 40), 1.5, dtype=F64)
    crowd = chains.relax(chains.recruit(hit, look(hit), 300, stream), look, stream, 40)
    free = crowd.points[:, 3:]
    assert free.mean().abs() < 0.5 and free.var(0).mean() > 0.7


@pytest.mark.parametrize("thin", [True, False])
def test_a_fit_to_few_points_keeps_a_thin_axis_only_if_they_bear_it_out(thin):
    eye, points = torch.eye(60, dtype=F64), normals(40, 60) + 0.5
    points[:, 3] *= 0.2 if thin else 1
    old = components.ball(points.mean(0), 1)._replace(
        axes=eye[None, :, 3:4], scales=eye.new_full((1, 1), 0.2)
    )
    fitted = components.fit(points, eye.new_full((40,), 1 / 40), old)
    axes = fitted.axes[0]
    assert torch.allclose(axes.T @ axes, torch.eye(axes.shape[1], dtype=F64))
    assert (fitted.scales.min() < 0.3) == thin


def test_a_fit_believes_a_narrow_direction_and_not_the_noise():
    points = normals(2000, 30)
    points[:, 3] *= 0.2
    fitted = components.fit(
        points, torch.full((2000,), 1 / 2000, dtype=F64), components.ball(points[0] * 0, 1)
    )
    narrowest = fitted.scales[0].argmin()
    assert (
        fitted.axes[0, 3, narrowest].abs() > 0.9
        and fitted.rest == 1
        and fitted.scales.shape[1] <= 2
    )


@pytest.mark.parametrize("layout", [(12, 1, True), (8, 3, True), (8, 3, False)])
def test_the_layout_of_a_path_is_recognised(layout):
    dates, assets, time_major = layout
    gradients = normals(200, dates, assets).flip(1).cumsum(1).flip(1)
    gradients = (gradients if time_major else gradients.mT).flatten(1)
    found = brownian.likeliest_layout(gradients)
    assert found == layout
    for build in (brownian.principal, brownian.bridge):
        directions = brownian.classic(build, found, gradients, dates * assets)[0]
        assert torch.allclose(directions.T @ directions, torch.eye(dates * assets, dtype=F64))


def test_a_function_may_refuse_points_that_no_draw_reaches():
    def picky(y):
        if y.abs().max() > 6.5:
            raise IndexError("off the table")
        return smooth(y)

    assert_close(ts.integrate(picky, 5, max_evaluations=2**16, dtype=F64, seed=0), SMOOTH, 1e-3)


def test_a_given_drift_is_used_as_given_and_a_learned_one_finds_both_sides():
    def f(y):
        return y[:, 0].abs() > 4

    given = ts.AdaptiveSobol(2, drift=[4, 0], seed=0)
    given.step(f)
    assert given.drift.tolist() == [4, 0] and given.sample()[0][:, 0].min() > -4
    learned = ts.AdaptiveSobol(2, seed=0)
    assert_close(learned.step(f).estimate, math.erfc(4 / 2**0.5), 1e-6)
    points, weights = learned.sample()
    assert weights.max() <= 16.001 / len(points) and points[:, 0].quantile(0.25) < -3


def crowd_at(points, look=None):
    count = len(points)
    heights = torch.zeros(count, dtype=F64) if look is None else look(points)[:, 0]
    outputs, steps = torch.zeros(count, dtype=torch.long), torch.full((count,), 0.5, dtype=F64)
    return chains.Walkers(points, outputs, heights, steps, torch.arange(count))


@pytest.mark.parametrize("count", [1, 10])
def test_clouds_are_found_and_not_invented(count):
    centres = 5 * torch.linalg.qr(normals(60, count, seed=1)).Q.T
    found = clustering.clouds(crowd_at(centres.repeat(400 // count, 1) + normals(400, 60)))[0]
    assert torch.cdist(centres, found).amin(1).max() < 2 and len(found) <= count + 2


def test_a_walker_that_the_mixture_leaves_out_weighs_too_much():
    points = normals(2, 30)
    points[:, 0] = torch.tensor([4.2, -4.2])
    one_side = components.ball(4.2 * torch.eye(30, dtype=F64)[0], 1.0)
    served, left_out = defensive_mixture.log_weights(
        one_side, crowd_at(points), points.new_tensor([-9.7])
    )
    assert served < 3 and left_out > 9


def test_a_subspace_is_believed_only_if_f_ignores_the_rest():
    basis = torch.linalg.qr(normals(40, 2, seed=1)).Q
    points, stream = normals(100, 40), Stream(0, ())

    def smooth_look(y):
        return -(y @ basis).square().sum(1, keepdim=True)

    def jumping_look(y):
        return smooth_look(y) + 5.0 * (y[:, :1] > 0)

    gradients = points @ basis @ basis.T
    found = subspace.find(crowd_at(points, smooth_look), gradients, smooth_look, stream)
    assert torch.allclose(found.basis @ found.basis.T, basis @ basis.T)
    assert subspace.find(crowd_at(points, jumping_look), gradients, jumping_look, stream) is None


@given(seeds)
def test_a_climb_ends_on_a_round_peak(seed):
    top, points = normals(6, seed=seed).clamp(-1, 1), normals(20, 6).clamp(-1, 1)

    def look(y):
        return (y - top).square().sum(1, keepdim=True) / (-2 * 0.05**2)

    outputs, slopes = torch.zeros(20, dtype=torch.long), (top - points) / 0.05**2
    ends = ascent.climb(points, outputs, look(points)[:, 0], slopes, look)
    assert (ends - top).norm(dim=1).max() < 0.05


def any_of_twelve(y):
    frame = torch.linalg.qr(normals(24, 12, seed=1)).Q
    return (y @ frame).amax(1) > 5


def narrow_beside_broad(y):
    """Normal densities in eight of the dimensions, each scaled to a mean of 1."""
    total = 0
    for centre, width in ((1.0, 0.25), (0.0, 0.4)):
        mass = (width**2 / (1 + width**2)) ** 4 * math.exp(-4 * centre**2 / (1 + width**2))
        total = total + ((y[:, :8] - centre).square().sum(1) / (-2 * width**2)).exp() / mass
    return total


def chance_of_any(count, level):
    return -math.expm1(count * math.log1p(-math.erfc(level / 2**0.5) / 2))


@pytest.mark.parametrize(
    ("f", "dim", "truth"),
    [
        (lambda y: y.amax(1) > 4.5, 40, chance_of_any(40, 4.5)),
        (any_of_twelve, 24, chance_of_any(12, 5)),
        (narrow_beside_broad, 30, 2.0),
    ],
)
def test_every_region_is_found(f, dim, truth):
    found = ts.integrate(f, dim, max_evaluations=2**17, dtype=F64, seed=0)
    assert_close(found, truth, 0.02 * truth)
