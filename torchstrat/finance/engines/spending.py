"""What a convergence study has spent, and what it may still. Work is draws times steps."""

import math

from torchstrat.finance.engines.level_choice import Choice, Means
from torchstrat.integration.goal import Goal

_SHARE = 5 / 8  # of the evaluations, for all the rounds
_TIME_SHARE, _WORK_SHARE, _GROWTH = 0.7, 4, 8  # of the time; times the run's work, and that so far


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
