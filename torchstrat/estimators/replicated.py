"""Estimators whose error bar is the spread of a fixed set of growing replicates."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchstrat.estimate import Summary
from torchstrat.estimators.base import Estimator
from torchstrat.estimators.moments import gather_replicates, mean_and_variance
from torchstrat.estimators.state import Pool, State
from torchstrat.estimators.stateful import S
from torchstrat.estimators.stepper import Outcome
from torchstrat.runtime.hints import Hinted
from torchstrat.runtime.integrand import Integrand
from torchstrat.runtime.precision import wide_dtype
from torchstrat.sampling.normals import Stream

Reducer = Callable[[Tensor, Tensor], Tensor]  # points and weights, to a weighted sum (outputs,)
_AUDITED = 32  # the source's small sample is held to the standard of so many draws


class Replicated(Estimator[S]):
    """Each step lengthens all `replicates` by `draws / replicates` points."""

    replicates: int

    def _draw(self, stream: Stream, draws: int) -> int:
        return draws // self.replicates

    def _own(self) -> range:
        return range(self.ranks.rank, self.replicates, self.ranks.size)

    def _extend(self, pool: Pool, means: Tensor, size: int) -> None:
        """Fold in the `means` `(replicates, outputs)` of `size` more points each."""
        pool.length += size
        means = means.detach()
        if pool.means is not None:
            means = pool.means[: len(means)].lerp(means, size / pool.length)
        pool.means = means

    def _pool(self, pool: Pool, outcome: Outcome) -> None:
        super()._pool(pool, outcome)
        assert pool.means is not None
        # Steps of one sequence are not independent, so only whole replicates give the variance.
        pool.mean, pool.variance = mean_and_variance(pool.means)
        pool.dof = self.replicates - 1


class Reduced(Replicated[State]):
    """Estimates a quantity known only as a sum over a batch, such as the gradient in a network's
    weights, on the points of `source`. The `f` given to a step only sizes the batches."""

    def __init__(
        self,
        source: Estimator[Any],
        reducer: Reducer,
        replicates: int,
    ) -> None:
        super().__init__(
            1,
            draws=replicates,
            seed=0,
            device=source.device,
            dtype=source.dtype,
            process_group=source.ranks.group,
        )
        self.source, self.reducer, self.replicates = source, reducer, replicates
        self.method = source.method

    def batch_rows(self, f: Any = None) -> int:
        """Return the most rows to give the reducer at once."""
        return int(min(self.source.batch_rows(f), self._rows_that_fit))

    def doubt(self, f: Hinted | None = None) -> str | None:
        """Sums say nothing of the draws behind them, so the source's own few steps must."""
        pool = self.source.pool
        return None if pool.mean is None else pool.summary.doubt(_AUDITED, 0, f)

    def _advance(self, f: Integrand, state: State, noise: int) -> Outcome:
        wide, sums, rows = wide_dtype(self.device), [], 0
        for replicate in self._own():
            total, mass = torch.zeros(2, dtype=wide, device=self.device)
            rows = 0
            for batch in self.source.rule(replicate, state.pool.length, noise):
                rows, mass = rows + batch.draws, mass + batch.mass
                for part in f.batches.sums(self.reducer, batch.points, batch.weights):
                    total = total + part.to(wide)
            sums.append(torch.cat([total, mass[None]]))
        found = gather_replicates(torch.stack(sums), self.replicates, self.ranks)
        # The weights' own error is known. It comes off at the level of the other replicates.
        others = found.sum(0) - found
        means = found[:, :-1] + (1 - found[:, -1:]) * others[:, :-1] / others[:, -1:]
        f.shape, f.epsilon = tuple(means.shape[1:]), torch.finfo(self.dtype).eps
        self._extend(state.pool, means, noise)
        mean, variance = mean_and_variance(means)
        draws = rows * self.replicates
        summary = Summary(mean, variance, mean.abs(), *torch.zeros_like(means[:2]))
        return Outcome(summary, draws * variance, draws, self.replicates - 1, draws, {})
