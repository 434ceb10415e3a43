"""Plain Monte Carlo."""

from typing import Unpack

from torch import Tensor

from torchstrat.estimators.base import Common, Estimator
from torchstrat.estimators.moments import gather_replicates, grouped, summarise, weighted
from torchstrat.estimators.state import State
from torchstrat.estimators.stepper import Outcome
from torchstrat.runtime.integrand import Integrand
from torchstrat.runtime.precision import matmul
from torchstrat.sampling.normals import Stream, drift_weights


def shifted(points: Tensor, drift: Tensor | None) -> tuple[Tensor, Tensor | None]:
    """Return `points` moved by `drift`, and their weights `(draws, 1)`."""
    if drift is None:
        return points, None
    shift = drift.to(points.dtype)
    return points + shift, drift_weights(matmul(points, shift), drift)[:, None]


def equal_weights(points: Tensor, weights: Tensor | None) -> Tensor:
    """Return the cubature weights `(draws,)` of equally likely points."""
    return (points.new_ones(len(points)) if weights is None else weights[:, 0]) / len(points)


class MonteCarlo(Estimator[State]):
    """Independent draws; with a `drift`, importance sampling. Arguments as in `Estimator`."""

    method = "plain"

    def __init__(self, dim: int, *, draws: int = 20_000, **common: Unpack[Common]) -> None:
        super().__init__(dim, draws=draws, **common)

    def _draw(self, stream: Stream, draws: int) -> Tensor:
        return stream.normals(self.ranks.share(draws), self.dim, dtype=self.dtype)

    def _advance(self, f: Integrand, state: State, noise: Tensor) -> Outcome:
        ranks, draws = self.ranks, self.draws
        points, weights = shifted(noise, state.drift)
        values = f(points)
        terms = weighted(values, weights)
        # Centring on one draw makes a constant come out exact.
        origin = gather_replicates(terms[:1].detach(), ranks.size, ranks)[0]
        mean = origin + ranks.sum((terms - origin).sum(0)) / draws
        variance = ranks.sum((terms - mean).detach().square_().sum(0)) / (draws * (draws - 1))
        summary, plain_variance = summarise(mean, variance, values, weights, draws, ranks)
        outcome = Outcome(summary, plain_variance, draws, draws - 1, 1.0, {})
        return outcome._replace(deviations=lambda: grouped((terms - mean) / draws, ranks))

    def _sample(self, stream: Stream) -> tuple[Tensor, Tensor]:
        noise = stream.normals(self.draws, self.dim, dtype=self.dtype)
        points, weights = shifted(noise, self._state.drift)
        return points, equal_weights(points, weights)
