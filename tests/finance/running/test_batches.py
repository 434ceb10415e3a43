"""`Batch`: many problems on one tensor axis."""

import math

import pytest
import torch
from torch.autograd import forward_ad

import torchstrat as ts
from helpers import assert_close, black_scholes
from studies.cases.random_contracts import Own
from torchstrat import finance as fi

B, F64 = fi.Batch, torch.float64
STRIKES, VOLS = [90.0, 100.0, 115.0], [0.15, 0.2, 0.4]
BS = fi.BlackScholes(100, B(VOLS), 0.05)
CALLS = [black_scholes(100, strike, vol) for strike, vol in zip(STRIKES, VOLS, strict=True)]
SHORT = {"max_evaluations": 1024, "seed": 0}


def heston(v0=0.04, spot=100):
    return fi.Heston(spot, v0, 2, 0.04, 0.4, -0.7, 0.02, steps=4)


def own_call(calls=None):
    def pay(prices):
        (calls if calls is not None else []).append(len(prices))
        return (prices[:, -1, 0] - 100).relu()

    return Own(1, 2, pay)


def test_formulas_take_a_batch():
    found = fi.price(fi.European(B(STRIKES), 1), BS)
    assert_close(found, CALLS, 1e-11, 1e-12)
    flat = fi.Heston(100, 0.04, 1, 0.04, 1e-6, 0, 0.05)
    found = fi.price(fi.European(B(STRIKES), 1), flat)
    assert found.method == "transform"
    assert_close(found, [black_scholes(100, x) for x in STRIKES], 1e-8, 1e-8)


@pytest.mark.parametrize("strike", [B(STRIKES), 100, [95, 105]])
def test_implied_vol_gives_back_each_rows_vol(strike):
    option, model = fi.European(strike, B([0.5, 1, 2])), fi.BlackScholes(100, B(VOLS), B(VOLS))
    prices = fi.price(option, model)
    found = fi.implied_vol(prices, option, model)
    assert found.shape == prices.value.shape
    assert (found.reshape(3, -1) - torch.tensor(VOLS, dtype=F64)[:, None]).abs().max() < 1e-9


def test_the_axis_of_problems_comes_first():
    book = [fi.European([95, 105], B([0.5, 1, 2])), fi.Asian(B(STRIKES), 1, 2)]
    models = [BS, fi.BlackScholes(101, 0.2)]
    found = fi.greeks(book, models, which=["delta"], **SHORT)["delta"]
    assert found.value.shape == found.stderr.shape == (3, 2, 3)
    alone = fi.greeks(
        [fi.European([95, 105], 2), fi.Asian(115, 1, 2)],
        [fi.BlackScholes(100, 0.4, 0.05), models[1]],
        which=["delta"],
    )["delta"]
    assert_close(found[2], alone.value, 1e-3, 1e-10 + 4 * alone.stderr)


def test_the_payoff_is_not_called_once_a_problem():
    few, many = [], []
    for calls, count in ((few, 2), (many, 30)):
        model = heston(B(torch.linspace(0.02, 0.08, count)))
        fi.price(own_call(calls), model, **SHORT)
    assert len(many) == len(few)


def test_errors_are_independent_between_problems():
    """Equal problems scatter within their error bars, and their mean is that much closer."""
    model = fi.BlackScholes(B([100.0] * 200), 0.2, 0.05)
    found = fi.price(own_call(), model, max_evaluations=256, seed=0)
    errors = found.value - black_scholes()
    assert 0 < errors.std() / found.stderr.square().mean().sqrt() < 1.2
    assert errors.mean().abs() < 4 * errors.std() / math.sqrt(200)


def test_each_problem_stops_at_its_own_tolerance():
    calls, model = [], fi.BlackScholes(100, B([0.01] * 15 + [0.6]), 0.05)
    found = fi.price(own_call(calls), model, atol=0.01, seed=0)
    truth = [black_scholes(vol=x) for x in model.vol.values.tolist()]
    assert found.converged and found.evaluations > 2**11
    assert_close(found, truth, 0.01 / 2)
    assert found.stderr[0] > found.stderr[-1] / 50  # with as many draws it would be far less


def test_a_missed_tolerance_names_its_rows():
    with pytest.warns(ts.AccuracyWarning, match=r"rows \[1\]"):
        found = fi.price(own_call(), fi.BlackScholes(100, B([1e-4, 0.5])), atol=1e-3, **SHORT)
    assert not found.converged


def test_max_seconds_is_for_the_whole_batch():
    found = fi.price(own_call(), BS, max_seconds=0.05, seed=0)
    assert_close(found, [black_scholes(vol=x) for x in VOLS], 2)


@pytest.mark.parametrize("option", [fi.European(B(STRIKES), 1), fi.Asian(B(STRIKES), 1, 3)])
def test_backward_and_forward_mode_give_each_rows_derivative(option):
    vols, spot = torch.tensor(VOLS, dtype=F64), torch.tensor(100.0, dtype=F64)
    greeks = fi.greeks(option, fi.BlackScholes(spot, B(vols)), which=["delta", "vega"], seed=1)
    with forward_ad.dual_level():
        model = fi.BlackScholes(spot, B(forward_ad.make_dual(vols, torch.ones_like(vols))))
        tangent = forward_ad.unpack_dual(fi.price(option, model, **SHORT).value).tangent
    model = fi.BlackScholes(spot.requires_grad_(), B(vols.requires_grad_()))
    weights = torch.tensor([1.0, 2.0, 3.0], dtype=F64)
    (fi.price(option, model, **SHORT).value @ weights).backward()
    torch.testing.assert_close(tangent, greeks["vega"].value, rtol=2e-3, atol=0)
    torch.testing.assert_close(vols.grad, weights * greeks["vega"].value, rtol=2e-3, atol=0)
    torch.testing.assert_close(spot.grad, weights @ greeks["delta"].value, rtol=2e-3, atol=0)


def test_an_engine_that_takes_no_batch_loops():
    strikes = torch.tensor(STRIKES, dtype=F64, requires_grad=True)
    found = fi.price(fi.Bermudan(fi.European(B(strikes), 1, put=True), 3), BS)
    alone = fi.price(fi.Bermudan(fi.European(115, 1, put=True), 3), fi.BlackScholes(100, 0.4, 0.05))
    assert_close(found[2], alone.value, 1e-4, 1e-12)
    found.value[2].backward()
    assert not strikes.grad[:2].any() and 0.5 < strikes.grad[2] < 1


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: fi.BlackScholes(100, B([0.2, 0.3, -0.1])), "row 2 of the batch: vol"),
        (lambda: heston(B([0.04, math.nan, 0.1])), "row 1 of the batch: v0"),
        (lambda: fi.Cliquet(1, 2, B([0.0, 0.2]), B([0.1, 0.1])), "row 1 of the batch"),
        (lambda: fi.price(fi.European(B([90, 100]), 1), BS), r"one length, got \[2, 3\]"),
        (lambda: B(1.0), "one value for each problem"),
        (lambda: B([]), "number of values"),
    ],
)
def test_a_bad_value_names_its_row(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize(
    "call",
    [
        lambda: fi.Payoff(fi.European(100, 1), BS),
        lambda: fi.Paths(BS, [1]),
        lambda: fi.calibrate(BS, fi.VolSurface([1], [100], [[0.2]])),
    ],
)
def test_other_calls_refuse_a_batch(call):
    with pytest.raises(TypeError, match="takes one problem, and no Batch"):
        call()


def test_an_interrupt_keeps_the_finished_trades():
    def stop(prices):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        fi.price([fi.European(B(STRIKES), 1), Own(1, 1, stop)], BS)
    assert_close(caught.value.estimate[:, 0], CALLS, 1e-11, 1e-12)
