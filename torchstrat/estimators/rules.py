"""How a stratified step is reduced, pooled and reallocated, so that it stays unbiased."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchstrat.estimators.state import StratifiedState
from torchstrat.learning.allocation import guarded_std, output_weights, safe_counts, shrunk_variance
from torchstrat.sampling.strata import Grid

_MEMORY = 0.95  # weight that a step leaves to the past variances of the strata


class Strata(NamedTuple):
    """What one step saw in each cell, `(cells, outputs)`, and over all of them, `(outputs,)`."""

    mean: Tensor
    variance: Tensor
    counts: Tensor  # (cells,)
    total_variance: Tensor
    optimal_variance: Tensor
    support: Tensor  # how many draws carry the mean


@dataclass(frozen=True)
class SafeRules:
    """The default rules. Steps before about the `warm_up`-th count for little."""

    warm_up: float

    def sizes(self, probabilities: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
        """Return the cells' divisors `(cells, 1)` and weights `(cells,)`."""
        return counts.unsqueeze(1).to(probabilities.dtype), probabilities

    def combine(self, origin: Tensor, offset: Tensor, mass: Tensor) -> Tensor:
        """Return the estimate, from cell means that are `origin` + `offset`."""
        return origin + mass @ offset

    def cell_variance(self, spread: Tensor, size: Tensor) -> Tensor:
        """Return each cell's variance, from its mean squared deviation."""
        return spread.addcdiv(spread, size - 1)

    def weight(self, state: StratifiedState, strata: Strata) -> Tensor | float:
        """Return the step's weight. It depends on no draw, so the pool is exactly unbiased."""
        return 1 / (1 + (self.warm_up / (state.age + 1)) ** 4)

    def deviations(
        self, state: StratifiedState, grid: Grid, strata: Strata
    ) -> tuple[Tensor, Tensor]:
        """Fold this step into the running variances.

        Returns:
            Each cell's σ `(cells,)` in units of the deviation of `f`, and the weights
            `(outputs,)` that bring a variance to those units.
        """
        pool, variance, total = state.pool, strata.variance, strata.total_variance
        dof = (strata.counts - 1).unsqueeze(1).to(variance.dtype)
        if pool.cell_variance is not None and pool.cell_variance.shape == variance.shape:
            assert pool.cell_dof is not None and pool.total_variance is not None
            past = pool.cell_dof / (1 / _MEMORY + 4 * state.staleness)
            dof = dof + past
            variance = torch.lerp(variance, pool.cell_variance, past / dof)
            total = torch.lerp(total, pool.total_variance, 0.5)
        pool.cell_dof, pool.cell_variance, pool.total_variance = dof, variance, total
        pool.support = support = pool.support + strata.support.amax()
        weights = output_weights(total)
        variance = shrunk_variance(variance @ weights, dof.squeeze(1), grid.probabilities, support)
        return guarded_std(variance, grid.neighbours), weights

    def allocate(self, probabilities: Tensor, stratum_std: Tensor, draws: int) -> Tensor:
        """Return the next step's counts."""
        return safe_counts(probabilities, stratum_std, draws)

    def sample_counts(self, probabilities: Tensor, counts: Tensor, draws: int) -> Tensor:
        """Return the counts for `sample`, which must be unbiased under any rules."""
        return counts
