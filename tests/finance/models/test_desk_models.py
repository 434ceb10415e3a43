"""Heston on several assets or with cash, stochastic local vol, and quantos."""

import pytest
import torch

import torchstrat as ts
from helpers import assert_close
from studies.oracles import quantlib
from torchstrat import finance as fi

F64 = torch.float64
RUN, CALL = {"max_evaluations": 2**13, "seed": 0}, fi.European(100, 1)
NUMBERS = [0.04, 0.06], [2, 1.5], [0.05, 0.06], [0.3, 0.4], [-0.6, -0.7]
PAIR = fi.Heston([100, 100], *NUMBERS, 0.03, correlation=0.5)
FLAT = fi.VolSurface([1], [90, 110], [[0.2, 0.2]])
STILL = 100, 0.04, 1, 0.04, 0, 0  # a Heston asset with a vol of 20%
LOGNORMAL = {
    "Black-Scholes": lambda: fi.BlackScholes(100, 0.2, 0.01, 0.02),
    "Merton": lambda: fi.Merton(100, 0.2, 0, 0, 0.1, fi.Curve([1], [0.01]), 0.02),
    "local vol": lambda: fi.LocalVol(100, FLAT, 0.01, 0.02),
    "Heston": lambda: fi.Heston(*STILL, 0.01, 0.02),
    "Heston, jointly": lambda: fi.Heston(*STILL, 0.01, 0.02, cash_dividends=[(0.5, 0)]),
    "Bates": lambda: fi.Bates(*STILL, 0, 0, 0.1, 0.01, 0.02),
    "rough Bergomi": lambda: fi.RoughBergomi(100, 0.04, 0.1, 0, 0, 0.01, 0.02),
    "stochastic local vol": lambda: fi.StochasticLocalVol(fi.Heston(*STILL, 0.01, 0.02), FLAT),
}


@pytest.fixture(autouse=True)
def few_particles(monkeypatch):
    monkeypatch.setattr("torchstrat.finance.dupire.particles._PARTICLES", 2**13)


def test_the_best_of_two_heston_assets_has_its_known_price():
    found = fi.price(fi.Rainbow(100, 2, "best"), PAIR, max_evaluations=2**16, seed=0)
    assert_close(found, 22.922, 0.05, 0.012)


def test_each_heston_asset_keeps_its_own_law_and_engine():
    book = [fi.OnAssets(CALL, 1), fi.Basket(100, 1, [0, 1])]
    found = fi.greeks(book, PAIR, which=["xi"], **RUN)
    truth = fi.greeks(CALL, fi.Heston(100, *(x[1] for x in NUMBERS), 0.03), which=["xi"])
    assert "transform" in found["price"].method
    assert_close(found["price"], truth["price"].value, 0.15, 1e-10)
    assert_close(found["xi"], [0, float(truth["xi"])], 0.5, 1e-9)


def test_hestons_step_and_coefficients_give_the_same_law():
    states = PAIR.initial_state().expand(2**14, -1)
    normals = ts.AdaptiveSobol(4, draws=2**14, dtype=F64, seed=0).sample()[0]
    time, length = torch.tensor([0, 1e-4], dtype=F64)
    moves, diffusion = (
        PAIR.step(time, length, states, normals) - states,
        PAIR.diffusion(time, states[:1])[0],
    )
    assert (moves.T.corrcoef()[0] - torch.tensor([1, 0.5, -0.6, -0.35])).abs().max() < 0.01
    torch.testing.assert_close(moves.T.cov() / length, diffusion @ diffusion.T, rtol=0.03, atol=0)


def test_heston_pays_cash_on_paths_and_on_the_grid():
    model = fi.Heston(100, 0.04, 2, 0.05, 0.4, -0.7, 0.03, cash_dividends=[(0.4, 3)])
    truth = quantlib.heston_with_cash(
        100, 360, [(144, 3)], 100, 100, 0.03, 0.04, 2, 0.05, 0.4, -0.7
    )
    found = fi.price([CALL, fi.American(CALL)], model, **RUN)
    assert_close(found, truth, 0.04, torch.tensor([0.003, 0.02]))  # early exercise gains little


@pytest.mark.parametrize("name", LOGNORMAL)
def test_a_quanto_is_blacks_formula_under_every_model(name):
    model = fi.Quanto(LOGNORMAL[name](), 0.04, 0.1, -0.3)
    assert_close(fi.price(CALL, model, **RUN), 7.447706, 0.02, 1e-6)


def test_a_quanto_takes_curves_batches_and_greeks():
    vol = fi.Curve([0.5, 1], [0.1, 0.05**0.5])  # 10%, and then 30%
    model = fi.Quanto(fi.BlackScholes(100, vol, 0.01), 0.04, 0.2, fi.Batch([0.5, -1]))
    found = fi.greeks(fi.European(0, 1), model, which=["rho", "asset_rate", "fx_vol"])
    prices = 100 * (-0.03 - 0.04 * torch.tensor([0.5, -1], dtype=F64)).exp()
    slopes = {
        "price": 1,
        "rho": -1,
        "asset_rate": 1,
        "fx_vol": torch.tensor([-0.1, 0.2], dtype=F64),
    }
    for name, slope in slopes.items():
        assert_close(found[name], prices * slope, 1e-9, 1e-10)


def test_each_asset_of_a_quanto_has_its_own_drift():
    model = fi.Quanto(fi.LocalVol([100, 100], [FLAT, FLAT], steps=2), 0, [0.1, 0.3], [0.5, -0.5])
    forwards = 100 * torch.tensor([-0.01, 0.03], dtype=F64).exp()
    book = [fi.Basket(0, 1, [1, 0]), fi.OnAssets(fi.European(0, 1), 1)]
    assert_close(fi.price(book, model, **RUN), forwards, 0.02, 1e-3)
    paths = fi.Paths(model, [1])
    assert_close(ts.integrate(lambda y: paths(y)[:, 0], paths.dim, **RUN), forwards, 0.02, 1e-3)


def test_stochastic_local_vol_gives_back_its_quotes_and_holds_them_in_its_greeks():
    surface = fi.VolSurface([0.5, 1], [85, 100, 115], [[0.27, 0.22, 0.2], [0.26, 0.22, 0.2]])
    model = fi.StochasticLocalVol(fi.Heston(100, 0.05, 2, 0.04, 0.5, -0.6, 0.02), surface)
    found = fi.greeks(CALL, model, which=["delta", "vega", "xi", "v0"], **RUN)
    black = fi.greeks(CALL, fi.BlackScholes(100, 0.22, 0.02))
    assert_close(found["price"], black["price"].value, 0.15)
    assert_close(found["delta"], black["delta"].value, 0.02)
    assert_close(found["vega"], black["vega"].value * (torch.arange(6) == 4).view(2, 3), 6)
    assert_close(found["vega"].map(torch.sum), black["vega"].value, 3)
    assert_close(found["xi"], 0, 0.7)  # Heston's own is -2.3
    assert_close(found["v0"], 0, 5)  # and 41


def test_on_hestons_own_quotes_the_leverage_is_one():
    heston, times = fi.Heston(100, 0.04, 2, 0.04, 0.4, -0.6), [0.05, 0.12, 0.25, 0.5, 0.75, 1]
    quotes = [(t, 100 * (1 + 0.08 * z * t**0.5)) for t in times for z in range(-6, 5)]
    calls = [fi.European(strike, t, put=strike < 100) for t, strike in quotes]
    vols = fi.implied_vol(fi.price(calls, heston), calls, heston)
    surface, cliquet = (
        fi.VolSurface(*zip(*quotes, strict=True), vols),
        fi.Cliquet(1, 4, -0.04, 0.04),
    )
    truth, run = (
        fi.price(cliquet, heston, max_evaluations=2**16, seed=1),
        RUN | {"max_evaluations": 2**15},
    )
    found = fi.price(cliquet, fi.StochasticLocalVol(heston, surface), **run)
    assert_close(found, truth.value, 0.03, 4 * truth.stderr)
    local = fi.price(cliquet, fi.LocalVol(100, surface), **run)
    assert abs(float(local) - float(truth)) > 0.15


def test_the_error_bar_holds_that_of_the_fit(monkeypatch):
    monkeypatch.setattr("torchstrat.finance.dupire.particles._PARTICLES", 2**7)
    model = fi.StochasticLocalVol(fi.Heston(100, 0.04, 1, 0.04, 0.6, -0.5, steps=48), FLAT)
    found = fi.price(fi.European([90, 110], 1), model, max_evaluations=2**16, seed=0)
    assert found.stderr.max() > 0.05  # the draws alone leave 0.005


def test_a_leverage_is_fitted_again_when_a_number_moves():
    xi = torch.tensor(0.3, dtype=F64)
    model = fi.StochasticLocalVol(fi.Heston([100, 100], 0.04, 1, 0.04, xi, -0.5), [FLAT, FLAT])
    xi.fill_(0.6)
    new = fi.StochasticLocalVol(fi.Heston(100, 0.04, 1, 0.04, 0.6, -0.5), FLAT)
    assert fi.price(fi.OnAssets(CALL, 1), model, **RUN).value == fi.price(CALL, new, **RUN).value


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: fi.Heston([1, 1, 1], *NUMBERS), ValueError, "v0 must .* the 3 spots"),
        (lambda: fi.Heston([1] * 3, *STILL[1:], correlation=-0.9), ValueError, "semi-definite"),
        (lambda: fi.Heston([1, 1], *NUMBERS, scheme="alfonsi"), ValueError, "for one asset"),
        (lambda: fi.Bates([1, 1], *STILL[1:], 0, 0, 0), ValueError, "single number under Bates"),
        (lambda: fi.Quanto(PAIR, 0, 0.1, 1.2), ValueError, "correlation must"),
        (lambda: fi.Quanto(PAIR, 0, [0.1] * 3, 0), ValueError, "fx_vol must .* 2 assets"),
        (lambda: fi.Quanto(fi.Quanto(PAIR, 0, 0, 0), 0, 0, 0), TypeError, "no Quanto"),
        (lambda: fi.Quanto(fi.Model(1), 0, 0, 0), TypeError, "built-in"),
        (
            lambda: fi.calibrate(fi.Quanto(fi.Heston(*STILL), 0, 0, 0), FLAT),
            TypeError,
            "own currency",
        ),
        (lambda: fi.StochasticLocalVol(PAIR, FLAT), ValueError, "each of the 2 assets"),
        (lambda: fi.StochasticLocalVol(fi.Heston(*STILL), 0.2), TypeError, "VolSurface"),
        (lambda: fi.StochasticLocalVol(fi.BlackScholes(1, 1), FLAT), TypeError, "finance.Heston"),
    ],
)
def test_bad_terms_are_named(build, error, message):
    with pytest.raises(error, match=message):
        build()
