"""Prices of double barriers, notes and a moment of rough Bergomi, found without the library.

A `market` is Black-Scholes's spot, vol, rate and dividend yield.
"""

import itertools
import math
from collections.abc import Iterable

import numpy as np
from scipy import integrate, special, stats


def _panels(edges: Iterable[float], width: float) -> tuple[np.ndarray, np.ndarray]:
    """Return Gauss-Legendre nodes and weights, in panels of at most `width` between the `edges`."""
    spans = itertools.pairwise(sorted(set(edges)))
    cuts = np.unique(
        np.hstack([np.linspace(x, y, math.ceil((y - x) / width) + 1) for x, y in spans])
    )
    nodes, weights = np.polynomial.legendre.leggauss(12)
    halves = np.diff(cuts)[:, None] / 2
    return (cuts[:-1, None] + halves * (1 + nodes)).ravel(), (halves * weights).ravel()


def _kernel(
    starts: np.ndarray, ends: np.ndarray, length: float, _: float, vol: float, *rates: float
) -> np.ndarray:
    """Return the discounted density `(starts, ends)` of the log-price."""
    mean = (rates[0] - rates[1] - vol**2 / 2) * length
    gaps = ends - starts[:, None]
    return math.exp(-rates[0] * length) * stats.norm.pdf(gaps, mean, vol * math.sqrt(length))


def _survivors(
    maturity: float, lower: float, upper: float, kink: float, *market: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return nodes in ln(price / `lower`), and the discounted chance of ending at each without a
    touch, by the sine series. No panel crosses the price `kink`."""
    spot, vol, rate, dividend = market
    width, start = math.log(upper / lower), math.log(spot / lower)
    slope = (rate - dividend) / vol**2 - 0.5
    x, weights = _panels([0, math.log(kink / lower), width], width / 40)
    modes = np.arange(1, 150)[:, None] * math.pi / width
    decays = np.exp(-(modes**2 + slope**2) * vol**2 * maturity / 2 - rate * maturity)
    series = (decays * np.sin(modes * start) * np.sin(modes * x)).sum(0)
    return x, series * np.exp(slope * (x - start)) * weights * 2 / width


def double_knock_out(
    strike: float, maturity: float, put: bool, lower: float, upper: float, *market: float
) -> float:
    """Return the price behind two continuous barriers, which have the `strike` between them."""
    x, masses = _survivors(maturity, lower, upper, strike, *market)
    return masses @ ((lower * np.exp(x) - strike) * (-1 if put else 1)).clip(0)


def double_rebate(maturity: float, lower: float, upper: float, out: bool, *market: float) -> float:
    """Return the value of 1 paid at the first touch, or unless `out` at maturity if there is none.
    The first is a perpetual claim, less what is left of it at maturity."""
    spot, vol, rate, dividend = market
    width, start = math.log(upper / lower), math.log(spot / lower)
    slope = (rate - dividend) / vol**2 - 0.5
    root = np.sqrt(slope**2 + 2 * rate / vol**2 + 0j)

    def perpetual(x: np.ndarray) -> np.ndarray:
        up, down = np.sinh(root * x) * np.exp(slope * width), np.sinh(root * (width - x))
        return (np.exp(-slope * x) * (up + down) / np.sinh(root * width)).real

    x, masses = _survivors(maturity, lower, upper, lower, *market)
    return perpetual(np.array(start)) - masses @ perpetual(x) if out else masses.sum()


def double_on_dates(
    strike: float, maturity: float, dates: int, levels: list[float], rebate: float, *market: float
) -> tuple[float, float]:
    """Return a call's price as a knock-out and as a knock-in, each with the `rebate`."""
    length, start, walls = maturity / dates, math.log(market[0]), np.log(levels)
    reach = 10 * market[1] * math.sqrt(maturity) + abs(walls - start).max()
    edges = [start - reach, start + reach, *walls, math.log(strike)]
    x, weights = _panels(edges, 2 * market[1] * math.sqrt(length))
    inside, call = (walls[0] < x) & (x < walls[1]), (np.exp(x) - strike).clip(0)
    values, step = np.stack([call, call, rebate + 0 * x], 1), _kernel(x, x, length, *market)
    for date in reversed(range(dates)):
        values = np.where(
            inside[:, None], values, np.stack([values[:, 0], rebate + 0 * x, values[:, 0]], 1)
        )
        kernel = step if date else _kernel(np.array([start]), x, length, *market)
        values = kernel @ (weights[:, None] * values)
    return values[0, 1], values[0, 2]


def autocall(
    maturity: float,
    calls: list[float],
    every: int,
    coupon: float,
    levels: list[float],
    *market: float,
) -> float:
    """A memory note of 100 on a reference of 100. The `levels` are the coupon's and the knock-in's,
    which is watched `every` so many times between two dates."""
    steps, (paying, knocking) = len(calls) * every, np.log(levels)
    start, length = math.log(market[0] / 100), maturity / steps
    reach = 9 * market[1] * math.sqrt(maturity) + 1
    x, weights = _panels(
        [-reach, reach, 0, paying, knocking, *np.log(calls)], 2 * market[1] * length**0.5
    )
    step = _kernel(x, x, length, *market) * weights
    # By whether it is knocked in, and by the coupons that were missed.
    masses, value = np.zeros((2, len(calls) + 1, len(x))), 0.0
    masses[0, 0] = _kernel(np.array([start]), x, length, *market)[0] * weights
    for index in range(1, steps + 1):
        masses = masses @ step if index > 1 else masses
        masses = np.stack([masses[0] * (x >= knocking), masses[1] + masses[0] * (x < knocking)])
        if index % every == 0:
            paid = masses * (x >= paying)
            value += coupon * paid.sum((0, 2)) @ np.arange(1, len(calls) + 2)
            masses = np.concatenate([paid.sum(1, keepdims=True), (masses - paid)[:, :-1]], 1)
            called = x >= math.log(calls[index // every - 1])
            value, masses = value + (masses * called).sum(), masses * ~called
    return 100 * (value + masses[0].sum() + (masses[1] * np.exp(x.clip(max=0))).sum())


def capped_cliquet(
    maturity: float, local: list[float], whole: list[float], *market: float
) -> float:
    """Two periods on a notional of 100, with these floors and caps."""
    length, zero = maturity / 2, np.zeros(1)
    reach = 10 * market[1] * math.sqrt(length) + 1

    def over_a_period(kinks: list[float]) -> tuple[np.ndarray, np.ndarray]:
        edges = np.log1p(np.clip([*local, *kinks], *local))
        x, weights = _panels([-reach, reach, *edges], market[1] * math.sqrt(length))
        return np.expm1(x).clip(*local), _kernel(zero, x, length, *market)[0] * weights

    def given(first: float) -> float:
        second, masses = over_a_period([x - first for x in whole])
        return masses @ (first + second).clip(*whole)

    first, masses = over_a_period([x - y for x in whole for y in local])
    distinct, places = np.unique(first, return_inverse=True)
    return 100 * masses @ np.array([given(x) for x in distinct])[places]


def rough_moment(maturity: float, variance: float, hurst: float, eta: float, rho: float) -> float:
    """Return E[X² + 2X] for the log X of price over forward, under a flat forward variance. It is
    a quarter of the mean squared integral of the variance, less that integral's covariance with the
    price's noise."""

    def covariance(share: float) -> float:
        """Of Y at 1 and at `share`."""
        factor = special.hyp2f1(0.5 - hurst, 1, 1.5 + hurst, share)
        return 2 * hurst / (hurst + 0.5) * share ** (hurst + 0.5) * factor

    def over_time(power: float, exponent: float) -> float:
        """Return the integral of t^`power` exp(`exponent` η² t^2H)."""
        order, end = (power + 1) / (2 * hurst), exponent * eta**2 * maturity ** (2 * hurst)
        return maturity ** (power + 1) / (power + 1) * special.hyp1f1(order, order + 1, end)

    squared = 2 * integrate.quad(lambda x: over_time(1, covariance(x)), 0, 1, limit=200)[0]
    leverage = integrate.quad(
        lambda x: over_time(hurst + 0.5, covariance(x) / 2 - x ** (2 * hurst) / 8),
        *(0, 1),
        weight="alg",
        wvar=(0, hurst - 0.5),
        limit=200,
    )[0]
    return variance**2 * squared / 4 - rho * eta * math.sqrt(2 * hurst) * variance**1.5 * leverage
