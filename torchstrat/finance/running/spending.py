"""The accounts of a convergence study: its work, which is draws times steps, and its rounding."""

import math

import numpy as np
import torch

from torchstrat.finance.running.level_choice import Choice, Means
from torchstrat.integration.goal import Goal

_SHARE = 5 / 8  # of the evaluations, for all the rounds
_TIME_SHARE, _WORK_SHARE, _GROWTH = 0.7, 4, 8  # of the time; times the run's work, and that so far


# Of a price, in float32. A step's rounded constants add an eighth of an epsilon, up to 128 steps.
_ROUNDING, _ROUNDED_STEPS = 16 * torch.finfo(torch.float32).eps, 128


class Spending:
    """The account of a study and of its run, which share a `budget` of evaluations and `seconds`.

    Attributes:
        evaluations, work: What the study has taken.
        rate: The work that its last round did in a second.
    """

    def __init__(self, goal: Goal, budget: int, seconds: float) -> None:
        self.budget, self.seconds, self._goal, self._start = budget, seconds, goal, goal.elapsed()
        self.evaluations, self.work, self.rate, self._set_up = 0, 0.0, math.inf, 0.0

    def elapsed(self) -> float:
        """Return the seconds since the study began."""
        return self._goal.elapsed() - self._start

    def add_round(self, evaluations: int, work: float, seconds: float, set_up: float) -> None:
        """Count one that took these `seconds`, and before that a `set_up` for each step."""
        self.evaluations, self.work = self.evaluations + evaluations, self.work + work
        self.rate, self._set_up = work / max(seconds, 1e-9), max(self._set_up, set_up)

    def set_up(self, steps: int) -> float:
        """Return the work that takes as long as preparing so many new `steps`, if time counts."""
        return self._set_up * self.rate * steps if self._goal.timed else 0.0

    def affordable_draws(self) -> float:
        """Return the most that a further round may take."""
        return _SHARE * self.budget - self.evaluations

    def affordable_work(self, choice: Choice, usual: int) -> float:
        """Return the most that a further round may take. Until a tolerance is in reach, that goes
        up to what the budget buys, at the `usual` steps for each evaluation."""
        work = (_WORK_SHARE * choice.work if choice.met else self.budget * usual) - self.work
        if self._goal.has_tolerance or self._goal.timed:
            work = min(work, _GROWTH * self.work)
        if self._goal.timed:
            work = min(work, self.rate * (_TIME_SHARE * self.seconds - self.elapsed()))
        return work

    def means(self, draws: int = 0, work: float = 0.0) -> Means:
        """Return what is left for the run, after a further round of these `draws` and `work`."""
        left = math.inf
        if self._goal.timed:
            left = self.rate * (self.seconds - self.elapsed()) - work
            left = max(left, self.rate * self.seconds / 8)
        return Means(max(self.budget - self.evaluations - draws, 2), left, self.work + work)


class Rounding:
    """Keeps the account for results in this `dtype`.

    Args:
        sizes: How far each output `(outputs,)` moves with a relative change of the prices, or None
            if f cannot take float32.

    Attributes:
        errors: Those that the paths in float32 have so far added.
    """

    def __init__(self, sizes: np.ndarray | None, dtype: torch.dtype) -> None:
        self._sizes, self._forced = sizes, dtype != torch.float64
        self.errors: np.ndarray | float = 0.0

    def admits(self, errors: np.ndarray, steps: int) -> bool:
        """Say whether to take paths of so many `steps` in float32, for a result with these
        `errors`. If so, their rounding is counted."""
        if self._sizes is None:
            return False
        added = _ROUNDING * self._sizes * max(steps / _ROUNDED_STEPS, 1)
        if not (self._forced or (2 * added <= errors).all()):
            return False
        self.errors = np.maximum(self.errors, added)
        return True
