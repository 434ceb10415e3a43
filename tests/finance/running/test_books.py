"""Lists of trades and of models."""

from functools import partial

import pytest
import torch

from helpers import assert_close
from studies.cases.random_contracts import Own
from torchstrat import finance as fi

MODEL = fi.BlackScholes(100, 0.2, 0.05)
SMALL = {"max_evaluations": 2**12, "seed": 0}
BOOK = [
    fi.Asian(95, 1, 4),
    fi.European([90, 110], 2, put=True),
    fi.Lookback(100, 1, 3),
    fi.Asian([100, 105], 1, 4, put=True),
    fi.Digital(100, 0.5),
    fi.Asian(100, 1, 4, average="geometric"),
    fi.Asian(104, 1, 4, put=True, average="geometric"),
]


@pytest.mark.parametrize("model", [MODEL, fi.Heston(100, 0.04, 2, 0.05, 0.3, -0.6, steps=4)])
def test_a_book_is_its_trades_end_to_end(model, monkeypatch):
    monkeypatch.setattr(
        "torchstrat.finance.running.grouping._book_ends", lambda *_: []
    )  # own grids
    whole = fi.greeks(BOOK, model, which=["delta", "vega"], **SMALL)
    alone = [fi.greeks(option, model, which=["delta", "vega"], **SMALL) for option in BOOK]
    for name, estimate in whole.items():
        value, stderr = (
            torch.cat([getattr(x[name], y).reshape(-1) for x in alone]) for y in ("value", "stderr")
        )
        assert_close(estimate, value, 0.01 * value.abs().max(), slack=4 * stderr)
    assert_close(
        fi.price(BOOK, model, **SMALL), whole["price"].value, 0.05, 4 * whole["price"].stderr
    )


def test_scenarios_share_their_draws():
    option, step = fi.Asian([95, 105], 1, 6), 1e-6
    models = [fi.Heston(100, 0.04, 2, 0.05, xi, -0.6) for xi in (1 - step, 1, 1 + step)]
    assert len({fi.Payoff(option, model).dim for model in models}) == 2  # by default, steps differ
    low, middle, high = (found := fi.price(option, models, **SMALL)).value
    assert (
        found.value.shape == (3, 2)
        and ((high - 2 * middle + low).abs() < 0.02 * (high - low).abs()).all()
    )
    mixed = fi.greeks([option, fi.European(100, 1)], [MODEL, models[0]], which=["delta"], **SMALL)
    assert mixed["delta"].value.shape == (2, 3) and float(mixed["delta"][0, 2]) == pytest.approx(
        0.63683065
    )


def test_gradients_reach_each_trade_and_each_scenario():
    strikes, vols = (
        torch.tensor([95.0, 100, 105], requires_grad=True),
        torch.tensor([0.2, 0.3], requires_grad=True),
    )
    book = [
        fi.Asian(strikes[0], 1, 3),
        fi.European(strikes[1], 1),
        fi.Asian(strikes[2], 1, 3, put=True),
    ]
    models = [fi.BlackScholes(100, vol) for vol in vols]
    fi.price(book, models, **SMALL).value.sum().backward()
    greeks = fi.greeks(book, models, **SMALL)
    assert torch.allclose(vols.grad.double(), greeks["vega"].value.sum(1), rtol=1e-3)
    # A price is homogeneous in the spot and the strike.
    euler = (greeks["price"].value - 100 * greeks["delta"].value).sum(0) / strikes.detach()
    assert torch.allclose(strikes.grad.double(), euler, rtol=1e-3)


def test_each_trade_stops_at_its_own_tolerance():
    rows = {0.01: 0, 1.0: 0}

    def sized(size):
        def pay(prices):
            rows[size] += len(prices)
            return size * (prices.amax((1, 2)) - 100).relu()

        return Own(1, 6, pay)

    estimate = fi.price([sized(size) for size in rows], MODEL, atol=2e-3, seed=0)
    assert estimate.converged and (estimate.interval()[1] - estimate.value <= 2e-3).all()
    assert 8 * rows[0.01] < rows[1.0]


@pytest.mark.parametrize("call", [fi.price, fi.greeks])
def test_a_bad_trade_is_named_before_any_work(call):
    rows = []
    first = Own(1, 2, lambda prices: rows.append(len(prices)) or prices.sum((1, 2)))
    for bad, error in (
        (fi.Basket(1, 1, [1, 1]), ValueError),
        ("call", TypeError),
        (fi.Option(1), NotImplementedError),
    ):
        with pytest.raises(error, match=r"option\[2\]"):
            call([first, BOOK[0], bad], MODEL)
    with pytest.raises(TypeError, match=r"model\[1\]"):
        call(first, [MODEL, None])
    for size in (0, 100_001):
        with pytest.raises(ValueError, match="number of options"):
            call([first] * size, MODEL)
    with pytest.raises(TypeError, match="tolerance"):
        call(BOOK[1], MODEL, tolerance=1)
    assert sum(rows) <= 3


def test_an_interrupted_book_keeps_what_is_done():
    def failing(prices):
        if len(prices) > 1:
            raise KeyboardInterrupt
        return prices[:, 0, 0]

    with pytest.raises(KeyboardInterrupt) as caught:
        fi.price([BOOK[0], Own(1, 1, failing), BOOK[3]], MODEL, **SMALL)
    kept = caught.value.estimate
    assert kept.value.isnan().tolist() == [False, True, False, False] and not kept.converged


def test_an_exact_price_stops_at_once():
    steps = []
    estimate = fi.price(fi.European(100, 1), MODEL, callbacks=[steps.append])
    assert estimate.evaluations == 1 and [float(x.estimate) for x in steps] == [float(estimate)]


def test_training_through_a_price_keeps_to_its_budget_and_reuses_what_it_learned():
    rows, vol = [], torch.tensor(0.2, requires_grad=True)
    option = Own(1, 12, lambda s: rows.append(len(s)) or (s.mean((1, 2)) - 100).relu())
    cold = fi.price(option, fi.BlackScholes(100, vol), max_evaluations=4096, seed=0)
    cold.value.backward()
    assert sum(rows) <= 3 * 4096 and vol.grad == pytest.approx(24.3, abs=1)

    earlier = fi.price(option, fi.BlackScholes(100, 0.19), max_evaluations=2**16, seed=0)
    rows.clear()
    warm = fi.price(
        option, fi.BlackScholes(100, 0.2), warm_start=earlier, max_evaluations=4096, seed=1
    )
    assert max(rows) == warm.evaluations  # one step, and no pilot
    assert_close(warm, cold.value.detach(), 0.01, slack=4 * cold.stderr)
    assert fi.price(BOOK[0], MODEL, warm_start=earlier, **SMALL).stderr < 1e-4  # another trade's

    def error(**options):
        call = partial(fi.price, option, fi.BlackScholes(100, 0.2), max_evaluations=4096, **options)
        return sum(call(seed=seed).stderr for seed in range(8))

    assert error(warm_start=earlier) < error() / 1.5
