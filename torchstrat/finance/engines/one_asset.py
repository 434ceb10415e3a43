"""What the exact engines for one lognormal asset share."""

import torch
from torch import Tensor

from torchstrat.finance.engines.base import Exact, Solution
from torchstrat.finance.numerics import black
from torchstrat.finance.numerics.mesh import NODES
from torchstrat.finance.options.structure import Average, Knock
from torchstrat.finance.simulation.simulation import Simulation
from torchstrat.finance.simulation.terms import Terms
from torchstrat.runtime.devices import fetch

NOT_LOGNORMAL = "the model is not one lognormal asset, with some variance between all the dates"
TOO_FINE = "the mesh would be too large"
_ROUNDING = 8  # epsilons of the price, times the root of the dates


class OneAsset(Exact):
    """An exact engine for one lognormal asset."""

    @staticmethod
    def serves(simulation: Simulation, terms: Terms) -> bool:
        """Say whether the model is of that kind, and every step has some variance."""
        log_returns = simulation.log_returns(terms) if terms.model.assets == 1 else None
        return log_returns is not None and bool((log_returns.deviations > 0).all())

    def market(self, terms: Terms) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return the log of the spot `()`; the means and variances `(dates,)` of the increments of
        the log-price; and the discount `()` of the maturity."""
        log_returns = self.simulation.log_returns(terms)
        assert log_returns is not None
        means = fetch(log_returns.means()[:, 0])
        discount = fetch(terms.discount())
        steps = (
            torch.diff(means, prepend=means.new_zeros(1)),
            fetch(log_returns.step_variances()[:, 0]),
        )
        return fetch(terms.model.spot).log().reshape(()), *steps, discount

    def average(self, terms: Terms) -> tuple[Average, black.Payout]:
        """Return the option's average, and what it pays with its strikes as `(strikes,)`."""
        average = terms.average()
        side = average.sides() if isinstance(average.put, Tensor) else 1.0 - 2 * average.put
        return average, black.Payout(fetch(average.strike).reshape(-1), side, average.digital)


class MeshEngine(OneAsset):
    """Works out the price on both meshes."""

    exact = "mesh"
    _width: float
    _panels: range

    def solve(self, terms: Terms) -> Solution:
        rows = torch.stack([self.on_mesh(terms, nodes) for nodes in NODES])
        # A payoff is a difference of terms about a deviation times larger.
        deviation = float(self.market(terms)[2].detach().sum().sqrt())
        factor = _ROUNDING * (self.simulation.dates**0.5 + 1 / deviation)
        return Solution(rows, rows[0].detach().abs().flatten() * factor)

    def on_mesh(self, terms: Terms, nodes: int) -> Tensor:
        """Return the price, `()` or `(strikes,)`, with so many `nodes` in a panel."""
        raise NotImplementedError


def barrier_terms(simulation: Simulation, terms: Terms) -> Average | None:
    """Return those of an option on the last date's price alone, if it has any barrier."""
    average = terms.structure.average_terms()
    # A basket's weight may be 1, and still be differentiated.
    if average is None or not average.knocks or terms.option.barrier_weights() is not None:
        return None
    last = [simulation.places[place] for place in average.places] == [simulation.dates]
    alone = not isinstance(average.known, Tensor) and average.weights.flatten().tolist() == [1]
    return average if last and alone else None


def touched_today(knock: Knock, spot: Tensor) -> bool:
    """Say whether today's price is at or past the barrier."""
    return spot.item() >= knock.level.item() if knock.up else spot.item() <= knock.level.item()
