"""Portfolios of calls as control variates, under models in continuous time."""

import math
from functools import partial

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from helpers import assert_close
from studies.cases import processes
from studies.cases.random_contracts import Own
from studies.cases.random_processes import own
from studies.oracles.diffusions import HestonNumbers, Strip
from torchstrat import finance as fi
from torchstrat.finance.controls.choice import with_controls
from torchstrat.finance.risk.methods import DerivativeMethod
from torchstrat.finance.risk.risk_factors import factors_of_tensors
from torchstrat.finance.running.book import Book
from torchstrat.finance.simulation.portfolio import Portfolio

F64 = torch.float64
SMALL = {"max_evaluations": 2**14, "seed": 0}
WILD = HestonNumbers(100, 0.04, 1.5, 0.05, 0.9, -0.7, 0.03)
MILD = HestonNumbers(100, 0.04, 2, 0.04, 0.5, -0.7, 0.02)
SKEW = partial(processes.power_law, 0.25, -0.7, 100)
PUTS, GEOMETRIC = own(Strip(95, 2, 4, -1)), own(Strip(100, 2, 8, 1), True)
CLIQUET = fi.Cliquet(2, 8, -0.05, 0.05, global_floor=-10)


def as_process(n, kind=processes.TruncatedHeston):
    return kind(100, n.rate, 2, vol=n.v0**0.5, kappa=n.kappa, theta=n.theta, xi=n.xi, rho=n.rho)


def control_of(option, model, derivatives=False):
    book = Book(option, model, SMALL)
    return with_controls(book.groups[0].plans, book.settings, derivatives)[0][0].simulation.control


# The prices are by finite differences and by transform. Paths alone err 10 to 100 times more.
@pytest.mark.parametrize(
    ("option", "model", "truth", "widest"),
    [
        (PUTS, fi.LocalVol(100, SKEW, 0.03), 6.693583, 4e-4),
        (PUTS, processes.LogPrice(100, 0.03, SKEW), 6.693583, 4e-4),
        (GEOMETRIC, fi.Heston(*WILD), 7.704153, 1e-3),
        (GEOMETRIC, as_process(WILD), 7.704153, 2e-3),
        (CLIQUET, fi.Heston(*MILD), 5.389178, 3e-3),
        (CLIQUET, as_process(MILD), 5.389178, 2e-2),
    ],
)
def test_a_payoff_that_calls_replicate(option, model, truth, widest):
    found = fi.price(option, model, **SMALL)
    assert_close(found, truth, widest, slack=1e-6)
    assert found.evaluations <= 2**14


def test_greeks_and_gradients_add_those_of_the_control():
    trade, step, blur = Strip(95, 1, 3, -1), 1e-2, 1e-7  # the error of such differences
    spots = [MILD._replace(spot=100 + x).price(trade, False, 12) for x in (-step, 0, step)]
    down, up = (MILD._replace(xi=0.5 + x).price(trade, False, 12) for x in (-1e-4, 1e-4))
    found = fi.greeks(own(trade), fi.Heston(*MILD), which=["delta", "gamma", "xi"], **SMALL)
    assert_close(found["delta"], (spots[2] - spots[0]) / (2 * step), 1e-6, slack=blur)
    assert_close(found["gamma"], (spots[2] - 2 * spots[1] + spots[0]) / step**2, 1e-6, slack=blur)
    assert_close(found["xi"], (up - down) / 2e-4, 1e-4, slack=blur)
    for method in ("auto", "sobol"):  # a run of its own, and the price's points again
        xi = torch.tensor(0.5, dtype=F64, requires_grad=True)
        fi.price(
            own(trade), fi.Heston(*MILD._replace(xi=xi)), method=method, **SMALL
        ).value.backward()
        assert xi.grad.item() == pytest.approx((up - down) / 2e-4, abs=0.02)


def test_a_payoff_that_its_control_pays_exactly_keeps_its_pathwise_derivatives():
    book = Book(own(Strip(100, 1, 4, 1)), fi.Heston(*MILD), {"seed": 0})
    (plan,), _ = with_controls(book.groups[0].plans, book.settings, derivatives=True)
    factors = factors_of_tensors(plan, ["model.spot", "model.xi"])
    assert plan.control and not DerivativeMethod(plan, factors).differenced


def test_scenarios_share_one_portfolio():
    models = [fi.Heston(*WILD._replace(spot=x)) for x in (100, 100.1, 60)]
    truths = [WILD._replace(spot=x).price(Strip(100, 2, 8, 1), True, 12) for x in (100, 100.1, 60)]
    found = fi.price(GEOMETRIC, models, **SMALL)
    assert_close(found, truths, 1e-3)
    assert found.value[1] - found.value[0] == pytest.approx(truths[1] - truths[0], rel=5e-3)


def test_the_error_bar_allows_for_a_part_that_only_wide_paths_show():
    def pay(prices):
        rare = (prices[:, 0, 0] < 40) & (prices[:, 1, 0] < 30)
        return prices[:, 1, 0] + 20 * rare

    model = fi.LocalVol(100, lambda t, s: 0.25)
    truth = (
        100
        + fi.price(
            fi.Barrier(fi.Digital(30, 2, put=True), 40, "down-in", [1]), fi.BlackScholes(100, 0.25)
        ).value.item()
        * 20
    )
    for seed in range(3):
        assert_close(fi.price(Own(2, 2, pay), model, max_evaluations=2**13, seed=seed), truth, 0.02)


@pytest.mark.filterwarnings("ignore:f, in outputs .* too few effective draws")
def test_the_error_bar_of_a_greek_allows_for_how_fast_such_a_part_changes():
    """The few paths that are knocked out, and would have paid, are worth 2e-4."""
    model = fi.LocalVol(100, partial(processes.power_law, 0.35, -0.3, 100))
    truth = fi.greeks(fi.Barrier(fi.European(97, 0.15), 78, "down-out", 4), model, which=["vega"])
    option = own(Strip(97, 0.15, 4, 1, barrier=78))
    for seed in range(3):
        found = fi.greeks(option, model, which=["vega"], max_evaluations=2**14, seed=seed)
        assert_close(found["vega"], truth["vega"].value, 0.1)


@pytest.mark.parametrize("seed", range(3))
def test_the_gamma_of_what_a_control_leaves_beside_a_jump(seed):
    model, which = fi.Heston(100, 0.048, 1.2, 0.016, 2.8, -0.25, 0.036), ["delta", "gamma"]
    truths = fi.greeks(fi.Digital(104.2, 0.4), model, which=which)
    option = own(Strip(104.2, 0.4, 1, 1, digital=True))
    found = fi.greeks(option, model, which=which, max_evaluations=2**15, seed=seed)
    for name in which:
        assert_close(found[name], truths[name].value, 6e-3)


@pytest.mark.parametrize("seed", [1, 2])
def test_a_tolerance_is_met_by_the_error_bar_that_is_returned(seed, monkeypatch):
    """Here the price's error bounds the gamma's, far above what the gamma's own draws show."""
    model = fi.Heston(100, 0.048, 1.2, 0.016, 2.8, -0.25, 0.036)
    option = own(Strip(104.2, 0.4, 1, 1, digital=True))
    monkeypatch.setattr("torchstrat.finance.controls.replication._MOST_LEFT", 1)  # on any draws
    options = {"rtol": 0.1, "max_evaluations": 2**17, "seed": seed}
    gamma = fi.greeks(option, model, which=["gamma"], **options)["gamma"]
    assert gamma.converged and gamma.interval()[1] <= 1.1 * gamma.value


@pytest.mark.parametrize(
    "option", [fi.Asian(100, 1, 4), fi.Asian([90, 110], 2, [0, 1, 1.5], put=True, past=[95.0])]
)
def test_an_average_keeps_its_price_and_loses_most_of_its_error(option, request):
    found = fi.price(option, fi.Heston(*WILD), **SMALL)
    request.getfixturevalue("no_controls")
    plain = fi.price(option, fi.Heston(*WILD), max_evaluations=2**14, seed=1)
    assert_close(found, plain.value, plain.stderr / 2, slack=4 * plain.stderr)


def test_there_is_no_control_unless_its_price_is_known_and_it_fits():
    class Leveraged(processes.TruncatedHeston):
        def diffusion(self, time, state):
            bump = (state[:, 0] - math.log(115)).abs() < 0.1
            return super().diffusion(time, state) * (1 + 0.2 * bump[:, None, None])

    assert control_of(PUTS, as_process(MILD)) is not None
    assert control_of(PUTS, as_process(MILD), derivatives=True) is None
    assert control_of(PUTS, as_process(MILD, Leveraged)) is None
    assert control_of(PUTS, fi.Heston(*MILD, steps=8)) is None
    assert control_of(fi.Lookback(100, 1, 8), fi.Heston(*MILD)) is None
    assert control_of(own(Strip(170, 1, 2, 1)), fi.Heston(*MILD)) is None


def test_a_factor_whose_coefficients_change_in_time():
    class Stepped(processes.SteinStein):
        """Its vol has no noise that the price feels, and is doubled after half a year."""

        def drift(self, time, state):
            return torch.stack([-(self.scale(time) ** 2) / 2 + 0 * state[:, 1], -state[:, 1]], 1)

        def diffusion(self, time, state):
            return self.correlated(self.scale(time).expand(len(state)), self.xi.expand(len(state)))

        def scale(self, time):
            return self.vol * (1 + (time > 0.5))

    model, option = Stepped(100, 0, 2, vol=0.2, xi=0.3, rho=0.5), own(Strip(105, 1, 1, 1))
    assert control_of(option, model) is not None
    truth = fi.price(fi.European(105, 1), fi.BlackScholes(100, 0.1**0.5)).value
    assert_close(fi.price(option, model, **SMALL), truth, 1e-3)


@given(st.integers(0, 10**6))
def test_a_portfolio_pays_the_sum_of_its_calls(seed):
    def random(*shape):
        return torch.rand(shape, generator=generator, dtype=F64)

    generator = torch.Generator().manual_seed(seed)
    powers, strikes = (
        torch.nn.functional.pad(random(2, 3), (1, 0)),
        (2 * random(2, 4)).sort().values,
    )
    strikes[0, -1], amounts = math.inf, random(2, 4, 2) - 0.5
    amounts[0, -1] = 0
    portfolio, today = Portfolio(powers, strikes, amounts, random(2)), torch.ones((), dtype=F64)
    logs, slopes = random(3, 1) - 0.5, 0.3 * random(3, 1)
    x = torch.special.ndtri((torch.arange(20_000, dtype=F64) + 0.5) / 20_000)
    prices = (logs + slopes * x).exp().T
    calls = ((prices.log() @ powers[:, 1:].T).exp()[:, :, None] - strikes).relu()
    paid = portfolio.paid(today, prices)
    assert torch.allclose(paid, torch.tensordot(calls, amounts, 2) + portfolio.cash)
    assert torch.allclose(paid.mean(0), portfolio.on_line(today, logs, slopes)[0], atol=2e-3)
