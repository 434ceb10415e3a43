"""Market data that begins at time 0, and curves under Merton."""

import pytest

from helpers import assert_close
from torchstrat import finance as fi

BS, Curve = fi.BlackScholes, fi.Curve
CALL, SMALL = fi.European(100, 1), {"max_evaluations": 2**13, "seed": 0}
TRADES = [
    CALL,
    fi.Asian(100, 1, [0, 0.4, 1]),
    fi.Lookback(None, 1, [0, 0.5, 1]),
    fi.Barrier(CALL, 90, "down-out", "continuous", 2),
    fi.Barrier(CALL, 98, "down-in", [0, 1]),
]


def assert_same(first, second):
    assert_close(first, second.value, 0.02 * second.value.abs().max(), 4 * second.stderr + 1e-12)


def test_a_pillar_at_time_0_changes_nothing():
    with_zero, without = (
        fi.greeks(
            TRADES,
            BS(100, Curve(times, [0.9, 0.3, 0.25][-len(times) :]), Curve(times[:1], [0.03])),
            which=["vega", "rho", "time_decay"],
            **SMALL,
        )
        for times in ([0, 0.5, 1], [0.5, 1])
    )
    assert not with_zero["vega"].value[:, 0].any()
    assert_same(with_zero["vega"][:, 1:], without["vega"])
    for name in ("price", "rho", "time_decay"):
        assert_same(with_zero[name], without[name])


def test_a_dividend_at_time_0_is_paid_before_the_price_is_observed():
    which = ["delta", "vega", "time_decay"]
    paying, goal = BS(100, 0.2, 0.03, cash_dividends=[(0, 3)]), SMALL | {"max_evaluations": 2**16}
    paid = fi.greeks(TRADES, paying, which=which, **goal)
    for name, greek in fi.greeks(TRADES, BS(97, 0.2, 0.03), which=which, **SMALL).items():
        assert_same(paid[name], greek)
    with pytest.raises(ValueError, match="spot less the cash_dividends at time 0"):
        BS(100, 0.2, cash_dividends=[(0, 100)])


def test_merton_takes_a_curve_of_vols():
    jumps, curve = (1, -0.1, 0.15, 0.05), Curve([0.5, 1], [0.25, 0.2])
    exact = fi.greeks(CALL, fi.Merton(100, curve, *jumps), which=["vega"])
    flat = fi.greeks(CALL, fi.Merton(100, 0.2, *jumps), which=["vega"])
    assert float(exact["price"]) == pytest.approx(12.761289, abs=5e-7)
    assert exact["vega"].value.tolist() == pytest.approx([0, float(flat["vega"])], abs=1e-10)
    sampled = fi.greeks(
        fi.Asian(100, 1, [1]), fi.Merton(100, curve, *jumps), which=["vega"], **SMALL
    )
    assert_same(sampled["vega"], exact["vega"])


def test_a_scenario_on_the_barrier_is_named():
    option = fi.Barrier(CALL, 90, "down-out", "continuous")
    with pytest.raises(ValueError, match=r"model\[1\]: the spot is on a barrier"):
        fi.greeks(option, [BS(spot, 0.2) for spot in (85, 90, 95)])
