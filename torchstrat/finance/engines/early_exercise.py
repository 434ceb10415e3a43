"""What is done before a trade with early exercise is priced: its rule, and its bounds."""

import torch

from torchstrat.estimate import Estimate
from torchstrat.finance.engines.book import Group
from torchstrat.finance.engines.contract import Contract
from torchstrat.finance.engines.duality import duality_gap
from torchstrat.finance.engines.levels import price_task, run_contracts
from torchstrat.finance.engines.refinement import LEAST_LEVELS, Refinement, needs_refinement
from torchstrat.finance.engines.rules import USUAL_DRAWS, Training
from torchstrat.finance.engines.vanilla import Vanillas, has_closed_forms, is_vanilla
from torchstrat.finance.market.capabilities import implements
from torchstrat.finance.models.base import prices_today
from torchstrat.finance.options.base import Option
from torchstrat.finance.options.protocols import ExercisedAnyTime, Learner
from torchstrat.integration.settings import Settings
from torchstrat.runtime.devices import cast
from torchstrat.runtime.memory import power_of_two

_SHARES = (4, 8)  # a rule takes this part of the budget up to the usual draws, and this part beyond
_MOST_DRAWS, _DRAWS_A_SECOND = 2**18, 2**13
_RULE_STEPS = 96  # at most; a coarser grid costs the rule only the square of its bias
_GAP_DATES = 16  # with more, a bound that simulates whole paths for each date takes fewer


def prepare_exercise(group: Group, settings: Settings) -> int:
    """Prepare the group's option, on the same draws in each scenario. Return their number."""
    goal, spent = settings.goal, 0
    budget = min(goal.evaluations, goal.seconds * _DRAWS_A_SECOND * _SHARES[0])
    beyond = 0 if goal.has_tolerance else min(budget / _SHARES[1], _MOST_DRAWS)
    draws = max(min(budget / _SHARES[0], USUAL_DRAWS), beyond)
    for contract in group.contracts:
        option, own = contract.terms.option, 0
        if not implements(option, Learner):
            continue
        if contract.engine is contract.plain:
            own = _learn(contract, settings.seed, draws, min(2 * draws, budget / _SHARES[0]))
        contract.lower_bound = _lower_bound(option, contract, settings, int(draws) // 4)
        spent = max(spent, own + (contract.lower_bound.evaluations if contract.lower_bound else 0))
    return spent


def _learn(contract: Contract, seed: int, draws: float, bound_draws: float) -> int:
    """Give the `contract` its rule and that rule's gap. Return the draws that this took."""
    refinement, level = contract.refinement, 0
    anytime = implements(contract.terms.option, ExercisedAnyTime)
    if refinement is not None:
        level = refinement.level_with(_RULE_STEPS, least=LEAST_LEVELS * anytime)
        refinement.finest = level if anytime else refinement.finest
    # An American has other dates on each level, and so another rule.
    levels = [contract.at(x) for x in (range(level + 1) if anytime else [level])]
    for own in levels:
        training = Training(own.simulation, seed, draws, contract.like)
        rule, owner = training.rule(own.terms), own if anytime else contract
        owner.simulation.rule, owner.training = rule, None if contract.engine.exact else training
    if contract.engine.exact:
        return training.draws
    bound_draws *= training.draws / power_of_two(max(draws, 2))
    if own.simulation.filtration is not None:
        bound_draws *= min(_GAP_DATES / own.simulation.dates, 1) ** 0.5
    contract.rule_gap = duality_gap(training, own.terms, rule, bound_draws)
    return training.draws + contract.rule_gap.draws


@torch.no_grad()
def _lower_bound(
    option: Learner, contract: Contract, settings: Settings, draws: int
) -> Estimate | None:
    """Return the price of never exercising early, or for an American of doing so at once."""
    european = option.held_to_maturity()
    found = None if european is None else _price(european, contract, settings, draws)
    if contract.engine.exact or not implements(contract.terms.option, ExercisedAnyTime):
        return found
    today = cast(prices_today(contract.terms.model), contract.like).expand(
        1, contract.terms.model.assets
    )
    now = option.exercise_value(today)[0]
    found = found or Estimate(now, 0 * now, 0)
    value, stderr = (cast(x, now).view_as(now) for x in (found.value, found.stderr))
    return Estimate(value.maximum(now), stderr * (value > now), found.evaluations)


def _price(option: Option, contract: Contract, settings: Settings, draws: int) -> Estimate | None:
    """Price `option` under the contract's model, on at most `draws`."""
    model = contract.terms.model
    closed = is_vanilla(option) and has_closed_forms(model)
    european = Contract(Vanillas([option]) if closed else option, model, contract.like)
    if european.engine.exact:
        value = european.engine.with_hints()(european.engine.origin())[0]
        return Estimate(value, torch.zeros_like(value), 0)
    if draws < 16 * settings.ranks.size:
        return None
    arguments = settings.for_trial(draws)
    arguments.pop("method", None)
    if needs_refinement(european.terms):
        european.refine(Refinement([european.bind({})], contract.like))
    quiet = Settings(arguments, [], quiet=True)
    return run_contracts([european], price_task, quiet, 0, 1)[0].estimates[0]
