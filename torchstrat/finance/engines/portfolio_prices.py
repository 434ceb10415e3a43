"""The engines that price a control variate's portfolio of calls, with no draws."""

import math

import numpy as np
import torch
from torch import Tensor

from torchstrat.finance.engines import black
from torchstrat.finance.engines.base import Exact, OnLevels
from torchstrat.finance.engines.feynman_kac import FactorAxis, FactorChain, factor_axis
from torchstrat.finance.engines.fourier import (
    Claims,
    Cumulant,
    Inversion,
    has_transform,
    log_moments,
)
from torchstrat.finance.engines.kolmogorov import MarkovChain
from torchstrat.finance.engines.pde import GridEngine, axis_for, masses_on_dates
from torchstrat.finance.engines.portfolio import Portfolio
from torchstrat.finance.engines.simulation import Simulation
from torchstrat.finance.engines.terms import Terms
from torchstrat.finance.market.capabilities import implements
from torchstrat.finance.models.protocols import PoissonJumps
from torchstrat.runtime.devices import fetch

_MOST_PERIODS = 24  # passes of all the frequencies over a grid; more would outlast the run
_FREQUENCIES, _PERIOD = 96, 28.0  # of the inversion on a grid; its period in deviations


def portfolio_engine(
    terms: Terms, simulation: Simulation, like: Tensor, portfolio: Portfolio, shape: tuple[int, ...]
) -> Exact | None:
    """Return one for prices of this `shape`, if any serves the model."""
    found: PortfolioTransform | PortfolioEquation | PortfolioMoments
    equation = terms.equation()
    if has_transform(terms.model):
        found = PortfolioTransform(terms, simulation, portfolio, like)
    elif (axis := axis_for(terms, simulation, like)) is not None:
        found = PortfolioEquation(terms, simulation, like, axis)
    elif portfolio.tails()[:, 1:].count_nonzero() > _MOST_PERIODS * simulation.dates:
        return None
    elif (nodes := factor_axis(equation, simulation.grid(terms), like)) is not None:
        found = PortfolioMoments(terms, simulation, portfolio, like, nodes)
    else:
        return None
    found.portfolio, found.shape = portfolio, shape
    return found


class PortfolioEquation(GridEngine):
    """Prices a `portfolio` of calls on single prices."""

    portfolio: Portfolio

    def values(self, terms: Terms, chain: MarkovChain) -> Tensor:
        underlyings, strikes, amounts = self.portfolio.calls()
        dates, total = self.portfolio.powers.argmax(1)[underlyings], self.portfolio.cash
        for date, masses in enumerate(masses_on_dates(chain), 1):
            own = strikes[dates == date]
            calls = chain.step_and_ramp(own, torch.ones_like(own))[1]
            total = total + masses @ (calls.T @ amounts[dates == date])
        return total.view(3, *self.shape)


class PortfolioTransform(Exact):
    """Prices a `portfolio` by Fourier inversion."""

    exact, stepwise = "transform", False

    def __init__(
        self, terms: Terms, simulation: Simulation, portfolio: Portfolio, like: Tensor
    ) -> None:
        super().__init__(terms)
        self.simulation, self.portfolio = simulation, portfolio
        # Periods in a row in which an underlying has the same power are merged.
        tails = portfolio.tails()[:, 1:]
        ends = tails != torch.nn.functional.pad(tails[:, 1:], (0, 1))
        last = simulation.dates - 1
        dates = torch.arange(last + 1, device="cpu").where(ends, last + 1).sort(1).values
        dates = dates[:, : int(ends.sum(1).max())]
        self._tails = torch.nn.functional.pad(tails, (0, 1)).gather(1, dates).T
        self._dates = dates.clamp(max=last).T
        underlyings, strikes, _ = portfolio.calls()
        claims = Claims(
            underlyings, self.portfolio.edges(fetch(terms.model.spot))[0], strikes**0, strikes < 0
        )
        self._inversion = Inversion(
            self._cumulant(terms), len(tails), claims, like, implements(terms.model, PoissonJumps)
        )

    def rows(self, terms: Terms) -> Tensor:
        (edges, units), (_, _, amounts) = (
            self.portfolio.edges(fetch(terms.model.spot)),
            self.portfolio.calls(),
        )
        discount = fetch(terms.discount())
        calls = self._inversion.found
        if terms is self.terms:
            self.magnitude = discount * (self._inversion.magnitude * units) @ amounts.abs()
        else:
            calls = self._inversion(self._cumulant(terms), edges)
        return (discount * ((calls * units) @ amounts + self.portfolio.cash)).view(2, *self.shape)

    def _cumulant(self, terms: Terms) -> Cumulant:
        times = fetch(self.simulation.grid(terms).times)[self._dates]
        return lambda powers, rows: log_moments(
            terms.model, self._tails[:, rows, None] * powers, times[:, rows, None], terms.today
        )


class PortfolioMoments(OnLevels):
    """Prices a `portfolio` from moments that are found on a grid. They are inverted by Lewis's
    formula, less that of a lognormal law, so that an even rule of few frequencies serves."""

    exact, usual_level = "finite differences", 3

    def __init__(
        self,
        terms: Terms,
        simulation: Simulation,
        portfolio: Portfolio,
        like: Tensor,
        axis: FactorAxis,
    ) -> None:
        super().__init__(terms, simulation)
        self.portfolio, self._axis, self._bench = portfolio, axis, like
        half, whole = (
            self._moments(terms, portfolio.tails()[:, 1:], np.array([0.5, 1])).real.log().T
        )
        self._variances = (4 * whole - 8 * half).clamp(min=1e-12)  # as they would be, if lognormal

    def rows(self, terms: Terms) -> Tensor:
        """The second row is by a rule with half the period, which also stops sooner."""
        (underlyings, _, amounts), spot = self.portfolio.calls(), fetch(terms.model.spot)
        edges, units = self.portfolio.edges(spot)
        gaps = 2 * math.pi / _PERIOD / self._variances.sqrt()
        counts = torch.arange(_FREQUENCIES, dtype=torch.float64, device="cpu")
        powers = 0.5 + 1j * gaps[:, None] * counts
        wanted = torch.nn.functional.pad(powers, (0, 1), value=1).numpy()
        moments = self._moments(terms, self.portfolio.tails()[:, 1:], wanted)
        logs, variances = moments[:, -1:].real.log(), self._variances[:, None]
        normal = (powers * logs + powers * (powers - 1) * variances / 2).exp()
        excess = (moments[:, :-1] - normal) / (powers * (powers - 1)) * (gaps[:, None] / math.pi)
        summands = (excess[underlyings] * ((1 - powers[underlyings]) * edges[:, None]).exp()).real
        rules = torch.stack([counts**0, 2.0 * (counts % 2 == 0) * (counts < 0.75 * _FREQUENCIES)])
        rules[:, 0] /= 2
        # A strike further out than half a period would get the correction of one nearer in.
        distances = (edges - logs[underlyings, 0]).abs() / self._variances[underlyings].sqrt()
        corrections = (rules @ summands.T) * (distances < _PERIOD / counts.new_tensor([[2], [4]]))
        payout = black.Payout(edges.exp(), 1.0, False)
        parts = black.parts(logs[underlyings, 0], self._variances[underlyings], payout)
        calls = (black.worth(parts, payout) + corrections) * units
        return (fetch(terms.discount()) * (calls @ amounts + self.portfolio.cash)).view(
            2, *self.shape
        )

    def _moments(self, terms: Terms, tails: Tensor, powers: np.ndarray) -> Tensor:
        equation, grid = terms.equation(), self.simulation.grid(terms)
        chain = FactorChain(equation, grid, self._axis.nodes(self.level), self._bench)
        return torch.from_numpy(chain.moments(tails.numpy(), powers).sum(2))
