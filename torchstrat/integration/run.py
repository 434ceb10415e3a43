"""The run behind `integrate`: choose a method, learn, and step until the goal is met."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import torch

from torchstrat.estimate import Estimate, warn
from torchstrat.estimators.adaptive_sobol import AdaptiveSobol
from torchstrat.estimators.adaptive_stratified import AdaptiveStratified
from torchstrat.estimators.base import Common, Estimator
from torchstrat.estimators.latin_hypercube import LatinHypercube
from torchstrat.estimators.monte_carlo import MonteCarlo
from torchstrat.estimators.replicated import Reduced, Reducer, Replicated
from torchstrat.integration.goal import Goal
from torchstrat.integration.pacing import measure_rate, plan_ending
from torchstrat.learning.pilot import Effort
from torchstrat.monitoring.progress import ProgressBar
from torchstrat.runtime import checks
from torchstrat.runtime.integrand import Function, Structured
from torchstrat.runtime.precision import resolve_device
from torchstrat.runtime.ranks import Ranks
from torchstrat.sampling.design import power_of_two
from torchstrat.sampling.sobol import MAX_DIM

_FIXED = {"stratified": AdaptiveStratified, "latin": LatinHypercube, "plain": MonteCarlo}
_LEAST_BUDGET = 256  # for any method but plain
_LEARNING_SHARE = 1 / 16
_FIRST_JOB = 2**16  # evaluations to prepare for while the size of the job is unknown
_MOST_EFFORT = 2**19
_LEAST_REPLICATES = 12
_FEW_REPLICATES = 7  # Student's t needs no more when the errors are symmetric
_REDUCER_COST = 3  # in evaluations of f
_TRAINING_STEPS = 40
_PATIENCE = 2**20  # evaluations spent on a met tolerance that too few draws stand behind


class Run:
    """One call of `integrate`. Afterwards, `sampler` holds what was learned.

    With a `reducer`, it learns from `f` but estimates the reducer's sums.
    """

    def __init__(
        self,
        f: Function,
        dim: int | None = None,
        reducer: Reducer | None = None,
        /,
        *,
        method: str = "auto",
        atol: float | None = None,
        rtol: float | None = None,
        max_evaluations: int | None = None,
        max_seconds: float | None = None,
        callbacks: Any = (),
        progress: bool | None = None,
        **common: Any,
    ) -> None:
        self.reducer = reducer
        self.f, self.ranks = f, Ranks(common.get("process_group"))
        self.goal = Goal(atol, rtol, max_evaluations, max_seconds, self.ranks)
        if dim is None and not hasattr(f, "dim"):
            raise TypeError("dim is needed, since f has no dim attribute")
        self.dim = checks.count("dim", getattr(f, "dim", None) if dim is None else dim)
        self.callbacks = [callbacks] if callable(callbacks) else list(callbacks)
        if not all(map(callable, self.callbacks)):
            raise TypeError(f"callbacks must be functions of a Step, got {callbacks!r}")
        self.bar = ProgressBar(progress if self.ranks.rank == 0 else False)
        self.device = resolve_device(common.get("device"))
        self.sampler = self._choose(method, Common(passive=getattr(f, "passive", 0), **common))  # type: ignore[typeddict-item]
        self.runner: Estimator = self.sampler
        self.latest: Estimate | None = None
        self.excess = self.earlier_excess = math.inf
        self.rate = 0.0  # evaluations a second
        self.earlier = 0  # evaluations on runners that were given up
        self.steps = 0

    def finish(self) -> Estimate:
        """Run to the goal."""
        try:
            with torch.no_grad(), self.ranks.together():
                sampler = self.sampler
                if isinstance(sampler, AdaptiveSobol):
                    stages = self._run_sobol(sampler)
                else:
                    stages = self._run_fixed()
                for _ in stages:
                    if self._met():
                        break
        except BaseException as error:
            if self.latest is not None:
                vars(error)["estimate"] = dataclasses.replace(self.latest, converged=False)
                error.add_note(f"The estimate so far, kept as .estimate: {vars(error)['estimate']}")
            raise
        finally:
            self.bar.close()
        assert self.latest is not None
        doubt = self.runner._doubt()
        missed = self.goal.has_tolerance and self.excess > 1
        if doubt:
            warn(doubt)
        if missed:
            warn(
                f"the budget ran out with the interval {self.excess:.3g} times as wide as the "
                "tolerance; raise max_evaluations or max_seconds"
            )
        blind = self.goal.has_tolerance and bool(doubt) and not self.latest.value.any()
        return dataclasses.replace(self.latest, converged=not (missed or blind))

    def _choose(self, method: str, common: Common) -> Estimator:
        checks.choice("method", method, ("auto", "sobol", *_FIXED))
        budget, ranks = self.goal.evaluations, self.ranks.size
        if method == "auto":
            method = "sobol" if self.dim - common["passive"] <= MAX_DIM else "latin"
            method = method if budget >= _LEAST_BUDGET * ranks else "plain"
        if method != "plain":
            checks.count(f"max_evaluations with method={method!r}", budget, _LEAST_BUDGET * ranks)
        if method == "sobol":
            replicates = max(16 if self.goal.has_tolerance else 2 * _LEAST_REPLICATES, 2 * ranks)
            return AdaptiveSobol(self.dim, replicates=replicates, draws=replicates, **common).eval()
        most = (20_000 if self.device.type == "cpu" else 2**20) * ranks
        draws = max(min(most, self._step_numbers() // self.dim), 16 * ranks)
        steps = max(-(-budget // draws), min(16, budget // 512), 2 if method == "stratified" else 1)
        if self.reducer is not None:  # each of its steps takes a batch for every replicate
            steps = max(steps, 2 * max(16, ranks))
        own = {"replicates": max(8, ranks)} if method == "latin" else {}
        return _FIXED[method](self.dim, draws=budget // steps, **own, **common)

    def _run_fixed(self) -> Iterator[None]:
        """Take equal steps, yielding after each."""
        sampler, draws = self.sampler, self.sampler.draws
        if self.reducer is not None:
            for _ in range(8 if isinstance(sampler, AdaptiveStratified) else 0):
                self.earlier = sampler.step(self.f).estimate.evaluations
            replicates = max(16, self.ranks.size)
            self.runner = Reduced(sampler, self.reducer, replicates, self.ranks.group)
            draws *= replicates
        while not self.steps or self._affordable() >= draws:
            # Learning can double the cost of a step, and has done its work early on.
            sampler.train(self.steps < _TRAINING_STEPS and self._affordable() >= 2 * draws)
            self._step(draws)
            yield

    def _run_sobol(self, sampler: AdaptiveSobol) -> Iterator[None]:
        """Double the sequences, yielding at each power of two, where their error is least."""
        goal = self.goal
        expected = self._first_guess()
        effort = self._learn(sampler, expected)
        while True:
            runner = self.runner
            assert isinstance(runner, Replicated)
            length, target = runner._length(), self._next_length(sampler, runner, expected)
            if target == length:
                return
            while runner._length() < target:
                outputs = 1 if self.reducer else sampler._outputs()
                most = min(self._step_numbers() * 8 / self.dim, self._step_numbers() / 4 / outputs)
                size = power_of_two(min(target - runner._length(), most / runner.replicates))
                self._step(size * runner.replicates)
                if goal.elapsed() > 1.1 * goal.seconds:
                    return
            yield
            # Now that the size of the job shows, it may merit a longer pilot.
            expected = min(self._needed(), self._affordable())
            worthwhile = min(expected * _LEARNING_SHARE, _MOST_EFFORT) >= 4 * effort
            if length and worthwhile and goal.elapsed() < goal.seconds / 2:
                effort = self._learn(sampler, expected)

    def _first_guess(self) -> float:
        """Return the evaluations to prepare for."""
        goal, ranks = self.goal, self.ranks.size
        expected = min(goal.evaluations, _FIRST_JOB if goal.has_tolerance else math.inf)
        if not goal.timed or expected <= 16 * _LEAST_BUDGET * ranks:
            return expected

        def rehearse(rows: int) -> None:
            self.sampler._rehearse(self.f, rows)
            self.earlier += rows * ranks

        most = min(self.sampler._rows(), expected / 32 / ranks)
        rate = ranks * measure_rate(rehearse, goal, most) / (_REDUCER_COST if self.reducer else 1)
        return min(expected, max(_LEAST_BUDGET, rate * (goal.seconds - goal.elapsed())))

    def _learn(self, sampler: AdaptiveSobol, expected: float) -> int:
        """Run a pilot fit for a job of `expected` evaluations. Return its usual effort."""
        usual = int(min(max(expected * _LEARNING_SHARE, min(2048, expected / 4)), _MOST_EFFORT))
        most = int(min(max(4 * usual, min(2**16, 16 * expected)), self._affordable() / 2))
        horizon = power_of_two(expected / _LEAST_REPLICATES)
        spent = self._spent()
        sampler._relearn(self.f, Effort(usual, max(most, usual), horizon))
        self.earlier, self.excess = spent, math.inf
        if self.reducer is not None:
            self.earlier += sampler._tally("evaluations")
            self.runner = Reduced(sampler, self.reducer, sampler.replicates, self.ranks.group)
        return usual

    def _next_length(self, sampler: AdaptiveSobol, runner: Replicated, expected: float) -> int:
        """Return the next length of the sequences, or the present one if the budget is spent.

        Some replicates are dropped, so that the others end on a power of two.
        """
        goal, length = self.goal, runner._length()
        # Fresh sequences take one step however late it is, or there would be no estimate.
        affordable = self._affordable() if length else goal.evaluations - self._spent()
        few = self.reducer is None and sampler._symmetric() and self._spent() + affordable > 2**16
        least = _FEW_REPLICATES if few else _LEAST_REPLICATES
        if goal.timed and length and runner.replicates < 2 * least - 2:
            least = least * 3 // 4 + 1  # the end is planned, and running late must not halve it
        least = min(runner.replicates, max(least, self.ranks.size))
        final, kept = plan_ending(
            length, runner.replicates, least, affordable, self.ranks.size, goal.timed
        )
        if not goal.has_tolerance or final <= 8 * max(length, 1):
            runner.replicates = kept
        if length:
            return min(final, 2 * length)
        if goal.has_tolerance or goal.timed:
            # A reducer's calls have a high fixed cost.
            first = power_of_two(min(expected / 16, 1024) if self.reducer else expected / 512)
            return min(final, first if goal.timed else min(first, 1024 if self.reducer else 128))
        # Early steps give a callback or a Ctrl-C something to see, but cost a reducer dear.
        return final if self.reducer else min(final, max(final // 16, 512))

    def _step(self, draws: int) -> None:
        before, spent = self.goal.elapsed(), self._spent()
        step = self.runner._step(self.f, draws)
        stderr, rounding = step.estimate.stderr, self.runner._rounding()
        rounding = rounding.to(stderr).view_as(stderr)
        if isinstance(self.f, Structured) and self.reducer is None:
            inner = torch.finfo(stderr.dtype).eps * self.f.magnitude.view_as(stderr)
            stderr, rounding = stderr.hypot(inner), rounding.hypot(inner)
        stderr = stderr * self.goal.allowance(step.estimate.dof)
        estimate = dataclasses.replace(step.estimate, stderr=stderr, evaluations=self._spent())
        # This read waits for the device, so the clock below is right.
        self.earlier_excess, self.excess = self.excess, self.goal.excess(estimate)
        self.latest, now = estimate, self.goal.elapsed()
        self.rate = (self._spent() - spent) / max(now - before, 1e-9)
        self.goal.require_reachable(estimate, rounding)
        for callback in self.callbacks:
            callback(dataclasses.replace(step, index=self.steps, estimate=estimate))
        self.steps += 1
        left = min(
            self._needed(),
            self.goal.evaluations - self._spent(),
            self.rate * (self.goal.seconds - now),
        )
        self.bar.update(estimate, self._spent() / (self._spent() + max(left, 0)), now)

    def _met(self) -> bool:
        """One small error bar may be luck, so the one before it must have been near too."""
        if not (self.excess <= 1 and self.earlier_excess <= 3):
            return False
        return self._spent() >= _PATIENCE or self.runner._doubt() is None

    def _needed(self) -> float:
        """Guess how many more evaluations the tolerance takes."""
        order = 1.25 if isinstance(self.sampler, AdaptiveSobol) else 2
        return self.runner._tally("draws") * (min(self.excess, 1e30) ** order - 1)

    def _affordable(self) -> float:
        left: float = self.goal.evaluations - self._spent()
        if self.goal.timed and self.rate:
            left = min(left, self.rate * (self.goal.seconds - self.goal.elapsed()))
        return max(left, 0)

    def _spent(self) -> int:
        return self.earlier + self.runner._tally("evaluations")

    def _step_numbers(self) -> int:
        """Return how many numbers a step may hold."""
        return (2**21 if self.device.type == "cpu" else 2**27) * self.ranks.size
