"""What is done before a trade with early exercise is priced: its rule, and its lower bound."""

import torch

from torchstrat.estimate import Estimate
from torchstrat.finance.engines.book import Group
from torchstrat.finance.engines.contract import Contract
from torchstrat.finance.engines.rules import MOST_DRAWS, Training
from torchstrat.finance.engines.settings import Settings
from torchstrat.finance.engines.vanilla import Vanillas, has_closed_forms, is_vanilla
from torchstrat.finance.market.capabilities import implements
from torchstrat.finance.options.base import Option
from torchstrat.finance.options.protocols import Learner
from torchstrat.integration.run import Run

_RULE_SHARE = 4  # a rule is learned on at most a quarter of the budget
_RULE_DRAWS_A_SECOND = 2**15


def prepare_exercise(group: Group, settings: Settings) -> int:
    """Prepare the group's option, on the same draws in each scenario. Return their number."""
    goal, spent = settings.goal, 0
    draws = min(goal.evaluations // _RULE_SHARE, goal.seconds * _RULE_DRAWS_A_SECOND, MOST_DRAWS)
    for contract in group.contracts:
        option, engine, own = contract.terms.option, contract.engine, 0
        if not implements(option, Learner):
            continue
        if engine is contract.plain:
            training = Training.within(contract.simulation, settings.seed, draws, contract.like)
            contract.simulation.rule, own = training.rule(contract.terms), training.draws
            contract.training = None if engine.exact else training
        if (european := option.held_to_maturity()) is not None:
            engine.lower_bound = _price(european, contract, settings, int(draws) // 4)
            own += 0 if engine.lower_bound is None else engine.lower_bound.evaluations
        spent = max(spent, own)
    return spent


@torch.no_grad()
def _price(option: Option, contract: Contract, settings: Settings, draws: int) -> Estimate | None:
    """Price `option` under the contract's model, on at most `draws`."""
    model = contract.terms.model
    closed = is_vanilla(option) and has_closed_forms(model)
    engine = Contract(Vanillas([option]) if closed else option, model, contract.like).engine
    if engine.exact:
        value = engine.with_hints()(engine.origin())[0]
        return Estimate(value, torch.zeros_like(value), 0)
    if draws < 16 * settings.ranks.size:
        return None
    arguments = settings.for_trial(draws)
    arguments.pop("method", None)
    return Run(engine.with_hints(), **arguments).finish(quiet=True)
