"""What a runner is, and those of the simpler estimators. Each yields where the run may stop."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

import torch

from torchstrat.adjustment import Adjustment
from torchstrat.estimate import Estimate
from torchstrat.estimators.adaptive_stratified import AdaptiveStratified
from torchstrat.estimators.base import Common, Estimator
from torchstrat.estimators.latin_hypercube import LatinHypercube
from torchstrat.estimators.monte_carlo import MonteCarlo
from torchstrat.estimators.replicated import Reduced, Reducer
from torchstrat.estimators.sorted_paths import SortedPaths
from torchstrat.integration.goal import Goal
from torchstrat.integration.ledger import Ledger
from torchstrat.runtime.memory import power_of_two, total_bytes
from torchstrat.runtime.precision import resolve_device
from torchstrat.runtime.ranks import Ranks
from torchstrat.sampling.sorting import Chain
from torchstrat.sampling.transform import ChangeOfVariables

EQUAL_STEPS = {"stratified": AdaptiveStratified, "latin": LatinHypercube, "plain": MonteCarlo}
_TRAINING_STEPS, _WARM_UP_STEPS = 40, 8  # of the paper's estimator; and those before a reducer's
_STEP_DRAWS = {"cpu": 20_000, "device": 2**20}  # the paper's number, and enough to fill a GPU
_CPU_STEP, _STEP_SHARE = 2**21, 64  # numbers; and bytes of a device for each number of a step
_LEAST_STEPS, _LEAST_STEP_DRAWS = 16, 512  # a run is cut into so many, unless they get smaller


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
