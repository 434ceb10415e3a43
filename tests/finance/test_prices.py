"""Pre-integrated prices against the bare payoffs and closed forms, and hard contracts."""

import math
from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import assume, given
from hypothesis import strategies as st

import torchstrat as ts
from helpers import assert_close, black_scholes, engine_of
from torchstrat import finance as fi

F64 = torch.float64
BS = fi.BlackScholes(100, 0.2, 0.05)
HESTON = fi.Heston(100, 0.04, 2, 0.05, 0.5, -0.6, 0.05, 0.01, steps=6)
ALFONSI = fi.Heston(100, 0.04, 2, 0.05, 0.5, -0.6, 0.05, steps=6, scheme="alfonsi")
THREE = fi.BlackScholes(
    [100, 90, 40],
    [0.2, 0.3, 0.1],
    0.03,
    [0, 0.02, 0.01],
    [[1, 0.8, -0.5], [0.8, 1, -0.3], [-0.5, -0.3, 1]],
)
ONE_ASSET = {
    "put": fi.European([90, 110], 1, put=True),
    "digital": fi.Digital([95, 105], 1),
    "digital put": fi.Digital(100, 1, put=True),
    "uneven asian": fi.Asian([95, 105], 1, [0, 0.1, 0.7], past=[90, 104]),
    "geometric put": fi.Asian(100, 1, [0, 0.3, 1], put=True, average="geometric", past=[97]),
    "continuous": fi.Asian(100, 1, [0.2, 0.5], continuous=True),
    "short basket": fi.Basket(-100, 1, [-1]),
    "up-out": fi.Barrier(fi.Asian([95, 100], 1, 3), 120, "up-out", 2),
    "up-in put": fi.Barrier(fi.European(110, 1, put=True), 108, "up-in", 3),
    "down-in": fi.Barrier(fi.Digital(90, 1), 95, "down-in", [0, 0.5, 0.75]),
    "down-out put": fi.Barrier(fi.Asian(105, 1, 3, put=True), 85, "down-out", 3),
    "double": fi.Barrier(fi.Barrier(fi.European(95, 1), 125, "up-out", 3), 90, "down-out", 2),
}
SEVERAL = {
    "basket": fi.Basket([70, 80], 1, [0.3, 0.3, 0.4]),
    "spread": fi.Basket([-5, 0, 15], 1, [1, -1, 0]),
    "spread put": fi.Basket(-20, 1, [1, -1, -0.5], put=True),
    "basket barrier": fi.Barrier(fi.Basket(70, 1, [0.3, 0.3, 0.4]), 85, "up-out", 3),
    "spread barrier": fi.Barrier(fi.Basket(5, 1, [1, -1, 0]), 0, "down-in", [0, 0.5, 1]),
}
CONTRACTS = {
    f"{name}, {label}": (option, model)
    for name, option in ONE_ASSET.items()
    for label, model in (("Black-Scholes", BS), ("Heston", HESTON), ("Alfonsi", ALFONSI))
    if (name, label) != ("continuous", "Black-Scholes")  # whose `Payoff` is on a coarser grid
} | {name: (option, THREE) for name, option in SEVERAL.items()}


def price(option, model=BS, **options):
    return fi.price(option, model, **{"max_evaluations": 2**14, "seed": 0} | options)


@pytest.mark.parametrize("name", CONTRACTS)
def test_preintegration_keeps_the_price(name):
    assert engine_of(*CONTRACTS[name]).continuous
    f = fi.Payoff(*CONTRACTS[name])
    bare = ts.AdaptiveSobol(f.dim, passive=f.passive, draws=2**16, dtype=F64, seed=1).eval().step(f)
    smoothed = price(*CONTRACTS[name], max_evaluations=2**15)
    assert_close(smoothed, bare.value, 0.01 * bare.value, slack=4 * bare.stderr)


@pytest.mark.parametrize("method", ["stratified", "latin", "plain"])
def test_every_method_prices(method):
    best = price(fi.Asian(100, 1, 4))
    assert_close(price(fi.Asian(100, 1, 4), method=method), best.value, 1e-3, slack=4 * best.stderr)


@given(
    st.floats(20, 300),
    st.floats(0.01, 2),
    st.floats(-0.05, 0.2),
    st.floats(0.01, 10),
    st.booleans(),
)
def test_europeans_are_exact(strike, vol, rate, maturity, put):
    assume(abs(math.log(strike / 100)) < 5 * vol * maturity**0.5)
    model = fi.BlackScholes(100, vol, rate, 0.01)
    truth = black_scholes(100, strike, vol, rate, 0.01, maturity)
    truth -= put * (100 * math.exp(-0.01 * maturity) - strike * math.exp(-rate * maturity))
    estimate = price(fi.European(strike, maturity, put), model, max_evaluations=200)
    assert_close(estimate, truth, 1e-12, slack=1e-12)


@pytest.mark.parametrize(
    "kind",
    [
        int,
        float,
        lambda x: [x],
        np.array,
        np.float32,
        torch.tensor,
        lambda x: torch.nn.Parameter(torch.tensor(float(x))),
    ],
)
def test_numbers_of_any_type_give_the_same_price(kind):
    model = fi.BlackScholes(kind(100), kind(1), kind(0))
    assert_close(
        price(fi.European(kind(100), kind(2)), model),
        black_scholes(vol=1, rate=0, maturity=2),
        1e-12,
    )


@pytest.mark.parametrize(
    "option",
    [fi.European(90, 1), fi.Digital(90, 1), fi.Barrier(fi.European(90, 1), 120, "up-out", 4)],
)
def test_no_volatility(option):
    model, digital = fi.BlackScholes(100, 0, 0.05), isinstance(option, fi.Digital)
    assert_close(
        price(option, model),
        math.exp(-0.05) if digital else 100 - 90 * math.exp(-0.05),
        0,
        slack=1e-12,
    )
    greeks = fi.greeks(option, model, max_evaluations=2**12, seed=0)
    assert_close(greeks["delta"], 0 if digital else 1, 1e-9)
    assert all(greek.value.isfinite() for greek in greeks.values())


@pytest.mark.parametrize("model", [BS, HESTON])
@pytest.mark.parametrize(
    "option", [fi.European(90, 0), fi.Asian(90, 0, 3), fi.Asian(90, 0, 3, continuous=True)]
)
def test_no_time(option, model):
    assert_close(price(option, model), 10, 0, slack=1e-12)
    assert_close(fi.greeks(option, model, max_evaluations=2**12, seed=0)["delta"], 1, 1e-9)


def test_negative_rates_and_strikes_and_huge_volatility():
    assert_close(
        price(fi.European(100, 1), fi.BlackScholes(100, 2, -0.03)),
        black_scholes(vol=2, rate=-0.03),
        1e-12,
    )
    mean = sum(100 * math.exp(0.05 * i / 4) for i in range(1, 5)) / 4
    truth = [math.exp(-0.05) * (mean - strike) for strike in (0, -10)]
    assert_close(
        price(fi.Asian([0, -10], 1, 4), fi.BlackScholes(100, 2, 0.05)), truth, 1e-9, slack=1e-12
    )
    wild = fi.Asian(100, 5, 12), fi.BlackScholes(100, 2, 0.05)
    bare = ts.integrate(fi.Payoff(*wild), dtype=F64, seed=0)
    for dtype in (F64, torch.float32):
        assert_close(price(*wild, dtype=dtype), bare.value, 0.02, slack=4 * bare.stderr)


@pytest.mark.parametrize(
    ("build", "name"),
    [
        (lambda: fi.BlackScholes(100, -0.2), "vol"),
        (lambda: fi.BlackScholes(-1, 0.2), "spot"),
        (lambda: fi.BlackScholes(100, 0.2, float("nan")), "rate"),
        (lambda: fi.BlackScholes("high", 0.2), "spot"),
        (lambda: fi.BlackScholes([1, 2], [0.1, 0.2, 0.3]), "spot, vol"),
        (
            lambda: fi.BlackScholes([1, 2], 0.1, correlation=[[1, 0.2], [0.3, 1]]),
            "correlation .* symmetric",
        ),
        (lambda: fi.BlackScholes([1, 2], 0.1, correlation=[0.5, 0.5]), "correlation"),
        (
            lambda: fi.BlackScholes(
                [1] * 3, 0.1, correlation=[[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]]
            ),
            "eigenvalue is -0.8",
        ),
        (lambda: fi.Heston(100, 0.04, 1, 0.04, 0.5, -1.1), "rho"),
        (lambda: fi.Heston(100, -0.04, 1, 0.04, 0.5, 0), "v0"),
        (lambda: fi.European(float("nan"), 1), "strike"),
        (lambda: fi.European(100, -1), "maturity"),
        (lambda: fi.European(100, 1, "put"), "put"),
        (lambda: fi.Asian(100, 1, [0.5, 0.2]), "fixings"),
        (lambda: fi.Asian(100, 1, [0.5, 1.2]), "fixings"),
        (lambda: fi.Asian(100, 1, 0), "fixings"),
        (lambda: fi.Asian(100, 1, 0.5), "fixings"),
        (lambda: fi.Asian(100, 1, 4, average="mean"), "average"),
        (lambda: fi.Barrier(fi.European(100, 1), 120, "out", 1), "kind"),
        (lambda: fi.Barrier(fi.European(100, 1), 120, "up-out", [2]), "monitoring"),
        (lambda: fi.price(fi.Basket(100, 1, [1, 1]), THREE), "weights"),
        (lambda: fi.price(fi.European(100, 1), THREE), "Basket"),
        (lambda: fi.price(BS, fi.European(100, 1)), "option"),
    ],
)
def test_bad_arguments_are_named(build, name):
    with pytest.raises((ValueError, TypeError), match=name):
        build()


def test_a_parameter_moved_out_of_range_is_refused():
    model = fi.BlackScholes(100, torch.nn.Parameter(torch.tensor(0.2)))
    model.vol.data.fill_(-0.1)
    with pytest.raises(ValueError, match="vol"):
        price(fi.European(100, 1), model)


def test_perfectly_correlated_assets():
    model = fi.BlackScholes([100, 50], 0.2, 0.05, correlation=1)
    assert_close(price(fi.Basket(100, 1, [0.5, 1]), model), black_scholes(), 1e-9, slack=1e-10)
    assert_close(price(fi.Basket(100, 1, [2, -2]), model), black_scholes(), 1e-3)
    with pytest.warns(ts.AccuracyWarning, match="singular"):
        greeks = fi.greeks(fi.Basket(100, 1, [0.5, 1]), model, max_evaluations=2**12, seed=0)
    assert "correlation" not in greeks and greeks["delta"].value.shape == (2,)


def test_all_fixings_past():
    assert_close(
        price(fi.Asian(100, 1, [], past=[100, 110, 120])), 10 * math.exp(-0.05), 0, slack=1e-12
    )


def test_payment_is_discounted_from_maturity():
    assert_close(
        price(fi.Asian(100, 1, [0.5])), black_scholes(maturity=0.5) * math.exp(-0.025), 1e-12
    )


@pytest.mark.parametrize("monitoring", [4, [0, 0.5, 1], [0]])
@pytest.mark.parametrize(("side", "level"), [("up", 95), ("up", 100), ("down", 105), ("down", 80)])
@pytest.mark.filterwarnings("ignore:f was 0")
def test_in_and_out_add_up_wherever_the_spot_is(side, level, monitoring):
    knocked_in, out = (
        price(fi.Barrier(fi.European(90, 1), level, f"{side}-{way}", monitoring))
        for way in ("in", "out")
    )
    assert_close(
        knocked_in, black_scholes(strike=90) - out.value, 0.01, slack=4 * out.stderr + 1e-12
    )
    assert (out.value == 0) == (monitoring != 4 and level != 80)


def test_dates_that_differ_by_rounding_are_one():
    days = [day * (1 / 252) for day in range(1, 66)]
    option = fi.Barrier(fi.Asian(100, 65 / 252, 65), 120, "up-out", torch.tensor(days))
    assert fi.Payoff(option, BS).dim == 65
    assert fi.Payoff(option, fi.Heston(100, 0.04, 2, 0.05, 0.5, -0.6, steps=65)).dim == 2 * 65


def test_parameters_of_one_element_and_float32_lose_nothing():
    def parameter(x):
        return torch.nn.Parameter(torch.tensor([x]))

    numbers = (100.0, 0.0625, 2.0, 0.125, 0.5, -0.5, 0.03125)
    heston = partial(fi.Heston, steps=9)  # or a gradient would call for a finer grid
    for kind, given_numbers in ((fi.BlackScholes, numbers[::3]), (heston, numbers)):
        prices = [
            price(
                fi.Barrier(fi.Asian(100, wrap(1.0), 3), wrap(130.0), "up-out", 1),
                kind(*map(wrap, given_numbers)),
                max_evaluations=4096,
            ).value
            for wrap in (float, parameter)
        ]
        assert prices[0].shape == prices[1].shape == () and prices[0] == prices[1]
        prices[1].backward()


def test_a_float32_network_as_an_option():
    class Learned(fi.Option):
        def __init__(self):
            super().__init__(1, 2)
            self.layer = torch.nn.Linear(2, 1)

        def forward(self, prices):
            return self.layer(prices[:, :, 0])[:, 0]

    for dtype in (torch.float32, F64):
        option = Learned()
        price(option, dtype=dtype).value.backward()
        assert option.layer.weight.grad[0].tolist() == pytest.approx(
            [100 * math.exp(-0.025), 100], rel=1e-3
        )


@pytest.mark.parametrize("option", [fi.European(1e6, 1), fi.Asian(1e6, 1, 12)])
def test_a_call_struck_out_of_reach_is_zero_and_warns(option):
    with pytest.warns(ts.AccuracyWarning, match="0 on every draw"):
        assert price(option).value == 0


def test_a_far_barrier_that_the_run_may_miss_is_within_the_error_bar():
    """The basket must rise to the level and then fall below the strike. That is worth 1e-6."""
    basket = fi.Basket(95, 1, [0.5, 0.5], put=True)
    model = fi.BlackScholes([100, 100], [0.15, 0.18], 0.02, correlation=0.7)
    knocked_in = fi.price(fi.Barrier(basket, 138, "up-in", 10), model, seed=0)
    truth = fi.price(basket, model, max_evaluations=2**16, seed=0).value - knocked_in.value
    for seed in range(3):
        found = fi.price(fi.Barrier(basket, 138, "up-out", 10), model, seed=seed)
        assert_close(found, truth, 5e-5, slack=4 * knocked_in.stderr)
