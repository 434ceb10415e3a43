"""Calls, puts and digitals under a one-dimensional process, by its forward equation."""

import torch
from torch import Tensor

from torchstrat.finance.engines.base import Engine
from torchstrat.finance.engines.grid_engine import GridEngine
from torchstrat.finance.numerics.finite_differences import advanced
from torchstrat.finance.pde.kolmogorov import MarkovChain, axis_for
from torchstrat.finance.simulation.simulation import Simulation
from torchstrat.finance.simulation.terms import Terms
from torchstrat.runtime.devices import fetch
from torchstrat.runtime.integrand import unless_refused

# Of the spot, or of 1 for a digital. Level 0 overstates the tails, and importance sampling serves
# smaller prices better.
_LEAST_PRICE = 1e-6


class BarrierEquation(GridEngine):
    """Calls, puts and digitals on the last price, behind any knock-outs and at most one knock-in
    that are watched on dates."""

    @classmethod
    def of(cls, terms: Terms, simulation: Simulation, like: Tensor) -> Engine | str:
        average = terms.structure.average_terms() if simulation.layout.refined else None
        if average is None or 0 in simulation.places or simulation.bridged:
            return "the payoff is no average of later prices, under a process in continuous time"
        serves = (
            average.weights.tolist() == [[1.0]]
            and not (isinstance(average.known, Tensor) or average.known)
            and simulation.places[average.places[0]] == simulation.dates
            and all(x.rebate is None for x in average.knocks)
            and sum(not x.out for x in average.knocks) <= 1
        )
        if not serves:
            return "the payoff is not the last price behind bare barriers"
        if isinstance(axis := unless_refused(axis_for, terms, simulation, like), str):
            return axis
        self = cls(terms, simulation, like, axis)
        self.shape = tuple(average.strike.shape)
        unit = 1.0 if average.digital else terms.model.spot.item()
        likely = (self.solution.rows > _LEAST_PRICE * unit).any()
        return self if likely else "the price is too small for the grid's tails"

    def values(self, terms: Terms, chain: MarkovChain) -> Tensor:
        average = terms.average()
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
