"""Estimators whose error bar is the spread of a fixed set of growing replicates."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchstrat.estimate import Summary
from torchstrat.estimators.base import Estimator, Outcome
from torchstrat.estimators.checkpoint import State
from torchstrat.estimators.moments import gather_replicates, mean_and_variance
from torchstrat.runtime.integrand import Integrand
from torchstrat.runtime.precision import wide_dtype
from torchstrat.sampling.normals import Stream

Reducer = Callable[[Tensor, Tensor], Tensor]  # points and weights, to a weighted sum (outputs,)


class Replicated(Estimator):
    """Each step lengthens all `replicates` by `draws / replicates` points."""

    replicates: int

    def _draw(self, stream: Stream, draws: int) -> int:
        return draws // self.replicates

    def _own(self) -> range:
        return range(self._ranks.rank, self.replicates, self._ranks.size)

    def _length(self) -> int:
        return self._tally("length")

    def _extend(self, state: State, means: Tensor, size: int) -> None:
        """Fold in the `means` `(replicates, outputs)` of `size` more points each."""
        self._count(state, "length", size)
        means = means.detach()
        if "pool.means" in state:
            means = state["pool.means"][: len(means)].lerp(means, size / state["pool.length"])
        state["pool.means"] = means

    def _pool(self, state: State, outcome: Outcome) -> None:
        super()._pool(state, outcome)
        # Steps of one sequence are not independent, so only whole replicates give the variance.
        state["pool.mean"], state["pool.variance"] = mean_and_variance(state["pool.means"])
        state["pool.dof"] = self.replicates - 1


class Reduced(Replicated):
    """Estimates a quantity known only as a sum over a batch, such as a gradient, on the points
    of `source`. The `f` given to a step is not used."""

    def __init__(self, source: Estimator, reducer: Reducer, replicates: int, group: Any) -> None:
        super().__init__(
            1,
            draws=replicates,
            seed=0,
            device=source.device,
            dtype=source.dtype,
            process_group=group,
        )
        self.source, self.reducer, self.replicates = source, reducer, replicates
        self.method = source.method

    def _advance(self, f: Integrand, state: State, noise: int) -> Outcome:
        start, wide, sums, rows = self._length(), wide_dtype(self.device), [], 0
        for replicate in self._own():
            total, rows = torch.zeros((), dtype=wide, device=self.device), 0
            for points, weights in self.source._rule(replicate, start, noise):
                rows += len(points)
                total = total + self.reducer(points, weights).to(wide)
            sums.append(total)
        means = gather_replicates(torch.stack(sums), self.replicates, self._ranks)
        f.shape, f.epsilon = tuple(means.shape[1:]), torch.finfo(self.dtype).eps
        self._extend(state, means, noise)
        mean, variance = mean_and_variance(means)
        draws = rows * self.replicates
        summary = Summary(mean, variance, mean.abs(), *torch.zeros_like(means[:2]))
        return Outcome(summary, draws * variance, draws, self.replicates - 1, draws, {})

    def _doubt(self) -> None:
        return None
