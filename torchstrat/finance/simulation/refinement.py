"""The nested time grids on which a contract in continuous time is priced.

Level 0 is the coarsest, and each further level halves every step of the one before.
"""

import copy
import itertools
import math

import numpy as np
import torch
from torch import Tensor

from torchstrat.finance.market.dates import merge, rounding_of
from torchstrat.finance.market.grids import Nodes, anchors_of
from torchstrat.finance.models.base import Model, prices_today
from torchstrat.finance.models.law import has_jumps
from torchstrat.finance.options.base import Option
from torchstrat.finance.options.structure import structure_of
from torchstrat.finance.schemes.scanning import even_scan, scan
from torchstrat.finance.simulation.simulation import Simulation
from torchstrat.finance.simulation.terms import Terms, needed_times
from torchstrat.runtime.devices import cast, fetch
from torchstrat.sampling.normals import Stream

MOST_STEPS = 4096  # of the finest level, unless the dates alone call for more
TOO_FEW_STEPS = (
    f"the bias of the time steps cannot be brought within it in the budget and {MOST_STEPS:,} steps"
)
LEAST_LEVELS = 2  # above the coarsest, to show how the bias falls
_PROBES, _SHORT_STEP = 64, 1 / 256  # pairs of paths; and a share of the horizon
_USUAL_HALVINGS, _MOST_HALVINGS = 4, 32  # the first gives a step that is shorter than usual
_NEARLY_EVEN = 0.04  # such halves are made even, since steps of one length can share a table


def takes_steps(terms: Terms) -> bool:
    """Say whether the model's paths have a bias that only finer steps remove."""
    if terms.process is not None:
        return terms.process.steps is None
    # The bridges of several assets are taken to be independent.
    inexact = has_jumps(terms.model) or terms.model.assets > 1
    return terms.structure.monitors_continuously() and inexact


def needs_refinement(terms: Terms) -> bool:
    """Say whether the terms stand for continuous time, which a grid only approaches."""
    if terms.process is not None and terms.process.steps is not None:
        return False
    integrates = terms.structure.on_nodes(Nodes(())) is not None
    return (integrates or takes_steps(terms)) and bool((needed_times(terms) > 0).any())


class Refinement:
    """The grids for one option under the models of several `scenarios`.

    Attributes:
        finest: The highest level.
        has_events: The coefficients were seen to jump at times that no knot names.
    """

    def __init__(self, scenarios: list[Terms], like: Tensor) -> None:
        # An integral needs no dates of its own.
        option = structure_of(scenarios[0].option).on_nodes(Nodes(())) or scenarios[0].option
        dates = [
            x for terms in scenarios for x in needed_times(terms._replace(option=option)).tolist()
        ]
        horizon, knots, densities = max(dates), list[float](), []
        self.has_events = False
        for terms in scenarios:
            scanned = scan(terms.equation(), horizon, like) if terms.process else even_scan(horizon)
            knots += [*terms.law.all_knots(), *scanned.knots]
            self.has_events |= len(merge(knots)[0]) > len(merge([*terms.law.all_knots()])[0])
            densities.append(scanned.density)
            if terms.is_american:
                knots += _early_times(terms.model, horizon, like)
                if jumps := terms.law.poisson_jumps():  # sweeps converge only if few fall in a step
                    densities.append(np.array([jumps.intensity.item()]))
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
        self.finest = max(int(math.log2(MOST_STEPS / len(ends))), LEAST_LEVELS)

    def up_to(self, level: int) -> "Refinement":
        """Return the same grids, with this `level` as the finest."""
        twin = copy.copy(self)
        twin.finest = level
        return twin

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


def _early_times(model: Model, horizon: float, like: Tensor) -> list[float]:
    """Return times that halve towards today, down to where the drift no longer outruns the noise.
    A chance to exercise may be gone by then. Quantiles of a short step leave out the jumps."""
    terms = Terms(Option(horizon * _SHORT_STEP), model)
    simulation = Simulation.of(terms, like.dtype)
    normals = cast(Stream(0, ()).normals(_PROBES, simulation.dim, dtype=like.dtype), like)
    prices = fetch(simulation.simulate(terms, torch.cat([normals, -normals]))[:, 0])
    returns = (prices / fetch(prices_today(model)) - 1).numpy()
    returns = np.column_stack([returns, returns.mean(1)])  # a basket has less noise than its parts
    low, middle, high = np.quantile(returns, [0.16, 0.5, 0.84], 0)
    ratios = np.divide(2 * middle, high - low, np.zeros_like(low), where=high > low)
    halvings = min(math.log2(max(np.nanmax(ratios**2) / _SHORT_STEP, 1)), _MOST_HALVINGS)
    return [horizon / 2**x for x in range(_USUAL_HALVINGS, round(halvings) + 3)]
