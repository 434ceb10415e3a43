"""Estimators whose error bar is the spread of a fixed set of growing replicates."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchstrat.estimate import Summary
from torchstrat.estimators.base import Estimator
from torchstrat.estimators.doubt import FEW_DRAWS, Doubt, doubt_in, joined, unseen_share
from torchstrat.estimators.moments import gather_replicates, mean_and_variance
from torchstrat.estimators.state import Pool, State
from torchstrat.estimators.stateful import S
from torchstrat.estimators.stepper import Outcome
from torchstrat.runtime.devices import fetch
from torchstrat.runtime.hints import Hinted
from torchstrat.runtime.integrand import Integrand
from torchstrat.runtime.memory import Batcher
from torchstrat.runtime.precision import wide_dtype
from torchstrat.sampling.design import Batch
from torchstrat.sampling.normals import Stream

_AUDITED = 32  # the source's small sample is held to the standard of so many draws


class Reducer(NamedTuple):
    """`sums` maps points and weights `(draws,)` to a weighted sum `(outputs,)`. Replicates of up to
    `many` points share a batch, as weights `(draws, sums)`, and it then gives `(sums, outputs)`.
    Unless it is `audited`, its caller judges whether enough draws stand behind the sums."""

    sums: Callable[[Tensor, Tensor], Tensor]
    many: int = 0
    audited: bool = True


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

    def doubt(self, f: Hinted | None = None) -> Doubt | None:
        """Sums hide the draws behind them, so the source's own few steps must show that those are
        few. The replicates then say how few: s draws give a relative error of 1 / √s."""
        source, pool = self.source.pool, self.pool
        if source.mean is None or pool.means is None or not self.reducer.audited:
            return None
        if (first := doubt_in(source.summary, _AUDITED, 0, f)) is None:
            return None
        sizes, variances = fetch(torch.stack([pool.means.abs().mean(0), pool.summary.variance]))
        count, draws = len(first.errors), sizes.square() / variances
        errors = (sizes * unseen_share(draws)).where(draws < FEW_DRAWS, 0.0)
        errors[:count] = errors[:count].where(
            sizes[:count] > 0, first.errors * _AUDITED / pool.draws
        )
        errors[:count] *= first.errors > 0
        errors[count:] = errors[count:].where(errors[:count].any(), 0.0)  # they follow the prices
        return joined(Doubt(errors.nan_to_num(0.0, torch.inf), first.reason))

    def _advance(self, f: Integrand, state: State, noise: int) -> Outcome:
        left, parts, rows = self._own(), list[Tensor](), 0
        while left:
            together = max(f.batches.rows // noise, 1) if noise <= self.reducer.many else 1
            group = left[:together]
            try:
                part, rows = self._sums(group, state.pool.length, noise, f.batches)
            except torch.OutOfMemoryError as error:  # the points themselves did not fit
                f.batches.shrink(min(f.batches.rows, len(group) * noise), error)
                continue
            left, parts = left[together:], [*parts, part]
        found = gather_replicates(torch.cat(parts), self.replicates, self.ranks)
        # The weights' own error is known. It comes off at the level of the other replicates.
        others = found.sum(0) - found
        means = found[:, :-1] + (1 - found[:, -1:]) * others[:, :-1] / others[:, -1:]
        f.shape, f.epsilon = tuple(means.shape[1:]), torch.finfo(self.dtype).eps
        self._extend(state.pool, means, noise)
        mean, variance = mean_and_variance(means)
        draws = rows * self.replicates
        summary = Summary(mean, variance, mean.abs(), *torch.zeros_like(means[:2]))
        return Outcome(summary, draws * variance, draws, self.replicates - 1, draws, {})

    def _sums(self, group: range, start: int, size: int, batches: Batcher) -> tuple[Tensor, int]:
        """Return the sums `(replicates, outputs + 1)` over `size` more points of a `group` of
        replicates, with the mass of their weights last; and the draws of each."""
        rules = [self.source.rule(x, start, size, batches.rows) for x in group]
        total = torch.zeros(len(group), 1, dtype=wide_dtype(self.device), device=self.device)
        mass, draws = total, 0
        for batch in _side_by_side(rules) if len(group) > 1 else rules[0]:
            mass, draws = mass + batch.mass.view(-1, 1), draws + batch.draws
            for part in batches.sums(self.reducer.sums, batch.points, batch.weights):
                total = total + part.reshape(len(group), -1)
        return torch.cat([total, mass], 1), draws


def _side_by_side(rules: list[Iterator[Batch]]) -> list[Batch]:
    """Return all the replicates' points as one batch, with a column of weights for each. They take
    turns, so that the first rows hold the first points of every replicate."""
    parts = [list(rule) for rule in rules]
    turns = [*zip(*parts, strict=True)]
    points = torch.cat([torch.stack([x.points for x in turn], 1) for turn in turns]).flatten(0, 1)
    weights = torch.cat([torch.stack([x.weights for x in turn], 1) for turn in turns])
    weights = weights.diag_embed().flatten(0, 1)
    zero = weights.new_zeros(())
    masses = torch.stack([sum((x.mass for x in part), zero) for part in parts])
    return [Batch(points, weights, masses, sum(x.draws for x in parts[0]))]
