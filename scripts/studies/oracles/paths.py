"""Prices of any payoff on up to two random prices, by nested quadrature in NumPy.

It shares no code with the library. The inner integral is cut where the payoff says that it bends,
and the outer one finds its own kinks by bisection.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import hermite_e, legendre
from scipy.special import ndtr
from scipy.stats import poisson

Array = np.ndarray
_CUTS = np.array([-9, -6.5, -4.5, -3, -1.5, 0, 1.5, 3, 4.5, 6.5, 9])  # deviations
_MOST_BISECTIONS = 44


class Law(NamedTuple):
    """A mixture of exp(`means` + `deviations` z) - `shifts`; all but `means` `(components,)`.

    `means` is `(starts, components)`. The first component must be a typical one.
    """

    chances: Array
    means: Array
    deviations: Array
    shifts: Array

    def density(self, logs: Array) -> Array:
        """Return that of the log-price at `logs` `(starts, nodes)`."""
        prices = np.exp(logs)[..., None]
        z = (np.log(prices + self.shifts) - self.means[:, None]) / self.deviations
        scales = self.chances / self.deviations / math.sqrt(2 * math.pi)
        return (np.exp(-z * z / 2) * prices / (prices + self.shifts)) @ scales

    def edges(self) -> Array:
        """Return log-prices `(starts, cuts)` between which the density is gentle."""
        cuts = [self.means[:, :1] + _CUTS * self.deviations[0]]
        if self.deviations.max() > self.deviations[0]:  # there are jumps
            reach = self.deviations * np.sqrt(2 * np.log(np.maximum(self.chances / 1e-14, 1)))
            low, high = (self.means - reach).min(1), (self.means + reach).max(1)
            cuts.append(np.linspace(low, high, 13, axis=1))
        prices = np.exp(np.hstack(cuts))
        return np.log(np.maximum(prices - self.shifts[0], 1e-9 * prices))


class Market(NamedTuple):
    """One asset. `vols` are implied at the `pillars`; `cash` is a time and an amount."""

    spot: float
    vols: Array
    pillars: Array
    rate: float
    dividend: float
    cash: tuple[float, float] | None = None
    jumps: tuple[float, float, float] | None = None
    today: float = 0.0

    def opening(self) -> float:
        return self.spot - self.paid_at(0.0)

    def paid_at(self, time: float) -> float:
        return self.cash[1] if self.cash and self.cash[0] == time else 0.0

    def discount(self, time: float) -> float:
        return math.exp(-self.rate * self.span(0.0, time))

    def span(self, start: float, end: float) -> float:
        """Time 0 stands for today, wherever that has moved."""
        return (end or self.today) - (start or self.today)

    def totals(self) -> Array:
        return self.vols**2 * self.pillars

    def variance(self, start: float, end: float) -> float:
        later = self.pillars > 0
        times, totals = np.append(0, self.pillars[later]), np.append(0, self.totals()[later])

        def total(time: float) -> float:
            i = int(np.clip(np.searchsorted(times, time), 1, len(times) - 1))
            return totals[i] + (time - times[i]) * (np.diff(totals) / np.diff(times))[i - 1]

        return max(total(end or self.today) - total(start or self.today), 0.0)

    def drift(self, start: float, end: float) -> float:
        return (self.rate - self.dividend) * self.span(start, end) - self.variance(start, end) / 2

    def law(self, prices: Array, start: float, end: float) -> Law:
        """Return the law of the price that is observed at `end`, from `prices` `(starts,)`."""
        if self.cash and start < self.cash[0] < end:
            return self._across_dividend(prices, start, end)
        counts, chances, mean, variance = np.zeros(1), np.ones(1), 0.0, 0.0
        if self.jumps:
            expected, size, std = self.jumps[0] * self.span(start, end), *self.jumps[1:]
            counts = np.arange(poisson.isf(1e-12, max(expected, 0.01)) + 1)
            chances = poisson.pmf(counts, expected)
            mean, variance = counts * size - expected * math.expm1(size + std**2 / 2), std**2
        means = np.log(prices)[:, None] + self.drift(start, end) + mean
        deviations = np.sqrt(self.variance(start, end) + counts * variance)
        return Law(chances, means, deviations, np.full(len(counts), self.paid_at(end)))

    def touch_discount(self, gaps: Array, up: bool, start: float, end: float) -> Array:
        """Return the mean discount at the first touch of a level `gaps` away in the log, given
        that it comes between `start` and `end`."""
        mean, variance = (1 if up else -1) * self.drift(start, end), self.variance(start, end)

        def touched(speed: float) -> Array:
            return sum(
                np.exp(np.minimum(gaps * (mean + x) / variance, 600))
                * ndtr((-gaps - x) / math.sqrt(variance))
                for x in (-speed, speed)
            )

        speed = math.sqrt(mean**2 + 2 * self.rate * self.span(start, end) * variance)
        return self.discount(start) * (touched(speed) + 1e-300) / (touched(abs(mean)) + 1e-300)

    def _across_dividend(self, prices: Array, start: float, end: float) -> Law:
        """Condition on the move on the shorter side of the dividend."""
        when, amount = self.cash
        short, long = sorted([(start, when), (when, end)], key=lambda x: self.variance(*x))
        z, weights = hermite_e.hermegauss(11)
        order = np.abs(z).argsort()
        growth = np.exp(self.drift(*short) + math.sqrt(self.variance(*short)) * z[order])
        moved, shifts = prices[:, None] * growth, amount * growth
        if short[1] == when:
            moved, shifts = np.maximum(moved - amount, 1e-9 * moved), 0 * shifts
        deviations = np.full(len(z), math.sqrt(self.variance(*long)))
        return Law(
            weights[order] / weights.sum(), np.log(moved) + self.drift(*long), deviations, shifts
        )


@cache
def _gauss(nodes: int) -> tuple[Array, Array]:
    x, w = legendre.leggauss(nodes)
    return (x + 1) / 2, w / 2


@cache
def _lobatto() -> tuple[Array, Array]:
    """Its ends lie just inside, so that it sees every jump but one on an edge."""
    last = legendre.Legendre.basis(9)
    x = np.concatenate([[-1], last.deriv().roots().real, [1]])
    return (x * (1 - 1e-11) + 1) / 2, 1 / (90 * last(x) ** 2)


def inner_mean(law: Law, pay: Callable[[Array], Array], levels: Sequence, nodes: int) -> Array:
    """Return the mean `(starts,)` of `pay`, which is smooth between the prices `levels`."""
    if law.deviations.max() < 1e-7:
        return pay(np.exp(law.means[:, :1]) - law.shifts[0])[:, 0]
    edges = law.edges()
    low, high = edges.min(1, keepdims=True), edges.max(1, keepdims=True)
    cuts = [np.clip(np.log(np.maximum(x, 1e-300)), low, high) for x in levels]
    edges, (x, w) = np.sort(np.hstack([edges, *cuts])), _gauss(nodes)
    widths = np.diff(edges)[..., None]
    logs = (edges[:, :-1, None] + widths * x).reshape(len(edges), -1)
    return (pay(np.exp(logs)) * law.density(logs) * (widths * w).reshape(logs.shape)).sum(1)


def outer_mean(
    law: Law, value: Callable[[Array], Array], levels: Sequence, tolerance: float
) -> float:
    """Return the mean of `value`, a function of prices that may bend or jump anywhere."""
    edges, (x, w) = law.edges()[0], _lobatto()
    cuts = np.clip(np.log(np.maximum(levels, 1e-300)), edges.min(), edges.max())
    edges = np.unique(np.append(edges, cuts))

    def rule(starts: Array, widths: Array) -> Array:
        logs = (starts[:, None] + widths[:, None] * x).ravel()
        return (value(np.exp(logs)) * law.density(logs[None])[0]).reshape(-1, len(x)) @ w * widths

    starts, widths, total = edges[:-1], np.diff(edges), 0.0
    whole, before = rule(starts, widths), np.zeros(len(starts))
    for _ in range(_MOST_BISECTIONS):
        starts, widths = np.append(starts, starts + widths / 2), np.tile(widths / 2, 2)
        halves = rule(starts, widths)
        gaps = np.abs(halves.reshape(2, -1).sum(0) - whole)
        # At a kink a gap falls about fourfold, so one that falls far more may do so by chance.
        rough = np.tile(np.maximum(gaps, before / 16) > tolerance, 2)
        total += halves[~rough].sum()
        starts, widths, whole = starts[rough], widths[rough], halves[rough]
        before = np.tile(gaps, 2)[rough]
        if not 0 < len(whole) < 256:
            break
    return total + whole.sum()
