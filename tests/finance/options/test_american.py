"""Exercise at any time."""

import numpy as np
import pytest
import torch

from helpers import assert_close, black_scholes
from studies.cases.processes import Lognormal
from studies.cases.random_contracts import Own
from studies.oracles import quantlib as quantlib_oracle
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
    assert_close(still, 10, 0.05)


@pytest.mark.parametrize(
    ("years", "put", "market", "truth"),
    [
        (0.5, True, (100, 0.001, 0.05, 0.02), 6.13124e-4),  # by QuantLib
        (30, True, (100, 0.02, 0.08), 0.091856),  # the perpetual put
        (5, False, (78, 0.002, 0.05), black_scholes(78, 100, 0.002, 0.05, maturity=5)),
    ],
)
@pytest.mark.parametrize("local", [False, True])
def test_a_carry_that_is_large_against_the_vol(years, put, market, truth, local):
    spot, vol, *rates = market
    model = fi.LocalVol(spot, lambda *_: vol, *rates) if local else fi.BlackScholes(*market)
    found = fi.price(fi.American(fi.European(100, years, put)), model)
    assert found.method == "finite differences"
    assert_close(found, truth, 5e-3 * truth)


@pytest.mark.parametrize(
    "model",
    [fi.Merton(82, 0.2, 0, 0, 0.1, 0.08), fi.Heston(82, 0.04, 1, 0.04, 0, 0, 0.08, steps=4)],
)
def test_greeks_near_the_boundary(model):
    found = fi.greeks(fi.American(fi.European(100, 5, put=True)), model, which=["delta", "gamma"])
    assert_close(found["delta"], -0.93654, 2e-3)  # by QuantLib
    assert_close(found["gamma"], 0.056544, 5e-3)


def test_gamma_is_in_doubt_within_a_cell_of_the_boundary():
    """The perpetual put is exercised under 80, where its gamma jumps from 0 to 1/16."""
    for spot, gamma in ((79.99, 0), (80.01, 1 / 16)):
        model = fi.BlackScholes(spot, 0.2, 0.08)
        found = fi.greeks(fi.American(fi.European(100, 40, put=True)), model, which=["gamma"])
        assert_close(found["gamma"], gamma, 0.07)


@pytest.mark.parametrize(
    ("option", "model", "truth", "digits"),
    [
        # From d'Halluin, Forsyth and Labahn (2004), and from Ikonen and Toivanen (2009).
        (fi.European(100, 0.25, True), fi.Merton(100, 0.15, 0.1, -0.9, 0.45, 0.05), 3.24125, 1e-5),
        (fi.European(10, 0.25, True), fi.Heston(10, 0.0625, 5, 0.16, 0.9, 0.1, 0.1), 0.52003, 1e-5),
    ],
)
def test_jumps_and_a_stochastic_vol(option, model, truth, digits):
    found = fi.price(fi.American(option), model)
    assert found.method == "finite differences"
    assert_close(found, truth, 2e-4, digits)


def test_a_call_with_no_dividend_has_the_greeks_of_its_european():
    call, model = fi.European(105, 0.5), fi.Bates(100, 0.04, 2, 0.06, 0.5, -0.6, 3, -0.1, 0.1, 0.03)
    which = ["delta", "vega", "xi", "intensity", "jump_std"]
    exact = fi.greeks(call, model, which=which)
    for name, greek in fi.greeks(fi.American(call), model, which=which).items():
        assert_close(greek, exact[name].value, 2e-2 * exact[name].value.abs())


@pytest.mark.parametrize("height", [12.0, 3.3, 27.1])
def test_a_capped_call_is_exercised_at_its_cap(height):
    class Capped(fi.Option):
        def forward(self, prices):
            return (prices[:, 0, 0] - 100).relu().minimum(self.cap)

    def truth(cap):
        return quantlib_oracle.barrier(100, 360, False, 100 + cap, "up-out", cap, 100, 0.2, 0.05)

    option = Capped(1)
    option.cap = torch.nn.Parameter(torch.tensor(height, dtype=torch.float64))
    found = fi.price(fi.American(option), MODEL)
    assert_close(found, truth(height), 2e-4)
    found.value.backward()
    slope = (truth(height + 1e-3) - truth(height - 1e-3)) / 2e-3
    assert option.cap.grad.item() == pytest.approx(slope, rel=2e-3)


def test_an_own_digital_pays_at_the_first_touch():
    found = fi.price(fi.American(Own(1, 1, lambda s: (s[:, 0, 0] > 113).double())), MODEL)
    assert_close(
        found, quantlib_oracle.barrier(1e6, 360, False, 113, "up-out", 1, 100, 0.2, 0.05), 2e-4
    )


def on_the_second(strike, years, put):
    return fi.American(fi.Basket(strike, years, [0, 1], put=put))


@pytest.mark.parametrize(
    ("option", "model", "truth", "precision"),
    [
        (on_the_second(100, 1, True), fi.BlackScholes([50, 100], 0.2, 0.05), 6.090371, 0.1),
        (
            on_the_second(100, 0.5, True),
            fi.BlackScholes([5, 100], 1e-3, 0.05, 0.02),
            6.1312e-4,
            1e-4,
        ),
        (
            on_the_second(90, 1, False),
            fi.BlackScholes([50, 100], 0.25, 0.03, cash_dividends=[(0.5, [1, 8])]),
            14.35264,
            0.3,
        ),
        (PUT, Lognormal(100, 0.05), 6.090371, 0.15),
        (PUT, fi.RoughBergomi(100, 0.04, 0.1, 0, -0.5, 0.05), 6.090371, 0.1),
    ],
)
def test_learned_rules_are_extrapolated_to_the_american(option, model, truth, precision):
    assert_close(fi.price(option, model, **QUICK), truth, precision)


def test_sampled_greeks_near_the_boundary_are_the_americans():
    model, which = fi.BlackScholes([50, 82], 0.2, 0.08), ["delta", "gamma"]
    found = fi.greeks(on_the_second(100, 5, True), model, which=which, **QUICK)
    assert_close(found["delta"][1], -0.93654, 0.1)
    assert_close(found["gamma"][1], 0.056544, 0.06)


@pytest.mark.parametrize(
    ("option", "message"), [(fi.Digital(100, 1), "jumps"), (fi.Asian(100, 1, 4), "pay once")]
)
def test_bad_options_are_refused(option, message):
    with pytest.raises(ValueError, match=message):
        fi.American(option)


def test_steps_that_are_taken_again_give_the_same_derivatives(monkeypatch):
    kept = fi.greeks(PUT, MODEL, which=["vega"], atol=0.1)["vega"]
    monkeypatch.setattr("torchstrat.finance.engines.free_boundary._MOST_KEPT", 0)
    assert fi.greeks(PUT, MODEL, which=["vega"], atol=0.1)["vega"].value == kept.value
