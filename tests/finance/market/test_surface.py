"""Tables of quotes, and Black's implied volatility."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from helpers import black_scholes
from studies.cases.processes import LogPrice
from torchstrat import finance as fi

MODEL, CALL = fi.BlackScholes(100, 0.2, 0.05, 0.02), fi.European(100, 1)


def test_a_table_with_gaps_and_flat_lists_hold_the_same_quotes():
    table = fi.VolSurface([2, 1], [110, 90], [[0.2, None], [math.nan, 0.3]])
    lists = fi.VolSurface([2, 1, 3], [110, 90, 100], [0.2, 0.3, None])
    for surface in (table, lists):
        assert [x.tolist() for x in surface.quotes()[:3]] == [[1, 2], [90, 110], [0.3, 0.2]]


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        (([1, 1], [90, 90], [0.2, 0.3]), "maturity 1 and strike 90 are repeated"),
        (([1, 1 + 1e-9], [90], [[0.2], [0.3]]), "repeated"),
        (([1], [90], [[-0.2]]), "vols must be finite and above 0"),
        (([1], [90], [[25]]), "write 20% as 0.2"),
        (([0], [90], [[0.2]]), "maturities must"),
        (([1], [math.inf], [[0.2]]), "strikes must"),
        (([1], [90], [[None]]), "number of quotes"),
        (([1, 2], [90, 100, 110], np.ones((3, 2))), r"shape \(2, 3\)"),
        (([1, 2], [90, 100], [[0.2], [0.2, 0.3]]), "vols must be"),
        ((np.arange(1, 102), np.arange(1, 101), np.ones((101, 100))), "at most 10,000"),
        ((np.arange(1, 252), [100], np.ones((251, 1))), "maturities must be at most 250"),
    ],
)
def test_bad_quotes_are_named(terms, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fi.VolSurface(*terms)


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.floats(0.005, 3), st.floats(1e-3, 10), st.floats(0, 30), st.booleans())
def test_implied_vol_inverts_the_price_far_into_the_wings(vol, maturity, distance, put):
    offset = min(distance * vol * maturity**0.5, 100) * (-1 if put else 1)
    option = fi.European(100 * math.exp(0.03 * maturity + offset), maturity, put)
    price = fi.price(option, fi.BlackScholes(100, vol, 0.05, 0.02))
    assert fi.implied_vol(price, option, MODEL).item() == pytest.approx(vol, abs=1e-9)


def test_implied_vol_is_batched_over_books_and_scenarios():
    book = [fi.European([70, 100, 140], 0.5), fi.European(120, 2, put=True)]
    prices = fi.price(book, [fi.BlackScholes(100, x, 0.05, 0.02) for x in (0.3, 0.6)])
    expected = torch.tensor([[0.3], [0.6]], dtype=torch.float64).expand(2, 4)
    assert torch.allclose(fi.implied_vol(prices, book, MODEL), expected, rtol=0, atol=1e-12)


def test_a_price_outside_its_bounds_gives_nan_and_spoils_no_gradient():
    prices = torch.tensor([9.0, 10, 12, 100, math.nan], dtype=torch.float64, requires_grad=True)
    vols = fi.implied_vol(prices, fi.European(90, 1), fi.BlackScholes(100, 0.2))
    assert vols.isnan().tolist() == [True, False, False, True, True] and vols[1] == 0
    vols[2].backward()
    assert (prices.grad != 0).tolist() == [False, False, True, False, False]


@pytest.mark.parametrize("strike", [90.0, 100.0])
def test_implied_vol_has_two_derivatives_in_all_its_terms(strike):
    def vol(price, strike, maturity, spot, rate):
        return fi.implied_vol(price, fi.European(strike, maturity), fi.BlackScholes(spot, 1, rate))

    terms = [torch.tensor(x).double().requires_grad_() for x in (14.0, strike, 1.5, 100.0, 0.0)]
    assert torch.autograd.gradcheck(vol, terms)
    assert torch.autograd.gradgradcheck(vol, terms, atol=1e-4)


def test_the_forward_allows_for_cash_dividends_and_own_models():
    cash = fi.BlackScholes(100, 0.4, 0.05, cash_dividends=[(0, 1), (0.5, 4), (2, 9)])
    price = black_scholes(99 - 4 * math.exp(-0.025))
    assert fi.implied_vol(price, CALL, cash).item() == pytest.approx(0.2, abs=1e-12)
    own = LogPrice(100, 0.05, lambda time, prices: 0.3 + 0 * prices)
    assert fi.implied_vol(black_scholes(), CALL, own).item() == pytest.approx(0.2, abs=1e-12)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ((1, fi.Digital(100, 1), MODEL), "option must be a European"),
        ((1, fi.European(100, 0), MODEL), "maturity"),
        ((1, CALL, fi.BlackScholes([100, 100], 0.2)), "one asset"),
        (([1, 2], fi.European([90, 100, 110], 1), MODEL), "last axis of 3"),
    ],
)
def test_bad_arguments_of_implied_vol_are_named(terms, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fi.implied_vol(*terms)
