"""Fitting one normal to weighted points, believing only what stands out from their noise."""

import torch
from torch import Tensor

from torchstrat.learning.allocation import effective_size
from torchstrat.sampling.mixture import Mixture

LEAST_DRAWS = 12  # effective ones, behind a new shape
_MOST_AXES, _FULL_LIMIT = 24, 256  # that get scales of their own; and the dim past which none does
_MARGIN = 1.1  # on the edges of the Marchenko-Pastur range, which are exact only in the limit
_SIGNIFICANT = 3  # standard errors by which the variance of the other axes must differ from 1
_MOST_NARROWING = 8  # in one fit, so that no shape collapses on a few points


def ball(centre: Tensor, scale: float) -> Mixture:
    """Return one component at `centre` `(dim,)`, with one `scale` in all directions."""
    one = centre.new_ones(1)
    return Mixture.centred(one, scale * one, len(centre))._replace(means=centre[None])


def fit(points: Tensor, shares: Tensor, old: Mixture) -> Mixture:
    """Return the component for `points` `(draws, dim)` with `shares` `(draws,)` that sum to 1.
    With too few of them, only the mean of `old` moves."""
    dim, size, mean = points.shape[1], effective_size(shares), shares @ points
    if size < LEAST_DRAWS:
        return old._replace(means=old.means.lerp(mean[None], size / (size + 1)))
    centred = (points - mean) * (shares * size / (size - 1)).sqrt()[:, None]
    variances, axes = points.new_zeros(0), points.new_zeros(dim, 0)
    if dim <= min(_FULL_LIMIT, 2 * size):
        variances, axes = torch.linalg.eigh(centred.T @ centred)
        kept = _outstanding(variances, size, float(shares.max()))
        variances, axes = variances[kept], axes[:, kept]
    free = dim - len(variances)
    rest = max(float(centred.square().sum() - variances.sum()), 0.0) / free if free else 1.0
    rest = rest if (rest - 1) ** 2 * size * free > 2 * _SIGNIFICANT**2 else 1.0
    floor = min(old.scales[0].tolist() + old.rest.tolist()) / _MOST_NARROWING
    scales = variances.clamp(min=floor**2).sqrt()
    return ball(mean, max(rest**0.5, floor))._replace(axes=axes[None], scales=scales[None])


def widened(mixture: Mixture, factor: float) -> Mixture:
    """Make narrow directions up to `factor` times wider, but not past 1.

    Widening many directions at once empties the middle, so the rest gets less.
    """

    def wider(scales: Tensor, by: float) -> Tensor:
        return scales.maximum((by * scales).clamp(max=1))

    rest = wider(mixture.rest, factor ** min(1.0, 2 / mixture.means.shape[1] ** 0.5))
    scales = torch.where(mixture.axes.any(1), wider(mixture.scales, factor), rest[:, None])
    return mixture._replace(scales=scales, rest=rest)


def _outstanding(variances: Tensor, size: float, heaviest: float) -> Tensor:
    """Return which eigenvalues lie outside the range that noise gives (Marchenko and Pastur, 1967),
    and above what the one point with the `heaviest` share would add."""
    blur = _MARGIN * (len(variances) / size) ** 0.5
    bulk = variances.median() if blur < 0.5 else variances.mean()  # noise skews the median
    ratios = (variances / bulk).clamp(min=1e-300).sqrt()
    most = ((1 + blur) ** 2 + len(variances) * heaviest) ** 0.5
    outside = ((ratios > most) | (ratios < 1 - blur)).nonzero()[:, 0]
    return outside[ratios[outside].log().abs().argsort(descending=True)[:_MOST_AXES]]
