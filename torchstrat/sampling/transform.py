"""The change of variables that stands between Sobol normals and f."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchstrat.precision import matmul, wide_dtype
from torchstrat.sampling.normals import drift_weights
from torchstrat.sampling.rotation import Rotation

DENSE_LIMIT = 96
LEADING = 32  # directions that are rotated beyond the dense limit


class Plan(NamedTuple):
    """Latent normals x become the points `drift` + Q (`stretch` x + jitter).

    Attributes:
        directions: The leading columns of Q, `(dim, m)`; None for no rotation.
        drift: `(dim,)`, or None.
        stretch: Factors on the first latent coordinates, or None. Drawing them too wide makes
            the weighted integrand vanish in their tails, which Sobol points reward.
        baseline: `(outputs,)`, taken off f before the drift's weight, or None.
        centre: `(outputs,)`, near the mean; taken off before the other weights, or None.
        interlaced: Use second-order nets, which suit very smooth functions of few variables.
        rare: f is mostly at its baseline, and the stretch is what finds the rest.
        jitter: Shift each replicate a little, at random. With a jump along one axis all
            replicates would otherwise take one of two values, and could tie.
    """

    directions: Tensor | None = None
    drift: Tensor | None = None
    stretch: Tensor | None = None
    baseline: Tensor | None = None
    centre: Tensor | None = None
    interlaced: bool = False
    rare: bool = False
    jitter: bool = False

    def uncentred(self) -> "Plan":
        """Return the plan for a bare weighted sum, without the parts that need `centre` to pay."""
        return self._replace(stretch=self.stretch if self.rare else None, jitter=False, centre=None)


class Weights(NamedTuple):
    """Likelihood ratios `(draws, 1)`; None stands for ones."""

    drift: Tensor | None
    latent: Tensor | None

    def product(self) -> Tensor | None:
        """Return the whole ratio."""
        if self.drift is None or self.latent is None:
            return self.latent if self.drift is None else self.drift
        return self.drift * self.latent


class Transform:
    """Applies a `Plan` in the working dtype."""

    def __init__(self, plan: Plan, dtype: torch.dtype) -> None:
        self.plan, self.rotation = plan, None
        if plan.directions is not None:
            self.rotation = Rotation(plan.directions, dtype, DENSE_LIMIT)
        if plan.drift is not None:
            self._drift = self._latent_drift = plan.drift.to(dtype)
            if self.rotation is not None:
                self._latent_drift = self.rotation.inverse(self._drift[None])[0]

    def latent(self, normals: Tensor, jitter: Tensor | None) -> tuple[Tensor, Weights]:
        """Stretch and jitter `normals` `(replicates, size, dim)` in place, by `jitter`
        `(replicates, 1, dim)`. Return them as `(draws, dim)`, with their weights."""
        plan, exponent = self.plan, None
        if plan.stretch is not None:
            stretch, leading = plan.stretch.to(normals.dtype), normals[..., : len(plan.stretch)]
            exponent = matmul(leading.square(), (1 - stretch * stretch) / 2) + stretch.log().sum()
            leading.mul_(stretch)
        if jitter is not None:
            tilt = matmul(normals, -jitter.mT)[..., 0] - jitter.square().sum(2) / 2
            exponent = tilt if exponent is None else exponent + tilt
            normals.add_(jitter)
        flat = normals.flatten(0, 1)
        drift = None
        if plan.drift is not None:
            drift = drift_weights(matmul(flat, self._latent_drift), plan.drift)[:, None]
        wide = wide_dtype(flat.device)
        return flat, Weights(
            drift, None if exponent is None else exponent.to(wide).exp_().view(-1, 1)
        )

    def points(self, latent: Tensor) -> Tensor:
        """Rotate and shift `latent` `(draws, dim)`. The result may be `latent` itself."""
        if self.rotation is None:
            return latent if self.plan.drift is None else latent + self._drift
        points = self.rotation(latent)
        return points if self.plan.drift is None else points.add_(self._drift)

    def terms(self, values: Tensor, weights: Weights) -> Tensor:
        """Return unbiased terms `(draws, outputs)` from the `values` of f."""
        for weight, level in zip(weights, (self.plan.baseline, self.plan.centre), strict=True):
            if weight is None:
                continue
            # A level learned on an f with other outputs is of no use.
            if level is None or level.shape != values.shape[1:]:
                values = values * weight
            else:
                values = torch.addcmul(level, values - level, weight)
        return values
