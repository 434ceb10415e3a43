"""Calls whose prices are known, as control variates for a trade in continuous time.

What is sampled is the payoff less a portfolio that replicates it. That has less variance, and also
less bias from the time steps, since the portfolio's own price has none.
"""

import math

import torch
from torch import Tensor

from torchstrat.finance.engines.base import Engine, Exact
from torchstrat.finance.engines.contract import Contract
from torchstrat.finance.engines.formulas import average_of
from torchstrat.finance.engines.fourier import (
    Claims,
    Cumulant,
    Inversion,
    has_transform,
    log_moments,
)
from torchstrat.finance.engines.kolmogorov import MarkovChain
from torchstrat.finance.engines.pde import ForwardEquation, axis_for, masses_on_dates
from torchstrat.finance.engines.portfolio import Portfolio
from torchstrat.finance.engines.preintegration import Preintegration
from torchstrat.finance.engines.replication import LEAST_BUDGET, Replicator
from torchstrat.finance.engines.settings import Settings
from torchstrat.finance.engines.simulation import Simulation, Terms
from torchstrat.finance.market.capabilities import implements
from torchstrat.finance.models.base import discounts_of
from torchstrat.finance.models.protocols import Markov
from torchstrat.finance.options.protocols import Learner
from torchstrat.runtime.devices import fetch

_NO_STRIKE = 1e-9  # of the spot
_SHARE = 1 / 4  # of the budget, at most
_MOST_DATES, _MOST_OUTPUTS = 40, 16  # past these, pricing the calls or paying them costs too much


@torch.no_grad()
def prepare_controls(contracts: list[Contract], settings: Settings) -> int:
    """Give all the scenarios the same control, if there is a good one. Return the evaluations that
    this took."""
    first, budget = contracts[0], int(_SHARE * settings.goal.evaluations)
    if budget < LEAST_BUDGET or not all(map(_may_have_controls, contracts)):
        return 0
    joint = all(has_transform(x.terms.model) for x in contracts)
    portfolio, surprise, spent = _geometric_average(first) if joint else None, None, 0
    if portfolio is None:
        try:
            replicator = Replicator(
                first.terms, first.simulation, first.like, budget, settings.seed
            )
            found, spent = replicator.best(joint), replicator.spent
        except Exception:  # the terms refuse paths that far out; a real fault recurs in the run
            return LEAST_BUDGET
        if found is None:
            return spent
        portfolio, _, surprise = found
    engines = list(filter(None, (_engine(x, portfolio) for x in contracts)))
    if len(engines) == len(contracts):
        for contract, engine in zip(contracts, engines, strict=True):
            contract.take_control(portfolio, engine, surprise)
    return spent


def _geometric_average(contract: Contract) -> Portfolio | None:
    """Return Kemna and Vorst's (1990) control for a call or a put on an average, which can be
    pre-integrated along with it. Its strikes allow for the gap between the two forwards."""
    terms, engine, average = contract.terms, contract.engine, average_of(contract.terms)
    if not isinstance(engine, Preintegration) or average is None:
        return None
    if average.knocks or average.digital or average.geometric or engine.mixed:
        return None
    amounts, levels = map(fetch, engine.sum_of(terms, average)[:2])
    spot, dates = fetch(terms.model.spot).reshape(()), contract.simulation.dates
    powers = amounts.new_zeros(1 + dates)
    powers[1:].index_add_(0, torch.tensor(engine.rows, device="cpu"), amounts / amounts.sum())
    rows = torch.cat([torch.eye(dates, dtype=powers.dtype, device="cpu"), powers[None, 1:]])
    times = fetch(contract.simulation.grid(terms).times)[:, None]
    forwards = log_moments(
        terms.model, rows.flip(1).cumsum(1).flip(1).T + 0j, times, None
    ).real.exp()
    units, least = amounts.sum() / spot, _NO_STRIKE * spot
    strikes = levels[:, 0] / units * forwards[-1] / (powers[1:] @ forwards[:-1])
    strikes, order = strikes.clamp(min=least).sort()
    # A put is a call less the forward, which is a call struck at next to nothing.
    puts = (engine.side[:, 0] < 0).expand(len(order)).double()
    calls = torch.eye(len(order), dtype=powers.dtype, device="cpu")[order]
    cash = units * puts * (calls.T @ strikes - least)
    strikes, amounts = torch.cat([least[None], strikes]), units * torch.cat([-puts[None], calls])
    held = amounts.any(1)
    return Portfolio(powers[None], strikes[None, held], amounts[None, held], cash)


def _may_have_controls(contract: Contract) -> bool:
    if contract.engine.exact or not contract.simulation.layout.refined:
        return False
    (option, model, *_), simulation = contract.terms, contract.simulation
    assert implements(model, Markov)
    same_dates = contract.at(1).simulation.dates == simulation.dates <= _MOST_DATES
    return (
        same_dates
        and not (simulation.bridged or implements(option, Learner))
        and (has_transform(model) or model.path_builder().is_one_dimensional(contract.like))
        and math.prod(contract.engine.shape) <= _MOST_OUTPUTS
    )


def _engine(contract: Contract, portfolio: Portfolio) -> Engine | None:
    terms, simulation, like = contract.terms, contract.simulation, contract.like
    found: PortfolioTransform | PortfolioEquation
    if has_transform(terms.model):
        found = PortfolioTransform(terms, simulation, portfolio, like)
    elif (axis := axis_for(terms, simulation, like)) is not None:
        found = PortfolioEquation(terms, simulation, like, axis)
    else:
        return None
    found.portfolio, found.shape = portfolio, contract.engine.shape
    return found


class PortfolioEquation(ForwardEquation):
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
        # An underlying's power of each period's return. Periods in a row with one power are merged.
        tails = portfolio.powers.flip(1).cumsum(1).flip(1)
        self._degrees, tails = tails[:, 0], tails[:, 1:]
        ends = tails != torch.nn.functional.pad(tails[:, 1:], (0, 1))
        last = simulation.dates - 1
        dates = torch.arange(last + 1, device="cpu").where(ends, last + 1).sort(1).values
        dates = dates[:, : int(ends.sum(1).max())]
        self._tails = torch.nn.functional.pad(tails, (0, 1)).gather(1, dates).T
        self._dates = dates.clamp(max=last).T
        underlyings, strikes, _ = portfolio.calls()
        claims = Claims(underlyings, self._edges(terms)[0], strikes**0, strikes < 0)
        self._inversion = Inversion(self._cumulant(terms), len(tails), claims, like)

    def rows(self, terms: Terms) -> Tensor:
        (edges, units), (_, _, amounts) = self._edges(terms), self.portfolio.calls()
        discount = fetch(discounts_of(terms.model, terms.option.maturity, terms.today))[0]
        calls = self._inversion.found
        if terms is self.terms:
            self.magnitude = discount * (self._inversion.magnitude * units) @ amounts.abs()
        else:
            calls = self._inversion(self._cumulant(terms), edges)
        return (discount * ((calls * units) @ amounts + self.portfolio.cash)).view(2, *self.shape)

    def _edges(self, terms: Terms) -> tuple[Tensor, Tensor]:
        """Return each call's log-strike, in units of what its underlying would be today; and those."""
        underlyings, strikes, _ = self.portfolio.calls()
        logs = self._degrees[underlyings] * fetch(terms.model.spot).log()
        return strikes.log() - logs, logs.exp()

    def _cumulant(self, terms: Terms) -> Cumulant:
        times = fetch(self.simulation.grid(terms).times)[self._dates]
        return lambda powers, rows: log_moments(
            terms.model, self._tails[:, rows, None] * powers, times[:, rows, None], terms.today
        )
