"""A local volatility that is fitted to quotes."""

import json

import numpy as np
import pytest
import torch

import torchstrat as ts
from helpers import assert_close
from studies.cases.random_contracts import Own
from studies.files import ROOT
from torchstrat import finance as fi

F64 = torch.float64
MARKET = json.loads((ROOT / "examples/sx5e.json").read_text(encoding="utf-8"))
TABLE = [[0.28, 0.22, np.nan], [0.26, 0.21, 0.19]]
RATE, CASH = fi.Curve([0.3, 2], [0.02, 0.04]), [(0, 1), (0.4, 2), (1, 1)]
BARRIER = fi.Barrier(fi.European(95, 0.8), 88, "down-out", 3)


def small(vols=TABLE, spot=100, rate=RATE, **terms):
    surface = fi.VolSurface([0.5, 1], [80, 100, 120], vols)
    return fi.LocalVol(spot, surface, rate, 0.01, cash_dividends=CASH, **terms)


@pytest.fixture(scope="module")
def real():
    surface = fi.VolSurface(MARKET["maturities"], MARKET["strikes"], MARKET["vols"])
    with pytest.warns(ts.AccuracyWarning, match="1 of the 155 .* maturity 4.778 and strike 1829"):
        return fi.LocalVol(MARKET["spot"], surface)


def test_real_quotes_come_back_on_a_grid_and_on_paths(real, no_controls):
    quotes = real.vol.quotes()
    calls = [fi.European(x.strikes, x.maturities[0]) for x in quotes.by_maturity()]
    errors = (fi.implied_vol(fi.price(calls, real), calls, real) - quotes.vols).abs()
    assert errors.mean() < 4e-4 and errors.max() < 25e-4 and errors.median() < 1e-5
    own = Own(0.772, 1, calls[5].forward)
    found = fi.price(own, real, max_evaluations=2**14, seed=0)
    assert_close(found, fi.price(calls[5], real).value, 3)


def test_paths_cross_the_spike_beside_an_arbitrage_as_the_diffusion_does(real):
    quotes = list(real.vol.quotes().by_maturity())[10]
    puts = fi.European(quotes.strikes[:6], quotes.maturities[0], put=True)
    payoff, truth = fi.Payoff(puts, real), fi.price(puts, real).value
    # Euler's steps, on this grid, are over 10 too high.
    assert_close(ts.integrate(payoff, max_evaluations=2**13, seed=0), truth, 4)


def test_noisy_quotes_get_a_grid_that_follows_their_bumps_and_an_exact_control():
    strikes = torch.linspace(85, 115, 11, dtype=F64)
    smooth, noise = 0.2 - (strikes - 100) / 500, 3e-4 * (-1) ** torch.arange(11)
    plain, noisy = (
        fi.LocalVol(100, fi.VolSurface([1], strikes, x[None])) for x in (smooth, smooth + noise)
    )
    assert noisy.equation().coarsest_steps(1) > plain.equation().coarsest_steps(1)
    calls = fi.European(strikes, 1)
    truth = fi.price(calls, noisy, atol=1e-5).value
    assert_close(
        fi.price(Own(1, 1, calls.forward), noisy, max_evaluations=2**13, seed=0), truth, 1e-3
    )


@pytest.mark.parametrize("place", [(0, 9), (5, 14), (9, 20)])
def test_a_call_on_a_real_quote_has_blacks_greeks(real, place):
    call = fi.European(MARKET["strikes"][place[1]], MARKET["maturities"][place[0]])
    black = fi.BlackScholes(MARKET["spot"], MARKET["vols"][place[0]][place[1]])
    found, expected = (fi.greeks(call, x, which=["delta", "vega"]) for x in (real, black))
    assert float(found["delta"]) == pytest.approx(float(expected["delta"]), rel=1e-3)
    shares = found["vega"].value / float(expected["vega"])
    shares[place] -= 1
    assert shares.shape == (12, 29) and shares.abs().max() < 0.02


def test_greeks_and_gradients_are_those_of_fitting_again():
    def price(**terms):
        return float(fi.price(BARRIER, small(**terms)))

    found, middle = fi.greeks(BARRIER, small()), price()
    down, up = price(spot=99.8), price(spot=100.2)
    assert float(found["delta"]) == pytest.approx((up - down) / 0.4, rel=1e-3)
    assert float(found["gamma"]) == pytest.approx((up - 2 * middle + down) / 0.04, rel=0.02)
    down, up = (price(rate=fi.Curve([0.3, 2], [0.02 + x, 0.04])) for x in (-1e-3, 1e-3))
    assert float(found["rho"][0]) == pytest.approx((up - down) / 2e-3, rel=2e-3)
    down, up = (price(vols=TABLE + np.array([[0, 0, 0], [x, 0, 0]])) for x in (-1e-3, 1e-3))
    assert float(found["vega"][1, 0]) == pytest.approx((up - down) / 2e-3, rel=2e-3)
    vols = torch.tensor(TABLE, requires_grad=True)
    fi.price(BARRIER, small(vols)).value.backward()
    assert torch.allclose(vols.grad.double(), found["vega"].value, atol=1e-3)


def test_a_path_has_the_derivatives_of_its_steps():
    normals = torch.randn(5, 4, dtype=F64, generator=torch.Generator().manual_seed(0))

    def total(shifts):
        vols = torch.tensor(TABLE, dtype=F64) + shifts[0] * torch.eye(2, 3)
        model = fi.LocalVol(
            100 + 100 * shifts[1], fi.VolSurface([0.5, 1], [80, 100, 120], vols), steps=3
        )
        return fi.Payoff(fi.European(1, 0.9 + shifts[2]), model)(normals).square().sum()

    shifts = torch.zeros(3, dtype=F64, requires_grad=True)
    differences = torch.stack(
        [(total(x) - total(-x)) / 2e-3 for x in 1e-3 * torch.eye(3, dtype=F64)]
    )
    assert torch.allclose(torch.autograd.grad(total(shifts), shifts)[0], differences, rtol=2e-3)


def test_the_fit_follows_quotes_that_change_or_are_loaded():
    model, call = small(), fi.European(100, 1)
    other = small(np.add(TABLE, 0.1))
    model.load_state_dict(other.state_dict())
    assert fi.implied_vol(fi.price(call, model), call, model).item() == pytest.approx(
        0.31, abs=1e-5
    )
    payoff = fi.Payoff(call, model)
    before = payoff(torch.full((1, payoff.dim), 0.1))
    model.vol.vols -= 0.1
    assert payoff(torch.full((1, payoff.dim), 0.1)) < 0.8 * before


def test_quotes_that_cannot_be_met_are_named_and_the_others_are_met():
    vols = [[0.3, 0.3, 0.3, 0.3], [0.25, 0.15, 0.25, 0.1]]  # a calendar arbitrage, and a far strike
    with pytest.warns(ts.AccuracyWarning, match="maturity 1 and strike 100 .*strike 250 .too far"):
        model = fi.LocalVol(100, fi.VolSurface([0.5, 1], [70, 100, 140, 250], vols))
    call = fi.European(100, 0.5)
    assert fi.implied_vol(fi.price(call, model), call, model).item() == pytest.approx(0.3, abs=1e-5)


def test_each_asset_meets_its_own_quotes_and_has_its_own_vegas():
    surfaces = [fi.VolSurface([0.7], [50, 60], [[0.3, 0.27]]), small().vol]
    model = fi.LocalVol([50, 100], surfaces, correlation=0.6)
    put = fi.Basket(80, 1, [0, 1], put=True)
    found = fi.greeks(put, model, which=["vega"], max_evaluations=2**14, seed=0)
    black = fi.greeks(fi.European(80, 1, put=True), fi.BlackScholes(100, 0.26))
    assert_close(found["price"], black["price"].value, 0.05)
    assert_close(found["vega"], torch.eye(8)[5] * float(black["vega"]), 2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fi.greeks(BARRIER, small(), which=["volga"]), "first order"),
        (lambda: fi.greeks(BARRIER, small(), which=["cash_times"]), "no derivative"),
        (lambda: fi.LocalVol([100, 100], small().vol), "one surface for each of the 2"),
        (lambda: fi.LocalVol(1e4, small().vol), "give them as prices"),
        (lambda: fi.LocalVol(100, small().vol, cash_dividends=[(0.2, 101)]), "positive forward"),
    ],
)
def test_what_cannot_be_done_says_why(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("hours", [4, 0.1])
def test_a_quote_that_expires_within_hours_comes_back(hours):
    surface = fi.VolSurface([hours / 8760, 1], [100], [[0.1], [0.2]])
    call = fi.European(100, hours / 8760)
    truth = fi.price(call, fi.BlackScholes(100, 0.1)).value
    assert_close(fi.price(call, fi.LocalVol(100, surface)), truth, 1e-5 * truth, slack=1e-5 * truth)
