"""The interface that every estimator shares."""

import dataclasses
import math
import secrets
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypedDict, TypeVar

import torch
from torch import Tensor

from torchstrat.estimate import Estimate, Step, Summary, warn
from torchstrat.estimators.state import Pool, State, draft
from torchstrat.estimators.stateful import S, Stateful
from torchstrat.runtime import checks
from torchstrat.runtime.devices import CPU, widen
from torchstrat.runtime.hints import Function, Hinted, describe
from torchstrat.runtime.integrand import Integrand
from torchstrat.runtime.memory import default_batch_size, warm_heap
from torchstrat.runtime.precision import plain_mode
from torchstrat.runtime.ranks import Ranks
from torchstrat.sampling.design import Batch
from torchstrat.sampling.normals import Stream

T = TypeVar("T")

MAX_NUMBERS = 2**31  # draws × dim in one step

# The first word of a stream's key.
STEPS, SAMPLES, SCRAMBLES, PILOTS, REHEARSALS = range(5)


class Common(TypedDict, total=False):
    """The keyword arguments of every estimator; see `Estimator`."""

    drift: Any
    passive: int
    batch_size: int | None
    seed: int | None
    device: torch.device | str | int | None
    dtype: torch.dtype | None
    process_group: Any


class Outcome(NamedTuple):
    """One step's sample, reduced. `details` are further fields of `Step`."""

    summary: Summary
    plain_variance: Tensor
    draws: int
    dof: int
    weight: Tensor | float
    details: dict[str, Tensor]


class Estimator(Stateful[S]):
    """Estimates E[f(Y)] for a standard normal Y, step by step.

    `f` maps points `(draws, dim)` to `(draws,)` or `(draws, outputs)`.

    Args:
        dim: The dimension of Y.
        draws: Draws in a step, over all ranks.
        drift: A `(dim,)` shift of the points. Its weight is applied for you.
        passive: How many of the last coordinates are drawn plain: never shifted, rotated or
            stratified.
        batch_size: The most rows that `f` sees at once. By default it suits the device.
        seed: Fixes every draw. By default it comes from the operating system.
        device: As in torch.
        dtype: `torch.float32` or `torch.float64`; by default torch's.
        process_group: A `torch.distributed` group whose ranks share each step.
    """

    method = ""
    _least_skew_draws = 30

    def __init__(
        self,
        dim: int,
        *,
        draws: int,
        drift: Any = None,
        passive: int = 0,
        batch_size: int | None = None,
        seed: int | None = None,
        device: torch.device | str | int | None = None,
        dtype: torch.dtype | None = None,
        process_group: Any = None,
    ) -> None:
        super().__init__(device, dtype)
        warm_heap()
        self.ranks = Ranks(process_group, self.device)
        self.dim = checks.count("dim", dim)
        self.draws = checks.count("draws", draws, least=max(2, self.ranks.size))
        if self.ranks.share(self.draws) * self.dim > MAX_NUMBERS:
            raise ValueError(
                f"draws × dim must be at most {MAX_NUMBERS:,}, got {self.draws:,} × {self.dim:,}; "
                "take more steps of fewer draws"
            )
        self.passive = checks.count("passive", passive, least=0, most=self.dim - 1)
        self.batch_size = None if batch_size is None else checks.count("batch_size", batch_size)
        seed = secrets.randbits(63) if seed is None else checks.count("seed", seed, least=0)
        drift = None if drift is None else checks.vector("drift", drift, self.dim, self.passive)
        self._state = self._placed(State(seed=self.ranks.first(seed), drift=drift))  # type: ignore[arg-type]
        self._rows_that_fit: float = math.inf

    def step(self, f: Function) -> Step:
        """Draw, evaluate and pool; in `train()` mode, also learn.

        If `f` raises or is not finite, the state stays as it was.
        """
        return self.advance(f, self.draws)

    def estimate(self) -> Estimate:
        """Return everything pooled so far. Warns if too few draws stand behind it."""
        if self.pool.mean is None:
            raise RuntimeError("there is no estimate yet; call step(f) first")
        doubt = self.doubt()
        if doubt:
            warn(doubt)
        return self._estimate(self.pool)

    def sample(self) -> tuple[Tensor, Tensor]:
        """Return fresh `points` `(draws, dim)` and `weights` `(draws,)` for your own loop.

        `weights @ f(points)` is unbiased and differentiable. Nothing is pooled, and nothing is
        learned until you call `learn`. In a process group, each rank gets a whole batch of its own.
        """
        with plain_mode(self.device):
            points, weights = self._sample(self._stream(SAMPLES, self._state.samples))
            self._state = dataclasses.replace(self._state, samples=self._state.samples + 1)
            self._cache["sampled"] = self._state, None
            return points, weights.to(self.dtype)

    def learn(self, values: Tensor) -> None:
        """Adapt to `values`, `(draws,)` or `(draws, outputs)`, of f at the last `sample()`.

        It calls no function and pools nothing. In `eval()` mode, and in an estimator with nothing
        to learn, it does nothing. In a process group, all ranks learn from the values of rank 0.
        """
        if self._cache.get("sampled", (None,))[0] is not self._state:
            raise RuntimeError("learn(values) must follow the sample() that they were taken at")
        values = torch.as_tensor(values).detach()
        if values.ndim not in (1, 2) or len(values) != self.draws:
            raise ValueError(
                f"values must have one row for each point, ({self.draws},) or ({self.draws}, "
                f"outputs), got shape {tuple(values.shape)}; pass them before any weighted sum"
            )
        if not self.training:
            return
        state = draft(self._state)
        with plain_mode(self.device), torch.no_grad(), self.ranks.together():
            values = widen(values, self.device).reshape(self.draws, -1)
            if not values.is_meta and not values.isfinite().all():
                raise ValueError("values must be finite, got NaN or inf in them")
            self._learn_from(state, self._stream(SAMPLES, state.samples - 1), values)
            if self.ranks.size > 1:
                state = self._placed(self.ranks.first(self._placed(state, CPU)))
        self._state = state

    def reset(self) -> None:
        """Forget the pooled estimate and keep what was learned, for when `f` has changed."""
        self._state = dataclasses.replace(self._state, pool=Pool())

    @property
    def drift(self) -> Tensor | None:
        """The shift `(dim,)` of the points, if any."""
        return self._shown(self._state.drift)

    @property
    def directions(self) -> Tensor | None:
        """The orthonormal directions `(dim, directions)` in use, if any."""
        return self._shown(self._state.directions)

    @property
    def counts(self) -> Tensor | None:
        """The next step's draws in each stratum, `(strata ** directions,)`, if it has strata."""
        return None

    # What `integrate` drives an estimator through. It is not public.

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

    def doubt(self, f: Hinted | None = None) -> str | None:
        """Say why the error bar cannot be trusted, if it cannot."""
        if self.device.type == "meta":
            return None
        return self.pool.summary.doubt(self.pool.draws, self._least_skew_draws, f)

    def rule(self, replicate: int, start: int, size: int) -> Iterator[Batch]:
        """Yield batches of points and weights that together make an unbiased cubature rule of
        about `size` draws, independent of other replicates' rules."""
        samples = max(1, size // self.draws)
        for _ in range(samples):
            points, weights = self.sample()
            yield Batch(points, weights / samples, weights.sum() / samples, len(points))

    def replay(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield this rank's part of a cubature rule as large as the pooled estimate's. It is the
        same one every time, so that the rows of a Jacobian agree."""
        samples = max(1, self.pool.draws // self.ranks.size // self.draws)
        for index in range(samples):
            points, weights = self._sample(self._stream(SAMPLES, self._state.samples + index))
            yield points, weights.to(self.dtype) / (samples * self.ranks.size)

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

    def _sample(self, stream: Stream) -> tuple[Tensor, Tensor]:
        raise NotImplementedError

    def _prepare(self, f: Integrand, state: S, draws: int) -> None:
        """Do any work that must come before a step's draws. May update `state`."""

    def _learn_from(self, state: S, stream: Stream, values: Tensor) -> None:
        """Update `state` from `values` `(draws, outputs)` at the sample that `stream` gave."""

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
        pool.keep(
            new if pool.mean is None else pool.summary.pooled(new, outcome.weight / pool.weight)
        )

    def _estimate(self, pool: Pool) -> Estimate:
        pooled, shape = pool.summary, pool.shape or ()
        if pool.plain_variance is not None:
            pooled = pooled.untied(pool.plain_variance, pool.epsilon)
        return Estimate(
            value=pooled.mean.to(self.dtype, copy=True).reshape(shape),
            stderr=pooled.stderr(self._epsilon(pool)).to(self.dtype).reshape(shape),
            evaluations=pool.evaluations,
            method=self.method,
            dof=pool.dof,
        )

    def _epsilon(self, pool: Pool) -> Tensor | float:
        return pool.epsilon

    def _stream(self, purpose: int, index: int) -> Stream:
        return Stream(self._state.seed, (purpose, index, self.ranks.rank), self.device)

    def _settings(self) -> dict[str, Any]:
        return {
            "estimator": self.method,
            "dim": self.dim,
            "draws": self.draws,
            "passive": self.passive,
        }
