"""The accounts of a run: what it has spent, where it stands, and who is told."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchstrat.adjustment import Adjustment
from torchstrat.estimate import Estimate, Step
from torchstrat.estimators.base import Estimator
from torchstrat.integration.goal import Goal
from torchstrat.monitoring.progress import Progress
from torchstrat.runtime.hints import Hinted


class Ledger:
    """Takes the steps that a runner asks for, on its `estimator`, and measures them.

    Attributes:
        mean, latest: The estimate of f so far, and the `result` for it.
        earlier: Evaluations outside the estimator's pool.
        excess: The interval over the tolerance, now; `earlier_excess` is that of the step before.
        rate: Evaluations a second.
    """

    def __init__(
        self,
        f: Hinted,
        goal: Goal,
        estimator: Estimator[Any],
        callbacks: list[Callable[[Step], Any]],
        progress: Progress,
        adjustment: Adjustment | None,
        report: Callable[[Estimate], Estimate] | None,
    ) -> None:
        self.adjustment, self.report = adjustment, report
        self.f, self.goal, self.estimator = f, goal, estimator
        self.callbacks, self.progress = callbacks, progress
        self.mean: Estimate | None = None
        self.latest: Estimate | None = None
        self.excess = self.earlier_excess = math.inf
        self.rate, self.earlier, self.steps = 0.0, 0, 0

    def spent(self) -> int:
        """Return the evaluations so far."""
        return self.earlier + self.estimator.pool.evaluations

    def affordable(self) -> float:
        """Return the evaluations left in the budget; only a guess, if it is timed."""
        left: float = self.goal.evaluations - self.spent()
        if self.goal.timed and self.rate:
            left = min(left, self.rate * (self.goal.seconds - self.goal.elapsed()))
        return max(left, 0)

    def needed(self, order: float) -> float:
        """Guess how many more evaluations the tolerance takes, if they grow as error^-`order`."""
        return self.estimator.pool.draws * (min(self.excess, 1e30) ** order - 1)

    def restart(self, estimator: Estimator[Any], spent: int) -> None:
        """Go on with a fresh pool, after `spent` evaluations in all."""
        self.estimator, self.excess = estimator, math.inf
        self.earlier = spent - estimator.pool.evaluations

    def step(self, draws: int, order: float) -> None:
        """Take a step of `draws`, and tell the callbacks and the progress display."""
        f, goal = self.f, self.goal
        before, spent = goal.elapsed(), self.spent()
        drawn = f if f.recorded is None else dataclasses.replace(f, f=f.recorded, fold=None)
        step = self.estimator.advance(drawn, draws)
        value, stderr = step.estimate.value, step.estimate.stderr
        inner = torch.zeros_like(stderr)
        if f.magnitude is not None:
            inner = torch.finfo(value.dtype).eps * f.magnitude(value.reshape(-1)).view_as(value)
        self.mean = mean = dataclasses.replace(
            step.estimate, stderr=stderr.hypot(inner), evaluations=self.spent()
        )
        self.adjustment = self.adjustment and self.adjustment.placed(value)
        estimate, bias = self.result(mean), self.adjustment.error if self.adjustment else None
        if f.least_error is not None and bias is not None:
            bias = self._bounded(estimate, bias)
        # This read waits for the device, so the clock below is right.
        excess = goal.excess(estimate, f.tolerance_scale, bias)
        self.earlier_excess, self.excess = self.excess, excess
        self.latest, now = estimate, goal.elapsed()
        self.rate = (self.spent() - spent) / max(now - before, 1e-9)
        if self.excess > 1 and goal.has_tolerance:
            rounding = self.estimator.rounding().to(stderr).view_as(stderr)
            floor = dataclasses.replace(mean, stderr=rounding.hypot(inner), deviations=None)
            floor = floor if self.report is None else self.report(floor)
            goal.require_reachable(estimate, floor.stderr, f.tolerance_scale)
        step = step if self.report is None else _reported(step, estimate)
        for callback in self.callbacks:
            callback(dataclasses.replace(step, index=self.steps, estimate=estimate))
        self.steps += 1
        left = min(
            self.needed(order), goal.evaluations - self.spent(), self.rate * (goal.seconds - now)
        )
        self.progress.update(estimate, self.spent() / (self.spent() + max(left, 0)), now)

    def result(self, mean: Estimate) -> Estimate:
        """Return what is reported for this `mean` of f."""
        found = mean if self.report is None else self.report(mean)
        found = dataclasses.replace(found, stderr=found.stderr * self.goal.allowance(mean.dof))
        found = found if self.adjustment is None else self.adjustment.applied(found)
        if self.f.least_error is None:
            return found
        return dataclasses.replace(found, stderr=self._bounded(found, found.stderr))

    def _bounded(self, estimate: Estimate, errors: Tensor) -> Tensor:
        assert self.f.least_error is not None
        least = self.f.least_error(estimate.value.reshape(-1), errors.reshape(-1))
        return errors.fmax(least.view_as(errors))


def _reported(step: Step, estimate: Estimate) -> Step:
    """A step by itself says little of a function of the mean, so it shows the result so far."""
    variance = estimate.stderr.square() * estimate.evaluations
    plain = torch.full_like(variance, torch.nan)
    return Step(
        step.index,
        estimate.value,
        estimate.stderr,
        estimate,
        variance,
        plain,
        None,
        step.directions,
    )
