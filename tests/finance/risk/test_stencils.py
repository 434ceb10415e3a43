import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

from torchstrat.finance.risk.stencils import Stencil, choose_stencil


def applied(stencil, f, order):
    values = torch.tensor([f(x) for x in stencil.offsets()], dtype=torch.float64)
    value, *checks = (stencil.weights(order) @ values).tolist()
    return value, math.hypot(*checks)


@given(st.floats(0.01, 2), st.sampled_from([-1, 1]), st.booleans())
def test_a_quartic_is_differentiated_exactly(step, sign, central):
    for order, truth in ((1, 3), (2, -4)):
        stencil = Stencil(sign * step, central)
        value, _ = applied(stencil, lambda x: 1 + 3 * x - 2 * x**2 + x**3 + x**4, order)
        assert value == pytest.approx(truth)


@given(st.floats(0.001, 1.999), st.booleans())
def test_the_checks_bound_the_error_from_a_kink_or_a_jump(distance, jumps):
    error, bound = applied(Stencil(1), lambda x: (x > distance) * (1 if jumps else x - distance), 1)
    assert abs(error) <= 3 * bound


@given(st.floats(1e-4, 3), st.floats(1e-4, 3), st.booleans())
def test_the_search_keeps_to_the_valid_range_and_to_one_side(edge, distance, jumps):
    def f(x):
        return math.sin(x) + (x > distance) * (1 if jumps else x - distance)

    def trial(x):
        return torch.tensor([[f(x)]], dtype=torch.float64) if x > -edge else None

    stencil, smooth = choose_stencil(trial, 1.0, 1, 1e-16)
    assert smooth and applied(stencil, f, 1)[0] == pytest.approx(1, abs=1e-4)


@given(st.floats(1e-3, 0.2))
def test_a_slope_that_changes_well_within_one_step_is_covered(gap):
    def call(variance):
        deviation = math.sqrt(variance + 1e-300)
        return deviation * norm.pdf(gap / deviation) - gap * norm.sf(gap / deviation)

    error, bound = applied(Stencil(0.1, False), call, 1)
    assert abs(error) <= 2 * bound


def test_a_jump_of_all_paths_is_avoided_though_its_mean_is_lost_in_noise():
    slopes, jumps = torch.randn(2, 64, 1, generator=torch.Generator().manual_seed(0)).double()
    stencil, smooth = choose_stencil(
        lambda x: x * slopes + (x > 0.007) * (0.3 + jumps), 0.01, 1, 1e-16
    )
    assert smooth and max(stencil.offsets()) <= 0.007


def test_a_jump_between_the_last_two_points_of_one_side_is_avoided():
    generator = torch.Generator().manual_seed(0)

    def trial(x):
        noise = 0.3 * torch.randn(64, 1, generator=generator).double()
        return noise + 30.0 * (x > 0.7) + 3.0 * (x < -3.3)

    stencil, smooth = choose_stencil(trial, 1.0, 1, 1e-16)
    assert smooth and min(stencil.offsets()) >= -3.3 and max(stencil.offsets()) <= 0.7


def test_one_path_that_jumps_does_not_shorten_the_step():
    """With a shorter one, no path of the run may cross, and the derivative would be exactly 0."""
    levels = torch.arange(64, dtype=torch.float64)[:, None] + 1.5
    for order in (1, 2):
        assert choose_stencil(lambda x: (x > levels).double(), 1.0, order, 1e-16)[0] == Stencil(1)
