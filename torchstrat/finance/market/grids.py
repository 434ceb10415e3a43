"""Time grids whose nodes move with the dates around them, so that a price has derivatives in its
dates and in today."""

import bisect
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchstrat.finance.market.dates import merge, same_time, select
from torchstrat.runtime.devices import cast

_SLACK = 1e-3  # of a step, by which a span may exceed a whole number of them


class Nodes(NamedTuple):
    """The `ends` of some time steps, in years. Every date and every one of the `knots` is one.

    A knot is a time at which something jumps. It stays put when today or a date moves.
    """

    ends: tuple[float, ...]
    knots: tuple[float, ...] = ()


def anchors_of(times: Sequence[float], knots: Sequence[float]) -> list[float]:
    """Return 0, the `times`, and the `knots` that come before the last of them, in order."""
    joined = [0.0, *times, *knots]
    return [joined[index] for index in _anchors(times, knots)]


def _anchors(times: Sequence[float], knots: Sequence[float]) -> list[int]:
    dates = range(1, len(times) + 1)
    kept, places = merge([0.0, *times, *knots], preferred=dates)
    return [0, *kept[1 : max(places[index] for index in dates) + 1]]


class MovingNodes(NamedTuple):
    """Each node lies a fixed share of the way between two anchors: today, dates or knots."""

    before: list[int]
    after: list[int]
    shares: list[float]
    knots: tuple[float, ...]

    @classmethod
    def of(cls, times: Sequence[float], nodes: Nodes) -> "MovingNodes":
        """Tie the `nodes` to the dates that are now at `times`."""
        order, joined = _anchors(times, nodes.knots), [0.0, *times, *nodes.knots]
        anchors, tied = [joined[index] for index in order], cls([], [], [], nodes.knots)
        for end in nodes.ends:
            place = min(bisect.bisect_left(anchors, end), len(anchors) - 1)
            place -= place > 1 and same_time(anchors[place - 1], end)
            start, stop = anchors[place - 1 : place + 1]
            tied.before.append(order[place - 1])
            tied.after.append(order[place])
            tied.shares.append(1.0 if same_time(end, stop) else (end - start) / (stop - start))
        return tied

    @classmethod
    def up_to(cls, maturity: float, nodes: Nodes) -> "MovingNodes":
        """Tie the `nodes` to one date, which is the last of them."""
        ends = (*(x for x in nodes.ends if not same_time(x, maturity)), maturity)
        return cls.of([maturity], nodes._replace(ends=ends))

    def __call__(self, times: Tensor, today: Tensor | None) -> Tensor:
        """Return the nodes `(steps,)` for dates at `times` `(dates,)`, counted from `today`."""
        numbers = torch.tensor([*self.knots, *self.shares], dtype=torch.float64, device="cpu")
        knots, shares = cast(numbers, times).split([len(self.knots), len(self.shares)])
        knots = knots if today is None else knots - cast(today, knots)
        anchors = torch.cat([times.new_zeros(1), times, knots])
        return select(anchors, 0, self.before).lerp(select(anchors, 0, self.after), shares)


def even_nodes(times: Sequence[float], steps: int, knots: Sequence[float] = ()) -> Nodes:
    """Return about `steps` steps in all, evenly spaced between the dates and the `knots`."""
    anchors, ends = anchors_of(times, knots), list[float]()
    for start, end in itertools.pairwise(anchors):
        ends += _even_ends(start, end, steps / anchors[-1])
    return Nodes(tuple(ends), tuple(knots))


def shared_ends(trades: list[list[float]], steps: int, knots: Sequence[float]) -> list[float]:
    """Return one grid for some `trades`, each given as its dates and then its maturity. Its steps
    are no longer than any trade would have alone, up to that trade's last date."""
    horizons = sorted({max(x[:-1], default=0.0) for x in trades})
    times = [x for trade in trades for x in trade if x <= horizons[-1]]
    ends = list[float]()
    for start, end in itertools.pairwise(anchors_of(times, knots) if times else ()):
        horizon = horizons[bisect.bisect_left(horizons, (start + end) / 2)]
        ends += _even_ends(start, end, steps / horizon)
    return ends


def _even_ends(start: float, end: float, density: float) -> list[float]:
    count = max(1, math.ceil((end - start) * density - _SLACK))
    return [start + (end - start) * index / count for index in range(1, count)] + [end]


def step_counts(spans: Tensor, density: Tensor) -> Tensor:
    """Return the even steps that each of `spans` gets, or 0 for an empty one."""
    return (spans * density - _SLACK).ceil()


def steps_by_date(times: Sequence[float], nodes: Nodes) -> tuple[int, ...]:
    """Return the number of steps up to each date from the one before."""
    middles = [(x + y) / 2 for x, y in itertools.pairwise((0.0, *nodes.ends))]
    totals = [0, *(bisect.bisect(middles, time) for time in times)]
    return tuple(end - start for start, end in itertools.pairwise(totals))
