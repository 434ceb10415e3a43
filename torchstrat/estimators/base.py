"""The public interface that every estimator shares."""

import dataclasses
from collections.abc import Iterator
from typing import Any, TypedDict

import torch
from torch import Tensor

from torchstrat.estimate import Estimate, Step
from torchstrat.estimators.doubt import widened
from torchstrat.estimators.state import Pool, State, draft
from torchstrat.estimators.stateful import S
from torchstrat.estimators.stepper import SAMPLES, Stepper
from torchstrat.runtime import checks
from torchstrat.runtime.devices import CPU, widen
from torchstrat.runtime.hints import Function
from torchstrat.runtime.memory import warm_heap
from torchstrat.runtime.precision import plain_mode
from torchstrat.runtime.ranks import Ranks
from torchstrat.runtime.transforms import untraced
from torchstrat.sampling.design import Batch
from torchstrat.sampling.normals import Stream, seed_or_drawn

MAX_NUMBERS = 2**31  # draws × dim in one step


class Common(TypedDict, total=False):
    """The keyword arguments of every estimator; see `Estimator`."""

    drift: Any
    passive: int
    batch_size: int | None
    seed: int | None
    device: torch.device | str | int | None
    dtype: torch.dtype | None
    process_group: Any


class Estimator(Stepper[S]):
    """Estimates E[f(Y)] for a standard normal Y, step by step.

    `f` maps points `(draws, dim)` to `(draws,)` or `(draws, outputs)`.

    Args:
        dim: The dimension of Y.
        draws: Draws in a step, over all ranks.
        drift: A `(dim,)` shift of the points. Its weight is applied for you.
        passive: How many of the last coordinates are drawn plain: never shifted, rotated or
            stratified.
        batch_size: The most rows that `f` sees at once. By default it suits the device.
        seed: Fixes every draw. By default it comes from torch's generator.
        device: As in torch.
        dtype: `torch.float32` or `torch.float64`; by default torch's.
        process_group: A `torch.distributed` group whose ranks share each step.
    """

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
        self._unseeded = seed is None
        seed = seed_or_drawn(seed)
        drift = None if drift is None else checks.vector("drift", drift, self.dim, self.passive)
        self._state = self._placed(State(seed=self.ranks.first(seed), drift=drift))  # type: ignore[arg-type]

    @untraced
    def step(self, f: Function) -> Step:
        """Draw, evaluate and pool; in `train()` mode, also learn.

        If `f` raises or is not finite, the state stays as it was.
        """
        return self.advance(f, self.draws)

    @untraced
    def estimate(self) -> Estimate:
        """Return everything pooled so far. If too few draws stand behind an output, this warns
        and widens its error bar."""
        if self.pool.mean is None:
            raise RuntimeError("there is no estimate yet; call step(f) first")
        return widened(self._estimate(self.pool), self.doubt())

    @untraced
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

    @untraced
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

    # Cubature rules, for the derivatives of a price. They are not public.

    def rule(self, replicate: int, start: int, size: int, rows: int) -> Iterator[Batch]:
        """Yield batches of points and weights that together make an unbiased cubature rule of
        about `size` draws, independent of other replicates' rules. A batch has at most so many
        `rows`, where the draws can be made in parts."""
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

    def _sample(self, stream: Stream) -> tuple[Tensor, Tensor]:
        raise NotImplementedError

    def _learn_from(self, state: S, stream: Stream, values: Tensor) -> None:
        """Update `state` from `values` `(draws, outputs)` at the sample that `stream` gave."""

    def _settings(self) -> dict[str, Any]:
        return {
            "estimator": self.method,
            "dim": self.dim,
            "draws": self.draws,
            "passive": self.passive,
        }
