"""Calls whose prices are known, as control variates for a trade in continuous time.

What is sampled is the payoff less a portfolio that replicates it. That has less variance, and also
less bias from the time steps, since the portfolio's own price has none.
"""

import math

import torch

from torchstrat.estimate import Estimate
from torchstrat.finance.engines.base import Exact
from torchstrat.finance.engines.contract import Contract
from torchstrat.finance.engines.formulas import average_of
from torchstrat.finance.engines.fourier import has_transform, log_moments
from torchstrat.finance.engines.portfolio import Portfolio
from torchstrat.finance.engines.portfolio_prices import portfolio_engine
from torchstrat.finance.engines.preintegration import Preintegration
from torchstrat.finance.engines.replication import LEAST_BUDGET, MOST_STRIKES, Replicator
from torchstrat.finance.market.capabilities import implements
from torchstrat.finance.models.protocols import Markov
from torchstrat.finance.options.protocols import Learner
from torchstrat.integration.settings import Settings
from torchstrat.runtime.devices import fetch

_NO_STRIKE = 1e-9  # of the spot
_ERROR_SHARE = 1 / 2  # of a tolerance, at most
_SHARE = 1 / 4  # of the budget, at most


@torch.no_grad()
def prepare_controls(contracts: list[Contract], settings: Settings, derivatives: bool) -> int:
    """Give all the scenarios the same control, if there is a good one. Return the evaluations that
    this took. If `derivatives` are wanted, the control's price must have them too."""
    first, budget = contracts[0], int(_SHARE * settings.goal.evaluations)
    if budget < LEAST_BUDGET or not all(_may_have_controls(x, derivatives) for x in contracts):
        return 0
    joint = not any(x.simulation.one_dimensional for x in contracts)
    transform = all(has_transform(x.terms.model) for x in contracts)
    portfolio, surprise, spent = _geometric_average(first) if transform else None, None, 0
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
    shape = first.engine.shape
    each = (portfolio_engine(x.terms, x.simulation, x.like, portfolio, shape) for x in contracts)
    engines = list(filter(None, each))
    if len(engines) == len(contracts) and all(_is_precise(x, portfolio, settings) for x in engines):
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
    times = fetch(contract.simulation.grid(terms).times)[:, None]
    forwards = log_moments(terms.model, torch.ones_like(times.T) + 0j, times.T, None).real.exp()
    tails = powers[1:].flip(0).cumsum(0).flip(0)[:, None]
    mean = log_moments(terms.model, tails + 0j, times, None).real.exp()
    units, least = amounts.sum() / spot, _NO_STRIKE * spot
    wanted = (levels[:, 0] / units * mean / (powers[1:] @ forwards)).clamp(min=least)
    # Each output holds the calls on either side of its strike. A put is a call less the forward,
    # which is a call struck at next to nothing.
    strikes = wanted.unique()
    strikes = torch.cat([strikes[: -1 : math.ceil(len(strikes) / MOST_STRIKES)], strikes[-1:]])
    strikes = torch.cat([least[None] / 2, strikes])
    above = torch.searchsorted(strikes, wanted)
    shares = (wanted - strikes[above - 1]) / strikes.diff()[above - 1]
    puts = (engine.side[:, 0] < 0).expand(len(wanted)).double()
    rows = torch.stack([above, above - 1, 0 * above])
    amounts = wanted.new_zeros(len(strikes), len(wanted))
    amounts = units * amounts.scatter_add_(0, rows, torch.stack([shares, 1 - shares, -puts]))
    held, cash = amounts.any(1), units * puts * (wanted - strikes[0])
    return Portfolio(powers[None], strikes[None, held], amounts[None, held], cash)


def _is_precise(engine: Exact, portfolio: Portfolio, settings: Settings) -> bool:
    """Say whether an error that no finer level removes leaves room for the tolerance."""
    if not settings.goal.has_tolerance:
        return True
    rows = engine.with_hints()(engine.origin()).reshape(-1, len(portfolio.cash))
    estimate = Estimate(rows[0] - portfolio.cash, (rows[0] - rows[-1]).abs(), 1)
    return settings.goal.excess(estimate) < _ERROR_SHARE


def _may_have_controls(contract: Contract, derivatives: bool) -> bool:
    if contract.engine.exact or not contract.simulation.layout.refined:
        return False
    (option, model, *_), simulation = contract.terms, contract.simulation
    assert implements(model, Markov)
    equation = model.equation()
    on_a_grid = not (derivatives or equation.own_step) and equation.has_one_factor()
    same_dates = contract.at(1).simulation.dates == simulation.dates
    return (
        same_dates
        and not (simulation.bridged or implements(option, Learner))
        and (has_transform(contract.terms.model) or simulation.one_dimensional or on_a_grid)
    )
