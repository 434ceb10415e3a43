"""The change of variables that stands between Sobol normals and f."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchstrat.runtime.precision import matmul, wide_dtype
from torchstrat.sampling.rotation import Rotation

DENSE_LIMIT = 96
LEADING = 32  # directions that are rotated beyond the dense limit


class Plan(NamedTuple):
    """Latent normals x become the points `drift` + Q `stretch` (x + jitter).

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
    """Applies a `Plan` to points of `dim` coordinates, in the dtype and on the device of `like`."""

    def __init__(self, plan: Plan, dim: int, like: Tensor) -> None:
        self.plan, self._rotation, self._matrix, self._scale = plan, None, None, None
        if plan.stretch is not None:
            stretch = plan.stretch.to(like.dtype)
            self._scale = torch.nn.functional.pad(stretch, (0, dim - len(stretch)), value=1.0)
            self._bend = (1 - stretch * stretch) / 2
            self._volume = stretch.to(plan.stretch.dtype).log().sum()
        if plan.directions is not None:
            self._rotation = Rotation(plan.directions, like.dtype, DENSE_LIMIT)
        self._drift = None if plan.drift is None else plan.drift.to(like.dtype)
        if self._drift is not None:
            pull = self._drift
            if self._rotation is not None:
                pull = self._rotation.inverse(pull[None])[0]
            self._pull = -pull if self._scale is None else -pull * self._scale
            self._level = self._drift.to(wide_dtype(like.device)).square().sum() / -2
        if self._rotation is not None and self._rotation.dense:
            axes = torch.eye(dim, dtype=like.dtype, device=like.device)
            self._matrix = self._rotation(axes if self._scale is None else axes * self._scale)

    def latent(self, normals: Tensor, jitter: Tensor | None) -> tuple[Tensor, Weights]:
        """Shift `normals` `(replicates, size, dim)` in place, by `jitter` `(replicates, 1, dim)`.
        Return them as `(draws, dim)`, with the weights of their points."""
        wide, flat = wide_dtype(normals.device), normals.view(-1, normals.shape[2])
        drift = latent = None
        if jitter is not None:
            tilt = matmul(normals, -jitter.mT).sub_(jitter.square().sum(2, keepdim=True) / 2)
            latent = tilt.view(-1).to(wide)
            normals.add_(jitter)
        if self._scale is not None:
            widened = matmul(flat[:, : len(self._bend)].square(), self._bend).to(wide)
            latent = widened.add_(self._volume if latent is None else latent.add_(self._volume))
        if self._drift is not None:
            drift = matmul(flat, self._pull).to(wide).add_(self._level)
        return flat, Weights(*(None if x is None else x.exp_()[:, None] for x in (drift, latent)))

    def points(self, latent: Tensor) -> Tensor:
        """Stretch, rotate and shift `latent` `(draws, dim)`, which may be overwritten."""
        if self._matrix is not None:
            return matmul(latent, self._matrix, plus=self._drift)
        points = latent if self._scale is None else latent.mul_(self._scale)
        points = points if self._rotation is None else self._rotation(points)
        return points if self._drift is None else points.add_(self._drift)

    def terms(self, values: Tensor, weights: Weights) -> Tensor:
        """Return unbiased terms `(draws, outputs)` from the `values` of f."""
        for weight, level in zip(weights, (self.plan.baseline, self.plan.centre), strict=True):
            if weight is None:
                continue
            # A level learned on an f with other outputs is of no use.
            if level is None or level.shape != values.shape[1:]:
                values = values * weight
            else:
                values = torch.lerp(level, values, weight)
        return values
