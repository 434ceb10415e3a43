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
from torchstrat.finance.engines.kolmogorov import Diffusion, MarkovChain
from torchstrat.finance.engines.simulation import Simulation
from torchstrat.finance.engines.terms import Terms
from torchstrat.finance.market.capabilities import implements
from torchstrat.finance.market.finite_differences import Axis, advanced
from torchstrat.finance.market.numbers import copied
from torchstrat.finance.models.protocols import Diffusing, traits_of
from torchstrat.runtime.devices import fetch
from torchstrat.runtime.integrand import suppress_far_faults

_SPACING, _USUAL_STEPS = 0.2, 8  # of level 0; more steps than these call for smaller cells
_WIDTH = 0.5  # deviations of the log-price, within which the nodes are about even
_FIRST_REACH, _GROWTH = 10.0, 2.5  # deviations, and a factor
_MOST_REACHES = (24.0, 60.0)  # in the log-price: below, and above, where the forward's share lies
_LEAK = 1e-11  # the share of the mass, or of the forward, that may reach an end
_MOST_DRIFT = 2.0  # deviations; past this the mass leaves the small cells
# Of the spot, or of 1 for a digital. Level 0 overstates the tails, and importance sampling serves
# smaller prices better.
_LEAST_PRICE = 1e-6


class GridEngine(OnLevels):
    """A subclass says what is paid on the chain, in `values`."""

    exact = "finite differences"
    continuous = smooth = False
    usual_level = 4

    def __init__(self, terms: Terms, simulation: Simulation, like: Tensor, axis: Axis) -> None:
        super().__init__(terms, simulation)
        self._axis, self._bench = axis, like
        self.smooth_in_spot = not _reads_spot(terms, like)

    def rows(self, terms: Terms) -> Tensor:
        found = fetch(terms.discount()) * self.at_maturity(terms, self._axis.halved(self.level))
        if terms is self.terms:  # the ends of the axis count as rounding
            self.magnitude = _LEAK / torch.finfo(found.dtype).eps * (1 + found[0].abs().flatten())
        return found

    def at_maturity(self, terms: Terms, axis: Axis) -> Tensor:
        """Return the `rows` before they are discounted."""
        chain = MarkovChain(Diffusion(terms.model, self.simulation.grid(terms), self._bench), axis)
        return chain.at_spot(self.values(terms, chain))[None]

    def values(self, terms: Terms, chain: MarkovChain) -> Tensor:
        """Return what is paid at maturity from each start, `(3,)` or `(3, outputs)`."""
        raise NotImplementedError

    def expose(self, terms: Terms, normals: Tensor, watch: AbstractContextManager[Any]) -> Tensor:
        with watch:
            return self.simulation.outline(terms, normals).prices


class BarrierEquation(GridEngine):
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
        masses = chain.without_top(masses[:3] - masses[3:] if knocks_in else masses)
        step, ramp = chain.step_and_ramp(fetch(average.strike).reshape(-1), average.sides())
        return (masses @ (step if average.digital else ramp).T).view(3, *average.strike.shape)


def masses_on_dates(chain: MarkovChain) -> Iterator[Tensor]:
    """Yield the masses `(3, nodes)` on each date."""
    masses = chain.starts()
    for steps in chain.periods():
        yield chain.without_top(masses := advanced(masses, steps))


def axis_for(terms: Terms, simulation: Simulation, like: Tensor) -> Axis | None:
    """Return an axis for level 0, if the paths are of the kind that a grid serves."""
    if simulation.one_dimensional:
        with torch.no_grad(), suppress_far_faults():
            return wide_axis(Diffusion(terms.model, simulation.grid(terms), like), _MOST_DRIFT)
    return None


def wide_axis(diffusion: Diffusion, most: float, whole: bool = False) -> Axis | None:
    """Return an axis for level 0 whose ends a `diffusion` does not reach, unless it drifts by more
    than the `most` deviations. A `whole` one also holds the tails of jumps or a stochastic vol."""
    start = diffusion.start
    growths, variances = (x[:, 0].cumsum(0) for x in diffusion.moments(start[None]))
    first, last = variances[[diffusion.counts[0] - 1, -1]].sqrt().tolist()
    paid = sum(float(x) for x in diffusion.cash if x is not None) / math.exp(start)
    drift = (growths - variances / 2).abs().max().item() + paid
    if not first or drift > most * last:
        return None
    # Nodes move where the drift is strong. Early on, the value then changes over a short distance.
    width = first if diffusion.shifts.any() else _WIDTH * math.sqrt(first * last)
    steps = _USUAL_STEPS if whole else len(variances)  # or jumps and factors ask for those steps
    spacing = _SPACING * math.sqrt(min(max(_USUAL_STEPS / steps, 1 / 8), 1))
    spacing /= max(drift / (_MOST_DRIFT * last), 1)
    reaches = [min(math.inf if whole else _FIRST_REACH * last, _MOST_REACHES[0])] * 2
    while True:
        axis = Axis(width, spacing, *(math.ceil(math.asinh(x / width) / spacing) for x in reaches))
        chain = MarkovChain(diffusion, axis.halved(1))
        masses = advanced(chain.starts(), chain.transitions)
        shares = masses[1].abs() * chain.prices / start.exp()
        leaks, high = (masses[1, 0].abs(), shares[-1]), chain.logs > start + reaches[1] / 2
        # A price that falls that far counts as 0. Under a strict local martingale, what rises that
        # far is lost at infinity, and leaves nothing on the way. Otherwise it holds a real share.
        if reaches[1] == _MOST_REACHES[1] and min(leaks[1], shares[high][:-1].sum()) > _LEAK:
            return None
        wider = [
            min(reach * _GROWTH, limit) if leak > _LEAK else reach
            for reach, leak, limit in zip(reaches, leaks, _MOST_REACHES, strict=True)
        ]
        if wider == reaches:
            diffusion.require_early(chain.logs)
            return axis
        reaches = wider


def _reads_spot(terms: Terms, like: Tensor) -> bool:
    """Say whether the coefficients depend on the spot, besides the state."""
    if traits_of(terms.model).fitted or implements(terms.model, Diffusing):
        return traits_of(terms.model).fitted
    spot, state = terms.model.spot, terms.equation().initial(like)
    leaf = spot.detach().requires_grad_()
    model = copied(terms.model, lambda _, __, x: leaf if x is spot else x)
    try:
        with torch.enable_grad():
            found = terms._replace(model=model).equation().coefficients(like.new_ones(()), state)
    except Exception:  # it takes the spot out of torch
        return True
    return any(x.requires_grad for x in found)
