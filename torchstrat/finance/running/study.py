"""The convergence study, which comes before the run of a plan in continuous time.

It measures the differences between levels on coupled paths, as multilevel Monte Carlo does (Giles,
2008). From them it chooses the level for the run, and extrapolates what that level lacks. It takes
further rounds for as long as one gains more than it costs.
"""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchstrat.adjustment import Adjustment
from torchstrat.estimate import Estimate, warn
from torchstrat.finance.numerics.extrapolation import Measured, Remainders, remainders
from torchstrat.finance.plan import Plan
from torchstrat.finance.running.coupling import Coupling, differences_of, extended, lifted
from torchstrat.finance.running.first_run import first_run, jump_sizes
from torchstrat.finance.running.level_choice import (
    CALL_DRAWS,
    CONTROLLED_LEVEL,
    LONGEST_PATH,
    USUAL_STEPS,
    WORK_COSTS,
    Choice,
    Forecast,
)
from torchstrat.finance.running.spending import Rounding, Spending
from torchstrat.finance.running.stacking import Stack
from torchstrat.finance.running.tasks import Task
from torchstrat.finance.simulation.construction import construction
from torchstrat.finance.simulation.refinement import TOO_FEW_STEPS
from torchstrat.integration.pacing import LEAST_BUDGET, LEAST_REPLICATES
from torchstrat.integration.run import Run
from torchstrat.integration.runners import Aids
from torchstrat.integration.settings import Settings
from torchstrat.runtime.devices import fetch
from torchstrat.runtime.memory import power_of_two
from torchstrat.sampling.sobol import MAX_DIM

TaskOf = Callable[..., Task]  # a scenario, a level, and whether the payoff's jumps are smoothed

_FIRST_SHARE = 1 / 32  # of the evaluations, for the first round
_FIRST_DRAWS, _FREE_SHARE = 8192, 1 / 4  # the most on level 0; the most that a free round takes
_WARMED_UP = 8  # times the pace of the first run, that a long one may reach
_WORTH_A_ROUND = 0.04  # the share of the error, or of the work, that it must promise to remove
_FIRST_STEPS = 128  # up to which the first round takes a fourth level
_WATCHED = 8  # outputs, the worst of which decide on a round for all


class Study:
    """Studies those of the `scenarios` whose `plans` have a refinement.

    Args:
        budget: The evaluations that the study and the run may take together.
        runs_left: Those that share the time.

    Attributes:
        spent: The evaluations that it took, and those that the run gives up for longer paths.
    """

    def __init__(
        self,
        plans: list[Plan],
        scenarios: list[int],
        task_of: TaskOf,
        settings: Settings,
        budget: int,
        runs_left: int,
    ) -> None:
        self._plans, self._task_of, self._settings = plans, task_of, settings
        self._goal, self._budget = settings.goal, budget
        self._spending = Spending(settings.goal, budget, settings.seconds(runs_left))
        self._refinement = next(filter(None, (plans[i].refinement for i in scenarios)))
        self._scenarios, self._rounds, self.spent = scenarios, 0, 0
        self._replicated = plans[scenarios[0]].largest_miss is not None
        self._controlled, self._usual = plans[scenarios[0]].control is not None, USUAL_STEPS
        counted = not (self._goal.has_tolerance or self._goal.timed)
        if self._controlled and counted:
            self._usual = self._path_work(CONTROLLED_LEVEL)
        self._call, task = CALL_DRAWS[settings.like.is_cpu], task_of(scenarios[0], 0)
        if task.reducer and settings.like.is_cpu:  # each replicate has a call of its own
            self._call = self._call * LEAST_REPLICATES // task.engine.terms.model.assets
        self._least = LEAST_BUDGET * settings.ranks.size

    @torch.no_grad()
    def run(
        self, preferred: int | None, least: int, adjustments: list[Adjustment | None]
    ) -> tuple[int, list[Adjustment | None]]:
        """Return the level for the run, and what must be added to each plan's results there.

        Args:
            preferred: A level that a warm start was learned on.
            least: The lowest level that will do.
            adjustments: What is to be added already, such as the price of a control variate.
        """
        steps, seen = self._path_work, self._explore(preferred, adjustments)
        forecast = seen.hopeful() if self._run.smooth else seen
        top = min(3 if steps(3) <= _FIRST_STEPS else 2, self._refinement.finest)
        draws = self._first_draws(USUAL_STEPS / steps(top))
        least_error = self._least_errors(forecast)
        measured = self._measure(top, draws, forecast, least_error)
        while True:
            lacking = remainders(measured, self._refinement.finest)
            choice = forecast.best(measured, lacking.errors, self._spending.means())
            if (further := self._next_round(forecast, measured, lacking, choice)) is None:
                break
            top, draws = further
            noise = measured.foreseen(np.zeros((top, 1)), draws).noise[-1]
            measured = measured.pooled(self._measure(top, draws, forecast, noise))
        level, sizes, whole = (
            max(choice.level, least),
            [len(x) for x in self._first],
            list(adjustments),
        )
        self.spent = self._spending.evaluations
        if choice.level and not (self._goal.has_tolerance or self._goal.timed):
            draws = round(max(choice.work / steps(choice.level), self._least))
            self.spent = max(self.spent, self._budget - draws)
        offsets, errors = (torch.from_numpy(x[level]) for x in lacking)
        self._single = self._rounding.admits(
            np.hypot(lacking.errors[level], least_error), steps(level)
        )
        noisy = (self._least_errors(seen) > lacking.errors[level]).any()
        self._worth_a_pilot = self._run.smooth and noisy
        errors = errors.hypot(torch.from_numpy(self._rounding.errors + 0 * least_error))
        parts = self._scenarios, offsets.split(sizes), errors.split(sizes)
        for index, offset, error in zip(*parts, strict=True):
            whole[index] = Adjustment.of(error, offset, TOO_FEW_STEPS).plus(adjustments[index])
        return level, whole

    def with_unmeasured(self, estimates: list[Estimate]) -> list[Estimate]:
        """Widen the final `estimates` by their own size, where the study saw nothing of a price."""
        widened = list(estimates)
        for index, first in zip(self._scenarios, self._first, strict=True):
            count, estimate = self._task_of(index, 0).prices, estimates[index]
            unseen = (first.value[:count] == 0) & bool(self._plans[index].refinement)
            if unseen.any() and (errors := fetch(estimate.value).view(-1, count) * unseen).any():
                warn("so few paths pay that the bias of the steps was not measured; use more draws")
                widened[index] = Adjustment.of(errors, doubtful=True).applied(estimate)
        return widened

    def aids(self, level: int) -> Aids | None:
        """Return what spares the run on this `level` its own pilot, if anything does."""
        first, run = self._plans[self._scenarios[0]], self._run
        # A pilot's calls cost a fixed time, and it takes what a control leaves for a rare event.
        if self._worth_a_pilot and not (self._controlled or self._goal.timed):
            return None
        plans = [self._plans[index].at(level) for index in self._scenarios]
        if len({(x.simulation.dim, x.simulation.level) for x in plans}) > 1 or run.change is None:
            return None
        change = lifted(run.change, [first.at(x) for x in range(level + 1)])
        if change is None or plans[0].engine.chain or (run.doubted and not self._replicated):
            return None
        rate = self._spending.rate / self._path_work(level) * self._goal.timed
        final = self._replicated or not self._worth_a_pilot
        return Aids(change=change, final=final, rate=rate, single=self._single)

    def _least_errors(self, forecast: Forecast) -> np.ndarray:
        """Return the standard errors `(outputs,)` that the run may come to."""
        pace = self._run.spent / max(self._explored, 1e-9)
        return forecast.least_errors(min(self._budget, _WARMED_UP * pace * self._spending.seconds))

    def _path_work(self, level: int) -> int:
        return self._refinement.steps(level) * self._task_of(self._scenarios[0], 0).work

    def _round_work(self, top: int) -> int:
        return sum(map(self._path_work, range(top + 1)))

    def _first_draws(self, share: float = 1.0, free: bool = True) -> int:
        """Where launches are the cost, a small round would save nothing."""
        least = min(_FREE_SHARE * self._budget, self._call / 4) * free
        draws = max(min(share, 1) * _FIRST_SHARE * self._budget, least)
        if self._goal.has_tolerance or self._goal.timed:
            draws = min(draws, self._call * min(self._spending.seconds, 1))
        least = max(min(self._least, self._budget / 12), 2 * self._settings.ranks.size)
        return power_of_two(max(draws * 1.1, least))  # a budget a little short still counts

    def _explore(self, preferred: int | None, adjustments: list[Adjustment | None]) -> Forecast:
        """Run on level 0, to learn where to sample, and how large the run's error will be."""
        tasks = [self._task_of(index, 0) for index in self._scenarios]
        stack = Stack([(task.f, task.prices, task.reducer) for task in tasks])
        draws = min(self._first_draws(free=False), _FIRST_DRAWS)
        first = self._plans[self._scenarios[0]]
        directions, most = construction(first.simulation, first.terms, first.like), self._budget / 3
        run = first_run(stack, directions, draws, most, self._arguments, not self._replicated)
        self._run, self._first = run, stack.split(run.estimate)
        self._active, self._explored = stack.f.dim - stack.f.passive, self._spending.elapsed()

        def by_task(outputs: Tensor) -> np.ndarray:
            parts = stack.split(dataclasses.replace(run.estimate, value=outputs))
            return _joined([x.value for x in parts])

        smoothed = first.smoothed() is not first
        room = self._budget * _FIRST_SHARE * (not (smoothed or self._controlled))
        jumps, spent = jump_sizes(stack.f, run, self._settings.like, room)
        self._jumps, self._spending.evaluations = by_task(jumps), run.spent + spent
        added = [adjustments[index] for index in self._scenarios]
        ends = (
            dataclasses.replace(x, stderr=0 * x.stderr, evaluations=self._budget)
            for x in self._first
        )
        floors = [(y.applied(x) if y else x).stderr for x, y in zip(ends, added, strict=True)]
        wholes = [y.applied(x) if y else x for x, y in zip(self._first, added, strict=True)]
        pairs = [*zip(wholes, tasks, strict=True)]
        spread = _joined([x.stderr + 1e-14 * x.value.abs() for x in self._first])
        # A price's relative rounding moves f by its spread over that of the log-price.
        sizes = None
        if stack.f.single:
            slopes = run.plain_variance.sqrt() / max(first.log_deviation, 1e-100)
            sizes = by_task(run.estimate.value.abs() + slopes)
        self._rounding = Rounding(sizes, self._settings.like.dtype)
        return Forecast(
            self._goal,
            [self._path_work(x) for x in range(self._refinement.finest + 1)],
            self._usual,
            WORK_COSTS[tasks[0].work > 1],
            self._call,
            preferred,
            run.estimate.evaluations,
            spread,
            by_task(run.rates()),
            _joined([task.allowed_errors(self._goal, x) for x, task in pairs]),
            _joined(floors),
            np.concatenate([np.arange(len(x), 0, -1) > task.checks for x, task in pairs]),
        )

    def _measure(self, top: int, draws: int, forecast: Forecast, errors: np.ndarray) -> Measured:
        """Take a round of `draws`, on the levels up to `top`, that should have these `errors`."""
        start, levels = self._goal.elapsed(), range(top + 1)
        refined = [x for x in self._scenarios if self._plans[x].refinement]
        tasks = ([self._task_of(index, level, True) for level in levels] for index in refined)
        plans = ([self._plans[index].at(x) for x in levels] for index in refined)
        couplings = (Coupling(x, self._settings.like) for x in plans)
        stack = Stack(list(map(differences_of, tasks, couplings)))
        f, change = stack.f, self._run.change if stack.f.dim >= self._active else None
        if change is not None:
            change, f = extended(change, f, self._active, MAX_DIM)
        arguments = self._arguments(draws)
        arguments["method"] = "auto" if change else "plain"
        single = self._rounding.admits(errors, self._path_work(top))
        aids, like = Aids(stack.reducer, change=change, single=single), self._settings.like
        if self._goal.timed and not stack.reducer:  # building new tables says nothing of the pace
            f(like.new_zeros(1, f.dim, dtype=torch.float32 if single else like.dtype))
        ready = self._goal.elapsed()
        estimate = Run(f, None, aids, **arguments).finish(quiet=True)
        steps = self._round_work(top)
        work, seconds = (draws + self._call) * steps, self._goal.elapsed() - ready
        self._spending.add_round(estimate.evaluations, work, seconds, (ready - start) / steps)
        sizes = [len(x) for x in self._first]
        stepping = np.repeat([x in refined for x in self._scenarios], sizes)
        values, noise = tables = np.zeros((2, top, sum(sizes)))
        parts = [torch.stack([x.value, x.stderr]).view(2, top, -1) for x in stack.split(estimate)]
        tables[:, :, stepping] = fetch(torch.cat(parts, 2)).numpy()
        # A jump of the payoff may lie between the levels, though no draw has crossed it.
        unseen = np.where(noise > 0, self._jumps, forecast.spread * forecast.draws)
        noise = np.maximum(noise, unseen / draws * stepping)
        return Measured(
            values * forecast.results, noise * forecast.results, np.full((top, 1), draws)
        )

    def _next_round(
        self, forecast: Forecast, measured: Measured, lacking: Remainders, choice: Choice
    ) -> tuple[int, int] | None:
        """Return the top level and the draws of the most useful round, if any is worth its cost.
        Each is judged as if it gave the differences that are now expected."""
        worst = forecast.worst(lacking.errors[choice.level])[:_WATCHED]
        forecast, measured = forecast.of(worst), measured.of(worst)
        expected, spending = -np.diff(lacking.offsets[:, worst], axis=0), self._spending
        work = spending.affordable_work(choice, self._usual)
        now = forecast.best(measured, lacking.errors[:, worst], spending.means())
        count = len(measured.draws)
        tops = [*range(1, min(count + 2, self._refinement.finest) + 1)]
        if not (self._goal.has_tolerance or self._goal.timed):  # the run will not go so far
            tops = [x for x in tops if x <= count or self._path_work(x) <= LONGEST_PATH]
        best, most = None, _WORTH_A_ROUND
        for top, part in itertools.product(tops, (1, 2, 4, 16)):
            steps = self._round_work(top)
            fixed = self._call * steps + spending.set_up(max(steps - self._round_work(count), 0))
            room = min((work - fixed) / steps, spending.affordable_draws())
            draws = power_of_two(max(room, 1)) // part
            if draws < self._least:
                continue
            after = measured.pooled(measured.foreseen(expected[:top], draws))
            errors = remainders(after, self._refinement.finest).errors
            cost = draws * steps + fixed
            then = forecast.best(after, errors, spending.means(draws, cost))
            if (gain := then.gain_on(now, cost)) > most:
                best, most = (top, draws), gain
        return best

    def _arguments(self, draws: int) -> dict[str, Any]:
        self._rounds += 1
        arguments = self._settings.for_trial(draws, self._rounds)
        return arguments | {"method": "auto"} if draws < 2 * self._least else arguments


def _joined(parts: list[Tensor]) -> np.ndarray:
    return np.concatenate([x.reshape(-1).numpy() for x in parts])
