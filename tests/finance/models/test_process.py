"""What the library derives from an equation, on a fixed grid."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchstrat as ts
from helpers import assert_close, black_scholes
from studies.cases.processes import Elastic, Equation, Hybrid
from studies.oracles.diffusions import HestonNumbers
from torchstrat import finance as fi
from torchstrat.finance.schemes.euler import Euler

F64 = torch.float64
CALL, SMALL = fi.European(100, 1), {"max_evaluations": 2**14, "seed": 0}


class Lognormal(Equation):
    """Correlated Black-Scholes assets, which Euler's steps in the logs follow exactly."""

    def initial_state(self):
        return self.spot.log().reshape(-1)

    def drift(self, time, state):
        return (self.rate - self.loadings.square().sum(1) / 2).expand_as(state)

    def diffusion(self, time, state):
        return self.loadings[None]


def flat(steps=2, kind=Lognormal):
    return kind(100, 0.05, 1, steps, loadings=[[0.2]])


def normals(draws, dim):
    return torch.randn(draws, dim, dtype=F64, generator=torch.Generator().manual_seed(0))


def test_a_fixed_grid_is_eulers_scheme_with_the_normals_in_time_order():
    model = Hybrid(100, 0.03, 2, 3, vol=0.25, kappa=0.2, theta=0.04, xi=0.015, rho=0.3)
    f, z = fi.Payoff(CALL, model), normals(5, 6)
    logs, rate, accrued = math.log(100), 0.03, 0
    for a, b in z.view(5, 3, 2).permute(1, 2, 0) / 3**0.5:
        after = rate + 0.2 * (0.04 - rate) / 3 + 0.015 * (0.3 * a + 0.91**0.5 * b)
        logs, accrued = logs + (rate - 0.25**2 / 2) / 3 + 0.25 * a, accrued + (rate + after) / 6
        rate = after
    assert f.dim == 6 and torch.allclose(f(z), (logs.exp() - 100).relu() * (-accrued).exp())


def test_several_assets_with_their_greeks():
    loadings = [[0.3, 0], [0.1, 0.2]]
    option, own = fi.Basket(0, 1, [1, -1]), Lognormal([100, 95], 0.05, 2, 2, loadings=loadings)
    twin = fi.BlackScholes([100, 95], [0.3, 0.05**0.5], 0.05, correlation=0.1 / 0.05**0.5)
    found, exact = (fi.greeks(option, x, which=["delta", "gamma"], **SMALL) for x in (own, twin))
    for name, greek in found.items():
        assert_close(
            greek, exact[name].value, (0.15 if name == "gamma" else 0.01) * exact[name].value.abs()
        )


@pytest.mark.parametrize("steps", [3, None])
def test_greeks_through_a_jump_and_by_backward(steps):
    model, option = flat(steps), fi.Barrier(fi.Digital(100, 1), 90, "down-out", 2)
    exact = fi.greeks(option, fi.BlackScholes(100, 0.2, 0.05))
    found = fi.greeks(option, model, which=["delta", "loadings"], **SMALL)
    assert_close(found["delta"], exact["delta"].value, 2e-3)
    assert_close(found["loadings"], exact["vega"].value, 0.15)
    model.spot.requires_grad_()
    fi.price(option, model, **SMALL).value.backward()
    assert abs(model.spot.grad - exact["delta"].value) < 4 * found["delta"].stderr


def test_a_short_rate_discounts_each_cash_flow_and_up_to_a_late_maturity():
    class Coupons(fi.Option):
        def cash_flows(self, prices):
            return torch.ones_like(prices[:, :, 0])

    class Late(fi.Option):
        def forward(self, prices):
            return torch.ones_like(prices[:, 0, 0])

    def bond(time):
        span, half = (-math.expm1(-k * 0.5 * time) / (k * 0.5) for k in (1, 2))
        return math.exp(0.1**2 * (time - 2 * span + half) / 2 - 0.06 * time + 0.04 * span)

    model = Hybrid(100, 0.02, 2, vol=0.2, kappa=0.5, theta=0.06, xi=0.05, rho=0.3)
    found = fi.price([Coupons(2, 2), Late(3, [1]), Late(3, [0])], model, **SMALL)
    assert_close(found, [bond(1) + bond(2), bond(3), bond(3)], 3e-4)


@pytest.mark.parametrize("model", [flat(4), Elastic(100, 0.05, 1, vol=0.2, power=1.0)])
def test_a_continuous_barrier_in_logs_or_in_prices(model):
    option = fi.Barrier(CALL, 90, "down-out", "continuous", rebate=2)
    exact = fi.price(option, fi.BlackScholes(100, 0.2, 0.05)).value
    assert_close(fi.price(option, model, **SMALL), exact, 0.05)


@pytest.mark.parametrize(
    "model",
    [
        Elastic(100, 0.0, 1, 16, vol=0.9, power=0.5),
        fi.LocalVol(100, lambda t, s: 9 / s.sqrt(), steps=16),
    ],
)
def test_a_price_that_reaches_zero_stays_there(model):
    paths = fi.Paths(model, [0.5, 1, 1.5, 2])
    prices = paths(normals(2000, paths.dim))[:, :, 0]
    zero = prices == 0
    assert (prices >= 0).all() and zero[:, 1].sum() > 20 and (zero[:, 1:] >= zero[:, :-1]).all()


def test_a_scheme_of_ones_own_is_used_until_the_equation_changes():
    class Frozen(Lognormal):
        def step(self, time, length, state, normals):
            return state

    class Changed(Frozen):
        def drift(self, time, state):
            return super().drift(time, state)

    assert fi.Paths(flat(kind=Frozen), [1])(normals(3, 2)).sub(100).abs().max() < 1e-9
    assert_close(fi.price(CALL, flat(kind=Changed), **SMALL), black_scholes(), 1e-2)


@pytest.mark.parametrize("scheme", ["auto", "alfonsi"])
def test_hestons_step_gives_the_paths_of_its_shortcut(scheme):
    class Stepped(fi.Heston):
        def initial_state(self):
            return super().initial_state()

    numbers = 100, 0.04, 2, 0.05, 0.5, -0.6, fi.Curve([0.5, 1], [0.02, 0.05]), 0.01, 2, scheme
    short, stepped = (fi.Paths(kind(*numbers), [0.5, 1]) for kind in (fi.Heston, Stepped))
    z = normals(50, short.dim)
    assert type(stepped.model.path_scheme()) is Euler
    assert torch.allclose(short(z), stepped(z.view(50, -1, 2).mT.flatten(1)))


def test_a_subclass_of_local_vol_may_change_its_equation():
    class Paying(fi.LocalVol):
        def drift(self, time, state):
            return super().drift(time, state) - 0.02

    found = fi.price(CALL, Paying(100, lambda t, s: 0.2, fi.Curve([1], [0.05]), steps=2), **SMALL)
    assert_close(found, black_scholes(dividend=0.02), 1e-3, slack=1e-6)


@given(st.floats(0.01, 0.99), st.integers(1, 5))
def test_a_knot_is_on_the_grid(knot, steps):
    model = fi.LocalVol(
        100, lambda t, s: torch.where(t < knot - 1e-9, 0.4, 0.1), steps=steps, knots=[knot]
    )
    paths = fi.Paths(model, [1])
    variance = -2 * (paths(torch.zeros(1, paths.dim, dtype=F64)) / 100).log()
    assert variance.item() == pytest.approx(0.16 * knot + 0.01 * (1 - knot))


def _with(**methods):
    return type("Own", (Lognormal,), methods)(100, 0.05, 1, loadings=[[0.2]])


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (_with(initial_state=lambda self: self.spot), r"Own.initial_state .* \(states,\)"),
        (
            _with(drift=lambda _, t, x: x[:, 0]),
            r"Own.drift .* \(draws, states\).* time .* state \[4.6",
        ),
        (_with(diffusion=lambda _, t, x: x), r"Own.diffusion .* \(draws, states, factors\)"),
        (_with(diffusion=lambda _, t, x: 0.2), "Own.diffusion .* got float"),
        (_with(prices=lambda _, x: x.repeat(1, 2)), r"Own.prices .* \(draws, assets\)"),
        (_with(short_rate=lambda _, t, x: x), r"Own.short_rate .* \(draws\)"),
        (_with(step=lambda _, t, h, x, z: x[:, 0]), r"Own.step .* \(draws, states\)"),
        (
            _with(drift=lambda _, t, x: (0.5 - t).sqrt() + 0 * x),
            r"Own.drift gave \[nan\] at time 0.5",
        ),
        (
            _with(diffusion=lambda _, t, x: (x[:, None] - 4.5).sqrt()),
            r"Own.diffusion gave .* state \[[34]",
        ),
        (
            _with(short_rate=lambda _, t, x: (x[:, 0] - 4.5).log()),
            r"Own.short_rate gave \[nan\] at time",
        ),
        (_with(prices=lambda _, x: (x - 4.5).sqrt()), r"Own.prices gave \[nan\] at time"),
    ],
)
def test_a_bad_method_is_named_with_the_time_and_the_state(model, message):
    with pytest.raises(ValueError, match=message):
        fi.price(CALL, model, **SMALL)


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: fi.Process(100, factors=0), ValueError, "factors"),
        (lambda: fi.Process(100, knots=[-1]), ValueError, "knots"),
        (lambda: fi.price(CALL, fi.Process(100)), NotImplementedError, "initial_state"),
    ],
)
def test_bad_arguments_are_named(build, error, message):
    with pytest.raises(error, match=message):
        build()


def weak_errors(step, start, value, exact, counts, factors=1):
    """Return the errors of E value after so many steps to time 1, by Gauss-Hermite quadrature."""
    nodes, weights = (torch.from_numpy(x) for x in np.polynomial.hermite_e.hermegauss(4))
    nodes = torch.cartesian_prod(*[nodes] * factors).view(-1, factors)
    weights = torch.cartesian_prod(*[weights / weights.sum()] * factors).view(-1, factors).prod(1)
    errors = []
    for count in counts:
        state, mass = start[None], torch.ones(1, dtype=F64)
        for index in range(count):
            z = nodes.repeat(len(state), 1)
            state, mass = state.repeat_interleave(len(nodes), 0), mass.outer(weights).flatten()
            state = step(
                torch.tensor(index / count, dtype=F64), torch.tensor(1 / count, dtype=F64), state, z
            )
        errors.append(abs(mass @ value(state) - exact))
    return errors


def order_of(errors, counts):
    return -np.polyfit(np.log(counts), np.log(errors), 1)[0]


class Growth(Equation):
    """A geometric Brownian motion as a state, whose second moment at time 1 is exp(0.49)."""

    def drift(self, time, state):
        return 0.2 * state

    def diffusion(self, time, state):
        return 0.3 * state[:, :, None]


def test_eulers_scheme_has_weak_order_one():
    counts, start = [3, 5, 8], torch.ones(1, dtype=F64)
    errors = weak_errors(
        Growth(1, 0, 1).step, start, lambda x: x[:, 0] ** 2, math.exp(0.49), counts
    )
    assert abs(order_of(errors, counts) - 1) < 0.15


@pytest.mark.parametrize(
    ("scheme", "step", "holds"),
    [
        ("auto", fi.Heston.step, True),
        ("alfonsi", fi.Heston.step, True),
        ("auto", fi.Process.step, False),
    ],
)
def test_hestons_schemes_have_weak_order_two_where_eulers_has_not(scheme, step, holds):
    numbers = HestonNumbers(1.0, 0.09, 1.0, 0.04, 0.2, -0.7, 0.0)
    model, counts = fi.Heston(*numbers, scheme=scheme), [1, 2, 3]
    exact = numbers.moments(np.array([3 + 0j]), [1.0], [1.0]).real[0]
    errors = weak_errors(
        lambda *x: step(model, *x),
        model.initial_state(),
        lambda x: (3 * x[:, 0]).exp(),
        exact,
        counts,
        model.factors,
    )
    assert (order_of(errors, counts) > 1.7) == holds, errors


def test_an_estimator_takes_the_payoff_of_a_process():
    f = fi.Payoff(CALL, flat(None))
    assert f.dim == 100
    assert_close(ts.integrate(f, dtype=F64, **SMALL), black_scholes(), 1e-2)
