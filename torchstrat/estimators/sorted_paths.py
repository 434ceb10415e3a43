"""An estimator on sorted paths. It is private: `price` picks it where a trade has a sorting key."""

from collections.abc import Iterator
from functools import partial
from typing import Unpack

import torch
from torch import Tensor

from torchstrat.estimators.base import Common, Estimator
from torchstrat.estimators.moments import (
    deviations_of,
    mean_and_variance,
    replicate_means,
    summarise,
)
from torchstrat.estimators.state import Pool, State
from torchstrat.estimators.stepper import SCRAMBLES, Outcome
from torchstrat.runtime.integrand import Integrand
from torchstrat.sampling.normals import Stream
from torchstrat.sampling.sorting import Chain, sorted_normals

_CPU_ROWS = 2**15  # paths that advance together, if a replicate is smaller


class SortedPaths(Estimator[State]):
    """Each step draws `replicates` new sets of paths, of any power of two in size.

    Their error falls about as fast as one over that size, so steps are weighted by its square.
    """

    method = "sorted paths"
    _least_skew_draws = 0

    def __init__(self, chain: Chain, replicates: int, **common: Unpack[Common]) -> None:
        super().__init__(chain.steps * chain.width, draws=replicates, **common)
        self.chain, self.replicates = chain, replicates
        self._history: list[tuple[int, int, int]] = []  # each step's replicates, size and batch

    def replay(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield this rank's points again, with the weights that they have in the pool."""
        for index, (replicates, size, rows) in enumerate(self._history):
            weight = size / float(self.pool.weight)
            for points in self._groups(index, replicates, size, rows):
                yield points, points.new_full(points.shape[:1], weight)

    def _groups(self, index: int, replicates: int, size: int, rows: int) -> Iterator[Tensor]:
        stream = Stream(self._state.seed, (SCRAMBLES, index, self.ranks.rank))
        own = self.ranks.share(replicates)
        together = max(1, rows // size)
        for first in range(0, own, together):
            yield sorted_normals(self.chain, stream, min(together, own - first), size, self._anchor)

    def _draw(self, stream: Stream, draws: int) -> int:
        return draws // self.replicates

    def _advance(self, f: Integrand, state: State, noise: int) -> Outcome:
        size, replicates = noise, self.replicates
        parts, rows = [], _CPU_ROWS if self.device.type == "cpu" else self.batch_rows()
        for points in self._groups(state.steps, replicates, size, rows):
            parts.append(f.over(len(points), points.__getitem__))
            f.check()  # now, or the check would keep every group's points alive
        values, draws = torch.cat(parts), size * replicates
        means = replicate_means(values.unflatten(0, (-1, size)), replicates, self.ranks)
        summary, plain = summarise(*mean_and_variance(means), values, None, draws, self.ranks)
        if not f.f.continuous:
            # A jump along one step's normal gives a replicate one of two values, and all can get
            # the same. So one path's share counts too.
            spread = self.ranks.sum((values - summary.mean).detach().abs().sum(0))
            summary = summary._replace(
                variance=summary.variance + (plain / spread).nan_to_num(0.0) ** 2
            )
        state.pool.plain_variance = plain
        self._history[state.steps :] = [(replicates, size, rows)]
        return Outcome(
            summary,
            plain,
            draws,
            replicates - 1,
            float(draws * size),
            {},
            partial(deviations_of, means),
        )

    def _pool(self, pool: Pool, outcome: Outcome) -> None:
        share = outcome.weight / (pool.weight + outcome.weight)
        # Satterthwaite's rule, with each step's part of the variance taken as its weight.
        dof = 1 / (share**2 / outcome.dof + (1 - share) ** 2 / max(pool.dof, 1))
        super()._pool(pool, outcome)
        pool.dof = round(float(dof))
