"""The paper's rules as printed. They bias the estimate, and are here to reproduce it."""

import torch
from torch import Tensor

from torchstrat.estimators.rules import SafeRules, Strata
from torchstrat.estimators.state import StratifiedState
from torchstrat.learning.allocation import optimal_shares, output_weights, round_counts, safe_counts
from torchstrat.sampling.strata import Grid


class PaperRules(SafeRules):
    """A cell may get no draws, and the estimate then leaves it out."""

    def sizes(self, probabilities: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
        size, mass = super().sizes(probabilities, counts)
        return size.clamp(min=1), mass * (counts > 0)

    def combine(self, origin: Tensor, offset: Tensor, mass: Tensor) -> Tensor:
        return mass @ (origin + offset)

    def cell_variance(self, spread: Tensor, size: Tensor) -> Tensor:
        return spread

    def weight(self, state: StratifiedState, strata: Strata) -> Tensor:
        floor = torch.finfo(strata.mean.dtype).tiny ** 0.5
        return 1 / strata.optimal_variance.clamp(floor)  # step 2e

    def deviations(
        self, state: StratifiedState, grid: Grid, strata: Strata
    ) -> tuple[Tensor, Tensor]:
        state.pool.total_variance = strata.total_variance
        weights = output_weights(strata.total_variance)
        return (strata.variance @ weights).sqrt(), weights

    def allocate(self, probabilities: Tensor, stratum_std: Tensor, draws: int) -> Tensor:
        return round_counts(optimal_shares(probabilities, stratum_std), draws)

    def sample_counts(self, probabilities: Tensor, counts: Tensor, draws: int) -> Tensor:
        return safe_counts(probabilities, counts / probabilities, draws)
