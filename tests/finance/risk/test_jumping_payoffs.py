"""The Greeks of notes, and of own payoffs that jump on many dates."""

import pytest
import torch

from helpers import assert_close
from studies.cases.random_jumps import GREEKS, LISTED
from torchstrat import finance as fi

QUICK = {"max_evaluations": 2**15, "seed": 0}
NOTE = fi.Autocall(1, 4, [100, 100], 0.03, 0.8, 0.7, memory=True, knock_in_monitoring=8)


@pytest.mark.parametrize("name", LISTED)
def test_own_payoffs_against_a_recursion(name):
    case = LISTED[name]
    case = case._replace(market=case.market._replace(dates=min(case.market.dates // 2, 63)))
    greeks, truths = fi.greeks(*case.trade(), which=GREEKS, **QUICK), case.truths()
    for greek, share in (("gamma", 0.5), ("vega", 0.1)):
        assert_close(greeks[greek], truths[greek], share * abs(truths[greek]))
    assert_close(greeks["delta"], truths["delta"], abs(truths["vega"]) / 500)


def test_a_smoothed_note_agrees_with_a_preintegrated_one():
    """A flat local vol is Black-Scholes, but it takes tabulated steps and a smoothed payoff."""
    which, market = ["delta", "gamma", "vega"], {"rate": 0.03, "correlation": 0.5}
    flat = fi.LocalVol([100, 95], [lambda t, s: 0.25] * 2, **market)
    exact = fi.BlackScholes([100, 95], 0.25, **market)
    greeks, truths = (fi.greeks(NOTE, x, which=which, **QUICK) for x in (flat, exact))
    for name, most in zip(which, (0.02, 0.006, 3.0), strict=True):
        assert_close(greeks[name], truths[name].value, most, 4 * truths[name].stderr)


def test_the_vegas_of_all_the_quotes_add_up_to_that_of_a_flat_vol():
    table = fi.VolSurface([0.5, 1], [70, 100, 130], torch.full((2, 3), 0.25))
    quoted = fi.LocalVol([100, 95], [table, table], 0.03, correlation=0.5)
    exact = fi.BlackScholes([100, 95], 0.25, 0.03, correlation=0.5)
    vega, truth = (fi.greeks(NOTE, x, which=["vega"], **QUICK)["vega"] for x in (quoted, exact))
    assert_close(vega.map(lambda x: x.sum((1, 2))), truth.value, 1.5, 4 * truth.stderr)
