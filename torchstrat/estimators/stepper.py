"""Taking a step whole or not at all, and pooling it with the earlier ones."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchstrat.estimate import Estimate, Step, Summary
from torchstrat.estimators.doubt import Doubt, doubt_in
from torchstrat.estimators.moments import deviations_of
from torchstrat.estimators.state import Pool, draft
from torchstrat.estimators.stateful import S, Stateful
from torchstrat.runtime.hints import Function, Hinted, describe
from torchstrat.runtime.integrand import Integrand
from torchstrat.runtime.memory import default_batch_size
from torchstrat.runtime.precision import plain_mode
from torchstrat.runtime.propagation import padded
from torchstrat.runtime.ranks import Ranks
from torchstrat.sampling.normals import Stream

T = TypeVar("T")

# The first word of a stream's key.
STEPS, SAMPLES, SCRAMBLES, PILOTS, REHEARSALS = range(5)


class Outcome(NamedTuple):
    """One step's sample, reduced. `details` are further fields of `Step`. If asked for,
    `deviations` gives `(outputs, replicates)`: the errors of independent parts of the step."""

    summary: Summary
    plain_variance: Tensor
    draws: int
    dof: int
    weight: Tensor | float
    details: dict[str, Tensor]
    deviations: Callable[[], Tensor] | None = None


class Stepper(Stateful[S]):
    """The part of an estimator that `integrate` drives. It is not public."""

    method = ""
    dim: int
    batch_size: int | None
    ranks: Ranks
    _unseeded: bool
    joins_others = False  # even a lone output's error may be combined with those of other runs
    _least_skew_draws = 30  # Cochran's rule, for a mean to be nearly normal
    _rows_that_fit: float = math.inf

    @property
    def pool(self) -> Pool:
        """What has been pooled. Read it only."""
        return self._state.pool

    def advance(self, f: Function, draws: int) -> Step:
        """Take a step of `draws`, which only growing replicates let differ from `self.draws`."""

        def work(integrand: Integrand, state: S) -> Step:
            self._prepare(integrand, state, draws)
            noise = self._draw(self._stream(STEPS, state.steps), draws)
            outcome = self._advance(integrand, state, noise)
            integrand.check()
            return self._record(integrand, state, outcome)

        return self._transact(f, work)

    def rounding(self) -> Tensor:
        """Return the part `(outputs,)` of the standard error that no more draws can remove."""
        return self.pool.summary.rounding(self._epsilon(self.pool))

    def doubt(self, f: Hinted | None = None) -> Doubt | None:
        """Return what the error bar leaves out, if too few draws stand behind it."""
        if self.device.type == "meta":
            return None
        return doubt_in(self.pool.summary, self.pool.draws, self._least_skew_draws, f)

    def rehearse(self, f: Function, rows: int) -> None:
        """Evaluate `rows` plain points on each rank, only so that they can be timed."""

        def work(integrand: Integrand, state: S) -> None:
            integrand(self._stream(REHEARSALS, rows).normals(rows, self.dim, dtype=self.dtype))
            integrand.check()

        self._transact(f, work)

    def batch_rows(self, f: Function | None = None) -> int:
        """Return the most rows to give `f` at once."""
        hints = None if f is None else describe(f)
        rows = self.batch_size or default_batch_size(self.dim, self.device, hints)
        return int(min(rows, self._rows_that_fit))

    # What an estimator writes.

    def _draw(self, stream: Stream, draws: int) -> Any:
        """Return this rank's random numbers for one step."""
        raise NotImplementedError

    def _advance(self, f: Integrand, state: S, noise: Any) -> Outcome:
        """Do a step's tensor work, with no read from the device. May update `state`."""
        raise NotImplementedError

    def _prepare(self, f: Integrand, state: S, draws: int) -> None:
        """Do any work that must come before a step's draws. May update `state`."""

    def _transact(self, f: Function, work: Callable[[Integrand, S], T]) -> T:
        """Do `work` on a copy of the state, and keep it only if all ranks succeed."""
        state, f = draft(self._state), describe(f)
        with plain_mode(self.device), self.ranks.together():
            shape = None if state.pool.shape is None else tuple(state.pool.shape)
            integrand = Integrand(f, self.batch_rows(f), shape)
            result = work(integrand, state)
        if integrand.batches.ran_out:
            self._rows_that_fit = integrand.batches.rows
        self._state = state
        return result

    def _record(self, f: Integrand, state: S, outcome: Outcome) -> Step:
        assert f.shape is not None
        summary, index, pool = outcome.summary, state.steps, state.pool
        state.steps += 1
        pool.shape, pool.epsilon = list(f.shape), max(pool.epsilon, f.epsilon)
        self._pool(pool, outcome)
        pool.evaluations += outcome.draws
        pool.draws += outcome.draws
        details = dict(outcome.details)
        if "optimal_variance" in details:
            details["optimal_variance"] = details["optimal_variance"].reshape(f.shape)
        stderr = summary.stderr(self._epsilon(pool)).reshape(f.shape)
        return Step(
            index=index,
            value=summary.mean.to(self.dtype, copy=True).reshape(f.shape),
            stderr=stderr.to(self.dtype),
            estimate=self._estimate(pool),
            variance_per_draw=stderr.square().mul_(outcome.draws),
            plain_variance=outcome.plain_variance.reshape(f.shape),
            **details,
        )

    def _pool(self, pool: Pool, outcome: Outcome) -> None:
        new = outcome.summary._replace(mean=outcome.summary.mean.detach())
        pool.weight = pool.weight + outcome.weight
        pool.dof += outcome.dof
        if outcome.deviations and (self.joins_others or len(new.mean) > 1):
            own = outcome.deviations()
            earlier = torch.zeros_like(own) if pool.deviations is None else pool.deviations
            count = max(own.shape[1], earlier.shape[1])
            share = outcome.weight / pool.weight
            pool.deviations = padded(earlier, count).lerp(padded(own, count), share)
        pool.keep(
            new if pool.mean is None else pool.summary.pooled(new, outcome.weight / pool.weight)
        )

    def _estimate(self, pool: Pool) -> Estimate:
        pooled, shape = pool.summary, pool.shape or ()
        deviations = pool.deviations if pool.means is None else deviations_of(pool.means)
        if pool.plain_variance is not None:
            pooled = pooled.untied(pool.plain_variance, pool.epsilon)
        return Estimate(
            value=pooled.mean.to(self.dtype, copy=True).reshape(shape),
            stderr=pooled.stderr(self._epsilon(pool)).to(self.dtype).reshape(shape),
            evaluations=pool.evaluations,
            method=self.method,
            dof=pool.dof,
            deviations=None if deviations is None else deviations.reshape(*shape, -1),
        )

    def _epsilon(self, pool: Pool) -> Tensor | float:
        return pool.epsilon

    def _stream(self, purpose: int, index: int) -> Stream:
        """A data loader's workers hold copies of one state, and get new seeds in each epoch."""
        worker = torch.utils.data.get_worker_info() if self._unseeded else None
        key = purpose, index, self.ranks.rank, *([] if worker is None else [worker.seed])
        return Stream(self._state.seed, key, self.device)
