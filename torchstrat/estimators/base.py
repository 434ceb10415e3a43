"""The interface that every estimator shares."""

import secrets
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypedDict, TypeVar

import torch
from torch import Tensor

from torchstrat.estimate import Estimate, Step, Summary, warn
from torchstrat.estimators.checkpoint import State
from torchstrat.estimators.stateful import Stateful
from torchstrat.runtime import checks
from torchstrat.runtime.integrand import Function, Integrand
from torchstrat.runtime.memory import default_batch_size, warm_heap
from torchstrat.runtime.precision import plain_mode
from torchstrat.runtime.ranks import Ranks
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


class Estimator(Stateful):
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
        self._ranks = Ranks(process_group)
        self.dim = checks.count("dim", dim)
        self.draws = checks.count("draws", draws, least=max(2, self._ranks.size))
        if self._ranks.share(self.draws) * self.dim > MAX_NUMBERS:
            raise ValueError(
                f"draws × dim must be at most {MAX_NUMBERS:,}, got {self.draws:,} × {self.dim:,}; "
                "take more steps of fewer draws"
            )
        self.passive = checks.count("passive", passive, least=0, most=self.dim - 1)
        self.batch_size = None if batch_size is None else checks.count("batch_size", batch_size)
        seed = secrets.randbits(63) if seed is None else checks.count("seed", seed, least=0)
        self._state = {"seed": self._ranks.first(seed), "steps": 0, "samples": 0}
        if drift is not None:
            self._keep(drift=checks.vector("drift", drift, self.dim, self.passive))

    def step(self, f: Function) -> Step:
        """Draw, evaluate and pool; in `train()` mode, also learn.

        If `f` raises or is not finite, the state stays as it was.
        """
        return self._step(f, self.draws)

    def estimate(self) -> Estimate:
        """Return everything pooled so far. Warns if too few draws stand behind it."""
        if "pool.mean" not in self._state:
            raise RuntimeError("there is no estimate yet; call step(f) first")
        doubt = self._doubt()
        if doubt:
            warn(doubt)
        return self._estimate(self._state)

    def sample(self) -> tuple[Tensor, Tensor]:
        """Return fresh `points` `(draws, dim)` and `weights` `(draws,)` for your own loop.

        `weights @ f(points)` is unbiased and differentiable. Nothing is pooled or learned.
        In a process group, each rank gets a whole batch of its own.
        """
        with plain_mode(self.device):
            points, weights = self._sample(self._stream(SAMPLES, self._state["samples"]))
            self._state = self._state | {"samples": self._state["samples"] + 1}
            return points, weights.to(self.dtype)

    def reset(self) -> None:
        """Forget the pooled estimate and keep what was learned, for when `f` has changed."""
        self._state = {k: v for k, v in self._state.items() if not k.startswith("pool.")}

    @property
    def drift(self) -> Tensor | None:
        """The shift `(dim,)` of the points, if any."""
        return self._shown("drift")

    @property
    def directions(self) -> Tensor | None:
        """The orthonormal directions `(dim, directions)` in use, if any."""
        return self._shown("directions")

    @property
    def counts(self) -> Tensor | None:
        """The next step's draws in each stratum, `(strata ** directions,)`, if it has strata."""
        counts = self._state.get("counts")
        return None if counts is None else counts.clone()

    def _draw(self, stream: Stream, draws: int) -> Any:
        """Return this rank's random numbers for one step."""
        raise NotImplementedError

    def _advance(self, f: Integrand, state: State, noise: Any) -> Outcome:
        """Do a step's tensor work, with no read from the device. May update `state`."""
        raise NotImplementedError

    def _sample(self, stream: Stream) -> tuple[Tensor, Tensor]:
        raise NotImplementedError

    def _prepare(self, f: Integrand, state: State, draws: int) -> None:
        """Do any work that must come before a step's draws. May update `state`."""

    def _step(self, f: Function, draws: int) -> Step:
        def work(integrand: Integrand, state: State) -> Step:
            self._prepare(integrand, state, draws)
            noise = self._draw(self._stream(STEPS, state["steps"]), draws)
            outcome = self._advance(integrand, state, noise)
            integrand.check()
            return self._record(integrand, state, outcome)

        return self._transact(f, work)

    def _transact(self, f: Function, work: Callable[[Integrand, State], T]) -> T:
        """Do `work` on a copy of the state, and keep it only if all ranks succeed."""
        state = dict(self._state)
        with plain_mode(self.device), self._ranks.together():
            shape = state.get("pool.shape")
            result = work(
                Integrand(f, self._rows(), None if shape is None else tuple(shape)), state
            )
        self._state = state
        return result

    def _record(self, f: Integrand, state: State, outcome: Outcome) -> Step:
        assert f.shape is not None
        summary, index = outcome.summary, state["steps"]
        state["steps"] += 1
        state["pool.shape"] = list(f.shape)
        state["pool.epsilon"] = max(state.get("pool.epsilon", 0.0), f.epsilon)
        self._pool(state, outcome)
        self._count(state, "evaluations", outcome.draws)
        self._count(state, "draws", outcome.draws)
        details = dict(outcome.details)
        if "optimal_variance" in details:
            details["optimal_variance"] = details["optimal_variance"].reshape(f.shape)
        stderr = summary.stderr(self._epsilon(state)).reshape(f.shape)
        return Step(
            index=index,
            value=summary.mean.to(self.dtype, copy=True).reshape(f.shape),
            stderr=stderr.to(self.dtype),
            estimate=self._estimate(state),
            variance_per_draw=stderr.square().mul_(outcome.draws),
            plain_variance=outcome.plain_variance.reshape(f.shape),
            **details,
        )

    def _pool(self, state: State, outcome: Outcome) -> None:
        new = outcome.summary._replace(mean=outcome.summary.mean.detach())
        self._count(state, "weight", outcome.weight)
        self._count(state, "dof", outcome.dof)
        if "pool.mean" in state:
            new = self._pooled(state).pooled(new, outcome.weight / state["pool.weight"])
        state.update({f"pool.{name}": value for name, value in new._asdict().items()})

    @staticmethod
    def _count(state: State, name: str, amount: Tensor | float) -> None:
        state[f"pool.{name}"] = state.get(f"pool.{name}", 0) + amount

    @staticmethod
    def _pooled(state: State) -> Summary:
        return Summary(*(state[f"pool.{name}"] for name in Summary._fields))

    def _estimate(self, state: State) -> Estimate:
        pooled, shape = self._pooled(state), state["pool.shape"]
        if "pool.plain_variance" in state:  # kept by the estimators whose replicates can tie
            pooled = pooled.untied(state["pool.plain_variance"])
        return Estimate(
            value=pooled.mean.to(self.dtype, copy=True).reshape(shape),
            stderr=pooled.stderr(self._epsilon(state)).to(self.dtype).reshape(shape),
            evaluations=state["pool.evaluations"],
            method=self.method,
            dof=state["pool.dof"],
        )

    def _epsilon(self, state: State) -> Tensor | float:
        return state["pool.epsilon"]

    def _rounding(self) -> Tensor:
        """Return the part `(outputs,)` of the standard error that no more draws can remove."""
        return self._pooled(self._state).rounding(self._epsilon(self._state))

    def _doubt(self) -> str | None:
        if self.device.type == "meta":
            return None
        return self._pooled(self._state).doubt(self._state["pool.draws"], self._least_skew_draws)

    def _rule(self, replicate: int, start: int, size: int) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield batches of points and weights that together make an unbiased cubature rule of
        about `size` draws, independent of other replicates' rules."""
        samples = max(1, size // self.draws)
        for _ in range(samples):
            points, weights = self.sample()
            rows = self._rows()
            yield from zip(points.split(rows), (weights / samples).split(rows), strict=True)

    def _replay(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield this rank's part of a cubature rule as large as the pooled estimate's."""
        ranks = self._ranks
        for points, weights in self._rule(ranks.rank, 0, self._state["pool.draws"] // ranks.size):
            yield points, weights / ranks.size

    def _rehearse(self, f: Function, rows: int) -> None:
        """Evaluate `rows` plain points on each rank, only so that they can be timed."""

        def work(integrand: Integrand, state: State) -> None:
            integrand(self._stream(REHEARSALS, rows).normals(rows, self.dim, dtype=self.dtype))
            integrand.check()

        self._transact(f, work)

    def _tally(self, name: str) -> int:
        """Return the pool's count of `"evaluations"` or `"draws"`, or its Sobol `"length"`."""
        return self._state.get(f"pool.{name}", 0)

    def _rows(self) -> int:
        return self.batch_size or default_batch_size(self.dim, self.device)

    def _stream(self, purpose: int, index: int) -> Stream:
        return Stream(self._state["seed"], (purpose, index, self._ranks.rank), self.device)

    def _settings(self) -> dict[str, Any]:
        return {
            "estimator": self.method,
            "dim": self.dim,
            "draws": self.draws,
            "passive": self.passive,
        }
