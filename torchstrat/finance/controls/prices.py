"""The engines that price a control variate's portfolio of calls, with no draws."""

import math

import numpy as np
import torch
from torch import Tensor

from torchstrat.finance.engines.base import Exact, OnLevels, Solution
from torchstrat.finance.engines.grid_engine import GridEngine
from torchstrat.finance.models.law import has_jumps, has_transform, log_moments
from torchstrat.finance.numerics import black
from torchstrat.finance.numerics.finite_differences import Axis
from torchstrat.finance.numerics.fourier import Claims, Cumulant, Inversion
from torchstrat.finance.pde.feynman_kac import FactorAxis, FactorChain, factor_axis
from torchstrat.finance.pde.kolmogorov import MarkovChain, axis_for, masses_on_dates
from torchstrat.finance.plan import Plan
from torchstrat.finance.simulation.portfolio import Portfolio
from torchstrat.finance.simulation.terms import Terms
from torchstrat.runtime.devices import fetch

_MOST_PERIODS = 24  # passes of all the frequencies over a grid; more would outlast the run
_FREQUENCIES, _PERIOD = 96, 28.0  # of the inversion on a grid; its period in deviations


def portfolio_engine(plan: Plan, portfolio: Portfolio) -> Exact | str:
    """Return one for the plan's model, or the reason why none serves it."""
    terms, simulation, like = plan.terms, plan.simulation, plan.like
    if has_transform(terms.model):
        return PortfolioTransform(plan, portfolio)
    if simulation.one_dimensional:
        axis = axis_for(terms, simulation, like)
        return axis if isinstance(axis, str) else PortfolioEquation(plan, portfolio, axis)
    if portfolio.tails()[:, 1:].count_nonzero() > _MOST_PERIODS * simulation.dates:
        return "its price would take too many passes over the grid"
    nodes = factor_axis(terms.equation(), simulation.grid(terms), like)
    return nodes if isinstance(nodes, str) else PortfolioMoments(plan, portfolio, nodes)


class PortfolioEquation(GridEngine):
    """Prices a `portfolio` of calls on single prices."""

    def __init__(self, plan: Plan, portfolio: Portfolio, axis: Axis) -> None:
        super().__init__(plan.terms, plan.simulation, plan.like, axis)
        self.portfolio, self.shape = portfolio, plan.shape

    def values(self, terms: Terms, chain: MarkovChain) -> Tensor:
        underlyings, strikes, amounts = self.portfolio.calls()
        dates, total = self.portfolio.powers.argmax(1)[underlyings], self.portfolio.cash
        for date, masses in enumerate(masses_on_dates(chain), 1):
            struck = strikes[dates == date]
            calls = chain.step_and_ramp(struck, torch.ones_like(struck))[1]
            total = total + masses @ (calls.T @ amounts[dates == date])
        return total.view(3, *self.shape)


class PortfolioTransform(Exact):
    """Prices a `portfolio` by Fourier inversion."""

    exact, stepwise = "transform", False

    def __init__(self, plan: Plan, portfolio: Portfolio) -> None:
        terms, simulation, like = plan.terms, plan.simulation, plan.like
        super().__init__(terms, simulation, like)
        self.portfolio, self.shape = portfolio, plan.shape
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
            self._cumulant(terms), len(tails), claims, like, has_jumps(terms.model)
        )

    def solve(self, terms: Terms) -> Solution:
        edges, units = self.portfolio.edges(fetch(terms.model.spot))
        _, _, amounts = self.portfolio.calls()
        discount = fetch(terms.discount())
        calls = self._inversion.rows
        if terms is not self.terms:
            calls = self._inversion(self._cumulant(terms), edges)
        rows = discount * ((calls * units) @ amounts + self.portfolio.cash)
        magnitude = discount * (self._inversion.magnitude * units) @ amounts.abs()
        return Solution(rows.view(2, *self.shape), magnitude)

    def _cumulant(self, terms: Terms) -> Cumulant:
        times = fetch(self.simulation.grid(terms).times)[self._dates]
        return lambda powers, rows: log_moments(
            terms.model, self._tails[:, rows, None] * powers, times[:, rows, None], terms.today
        )


class PortfolioMoments(OnLevels):
    """Prices a `portfolio` from moments that are found on a grid. They are inverted by Lewis's
    formula, less that of a lognormal law, so that an even rule of few frequencies serves."""

    usual_level = 3

    def __init__(self, plan: Plan, portfolio: Portfolio, axis: FactorAxis) -> None:
        super().__init__(plan.terms, plan.simulation, plan.like)
        self.portfolio, self.shape, self._axis = portfolio, plan.shape, axis
        moments = self._moments(plan.terms, portfolio.tails()[:, 1:], np.array([0.5, 1]))
        half, whole = moments.real.log().T
        self._variances = (4 * whole - 8 * half).clamp(min=1e-12)  # as they would be, if lognormal

    def solve(self, terms: Terms) -> Solution:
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
        rows = fetch(terms.discount()) * (calls @ amounts + self.portfolio.cash)
        return Solution(rows.view(2, *self.shape))

    def _moments(self, terms: Terms, tails: Tensor, powers: np.ndarray) -> Tensor:
        equation, grid = terms.equation(), self.simulation.grid(terms)
        chain = FactorChain(equation, grid, self._axis.nodes(self.simulation.level), self.own_like)
        return torch.from_numpy(chain.moments(tails.numpy(), powers).sum(2))
