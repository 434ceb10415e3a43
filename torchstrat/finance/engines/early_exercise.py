"""What is done before a trade with early exercise is priced: its rule, and its bounds."""

from typing import Any

import torch
from torch import Tensor

from torchstrat.estimate import Estimate, warn
from torchstrat.finance.engines.book import Group
from torchstrat.finance.engines.contract import Contract
from torchstrat.finance.engines.duality import can_restart, duality_gap
from torchstrat.finance.engines.levels import price_task, run_contracts
from torchstrat.finance.engines.refinement import Refinement, needs_refinement
from torchstrat.finance.engines.rules import MOST_DRAWS, Training
from torchstrat.finance.engines.terms import Terms
from torchstrat.finance.engines.vanilla import Vanillas, has_closed_forms, is_vanilla
from torchstrat.finance.market.capabilities import implements
from torchstrat.finance.models.protocols import Markov
from torchstrat.finance.options.base import Option
from torchstrat.finance.options.protocols import ExercisedAnyTime, Learner
from torchstrat.integration.settings import Settings

_RULE_SHARE = 4  # a rule is learned on at most a quarter of the budget
_RULE_DRAWS_A_SECOND = 2**15
_RULE_STEPS = 96  # at most; a coarser grid costs the rule only the square of its bias


def prepare_exercise(group: Group, settings: Settings) -> int:
    """Prepare the group's option, on the same draws in each scenario. Return their number."""
    goal, spent = settings.goal, 0
    draws = min(goal.evaluations // _RULE_SHARE, goal.seconds * _RULE_DRAWS_A_SECOND, MOST_DRAWS)
    for contract in group.contracts:
        option, engine, own = contract.terms.option, contract.engine, 0
        if not implements(option, Learner):
            continue
        if engine is contract.plain:
            fine = contract.at(
                contract.refinement.level_with(_RULE_STEPS) if contract.refinement else 0
            )
            training = Training.within(fine.simulation, settings.seed, draws, contract.like)
            contract.simulation.rule, own = training.rule(fine.terms), training.draws
            contract.training = None if engine.exact else training
            anytime = implements(contract.terms.option, ExercisedAnyTime)
            if (anytime or implements(contract.terms.model, Markov)) and not engine.exact:
                contract.rule_gap, used = _gap(training, fine.terms, contract.simulation.rule)
                own += used
        if (european := option.held_to_maturity()) is not None:
            contract.lower_bound = _price(european, contract, settings, int(draws) // 4)
            own += 0 if contract.lower_bound is None else contract.lower_bound.evaluations
        spent = max(spent, own)
    return spent


def _gap(training: Training, terms: Terms, rule: Any) -> tuple[Tensor | None, int]:
    if can_restart(terms, training.simulation):
        return duality_gap(training, terms, rule)
    warn(
        f"the price is a lower bound: paths of this {type(terms.model).__name__} cannot be started "
        "afresh from a state, so the error bar leaves out what the learned exercise rule loses"
    )
    return None, 0


@torch.no_grad()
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
