"""Random trades that are seasoned, delayed or cancellable; and the models that desks use."""

import math
from functools import partial

import numpy as np

from studies.cases.random_contracts import Own
from studies.cases.random_exercise import WithSlack, convolved, same_market
from studies.cases.random_notes import Market
from studies.cases.random_processes import Rng
from studies.oracles import quantlib, term_sheets
from studies.oracles.heston import heston_european
from torchstrat import finance as fi


def _dynamics(rng: Rng) -> list[float]:
    return rng.uniform([0.02, 0.8, 0.02, 0.15, -0.85], [0.1, 3, 0.1, 0.7, 0.2]).tolist()


def note(cancellable: bool, rng: Rng) -> WithSlack:
    """It was struck in the past, has schedules, and pays late."""
    market, count = Market.drawn(rng)._replace(vol=rng.uniform(0.15, 0.4)), rng.integers(3, 9)
    times, lag = (np.arange(1, count + 1) * rng.choice([0.25, 0.5])).tolist(), rng.uniform(0, 0.05)
    coupons, levels = (rng.uniform(*x, count).tolist() for x in ((0.01, 0.05), (0.6, 0.9)))
    calls = [rng.uniform(1, 1.2) if rng.random() < 0.5 else None for _ in times]
    knock_in, redemption, side = rng.uniform(0.5, 0.8), rng.uniform(97, 102), rng.choice([-1, 1])
    rights = [side * cancellable * (x == times[-2] or rng.random() < 0.6) for x in times[:-1]] + [0]
    trade = fi.Autocall(times[-1], times, 100, coupons, levels, knock_in, calls)
    if cancellable:
        dates = [x for x, right in zip(times, rights, strict=True) if right]
        trade = fi.Cancellable(trade, dates, redemption, "holder" if side > 0 else "issuer")
    past = rng.integers(count - 1)
    elapsed, spot = times[past] - rng.uniform(0.2, 0.7) * times[0], rng.uniform(80, 110)
    trade = fi.Delayed(fi.Seasoned(trade, elapsed, rng.uniform(70, 99, past)), lag)
    left = [x - elapsed for x in times[past:]], coupons[past:], levels[past:], calls[past:]
    sheet = term_sheets.Sheet(*left, knock_in, rights[past:], redemption)
    price, delta = np.multiply(
        term_sheets.note(sheet, spot, *market[:3]), math.exp(-market.rate * lag)
    )
    truths = {"price": (price, 2e-5), "delta": (delta, 2e-6)}
    return WithSlack(trade, same_market(rng, spot, market), truths)


def seasoned_barrier(rng: Rng) -> WithSlack:
    market, elapsed, lag = Market.drawn(rng), rng.uniform(0, 2), rng.uniform(0, 0.1)
    kind, put = rng.choice(["up-out", "up-in", "down-out", "down-in"]), bool(rng.random() < 0.5)
    level = market.level(rng.uniform(0.3, 1.5) * (1 if "up" in kind else -1))
    strike = 100 + (level - 100) * rng.uniform(-0.8, 0.5)
    option = fi.European(strike, elapsed + market.maturity, put)
    trade = fi.Seasoned(fi.Delayed(fi.Barrier(option, level, kind, "continuous"), lag), elapsed)
    truth = quantlib.barrier(strike, market.days, put, level, kind, 0, 100, *market[:3])
    truths = {"price": (truth * math.exp(-market.rate * lag), 1e-9)}
    return WithSlack(trade, same_market(rng, 100, market), truths)


def bermudan_asian(rng: Rng) -> WithSlack:
    market = Market.drawn(rng)
    strike, period = market.level(rng.uniform(-0.5, 0.7)), market.maturity / 3
    truth = term_sheets.bermudan_asian(strike, period, *market[:3])
    trade = fi.Bermudan(fi.Asian(strike, market.maturity, 3, put=True), 3)
    return WithSlack(trade, same_market(rng, 100, market), {"price": (truth, 1e-5 * truth)})


def bermudan_greeks(rng: Rng) -> WithSlack:
    """The model keeps it off the mesh."""
    market, dates = Market.drawn(rng), int(rng.integers(2, 13))
    strike, step = market.level(rng.uniform(-0.7, 0.9)), 0.01 * market.vol * market.maturity**0.5

    def price(move: float = 0.0, vol: float = 0.0) -> float:
        moved = market._replace(vol=market.vol + vol)
        return (1 + move) * convolved(strike / (1 + move), True, dates, moved)

    delta, vega = (
        (price(step) - price(-step)) / (200 * step),
        (price(0, 1e-3) - price(0, -1e-3)) / 2e-3,
    )
    truths = {"price": (price(), 1e-5), "delta": (delta, 1e-4), "vega": (vega, 1e-3)}
    model = fi.LocalVol(100, lambda *_: market.vol, *market[1:3], steps=1)
    return WithSlack(fi.Bermudan(fi.European(strike, market.maturity, True), dates), model, truths)


def quanto(rng: Rng) -> WithSlack:
    market, terms = Market.drawn(rng), rng.uniform([0, 0.05, -0.8], [0.08, 0.3, 0.8]).tolist()
    strike, put = market.level(rng.uniform(-1.5, 1.5)), bool(rng.random() < 0.5)
    truth = quantlib.quanto(strike, market.days, put, *terms, 100, *market[:3])
    model = fi.Quanto(same_market(rng, 100, market), *terms)
    return WithSlack(fi.European(strike, market.maturity, put), model, {"price": (truth, 1e-9)})


def heston_with_cash(rng: Rng) -> WithSlack:
    days, rate, dynamics = int(rng.integers(90, 900)), rng.uniform(0, 0.06), _dynamics(rng)
    paid = [(int(x), rng.uniform(1, 5)) for x in np.unique(rng.integers(10, days - 10, 2))]
    strike = rng.uniform(80, 110)
    coarse, fine = (
        quantlib.heston_with_cash(strike, days, paid, x, 100, rate, *dynamics) for x in (100, 200)
    )
    model = fi.Heston(100, *dynamics, rate, cash_dividends=[(x / 360, y) for x, y in paid])
    truths = {"price": (fine + (fine - coarse) / 3, abs(fine - coarse))}
    return WithSlack(fi.European(strike, days / 360), model, truths)


def two_hestons(rng: Rng) -> WithSlack:
    """It pays one log-price's deviation from its mean, times the other."""
    maturity, correlation, vol = rng.uniform([0.3, -0.8, 0.1], [3, 0.9, 0.4]).tolist()
    dynamics = _dynamics(rng)
    numbers = map(list, zip(dynamics, [vol**2, 1, vol**2, 0, rng.uniform(-0.9, 0.9)], strict=True))
    model, mean = fi.Heston([1, 1], *numbers, correlation=correlation), -(vol**2) * maturity / 2
    trade = Own(maturity, 1, lambda s: s[:, 0, 0].log() * (s[:, 0, 1].log() - mean))
    truth = term_sheets.log_covariance(maturity, correlation, vol, *dynamics)
    return WithSlack(trade, model, {"price": (truth, 1e-8)})


def stochastic_local_vol(rng: Rng) -> WithSlack:
    """The quotes are another Heston model's, and the trade is one of them."""
    rate, other, maturities = rng.uniform(0, 0.05), _dynamics(rng), [0.25, 0.5, 1, 2]
    quotes = [
        (t, 100 * math.exp(0.2 * z * t**0.5)) for t in maturities for z in (-1.5, -0.7, 0, 0.6)
    ]
    prices = [heston_european(strike, t, 100, *other, rate) for t, strike in quotes]
    calls = [fi.European(strike, t) for t, strike in quotes]
    vols = fi.implied_vol(prices, calls, fi.BlackScholes(100, 0.2, rate))
    surface, chosen = fi.VolSurface(*zip(*quotes, strict=True), vols), rng.integers(len(quotes))
    model = fi.StochasticLocalVol(fi.Heston(100, *_dynamics(rng), rate), surface)
    return WithSlack(calls[chosen], model, {"price": (prices[chosen], 2e-4), "xi": (0.0, 0.0)})


TERM_SHEETS = {
    "seasoned note": partial(note, False),
    "cancellable note": partial(note, True),
    "seasoned barrier": seasoned_barrier,
    "Bermudan Asian": bermudan_asian,
    "a learned rule's Greeks": bermudan_greeks,
    "quanto": quanto,
    "Heston with cash": heston_with_cash,
    "two Heston assets": two_hestons,
    "stochastic local vol": stochastic_local_vol,
}
