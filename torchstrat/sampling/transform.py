"""The change of variables that stands between Sobol normals and f."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchstrat.runtime.devices import cast, fetch, widen
from torchstrat.runtime.precision import matmul, wide_dtype
from torchstrat.sampling.mixture import Mixture
from torchstrat.sampling.rotation import Rotation

DENSE_LIMIT = 96
LEADING = 32  # directions that are rotated beyond the dense limit


class ChangeOfVariables(NamedTuple):
    """Latent normals x become the points `drift` + Q `stretch` (x + jitter), or a `mixture`'s
    draws from the normals Q (x + jitter). Its tensors are on the host.

    Attributes:
        directions: The leading columns of Q, `(dim, m)`; None for no rotation.
        drift: `(dim,)`, or None.
        stretch: Factors on the first latent coordinates, or None. Drawing them too wide makes
            the weighted integrand vanish in their tails, which Sobol points reward.
        baseline: `(outputs,)`, taken off f before the drift's or the mixture's weight, or None.
        centre: `(outputs,)`, near the mean; taken off before the other weights, or None.
        interlaced: Use second-order nets (Dick, 2008). Only older checkpoints ask for them.
        rare: The stretch is what finds f, or what bounds the weights of the drift.
        jitter: Shift each replicate a little, at random. With a jump along one axis all
            replicates would otherwise take one of two values, and could tie.
        skewed: f is known to jump, which skews the errors of the replicates.
        mixture: In place of a drift and a stretch, or None.
        unreached: How much of each output's mean may lie where the points do not go, or None. It is
            infinite if the pilot ran out of draws before its mixture had reached f.
        unseen: The height `(outputs,)` of a far jump or kink that a run may not hit, or None. That
            over the draws is part of the error.
    """

    directions: Tensor | None = None
    drift: Tensor | None = None
    stretch: Tensor | None = None
    baseline: Tensor | None = None
    centre: Tensor | None = None
    interlaced: bool = False
    rare: bool = False
    jitter: bool = False
    skewed: bool = False
    mixture: Mixture | None = None
    unreached: Tensor | None = None
    unseen: Tensor | None = None

    def uncentred(self) -> "ChangeOfVariables":
        """Return the change for a bare weighted sum, without the parts that need `centre` to
        pay."""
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
    """Applies a `ChangeOfVariables` to points of `dim` coordinates, in the dtype and on the device
    of `like`."""

    def __init__(self, change: ChangeOfVariables, dim: int, like: Tensor) -> None:
        self._rotation = self._matrix = self._scale = self._drift = None
        self._levels = [
            None if level is None else widen(level, like.device)
            for level in (change.baseline, change.centre)
        ]
        # The constants are worked out on the host, from numbers rounded as the points will be.
        scale = torch.ones(dim, dtype=torch.float64, device="cpu")
        if change.stretch is not None:
            stretch = fetch(change.stretch.to(like.dtype))
            scale[: len(stretch)] = stretch
            self._scale, self._bend = cast(scale, like), cast((1 - stretch * stretch) / 2, like)
            self._volume = float(stretch.log().sum())
        rotation = None
        if change.directions is not None:
            rotation = Rotation(change.directions, scale, DENSE_LIMIT)
            if rotation.dense:
                self._matrix = cast(rotation(scale.diag()), like)
            else:
                self._rotation = rotation.to(like)
        if change.drift is not None:
            drift = fetch(change.drift.to(like.dtype))
            pull = drift if rotation is None else rotation.inverse(drift[None])[0]
            self._drift, self._pull = cast(drift, like), cast(-pull * scale, like)
            self._level = float(drift.square().sum()) / -2

    def latent(self, normals: Tensor, jitter: Tensor | None) -> tuple[Tensor, Weights]:
        """Shift `normals` `(replicates, size, dim)` in place, the first m coordinates by `jitter`
        `(replicates, 1, m)`. Return them as `(draws, dim)`, with the weights of their points."""
        wide, flat = wide_dtype(normals.device), normals.view(-1, normals.shape[2])
        drift = latent = None
        if jitter is not None:
            first = normals[..., : jitter.shape[2]]
            tilt = matmul(first, -jitter.mT).sub_(jitter.square().sum(2, keepdim=True) / 2)
            latent = tilt.view(-1).to(wide)
            first.add_(jitter)
        if self._scale is not None:
            widened = matmul(flat[:, : len(self._bend)].square(), self._bend).to(wide)
            latent = widened.add_(self._volume if latent is None else latent.add_(self._volume))
        if self._drift is not None:
            drift = matmul(flat, self._pull).to(wide).add_(self._level)
        return flat, Weights(*(None if x is None else x.exp_()[:, None] for x in (drift, latent)))

    def points(self, latent: Tensor, by_column: bool = False) -> Tensor:
        """Stretch, rotate and shift `latent` `(draws, dim)`, which may be overwritten. A rotation
        can lay out its result `by_column`, as a time loop reads it, at no cost."""
        if self._matrix is not None and by_column:
            drift = None if self._drift is None else self._drift[:, None]
            return matmul(self._matrix.T, latent.T, plus=drift).T
        if self._matrix is not None:
            return matmul(latent, self._matrix, plus=self._drift)
        points = latent if self._scale is None else latent.mul_(self._scale)
        points = points if self._rotation is None else self._rotation(points, by_column)
        return points if self._drift is None else points.add_(self._drift)

    def terms(self, values: Tensor, weights: Weights) -> Tensor:
        """Return unbiased terms `(draws, outputs)` from the `values` of f."""
        for weight, level in zip(weights, self._levels, strict=True):
            if weight is None:
                continue
            # A level learned on an f with other outputs is of no use.
            if level is None or level.shape != values.shape[1:]:
                values = values * weight
            else:
                values = torch.lerp(level, values, weight)
        return values
