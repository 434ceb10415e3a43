"""Barriers around barriers pay at most one rebate, whichever is outside."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from helpers import assert_close
from torchstrat import finance as fi
from torchstrat.sampling.normals import Stream

MODEL, CALL = fi.BlackScholes(100, 0.3, 0.04), fi.European(100, 1)
KINDS = st.sampled_from(["up-out", "up-in", "down-out", "down-in"])


def nested(option, *barriers):
    for terms in barriers:
        option = fi.Barrier(option, *terms)
    return option


def test_a_double_knock_out_with_rebates():
    option = nested(CALL, (88, "down-out", 52, 5), (115, "up-out", 52, 5))
    assert_close(fi.price(option, MODEL, max_evaluations=2**15, seed=0), 4.91945, 5e-3)


def test_nested_knock_ins_need_both_levels_and_parity_gives_either():
    both, down, up = fi.price(
        [
            nested(CALL, (88, "down-in", 52), (115, "up-in", 52)),
            nested(CALL, (88, "down-in", 52)),
            nested(CALL, (115, "up-in", 52)),
        ],
        MODEL,
        max_evaluations=2**16,
        seed=0,
    )
    assert_close(both, float(down) + float(up) - 13.708, 0.03, slack=5e-4)


@given(st.lists(st.tuples(st.floats(80, 125), KINDS, st.integers(1, 6)), min_size=2, max_size=4))
def test_no_path_collects_two_rebates(barriers):
    worthless, model = fi.European(1e9, 1), fi.BlackScholes(100, 0.3)
    f = fi.Payoff(nested(worthless, *((*terms, 1) for terms in barriers)), model)
    assert set(f(Stream(0, ()).normals(256, f.dim, dtype=torch.float64)).tolist()) <= {0, 1}


def test_a_continuous_knock_out_may_be_inside_or_outside():
    barriers = (90, "down-out", "continuous", 4), (112, "up-out", [0.3, 0.6, 1], 7)
    inside, outside = (fi.Payoff(nested(CALL, *x), MODEL) for x in (barriers, barriers[::-1]))
    normals = Stream(0, ()).normals(512, inside.dim, dtype=torch.float64)
    assert inside(normals).tolist() == pytest.approx(outside(normals).tolist(), abs=1e-12)
    assert inside(normals).std() > 1


def test_a_dividend_leaps_over_a_continuous_level_before_that_dates_fixing():
    inner = fi.Barrier(CALL, 90, "down-out", "continuous", rebate=1)
    option = fi.Barrier(inner, 95, "down-out", [0.5], rebate=7)
    model = fi.BlackScholes(100, 0.001, cash_dividends=[(0.5, 20)])
    assert float(fi.price(option, model, max_evaluations=2**10, seed=0)) == pytest.approx(1)
