"""Curves, merged dates and very short maturities."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from helpers import assert_close
from torchstrat import finance as fi

MODEL = fi.BlackScholes(100, 0.2, 0.05)


@given(st.lists(st.tuples(st.floats(0.01, 3), st.floats(-0.1, 0.3)), min_size=1, max_size=5))
def test_a_curve_is_linear_between_its_pillars_and_beyond(pairs):
    spans, values = torch.tensor(pairs, dtype=torch.float64).T
    times = spans.cumsum(0)
    curve, knots = fi.Curve(times, values), torch.cat([times[:1] * 0, times])
    totals = torch.cat([times[:1] * 0, times * values])
    assert torch.allclose(curve.integral(knots), totals)
    assert torch.allclose(
        curve.integral(knots[1:].lerp(knots[:-1], 0.5)), totals[1:].lerp(totals[:-1], 0.5)
    )
    assert torch.allclose(curve.integral(2 * knots[-1:] - knots[-2]), 2 * totals[-1] - totals[-2])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_merged_dates_keep_their_gradient(dtype):
    maturity = torch.tensor(0.3, dtype=dtype, requires_grad=True)
    fi.price(
        fi.Barrier(fi.European(100, maturity), 1e4, "up-out", [0.1, 0.2, 0.3]), MODEL
    ).value.backward()
    assert float(maturity.grad) == pytest.approx(9.77508, abs=1e-5)


def test_fixings_seconds_apart_stay_apart():
    seconds = 1 / 31536000
    assert fi.Payoff(fi.Asian(100, 20 * seconds, 4), MODEL).dim == 4
    assert_close(
        fi.price(fi.Asian(100, 20 * seconds, [20 * seconds]), MODEL), 0.0063556, 1e-9, 1e-7
    )


@pytest.mark.parametrize("option", [fi.European, lambda strike, t: fi.Asian(strike, t, 3)])
def test_greeks_at_maturity_are_the_limits_or_name_it(option):
    greeks = fi.greeks(option(90, 0), MODEL)
    assert [float(greeks[x]) for x in ("price", "delta", "gamma", "vega")] == pytest.approx(
        [10, 1, 0, 0], abs=1e-9
    )
    with pytest.raises(ValueError, match="maturity"):
        fi.greeks(option(100, 0), MODEL)
