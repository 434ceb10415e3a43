"""The pilot's stages for a rare or peaked f, each alone, and then together."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pilots import F64, after, chains_at, normals, orthonormal

import torchstrat as ts
from helpers import assert_close
from torchstrat.learning.importance import components
from torchstrat.learning.importance.ascent import climb
from torchstrat.learning.importance.chains import run_chains, start_chains
from torchstrat.learning.importance.clustering import cluster
from torchstrat.learning.importance.cross_entropy import cross_entropy, left_out
from torchstrat.learning.importance.defensive_mixture import (
    add_defensive_components,
    defensive_mixture,
)
from torchstrat.learning.importance.partition import gaussian_clusters
from torchstrat.learning.importance.subspace import reduce_dimension
from torchstrat.sampling.mixture import Mixture

seeds = st.integers(0, 2**32)


def random_mixture(seed, count=3, dim=4):
    numbers = normals(count, dim, 5, seed=seed)
    axes, scales = torch.linalg.qr(numbers[:, :, :2]).Q, (numbers[:, :3, 2] / 2).exp()
    return Mixture(
        numbers[:, 0, 3].softmax(0), 3 * numbers[:, :, 4], axes, scales[:, :2], scales[:, 2]
    )


def four_sides(y):
    return y[:, :2].abs().amax(1) > 4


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


def test_chains_start_on_hits_of_every_hard_output():
    chains = after([start_chains], lambda y: y[:, :2] > 4, 3)[1].chains
    assert (chains.points.gather(1, chains.outputs[:, None]) > 4).all()
    assert chains.outputs.unique().tolist() == [0, 1]


def test_a_climb_reaches_a_narrow_peak_that_no_hit_lies_on():
    def peak(y):
        return (-(y - 0.5).square().sum(1) / 0.08).exp()

    f, state = after([start_chains], peak, 8)
    before, now = (x.chains.log_heights.max() for x in (state, climb(f, state)))
    assert before < -1 < now


def test_a_climb_starts_from_far_below_the_median():
    def peaks(y):
        broad, narrow = y.square().sum(1) / 0.18, (y - 2).square().sum(1) / 0.005
        return (-broad).exp() + 1e13 * (-narrow).exp()  # of like masses

    f, state = after([start_chains], peaks, 8)
    foot = 2 + 0.8 * torch.nn.functional.normalize(state.points[:1], dim=1)
    assert peaks(foot) < state.median / 1000
    points = torch.cat([foot, state.plain.points[:127]])
    state = state._replace(points=points, heights=f.heights(peaks(points)[:, None], state.median))
    assert (climb(f, state).chains.points - 2).norm(dim=1).min() < 0.1


@pytest.mark.parametrize("dim", [3, 40])
def test_chains_come_to_rest_where_the_event_has_its_mass(dim):
    points = after([start_chains, run_chains], four_sides, dim)[1].chains.points
    assert four_sides(points).all() and points[:, :2].abs().amax(1).median() < 4.5
    # Along the axes that do not matter, they shed most of the extra width that they began with.
    start = after([start_chains], four_sides, dim)[1].chains.points
    assert abs(points[:, 2:].var() - 1) < (start[:, 2:].var() - 1) / 5


def test_chains_from_one_hit_part_although_the_event_is_thin():
    f, state = after([], lambda y: ((y[:, :3] - 1.5).abs() < 0.15).all(1), 40)
    start = chains_at(torch.full((300, 40), 1.5, dtype=F64))
    state = run_chains(f, state._replace(chains=start, hard=torch.tensor([True])))
    free = state.chains.points[:, 3:]
    assert free.mean().abs() < 0.5 and free.var(0).mean() > 0.7


def test_a_subspace_is_believed_only_if_f_ignores_the_rest():
    basis, stages = orthonormal(40, 2), [start_chains, run_chains, reduce_dimension]

    def peak(y):
        return (-2 * (y @ basis - 2.5).square().sum(1)).exp()

    found = after(stages, peak, 40)[1].basis
    assert torch.allclose(found @ found.T, basis @ basis.T)
    assert after(stages, lambda y: peak(y) * (1 + 9 * (y[:, 0] > 0)), 40)[1].basis is None


@pytest.mark.parametrize("dim", [3, 40])
def test_each_region_gets_a_component(dim):
    means = after([start_chains, run_chains, cluster], four_sides, dim)[1].mixture.means
    sides = 4.2 * torch.cat([torch.eye(2), -torch.eye(2)]).double()
    assert len(means) < 7 and torch.cdist(sides, means[:, :2]).amin(1).max() < 1


@pytest.mark.parametrize("count", [1, 10])
def test_clusters_are_found_and_not_invented(count):
    centres = 5 * orthonormal(60, count).T
    points = centres.repeat(400 // count, 1) + normals(400, 60)
    found = gaussian_clusters(points, torch.ones(400, dtype=torch.bool)).centres
    assert torch.cdist(centres, found).amin(1).max() < 2 and len(found) <= count + 2


def test_a_fit_believes_a_narrow_direction_and_not_the_noise():
    points = normals(2000, 30)
    points[:, 3] *= 0.2
    shares = torch.full((2000,), 1 / 2000, dtype=F64)
    fitted = components.fit(points, shares, components.ball(points[0] * 0, 1))
    assert fitted.axes[0, 3, fitted.scales[0].argmin()].abs() > 0.9
    assert fitted.rest == 1 and fitted.scales.shape[1] <= 2


def test_cross_entropy_moves_a_poor_start_to_the_conditional_law():
    f, state = after([start_chains, run_chains], lambda y: y[:, 0] > 4, 3)
    start = components.ball(torch.tensor([3.0, 1.0, 0.0], dtype=F64), 1.0)
    state = cross_entropy(f, state._replace(mixture=start))
    # Beyond 4, a normal has mean 4.226 and standard deviation 0.216.
    assert state.mixture.means[0].tolist() == pytest.approx([4.226, 0, 0], abs=0.1)
    assert state.mixture.scales.min() == pytest.approx(0.216, rel=0.25)
    assert not state.change.unreached.any()


def test_chains_that_the_mixture_leaves_out_are_named_and_get_components():
    f, state = after([start_chains, run_chains], lambda y: y[:, 0].abs() > 4, 30)
    one_side = components.ball(4.2 * torch.eye(30, dtype=F64)[0], 1.0)
    named = left_out(one_side, state.chains, one_side.rest.new_tensor([-9.7]), 6.0)
    assert named.any() and (state.chains.points[named, 0] < 0).all()
    mixture = cross_entropy(f, state._replace(mixture=one_side)).mixture
    assert mixture.shares[mixture.means[:, 0] < -3].sum() == pytest.approx(0.5, abs=0.15)


@given(seeds, st.floats(1, 3))
def test_a_defensive_mixture_has_bounded_weights(seed, width):
    mixture = defensive_mixture(random_mixture(seed), 1, width)
    assert mixture.shares.sum() == 1 and (128 * mixture.shares).frac().eq(0).all()
    ratios = mixture.log_ratios(4 * normals(500, 4, seed=seed)).logsumexp(1)
    assert ratios.min() >= -math.log(16) - 1e-9


def test_a_mixture_in_a_subspace_is_lifted_to_all_coordinates():
    f, state = after([], lambda y: y[:, 0] > 4, 10)
    basis, fitted = orthonormal(10, 2), components.ball(torch.tensor([4.0, 0], dtype=F64), 0.5)
    mixture = add_defensive_components(
        f, state._replace(basis=basis, mixture=fitted)
    ).change.mixture
    points = mixture.place(normals(4000, 10), torch.zeros(4000, dtype=torch.long))
    assert torch.allclose(mixture.means[0], 4 * basis[:, 0])
    assert (points @ basis).std(0).max() < 0.65
    assert (points - points @ basis @ basis.T).square().sum(1).mean() == pytest.approx(8, rel=0.05)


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
        (lambda y: (y @ orthonormal(24, 12)).amax(1) > 5, 24, chance_of_any(12, 5)),
        (narrow_beside_broad, 30, 2.0),
    ],
)
def test_every_region_is_found(f, dim, truth):
    found = ts.integrate(f, dim, max_evaluations=2**17, dtype=F64, seed=0)
    assert_close(found, truth, 0.02 * truth)
