"""Error bars of functions of an estimate."""

import numpy as np
import pytest
import torch

import torchstrat as ts
from helpers import ESTIMATORS, assert_close, run, smooth
from studies.cases.random_derived import Call
from torchstrat import finance as fi


def twins(y):
    return torch.stack([smooth(y), smooth(y) + 1e-3 * y[:, 1].abs()], 1)


def spread_over_error(estimates):
    values, errors = (torch.stack([getattr(x, y) for x in estimates]) for y in ("value", "stderr"))
    return float(values.std() / errors.square().mean().sqrt())


@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_estimator_knows_its_correlations_and_saves_them(name):
    samplers = [ESTIMATORS[name](dtype=torch.float64, seed=seed).eval() for seed in range(48)]
    gaps = [run(x, twins, 2).map(torch.diff)[0] for x in samplers]
    assert 0.6 < spread_over_error(gaps) < 1.5
    assert_close(gaps[0], 1e-3 * (2 / np.pi) ** 0.5, 2e-5)
    samplers[1].load_state_dict(samplers[0].state_dict())
    assert samplers[1].estimate().map(torch.diff).stderr == gaps[0].stderr


@pytest.mark.parametrize(
    ("book", "models", "options"),
    [
        (Call(100, 4), [fi.BlackScholes(x, 0.2) for x in (100, 100.1)], {}),
        ([Call(100, 4), Call(100.1, 4)], fi.BlackScholes(100, 0.2), {"method": "plain"}),
        (Call(100, 2), [fi.Heston(x, 0.04, 1, 0.04, 0.3, -0.5) for x in (100, 100.1)], {}),
    ],
)
def test_a_difference_of_close_prices_matches_its_spread_over_seeds(book, models, options):
    prices = [fi.price(book, models, max_evaluations=2**11, seed=x, **options) for x in range(24)]
    gaps = [x.map(lambda value: value[1] - value[0]) for x in prices]
    assert 0.6 < spread_over_error(gaps) < 1.5 and gaps[0].stderr < prices[0].stderr[0] / 4


def test_greeks_indexing_and_books_with_exact_trades():
    book, model = [Call(100, 2), fi.European(100, 1), Call(100, 2)], fi.BlackScholes(100, 0.2)
    delta = fi.greeks(book, model, which=["delta"], max_evaluations=2**11, seed=0)["delta"]
    assert delta.map(lambda x: x[0] - x[2]).stderr < 1e-12
    assert delta[..., ::2].map(torch.sum).stderr == pytest.approx(2 * delta.stderr[0])
    assert torch.allclose(delta.map(lambda x: -3 * x).stderr, 3 * delta.stderr, rtol=0.05, atol=0)


def test_a_kink_and_a_pole_are_not_taken_for_certainty():
    zero = ts.Estimate(torch.tensor(0.0), torch.tensor(0.1), 1)
    assert zero.map(torch.abs).stderr == pytest.approx(0.1) and zero.map(torch.log).stderr.isinf()


def test_the_calls_do_not_grow_with_the_outputs_and_the_graph_is_kept():
    calls, vol = [], torch.tensor(0.2, requires_grad=True)
    prices = fi.price(fi.European(torch.linspace(50, 150, 5000), 1), fi.BlackScholes(100, vol))
    prices.map(lambda x: calls.append(1) or x.square()).value.sum().backward()
    assert len(calls) < 100 and vol.grad > 0
