"""One small runner for each kind of estimator. Each yields wherever the run could well stop."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

import torch

from torchstrat.adjustment import Adjustment
from torchstrat.estimate import Estimate
from torchstrat.estimators.adaptive_sobol import AdaptiveSobol
from torchstrat.estimators.adaptive_stratified import AdaptiveStratified
from torchstrat.estimators.base import Common, Estimator
from torchstrat.estimators.latin_hypercube import LatinHypercube
from torchstrat.estimators.monte_carlo import MonteCarlo
from torchstrat.estimators.replicated import Reduced, Reducer, Replicated
from torchstrat.estimators.sorted_paths import SortedPaths
from torchstrat.integration import pacing
from torchstrat.integration.goal import Goal
from torchstrat.integration.ledger import Ledger
from torchstrat.integration.pacing import LEAST_BUDGET, LEAST_REPLICATES
from torchstrat.learning.evaluator import Effort
from torchstrat.runtime.memory import power_of_two, total_bytes
from torchstrat.runtime.precision import resolve_device
from torchstrat.runtime.ranks import Ranks
from torchstrat.sampling.sorting import Chain
from torchstrat.sampling.transform import ChangeOfVariables

EQUAL_STEPS = {"stratified": AdaptiveStratified, "latin": LatinHypercube, "plain": MonteCarlo}
_FIRST_JOB = 2**16  # evaluations to prepare for while the size of the job is unknown
_FIRST_SMOOTH_JOB = 2**13  # the same, for an f that needs no trial to be done well
_REDUCER_COST = 3  # in evaluations of f
_FEW_CALLS_EFFORT = 3072  # of the pilot then: enough for a rotation, and too little for a trial
# The calls that a time budget must allow before their fixed cost is ignored, by whether f loops
# over time. Its gradient is then as costly again; otherwise most of that cost is not f's at all.
_MANY_CALLS = {True: 200, False: 50}
_TRAINING_STEPS, _WARM_UP_STEPS = 40, 8  # of the paper's estimator; and those before a reducer's
_STEP_DRAWS = {"cpu": 20_000, "device": 2**20}  # the paper's number, and enough to fill a GPU
_CPU_STEP, _STEP_SHARE = 2**21, 64  # numbers; and bytes of a device for each number of a step
_LEAST_STEPS, _LEAST_STEP_DRAWS = 16, 512  # a run is cut into so many, unless they get smaller
_LATE = 1.1  # of the time budget, at which a run gives up its planned ending


class Aids(NamedTuple):
    """What a caller inside the library may add to a run.

    Attributes:
        reducer: Learn from f, but estimate this reducer's sums.
        chain: Draw sorted paths.
        change: Start Sobol points from this, with no pilot.
        final: No later pilot is to replace that change.
        rate: The evaluations a second that f takes, if that has been measured.
        adjustment: Apply this to every estimate.
        report: Maps each estimate to the result that is wanted, and that the goal is for.
        doubled: Once the budget is spent, double the length of the Sobol sequences.
        single: Make the Sobol points in float32, whatever the dtype of the results.
        joined: The true error counts for more than a tight error bar. So under a budget of
            evaluations alone, the replicates are the blocks of one sequence.
    """

    reducer: Reducer | None = None
    chain: Chain | None = None
    change: ChangeOfVariables | None = None
    final: bool = False
    rate: float = 0.0
    adjustment: Adjustment | None = None
    report: Callable[[Estimate], Estimate] | None = None
    doubled: bool = False
    single: bool = False
    joined: bool = False


class Runner(Protocol):
    """Steps an estimator towards a goal."""

    @property
    def sampler(self) -> Estimator[Any]:
        """The estimator that holds what was learned."""

    def stages(self, ledger: Ledger) -> Iterator[None]:
        """Spend the budget through `ledger`, yielding whenever the goal may have been met."""


def step_numbers(device: torch.device, ranks: Ranks) -> int:
    """Return how many numbers a step may hold. It does not follow the free memory, so that a seed
    gives the same steps every time."""
    if device.type == "cpu":
        return _CPU_STEP * ranks.size
    return ranks.first(min(power_of_two(total_bytes(device) / _STEP_SHARE), 2**30)) * ranks.size


class EqualSteps:
    """Plain, Latin and stratified draws."""

    def __init__(
        self, method: str, dim: int, goal: Goal, ranks: int, common: Common, reducer: Reducer | None
    ) -> None:
        budget, device = goal.evaluations, resolve_device(common.get("device"))
        most = _STEP_DRAWS["cpu" if device.type == "cpu" else "device"] * ranks
        numbers = step_numbers(device, Ranks(common.get("process_group"), device))
        draws = max(min(most, numbers // dim), 16 * ranks)
        least = min(_LEAST_STEPS, budget // _LEAST_STEP_DRAWS)
        steps = max(-(-budget // draws), least, 2 if method == "stratified" else 1)
        self.reducer, self.replicates = reducer, max(min(16, budget // 8), 2, ranks)
        if reducer is not None:  # each of its steps takes a batch for every replicate
            steps = max(steps, min(2 * self.replicates, budget // 2))
        own = {"replicates": max(8, ranks)} if method == "latin" else {}
        self.learns = method == "stratified"
        self.sampler = EQUAL_STEPS[method](dim, draws=budget // steps, **own, **common)

    def stages(self, ledger: Ledger) -> Iterator[None]:
        sampler, draws = self.sampler, self.sampler.draws
        if self.reducer is not None:
            for _ in range(_WARM_UP_STEPS if self.learns else 0):
                sampler.step(ledger.f)
            ledger.restart(Reduced(sampler, self.reducer, self.replicates), ledger.spent())
            draws *= self.replicates
        while not ledger.steps or ledger.affordable() >= draws:
            # Learning can double the cost of a step, and has done its work early on.
            sampler.train(ledger.steps < _TRAINING_STEPS and ledger.affordable() >= 2 * draws)
            ledger.step(draws, order=2)
            yield


class SobolRunner:
    """Runs a pilot, then doubles the sequences, whose error is least at powers of two."""

    _ORDER = 1.25  # evaluations grow like this power of 1/error, between Sobol's 1 and plain 2

    def __init__(self, dim: int, goal: Goal, ranks: int, common: Common, aids: Aids) -> None:
        replicates = max(16 if goal.has_tolerance else 2 * LEAST_REPLICATES, 2 * ranks)
        self.sampler = AdaptiveSobol(dim, replicates=replicates, draws=replicates, **common).eval()
        self.goal, self.ranks, self.reducer, self.aids = goal, ranks, aids.reducer, aids
        self.sampler.single = aids.single
        self._numbers = step_numbers(self.sampler.device, self.sampler.ranks)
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
                most = math.inf if self.reducer else self._most_draws() / estimator.replicates
                size = min(target - estimator.pool.length, most)
                ledger.step(power_of_two(size) * estimator.replicates, self._ORDER)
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


class SortedRunner:
    """Sorted paths cannot be extended, so each step is a new and much larger set."""

    _FIRST_SIZE, _GROWTH, _FEW_REPLICATES = 256, 4, 8
    _MOST_NUMBERS = 2**23  # in one replicate, all of which is held at once

    def __init__(self, chain: Chain, goal: Goal, ranks: int, common: Common) -> None:
        self.least = max(self._FEW_REPLICATES if goal.timed else 16, ranks)
        self.sampler, self.goal = SortedPaths(chain, self.least, **common), goal

    def stages(self, ledger: Ledger) -> Iterator[None]:
        goal, sampler = self.goal, self.sampler
        largest = power_of_two(self._MOST_NUMBERS / sampler.dim)
        wanted = self._FIRST_SIZE if goal.timed or goal.has_tolerance else math.inf
        size = 0
        while (affordable := ledger.affordable()) >= self.least * max(size / 2, 1) or not size:
            fits = power_of_two(min(affordable / self.least, largest))
            size = min(fits, power_of_two(min(wanted, largest)))
            last = size == fits and not (goal.has_tolerance and size == largest)
            sampler.replicates = (
                int(min(affordable // size, 2 * self.least)) if last else self.least
            )
            sampler.replicates = max(sampler.replicates, self.least)
            ledger.step(size * sampler.replicates, order=1)
            yield
            # A small set runs slower than a large one will, so a timed run measures twice.
            settled = not goal.has_tolerance and goal.elapsed() > goal.seconds / 16
            wanted = (
                math.inf
                if settled or not (goal.timed or goal.has_tolerance)
                else self._GROWTH * size
            )
