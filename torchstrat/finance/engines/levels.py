"""Running a group of trades in continuous time: on one level, plus what that level lacks."""

import itertools
import math
from collections.abc import Callable
from functools import cache

import numpy as np
import torch
from torch import Tensor

from torchstrat.estimate import warn
from torchstrat.finance.engines.contract import Contract
from torchstrat.finance.engines.convergence import Study, TaskOf
from torchstrat.finance.engines.extrapolation import Measured, remainders
from torchstrat.finance.engines.refinement import MOST_STEPS
from torchstrat.finance.engines.running import Finished, Task, WarmStart, run_tasks
from torchstrat.finance.engines.settings import Settings
from torchstrat.integration.goal import Correction
from torchstrat.runtime.devices import fetch

_LEAST_BUDGET = 64  # a rank; with fewer evaluations, their own error dwarfs the bias of the steps
_FEW_STEPS, _EXACT_STEPS = 64, 512  # that such a run takes; and that a closed form is taken up to
_STEPS = (
    f"the bias of the time steps cannot be brought within it in the budget and {MOST_STEPS:,} steps"
)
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
        task_of: Maps a scenario's index, and its contract on any level, to the task.
        spent, runs_left, earlier: As for `run_tasks`.
        replayed: Gradients may be taken on the run's own points. They get no correction, so the
            run then takes a grid that needs little.
    """

    @cache
    def task(index: int, level: int) -> Task:
        return task_of(index, contracts[index].at(level))

    levels, corrections = [0] * len(contracts), list[Correction | None]([None] * len(contracts))
    drawn = [i for i in range(len(contracts)) if not task(i, 0).engine.exact]
    for index, contract in enumerate(contracts):
        if contract.refinement and index not in drawn:
            levels[index] = level_with(contract, _EXACT_STEPS)
            corrections[index] = _of_formula(task, index, levels[index])
    refined, blind = [i for i in drawn if contracts[i].refinement], list[int]()
    goal, level = settings.goal, 0
    if refined and goal.evaluations - spent < _LEAST_BUDGET * settings.ranks.size:
        level = level_with(contracts[refined[0]], _FEW_STEPS, least=0)
    elif refined:
        seconds = max(goal.seconds - goal.elapsed(), goal.seconds / 20) / runs_left
        study = Study(contracts, drawn, task, settings, goal.evaluations - spent, seconds)
        with torch.no_grad():
            level, found = study.run(earlier and earlier.level)
        level = max(level, level_with(contracts[refined[0]], _FEW_STEPS, least=0) * replayed)
        sizes, spent = [len(x) for x in study.first], spent + study.spent
        offsets, errors = (torch.from_numpy(x[level]).split(sizes) for x in found)
        for index, first, offset, error in zip(drawn, study.first, offsets, errors, strict=True):
            corrections[index] = Correction(offset, error, _STEPS)
            blind += [index] * (index in refined and not first.value[: task(index, 0).prices].all())
    for index in refined:
        levels[index] = level
    tasks = [
        _with_exercise(task(index, levels[index])._replace(correction=correction), contracts[index])
        for index, correction in enumerate(corrections)
    ]
    finished = run_tasks(tasks, settings, spent, runs_left, earlier)
    for index in [] if settings.quiet else blind:
        first, prices = study.first[drawn.index(index)], slice(tasks[index].prices)
        if ((first.value[prices] == 0) & (finished.estimates[index].value[prices] != 0)).any():
            warn(
                "so few paths pay that the bias of the time steps was not measured; use more draws"
            )
    if finished.warm_start is not None:
        finished = finished._replace(warm_start=finished.warm_start._replace(level=level))
    return finished, [x.at(level) for x, level in zip(contracts, levels, strict=True)]


def price_task(_: int, contract: Contract) -> Task:
    """Return the task of the price alone."""
    with torch.no_grad():
        return Task(contract.engine, contract.engine.with_hints(), math.prod(contract.engine.shape))


def level_with(contract: Contract, steps: int, least: int = 2) -> int:
    """Return the highest level with at most so many `steps`, or else the level `least`."""
    assert contract.refinement is not None
    return max(math.floor(math.log2(steps / contract.refinement.steps(0))), least)


@torch.no_grad()
def _of_formula(task: TaskOf, index: int, finest: int) -> Correction:
    tasks = (task(index, level) for level in range(finest + 1))
    values = [fetch(x.f(x.engine.origin())[0]).reshape(-1).numpy() for x in tasks]
    differences = np.stack([x - y for y, x in itertools.pairwise(values)])
    differences[:, differences.shape[1] - task(index, 0).checks :] = 0
    rounding = 1e-14 * np.abs(np.nan_to_num(values[1:]))
    found = remainders(Measured(np.nan_to_num(differences), rounding, np.ones((finest, 1))), finest)
    return Correction(*(torch.from_numpy(x[-1]) for x in found), _STEPS)  # type: ignore[call-arg, arg-type]


def _with_exercise(task: Task, contract: Contract) -> Task:
    """Add what is known of a learned rule. The best rule's price lies within `rule_gap` above this
    one, so half of that, as a standard error, keeps it inside the 95% interval."""
    task, gap = task._replace(lower_bound=contract.lower_bound), contract.rule_gap
    if gap is None:
        return task
    offset, error, reason = task.correction or Correction(0 * gap, 0 * gap, _RULE)
    half: Tensor = torch.nn.functional.pad(gap / 2, (0, len(error) - len(gap)))
    reason = _RULE if half.max() > error[: len(gap)].max() else reason
    return task._replace(correction=Correction(offset, error.hypot(half), reason))
