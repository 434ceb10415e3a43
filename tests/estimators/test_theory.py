"""The paper's gradient and limits, against closed forms."""

import math

import pytest
import torch
from scipy.stats import norm

import torchstrat as ts
from torchstrat.learning.stiefel import cosine_frame, retract
from torchstrat.sampling.normals import normal_cdf

F64 = torch.float64
SLOPE = torch.tensor([0.5, 0.15, 0.2, 0.05], dtype=F64)
EDGES = [-1.0, -0.2, 0.7]


def objective(frame):
    """V = Σ pᵢσᵢ for f = exp(SLOPE·y), whose moments in a cell are products of normal CDFs."""
    bounds = torch.tensor([-math.inf, *EDGES, math.inf], dtype=F64)

    def moment(k):
        sides = normal_cdf(bounds - k * (SLOPE @ frame)[:, None]).diff()
        cells = sides[0] if len(sides) == 1 else torch.outer(*sides)
        return cells * torch.exp(k * k * SLOPE @ SLOPE / 2)

    return (moment(0) * moment(2) - moment(1) ** 2).sqrt().sum()


@pytest.mark.parametrize("count", [1, 2])
def test_gradient_matches_finite_differences(count):
    start, size = cosine_frame(4, count), 1e-7
    exact = torch.zeros_like(start)
    for index in range(start.numel()):
        nudge = 1e-5 * torch.eye(start.numel(), dtype=F64)[index].view_as(start)
        exact.view(-1)[index] = (
            objective(retract(start + nudge)) - objective(retract(start - nudge))
        ) / 2e-5

    # The safe variant floors small deviations, which bends V a little on strata this coarse.
    sampler = ts.AdaptiveStratified(
        4,
        directions=start,
        strata=EDGES,
        step_size=size,
        variant="paper",
        draws=40_000,
        dtype=F64,
        seed=0,
    )
    path = torch.stack([sampler.step(lambda y: (y @ SLOPE).exp()).directions for _ in range(101)])
    gradients = -path.diff(dim=0) / size
    stderr = gradients.std(0) / 10
    assert ((gradients.mean(0) - exact).abs() < 4 * stderr + 1e-6).all()
    assert stderr.norm() < 0.02 * exact.norm()
    if count == 2:  # the turn within the span is part of what was checked
        assert (start.T @ exact)[0, 1].abs() > 8 * (start.T @ gradients)[:, 0, 1].std() / 10


def heteroscedastic(y):
    """Given y₀, its variance is exp(y₀)."""
    return (y[:, 0] / 2).exp() * (1 + y[:, 1])


def settled(strata, allocation):
    sampler = ts.Stratified(
        2, directions=[1, 0], strata=strata, allocation=allocation, draws=200_000, seed=0
    )
    return [sampler.step(heteroscedastic) for _ in range(12)][2:]


def mean_of(steps, name):
    values = torch.stack([getattr(step, name) for step in steps])
    assert values.std() / len(steps) ** 0.5 < 0.004 * values.mean()
    return float(values.mean())


def test_proposition_1_the_limit_does_not_depend_on_the_edges():
    limit = math.exp(0.5)  # E Var(f | y₀)
    assert mean_of(settled(2, "proportional"), "variance_per_draw") > 1.05 * limit
    for strata in (400, torch.linspace(-4, 4, 200)):
        assert mean_of(settled(strata, "proportional"), "variance_per_draw") == pytest.approx(
            limit, rel=0.016
        )


def test_proposition_2_optimal_allocation_reaches_its_limit():
    limit, steps = math.exp(0.25), settled(200, "optimal")  # (E √Var(f | y₀))²
    assert mean_of(steps, "optimal_variance") == pytest.approx(limit, rel=0.016)
    assert mean_of(steps, "variance_per_draw") == pytest.approx(limit, rel=0.016)
    density = torch.tensor(norm.cdf(norm.ppf(torch.linspace(0, 1, 201)) - 0.5)).diff()
    assert (steps[-1].counts / 200_000 - density).abs().sum() < 0.04
