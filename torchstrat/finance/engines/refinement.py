"""The nested time grids on which a contract in continuous time is priced.

Level 0 is the coarsest, and each further level halves every step of the one before.
"""

import itertools
import math

import numpy as np
from torch import Tensor

from torchstrat.finance.engines.terms import Terms, needed_times
from torchstrat.finance.market.capabilities import implements
from torchstrat.finance.market.dates import rounding_of
from torchstrat.finance.market.grids import Nodes, anchors_of
from torchstrat.finance.models.protocols import CoarsensNormals, Jumping, Markov
from torchstrat.finance.options.protocols import monitors_continuously, on_nodes
from torchstrat.finance.simulation.scanning import even_scan, scan

MOST_STEPS = 4096  # of the finest level, unless the dates alone call for more
TOO_FEW_STEPS = (
    f"the bias of the time steps cannot be brought within it in the budget and {MOST_STEPS:,} steps"
)
_LEAST_LEVELS = 2  # above the coarsest, to show how the bias falls
_NEARLY_EVEN = 0.04  # such halves are made even, since steps of one length can share a table


def takes_steps(terms: Terms) -> bool:
    """Say whether the model's paths have a bias that only finer steps remove."""
    option, model, *_ = terms
    if implements(model, Markov):
        return model.steps is None
    return monitors_continuously(option) and implements(model, CoarsensNormals)


def needs_refinement(terms: Terms) -> bool:
    """Say whether the terms stand for continuous time, which a grid only approaches."""
    if implements(terms.model, Markov) and terms.model.steps is not None:
        return False
    integrates = on_nodes(terms.option, Nodes(())) is not None
    return (integrates or takes_steps(terms)) and bool((needed_times(terms) > 0).any())


class Refinement:
    """The grids for one option under the models of several `scenarios`.

    Attributes:
        finest: The highest level.
    """

    def __init__(self, scenarios: list[Terms], like: Tensor) -> None:
        # An integral needs no dates of its own.
        option = on_nodes(scenarios[0].option, Nodes(())) or scenarios[0].option
        dates = [
            x for terms in scenarios for x in needed_times(terms._replace(option=option)).tolist()
        ]
        horizon, knots, densities = max(dates), list[float](), []
        for _, model, *_ in scenarios:
            found = even_scan(horizon)
            if implements(model, Markov):
                found = scan(model.equation(), horizon, like)
                knots += [*model.all_knots(), *found.knots]
            elif implements(model, Jumping):
                knots += model.jump_times()
            densities.append(found.density)
        cells = max(map(len, densities))
        density = np.max([x[np.arange(cells) * len(x) // cells] for x in densities], 0)
        self._times = np.linspace(0, horizon, cells + 1)
        self._counts = np.concatenate([[0], density.cumsum() * horizon / cells])
        anchors = anchors_of(dates, knots)
        self._knots, ends = tuple(anchors[1:]), list[float]()
        for start, end in itertools.pairwise(anchors):
            first, last = self._count_at([start, end])
            shares = np.linspace(first, last, max(math.ceil(last - first - 0.25), 1) + 1)
            ends += [*self._time_at(shares[1:-1]).tolist(), end]
        self._ends = [np.array(ends)]
        self.finest = max(int(math.log2(MOST_STEPS / len(ends))), _LEAST_LEVELS)

    def steps(self, level: int) -> int:
        """Return about how many steps this `level` has."""
        return len(self._ends[0]) << level

    def level_with(self, steps: int, least: int = 0) -> int:
        """Return the highest level with at most so many `steps`, or else the level `least`."""
        return max(math.floor(math.log2(steps / self.steps(0))), least)

    def nodes(self, level: int) -> Nodes:
        """Return the grid of this `level`."""
        while len(self._ends) <= level:
            ends = self._ends[-1]
            starts = np.concatenate([[0], ends[:-1]])
            middles = self._time_at((self._count_at(starts) + self._count_at(ends)) / 2)
            even = np.abs(2 * middles - starts - ends) < _NEARLY_EVEN * (ends - starts)
            middles = np.where(even, (starts + ends) / 2, middles)
            shorter = np.minimum(middles - starts, ends - middles)
            long = shorter > 2 * np.vectorize(rounding_of)(ends)  # or two ends would be one date
            self._ends.append(np.sort(np.concatenate([ends, middles[long]])))
        return Nodes(tuple(self._ends[level].tolist()), self._knots)

    def _count_at(self, times: np.ndarray | list[float]) -> np.ndarray:
        """Return the number of the coarsest steps that the density puts before `times`."""
        return np.interp(times, self._times, self._counts)

    def _time_at(self, counts: np.ndarray) -> np.ndarray:
        return np.interp(counts, self._counts, self._times)
