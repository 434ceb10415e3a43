"""A closed form for the geometric average of one lognormal asset."""

import torch
from torch import Tensor

from torchstrat.finance.engines.base import Engine, Solution
from torchstrat.finance.engines.one_asset import NOT_LOGNORMAL, OneAsset
from torchstrat.finance.market.dates import tail_sums
from torchstrat.finance.numerics import black
from torchstrat.finance.simulation.simulation import Simulation
from torchstrat.finance.simulation.terms import Terms
from torchstrat.runtime.devices import fetch


class GeometricFormula(OneAsset):
    """A geometric average is itself lognormal."""

    exact, takes_batches = "closed form", True

    @classmethod
    def of(cls, terms: Terms, simulation: Simulation, like: Tensor) -> Engine | str:
        average = terms.structure.average_terms()
        if average is None or average.knocks or not average.geometric:
            return "the payoff is not a bare geometric average"
        log_returns = simulation.log_returns(terms)
        if log_returns is None or terms.model.assets > 1 or not log_returns.deviations.any():
            return NOT_LOGNORMAL
        return cls(terms, simulation, like)

    def solve(self, terms: Terms) -> Solution:
        start, means, variances, discount = self.market(terms)
        average, payout = self.average(terms)
        weights = fetch(average.weights[:, 0])
        places = torch.tensor([self.simulation.places[x] for x in average.places], device="cpu")
        tails = tail_sums(weights.new_zeros(len(means) + 1).index_add(0, places, weights))
        fixed = fetch(average.known) if isinstance(average.known, Tensor) else average.known
        variance = tails[1:].square() @ variances
        mean = fixed + tails[0] * start + tails[1:] @ means
        parts = black.parts(mean + variance / 2, variance, payout)
        rows = (discount * black.worth(parts, payout)).reshape(1, *average.strike.shape)
        return Solution(rows, 2 * discount * black.cancelling(parts, variance, payout))
