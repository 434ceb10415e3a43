"""Prices in continuous time without the library: by finite differences under local volatility, and
by transform under Heston."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

Array = np.ndarray


class Strip(NamedTuple):
    """The mean over evenly spaced dates of a call (`side` 1) or a put, maybe digital. With a
    `barrier`, it is that of the last date, if no price was below. It is paid at `maturity`."""

    strike: float
    maturity: float
    dates: int
    side: int
    digital: bool = False
    barrier: float | None = None

    def times(self) -> Array:
        return np.arange(1, self.dates + 1) * self.maturity / self.dates


def by_differences(
    trade: Strip, vol: Callable[[float, Array], Array], spot: float, rate: float, size: int
) -> Array:
    """Return the price, delta and gamma. Crank-Nicolson steps in the log-price, restarted by
    implicit ones after each date, are extrapolated from `size` and twice as many nodes."""
    coarse, fine = (_crank_nicolson(trade, vol, spot, rate, size * x) for x in (1, 2))
    return fine + (fine - coarse) / 3


def _crank_nicolson(
    trade: Strip, vol: Callable[[float, Array], Array], spot: float, rate: float, size: int
) -> Array:
    width = 0.1 * math.sqrt(trade.maturity)
    reach = math.asinh(16 / width)

    def logs_at(index: Array) -> Array:
        return math.log(spot) + width * np.sinh(index * reach / size)

    index = np.arange(-size, size + 1)
    x, fine = logs_at(index), logs_at(index[:, None] + np.linspace(-1, 1, 3))
    below, above = np.diff(x)[:-1], np.diff(x)[1:]

    def smoothed(level: float, power: int) -> Array:
        """Average 1{S > level} S^power under each node's hat, so that it may fall anywhere."""
        nodes, weights = special.roots_legendre(4)
        total, mass = 0.0, 0.0
        for edge in fine[:, 0], fine[:, 2]:
            low, high = np.minimum(edge, x), np.maximum(edge, x)
            start = np.clip(math.log(level), low, high)
            points = start[:, None] + (high - start)[:, None] * (nodes + 1) / 2
            hat = (points - edge[:, None]) / (x - edge)[:, None]
            total = total + (hat * np.exp(power * points)) @ weights * (high - start) / 2
            mass = mass + (high - low) / 2
        return total / mass

    def pay(level: float) -> Array:
        return (
            smoothed(level, 0)
            if trade.digital
            else smoothed(level, 1) - trade.strike * smoothed(level, 0)
        )

    floor = trade.barrier or 1e-300
    payoff = pay(max(trade.strike, floor))
    if trade.side < 0:
        payoff = (pay(floor) - payoff) * (1 if trade.digital else -1)
    value, ends = payoff / (1 if trade.barrier else trade.dates), [0, *trade.times()]
    for date in reversed(range(trade.dates)):
        count = size // 4 if date == 0 else size // 8
        shares = (1 - np.cos(np.linspace(np.pi, 0, count + 1))) / 2  # short steps at both ends
        times = ends[date] + (ends[date + 1] - ends[date]) * shares
        for step, (later, earlier) in enumerate(zip(times, times[1:], strict=False)):
            half = vol((later + earlier) / 2, np.exp(x[1:-1])) ** 2 / 2
            down = (2 * half - (rate - half) * above) / (below * (below + above))
            up = (2 * half + (rate - half) * below) / (above * (below + above))
            implicit = (later - earlier) * (1 if step < 4 else 0.5)
            change = down * (value[:-2] - value[1:-1]) + up * (value[2:] - value[1:-1])
            value = value + np.pad((later - earlier - implicit) * change, 1)
            bands = np.zeros((3, len(x)))
            bands[0, 2:], bands[2, :-2] = -implicit * up, -implicit * down
            bands[1] = 1 + np.pad(implicit * (up + down), 1)
            value = linalg.solve_banded((1, 1), bands, value, check_finite=False)
        if date:
            value = value * smoothed(floor, 0) if trade.barrier else value + payoff / trade.dates
    low, middle, high = value[size - 1 : size + 2] * math.exp(-rate * trade.maturity)
    step = above[size - 1]
    slope, bend = (high - low) / (2 * step), (high - 2 * middle + low) / step**2
    return np.array([middle, slope / spot, (bend - slope) / spot**2])


class HestonNumbers(NamedTuple):
    spot: float
    v0: float
    kappa: float
    theta: float
    xi: float
    rho: float
    rate: float

    def moments(self, powers: Array, times: Sequence[float], weights: Sequence[float]) -> Array:
        """Return E exp(`powers` Σ `weights` ln S(`times`)), by solving Riccati's equation back
        through each interval."""
        spot, v0, kappa, theta, xi, rho, rate = self
        level, slope, tail = 0 * powers, 0 * powers, 0.0
        for start, end, weight in reversed([*zip([0, *times], times, weights, strict=False)]):
            tail, span = tail + weight, end - start
            u = powers * tail + 0j
            b = kappa - rho * xi * u
            d = np.sqrt(b * b - xi**2 * u * (u - 1))
            root = u * (u - 1) / (b + d)
            decay = np.exp(-d * span)
            ratio = 1 - (slope - root) * xi**2 * (1 - decay) / (2 * d)
            level = (
                level + u * rate * span + kappa * theta * (root * span - 2 * np.log(ratio) / xi**2)
            )
            slope = root + (slope - root) * decay / ratio
        return np.exp(level + slope * v0 + powers * tail * math.log(spot))

    def option(
        self, trade: Strip, times: Sequence[float], nodes: int, weights: Sequence[float] = ()
    ) -> float:
        """Return the undiscounted option on the product of the prices at `times` to the power of
        `weights`, by Lewis's formula. By default, that is their geometric mean."""
        weights, strike = weights or [1 / len(times)] * len(times), trade.strike
        edges = [0.0, 0.25]
        while (
            abs(self.moments(np.array([0.5 + 1j * edges[-1]]), times, weights)[0])
            > 1e-13 * edges[-1]
        ):
            edges += [*(edges[-1] + np.arange(1, 9) * min(edges[-1] / 8, 4))]
        x, w = special.roots_legendre(nodes)
        widths = np.diff(edges)[:, None] / 2
        z = 0.5 + 1j * (np.array(edges[:-1])[:, None] + widths * (x + 1))
        terms = self.moments(z, times, weights) * strike**-z * widths * w / np.pi
        if trade.digital:
            above = (terms / z).real.sum()
            return above if trade.side > 0 else 1 - above
        least = strike * (terms / (z * (1 - z))).real.sum()  # the mean of min(price, strike)
        forward = self.moments(np.array([1 - 1e-12 + 0j]), times, weights)[0].real
        return (forward if trade.side > 0 else strike) - least

    def price(self, trade: Strip, geometric: bool, nodes: int) -> float:
        """Return that of the strip; or if `geometric`, of one option on the mean of its dates."""
        groups = [trade.times()] if geometric else trade.times()[:, None]
        found = [self.option(trade, times, nodes) for times in groups]
        return math.exp(-self.rate * trade.maturity) * float(np.mean(found))

    def cliquet(self, maturity: float, periods: int, floor: float, cap: float, nodes: int) -> float:
        """Return that of a cliquet on 100 with no global floor: call spreads on the returns."""
        total, ends = periods * floor, np.linspace(0, maturity, periods + 1)
        for span in zip(ends, ends[1:], strict=False):
            low, high = (
                self.option(Strip(1 + x, maturity, 1, 1), span, nodes, [-1, 1])
                for x in (floor, cap)
            )
            total += low - high
        return 100 * math.exp(-self.rate * maturity) * total
