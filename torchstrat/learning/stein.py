"""Directions from values alone, as f drifts: running first and second moments against the points.

By Stein's lemma they are the mean gradient and the mean Hessian of f, and so the leading terms of
E[∇f ∇fᵀ].
"""

import torch
from torch import Tensor

from torchstrat.learning.allocation import output_weights
from torchstrat.runtime.devices import fetch

Moments = tuple[Tensor, Tensor | None]  # slopes (outputs, dim) and bends (dim, dim)

_NEW_SHARE = 0.2  # of a sample, in the running moments
_BEND_LIMIT = 256  # past this dim, second moments are too many to estimate
_MOST_DIRECTIONS = 4
_STANDS_OUT = 0.1  # the share of the whole that a direction must hold


def updated(earlier: Moments | None, points: Tensor, weights: Tensor, values: Tensor) -> Moments:
    """Fold in `values` `(draws, outputs)` at `points` `(draws, dim)` with cubature `weights`."""
    points, weights = points.to(values.dtype), weights.to(values.dtype)
    centred = values - weights @ values / weights.sum()
    terms = centred * output_weights(weights @ centred.square()).sqrt() * weights[:, None]
    slopes, bends = fetch(terms.T @ points), None
    if points.shape[1] <= _BEND_LIMIT:
        bends = fetch((points.T * terms.sum(1)) @ points) / values.shape[1] ** 0.5
    if earlier is None or earlier[0].shape != slopes.shape:
        return slopes, bends
    if bends is not None and earlier[1] is not None:
        bends = earlier[1].lerp(bends, _NEW_SHARE)
    return earlier[0].lerp(slopes, _NEW_SHARE), bends


def directions(slopes: Tensor, bends: Tensor | None) -> Tensor | None:
    """Return the directions `(dim, m)` that stand out in these moments, or None if none does."""
    rows = slopes if bends is None else torch.cat([slopes, bends])
    _, sizes, vectors = torch.linalg.svd(rows, full_matrices=False)
    kept = (sizes.square() > _STANDS_OUT * sizes.square().sum())[:_MOST_DIRECTIONS]
    return vectors[: int(kept.sum())].T if kept.any() else None
