"""Calls, puts and digitals from a characteristic function."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.stats import gamma

from helpers import assert_close
from studies.oracles.diffusions import HestonNumbers, Strip
from studies.oracles.heston import heston_european
from torchstrat import finance as fi
from torchstrat.finance.models.law import Law

F64 = torch.float64
NUMBERS = HestonNumbers(100, 0.04, 1.5, 0.05, 0.9, -0.7, 0.03)
MODEL = fi.Heston(*NUMBERS)


def between(low, high):
    return st.floats(math.log(low), math.log(high)).map(math.exp)


@given(
    between(0.02, 0.5),
    between(0.1, 20),
    between(0.02, 0.5),
    between(0.05, 5),
    st.floats(-0.9, 0.5),
    between(1 / 365, 30),
    st.floats(-3, 3),
    st.booleans(),
)
def test_puts_are_right_from_a_day_to_thirty_years(v0, kappa, theta, xi, rho, time, z, digital):
    numbers = HestonNumbers(100, v0, kappa, theta, xi, rho, 0.03)
    strike = 100 * math.exp(z * min(math.sqrt(v0 * time), 0.7))
    truth = numbers.price(Strip(strike, time, 1, -1, digital), False, 20)
    found = fi.price(
        (fi.Digital if digital else fi.European)(strike, time, True), fi.Heston(*numbers)
    )
    assert found.method == "transform" and found.stderr < 1e-8 and abs(found.value - truth) < 1e-8


def test_a_book_agrees_with_quantlib_and_keeps_parity():
    terms = [(strike, time) for time in (0.025, 1, 10) for strike in (70, 100, 130)]
    calls, puts = (fi.price([fi.European(*x, put) for x in terms], MODEL) for put in (False, True))
    assert_close(calls, [heston_european(*x, *NUMBERS) for x in terms], 1e-9, slack=1e-7)
    forwards = torch.tensor([100 - k * math.exp(-0.03 * t) for k, t in terms], dtype=F64)
    assert torch.allclose(calls.value - puts.value, forwards, rtol=0, atol=1e-10)


def test_far_wings_and_sure_things_are_blacks_where_the_variance_is_constant():
    book = [fi.European([0, 30, 101, 140], time, put) for time in (0, 0.004, 30) for put in (0, 1)]
    model = fi.Heston(100, 0.04, 1, 0.04, 0, -0.5, fi.Curve([1, 2], [0.03, 0.05]), 0.01)
    black = fi.price(book, fi.BlackScholes(100, 0.2, model.rate, 0.01)).value
    assert black[11] < 1e-150
    assert torch.allclose(fi.price(book, model).value, black, rtol=1e-8, atol=0)


@pytest.mark.parametrize(("power", "rho"), [(3.0, 0.6), (-2.0, -0.7), (1.2, 0.95)])
def test_a_moment_is_infinite_from_when_riccatis_equation_blows_up(power, rho):
    def slope(_, b):
        return power * (power - 1) / 2 - (0.3 - rho * 2 * power) * b + 2 * b * b

    end = solve_ivp(slope, (0, 50), [0.0], rtol=1e-9, atol=1e-12).t[-1]
    times = end * torch.tensor([[0.99, 1.01, 3, 10]], dtype=F64)
    found = fi.Heston(100, 0.04, 0.3, 0.04, 2, rho).log_moments(power + 0 * times, times, None)
    assert end < 50 and found.isfinite().tolist() == [True, False, False, False]


def test_greeks_are_the_differences_of_prices():
    book = [fi.European(105, 1), fi.Digital(90, 0.5, put=True)]
    found = fi.greeks(book, MODEL)
    for name, field in {"delta": "spot", "correlation": "rho", "rho": "rate", "xi": "xi"}.items():
        step = 1e-4 * getattr(NUMBERS, field)
        moved = [NUMBERS._replace(**{field: getattr(NUMBERS, field) + x}) for x in (-step, 0, step)]
        down, middle, up = fi.price(book, [fi.Heston(*x) for x in moved]).value
        assert torch.allclose(found[name].value, (up - down) / (2 * step), rtol=1e-5)
        if name == "delta":
            assert torch.allclose(
                found["gamma"].value, (up - 2 * middle + down) / step**2, rtol=1e-4
            )


def test_trades_of_one_maturity_each_keep_its_gradient():
    times = torch.ones(2, dtype=F64, requires_grad=True)
    fi.price([fi.European(90, times[0]), fi.European(120, times[1])], MODEL).value.sum().backward()
    down, up = (fi.price(fi.European([90, 120], 1 + x), MODEL).value for x in (-1e-4, 1e-4))
    assert torch.allclose(times.grad, (up - down) / 2e-4, rtol=1e-6)


def test_only_the_continuous_model_itself_has_the_transform():
    class Drifting(fi.Heston):
        def drift(self, time, state):
            return super().drift(time, state) + state.new_tensor([0.1, 0])

    for model in fi.Heston(*NUMBERS, steps=4), Drifting(*NUMBERS):
        assert (
            fi.price(fi.European(100, 1), model, max_evaluations=512, seed=0).method != "transform"
        )


def test_any_model_with_moments_gets_the_transform():
    class Gamma(fi.Model, Law):
        """The log-price is a gamma process, less its compensator."""

        def log_moments(self, powers, times, today):
            lengths = times.diff(dim=0, prepend=0 * times[:1])
            logs = (1 - powers / 10).log()  # NaN where a real moment is infinite
            return (4 * lengths * (powers * math.log(0.9) - logs)).sum(0)

    found = fi.price(fi.Digital(110, 1), Gamma(100))
    assert_close(found, gamma.sf(math.log(1.1) - 4 * math.log(0.9), 4, scale=0.1), 1e-10)


@pytest.mark.parametrize(
    ("years", "numbers"),
    [
        (1.13164, [0.14709, 0.73504, 0.14904, 0.35027, 0.0576, 3.94662, 0.196, 0.037745]),
        (0.026064, [0.05642, 1.26367, 0.04438, 0.88944, 0.09224, 4.92923, -0.262687, 0.03576]),
        (0.495406, [0.01139, 3.53652, 0.04955, 0.75541, -0.12183, 3.80329, -0.217433, 0.0381]),
    ],
)
def test_the_error_bar_holds_under_narrow_jumps(years, numbers, monkeypatch):
    strikes = 100 * (torch.linspace(-3, 3, 25).double() * (numbers[0] * years) ** 0.5).exp()
    option, model = fi.European(strikes, years), fi.Bates(100, *numbers, 0.03)
    found = fi.price(option, model)
    monkeypatch.setattr("torchstrat.finance.numerics.fourier._STEP", 1 / 79)
    finer = fi.price(option, model)
    assert_close(found, finer.value, 1e-6, 4 * finer.stderr)
