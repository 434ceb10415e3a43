"""The trades against reference prices, QuantLib and each other."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchstrat as ts
from helpers import assert_close, black_scholes
from studies.cases.listed import PATH_DEPENDENT, skew
from studies.oracles import quantlib as quantlib_oracle
from torchstrat import finance as fi

BS, Curve = fi.BlackScholes, fi.Curve
MODEL = BS(100, 0.2, 0.05)
MERTON = fi.Merton(100, 0.2, 1, -0.1, 0.15, 0.05)
HESTON = fi.Heston(100, 0.04, 2, 0.05, 0.5, -0.6, 0.05, steps=6)
REBATED = fi.Barrier(fi.European(100, 0.5), 95, "down-out", "continuous", rebate=3)
SMALL = {"max_evaluations": 2**14, "seed": 0}

# By closed forms, quadrature, QuantLib's analytic engines, Spitzer's identity and Merton's series.
REFERENCES = {
    "curves": (
        fi.European(100, 1.5),
        BS(100, Curve([1, 2], [0.2, 0.25]), Curve([1, 2], [0.03, 0.05])),
        14.4867,
        5e-5,
    ),
    "cash": (fi.European(100, 1), BS(100, 0.3, 0.06, cash_dividends=[(0.5, 7)]), 11.1062, 5e-5),
    "rebate": (REBATED, BS(100, 0.25, 0.08, 0.04), 6.792437, 5e-7),
    "rebate by bridges": (
        REBATED,
        BS(100, Curve([0.2, 1], [0.25] * 2), 0.08, 0.04),
        6.792437,
        5e-7,
    ),
    "floating": (
        fi.Lookback(None, 0.5, [0, 0.1, 0.2, 0.3, 0.4, 0.5], put=True),
        BS(100, 0.3, 0.1),
        10.064247,
        5e-7,
    ),
    "rainbow": (
        fi.Rainbow(100, 1, "best"),
        BS([100, 100], [0.3, 0.2], 0.05, 0, 0.5),
        18.8287,
        5e-5,
    ),
    "series": (fi.European(100, 1), MERTON, 12.761289, 5e-7),
    "sampled jumps": (fi.Asian(100, 1, [1]), MERTON, 12.761289, 5e-7),
    **{
        name: (*PATH_DEPENDENT[name].build(), PATH_DEPENDENT[name].price, 5e-7)
        for name in ("barrier-125", "cliquet-36", "lookback-252")
    },
    # These two are by Sobol points, and their slack is four of those standard errors.
    "autocall-3": (*PATH_DEPENDENT["autocall-3"].build(), 91.259, 0.012),
    "local-vol-100": (*PATH_DEPENDENT["local-vol-100"].build(), 5.81734, 8e-5),
}


@pytest.mark.parametrize("name", REFERENCES)
def test_reference_prices(name):
    option, model, truth, slack = REFERENCES[name]
    assert_close(fi.price(option, model, max_evaluations=2**17, seed=0), truth, 5e-4 * truth, slack)


@pytest.mark.parametrize(
    ("option", "model", "truth", "share"),
    [
        (
            fi.Bermudan(fi.European(40, 1, put=True), 12),
            fi.Merton(36, 0.2, 0, 0, 0, 0.06),
            4.45017,
            1e-3,
        ),
        (fi.Bermudan(fi.Rainbow(100, 3, "best"), 9), BS([100, 100], 0.2, 0.05, 0.1), 13.9018, 2e-3),
    ],
)
def test_bermudans_are_tight_lower_bounds(option, model, truth, share):
    estimate = fi.price(option, model, seed=0)
    assert (
        (1 - share) * truth < estimate.value < truth + 4 * estimate.stderr < (1 + 2 * share) * truth
    )
    assert estimate.evaluations <= 2**18


def test_a_bermudans_greeks_against_finite_differences():
    terms = 95.0, 0.3, 0.04, 0.01
    truths = quantlib_oracle.bermudan(100, 1, 4, True, *terms)
    greeks = fi.greeks(
        fi.Bermudan(fi.European(100, 1, put=True), 4),
        BS(*terms),
        which=["delta", "gamma"],
        max_evaluations=2**16,
        seed=0,
    )
    for name, truth in truths.items():
        assert_close(greeks[name], truth, 0.01 * abs(truth), slack=0.003 * abs(truth))


@given(
    st.sampled_from(["up-out", "up-in", "down-out", "down-in"]),
    st.booleans(),
    st.floats(60, 160),
    st.floats(0.01, 0.5),
    st.floats(0.1, 0.6),
    st.integers(10, 1000),
)
def test_continuous_barriers_against_quantlib(kind, put, strike, distance, vol, days):
    level = 100 * math.exp(distance if "up" in kind else -distance)
    option = fi.Barrier(fi.European(strike, days / 360, put), level, kind, "continuous", 2)
    truth = quantlib_oracle.barrier(strike, days, put, level, kind, 2, 100, vol, 0.04, 0.01)
    assert_close(fi.price(option, BS(100, vol, 0.04, 0.01)), truth, 1e-9, slack=1e-9)


CURVED = BS(100, Curve([0.3, 1], [0.3, 0.25]), Curve([0.5, 2], [0.01, 0.06]), 0.02)
CALL, PUT = fi.European([95, 105], 1), fi.European(105, 1, put=True)
THREE = BS([100, 95, 105], [Curve([0.5, 1], [0.4, 0.3]), 0.2, 0.3], 0.03, correlation=0.4)
PAIRS = {
    "rebate at the touch": (fi.Barrier(CALL, 120, "up-out", [0, 0.2, 0.7], rebate=4), CURVED),
    "rebate at the end": (fi.Barrier(PUT, 90, "down-in", 5, rebate=4), CURVED),
    "knocked in today": (fi.Barrier(PUT, 101, "down-in", [0, 0.5], rebate=4), CURVED),
    "double": (
        fi.Barrier(fi.Barrier(fi.Digital(98, 1), 125, "up-out", 3), 85, "down-out", 4),
        CURVED,
    ),
    "fixed lookback put": (fi.Lookback([90, 105], 1.2, [0, 0.1, 0.6, 1], put=True), CURVED),
    "floating lookback call": (fi.Lookback(None, 1, 5), CURVED),
    "worst put": (fi.Rainbow([90, 100], 1, "worst", put=True), THREE),
    "early autocall": (fi.Autocall(1, [0.3, 0.6], [100, 90, 110], 0.03, 0.8, 0.7, 0.95), THREE),
    "autocall with jumps": (fi.Autocall(1, 3, 100, 0.03, 0.8, 0.7), MERTON),
    "autocall, Heston": (fi.Autocall(1, 3, 100, 0.03, 0.8, 0.7), HESTON),
    "digital, local vol": (fi.Digital([90, 110], 1), fi.LocalVol(100, skew, 0.05, steps=4)),
    "put on cash": (PUT, BS(100, 0.5, 0.05, cash_dividends=[(0.2, 30), (0.6, 30), (2, 5)])),
    "cliquet": (fi.Cliquet(1, 8, -0.02, 0.05, 0.01), CURVED),
}


@pytest.mark.parametrize("name", PAIRS)
def test_each_engine_agrees_with_the_bare_payoff(name):
    f = fi.Payoff(*PAIRS[name])
    bare = ts.AdaptiveSobol(f.dim, draws=2**16, dtype=torch.float64, seed=1).eval().step(f)
    assert_close(
        fi.price(*PAIRS[name], **SMALL), bare.value, 0.005 * bare.value, slack=4 * bare.stderr
    )


def test_assets_keep_their_correlation_when_their_vols_change_shape():
    model = BS([100, 100], [Curve([0.5, 1], [0.5, 0.36]), 0.3], correlation=0.8)
    second_half = (0.36**2 - 0.5**2 / 2) ** 0.5 * 2**0.5
    variance = 0.36**2 + 0.3**2 - 0.8 * 0.3 * (0.5 + second_half)
    truth = black_scholes(vol=variance**0.5, rate=0)
    assert_close(fi.price(fi.Basket(0, 1, [1, -1]), model, **SMALL), truth, 1e-4, slack=1e-10)


@pytest.mark.parametrize(
    "model",
    [MERTON, HESTON, fi.LocalVol(100, skew, steps=6), BS(100, 0.2, cash_dividends=[(0.5, 5)])],
)
def test_continuous_in_and_out_add_up_and_lie_below_discrete(model):
    call, options = fi.European(100, 1), {"max_evaluations": 2**14, "seed": 0}
    kinds = [("in", "continuous"), ("out", "continuous"), ("out", 6)]
    found = fi.price(
        [call, *(fi.Barrier(call, 90, f"down-{x}", y) for x, y in kinds)], model, **options
    )
    (whole, knocked_in, out, discrete), noise = found.value, 4 * found.stderr.norm()
    assert abs(knocked_in + out - whole) < noise < 0.1 * whole and out < discrete - noise / 4


class Coupons(fi.Option):
    def cash_flows(self, prices):
        return (prices[:, :, 0] > 100).to(prices.dtype)


def test_cash_flows_are_discounted_from_their_own_dates():
    strip = fi.greeks([fi.Digital(100, t) for t in (1, 2, 3)], CURVED)
    for name, greek in fi.greeks(Coupons(3, 3), CURVED, max_evaluations=2**15, seed=0).items():
        truth = strip[name].value.sum(0)
        assert_close(greek, truth, 0.05 * truth.abs().max())
    # A knock-out keeps what was paid before the touch.
    stopped = fi.price(fi.Barrier(Coupons(2, 2), 1e-6, "up-out", [1.5]), CURVED, **SMALL)
    assert_close(stopped, strip["price"].value[0], 1e-3)


def test_a_continuous_average_that_has_begun():
    fresh = fi.price(fi.Asian((100 - 0.6 * 104) / 0.4, 1, 8, continuous=True), MODEL, **SMALL)
    for past, elapsed in (([104], 1.5), ([100, 108] * 6, None)):
        begun = fi.Asian(100, 1, 8, continuous=True, past=past, elapsed=elapsed)
        assert_close(
            fi.price(begun, MODEL, **SMALL), 0.4 * fresh.value, 1e-5, slack=4 * fresh.stderr
        )


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Curve([2, 1], [0.1, 0.1]), "times must be strictly increasing"),
        (lambda: Curve([1, 2], [0.1]), "times and values"),
        (lambda: BS(100, Curve([1, 2], [0.3, 0.2])), "vol .* pillars 1 and 2"),
        (lambda: BS(100, 0.2, cash_dividends=[(0.5, -1)]), "cash_dividends"),
        (lambda: BS(100, 0.2, cash_dividends=[0.5, 1]), "cash_dividends"),
        (lambda: BS([1] * 20_000, 0.2), "assets"),
        (lambda: fi.LocalVol(100, 0.2), "vol must be a function"),
        (
            lambda: fi.price(CALL, fi.LocalVol(100, lambda t, s: 0.2 - t)),
            r"vol must .* got -0\.0\d* at time",
        ),
        (
            lambda: fi.price(CALL, fi.LocalVol(100, lambda t, s: (s - 99).sqrt() / 9)),
            "vol must .* got nan",
        ),
        (lambda: fi.Merton(100, 0.2, -1, 0, 0.1), "intensity"),
        (lambda: fi.Cliquet(1, 4, 0.05, 0.01), "floor must be at most cap"),
        (lambda: fi.Rainbow(100, 1, "middle"), "kind"),
        (lambda: fi.Lookback(100, 1, "daily"), "monitoring"),
        (lambda: fi.Lookback(100, 1, 10**7), "monitoring"),
        (lambda: fi.Barrier(CALL, 90, "down-out", "daily"), "monitoring"),
        (lambda: fi.Barrier(REBATED, 120, "up-out", "continuous"), "only one of two"),
        (lambda: fi.Barrier(fi.Bermudan(PUT, 2), 120, "up-out", 2), "early exercise"),
        (lambda: fi.Bermudan(fi.Cliquet(1, 4, 0, 1), 4), "option must pay once"),
        (lambda: fi.Asian(100, 1, 4, continuous=True, elapsed=1), "elapsed"),
        (lambda: fi.price(fi.Autocall(1, 4, [100] * 2, 0.02, 0.7, 0.6), THREE), "reference"),
        (lambda: fi.price(fi.Cliquet(1, 4, 0, 1), THREE), "one asset"),
        (
            lambda: fi.price(
                fi.Barrier(fi.Basket(1, 1, [1] * 3), 9, "up-out", "continuous"), THREE
            ),
            "Basket",
        ),
        (lambda: fi.price(fi.Option(1), MODEL), "forward.* or cash_flows"),
        (lambda: fi.Paths(MODEL, [1, 0.5]), "times"),
    ],
)
def test_bad_terms_are_named(build, message):
    with pytest.raises((ValueError, TypeError, NotImplementedError), match=message):
        build()


def test_cash_dividends_against_quantlib():
    paid = [(90, 2.0), (270, 3.0)]
    model = BS(100, 0.25, 0.04, cash_dividends=[(days / 360, amount) for days, amount in paid])
    truth = quantlib_oracle.with_cash(105, 360, True, paid, 100, 0.25, 0.04)
    assert_close(fi.price(PUT, model, **SMALL), truth, 1e-3, slack=1e-3)
