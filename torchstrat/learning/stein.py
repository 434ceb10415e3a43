"""Directions from values alone, as f drifts: running first and second moments against the points.

By Stein's lemma they are the mean gradient and the mean Hessian of f, and so the leading terms of
E[∇f ∇fᵀ].
"""

import math
from typing import Any

import torch
from torch import Tensor

from torchstrat.learning.allocation import output_weights
from torchstrat.learning.stiefel import cosine_frame
from torchstrat.runtime.devices import fetch
from torchstrat.sampling.transform import LEADING

Moments = tuple[Tensor, Tensor | None, Tensor | None]  # slopes, bends and spreads

_NEW_SHARE = 0.25  # of a sample, in the running moments
_BEND_LIMIT = 256  # past this dim, second moments are too many to estimate
_MOST_DIRECTIONS = 4
_STANDS_OUT, _OVER_MEDIAN = 0.1, 2  # a direction's share of the whole, and of the median's
_STRETCHES, _MOST_WEIGHT = (1.03, 1.5), 4.0  # the least that is not noise, and the most


def updated(earlier: Moments | None, points: Tensor, weights: Tensor, values: Tensor) -> Moments:
    """Fold in `values` `(draws, outputs)` at `points` `(draws, dim)` with cubature `weights`.

    Returns:
        The slopes `(outputs, dim)` and the bends `(dim, dim)` of f; and the spreads `(dim, dim)`,
        by which weighing the points with |f| raises their second moments.
    """
    points, weights = points.to(values.dtype), weights.to(values.dtype)
    centred = values - weights @ values / weights.sum()
    terms = centred * output_weights(weights @ centred.square()).sqrt() * weights[:, None]
    new: list[Any] = [fetch(terms.T @ points), None, None]
    if points.shape[1] <= _BEND_LIMIT:
        sizes = (values.abs() * (weights.sum() / (weights @ values.abs()))).nan_to_num(1.0).mean(1)
        factors = torch.stack([terms.sum(1) / values.shape[1] ** 0.5, (sizes - 1) * weights])
        new[1:] = fetch((points.T * factors[:, None]) @ points)
    if earlier is not None and earlier[0].shape == new[0].shape:
        new = [y if x is None else x.lerp(y, _NEW_SHARE) for x, y in zip(earlier, new, strict=True)]
    return new[0], new[1], new[2]


def directions(slopes: Tensor, bends: Tensor | None) -> Tensor | None:
    """Return the directions `(dim, m)` that stand out in these moments, or None if none does."""
    rows = slopes if bends is None else torch.cat([slopes, bends])
    _, sizes, vectors = torch.linalg.svd(rows, full_matrices=False)
    shares = sizes.square() / sizes.square().sum()
    least = max(_STANDS_OUT, _OVER_MEDIAN * float(shares.median()) if len(shares) > 2 else 0)
    count = int((shares > least)[:_MOST_DIRECTIONS].sum())
    return vectors[:count].T if count else None


def completed(directions: Tensor | None) -> Tensor | None:
    """Add the smoothest other directions, since normals are most often the steps of a path."""
    if directions is None:
        return None
    dim, count = directions.shape
    smooth = cosine_frame(dim, min(dim, LEADING) - count + 1)[:, 1:]
    return torch.linalg.qr(torch.cat([directions, smooth], 1)).Q


def stretch(spreads: Tensor | None, directions: Tensor | None) -> Tensor | None:
    """Return the deviations `(m,)` along the `directions` under |f|, which the cross-entropy method
    would draw with; or None if they are all 1. They keep every weight bounded."""
    if spreads is None or directions is None:
        return None
    logs = (spreads @ directions * directions).sum(0).relu().log1p() / 2
    least, most = map(math.log, _STRETCHES)
    logs = logs.clamp(max=most) * (logs > least)
    return (logs * (math.log(_MOST_WEIGHT) / logs.sum()).clamp(max=1)).exp() if logs.any() else None
