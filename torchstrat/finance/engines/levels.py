"""Running a group of trades in continuous time: on one level, plus what that level lacks."""

import dataclasses
import math
from collections.abc import Callable
from functools import cache, partial

import torch

from torchstrat.finance.engines.contract import Contract
from torchstrat.finance.engines.convergence import Study
from torchstrat.finance.engines.exact_levels import extrapolated
from torchstrat.finance.engines.refinement import TOO_FEW_STEPS
from torchstrat.finance.engines.running import Finished, Task, WarmStart, exact_rows, run_tasks
from torchstrat.integration.goal import Correction, Goal
from torchstrat.integration.settings import Settings

_LEAST_BUDGET = 64  # a rank; with fewer evaluations, their own error dwarfs the bias of the steps
_FEW_STEPS = 64  # that such a run takes
_CONTROL_SHARE = 0.3  # of the time, that pricing the control variates may take
_RULE = "the learned exercise rule may be further than that from the best one"


def run_contracts(
    contracts: list[Contract],
    task_of: Callable[[int, Contract], Task],
    settings: Settings,
    spent: int,
    runs_left: int,
    earlier: WarmStart | None = None,
    replayed: bool = False,
) -> tuple[Finished, list[Contract]]:
    """Estimate each scenario's task. Also return the contracts on the levels that were run.

    Args:
        task_of: Maps a scenario's index, and its contract on any level or its control variate, to
            the task.
        spent, runs_left, earlier: As for `run_tasks`.
        replayed: Gradients may be taken on the run's own points. They get no correction, so the
            run then takes a grid that needs little.
    """

    @cache
    def task(index: int, level: int) -> Task:
        return _solved_once(task_of(index, contracts[index].at(level)))

    levels, corrections = [0] * len(contracts), list[Correction | None]([None] * len(contracts))
    drawn = [index for index in range(len(contracts)) if not task(index, 0).engine.exact]
    goal, seconds = settings.goal, settings.seconds(runs_left) / len(contracts)
    for index, contract in enumerate(contracts):
        if contract.known is not None:
            own = partial(task_of, index), task(index, 0)
            corrections[index] = _of_control(contract, *own, goal, seconds)
        elif contract.refinement and index not in drawn:
            exact = partial(task, index)
            levels[index], corrections[index] = extrapolated(exact, contract, goal, seconds)
    refined, study, aids = [i for i in drawn if contracts[i].refinement], None, None
    level = 0
    if refined and (refinement := contracts[refined[0]].refinement):
        level = refinement.level_with(_FEW_STEPS)
        if goal.evaluations - spent >= _LEAST_BUDGET * settings.ranks.size:
            study = Study(contracts, drawn, task, settings, goal.evaluations - spent, runs_left)
            least = level if replayed and contracts[refined[0]].known is None else 0
            level, corrections = study.run(earlier and earlier.level, least, corrections)
            spent, aids = spent + study.spent, study.aids(level)
    levels = [level if index in refined else x for index, x in enumerate(levels)]
    tasks = [
        _with_exercise(task(index, levels[index])._replace(correction=correction), contracts[index])
        for index, correction in enumerate(corrections)
    ]
    finished = run_tasks(tasks, settings, spent, runs_left, earlier, aids)
    if study and not settings.quiet:
        finished = finished._replace(estimates=study.with_unmeasured(finished.estimates))
    if finished.warm_start is not None:
        finished = finished._replace(warm_start=finished.warm_start._replace(level=level))
    return finished, [x.at(level) for x, level in zip(contracts, levels, strict=True)]


def price_task(_: int, contract: Contract) -> Task:
    """Return the task of the price alone."""
    engine = contract.engine
    with torch.no_grad():
        smoothed = partial(engine.smoothed, contract.smoothing_width)
        return Task(engine, engine.with_hints(), math.prod(engine.shape), smoothed=smoothed)


def _solved_once(task: Task) -> Task:
    """Keep the results of a task that needs no draws, as they are asked for again."""
    if not task.engine.exact:
        return task
    rows = cache(lambda: task.f(task.engine.origin()))
    return task._replace(f=dataclasses.replace(task.f, f=lambda _: rows()))


def _of_control(
    contract: Contract, task_of: Callable[[Contract], Task], own: Task, goal: Goal, seconds: float
) -> Correction:
    """Return the results of the contract's control variate, which are to be added to its `own`."""
    known, surprise = contract.known, contract.surprise
    assert known is not None
    if surprise is None:
        surprise = torch.zeros(own.prices, dtype=torch.float64, device="cpu")
    task, level, lack = cache(lambda level: _solved_once(task_of(known.at(level)))), 0, None
    if known.refinement is not None:
        level, lack = extrapolated(task, known, goal, _CONTROL_SHARE * seconds)
    found = Correction.of(*exact_rows(task(level)), TOO_FEW_STEPS).plus(lack)
    unseen = surprise if own.units is None else (surprise / own.units[:, None]).flatten()
    return Correction(found.offset[: len(unseen)], found.error[: len(unseen)], found.reason, unseen)


def _with_exercise(task: Task, contract: Contract) -> Task:
    """Add what is known of a learned rule. The best rule's price lies within `rule_gap` above this
    one, and usually in the lower half. The 95% interval then reaches up to the bound."""
    task, gap = task._replace(lower_bound=contract.lower_bound), contract.rule_gap
    if gap is None:
        return task
    task = task._replace(relative_error=gap.share / 2)
    own = Correction.of(gap.value / 3, (gap.value / 3).hypot(gap.stderr), _RULE)
    return task._replace(correction=task.correction.plus(own) if task.correction else own)
