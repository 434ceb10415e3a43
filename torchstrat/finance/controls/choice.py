"""Calls whose prices are known, as control variates for a trade in continuous time.

What is sampled is the payoff less a portfolio that replicates it. That has less variance, and also
less bias from the time steps, since the portfolio's own price has none.
"""

import math
from dataclasses import replace

import torch

from torchstrat.estimate import Estimate
from torchstrat.finance.controls.prices import portfolio_engine
from torchstrat.finance.controls.replication import LEAST_BUDGET, MOST_STRIKES, replicate
from torchstrat.finance.engines.base import Exact
from torchstrat.finance.engines.preintegration import Preintegration
from torchstrat.finance.market.dates import tail_sums
from torchstrat.finance.models.law import has_transform, log_moments
from torchstrat.finance.plan import Plan
from torchstrat.finance.simulation.portfolio import Portfolio
from torchstrat.integration.settings import Settings
from torchstrat.runtime.devices import fetch
from torchstrat.runtime.integrand import unless_refused

_NO_STRIKE = 1e-9  # of the spot
_ERROR_SHARE = 1 / 2  # of a tolerance, at most
_SHARE = 1 / 4  # of the budget, at most


@torch.no_grad()
def with_controls(
    plans: list[Plan], settings: Settings, derivatives: bool
) -> tuple[list[Plan], int]:
    """Return the scenarios' `plans` with the same control, if there is a good one; and the
    evaluations that this took. If `derivatives` are wanted, its price must have them too."""
    first, budget = plans[0], int(_SHARE * settings.goal.evaluations)
    if budget < LEAST_BUDGET or not all(_may_have_controls(x, derivatives) for x in plans):
        return plans, 0
    transform = all(has_transform(x.terms.model) for x in plans)
    portfolio, miss, spent = _geometric_average(first) if transform else None, None, 0
    if portfolio is None:
        joint = not any(x.simulation.one_dimensional for x in plans)
        answer = unless_refused(replicate, first, budget, settings.seed, joint)
        replication, spent = (answer, LEAST_BUDGET) if isinstance(answer, str) else answer
        if isinstance(replication, str):
            return _without(plans, replication), spent
        portfolio, _, miss = replication
    controlled = []
    for plan in plans:
        if isinstance(engine := unless_refused(portfolio_engine, plan, portfolio), str):
            return _without(plans, engine), spent
        if not _is_precise(engine, portfolio, settings):
            return _without(plans, "its price is not precise enough for the tolerance"), spent
        controlled.append(plan.with_control(portfolio, engine, miss))
    return controlled, spent


def _without(plans: list[Plan], reason: str) -> list[Plan]:
    return [replace(x, declined=x.declined | {"control": reason}) for x in plans]


def _geometric_average(plan: Plan) -> Portfolio | None:
    """Return Kemna and Vorst's (1990) control for a call or a put on an average, which can be
    pre-integrated along with it. Its strikes allow for the gap between the two forwards."""
    terms, engine, average = plan.terms, plan.engine, plan.terms.structure.average_terms()
    if not isinstance(engine, Preintegration) or average is None:
        return None
    if average.knocks or average.digital or average.geometric or engine.mixed:
        return None
    amounts, levels = map(fetch, engine.sum_of(terms, average)[:2])
    spot, dates = fetch(terms.model.spot).reshape(()), plan.simulation.dates
    powers = amounts.new_zeros(1 + dates)
    powers[1:].index_add_(0, torch.tensor(engine.rows, device="cpu"), amounts / amounts.sum())
    times = fetch(plan.simulation.grid(terms).times)[:, None]
    forwards = log_moments(terms.model, torch.ones_like(times.T) + 0j, times.T, None).real.exp()
    tails = tail_sums(powers[1:])[:, None]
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
    rows = engine.solution.rows.reshape(-1, len(portfolio.cash))
    estimate = Estimate(rows[0] - portfolio.cash, (rows[0] - rows[-1]).abs(), 1)
    return settings.goal.excess(estimate) < _ERROR_SHARE


def _may_have_controls(plan: Plan, derivatives: bool) -> bool:
    if plan.engine.exact or not plan.simulation.layout.refined:
        return False
    terms, simulation = plan.terms, plan.simulation
    if simulation.bridged or terms.exercise is not None:
        return False
    equation = terms.equation()
    on_a_grid = not (derivatives or equation.own_step) and equation.has_one_factor()
    priced = has_transform(terms.model) or simulation.one_dimensional or on_a_grid
    return priced and plan.at(1).simulation.dates == simulation.dates
