"""Which level to run on: the one with the least error for the budget, or the least work for the
tolerance. Work is counted in draws times steps."""

import math
from typing import NamedTuple

import numpy as np

from torchstrat.finance.numerics.extrapolation import Measured
from torchstrat.integration.goal import Goal

USUAL_STEPS = 256  # the most that one evaluation of a budget buys
LONGEST_PATH = 4 * USUAL_STEPS  # under a budget; a longer path counts as several evaluations
CONTROLLED_LEVEL = 1  # the same with a control variate, which removes more bias than five levels do
# Under a budget, twice the work must cut the error by a fifth to be worth it; or for Greeks, whose
# paths cost more, by as much as twice the draws would.
WORK_COSTS = {False: 0.3, True: 0.5}
_LEAST_RUN = 4096  # evaluations, with which a tolerance is met
CALL_DRAWS = {True: 2**11, False: 2**18}  # that take as long as a call's launches; True is the CPU
_SET_UP = 3  # the calls of a timed run
_BIAS_SHARE = 0.8  # of a tolerance; more would leave the run too little of it
_HOPE = 0.5  # of the error of a short run, whose pilot learns less than that of a long one
_WARM_START = 0.2  # what it is worth, in log error or log work


class Means(NamedTuple):
    """The `draws` and the `work` that the run may take, and the work that is `done` before it."""

    draws: float
    work: float
    done: float


class Choice(NamedTuple):
    """A `level`, the `work` of a run there, and its `cost`: the log of that work if it has `met` a
    tolerance, and otherwise of its error."""

    met: bool
    cost: float
    level: int
    work: float

    def gain_on(self, earlier: "Choice", work: float) -> float:
        """Return what a round of this `work` gains, if it leads from the `earlier` choice here."""
        if self.met != earlier.met:
            return math.inf if self.met else -math.inf
        if self.met:
            return math.log(earlier.work / (self.work + work))
        return earlier.cost - self.cost


class Forecast(NamedTuple):
    """What a run on level 0 has shown of the run to come.

    Attributes:
        steps: The work of one path on each level.
        usual: The most of that work that one evaluation of a budget buys.
        work_cost: One of the `WORK_COSTS`.
        call: The draws that take as long as the fixed cost of a call.
        preferred: A level that a warm start was learned on.
        spread: The standard errors `(outputs,)` that its `draws` gave.
        rates: The powers `(outputs,)` of the draws with which their squares fall.
        allowed: The standard errors `(outputs,)` that would meet the tolerance.
        floors: The errors `(outputs,)` that no level removes, such as those of a control's price.
        results: Which outputs `(outputs,)` are more than the checks of a Greek's own bias.
    """

    goal: Goal
    steps: list[int]
    usual: int
    work_cost: float
    call: int
    preferred: int | None
    draws: int
    spread: np.ndarray
    rates: np.ndarray
    allowed: np.ndarray
    floors: np.ndarray
    results: np.ndarray

    def of(self, outputs: np.ndarray) -> "Forecast":
        """Return that of some `outputs`."""
        names = "spread", "rates", "allowed", "floors", "results"
        return self._replace(**{name: getattr(self, name)[outputs] for name in names})

    def hopeful(self) -> "Forecast":
        """Return that of a smooth f, whose error may fall like 1/draws. Hoping for too much costs
        only time, and for too little would leave the bias as the larger error."""
        return self._replace(spread=_HOPE * self.spread, rates=np.full_like(self.rates, 2))

    def least_errors(self, draws: float) -> np.ndarray:
        """Return the standard errors `(outputs,)` that a run on at most `draws` may come to."""
        errors = self.spread * (self.draws / draws) ** (self.rates / 2)
        return np.maximum(errors, self.allowed) if self.goal.has_tolerance else errors

    def worst(self, errors: np.ndarray) -> np.ndarray:
        """Return the results in order of how much their `errors` `(outputs,)` matter."""
        scale = self.allowed if self.goal.has_tolerance else self.spread
        order = np.argsort(-errors / (scale + 1e-200))
        return order[self.results[order]]

    def best(self, measured: Measured, errors: np.ndarray, means: Means) -> Choice:
        """Choose a level, given the `errors` `(levels, outputs)` of their remainders.

        The run's variance is that of level 0, which Sobol points bring down at their own rate, plus
        that of the differences up to its level, which falls like Monte Carlo's.
        """
        goal, choices, kept = self.goal, [], self.results
        first, rates, allowed = self.spread[kept] ** 2, self.rates[kept], self.allowed[kept]
        roughs = np.cumsum(np.pad(measured.noise**2 * measured.draws, ((1, 0), (0, 0))), 0)[:, kept]
        longest = LONGEST_PATH if self.usual == USUAL_STEPS else self.usual
        for level, (steps, error) in enumerate(zip(self.steps, errors[:, kept], strict=True)):
            if level and steps > longest and not (goal.has_tolerance or goal.timed):
                break
            in_time = max(means.work / steps - _SET_UP * self.call, means.work / steps / 16)
            draws = min(means.draws * min(1, max(self.usual, USUAL_STEPS) / steps), in_time)
            needed, rough = math.inf, roughs[min(level, len(roughs) - 1)]
            if goal.has_tolerance and (error <= _BIAS_SHARE * allowed).all():
                room = allowed**2 - error**2 + 1e-200
                counts = self.draws * (first / room) ** (1 / rates) + rough / room
                needed = max(*counts, min(_LEAST_RUN, draws))
            if needed <= draws:
                cost = math.log(needed * steps)
            else:
                variance = first * (self.draws / draws) ** rates + rough / draws + error**2
                variance = variance + self.floors[kept] ** 2 + 1e-300
                work = 1 if goal.timed else steps * (draws + self.call) + means.done
                cost = np.log(variance).mean() / 2 + self.work_cost * math.log(work)
            cost -= _WARM_START * (level == self.preferred)
            choices.append(Choice(needed <= draws, cost, level, min(needed, draws) * steps))
        return min(choices, key=lambda x: (not x.met, x.cost))
