"""Derivatives where curves, dividends and dates meet, against values found another way."""

import numpy as np
import pytest
import torch
from derivatives import BS, CALL, SMALL, Curve, gradient, leaf
from scipy.stats import norm

from helpers import assert_close
from studies.cases.random_markets import OwnOption
from torchstrat import finance as fi

CLOSE_PILLARS = [0.5, 11 / 12, 1]


def test_a_continuous_level_that_a_dividend_can_leap_over():
    level = leaf(80.0)
    option = fi.Barrier(fi.European(100, 1, put=True), level, "down-out", "continuous")
    found = gradient(option, BS(100, 0.25, 0.04, cash_dividends=[(1, 3)]), level)
    assert found == pytest.approx(-0.243499, rel=5e-3)


@pytest.mark.parametrize("own", [False, True])
def test_vegas_where_there_is_no_forward_variance(own):
    option = fi.Asian(100, 1, 4, average="geometric")
    if own:
        option = OwnOption(1, 4, lambda s, k: (s.log().mean(1).exp() - k).relu(), leaf(100.0))
    model = BS(100, Curve([0.25, 1], [0.4, 0.2]), 0.03)
    vega = fi.greeks(option, model, which=["vega"], max_evaluations=2**16, seed=0)["vega"]
    assert_close(vega, [14.89961, 8.91520], 1.0 if own else 1e-10, slack=5e-6)


def test_a_volga_for_each_of_some_close_pillars():
    def model(shift):
        vols = torch.tensor([0.2, 0.2, 0.2 + shift], dtype=torch.float64)
        return BS(100, Curve(CLOSE_PILLARS, vols), 0.05, cash_dividends=[(0.95, 1)])

    volga = fi.greeks(CALL, model(0), which=["volga"], max_evaluations=2**15, seed=0)["volga"]
    down, middle, up = fi.price(CALL, [model(x) for x in (-2e-3, 0, 2e-3)], seed=1).value
    assert_close(volga[2], (up - 2 * middle + down) / 4e-6, 2)
    assert volga.value[0].abs() < 1e-9  # only the variance up to the dividend, and after it, counts
    barrier = fi.greeks(fi.Barrier(CALL, 85, "down-out", 2), model(0), which=["volga"], **SMALL)
    assert barrier["volga"].value.shape == (3,) and barrier["volga"].stderr.isfinite().all()


@pytest.mark.parametrize(
    "option", [fi.Barrier(CALL, 90, "down-out", 2), fi.Autocall(1, 2, 100, 0.05, 0.9, 0.8)]
)
def test_cash_amounts_of_a_trade_that_jumps(option):
    models = [BS(100, 0.2, 0.05, cash_dividends=[(0.3, x)]) for x in (3, 2.5, 3.5)]
    found = fi.greeks(option, models[0], which=["cash_amounts"], **SMALL)["cash_amounts"]
    down, up = fi.price(option, models[1:], max_evaluations=2**17, seed=1).value
    assert_close(found, up - down, 0.1 * (down - up))


def test_the_weight_of_a_basket_of_one():
    weight, spot = leaf([1.0]), leaf(100.0)
    option, model = fi.Barrier(fi.Basket(100, 1, weight), 90, "down-out", 2), BS(spot, 0.2)
    delta = gradient(fi.Barrier(CALL, 90, "down-out", 2), model, spot)
    assert gradient(option, model, weight) == pytest.approx(100 * delta, rel=2e-3)


def test_a_date_that_cannot_move_is_named():
    time = leaf(0.5)
    with pytest.raises(ValueError, match="no derivative in cash_times"):
        gradient(fi.Asian(100, 1, 2), BS(100, 0.2, cash_dividends=[(time, 3)]), time)


def test_a_bermudan_at_maturity():
    delta = fi.greeks(fi.Bermudan(fi.European(110, 0, put=True), 1), BS(100, 0.2))["delta"]
    assert_close(delta, -1, 1e-6)


@pytest.mark.parametrize("rounding", [0, 4e-16])
def test_a_forward_variance_that_is_only_rounding_counts_as_none(rounding):
    model = BS(100, Curve([0.25, 1], [0.4, 0.2 * (1 + rounding)]), 0.05)
    option = OwnOption(1, [0.25, 1], lambda s, k: (s[:, 1] > k).double(), torch.tensor(100.0))
    low = (0.05 - 0.02) / 0.2
    truth = np.exp(-0.05) * (norm.pdf(low) / 0.2 - norm.cdf(low))
    found = fi.greeks(option, model, which=["rho"], max_evaluations=2**17, seed=0)
    assert_close(found["rho"], truth, 0.05)
