"""With `steps=None`, prices and Greeks are those of continuous time, within their error bars."""

import math
from functools import partial

import numpy as np
import pytest
import torch
from scipy.stats import norm

import torchstrat as ts
from helpers import assert_close, black_scholes
from studies.cases import processes
from studies.cases.random_processes import STEPPING, own
from studies.oracles.diffusions import HestonNumbers, Strip, by_differences
from studies.oracles.heston import heston_barrier
from torchstrat import finance as fi
from torchstrat.finance.numerics.extrapolation import remainders

F64 = torch.float64
CALL, SMALL = fi.European(100, 1), {"max_evaluations": 2**14, "seed": 0}
DOWN_OUT = fi.Barrier(CALL, 90, "down-out", "continuous")
POWER_LAW = fi.LocalVol(100, partial(processes.power_law, 0.25, -0.7, 100), 0.03)
DUPIRE = partial(processes.dupire, 0.2, 1.0, -0.7, 100, 0.03)
INDEX = HestonNumbers(100, 0.19, 16, 0.075, 3.4, -0.51, 0.03)


def earnings(time, prices):
    return torch.where((time >= 9 / 365) & (time < 10 / 365), 1.2, 0.25)


def earnings_in_python(time, prices):
    return 1.2 if 9 <= 365 * time < 10 else 0.25


# Each with its price, by finite differences, a transform or a closed form, and the widest error.
KNOWN = {
    "power law": (own(Strip(95, 2, 4, -1)), POWER_LAW, 6.693582, 5e-3),
    "barrier on dates": (fi.Barrier(CALL, 85, "down-out", 8), POWER_LAW, 10.79485, 2e-2),
    "Dupire": (own(Strip(110, 1, 4, 1)), fi.LocalVol(100, DUPIRE, 0.03), 2.421155, 8e-3),
    "earnings": (fi.European(100, 0.5), fi.LocalVol(100, earnings, 0.03), 8.167793, 2e-4),
    "earnings, with no batch of times": (
        fi.European(100, 0.5),
        fi.LocalVol(100, earnings_in_python, 0.03),
        8.167793,
        2e-4,
    ),
    "reaches 0": (fi.European(100, 2), fi.LocalVol(100, lambda t, s: 4 / s.sqrt()), 22.33834, 1e-2),
    "Heston, geometric": (
        own(Strip(100, 2, 8, 1), True),
        fi.Heston(100, 0.04, 1.5, 0.05, 0.9, -0.7, 0.03),
        7.704153,
        4e-2,
    ),
    "Heston at an index": (
        CALL,
        fi.Heston(*INDEX),
        INDEX.price(Strip(100, 1, 1, 1), False, 12),
        4e-2,
    ),
    "Stein-Stein": (
        CALL,
        processes.SteinStein(100, 0.03, 2, vol=0.2, kappa=1, xi=0.2, rho=-0.5),
        7.889496,
        4e-2,
    ),
    "short rate": (
        fi.European(100, 5),
        processes.Hybrid(100, 0.03, 2, vol=0.25, kappa=0.2, theta=0.04, xi=0.015, rho=0.3),
        29.597624,
        2e-2,
    ),
    # Bachelier's put, less its reflection in 0.
    "absorbed": (
        fi.European(50, 1, put=True),
        processes.Elastic(100, 0, 1, vol=0.6, power=0.0),
        sum(x * 60 * (norm.pdf(d) + d * norm.cdf(d)) for x, d in ((1, -50 / 60), (-1, -150 / 60))),
        6e-2,
    ),
    # Linetsky (2004), case 5.
    "continuous Asian": (
        fi.Asian(2, 1, 4, continuous=True),
        fi.BlackScholes(2, 0.5, 0.05),
        0.2464156905,
        1e-5,
    ),
}


@pytest.mark.parametrize("name", KNOWN)
def test_known_prices(name):
    option, model, truth, widest = KNOWN[name]
    found = fi.price(option, model, **SMALL)
    assert_close(found, truth, widest, slack=5e-7 * truth)
    assert found.evaluations <= 2**14


@pytest.mark.usefixtures("no_controls")
@pytest.mark.parametrize("name", ["power law", "Dupire", "Heston, geometric", "Stein-Stein"])
def test_known_prices_on_paths_alone(name):
    option, model, truth, widest = KNOWN[name]
    found = fi.price(option, model, max_evaluations=2**15, seed=0)
    assert_close(found, truth, widest, slack=5e-7 * truth)


def test_the_oracles_give_the_known_prices():
    def vol(time, prices):
        return POWER_LAW.vol(time, torch.from_numpy(prices)).numpy()

    for trade, truth in (
        (Strip(95, 2, 4, -1), 6.693582),
        (Strip(100, 1, 8, 1, barrier=85), 10.79485),
    ):
        assert by_differences(trade, vol, 100, 0.03, 240)[0] == pytest.approx(truth, abs=1e-4)
    numbers = HestonNumbers(100, 0.04, 1.5, 0.05, 0.9, -0.7, 0.03)
    assert numbers.price(Strip(100, 2, 8, 1), True, 12) == pytest.approx(7.704153, abs=1e-6)


def test_fixed_steps_keep_their_bias():
    option, _, truth, _ = KNOWN["Dupire"]
    found = fi.price(option, fi.LocalVol(100, DUPIRE, 0.03, steps=16), **SMALL)
    assert found.value - truth > 20 * found.stderr


def test_a_short_and_smooth_event_is_found():
    def vol(time, prices):
        return (0.25**2 + 2 * (-(((time - 0.3) * 730) ** 2) / 2).exp()).sqrt()

    truth = black_scholes(vol=(0.25**2 + 2 * (2 * math.pi) ** 0.5 / 730) ** 0.5)
    assert_close(fi.price(CALL, fi.LocalVol(100, vol, 0.05), **SMALL), truth, 0.02)


@pytest.mark.parametrize("knots", [(), [0.5]])
def test_time_decay_across_a_jump_of_the_vol(knots):
    model = fi.LocalVol(100, lambda t, s: torch.where(t < 0.5, 0.35, 0.15), 0.03, knots=knots)
    found = fi.greeks(CALL, model, which=["time_decay"], **SMALL)["time_decay"]
    assert_close(found, -10.2331, 0.03, slack=5e-5)


@pytest.mark.usefixtures("no_controls")
def test_a_tolerance_counts_the_bias():
    option, model, truth, _ = KNOWN["power law"]
    found = fi.price(option, model, atol=2e-3, seed=0)
    assert found.converged and abs(found.value - truth) < 2e-3 and 2 * found.stderr < 2e-3


def test_a_tolerance_that_no_grid_meets_is_reported():
    class Rough(processes.Equation):
        """No noise, and a drift whose integral converges with order one half."""

        def initial_state(self):
            return self.spot.log()[None]

        def drift(self, time, state):
            return 0.05 * time.rsqrt() + 0 * state

        def diffusion(self, time, state):
            return 0 * state[:, :, None]

    with pytest.warns(ts.AccuracyWarning, match="4,096 steps"):
        found = fi.price(CALL, Rough(100, 0, 1), atol=1e-8, max_evaluations=2**11, seed=0)
    assert not found.converged
    assert_close(found, 100 * math.expm1(0.1), 0.2)


def test_a_continuous_barrier_under_heston():
    numbers = 100, 0.04, 1.5, 0.04, 0.5, -0.7, 0.05
    truth = heston_barrier(100, 1, 90, *numbers)
    found = fi.price(DOWN_OUT, fi.Heston(*numbers), max_evaluations=2**16, seed=0)
    assert_close(found, truth, 0.04, slack=5e-3)


def test_a_continuous_barrier_under_merton():
    """The reference steps from jump to jump, which leaves no bias."""
    rng, draws = np.random.default_rng(0), 2**19
    logs, alive, left = np.zeros(draws), np.ones(draws), np.ones(draws)
    wall, drift = math.log(0.9), 0.05 - 0.02 - 2 * math.expm1(-0.1 + 0.2**2 / 2)
    while left.any():
        span = np.minimum(rng.exponential(0.5, draws), left)
        after = logs + drift * span + 0.2 * span**0.5 * rng.normal(size=draws)
        room = (logs - wall).clip(0) * (after - wall).clip(0)
        alive *= -np.expm1(-2 * room / (0.04 * span + 1e-30))
        left = left - span
        logs = after + (left > 0) * rng.normal(-0.1, 0.2, draws)
    paid = alive * (100 * np.exp(logs) - 100).clip(0) * math.exp(-0.05)
    found = fi.price(
        DOWN_OUT, fi.Merton(100, 0.2, 2, -0.1, 0.2, 0.05), max_evaluations=2**15, seed=0
    )
    assert_close(found, paid.mean(), 0.15, slack=3 * paid.std() / draws**0.5)


def test_a_continuous_geometric_average_with_its_greeks():
    def exact(spot=100.0, today=0.0):
        left = 1 - today
        mean, variance = math.log(spot) + 0.03 * left**2 / 2, 0.04 * left**3 / 3
        forward = math.exp(mean + variance / 2)
        return math.exp(-0.05 * left) * black_scholes(forward, vol=variance**0.5, rate=0)

    option = fi.Asian(100, 1, 3, continuous=True, average="geometric")
    found = fi.greeks(option, fi.BlackScholes(100, 0.2, 0.05), which=["delta", "time_decay"])
    assert_close(found["price"], exact(), 1e-6)
    assert_close(found["delta"], (exact(100.001) - exact(99.999)) / 0.002, 1e-6, slack=1e-8)
    assert_close(
        found["time_decay"], (exact(today=1e-5) - exact(today=-1e-5)) / 2e-5, 1e-4, slack=1e-7
    )


def test_a_continuous_average_behind_a_barrier_and_across_a_dividend():
    model = fi.BlackScholes(100, 0.2, 0.05, cash_dividends=[(0.3, 5)])
    option = fi.Barrier(fi.Asian(0, 1, 2, continuous=True), 1e6, "up-out", 3)
    forward = (100 * math.expm1(0.05) - 5 * math.expm1(0.035)) / 0.05
    found = fi.price(option, model, max_evaluations=2**16, seed=0)
    assert_close(found, forward * math.exp(-0.05), 1e-2)


def test_a_bermudan_under_heston_sees_the_variance():
    option = fi.Bermudan(fi.European(105, 1, put=True), 12)
    found = fi.price(
        option, fi.Heston(100, 0.09, 1, 0.09, 1, -0.6, 0.08), max_evaluations=2**17, seed=0
    )
    assert_close(found, 9.4259, 0.03)
    assert found.value == pytest.approx(9.4259, rel=3e-3)


def test_scenarios_share_their_grid_and_their_draws():
    models = [fi.LocalVol(spot, POWER_LAW.vol, 0.03) for spot in (99.99, 100.01)]
    down, up, plain = fi.price(CALL, [*models, fi.BlackScholes(100, 0.2, 0.05)], **SMALL).value
    delta = fi.greeks(CALL, POWER_LAW, which=["delta"], **SMALL)["delta"]
    assert_close(delta, (up - down) / 0.02, 1e-3, slack=2e-3)
    assert plain == pytest.approx(black_scholes(), abs=0.02)


def test_a_gradient_on_the_prices_own_points_has_little_bias():
    """A bond's slope in today's rate is -B times its price."""
    rate = torch.tensor(0.03, dtype=F64, requires_grad=True)
    model = processes.Hybrid(100, rate, 2, vol=0.2, kappa=1.0, theta=0.04, xi=0.01, rho=0.0)
    bond = fi.price(fi.Digital(0, 2), model, max_evaluations=2**12, seed=0).value
    slope = torch.autograd.grad(bond, rate)[0] / bond
    assert slope.item() == pytest.approx(math.expm1(-2), rel=0.015)


def test_greeks_of_scenarios_that_take_different_methods():
    models = [fi.LocalVol(100, lambda t, s: 0.2), fi.Heston(100, 0.04, 1, 0.04, 0, 0)]
    found = fi.greeks(fi.Digital(100, 1), models, which=["delta"], max_evaluations=2**13, seed=0)
    assert_close(found["delta"], norm.pdf(0.1) / 20, 3e-3)


@pytest.mark.parametrize(
    "options",
    [{"max_evaluations": n} for n in (8, 100, 1000)]
    + [{"method": x} for x in ("plain", "latin", "stratified")],
)
def test_any_budget_and_any_method(options):
    found = fi.price(own(Strip(0, 1, 1, 1)), POWER_LAW, **SMALL | options)
    assert_close(found, 100, 200 / found.evaluations**0.5)
    assert found.evaluations <= (SMALL | options)["max_evaluations"]


def test_callbacks_see_the_corrected_estimate_and_a_warm_start_keeps_its_grid():
    steps = []
    option = fi.Lookback(100, 1, 4)
    first = fi.price(option, POWER_LAW, callbacks=[steps.append], **SMALL)
    assert steps[-1].estimate.value == first.value
    second = fi.price(option, POWER_LAW, warm_start=first, **SMALL)
    assert second.warm_starts[0]["reuses"] == 1


def test_levels_on_which_no_path_crosses_a_jump_are_not_taken_for_exact(monkeypatch):
    """The discounts differ on every path, so the differences are never quite 0."""
    case, rounds = STEPPING["own process"](np.random.default_rng([213, 23])), []
    monkeypatch.setattr(
        "torchstrat.finance.running.study.remainders",
        lambda measured, finest: rounds.append(measured) or remainders(measured, finest),
    )
    for seed in range(4):
        rounds.clear()
        case.judged({"max_evaluations": 2**15, "seed": seed})
        assert (rounds[0].noise * rounds[0].draws > 0.5).all()  # the digital pays 1
