"""The trades once more, in NumPy and from their definitions, for the path oracle to price."""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from studies.oracles.paths import Array, Law, Market, inner_mean, outer_mean

Path = dict[float, Array]  # prices by time; the last is `(starts, nodes)`
Flow = tuple[Array | float, Array]  # a time, and what is then paid, discounted


class Trade(NamedTuple):
    """
    Attributes:
        flows: What it pays on a path.
        levels: Prices at which it may bend or jump, on any date.
        bends: Further such levels of the last price, given the path before it.
        exercise: What it pays if exercised, and the times before maturity at which it may be.
    """

    flows: Callable[[Market, Path], list[Flow]]
    levels: Sequence[float]
    bends: Callable[[Path], list[Array]] = lambda path: []
    exercise: tuple[Callable[[Array], Array], Sequence[float]] | None = None


class Level(NamedTuple):
    """A barrier. With no `times` it is continuous."""

    level: float
    up: bool
    out: bool
    times: Sequence[float] | None
    rebate: float

    def beyond(self, prices: Array) -> Array:
        return prices >= self.level if self.up else prices <= self.level


def at_maturity(pay: Callable[[Path], Array], levels: Sequence[float], **more: Callable) -> Trade:
    return Trade(lambda m, path: [(max(path), m.discount(max(path)) * pay(path))], levels, **more)


def vanilla(strike: float, side: int, digital: bool) -> Callable[[Array], Array]:
    return lambda x: (
        1.0 * (side * (x - strike) > 0) if digital else np.maximum(side * (x - strike), 0)
    )


def asian(
    strike: float, side: int, weights: dict[float, float], past: tuple, geometric: bool
) -> Trade:
    """`past` is a price and its weight."""
    to, back = (np.log, np.exp) if geometric else (np.asarray, np.asarray)

    def known(path: Path) -> Array:
        return past[1] * to(past[0]) + sum(w * to(path[t]) for t, w in weights.items() if t in path)

    return at_maturity(
        lambda path: vanilla(strike, side, False)(back(known(path))),
        [],
        bends=lambda path: [back((to(strike) - known(path)) / weights[max(weights)])],
    )


def lookback(strike: float | None, side: int, times: Sequence[float]) -> Trade:
    def pay(path: Path) -> Array:
        highest = (side > 0) != (strike is None)
        extreme = reduce(np.maximum if highest else np.minimum, (path[t] for t in times))
        if strike is None:
            return np.abs(extreme - path[times[-1]])
        return vanilla(strike, side, False)(extreme)

    return at_maturity(pay, [strike] if strike else [], bends=lambda path: list(path.values()))


def cliquet(floor: float, cap: float, least: float, times: Sequence[float]) -> Trade:
    def total(path: Path) -> Array:
        seen = [path[t] for t in (0.0, *times) if t in path]
        return sum(np.clip(b / a - 1, floor, cap) for a, b in zip(seen, seen[1:], strict=False))

    def bends(path: Path) -> list[Array]:
        start = path[(0.0, *times)[-2]]
        return [start * (1 + x) for x in (floor, cap, least - total(path))]

    return at_maturity(lambda path: 100 * np.maximum(total(path), least), [], bends=bends)


def autocall(coupon: float, levels: Sequence[float], reference: float, times: Sequence) -> Trade:
    """`levels` are the prices of the coupon, the knock-in and the call."""

    def flows(m: Market, path: Path) -> list[Flow]:
        alive, found = 1.0, []
        for time in times:
            called = path[time] >= levels[2]
            paid = coupon * (path[time] >= levels[0]) + called
            found.append((time, 100 * m.discount(time) * alive * paid))
            alive = alive * ~called
        last = path[max(path)]
        redeemed = np.where(last >= levels[1], 1.0, last / reference)
        return [*found, (max(path), 100 * m.discount(max(path)) * alive * redeemed)]

    return Trade(flows, levels)


def coupons(level: float, times: Sequence[float]) -> Trade:
    return Trade(lambda m, path: [(t, m.discount(t) * (path[t] > level)) for t in times], [level])


def behind(trade: Trade, barriers: Sequence[Level]) -> Trade:
    """The first of `barriers` is the innermost."""

    def flows(m: Market, path: Path) -> list[Flow]:
        always = [x for x in barriers if x.times is None]
        touches = _touches(always[0], m, path) if always else [(1.0, math.inf, 0.0)]
        inner = trade.flows(m, path)
        return [(0.0, sum(p * _settled(inner, barriers, m, path, x) for p, *x in touches))]

    return trade._replace(flows=flows, levels=[*trade.levels, *(x.level for x in barriers)])


def _touches(barrier: Level, m: Market, path: Path) -> list[tuple]:
    """Return each way that a continuous barrier is first touched: chance, time and discount."""
    if barrier.beyond(path[0.0]).all():
        return [(1.0, 0.0, 1.0)]
    found, alive, times = [], 1.0, sorted(path)
    for start, end in zip(times, times[1:], strict=False):
        before, after = (
            np.maximum(np.log(barrier.level / x) * (1 if barrier.up else -1), 0)
            for x in (path[start], path[end] + m.paid_at(end))
        )
        crossed = np.exp(-2 * before * after / m.variance(start, end))
        leapt = (1 - crossed) * barrier.beyond(path[end])
        discount = m.touch_discount(before, barrier.up, start, end)
        found += [
            (alive * crossed, (start + end) / 2, discount),
            (alive * leapt, np.nextafter(end, 0), m.discount(end)),  # before that date's fixing
        ]
        alive = alive * (1 - crossed - leapt)
    return [*found, (alive, math.inf, 0.0)]


def _settled(
    flows: list[Flow], barriers: Sequence[Level], m: Market, path: Path, touch: list
) -> Array:
    ended = math.inf
    for barrier in barriers:
        when, discount = touch if barrier.times is None else (math.inf, 0.0)
        for time in reversed(barrier.times or ()):
            hit = barrier.beyond(path[time])
            when, discount = np.where(hit, time, when), np.where(hit, m.discount(time), discount)
        flows = [(time, paid * ((time < when) == barrier.out)) for time, paid in flows]
        if barrier.out:
            flows.append((when, barrier.rebate * discount * (when <= ended)))
            ended = np.minimum(ended, when)
        else:
            flows.append((max(path), barrier.rebate * m.discount(max(path)) * np.isinf(when)))
    return sum(paid for _, paid in flows)


def price(trade: Trade, m: Market, times: Sequence[float], nodes: int, tolerance: float) -> float:
    """Price `trade`, which observes today and one or two later `times`."""
    pay, early = trade.exercise or (None, ())

    def last_step(path: Path) -> Array:
        def paid(last: Array) -> Array:
            return sum(x for _, x in trade.flows(m, path | {times[-1]: last})) + 0 * last

        start = max(path)
        # Just before a dividend, the price that meets a level is higher.
        levels = [
            *trade.levels,
            *(x - m.paid_at(times[-1]) for x in trade.levels),
            *trade.bends(path),
        ]
        return inner_mean(m.law(path[start][:, 0], start, times[-1]), paid, levels, nodes)

    def from_first(prices: Array) -> Array:
        value = last_step(today | {times[0]: prices[:, None]})
        return np.maximum(value, m.discount(times[0]) * pay(prices)) if times[0] in early else value

    today = {0.0: np.full((1, 1), m.opening())}
    if len(times) == 1:
        value = last_step(today)[0]
    else:
        law = m.law(today[0.0][0], 0.0, times[0])
        value = outer_mean(law, from_first, trade.levels, tolerance)
    return float(max(value, pay(today[0.0][0, 0])) if 0.0 in early else value)


def price_on_two(
    pay: Callable[[Array, Array], Array],
    bends: Callable[[Array], list],
    markets: Sequence[Market],
    correlation: float,
    time: float,
    nodes: int,
    tolerance: float,
) -> float:
    """Price `pay` of two prices at `time`. It `bends` in the second at levels set by the first."""
    first, second = markets
    law = first.law(np.array([first.spot]), 0.0, time)
    cuts = np.unique(np.clip([first.today, *first.pillars, *second.pillars, time], 1e-300, time))
    cuts = [0.0, *(x for x in cuts if x > max(first.today, 1e-300))]
    covariance = correlation * sum(
        math.sqrt(first.variance(*x) * second.variance(*x))
        for x in zip(cuts, cuts[1:], strict=False)
    )
    slope = covariance / first.variance(0.0, time)
    deviation = np.sqrt([second.variance(0.0, time) - slope * covariance])

    def given(prices: Array) -> Array:
        centre = math.log(second.spot) + second.drift(0.0, time)
        means = centre + slope * (np.log(prices[:, None]) - law.means)
        conditional = Law(np.ones(1), means, deviation, np.zeros(1))
        return inner_mean(
            conditional, lambda x: pay(prices[:, None], x), bends(prices[:, None]), nodes
        )

    return first.discount(time) * outer_mean(law, given, [], tolerance)
