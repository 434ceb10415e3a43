"""The run on Sobol points: how long a pilot to take, and where the sequences end."""

import math
from collections.abc import Iterator
from typing import Any

import torch

from torchstrat.estimators.adaptive_sobol import AdaptiveSobol
from torchstrat.estimators.base import Common, Estimator
from torchstrat.estimators.replicated import Reduced, Replicated
from torchstrat.integration import pacing
from torchstrat.integration.goal import Goal
from torchstrat.integration.ledger import Ledger
from torchstrat.integration.pacing import LEAST_BUDGET, LEAST_REPLICATES
from torchstrat.integration.runners import Aids, step_numbers
from torchstrat.learning.evaluator import Effort
from torchstrat.runtime.memory import power_of_two
from torchstrat.sampling.transform import ChangeOfVariables

_FIRST_JOB = 2**16  # evaluations to prepare for while the size of the job is unknown
_FIRST_SMOOTH_JOB = 2**13  # the same, for an f that needs no trial to be done well
_REDUCER_COST = 3  # in evaluations of f
_FEW_CALLS_EFFORT = 3072  # of the pilot then: enough for a rotation, and too little for a trial
# The calls that a time budget must allow before their fixed cost is ignored, by whether f loops
# over time. Its gradient is then as costly again; otherwise most of that cost is not f's at all.
_MANY_CALLS = {True: 200, False: 50}
_LATE = 1.1  # of the time budget, at which a run gives up its planned ending


class SobolRunner:
    """Runs a pilot, then doubles the sequences, whose error is least at powers of two."""

    _ORDER = 1.25  # evaluations grow like this power of 1/error, between Sobol's 1 and plain 2

    def __init__(self, dim: int, goal: Goal, ranks: int, common: Common, aids: Aids) -> None:
        replicates = max(16 if goal.has_tolerance else 2 * LEAST_REPLICATES, 2 * ranks)
        self.sampler = AdaptiveSobol(dim, replicates=replicates, draws=replicates, **common).eval()
        self.goal, self.ranks, self.reducer, self.aids = goal, ranks, aids.reducer, aids
        self.sampler.single = aids.single
        self._numbers = step_numbers(self.sampler.device, self.sampler.ranks)
        self._size_that_fits = math.inf
        self._rate = aids.rate  # evaluations a second, as first measured
        self._few_calls = bool(aids.rate)  # the time allows few calls of f, however small

    def stages(self, ledger: Ledger) -> Iterator[None]:
        expected = self._first_guess(ledger)
        effort, doubles = self._learn(ledger, expected, self.aids.change), self.aids.doubled
        while True:
            estimator = ledger.estimator
            assert isinstance(estimator, Replicated)
            length, target = estimator.pool.length, self._next_length(ledger, estimator, expected)
            if target == length and doubles:
                target, doubles = 2 * length, False
            if target == length:
                return
            while estimator.pool.length < target:
                self._lengthen(ledger, estimator, target)
                if self.goal.elapsed() > _LATE * self.goal.seconds:
                    return
            yield
            # Now that the size of the job shows, it may merit a longer pilot. So does a run that
            # is precise enough but has not been believed.
            needed = ledger.needed(self._ORDER) if ledger.excess > 1 else 4 * ledger.spent()
            expected = min(needed, ledger.affordable())
            early = self.goal.elapsed() < self.goal.seconds / 2 and not self._few_calls
            if (
                length
                and early
                and not self.aids.final
                and pacing.merits_new_pilot(effort, expected)
            ):
                effort = self._learn(ledger, expected)

    def _lengthen(self, ledger: Ledger, estimator: Replicated[Any], target: int) -> None:
        """Take a step towards the `target` length, or halve the steps if its values do not fit."""
        length = estimator.pool.length
        most = math.inf if self.reducer else self._most_draws() / estimator.replicates
        size = power_of_two(min(target - length, most, self._size_that_fits))
        try:
            ledger.step(size * estimator.replicates, self._ORDER)
        except torch.OutOfMemoryError:
            # Other ranks have failed with this one, and a callback fails after its step.
            if size == 1 or self.ranks > 1 or estimator.pool.length > length:
                raise
            self._size_that_fits = size // 2

    def _first_guess(self, ledger: Ledger) -> float:
        """Return the evaluations to prepare for."""
        goal, ranks = self.goal, self.ranks
        first = _FIRST_SMOOTH_JOB if ledger.f.low_dimension else _FIRST_JOB
        expected = min(goal.evaluations, first if goal.has_tolerance else math.inf)
        if not goal.timed or expected <= 16 * LEAST_BUDGET * ranks:
            return expected
        if self._rate:
            return min(expected, max(LEAST_BUDGET, self._rate * (goal.seconds - goal.elapsed())))

        def rehearse(rows: int) -> None:
            self.sampler.rehearse(ledger.f, rows)
            ledger.earlier += rows * ranks

        # Each rank has its own free memory, but all must rehearse alike.
        most = self.sampler.ranks.first(
            min(self.sampler.batch_rows(ledger.f), expected / 32 / ranks)
        )
        loops = ledger.f.rows is not None
        speed = pacing.measure_speed(rehearse, goal, most, loops)
        self._few_calls = speed.fixed > goal.seconds / _MANY_CALLS[loops]
        self._rate = ranks * speed.rate / (_REDUCER_COST if self.reducer else 1)
        return min(expected, max(LEAST_BUDGET, self._rate * (goal.seconds - goal.elapsed())))

    def _learn(
        self, ledger: Ledger, expected: float, change: ChangeOfVariables | None = None
    ) -> Effort:
        sampler, spent = self.sampler, ledger.spent()
        effort = pacing.pilot_effort(expected, ledger.affordable())
        if self.reducer is not None:  # f itself then costs several times what the run's draws do
            effort = effort._replace(
                usual=max(effort.usual // _REDUCER_COST, min(effort.usual, 2048))
            )
        if self._few_calls:
            effort = effort._replace(usual=min(effort.usual, _FEW_CALLS_EFFORT))
        if change is None:
            sampler.relearn(ledger.f, effort)
        else:
            sampler.adopt(change)
        estimator: Estimator[Any] = sampler
        if self.reducer is not None:
            if self.reducer.audited:  # one step on f itself shows how many draws carry each output
                size = power_of_two(effort.usual / 2 / sampler.replicates)
                sampler.advance(ledger.f, size * sampler.replicates)
            estimator = Reduced(sampler, self.reducer, sampler.replicates)
        ledger.restart(estimator, spent + sampler.pool.evaluations)
        return effort

    def _outputs(self) -> int:
        baseline = self.sampler.change.baseline
        return 1 if baseline is None else len(baseline)

    def _most_draws(self) -> float:
        return min(8 * self._numbers / self.sampler.dim, self._numbers / 4 / self._outputs())

    def _next_length(self, ledger: Ledger, estimator: Replicated[Any], expected: float) -> int:
        """Return the next length of the sequences, or the present one if the budget is spent.

        Some replicates are dropped, so that the others end on a power of two.
        """
        goal, length = self.goal, estimator.pool.length
        # Fresh sequences take one step however late it is, or there would be no estimate.
        affordable = ledger.affordable() if length else goal.evaluations - ledger.spent()
        least = pacing.least_replicates(
            self.sampler.change, self._outputs() + bool(self.reducer), goal.timed
        )
        if goal.timed and length and estimator.replicates < 2 * least - 2:
            least = least * 3 // 4 + 1  # the end is planned, and running late must not halve it
        least = min(estimator.replicates, max(least, self.ranks))
        final, kept = pacing.final_length(
            length, estimator.replicates, least, affordable, self.ranks, goal.timed
        )
        if not goal.has_tolerance or final <= 8 * max(length, 1):
            estimator.replicates = kept
        if length:
            return min(final, 2 * length)
        if goal.has_tolerance or goal.timed:
            if self.reducer is not None:  # its calls have a high fixed cost
                return min(final, power_of_two(min(expected / 16, 1024)))
            if self._few_calls and not goal.has_tolerance:  # so start long, with few to spare
                estimator.replicates = min(estimator.replicates, least + least // 4)
                left = self._rate * max(goal.seconds - goal.elapsed(), goal.seconds / 8)
                return min(final, power_of_two(left / estimator.replicates / 4))
            first = max(power_of_two(expected / 512), 64 if goal.has_tolerance else 1)
            return min(final, first if goal.timed else min(first, 128))
        self.sampler.joined = (1 + self.aids.doubled) * final * self.aids.joined
        # Early steps give a callback or a Ctrl-C something to see, where the run is long enough.
        watched = bool(ledger.callbacks) or final * kept > self._most_draws() / 8
        return min(final, max(final // 16, 512)) if watched and self.reducer is None else final
