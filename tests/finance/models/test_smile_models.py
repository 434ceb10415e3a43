"""Bates, rough Bergomi, and local volatility on several assets or with cash dividends."""

import math

import numpy as np
import pytest
import torch

from helpers import assert_close, black_scholes
from studies.cases.listed import skew
from studies.cases.random_contracts import Own
from studies.oracles import notes as note_oracles
from studies.oracles import quantlib as quantlib_oracle
from torchstrat import finance as fi

NUMBERS = 0.04, 1.5, 0.04, 0.5, -0.7, 0.5, -0.15, 0.2
BATES, CALL = fi.Bates(100, *NUMBERS, 0.03), fi.European(95, 1)
QUICK, LONG = ({"max_evaluations": x, "seed": 0} for x in (2**13, 2**15))


def test_bates_by_transform():
    assert_close(fi.price(CALL, BATES), 14.2935369, 1e-9, 5e-8)
    for strike, days, put in ((60, 7, True), (130, 3600, False)):
        truth = quantlib_oracle.bates(strike, days, put, 100, 0.03, *NUMBERS)
        assert_close(fi.price(fi.European(strike, days / 360, put), BATES), truth, 1e-8, 1e-7)


def test_bates_by_transform_under_narrow_jumps():
    rng, strikes = np.random.default_rng(0), np.geomspace(50, 200, 13)
    for _ in range(30):
        days, jumps = int(rng.integers(30, 400)), rng.uniform([1, -0.3, 0.005], [3, -0.05, 0.05])
        numbers = (*NUMBERS[:5], *jumps.tolist())
        found = fi.price(fi.European(strikes, days / 360), fi.Bates(100, *numbers, 0.03))
        truths = [quantlib_oracle.bates(x, days, False, 100, 0.03, *numbers) for x in strikes]
        assert_close(found, truths, 1e-7, 1e-7)


def test_a_transform_that_falls_below_zero_is_not_taken_for_zero():
    numbers = 0.00337, 0.191, 0.0155, 0.0632, -0.417, 0.183, 0.0626, 0.00806
    found = fi.price(fi.European(129.5, 1), fi.Bates(100, *numbers, 0.00345))
    assert_close(
        found, quantlib_oracle.bates(129.5, 360, False, 100, 0.00345, *numbers), 1e-7, 1e-7
    )


class Stepped(fi.Bates):
    def prices(self, state):
        return state[:, :1].exp()


@pytest.mark.parametrize(("kind", "share"), [(fi.Bates, 0.03), (Stepped, 0.2)])
def test_bates_paths_and_greeks_agree_with_the_transform(kind, share):
    which = ["delta", "intensity", "jump_mean"]
    found = fi.greeks(CALL, kind(100, *NUMBERS, 0.03, steps=12), which=which, **LONG)
    for name, exact in fi.greeks(CALL, BATES, which=which).items():
        assert_close(found[name], exact.value, share * exact.value.abs())


def test_bates_with_a_still_variance_is_merton_under_a_continuous_barrier():
    barrier = fi.Barrier(fi.European(95, 0.25), 90, "down-out", "continuous")
    bates = fi.price(barrier, fi.Bates(100, 0.04, 1, 0.04, 0, 0, 2, -0.1, 0.1), **QUICK)
    merton = fi.price(barrier, fi.Merton(100, 0.2, 2, -0.1, 0.1), **QUICK)
    assert_close(bates, merton.value, 0.15, 4 * merton.stderr)


def test_a_subclass_cannot_lose_the_jumps_unawares():
    changed = type("Changed", (fi.Bates,), {"drift": lambda self, time, state: 0 * state})
    with pytest.raises(TypeError, match="own step"):
        changed(100, *NUMBERS)


def test_rough_bergomi_in_continuous_time():
    model = fi.RoughBergomi(1, 0.235**2, 0.07, 1.9, -0.9)
    assert_close(fi.price(fi.European(1, 1), model, **LONG), 0.0790, 8e-4, 2e-4)
    numbers, moment = (0.04, 0.1, 1.2, -0.8), Own(1, 1, lambda s: (s[:, 0, 0].log() + 1) ** 2 - 1)
    truth = note_oracles.rough_moment(1, *numbers)
    assert_close(fi.price(moment, fi.RoughBergomi(1, *numbers), **LONG), truth, truth / 4)


def test_a_forward_variance_may_jump_and_be_written_in_plain_python():
    model = fi.RoughBergomi(100, lambda time: 0.09 if time < 0.3 else 0.02, 0.1, 0, -0.5, 0.05)
    truth = black_scholes(strike=95, vol=math.sqrt(0.041))
    assert_close(fi.price(CALL, model, **QUICK), truth, 2e-3)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ((0.04, 0, 1, 0), "hurst"),
        ((0.04, 0.1, -1, 0), "eta"),
        ((-0.04, 0.1, 1, 0), "forward_variance"),
        ((lambda time: 0.5 - time, 0.1, 1, 0), "forward_variance must be finite and at least 0"),
    ],
)
def test_bad_numbers_of_rough_bergomi_are_named(terms, message):
    with pytest.raises(ValueError, match=message):
        fi.price(CALL, fi.RoughBergomi(100, *terms), **QUICK)


def test_flat_local_vols_are_black_scholes_with_all_its_greeks():
    terms = {"rate": 0.03, "dividend": [0.01, 0.04], "correlation": 0.4}
    terms["cash_dividends"] = [(0.3, [1, 3])]
    option = Own(1, 2, lambda s: ((s[:, 1, 0] > s[:, 0, 1]) & (s[:, 1, 1] > 90)).double())
    models = (
        fi.LocalVol([100, 95], [lambda *_: 0.2, lambda *_: 0.3], steps=6, **terms),
        fi.BlackScholes([100, 95], [0.2, 0.3], **terms),
    )
    local, exact = (fi.greeks(option, x, max_evaluations=2**15, seed=0) for x in models)
    assert local.keys() == exact.keys()
    for name, greek in exact.items():
        assert_close(local[name], greek.value, 0.25 * greek.value.abs().max(), 4 * greek.stderr)


def test_steered_likelihood_ratios_under_a_skew_agree_with_the_forward_equation():
    def skew(time, prices):  # with no kink, so that the gamma is a likelihood ratio too
        return 0.1 + 20 / (100 + prices)

    which, digital = ["delta", "gamma", "vega"], fi.Digital(80, 1)
    exact = fi.greeks(digital, fi.LocalVol(100, skew, 0.05), which=which)
    pair = fi.LocalVol([50, 100], [skew, skew], 0.05, steps=12, correlation=0.5)
    own = Own(1, 1, lambda s: digital(s[:, :, 1:]))
    found = fi.greeks(own, pair, which=which, **LONG)
    for name in which:
        truth = exact[name].value
        assert_close(found[name][1], truth, 0.05 * truth.abs(), 0.02 * truth.abs())


def test_cash_dividends_under_local_vol_on_the_grid_and_on_bridges():
    cash = [(0.25, 4), (0.5, 3)]
    local = fi.LocalVol(100, lambda *_: 0.25, 0.03, cash_dividends=cash)
    truth = quantlib_oracle.with_cash(95, 360, False, [(90, 4), (180, 3)], 100, 0.25, 0.03)
    assert_close(fi.price(CALL, local), truth, 1e-4, 3e-4)
    barrier = fi.Barrier(CALL, 88, "down-out", "continuous")
    exact = fi.price(barrier, fi.BlackScholes(100, 0.25, 0.03, cash_dividends=cash), **QUICK)
    assert_close(fi.price(barrier, local, **LONG), exact.value, 0.05, 4 * exact.stderr)


def test_the_public_equation_of_several_assets():
    model = fi.LocalVol([100, 50], [skew, lambda *_: 0.3], 0.05, [0.01, 0.02], correlation=0.6)
    state, time = model.initial_state()[None], torch.tensor(0.5, dtype=torch.float64)
    loadings, vol = model.diffusion(time, state)[0], float(skew(time, torch.tensor([100.0])))
    assert np.allclose(loadings @ loadings.T, [[vol**2, 0.18 * vol], [0.18 * vol, 0.09]])
    assert np.allclose(model.drift(time, state), [[0.04 - vol**2 / 2, 0.03 - 0.045]])
