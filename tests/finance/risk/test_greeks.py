import dataclasses
import math

import pytest
import torch
from scipy.stats import norm

from helpers import assert_close, black_scholes
from torchstrat import finance as fi

F64 = torch.float64
OPTIONS = {"max_evaluations": 2**14, "seed": 0}
NUMBERS = {"spot": 100.0, "vol": 0.2, "rate": 0.05, "dividend": 0.01}
HESTON = {
    "spot": 100.0,
    "v0": 0.04,
    "kappa": 1.5,
    "theta": 0.05,
    "xi": 0.7,
    "rho": -0.6,
    "rate": 0.03,
}
BASKET = {"spot": [100.0, 90.0], "vol": [0.2, 0.3], "rate": 0.03, "correlation": 0.4}
KEYS = {"spot": "delta", "vol": "vega", "rate": "rho", "rho": "correlation"}


def digital(spot, vol, rate, dividend):
    return math.exp(-rate) * norm.cdf((math.log(spot / 100) + rate - dividend) / vol - vol / 2)


def geometric(spot, vol, rate, dividend, count=4):
    mean = (rate - dividend - vol**2 / 2) * (count + 1) / (2 * count)
    variance = vol**2 * (count + 1) * (2 * count + 1) / (6 * count**2)
    return black_scholes(spot, 100, variance**0.5, rate, rate - mean - variance / 2)


class OwnDigital(fi.Option):
    def forward(self, prices):
        return (prices[:, -1, 0] > 100).to(prices.dtype)


class OwnCall(fi.Option):
    def forward(self, prices):
        return (prices[:, -1, 0] - 100).relu()


class DetachedCall(fi.Option):
    def forward(self, prices):
        return (prices[:, -1, 0].detach() - 100).relu()


class CallWithSmallJump(fi.Option):
    def forward(self, prices):
        return (prices[:, -1, 0] - 100).relu() + 0.5 * (prices[:, -1, 0] > 100)


def call(**numbers):
    return black_scholes(**numbers)


@pytest.mark.parametrize(
    ("option", "formula", "precision"),
    [
        (fi.European(100, 1), call, 1e-10),
        (fi.Digital(100, 1), digital, 1e-10),
        (fi.Asian(100, 1, 4, average="geometric"), geometric, 1e-10),
        (OwnCall(1), call, 0.02),
        (OwnDigital(1), digital, 0.02),
        (DetachedCall(1, 2), call, 0.02),
        (CallWithSmallJump(1), lambda **n: call(**n) + 0.5 * digital(**n), 0.02),
    ],
    ids=lambda x: type(x).__name__ if isinstance(x, fi.Option) else "",
)
def test_against_closed_forms(option, formula, precision):
    greeks = fi.greeks(option, fi.BlackScholes(**NUMBERS), max_evaluations=2**16, seed=0)

    def bumped(name, step):
        return formula(**NUMBERS | {name: NUMBERS[name] + step})

    truths = {
        KEYS.get(name, name): (bumped(name, 1e-5) - bumped(name, -1e-5)) / 2e-5 for name in NUMBERS
    }
    truths["price"] = formula(**NUMBERS)
    truths["gamma"] = (bumped("spot", 0.01) + bumped("spot", -0.01) - 2 * truths["price"]) / 1e-4
    assert greeks.keys() == truths.keys()
    for name, truth in truths.items():
        assert_close(greeks[name], truth, precision * abs(truth), slack=1e-6 * abs(truth))


def test_the_delta_of_a_digital():
    delta = fi.greeks(fi.Digital(100, 1), fi.BlackScholes(100, 0.2, 0.05), **OPTIONS)["delta"]
    assert_close(delta, 0.018762, 1e-12, slack=5e-7)


def heston(**numbers):
    return fi.Heston(**numbers, steps=4)


@pytest.mark.parametrize(
    ("option", "kind", "numbers"),
    [
        (fi.Asian([95, 105], 1, [0, 0.4, 1]), fi.BlackScholes, NUMBERS),
        (fi.Barrier(fi.Asian(95, 1, 3), 120, "up-out", 1), fi.BlackScholes, NUMBERS),
        (fi.Barrier(fi.European(100, 1), 92, "down-out", 3), fi.BlackScholes, NUMBERS),
        (fi.Basket([90, 100], 1, [0.5, 0.5]), fi.BlackScholes, BASKET),
        (fi.Basket(5, 1, [1, -1], put=True), fi.BlackScholes, BASKET),
        (fi.Barrier(fi.Basket(90, 1, [0.5, 0.5]), 115, "up-out", 1), fi.BlackScholes, BASKET),
        (fi.Asian(100, 1, 2), heston, HESTON),
        (fi.Digital(100, 1), heston, HESTON),
    ],
    ids=[
        "asian",
        "barrier at expiry",
        "barrier on dates",
        "basket",
        "spread",
        "basket barrier",
        "heston",
        "heston digital",
    ],
)
def test_against_bumped_prices(option, kind, numbers):
    greeks = fi.greeks(option, kind(**numbers), max_evaluations=2**15, seed=0)

    def model(name, step):
        moved = torch.tensor(numbers[name], dtype=F64)
        moved.view(-1)[-1] += step
        return kind(**numbers | {name: moved})

    # Independent runs, in each of which all the bumps get the same draws.
    steps = {name: 0.5 if name == "spot" else 1e-3 for name in numbers}
    bumps = [("spot", 0), *((name, side * x) for name, x in steps.items() for side in (1, -1))]
    models, options = [model(*x) for x in bumps], {"method": "latin", "max_evaluations": 2**11}
    runs = torch.stack([fi.price(option, models, seed=s, **options).value for s in range(8)], 1)
    bumped = dict(zip(bumps, runs, strict=True))

    def compare(greek, samples, per_asset):
        value, stderr = ((x[..., -1] if per_asset else x) for x in (greek.value, greek.stderr))
        # Student's t with 7 degrees of freedom has at 8.5 the tail that a normal has at 4.
        noise = 8.5 * samples.std(0) / 8**0.5 + 4 * stderr
        assert ((value - samples.mean(0)).abs() < noise + 2e-3 * value.abs()).all()
        return (noise / value.abs()).max()

    for name, number in numbers.items():
        step = steps[name]
        up, down = bumped[name, step], bumped[name, -step]
        noise = compare(
            greeks[KEYS.get(name, name)], (up - down) / (2 * step), isinstance(number, list)
        )
        if name == "spot":
            assert noise < 0.1
            compare(
                greeks["gamma"],
                (up + down - 2 * bumped[name, 0]) / step**2,
                isinstance(number, list),
            )


@pytest.mark.parametrize("method", ["auto", "stratified", "latin", "plain"])
def test_backward_gives_the_same_derivatives(method):
    option, mix = (
        fi.Barrier(fi.Asian([90, 100], 1, 3), 125, "up-out", 1),
        torch.tensor([1.0, -2.0], dtype=F64),
    )
    model = fi.BlackScholes(*(torch.nn.Parameter(torch.tensor(x)) for x in NUMBERS.values()))
    options = {"method": method, "max_evaluations": 2**15, "seed": 0}
    greeks = fi.greeks(option, model, **options)
    assert model.spot.grad is None and greeks["delta"].evaluations <= 2**16
    (fi.price(option, model, **options).value @ mix).backward()
    for name, parameter in model.named_parameters():
        greek = greeks[KEYS.get(name, name)]
        noise = 2**0.5 * greek.stderr @ mix.abs()
        assert (
            abs(parameter.grad - greek.value @ mix) < 4 * noise + 1e-6
            and noise < 0.05 * greek.value.abs().max()
        )


def test_backward_reaches_the_options_numbers_and_shared_tensors():
    strike, maturity, level = (
        torch.tensor(x, dtype=F64, requires_grad=True) for x in (100.0, 1.0, 0.2)
    )
    estimate = fi.price(
        fi.European(strike, maturity), fi.BlackScholes(100, level, level / 4), **OPTIONS
    )
    level.data.fill_(9.0)  # the price was taken before this
    estimate.value.backward()
    for leaf, moved in (
        (strike, lambda h: call(strike=100 + h)),
        (maturity, lambda h: call(maturity=1 + h)),
        (level, lambda h: call(vol=0.2 + h, rate=0.05 + h / 4)),
    ):
        assert float(leaf.grad) == pytest.approx((moved(1e-5) - moved(-1e-5)) / 2e-5, rel=1e-6)


@pytest.mark.parametrize("method", ["auto", "sobol"], ids=["own run", "the same points"])
def test_backward_keeps_no_draws(method):
    def saved_numbers(evaluations):
        sizes, vol = [0], torch.tensor(0.2, requires_grad=True)
        with torch.autograd.graph.saved_tensors_hooks(
            lambda x: sizes.append(x.numel()) or x, lambda x: x
        ):
            fi.price(
                fi.Asian(100, 1, 4),
                fi.BlackScholes(100, vol),
                max_evaluations=evaluations,
                method=method,
                batch_size=256,
                seed=0,
            ).value.backward()
        return max(sizes)

    assert saved_numbers(2**16) == saved_numbers(2**15) <= 256 * 4


def test_a_tolerance_applies_to_every_greek():
    greeks = fi.greeks(fi.Asian(100, 1, 4), fi.BlackScholes(**NUMBERS), atol=1e-4, seed=0)
    assert all(g.converged and g.interval()[1] - g.value <= 1e-4 for g in greeks.values())


@pytest.mark.parametrize("option", [OwnDigital(1), DetachedCall(1), fi.Digital(100, 1)])
def test_a_model_with_no_density_gets_differences(option):
    def model(spot):
        return heston(**HESTON | {"spot": spot, "rho": -1})

    spot = torch.tensor(100.0, requires_grad=True)
    down, up = fi.price(option, [model(99), model(101)], max_evaluations=2**17, seed=1).value
    delta = fi.greeks(option, model(spot), which=["delta"], **OPTIONS)["delta"]
    fi.price(option, model(spot), **OPTIONS).value.backward()
    for found in (delta, dataclasses.replace(delta, value=spot.grad)):
        assert_close(found, (up - down) / 2, 0.05 * (up - down) / 2)


def test_likelihood_ratios_cover_correlated_assets():
    class OwnBasketBarrier(fi.Option):
        def forward(self, prices):
            value = prices[:, 0].mean(1)
            return (value - 90).relu() * (value < 115)

    model = fi.BlackScholes(**BASKET)
    exact = fi.greeks(fi.Barrier(fi.Basket(90, 1, [0.5, 0.5]), 115, "up-out", 1), model, **OPTIONS)
    for name, greek in fi.greeks(OwnBasketBarrier(1), model, max_evaluations=2**17, seed=0).items():
        assert_close(
            greek,
            exact[name].value,
            0.1 * exact[name].value.abs().max(),
            slack=4 * exact[name].stderr,
        )
