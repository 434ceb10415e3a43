"""Engines that solve the forward equation of a one-dimensional process in continuous time.

Each level halves the cells as well as the time steps, so the levels extrapolate as those of paths
do, but with no noise.
"""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor

from torchstrat.finance.engines.base import OnLevels
from torchstrat.finance.engines.formulas import average_of
from torchstrat.finance.engines.kolmogorov import Axis, MarkovChain, advanced, coefficients
from torchstrat.finance.engines.simulation import Simulation, Terms
from torchstrat.finance.market.numbers import copied
from torchstrat.finance.models.base import discounts_of
from torchstrat.finance.models.paths import PathBuilder
from torchstrat.runtime.devices import fetch

_SPACING, _USUAL_STEPS = 0.2, 8  # of level 0; more steps than these call for smaller cells
_WIDTH = 0.5  # deviations of the log-price, within which the nodes are about even
_FIRST_REACH, _GROWTH, _MOST_REACH = 10.0, 2.5, 24.0  # deviations; a factor; in the log-price
_LEAK = 1e-11  # the share of the mass, or of the forward, that may reach an end
_MOST_DRIFT = 2.0  # deviations; past this the mass leaves the small cells
_EARLY = 1e-5  # of the first step: a time that the finest grids read, and the coarsest does not
# Of the spot, or of 1 for a digital. Level 0 overstates the tails, and importance sampling serves
# smaller prices better.
_LEAST_PRICE = 1e-6


class ForwardEquation(OnLevels):
    """A subclass says what is paid on the chain, in `values`."""

    exact = "finite differences"
    continuous = smooth = False
    usual_level = 4

    def __init__(self, terms: Terms, simulation: Simulation, like: Tensor, axis: Axis) -> None:
        super().__init__(terms, simulation)
        self._axis, self._bench = axis, like
        self.smooth_in_spot = not _reads_spot(terms, like)

    def rows(self, terms: Terms) -> Tensor:
        grid, axis = self.simulation.grid(terms), self._axis.halved(self.level)
        chain = MarkovChain(_builder(terms), grid, axis, self._bench)
        discount = fetch(discounts_of(terms.model, terms.option.maturity, terms.today))[0]
        found = discount * chain.at_spot(self.values(terms, chain))
        if terms is self.terms:  # the ends of the axis count as rounding
            self.magnitude = _LEAK / torch.finfo(found.dtype).eps * (1 + found.abs().reshape(-1))
        return found[None]

    def values(self, terms: Terms, chain: MarkovChain) -> Tensor:
        """Return what is paid at maturity from each start, `(3,)` or `(3, outputs)`."""
        raise NotImplementedError

    def expose(self, terms: Terms, normals: Tensor, watch: AbstractContextManager[Any]) -> Tensor:
        with watch:
            return self.simulation.outline(terms, normals).prices


class BarrierEquation(ForwardEquation):
    """Calls, puts and digitals on the last price, behind any knock-outs and at most one knock-in
    that are watched on dates."""

    @classmethod
    def of(cls, terms: Terms, simulation: Simulation, like: Tensor) -> "BarrierEquation | None":
        average = average_of(terms) if simulation.layout.refined else None
        if average is None or 0 in simulation.places or simulation.bridged:
            return None
        serves = (
            average.weights.tolist() == [[1.0]]
            and not (isinstance(average.known, Tensor) or average.known)
            and simulation.places[average.places[0]] == simulation.dates
            and all(x.rebate is None for x in average.knocks)
            and sum(not x.out for x in average.knocks) <= 1
        )
        if not serves or (axis := axis_for(terms, simulation, like)) is None:
            return None
        self = cls(terms, simulation, like, axis)
        unit = 1.0 if average.digital else terms.model.spot.item()
        prices = self.with_hints()(self.origin())
        self.shape = tuple(prices.shape[1:])
        return self if (prices > _LEAST_PRICE * unit).any() else None

    def values(self, terms: Terms, chain: MarkovChain) -> Tensor:
        average = average_of(terms)
        assert average is not None
        # A knock-in is what the other barriers leave, less what its knock-out would.
        knocks_in = any(not x.out for x in average.knocks)
        masses, factors = chain.starts().repeat(1 + knocks_in, 1), dict[int, Tensor]()
        for knock in average.knocks:
            side = masses.new_full((1,), -1 if knock.up else 1)
            alive = chain.step_and_ramp(fetch(knock.level).reshape(1), side)[0]
            if not knock.out:
                alive = torch.cat([torch.ones_like(alive), alive]).repeat_interleave(3, 0)
            for date in (self.simulation.places[x] for x in knock.places or ()):
                factors[date] = factors.get(date, 1) * alive
        for date, steps in enumerate(chain.periods(), 1):
            masses = advanced(masses, steps) * factors.get(date, 1)
        masses = masses[:3] - masses[3:] if knocks_in else masses
        step, ramp = chain.step_and_ramp(fetch(average.strike).reshape(-1), average.sides())
        return (masses @ (step if average.digital else ramp).T).view(3, *average.strike.shape)


def masses_on_dates(chain: MarkovChain) -> Iterator[Tensor]:
    """Yield the masses `(3, nodes)` on each date."""
    masses = chain.starts()
    for steps in chain.periods():
        yield (masses := advanced(masses, steps))


@torch.no_grad()
def axis_for(terms: Terms, simulation: Simulation, like: Tensor) -> Axis | None:
    """Return an axis for level 0 whose ends the process does not reach, if it is of the kind that a
    grid serves."""
    if not simulation.one_dimensional:
        return None
    try:
        return _wide_enough(_builder(terms), terms, simulation, like)
    except Exception:  # its coefficients fail where no path may go; a real fault recurs on paths
        return None


def _wide_enough(
    builder: PathBuilder, terms: Terms, simulation: Simulation, like: Tensor
) -> Axis | None:
    grid, start = simulation.grid(terms), fetch(builder.initial(like))[0]
    clock = builder.clock(grid, start)
    drifts, vols = coefficients(builder, clock.time, start, like)[:, :, 0]
    variances = (vols.square() * clock.length).cumsum(0)
    first, last = variances[[grid.layout.steps[0] - 1, -1]].sqrt().tolist()
    drift = (drifts * clock.length + clock.carry).cumsum(0).abs().max().item()
    if not first or drift > _MOST_DRIFT * last:
        return None
    width = _WIDTH * math.sqrt(first * last)
    spacing = _SPACING * math.sqrt(min(max(_USUAL_STEPS / len(variances), 1 / 8), 1))
    reaches = [min(_FIRST_REACH * last, _MOST_REACH)] * 2
    while True:
        axis = Axis(width, spacing, *(math.ceil(math.asinh(x / width) / spacing) for x in reaches))
        fine = axis.halved(1)
        chain = MarkovChain(builder, grid, fine, like)
        *_, masses = masses_on_dates(chain)
        leaks = masses[1, 0].abs(), masses[1, -1].abs() * chain.prices[-1] / start.exp()
        # A price that falls that far counts as 0. One that rises that far holds a real share.
        if leaks[1] > _LEAK and reaches[1] == _MOST_REACH:
            return None
        wider = [
            min(x * _GROWTH, _MOST_REACH) if y > _LEAK else x
            for x, y in zip(reaches, leaks, strict=True)
        ]
        if wider == reaches:
            coefficients(builder, _EARLY * clock.length[:1], start + fine.offsets(), like)
            return axis
        reaches = wider


def _builder(terms: Terms) -> PathBuilder:
    return terms.model.path_builder(True)  # type: ignore[operator]


def _reads_spot(terms: Terms, like: Tensor) -> bool:
    """Say whether the coefficients depend on the spot, besides the state."""
    spot, state = terms.model.spot, _builder(terms).initial(like)
    leaf = spot.detach().requires_grad_()
    model = copied(terms.model, lambda _, __, x: leaf if x is spot else x)
    try:
        with torch.enable_grad():
            found = _builder(terms._replace(model=model)).coefficients(like.new_ones(()), state)
    except Exception:  # it takes the spot out of torch
        return True
    return any(x.requires_grad for x in found)
