"""Rights to end a trade that remembers its past."""

import math

import pytest
import torch

from helpers import assert_close
from studies.cases.random_jumps import Flows
from torchstrat import finance as fi

RUN = {"max_evaluations": 2**15, "seed": 0}
BS = fi.BlackScholes(100, 0.25, 0.03, 0.02)
NOTE, QUARTERS = fi.Autocall(3, 12, 100, 0.02, 0.75, 0.6, None), [1 + x / 4 for x in range(8)]


def test_the_issuers_right_has_its_known_price():
    found = fi.price([fi.Cancellable(NOTE, QUARTERS, 100), NOTE], BS, **RUN)
    assert_close(found, [98.7625, 102.8701], 0.08, 1e-4)


def test_a_bermudan_asian_has_its_known_price():
    trade = fi.Bermudan(fi.Asian(100, 3, 3, put=True), 3)
    assert_close(fi.price(trade, fi.BlackScholes(100, 0.3, 0.05), **RUN), 10.7057, 0.02, 1e-4)


def test_a_lookback_is_exercised_on_its_fixings_so_far():
    """With no interest, waiting never costs its holder anything."""
    lookback, model = fi.Lookback([95, 105], 1, 4), fi.BlackScholes(100, 0.2)
    early = fi.price(fi.Bermudan(lookback, [0.1, 0.3, 0.6]), model, **RUN)
    assert_close(early, fi.price(fi.Lookback([95, 105], 0.5, 2), model).value, 0.02)


@pytest.mark.parametrize("model", [BS, fi.LocalVol(100, lambda t, s: 0.25, 0.03, 0.02, steps=1)])
def test_ending_a_forward_is_a_european_option(model):
    """Its value on the one date is known, so the holder has a call and the issuer is owed a put."""
    forward, growth = Flows(1, 1, lambda s: s - 100), math.exp(-0.01)
    strike = 100 * math.exp(-0.015) / growth
    for by, put, sign in (("holder", False, 1), ("issuer", True, -1)):
        truth = sign * growth * fi.price(fi.European(strike, 0.5, put), BS).value
        assert_close(fi.price(fi.Cancellable(forward, [0.5], by=by), model, **RUN), truth, 0.02)


def test_a_trade_that_is_no_longer_alive_cannot_be_ended():
    always_called = fi.Autocall(2, 4, 100, 0.01, 0, 0.6, 0)
    found = fi.price(fi.Cancellable(always_called, 4, 500, by="holder"), BS, **RUN)
    assert_close(found, 101 * math.exp(-0.015), 1e-6, 1e-9)


def test_the_rule_sees_a_knock_in_of_the_past():
    """The two histories end alike, and differ only in what the note remembers."""
    terms = 100, 0.03, 0.5, 0.7, None
    struck = fi.Autocall(1.5, 6, *terms, knock_in_monitoring=6)
    for low, knocked in ((60, True), (80, False)):
        trade = fi.Seasoned(fi.Cancellable(fi.Delayed(struck, 0.02), 6, 100), 0.5, [low, 100])
        today = fi.Autocall(1, 4, *terms, knock_in_monitoring=4, knocked_in=knocked)
        truth = fi.price(fi.Delayed(fi.Cancellable(today, 4, 100), 0.02), BS, **RUN | {"seed": 1})
        unpaid = 3 * math.exp(-0.03 * 0.02)
        assert_close(fi.price(trade, BS, **RUN), truth.value + unpaid, 0.05, 4 * truth.stderr)


def test_its_delta_is_that_of_its_prices():
    trade = fi.Cancellable(fi.Autocall(1, 4, 100, 0.03, 0.8, 0.7, None), 4, 100)
    delta = fi.greeks(trade, BS, which=["delta"], **RUN)["delta"]
    models = [fi.BlackScholes(x, 0.25, 0.03, 0.02) for x in (98, 102)]
    bumped = fi.price(trade, models, **RUN).map(lambda x: x.diff()[0] / 4)
    assert_close(delta, bumped.value, 0.02, 4 * bumped.stderr + 2e-3)


def test_smoothing_serves_a_note_that_remembers():
    """One level of the past lies too near the knock-in to be smoothed."""
    note = fi.Autocall(1.5, 6, 100, 0.035, 0.9, 0.8, 1.15, memory=True, knock_in_monitoring=6)
    trade = fi.Seasoned(fi.Cancellable(fi.Delayed(note, 0.02), 6, 100), 0.3, [80.01])
    found = fi.greeks(trade, BS, which=["vega"], **RUN)["vega"]
    models = [fi.BlackScholes(100, x, 0.03, 0.02) for x in (0.23, 0.27)]
    bumped = fi.price(trade, models, **RUN).map(lambda x: x.diff()[0] / 0.04)
    assert_close(found, bumped.value, 1.5, 4 * bumped.stderr)


def test_a_rule_sees_only_its_options_assets_if_the_model_cannot_drop_the_others():
    class Pair(fi.Model):
        def forward(self, normals, times):
            steps = (
                normals.view(len(normals), -1, 2)
                * times.diff(prepend=0 * times[:1]).sqrt()[:, None]
            )
            return self.spot * (0.3 * steps.cumsum(1) + 0.005 * times[:, None]).exp()

    trade = fi.Bermudan(fi.OnAssets(fi.Asian(100, 3, 3, put=True), 1), 3)
    assert_close(
        fi.price(trade, Pair(torch.tensor([50.0, 100.0]), 0.05), **RUN), 10.7057, 0.04, 1e-4
    )


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: fi.Cancellable(NOTE, [1, 4]), "dates must end by the maturity"),
        (lambda: fi.Cancellable(NOTE, 4, by="bank"), "by must"),
        (lambda: fi.Cancellable(fi.Bermudan(fi.European(1, 1), 2), 2), "early exercise of its own"),
        (lambda: fi.Cancellable(fi.Lookback(1, 1, "continuous"), 2), "monitored continuously"),
        (lambda: fi.Bermudan(fi.Asian(1, 1, 4, continuous=True), 2), "or a Lookback on dates"),
        (lambda: fi.American(fi.Asian(1, 1, 4)), "prices of one date"),
    ],
)
def test_a_pair_with_no_meaning_is_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_seasoned_american_decays_as_a_new_one():
    class Lognormal(fi.Model):  # it keeps the trade off the grid
        def forward(self, normals, times):
            steps = times.diff(prepend=times.new_zeros(1)).sqrt()
            return self.spot * (0.2 * (normals * steps).cumsum(1) - 0.02 * times).exp()

    trade, which = fi.Seasoned(fi.American(fi.European(100, 1, put=True)), 0.5), ["time_decay"]
    found = fi.greeks(trade, Lognormal(100), which=which, max_evaluations=2**13, seed=0)
    exact = fi.greeks(fi.European(100, 0.5, put=True), fi.BlackScholes(100, 0.2), which=which)
    assert_close(found["time_decay"], exact["time_decay"].value, 1)
