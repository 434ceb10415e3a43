"""Likelihood ratios that a model gives step by step, with a baseline that follows the path.

A step's score has mean 0 whatever came before. So any guess of the payoff from how the path stood
before that step may be taken off it, and a good guess leaves little noise.
"""

import torch
from torch import Tensor

from torchstrat.finance.schemes.grid import Scores
from torchstrat.runtime.devices import cast, fetch
from torchstrat.runtime.precision import matmul

_KNOTS = (0.1, 0.3, 0.55, 0.8)  # quantiles of the final progress, at which the guess may bend


class Baseline:
    """A broken line in the progress, fitted to `values` `(draws,)` or `(draws, outputs)`."""

    def __init__(self, scores: Scores, values: Tensor) -> None:
        final = fetch(scores.progress[-1])
        self._knots = final.quantile(final.new_tensor(_KNOTS)).tolist()
        features = torch.stack(self._features(final), 1)
        targets = fetch(values).reshape(len(final), -1)
        self._coefficients = torch.linalg.lstsq(features, targets, driver="gelsd").solution

    def weighted(self, scores: Scores, values: Tensor) -> Tensor:
        """Return `values` with the derivatives that the `scores` carry."""
        before = torch.nn.functional.pad(scores.progress[:-1], (0, 0, 1, 0))
        sums = torch.stack([(scores.logs * x).sum(0) for x in self._features(before)], 1)
        guessed = matmul(sums, cast(self._coefficients, sums)).view_as(values)
        ratio = sums[:, 0].exp()
        return values * (ratio[:, None] if values.ndim == 2 else ratio) - guessed

    def _features(self, progress: Tensor) -> list[Tensor]:
        return [torch.ones_like(progress), progress, *((progress - x).relu() for x in self._knots)]
