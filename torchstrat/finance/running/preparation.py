"""What is done before a group of trades is run: exercise rules, their bounds, and controls."""

from dataclasses import replace

import torch

from torchstrat.estimate import Estimate
from torchstrat.finance.controls.choice import with_controls
from torchstrat.finance.engines.vanilla import has_closed_forms
from torchstrat.finance.exercise.bounds import Exercise
from torchstrat.finance.exercise.duality import duality_gap
from torchstrat.finance.exercise.training import USUAL_DRAWS, Learned, Training
from torchstrat.finance.models.base import prices_today
from torchstrat.finance.options.base import Option
from torchstrat.finance.options.vanillas import Vanillas, is_vanilla
from torchstrat.finance.plan import Plan, plan_of
from torchstrat.finance.running.grouping import Group
from torchstrat.finance.running.levels import price_task, run_plans
from torchstrat.finance.simulation.refinement import LEAST_LEVELS
from torchstrat.integration.settings import Settings
from torchstrat.runtime.devices import cast, fetch
from torchstrat.runtime.memory import power_of_two

_SHARES = (4, 8)  # a rule takes this part of the budget up to the usual draws, and this part beyond
_MOST_DRAWS, _DRAWS_A_SECOND = 2**18, 2**13
_RULE_STEPS = 96  # at most; a coarser grid costs the rule only the square of its bias
_RIVAL_SHARE, _RIVAL_DRAWS = 16, 2**13  # of the budget; and at most
_GAP_DATES = 16  # with more, a bound that simulates whole paths for each date takes fewer


def prepared(group: Group, settings: Settings, derivatives: bool) -> tuple[list[Plan], int]:
    """Return the group's plans with their exercise rules and control variates, and the evaluations
    that those took. If `derivatives` are wanted, a control's price must have them too."""
    plans, spent = zip(*(_with_exercise(plan, settings) for plan in group.plans), strict=True)
    judged, tried = zip(*(_with_fit_error(plan, settings) for plan in plans), strict=True)
    controlled, more = with_controls(list(judged), settings, derivatives)
    return controlled, max(spent) + max(tried) + more


@torch.no_grad()
def _with_fit_error(plan: Plan, settings: Settings) -> tuple[Plan, int]:
    """Return the `plan` with the gap between its prices and a rival model's, on common draws; and
    the evaluations that this took."""
    if plan.rival() is None:
        return plan, 0
    draws = min(max(settings.goal.evaluations // _RIVAL_SHARE, 2), _RIVAL_DRAWS)
    smoothed, normals = plan.smoothed(), plan.probe(draws)
    engine, rivals = smoothed.engine, filter(None, (smoothed, smoothed.rival()))
    own, other = (engine.pricer(x.terms, engine.like)(normals.clone()) for x in rivals)
    gaps = fetch(own - other).reshape(len(own), -1)
    error = gaps[0].abs() if engine.exact else gaps.mean(0).hypot(gaps.std(0) / draws**0.5)
    return replace(plan, fit_error=error), 2 * draws


def _with_exercise(plan: Plan, settings: Settings) -> tuple[Plan, int]:
    """Return the `plan` with any rules and bounds, and the evaluations that those took."""
    if plan.terms.exercise is None:
        return plan, 0
    goal, spent = settings.goal, 0
    budget = min(goal.evaluations, goal.seconds * _DRAWS_A_SECOND * _SHARES[0])
    beyond = 0 if goal.has_tolerance else min(budget / _SHARES[1], _MOST_DRAWS)
    draws = max(min(budget / _SHARES[0], USUAL_DRAWS), beyond)
    if plan.engine is plan.plain:
        plan, spent = _learned(plan, settings.seed, draws, min(2 * draws, budget / _SHARES[0]))
    bound = _lower_bound(plan, settings, int(draws) // 4)
    spent += 0 if bound is None else bound.evaluations
    return replace(plan, exercise=plan.exercise._replace(lower_bound=bound)), spent


def _learned(plan: Plan, seed: int, draws: float, bound_draws: float) -> tuple[Plan, int]:
    """Return the `plan` with its rules and their gap, and the draws that this took."""
    level, american, learned = 0, plan.terms.is_american, []
    if plan.refinement is not None:
        level = plan.refinement.level_with(_RULE_STEPS, least=LEAST_LEVELS * american)
        plan = replace(plan, refinement=plan.refinement.up_to(level)) if american else plan
    # An American has other dates on each level, and so other rules.
    for finer in map(plan.at, range(level + 1) if american else [level]):
        training = Training.of(finer.terms, finer.simulation, seed, draws, plan.like)
        learned.append(Learned(training, training.rules(finer.terms)))
    if plan.engine.exact:
        return plan.with_exercise(Exercise(learned=tuple(learned))), training.draws
    bound_draws *= training.draws / power_of_two(max(draws, 2))
    if training.simulation.filtration is not None:
        bound_draws *= min(_GAP_DATES / finer.simulation.dates, 1) ** 0.5
    gap = duality_gap(training, finer.terms, learned[-1].rules, bound_draws)
    return plan.with_exercise(Exercise(None, tuple(learned), gap)), training.draws + gap.draws


@torch.no_grad()
def _lower_bound(plan: Plan, settings: Settings, draws: int) -> Estimate | None:
    """Return the price of never exercising early, or for an American of doing so at once."""
    terms = plan.terms
    european = terms.exercise and terms.exercise.held_to_maturity()
    held = _price(european, plan, settings, draws) if isinstance(european, Option) else None
    if plan.engine.exact or not terms.is_american:
        return held
    today = cast(prices_today(terms.model), plan.like).expand(1, terms.model.assets)
    now = terms.exercise_value(today)[0] * cast(
        terms.discounts(0 * terms.option.maturity)[0], today
    )
    held = held or Estimate(now, 0 * now, 0)
    value, stderr = (cast(x, now).view_as(now) for x in (held.value, held.stderr))
    return Estimate(value.maximum(now), stderr * (value > now), held.evaluations)


def _price(option: Option, plan: Plan, settings: Settings, draws: int) -> Estimate | None:
    """Price `option` under the plan's model, on at most `draws`."""
    model = plan.terms.model
    closed = is_vanilla(option) and has_closed_forms(model)
    european = plan_of(Vanillas([option]) if closed else option, model, plan.like)
    if european.engine.exact and european.refinement is None:
        value = european.engine.with_hints()(european.engine.origin())[0]
        return Estimate(value, torch.zeros_like(value), 0)
    if draws < 16 * settings.ranks.size:
        return None
    arguments = settings.for_trial(draws)
    arguments.pop("method", None)
    quiet = Settings(arguments, [], quiet=True)
    return run_plans([european], price_task, quiet, 0, 1)[0].estimates[0]
