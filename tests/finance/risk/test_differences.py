"""Derivatives by finite differences: their steps, their pilot and their error bars."""

import numpy as np
import pytest
import torch
from derivatives import BS, CALL, SMALL, Curve, gradient, leaf, own_model
from scipy.stats import norm

import torchstrat as ts
from helpers import assert_close
from studies.cases.random_markets import OwnOption
from torchstrat import finance as fi
from torchstrat.finance.risk.stencils import Stencil
from torchstrat.finance.risk.steps import StepTrial
from torchstrat.learning import pilot


def test_a_bump_keeps_to_one_side_of_todays_kink():
    option = fi.Lookback(100, 1, [0, 0.25, 0.5, 0.75, 1])
    model = fi.Heston(100.1, 0.04, 2, 0.04, 0.3, -0.7, 0.05)
    assert_close(fi.greeks(option, model, which=["gamma"], **SMALL)["gamma"], 0, 1e-3)


def test_a_price_that_goes_like_a_root_warns():
    with pytest.warns(ts.AccuracyWarning, match="not smooth in vol"):
        fi.greeks(fi.Lookback(100, 1, 2), BS(100, Curve([0.5, 1], [0.4, 0.08**0.5])), **SMALL)


def test_a_level_on_dates_by_differences_agrees_with_the_mesh():
    level = leaf(90.0)
    option = fi.Barrier(CALL, level, "down-out", 3, rebate=2)
    exact = gradient(option, BS(100, 0.2, 0.05), level)
    for options in ({}, {"method": "sobol"}):  # a run of its own, and the price's points again
        options["max_evaluations"] = 2**16
        found = np.array(
            [gradient(option, own_model(), level, seed=s, **options) for s in range(8)]
        )
        stderr = found.std(ddof=1) / 8**0.5
        assert abs(found.mean() - exact) < 4 * stderr and stderr < 0.015 * abs(exact)


def test_the_bias_of_a_difference_falls_as_the_run_grows():
    level = leaf(90.0)
    option = fi.Barrier(CALL, level, "down-out", 3, rebate=2)
    found = gradient(option, own_model(), level, max_evaluations=2**20)
    assert found == pytest.approx(gradient(option, BS(100, 0.2, 0.05), level), rel=0.01)


@pytest.mark.parametrize("name", ["coupon_level", "knock_in", "call_level"])
def test_an_autocalls_levels_by_differences_agree_with_pre_integration(name):
    terms = {"coupon_level": 0.9, "knock_in": 0.8, "call_level": 1.05}
    terms[name] = leaf(terms[name])
    option = fi.Autocall(1, 2, 100, 0.05, **terms)
    found = gradient(option, own_model(), terms[name], max_evaluations=2**16)
    assert found == pytest.approx(gradient(option, BS(100, 0.2, 0.05), terms[name]), rel=0.05)


def test_a_step_too_short_for_any_path_to_cross_a_kink_shows_in_the_error_bar(monkeypatch):
    shrunk = StepTrial.stencil
    monkeypatch.setattr(
        StepTrial, "stencil", lambda *x: (y := shrunk(*x))._replace(step=np.sign(y.step) * 1e-6)
    )
    first, last, vol = 2.74, 3.5, 0.26
    model = BS(100, Curve([first, last], [vol, vol * (first / last) ** 0.5]), 0.09, 0.05)
    option = OwnOption(last, [first, last], lambda s, k: (k - s.amin(1)).relu(), leaf(100.0))
    vanna = fi.greeks(option, model, which=["vanna"], max_evaluations=2**15, seed=0)["vanna"][0]
    # The second price is surely the higher, so it is a put on the first.
    low = (0.04 / vol - vol / 2) * first**0.5
    truth = -np.exp(0.04 * first - 0.09 * last) * norm.pdf(low + vol * first**0.5) * low / vol
    assert_close(vanna, truth, 5)


def test_a_delta_by_differences_is_as_precise_alone_as_beside_other_greeks():
    note = fi.Autocall(1.3, [0.3, 1.3], 100, 0.03, 0.7, 0.98, 1.17)
    option = fi.Barrier(note, 83, "down-out", [0, 0.3, 1.3])
    model, options = fi.LocalVol(100, lambda *_: 0.16, steps=2), SMALL | {"max_evaluations": 2**16}
    alone, beside = (
        fi.greeks(option, model, which=["delta", *x], **options)["delta"] for x in ([], ["vanna"])
    )
    assert_close(alone, beside.value, 1.5 * beside.stderr, slack=4 * beside.stderr)


@pytest.mark.recorded
def test_a_gradient_lengthens_the_sequences_of_greeks_and_adds_no_others():
    """With this seed, the next scramble has over a hundred times the error of those in use."""
    spot = torch.tensor([1.456, 1.723], dtype=torch.float64, requires_grad=True)
    terms = fi.Basket(1.41, 0.69, [1.6, -0.6]), fi.BlackScholes(spot, [0.42, 0.5], 0.07, 0.057, 0)
    options = {"max_evaluations": 2**15, "seed": 16}
    fi.price(*terms, **options).value.backward()
    delta = fi.greeks(*terms, **options)["delta"]
    # That is the sweeps' limit for a gradient, whose own error adds to the delta's.
    assert ((spot.grad - delta.value).abs() < 6 * delta.stderr).all() and delta.stderr.max() < 1e-7


def test_a_volga_whose_vega_changes_within_the_smallest_bump():
    """With no forward variance, only the drift carries a path over the level in the second period.
    Differences of a quadrature give the true volga, but only to within 16,000."""
    dates, levels = [0.0657755, 0.199085], (1.08362, 0.801487)
    cliquet = fi.Cliquet(dates[1], dates, -0.0776297, 0.108713, global_floor=-0.0681109)
    option = fi.Barrier(
        fi.Barrier(cliquet, levels[0], "up-in", dates), levels[1], "down-out", dates[:1]
    )
    vol = fi.Curve(dates, [0.476459, 0.476459 * (dates[0] / dates[1]) ** 0.5])
    model = fi.BlackScholes(1.07669, vol, 0.0210196, 0.00949672)
    volga = fi.greeks(option, model, which=["volga"], max_evaluations=2**15, seed=0)["volga"]
    assert_close(volga[0], -24_600, 20_000, slack=16_000)


def test_a_delta_that_is_only_rounding_does_not_mislead_the_pilot():
    """A cliquet does not depend on the spot. Where it pays little, rounding is no rare event."""
    option, model = fi.Cliquet(1, 4, -0.05, 0.03, 0.0), own_model()

    def error(*which):
        runs = (
            fi.greeks(option, model, which=which, max_evaluations=2**15, seed=x) for x in range(6)
        )
        return np.mean([x["vega"].stderr for x in runs])

    assert error("delta", "vega") < 1.4 * error("vega")


def test_a_gradient_has_the_steps_and_the_pilot_of_greeks(monkeypatch):
    stencils, changes = [], []

    def recording(function, found):
        return lambda *arguments: found.append(function(*arguments)) or found[-1]

    monkeypatch.setattr(StepTrial, "stencil", recording(StepTrial.stencil, stencils))
    monkeypatch.setattr(pilot, "learn", recording(pilot.learn, changes))
    spot, note = leaf(100.0), fi.Autocall(1, [0, 0.5, 1], 100, 0.03, 0.9, 0.7, 1.02)
    note = fi.Barrier(note, 50, "down-out", 2)  # so that it is not smoothed
    delta = fi.greeks(note, BS(spot, 0.25), which=["delta"], **SMALL)["delta"]
    assert abs(gradient(note, BS(spot, 0.25), spot) - delta.value) < 4 * delta.stderr
    (first, second, *_), (of_greeks, *_, of_gradient) = stencils, changes
    assert first == second and torch.equal(of_greeks.centre, of_gradient.centre)


def test_a_jump_that_the_trial_misses_before_a_stencils_farthest_point(monkeypatch):
    """Today's coupon level lies 3.5 steps below the spot. Above it, today adds no gamma."""
    monkeypatch.setattr(StepTrial, "stencil", lambda *_: Stencil(-4.0, central=False))
    notes = (fi.Autocall(1, x, 100, 0.03, 0.86, 0.5, 1.08) for x in ([0, 0.5, 1], 2))
    gamma, truth = (fi.greeks(x, BS(100, 0.6), which=["gamma"], **SMALL)["gamma"] for x in notes)
    assert_close(gamma, truth.value, 0.25, slack=4 * truth.stderr)


def test_a_gradient_takes_shorter_steps_where_its_run_shows_a_bias(monkeypatch):
    monkeypatch.setattr(StepTrial, "stencil", lambda *_: Stencil(20.0))
    strike = leaf(100.0)
    digital = OwnOption(1, 1, lambda s, k: (s[:, 0] > k).double(), strike)
    found = gradient(digital, own_model(), strike, max_evaluations=2**16)
    assert found == pytest.approx(-0.018762, rel=0.01)
