"""Running a group of trades in continuous time: on one level, plus what that level lacks."""

import dataclasses
import math
from collections.abc import Callable
from functools import cache, partial

import torch

from torchstrat.adjustment import Adjustment
from torchstrat.finance.plan import Plan
from torchstrat.finance.running.exact_levels import extrapolated
from torchstrat.finance.running.study import Study
from torchstrat.finance.running.tasks import Finished, Task, exact_rows, run_tasks
from torchstrat.finance.running.warm_start import WarmStart
from torchstrat.finance.simulation.refinement import TOO_FEW_STEPS
from torchstrat.finance.simulation.terms import runs_unknown_code
from torchstrat.integration.goal import Goal
from torchstrat.integration.settings import Settings

_LEAST_BUDGET = 64  # a rank; with fewer evaluations, their own error dwarfs the bias of the steps
_FEW_STEPS = 64  # that such a run takes
_FIT = "the model's fit to its quotes errs by more than that"
_CONTROL_SHARE = 0.3  # of the time, that pricing the control variates may take


def run_plans(
    plans: list[Plan],
    task_of: Callable[[int, Plan], Task],
    settings: Settings,
    spent: int,
    runs_left: int,
    earlier: WarmStart | None = None,
    replayed: bool = False,
) -> tuple[Finished, list[Plan]]:
    """Estimate each scenario's task. Also return the plans on the levels that were run.

    Args:
        task_of: Maps a scenario's index, and its plan on any level or its control variate, to
            the task.
        spent, runs_left, earlier: As for `run_tasks`.
        replayed: Gradients may be taken on the run's own points. They get no adjustment, so the
            run then takes a grid that needs little.
    """

    @cache
    def task(index: int, level: int, smoothed: bool = False) -> Task:
        plan = plans[index].at(level)
        plan = plan.smoothed(task(index, 0).smoothing) if smoothed else plan
        return _solved_once(task_of(index, plan))

    levels, adjustments = [0] * len(plans), list[Adjustment | None]([None] * len(plans))
    drawn = [index for index in range(len(plans)) if not task(index, 0).engine.exact]
    goal, seconds = settings.goal, settings.seconds(runs_left) / len(plans)
    for index, plan in enumerate(plans):
        if plan.control is not None:
            tasks_of_plan = partial(task_of, index), task(index, 0)
            adjustments[index] = _of_control(plan, *tasks_of_plan, goal, seconds)
        elif plan.refinement and index not in drawn:
            exact = partial(task, index)
            levels[index], adjustments[index] = extrapolated(exact, plan, goal, seconds)
    refined, study, aids = [i for i in drawn if plans[i].refinement], None, None
    level = 0
    if refined and (refinement := plans[refined[0]].refinement):
        level = refinement.level_with(_FEW_STEPS)
        if goal.evaluations - spent >= _LEAST_BUDGET * settings.ranks.size:
            study = Study(plans, drawn, task, settings, goal.evaluations - spent, runs_left)
            least = level if replayed and plans[refined[0]].control is None else 0
            level, adjustments = study.run(earlier and earlier.level, least, adjustments)
            spent, aids = spent + study.spent, study.aids(level)
    levels = [level if index in refined else x for index, x in enumerate(levels)]
    tasks = [
        _adjusted(task(index, levels[index]), adjustment, plans[index])
        for index, adjustment in enumerate(adjustments)
    ]
    training = replayed and plans[0].snapshot.hurried and runs_unknown_code(plans[0].terms)
    finished = run_tasks(tasks, settings, spent, runs_left, earlier, aids, training)
    if study and not settings.quiet:
        finished = finished._replace(estimates=study.with_unmeasured(finished.estimates))
    if finished.warm_start is not None:
        finished = finished._replace(warm_start=finished.warm_start._replace(level=level))
    return finished, [x.at(level) for x, level in zip(plans, levels, strict=True)]


@torch.no_grad()
def price_task(_: int, plan: Plan) -> Task:
    """Return the task of the price alone."""
    return Task(plan.engine, plan.engine.with_hints(), math.prod(plan.shape))


def _solved_once(task: Task) -> Task:
    """Keep the results of a task that needs no draws, as they are asked for again."""
    if not task.engine.exact:
        return task
    rows = cache(lambda: task.f(task.engine.origin()))
    return task._replace(f=dataclasses.replace(task.f, f=lambda _: rows()))


def _of_control(
    plan: Plan, task_of: Callable[[Plan], Task], sampled: Task, goal: Goal, seconds: float
) -> Adjustment:
    """Return the results of the plan's control variate, which are to be added to its `sampled`."""
    assert plan.control is not None
    control, miss = plan.control
    if miss is None:
        miss = torch.zeros(sampled.prices, dtype=torch.float64, device="cpu")
    task, level, lack = cache(lambda level: _solved_once(task_of(control.at(level)))), 0, None
    if control.refinement is not None:
        level, lack = extrapolated(task, control, goal, _CONTROL_SHARE * seconds)
    value, error = exact_rows(task(level))
    offset, error, _, reason, _ = Adjustment.of(error, value, TOO_FEW_STEPS).plus(lack)
    unseen = miss if sampled.units is None else (miss / sampled.units[:, None]).flatten()
    return Adjustment(offset[: len(unseen)], error[: len(unseen)], unseen, reason)


def _adjusted(task: Task, adjustment: Adjustment | None, plan: Plan) -> Task:
    of_fit = None if plan.fit_error is None else Adjustment.of(plan.fit_error, None, _FIT)
    for further in (plan.exercise.gap_adjustment(), of_fit):
        adjustment = adjustment.plus(further) if adjustment else further
    return task._replace(adjustment=adjustment, exercise=plan.exercise)
