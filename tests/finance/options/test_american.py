"""Exercise at any time."""

import numpy as np
import pytest
import torch

import torchstrat as ts
from helpers import assert_close, black_scholes
from studies import quantlib_oracle
from studies.random_contracts import Own
from torchstrat import finance as fi

PUT, MODEL = fi.American(fi.European(100, 1, put=True)), fi.BlackScholes(100, 0.2, 0.05)
QUICK = {"max_evaluations": 2**13, "seed": 0}


def test_a_put_and_its_greeks():
    found = fi.greeks(PUT, MODEL)
    assert_close(found["price"], 6.090371, 2e-4)
    for axis, name in enumerate(("delta", "vega", "rho")):
        down, up = (
            torch.tensor([100, 0.2, 0.05]).double() + x * torch.eye(3)[axis] for x in (-1e-3, 1e-3)
        )
        down, up = (quantlib_oracle.american(100, 360, True, *x.tolist()) for x in (down, up))
        assert_close(found[name], (up - down) / 2e-3, 2e-3 * abs(up - down) / 2e-3, 1e-5)


def test_a_long_put_at_a_high_vol_stays_on_the_grid():
    found = fi.price(fi.American(fi.European(100, 30, put=True)), fi.BlackScholes(100, 0.6, 0.05))
    assert_close(found, quantlib_oracle.american(100, 30 * 360, True, 100, 0.6, 0.05), 1e-3)


@pytest.mark.parametrize(
    ("strike", "days", "put", "market"),
    [
        (116.6364, 40, False, [100, 0.655633, 0.0211465, 0.0763401]),
        (130, 360, True, [100, 0.3, 0.05, 0]),
    ],
)
def test_vega_and_rho_do_not_depend_on_where_the_boundary_falls(strike, days, put, market):
    option = fi.American(fi.European(strike, days / 360, put))
    found = fi.greeks(option, fi.BlackScholes(*market), which=["vega", "rho"])
    for axis, name in enumerate(("vega", "rho"), 1):
        down, up = (
            quantlib_oracle.american(strike, days, put, *(market + x * np.eye(4)[axis]))
            for x in (-2e-4, 2e-4)
        )
        assert_close(found[name], (up - down) / 4e-4, 5e-4 * abs(up - down) / 4e-4)


@pytest.mark.parametrize(("kind", "vol"), [(fi.BlackScholes, 0.25), (fi.LocalVol, lambda *_: 0.25)])
def test_a_call_is_exercised_just_before_a_dividend(kind, vol):
    model = kind(100, vol, 0.03, cash_dividends=[(0.5, 8)])
    assert_close(fi.price(fi.American(fi.European(90, 1)), model), 14.35264, 2e-4, 5e-6)
    at_maturity = fi.price(fi.American(fi.European(90, 0.5)), model)
    assert_close(at_maturity, black_scholes(100, 90, 0.25, 0.03, maturity=0.5), 2e-4)


def test_strike_lists_own_payoffs_and_gradients():
    strikes = torch.tensor([80.0, 100, 150], dtype=torch.float64, requires_grad=True)
    found = fi.price(fi.American(fi.European(strikes, 1, put=True)), MODEL)
    truths = [quantlib_oracle.american(x, 360, True, 100, 0.2, 0.05) for x in (80, 100)]
    assert_close(found, [*truths, 50], 2e-4)
    found.value.sum().backward()
    # The price is homogeneous in the spot and the strike.
    assert strikes.grad[1:].tolist() == pytest.approx([0.0609037 + 0.41106, 1], abs=2e-4)
    assert_close(fi.price(fi.American(Own(1, 1, PUT.option.forward)), MODEL), 6.090371, 2e-4)


def test_no_time_and_no_vol():
    assert float(fi.price(fi.American(fi.European(110, 0, put=True)), MODEL)) == 10
    still = fi.price(PUT, fi.BlackScholes(90, 0.0, 0.05), **QUICK)
    assert float(still) == pytest.approx(10)


@pytest.mark.parametrize(
    ("option", "model"),
    [
        (PUT, fi.Merton(100, 0.2, 0, 0, 0, 0.05)),
        (fi.American(fi.Basket(100, 1, [0, 1], put=True)), fi.BlackScholes([50, 100], 0.2, 0.05)),
        (PUT, fi.Heston(100, 0.04, 1, 0.04, 0, 0, 0.05, steps=64)),
    ],
)
def test_the_error_bar_of_a_learned_rule_reaches_the_americans_price(option, model):
    assert_close(fi.price(option, model, **QUICK), 6.090371, 0.15)


def test_a_learned_rule_has_a_date_before_each_dividend():
    model = fi.LocalVol(100, lambda *_: 0.25, 0.03, steps=4, cash_dividends=[(1, 8)])
    found = fi.price(fi.American(fi.European(90, 1)), model, max_evaluations=2**15, seed=0)
    assert_close(found, black_scholes(100, 90, 0.25, 0.03), 0.1)


def test_a_price_with_no_upper_bound_says_so():
    with pytest.warns(ts.AccuracyWarning, match="lower bound"):
        fi.price(
            fi.Bermudan(PUT.option, 2), fi.RoughBergomi(100, 0.04, 0.1, 1, 0, steps=4), **QUICK
        )


@pytest.mark.parametrize(
    ("option", "message"), [(fi.Digital(100, 1), "jumps"), (fi.Asian(100, 1, 4), "pay once")]
)
def test_bad_options_are_refused(option, message):
    with pytest.raises(ValueError, match=message):
        fi.American(option)
