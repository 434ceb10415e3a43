"""Prices under a one-dimensional process, from Kolmogorov's forward equation."""

from functools import partial

import pytest
import torch

from helpers import assert_close
from studies.cases import processes
from studies.oracles.diffusions import Strip, by_differences
from torchstrat import finance as fi
from torchstrat.finance.numerics.finite_differences import solved

F64 = torch.float64
CALL, SMALL = fi.European(100, 1), {"max_evaluations": 2**12, "seed": 0}
RATE = fi.Curve([0.4, 1], [0.02, 0.05])
SKEW = partial(processes.power_law, 0.25, -0.7, 100)
KNOCK_IN = fi.Barrier(fi.European([90, 105], 1, put=True), 112, "up-in", 5)


class Surface(torch.nn.Module):
    def __init__(self, function, number):
        super().__init__()
        self.function = function
        self.number = torch.nn.Parameter(torch.tensor(number, dtype=F64))

    def forward(self, time, prices):
        return self.function(self.number, prices)


@pytest.mark.parametrize(
    "option",
    [
        fi.Digital([80, 100], 0.5),
        KNOCK_IN,
        fi.Barrier(fi.Barrier(CALL, 85, "down-out", 3), 140, "up-out", [0.1, 0.5]),
    ],
)
def test_a_flat_surface_gives_black_scholes(option):
    which = ["delta", "gamma", "vega", "rho", "time_decay"]
    exact = fi.greeks(option, fi.BlackScholes(100, 0.3, RATE, 0.01), which=which, **SMALL)
    found = fi.greeks(option, fi.LocalVol(100, lambda t, s: 0.3, RATE, 0.01), which=which)
    for name, truth in exact.items():
        assert found[name].method == "finite differences" and truth.stderr.max() < 1e-6
        widest = 2e-3 * truth.value.abs().max() + 2e-5
        assert_close(found[name], truth.value, widest, 4 * truth.stderr)


@pytest.mark.parametrize(
    "model", [fi.LocalVol(100, SKEW, 0.03), processes.LogPrice(100, 0.03, SKEW)]
)
def test_a_barrier_on_a_skew(model):
    trade = Strip(100, 1, 8, 1, barrier=85)
    truths = by_differences(trade, lambda t, s: SKEW(t, torch.tensor(s)).numpy(), 100, 0.03, 160)
    found = fi.greeks(fi.Barrier(CALL, 85, "down-out", 8), model, which=["delta", "gamma"])
    for estimate, truth in zip(found.values(), truths, strict=True):
        assert_close(estimate, truth, 2e-3 * truth, slack=2e-5 * truth)


def test_a_tolerance_sets_the_level():
    model = fi.LocalVol(100, SKEW, 0.03)
    loose, tight = (fi.price(CALL, model, atol=x) for x in (1e-2, 2e-6))
    assert loose.converged and tight.converged and 2 * tight.stderr < 2e-6 < loose.stderr
    assert_close(loose, tight.value, 5e-3)


@pytest.mark.parametrize(
    ("function", "number", "step"),
    [
        (lambda power, s: (0.25 * (s / 100) ** power).clamp(max=2), -0.7, 1e-3),
        (lambda high, s: torch.where(s < 90, high, 0.2), 0.35, 1e-3),
    ],
)
def test_a_surfaces_number_has_its_gradient(function, number, step):
    surface = Surface(function, number)
    fi.price(KNOCK_IN, fi.LocalVol(100, surface, 0.03)).value.sum().backward()
    models = [fi.LocalVol(100, Surface(function, number + x), 0.03) for x in (-step, step)]
    down, up = fi.price(KNOCK_IN, models).value.detach().sum(1)
    assert surface.number.grad.item() == pytest.approx(float(up - down) / (2 * step), rel=0.02)


@pytest.mark.parametrize(
    ("option", "vol"),
    [
        (CALL, lambda t, s: 0.002),  # the drift carries the mass away from the small cells
        (CALL, lambda t, s: torch.where(s > 600, -1.0, 0.2)),  # only the grid would go there
        (fi.European(380, 1), lambda t, s: 0.2),  # the price is too small for the grid
    ],
)
def test_paths_serve_where_a_grid_does_not(option, vol):
    model = fi.LocalVol(100, vol, 0.05)
    found = fi.price(option, model, max_evaluations=2**16, seed=0)
    truth = fi.price(option, fi.BlackScholes(100, float(vol(0, torch.tensor(100.0))), 0.05)).value
    assert found.method == "sobol"
    assert_close(found, truth, 0.2 * truth, slack=1e-7 * truth)


@pytest.mark.parametrize("transposed", [False, True])
def test_a_solve_has_two_derivatives(transposed):
    generator = torch.Generator().manual_seed(0)
    inner, right = (
        torch.rand(2, x, generator=generator, dtype=F64).requires_grad_() for x in (4, 6)
    )

    def solve(inner, right):
        return solved(torch.nn.functional.pad(inner, (1, 1)), right, transposed)

    assert torch.autograd.gradcheck(solve, (inner, right))
    assert torch.autograd.gradgradcheck(solve, (inner, right))


@pytest.mark.parametrize("hour", [10, 15.5])
@pytest.mark.parametrize("branches", [False, True])
def test_an_event_of_one_hour_is_found_without_knots(hour, branches):
    start = (20 + hour / 24) / 365

    def vol(time, prices):
        within = (time >= start) & (time < start + 1 / 8760)
        return (1.5 if within else 0.15) if branches else torch.where(within, 1.5, 0.15)

    assert_close(fi.price(fi.European(100, 0.25), fi.LocalVol(100, vol)), 3.058199, 1e-5, 1e-6)


def test_a_strict_local_martingale():
    model = fi.LocalVol(100, lambda _, prices: 0.004 * prices)
    assert_close(fi.price(fi.European(100, 5), model), 8.932970, 1e-3)  # by QuantLib
