"""Dates, trades that were struck in the past, delayed payments, and schedules in a note."""

import datetime
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from helpers import assert_close, black_scholes, engine_of
from studies.cases.random_contracts import Own
from studies.cases.random_jumps import Flows
from torchstrat import finance as fi
from torchstrat.finance.options.base import Discounting, Observed
from torchstrat.finance.options.structure import final_discount, payments_of

F64 = torch.float64
BS, RUN = fi.BlackScholes(100, 0.2, 0.05), {"max_evaluations": 2**13, "seed": 0}
PAIR = fi.BlackScholes([80, 105], [0.25, 0.2], 0.03, 0, 0.6)
NOTE = fi.Autocall(2, 4, [100] * 2, 0.04, 0.75, 0.65, [1, 0.95, 0.9, 0.85], 100, True, 24)
HISTORY = [[80, 100]] * 2 + [[60, 100]] + [[70, 100]] * 5
LAG = 0.25
ONE_ASSET = {
    "call": fi.European([95, 105], 1),
    "Asian": fi.Asian(100, 1, 4),
    "geometric": fi.Asian(100, 1, 4, average="geometric", past=[95]),
    "lookback": fi.Lookback(None, 1, 4),
    "knock-out": fi.Barrier(fi.European(100, 1), 85, "down-out", 4),
    "knock-in": fi.Barrier(fi.European(100, 1), 98, "down-in", 4, rebate=2),
    "rebate": fi.Barrier(fi.Asian(100, 1, 2), 120, "up-out", 4, rebate=3),
    "cliquet": fi.Cliquet(1, 4, -0.03, 0.05),
    "note": fi.Autocall(1, 4, 100, [0.01, 0.02, 0.03, 0.04], 0.98, 0.9, 1.1, memory=True),
    "own": Own(1, 4, lambda s: (s.amax((1, 2)) - 100).relu()),
    "own flows": Flows(1, 4, lambda s: (s - 90).relu()),
}


def plain(option):
    """The same trade, with nothing stated of it."""

    class Hidden(fi.Option):
        def cash_flows(self, prices):
            final, dated = payments_of(option, Observed.undiscounted(prices))
            dated = 0 * prices[:, :, 0] if dated is None else dated
            last = torch.arange(prices.shape[1]) == prices.shape[1] - 1
            return dated if final is None else dated + last * final.reshape(len(final), -1)[:, :1]

    return Hidden(option.maturity, option.times())


def first(estimate):
    return estimate[0] if estimate.value.ndim else estimate


def test_years_takes_any_kind_of_date():
    assert fi.years("2027-01-01", datetime.date(2026, 1, 1)) == 1
    dates = [datetime.datetime(2024, 3, 1, 23), np.datetime64("2025-03-01"), "2024-02-28"]
    assert fi.years(dates, "2024-02-28") == [2 / 365, 367 / 365, 0]
    assert fi.years(np.array(["2024-03-01T12"], "datetime64[ns]"), "2024-02-28") == [2 / 365]
    with pytest.raises(ValueError, match="before since, 2026-01-01, got 2025-12-31"):
        fi.years(["2026-05-01", "2025-12-31"], "2026-01-01")
    for bad in ("2026-13-01", 2026, None, np.datetime64("NaT"), "2026"):
        with pytest.raises(ValueError, match="dates must hold dates"):
            fi.years(bad, "2020-01-01")


@given(
    st.sampled_from(list(ONE_ASSET)),
    st.sampled_from([0, 0.1, 0.25, 0.6, 0.75, 1, 1.05]),
    st.sampled_from([0, 0.1]),
    st.booleans(),
    st.integers(0, 10**6),
)
def test_a_seasoned_trade_pays_what_is_left_of_the_original(name, elapsed, lag, outside, seed):
    option, generator = ONE_ASSET[name], torch.Generator().manual_seed(seed)
    times = option.times()
    past = int((times <= elapsed).sum())
    prices = 100 * (0.15 * torch.randn(8, len(times), 1, generator=generator, dtype=F64)).exp()
    prices[:, :past] = prices[0, :past]

    def discounts(times):
        return (times > 0) * (-0.1 * times).exp()

    left = Observed(prices, discounts(times + lag - elapsed), None)
    final, dated = payments_of(option, left._replace(discounting=Discounting(None)))
    final = 0 if final is None else final.movedim(0, -1)
    dated = 0 if dated is None else dated.sum(1)
    truth = final * discounts(option.maturity + lag - elapsed) + dated
    trade = fi.Seasoned(option if outside else fi.Delayed(option, lag), elapsed, prices[0, :past])
    trade = fi.Delayed(trade, lag) if outside else trade
    curve, count = Discounting(lambda times: (-0.1 * times).exp()), len(trade.times())
    seen = Observed(prices[:, len(times) - count :], curve(trade.times()), curve)
    found = payments_of(trade, seen).total(final_discount(trade, curve))
    torch.testing.assert_close(found.movedim(0, -1), truth)


@pytest.mark.parametrize("name", ONE_ASSET)
def test_a_seasoned_trade_keeps_its_engine(name):
    option = ONE_ASSET[name]
    past = int((option.times() <= 0.3).sum())
    trade = fi.Seasoned(option, 0.3, [101, 97][2 - past :])
    own, before = engine_of(trade, BS), engine_of(option, BS)
    assert name == "knock-in" or (type(own), bool(own.chain)) == (type(before), bool(before.chain))
    truth = fi.price(plain(trade), BS, max_evaluations=2**15, seed=1)
    assert_close(first(fi.price(trade, BS, **RUN)), truth.value, 0.06, 4 * truth.stderr)


@pytest.mark.parametrize(
    "option",
    [
        *ONE_ASSET.values(),
        fi.Barrier(fi.European(100, 1), 90, "down-out", "continuous", rebate=3),
        fi.Bermudan(fi.European(120, 1, put=True), [0, 0.5, 1]),
        fi.American(fi.European(110, 1, put=True)),
    ],
)
def test_a_delay_discounts_every_payment(option):
    found, prompt = (fi.price(x, BS, **RUN) for x in (fi.Delayed(option, LAG), option))
    assert_close(found, prompt.value * math.exp(-0.05 * LAG), 0.06, 4 * prompt.stderr + 1e-12)
    assert found.method == prompt.method or getattr(option, "rebate", None)


def test_a_delay_reads_the_curve_after_the_date_and_has_a_gradient():
    lag = torch.tensor(0.5, dtype=F64, requires_grad=True)
    model = fi.BlackScholes(100, 0.2, fi.Curve([1, 2], [0.05, 0.075]))
    book = [fi.Delayed(fi.European(100, 1), lag), fi.European(100, 1)]
    found = fi.price(book, model)
    assert_close(found, [black_scholes() * math.exp(-0.05), black_scholes()], 1e-11, 1e-12)
    found.value[0].backward()
    assert lag.grad.item() == pytest.approx(-0.1 * found.value[0].item())


def test_a_short_rate_runs_on_to_a_delayed_payment():
    class Rising(fi.Process):
        def initial_state(self):
            return self.spot.log()[None]

        def drift(self, time, state):
            return 0 * state

        def diffusion(self, time, state):
            return 0 * state[:, :, None] + 0.2

        def short_rate(self, time, state):
            return time + 0 * state[:, 0]

    coupons = fi.Delayed(fi.Seasoned(Flows(1, 2, torch.ones_like), 0.6, [100]), 0.3)
    found = fi.price([coupons, fi.European(0, 0.5)], Rising(100, steps=2), **RUN)
    assert_close(found[0], math.exp(-(0.2**2) / 2) + math.exp(-(0.7**2) / 2), 1e-9, 1e-9)


def test_the_seasoned_note_has_its_known_price_and_greeks():
    trade = fi.Seasoned(NOTE, 0.7, HISTORY)
    assert_close(fi.price(trade, PAIR, max_evaluations=2**15, seed=0), 89.5, 0.01, 0.003)
    greeks = fi.greeks(trade, PAIR, which=["delta", "time_decay"], **RUN)
    earlier, later = (fi.price(fi.Seasoned(NOTE, x, HISTORY), PAIR, **RUN) for x in (0.69, 0.71))
    slope, noise = (later.value - earlier.value) / 0.02, later.stderr.hypot(earlier.stderr) / 0.02
    assert_close(greeks["time_decay"], slope, 0.3, 4 * noise)
    model = fi.LocalVol(
        [80, 105], [lambda t, s: 0.25, lambda t, s: 0.2], 0.03, 0, 1, correlation=0.6
    )
    book = fi.greeks([trade, NOTE], model, which=["delta"], **RUN)["delta"]
    assert_close(book[0], greeks["delta"].value, 0.03, 4 * greeks["delta"].stderr)


def test_a_trade_that_has_ended_is_worth_only_what_is_unpaid():
    called = fi.Seasoned(fi.Autocall(2, 4, 100, 0.04, 0.8, 0.6), 0.6, [100])
    out = fi.Seasoned(fi.Barrier(fi.European(100, 1), 90, "down-out", 4), 0.3, [90])
    expired = fi.Seasoned(fi.European(100, 1), 1.1, [107])
    book = [called, out, expired, *(fi.Delayed(x, 0.2) for x in (called, expired))]
    unpaid = math.exp(-0.05 * 0.1)
    assert_close(fi.price(book, BS), [0, 0, 0, 104 * unpaid, 7 * unpaid], 1e-10, 1e-12)


@pytest.mark.parametrize(
    ("struck", "fixings", "today"),
    [
        (fi.American(fi.European(100, 1, True)), (), fi.American(fi.European(100, 0.6, True))),
        (
            fi.Bermudan(fi.European(100, 1, True), 4),
            [90],
            fi.Bermudan(fi.European(100, 0.6, True), [0.1, 0.35, 0.6]),
        ),
        (
            fi.Barrier(fi.European(100, 1), 90, "down-out", "continuous", 1),
            (),
            fi.Barrier(fi.European(100, 0.6), 90, "down-out", "continuous", 1),
        ),
        (
            fi.Lookback(100, 1, "continuous", past=110),
            (),
            fi.Lookback(100, 0.6, "continuous", past=110),
        ),
    ],
)
def test_rights_and_continuous_monitoring_can_be_seasoned(struck, fixings, today):
    found, truth = (fi.price(x, BS, **RUN) for x in (fi.Seasoned(struck, 0.4, fixings), today))
    assert_close(found, truth.value, 2 * truth.stderr + 1e-9, 4 * truth.stderr)


def test_the_wrappers_nest_in_any_order_and_take_a_batch():
    asian, market = fi.Asian(100, 1, 4), fi.BlackScholes([50, 100], [0.1, 0.2], 0.05)
    book = [
        fi.OnAssets(fi.Delayed(fi.Seasoned(asian, 0.3, [90]), LAG), 1),
        fi.Seasoned(fi.OnAssets(fi.Delayed(asian, LAG), 1), 0.3, [90]),
        fi.Delayed(fi.Seasoned(fi.OnAssets(asian, 1), 0.3, [[55, 90]]), LAG),
    ]
    truth = fi.price(fi.Asian(100, 0.7 + LAG, [0.2, 0.45, 0.7], past=[90]), BS)
    assert_close(fi.price(book, market, **RUN), truth.value.expand(3), 1e-4, 4 * truth.stderr)
    knocked = fi.Barrier(asian, fi.Batch([50, 95, 50]), "down-out", 4)
    rows = fi.Delayed(fi.Seasoned(knocked, fi.Batch([0.3, 0.3, 0.4]), [90]), LAG)
    found = fi.price(rows, BS, **RUN)
    assert_close(found[:2], [float(truth), 0], 2e-3, 1e-4)
    assert found.value[2] < found.value[0] - 0.1


def test_a_note_takes_schedules():
    note = fi.Autocall(3, 3, 100, [0.01, 0.02, 0.04], [0.9, 0.8, 0.7], 0.6, [None, 1, 1], 1, True)
    paths = torch.tensor([[120, 75, 72], [85, 105, 50], [95, 75, 55]], dtype=F64)[:, :, None]
    truth = [[0.01, 0, 1.06], [0, 1.03, 0], [0.01, 0, 0.55]]
    torch.testing.assert_close(note.cash_flows(paths), torch.tensor(truth, dtype=F64))
    knocked = fi.Autocall(1, 1, 100, 0, 1, 0.6, None, 1, knocked_in=True)
    assert knocked(torch.tensor([[[90.0]], [[120.0]]])).tolist() == pytest.approx([0.9, 1])
    for trade in (note, knocked):
        truth = fi.price(plain(trade), BS, max_evaluations=2**16, seed=1)
        assert_close(fi.price(trade, BS, **RUN), truth.value, 1e-4, 4 * truth.stderr)


@pytest.mark.parametrize("model", [BS, fi.BlackScholes([100, 100], [0.2, 1e-3], 0.05)])
def test_a_continuous_knock_in_is_a_put_that_is_knocked_in(model):
    note = fi.Autocall(1, 1, 100, 0, 1, 0.8, None, knock_in_monitoring="continuous")
    put = fi.price(fi.Barrier(fi.European(100, 1, put=True), 80, "down-in", "continuous"), BS)
    assert_close(fi.price(note, model, **RUN), 100 * math.exp(-0.05) - put.value, 0.03)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: fi.Seasoned(fi.Asian(1, 1, 4), 0.6, [1]), r"2 dates .* are \[0.25, 0.5\], got 1"),
        (lambda: fi.Seasoned(NOTE, 0.1, [[100] * 3]), "fixings: reference must"),
        (lambda: fi.price(fi.Seasoned(Own(1, 2, sum), 0.5, [1]), PAIR), "one column for each"),
        (lambda: fi.Seasoned(fi.Asian(1, 1, 4), 0.3, [-1]), "fixings must be finite and above"),
        (lambda: fi.Seasoned(fi.European(1, 1), -0.1), "elapsed must"),
        (lambda: fi.Seasoned(fi.Asian(1, 1, 4, continuous=True), 0.1), "its own past and elapsed"),
        (lambda: fi.Delayed(NOTE, -1), "lag must"),
        (lambda: fi.Autocall(1, 4, 100, [0.1, 0.1], 0.8, 0.6), "coupon must .* the 4 dates"),
        (lambda: fi.Autocall(1, 4, 100, 0.1, 0.8, 0.6, knock_in_monitoring="daily"), "continuous"),
    ],
)
def test_bad_terms_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
