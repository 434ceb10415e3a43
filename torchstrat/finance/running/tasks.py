"""Running one group of trades: its exact scenarios at once, and the others on shared draws."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchstrat.adjustment import Adjustment
from torchstrat.estimate import Estimate, Step, warn
from torchstrat.estimators.base import Estimator
from torchstrat.estimators.replicated import Reducer
from torchstrat.finance.engines.base import Engine
from torchstrat.finance.exercise.bounds import Exercise
from torchstrat.finance.plan import Plan
from torchstrat.finance.running.book import Book
from torchstrat.finance.running.stacking import Stack
from torchstrat.finance.running.warm_start import WarmStart
from torchstrat.integration.goal import Goal
from torchstrat.integration.run import Run
from torchstrat.integration.runners import Aids
from torchstrat.integration.settings import Settings
from torchstrat.runtime.devices import cast
from torchstrat.runtime.hints import Hinted
from torchstrat.sampling.transform import ChangeOfVariables

_TRIAL_SHARE, _TRIAL_DRAWS = 16, (512, 4096)  # for each side of the trial of sorted paths
_TRIAL_DRAWS_A_SECOND = 2048
_MOST_REUSES = 16  # of a warm start, before it is learned afresh


class Task(NamedTuple):
    """What to estimate for one scenario.

    Attributes:
        f: Its first `prices` outputs are the prices.
        reducer: Gives the sums to estimate, if f gives only some of them.
        checks: How many of the last outputs only serve to bound the errors of the others.
        work: The time of one of its paths, over that of a price.
        units: If its results have several rows of prices, the move of the numbers over which each
            row would show all of an unseen part of the price.
        adjustment: For a bias of the first outputs, if they have one.
        exercise: It bounds the prices once they are known.
        smoothing: The factor on the usual width over which jumps are smoothed, where the bias of
            time steps is measured.
        joined: As in `Aids`.
    """

    engine: Engine
    f: Hinted
    prices: int
    reducer: Reducer | None = None
    checks: int = 0
    work: int = 1
    units: Tensor | None = None
    adjustment: Adjustment | None = None
    exercise: Exercise = Exercise()
    smoothing: float = 1.0
    joined: bool = False

    def allowed_errors(self, goal: Goal, estimate: Estimate) -> Tensor:
        """Return the errors `(outputs,)` that meet the tolerance. A price's error may bound those
        of its Greeks, and then gets less room."""
        allowed = goal.allowed(estimate, self.f.tolerance_scale)
        if self.f.least_error is not None:
            least = self.f.least_error(estimate.value, allowed)
            excess = (least / allowed).nan_to_num(0.0).view(-1, self.prices).amax(0)
            allowed[: self.prices] /= excess.clamp(min=1)
        return allowed


class Finished(NamedTuple):
    """Each task's estimate `(outputs,)`; the `sampler` of those with draws; and what it learned."""

    estimates: list[Estimate]
    sampler: Estimator[Any] | None = None
    warm_start: WarmStart | None = None


def run_tasks(
    tasks: list[Task],
    settings: Settings,
    spent: int,
    runs_left: int,
    earlier: WarmStart | None = None,
    studied: Aids | None = None,
    training: bool = False,
) -> Finished:
    """Estimate `tasks`, on which `spent` evaluations have gone already. What is `studied` of them
    takes the place of a pilot. A step of `training` starts from the directions that the model
    knows, and has a pilot only if it then finds too little of every price.

    An error's `estimate`, if it has one, becomes the list of the tasks' estimates so far.
    """
    exercises = [task.exercise for task in tasks]
    exact = [_exact(task, settings) if task.engine.exact else None for task in tasks]
    drawn = [task for task in tasks if not task.engine.exact]
    if not drawn:
        return Finished(list(map(Exercise.bounded, exercises, filter(None, exact))))
    stack = Stack([(task.f, task.prices, task.reducer) for task in drawn])
    learned = earlier is not None and not earlier.known
    known = _known(stack.f) if training and studied is None and not learned else None
    aids, trial, reuses = _aids(
        drawn[0].engine, stack, settings, None if known else earlier, known or studied
    )
    aids = aids._replace(
        adjustment=_joined(drawn, stack),
        doubled=settings.doubled,
        joined=training or drawn[0].joined,
    )
    height = max(float(task.engine.terms.model.spot.max()) for task in drawn)
    f = dataclasses.replace(stack.f, height=height)
    run = Run(f, None, aids, **settings.for_run(spent + trial, runs_left))

    def shared_out(estimate: Estimate) -> list[Estimate]:
        whole = dataclasses.replace(estimate, evaluations=estimate.evaluations + spent + trial)
        parts: Iterator[Estimate] = iter(stack.split(whole))
        estimates = (next(parts) if x is None else x for x in exact)
        return list(map(Exercise.bounded, exercises, estimates))

    try:
        if known and run.doubt and run.doubt.errors.all():
            known, aids = None, aids._replace(change=None, final=False)
            run = Run(f, None, aids, **settings.for_run(spent, runs_left))
        estimate = run.finish(settings.quiet)
    except BaseException as error:
        if isinstance(vars(error).get("estimate"), Estimate):
            vars(error)["estimate"] = shared_out(vars(error)["estimate"])
        raise
    change = getattr(run.sampler, "change", None)
    worth_keeping = (change is not None or aids.chain is not None) and not run.doubted
    shape = stack.f.dim, stack.f.passive, stack.prices
    kept = WarmStart(shape, change, reuses, known=bool(known)) if worth_keeping else None
    return Finished(shared_out(estimate), run.sampler, kept)


def _known(f: Hinted) -> Aids | None:
    """Return the directions that the model knows, if it loops over time."""
    directions = f.construction() if f.construction and f.rows is not None else None
    return None if directions is None else Aids(change=ChangeOfVariables(directions), final=True)


@contextmanager
def salvage(
    book: Book, done: list[list[Estimate]], assemble: Callable[[Any], Any]
) -> Iterator[None]:
    """Give an error the result so far, in the shape of the whole; NaN where a trade had not begun.

    Args:
        done: The estimates of the groups that have finished.
    """
    try:
        yield
    except BaseException as error:
        running = vars(error).pop("estimate", None)
        so_far = done + [running] * isinstance(running, list)
        if so_far:
            with suppress(Exception):  # the error in hand matters more than its salvage
                for group in book.groups[len(so_far) :]:
                    so_far.append([_blank(x, so_far[0][0], book) for x in group.plans])
                parts = [[dataclasses.replace(x, converged=False) for x in row] for row in so_far]
                vars(error)["estimate"] = assemble(parts)
        raise


def _joined(tasks: list[Task], stack: Stack) -> Adjustment | None:
    """Return the adjustment of the stacked outputs. Either all tasks have one that covers all their
    outputs, or none has more than its prices corrected."""
    reasons = [task.adjustment.reason for task in tasks if task.adjustment]
    if not reasons:
        return None
    zeros = (torch.zeros(task.prices, dtype=torch.float64, device="cpu") for task in tasks)
    parts = [x.adjustment or Adjustment.of(y) for x, y in zip(tasks, zeros, strict=True)]
    offsets, errors, unseen = (stack.joined([part[i] for part in parts]) for i in range(3))  # type: ignore[misc]
    return Adjustment(offsets, errors, unseen, reasons[0])


def _blank(plan: Plan, first: Estimate, book: Book) -> Estimate:
    """Return NaN for each output, given the `first` estimate, which has as many for each price."""
    prices = [math.prod(x.shape) for x in (plan, book.groups[0].plans[0])]
    blank = first.value.new_full((len(first.value) // prices[1] * prices[0],), torch.nan)
    return dataclasses.replace(first, value=blank, stderr=blank, evaluations=0, deviations=None)


def _aids(
    engine: Engine,
    stack: Stack,
    settings: Settings,
    earlier: WarmStart | None,
    studied: Aids | None,
) -> tuple[Aids, int, int]:
    """Return the aids of a run, the evaluations spent on choosing them, and how often its warm
    start has been reused."""
    f, aids, chain = stack.f, (studied or Aids())._replace(reducer=stack.reducer), engine.chain
    sortable = settings.method == "auto" and stack.reducer is None and f.dim == engine.dim
    chain = chain if sortable else None
    fits = earlier is not None and earlier.shape == (f.dim, f.passive, stack.prices)
    if earlier and fits and earlier.reuses < _MOST_REUSES and (earlier.change or chain):
        chain = None if earlier.change else chain
        return aids._replace(chain=chain, change=earlier.change), 0, earlier.reuses + 1
    if studied is not None:
        return aids, 0, 0
    if settings.sorts is not None:
        return aids._replace(chain=chain if settings.sorts else None), 0, 0
    draws = min(settings.goal.evaluations // _TRIAL_SHARE, _TRIAL_DRAWS[1])
    draws = int(min(draws, max(settings.goal.seconds * _TRIAL_DRAWS_A_SECOND, _TRIAL_DRAWS[1] / 2)))
    if chain is None or draws < _TRIAL_DRAWS[0] * settings.ranks.size:
        return aids, 0, 0
    runs = [Run(f, None, x, **settings.for_trial(draws)) for x in (aids, Aids(chain=chain))]
    sobol, ranked = (run.finish(quiet=True) for run in runs)
    # Sorted paths are plain draws in the end, so they cannot serve an f that needs a mixture.
    change = getattr(runs[0].sampler, "change", ChangeOfVariables())
    ordinary = change.mixture is None and not runs[1].doubted
    ratios = (ranked.stderr / sobol.stderr).log().nan_to_num(0.0, 0.0, 0.0)
    wins = ordinary and bool(ratios.mean() < 0)
    return aids._replace(chain=chain if wins else None), sobol.evaluations + ranked.evaluations, 0


def exact_rows(task: Task) -> tuple[Tensor, Tensor]:
    """Return the results `(outputs,)` of a task that needs no draws, and their errors."""
    f = task.f
    with torch.no_grad():
        rows = f(task.engine.origin())
    rows = rows.reshape(len(rows), -1)
    value, error = rows[0], (rows[0] - rows[-1]).abs()
    if not value.isfinite().all() and len(value) == task.prices:
        raise ValueError("the price is not finite at these parameters")
    if f.magnitude is not None:
        error = error.hypot(torch.finfo(rows.dtype).eps * f.magnitude(value))
    return value, error


def _exact(task: Task, settings: Settings) -> Estimate:
    engine, f, goal, like = task.engine, task.f, settings.goal, settings.like
    value, error = exact_rows(task)
    if doubt := engine.doubt():
        warn(doubt)
    assert engine.exact is not None
    if like.dtype != value.dtype:
        error = error.hypot(torch.finfo(like.dtype).eps * value)
    estimate = Estimate(cast(value, like), cast(error, like), 1, method=engine.exact)
    if goal.excess(estimate, f.tolerance_scale) > 1:
        goal.require_reachable(estimate, estimate.stderr, f.tolerance_scale)
    if task.adjustment is not None:
        estimate = task.adjustment.applied(estimate)
        if goal.has_tolerance and (excess := goal.excess(estimate, f.tolerance_scale)) > 1:
            warn(task.adjustment.complaint(excess))
            estimate = dataclasses.replace(estimate, converged=False)
    for callback in settings.callbacks:
        shown = estimate if len(value) > 1 else estimate[0]
        zero = torch.zeros_like(shown.value)
        callback(Step(0, shown.value, shown.stderr, shown, zero, zero))
    return estimate
