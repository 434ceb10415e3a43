"""Latin hypercube sampling, plain or rotated."""

import dataclasses
from functools import partial
from typing import Any, Unpack

import torch
from torch import Tensor

from torchstrat.estimators.base import Common, Estimator
from torchstrat.estimators.moments import (
    deviations_of,
    mean_and_variance,
    replicate_means,
    summarise,
    weighted,
)
from torchstrat.estimators.monte_carlo import equal_weights, shifted
from torchstrat.estimators.state import State
from torchstrat.estimators.stepper import Outcome
from torchstrat.runtime import checks
from torchstrat.runtime.integrand import Integrand
from torchstrat.sampling.latin import latin_normals
from torchstrat.sampling.normals import Stream
from torchstrat.sampling.rotation import Rotation

_DENSE_LIMIT = 256


class LatinHypercube(Estimator[State]):
    """Stratifies every axis at once, after an optional rotation.

    Args:
        rotation: Leading directions, `(dim,)` or `(dim, m)`, completed to an orthogonal matrix.
        replicates: Independent hypercubes in a step. Their spread gives the error bar, and
            `draws` is rounded down to a multiple of their number.

    Other arguments are as in `Estimator`.
    """

    method = "latin"

    def __init__(
        self,
        dim: int,
        *,
        rotation: Any = None,
        replicates: int = 8,
        draws: int = 20_000,
        **common: Unpack[Common],
    ) -> None:
        super().__init__(dim, draws=draws, **common)
        self.replicates = checks.count("replicates", replicates, least=max(2, self.ranks.size))
        checks.count("draws", self.draws, least=self.replicates)
        self.draws -= self.draws % self.replicates
        if rotation is not None:
            frame = checks.frame("rotation", rotation, self.dim, self.passive)
            self._state = self._placed(dataclasses.replace(self._state, directions=frame))

    def _draw(self, stream: Stream, draws: int) -> Tensor:
        return self._cubes(stream, self.ranks.share(self.replicates), draws // self.replicates)

    def _advance(self, f: Integrand, state: State, noise: Tensor) -> Outcome:
        points, weights = shifted(noise, state.drift)
        values = f(points)
        terms = weighted(values, weights).unflatten(0, (-1, self.draws // self.replicates))
        means = replicate_means(terms, self.replicates, self.ranks)
        summary, plain = summarise(
            *mean_and_variance(means), values, weights, self.draws, self.ranks
        )
        # At a jump along one axis, all the replicates may fall on the same side, and nearly tie.
        summary = summary._replace(variance=summary.variance + plain / self.draws**2)
        earlier = state.pool.plain_variance
        state.pool.plain_variance = plain if earlier is None else plain.maximum(earlier)
        directions = self.directions
        details = {} if directions is None else {"directions": directions}
        return Outcome(
            summary,
            plain,
            self.draws,
            self.replicates - 1,
            1.0,
            details,
            partial(deviations_of, means),
        )

    def _sample(self, stream: Stream) -> tuple[Tensor, Tensor]:
        # With no error bar to give, one large hypercube beats several small ones.
        points, weights = shifted(self._cubes(stream, 1, self.draws), self._state.drift)
        return points.contiguous(), equal_weights(points, weights)

    def _cubes(self, stream: Stream, cubes: int, size: int) -> Tensor:
        active = self.dim - self.passive
        points = latin_normals(stream, cubes, size, active, self.dtype)
        directions = self._state.directions
        if directions is not None:
            rotate = self._cached(
                "rotation",
                directions,
                lambda: Rotation(directions[:active], self._anchor, _DENSE_LIMIT),
            )
            points = rotate(points)
        if self.passive:
            plain = stream.normals(len(points), self.passive, dtype=self.dtype)
            points = torch.cat([points, plain], 1)
        return points

    def _settings(self) -> dict[str, Any]:
        return super()._settings() | {"replicates": self.replicates}
