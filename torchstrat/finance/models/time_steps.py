"""Time grids for models that take steps between their dates."""

import bisect
import itertools
import math
from collections.abc import Sequence

from torchstrat.finance.market.dates import MOST_DATES
from torchstrat.finance.market.grids import Nodes, anchors_of
from torchstrat.runtime import checks


def checked_steps(steps: int | None) -> int | None:
    """Return the argument `steps`, if it is None or a count."""
    return None if steps is None else checks.count("steps", steps, most=MOST_DATES)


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
    count = max(1, math.ceil((end - start) * density - 1e-3))
    return [start + (end - start) * index / count for index in range(1, count)] + [end]


def steps_by_date(times: Sequence[float], nodes: Nodes) -> tuple[int, ...]:
    """Return the number of steps up to each date from the one before."""
    middles = [(x + y) / 2 for x, y in itertools.pairwise((0.0, *nodes.ends))]
    totals = [0, *(bisect.bisect(middles, time) for time in times)]
    return tuple(end - start for start, end in itertools.pairwise(totals))
