"""A price does not depend on the budget, and its precision does not jump with a count."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from helpers import assert_close
from studies.cases.random_contracts import Own
from studies.oracles.black_scholes import Market, with_cash
from torchstrat import finance as fi
from torchstrat.finance.market.grids import even_nodes, shared_ends
from torchstrat.finance.schemes.volterra import Kernel, weights

BS, SMALL = fi.BlackScholes, {"max_evaluations": 2**15, "seed": 0}
HESTON = fi.Heston(100, 0.04, 1.5, 0.04, 0.5, -0.7, 0.03)
SKEW = fi.LocalVol(100, lambda _, s: (0.25 - 0.6 * (s / 100).log()).clamp(0.05, 1), steps=16)


def agree(first, second, most_stderr):
    assert_close(first, second.value, most_stderr, 4 * second.stderr)


def test_fixed_steps_in_a_book_mean_the_same_at_every_budget():
    book = [fi.European(110, 0.25), fi.European(100, 2)]
    whole = fi.price(book, SKEW, **SMALL)
    agree(whole[0], fi.price(book[0], SKEW, **SMALL), 1e-3)
    agree(fi.price(book, SKEW, max_evaluations=4096, seed=0), whole, 0.05)
    agree(fi.greeks(book, SKEW, which=["delta"], **SMALL)["price"], whole, 0.02)


def test_a_crowded_grid_gives_the_same_prices_on_one_set_of_paths(monkeypatch):
    book = [fi.European(100, (1 + x) / 8) for x in range(8)]
    apart = fi.price(book, SKEW, **SMALL)
    monkeypatch.setattr("torchstrat.finance.running.grouping._CROWDED", 0)
    agree(fi.price(book, SKEW, **SMALL), apart, 0.02)


@given(
    st.lists(st.lists(st.floats(0.01, 5), min_size=1, max_size=4), min_size=2), st.integers(1, 40)
)
def test_no_trade_has_fewer_steps_in_a_book_than_alone(trades, steps):
    trades = [sorted({round(x, 2) for x in trade}) for trade in trades]
    ends = shared_ends([[*x, x[-1]] for x in trades], steps, ())
    for dates in trades:
        assert set(dates) <= set(ends)
        assert sum(x <= dates[-1] for x in ends) >= len(even_nodes(dates, steps).ends)


@pytest.mark.parametrize(
    "option",
    [
        fi.Asian(100, 1, 41),
        fi.Asian(torch.linspace(95, 105, 17), 1, 12, put=True),
        Own(1, 64, lambda s: (s.mean((1, 2)) - 100).relu()),
    ],
)
def test_controls_serve_many_dates_and_outputs(option, monkeypatch):
    found = fi.price(option, HESTON, **SMALL)
    monkeypatch.setattr("torchstrat.finance.controls.choice._SHARE", 0)
    plain = fi.price(option, HESTON, **SMALL)
    agree(found, plain, plain.stderr / 2)


def test_more_strikes_than_the_control_holds_share_its_calls(monkeypatch):
    option = fi.Asian(torch.linspace(95, 105, 9), 1, 4, put=True)
    whole = fi.price(option, HESTON, **SMALL)
    monkeypatch.setattr("torchstrat.finance.controls.choice.MOST_STRIKES", 3)
    agree(fi.price(option, HESTON, **SMALL), whole, 2e-3)


@pytest.mark.parametrize("seed", range(3))
def test_a_sum_of_capped_returns_is_replicated_exactly(seed):
    option = fi.Cliquet(2, 8, -0.05, 0.05, global_floor=-10)
    assert_close(fi.price(option, HESTON, max_evaluations=2**15, seed=seed), 6.3916173, 1e-6, 1e-7)


@pytest.mark.parametrize(("amount", "precision"), [(0.01, 2e-6), (2, 2e-5)])
def test_a_cash_dividend_costs_an_asian_little_precision(amount, precision):
    model = BS(100, 0.2, 0.05, cash_dividends=[(0.4, amount)])
    plain = fi.price(Own(1, 12, lambda s: (s.mean((1, 2)) - 100).relu()), model, **SMALL)
    agree(fi.price(fi.Asian(100, 1, 12), model, **SMALL), plain, precision)


@pytest.mark.parametrize(("strike", "side"), [(250, 1), (350, 1), (500, 1), (25, -1)])
def test_a_cash_dividend_counts_in_full_far_out_of_the_money(strike, side):
    market = Market(*torch.tensor([100, 0.3, 0.05, 0, 0], dtype=torch.float64))
    exact = with_cash(market, strike, 1, side, 0.6, 8, 64)
    model = BS(100, 0.3, 0.05, cash_dividends=[(0.6, 8)])
    assert_close(fi.price(fi.European(strike, 1, side < 0), model, **SMALL), exact, 1e-5 * exact)


def test_dividends_that_often_take_the_whole_price():
    model = BS(100, 0.7, 0.05, cash_dividends=[(0, 1), (1, 25), (2.5, 25)])
    options = SMALL | {"which": ["delta", "gamma", "vega"]}
    plain = fi.greeks(Own(3, [0, 1, 3], lambda s: (60 - s.mean((1, 2))).relu()), model, **options)
    for name, greek in fi.greeks(fi.Asian(60, 3, [0, 1, 3], put=True), model, **options).items():
        agree(greek, plain[name], 0.03 * plain[name].value.abs())


@pytest.mark.parametrize("hurst", [0.05, 0.8])
def test_the_blocks_of_a_long_rough_path_give_its_whole_matrix(hurst):
    generator = torch.Generator().manual_seed(0)
    lengths = torch.rand(900, generator=generator).double() * torch.logspace(0, 2, 900).roll(400)
    ends, hurst = lengths.cumsum(0) / 1e4, torch.tensor(hurst, dtype=torch.float64)
    kernel, whole = Kernel.of(ends, hurst, torch.tensor(1.0)), weights(ends, ends, hurst)
    assert torch.allclose(kernel(torch.eye(900).double()), whole, rtol=1e-8, atol=1e-10)
    assert torch.allclose(kernel.variances(), whole.square().sum(1), rtol=1e-8)


def test_a_long_note_with_memory_pays_what_its_paths_do():
    note, model = fi.Autocall(10, 77, 100, 0.01, 0.9, 0.6, 1.3, memory=True), BS(100, 0.2, 0.05)
    own = type("Flows", (fi.Autocall,), {"cash_flows": fi.Autocall.cash_flows})
    plain = own(10, 77, 100, 0.01, 0.9, 0.6, 1.3, memory=True)
    agree(fi.price(note, model, **SMALL), fi.price(plain, model, **SMALL), 0.05)
