"""Fitting one normal to weighted points, believing only what stands out from their noise."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchstrat.learning.drift import effective_size
from torchstrat.sampling.mixture import Mixture

_MOST_AXES = 24
_FULL_LIMIT = 256  # past this dim, only the mean's direction gets a scale of its own
_LEAD_FROM = 8  # past this dim, the eigenvectors are too noisy to find that direction
_LEAST_DRAWS = 12  # effective ones, behind a new shape
_KEPT_SHARE = 0.15  # of a component's hits, that tempering keeps effective


class Refit(NamedTuple):
    """A `component`, and the `power` on the weights that it was fitted to; 1 once it is there.
    It had so many `hits`."""

    component: Mixture
    power: float
    hits: int


def ball(centre: Tensor, scale: float) -> Mixture:
    """Return one component at `centre` `(dim,)`, with one `scale` in all directions."""
    one = centre.new_ones(1)
    return Mixture.round(one, scale * one, len(centre))._replace(means=centre[None])


def fit(points: Tensor, shares: Tensor, old: Mixture) -> Mixture:
    """Return the component for `points` `(draws, dim)` with `shares` `(draws,)` that sum to 1.
    With too few of them, only the mean of `old` moves."""
    dim, size = points.shape[1], effective_size(shares)
    mean = shares @ points
    if size < _LEAST_DRAWS:
        return old._replace(means=old.means.lerp(mean[None], size / (size + 1)))
    centred = (points - mean) * (shares * size / (size - 1)).sqrt()[:, None]
    if dim > _LEAD_FROM:
        # James and Stein's shrinkage: of the move, and then of the mean itself.
        noise, move = float(centred.square().sum()) / size, mean - old.means[0]
        mean = mean - move * min(1.0, noise / max(float(move @ move), 1e-300))
    axes, variances = points.new_zeros(dim, 0), points.new_zeros(0)
    if dim > _LEAD_FROM and mean.any():
        axes = (mean / mean.norm())[:, None]
        along = centred @ axes
        centred, variances = centred - along @ axes.T, along.square().sum(0)
    free = dim - len(variances)
    total = float(centred.square().sum())
    if dim <= _FULL_LIMIT:
        values, vectors = torch.linalg.eigh(centred.T @ centred)
        values, vectors = values[dim - free :], vectors[:, dim - free :]
        own = _outstanding(values, size)
        axes, variances = torch.cat([axes, vectors[:, own]], 1), torch.cat([variances, values[own]])
        total, free = total - float(values[own].sum()), free - len(own)
    rest = max(total, 0.0) / free if free else 1.0
    if free and abs(rest - 1) < 3 * (2 / (size * free)) ** 0.5:
        rest = 1.0
    floor = min(old.scales[0].tolist() + old.rest.tolist()) / 8  # no shape collapses at once
    scales = variances.clamp(min=0).sqrt().clamp(min=floor)
    one = mean.new_ones(1)
    return Mixture(one, mean[None], axes[None], scales[None], one * max(rest**0.5, floor))


def refit(points: Tensor, belonging: Tensor, log_weights: Tensor, old: Mixture) -> Refit:
    """Move `old` towards its part of the target, as far as its hits can tell the way.

    The weights are raised to the largest power that leaves enough of them effective.

    Args:
        belonging: The log share `(draws,)` of each point that is this component's.
    """
    own = (belonging > -3) & log_weights.isfinite()
    if not own.any():
        return Refit(old, 0.0, 0)
    points, belonging, log_weights = points[own], belonging[own], log_weights[own]
    powers = torch.logspace(0, -12, 25, base=2, dtype=points.dtype, device=points.device)
    shares = (belonging + powers[:, None] * log_weights).softmax(1)
    sizes = shares.square().sum(1).reciprocal()
    needed = min(max(_KEPT_SHARE * len(points), 2 * _LEAST_DRAWS), 0.8 * float(sizes[-1]))
    index = int((sizes >= needed).nonzero()[0])
    return Refit(fit(points, shares[index], old), float(powers[index]), len(points))


def widened(mixture: Mixture, factor: float) -> Mixture:
    """Return `mixture` with its narrow scales up to `factor` times wider, but not past 1.

    Widening many directions at once empties the middle, so the rest gets less.
    """

    def wider(scales: Tensor, by: float) -> Tensor:
        return scales.maximum((by * scales).clamp(max=1))

    rest = wider(mixture.rest, factor ** min(1.0, 2 / mixture.means.shape[1] ** 0.5))
    unused = ~mixture.axes.any(1)
    return mixture._replace(
        scales=torch.where(unused, rest[:, None], wider(mixture.scales, factor)), rest=rest
    )


def confined(mixture: Mixture, basis: Tensor) -> Mixture:
    """Make each component that lies mostly within the columns of `basis` `(dim, m)` standard off
    them. Where f does not vary, all that a fit has found is noise."""
    means = mixture.means @ basis
    overlap = basis.T @ mixture.axes
    excess = mixture.scales.square() - mixture.rest[:, None].square()
    eye = torch.eye(basis.shape[1], dtype=basis.dtype, device=basis.device)
    covariance = (overlap * excess[:, None]) @ overlap.mT + mixture.rest[:, None, None] ** 2 * eye
    values, vectors = torch.linalg.eigh(covariance)
    ones = torch.ones_like(mixture.rest)
    inside = Mixture(mixture.shares, means @ basis.T, basis @ vectors, values.sqrt(), ones)
    within = (mixture.means - inside.means).square().sum(1) < 1 + means.square().sum(1) / 4
    parts = [inside.pick(within), mixture.pick(~within)]
    return Mixture.joined([part for part in parts if len(part.shares)])


def _outstanding(variances: Tensor, size: float) -> Tensor:
    """Return which eigenvalues lie outside the Marchenko-Pastur range of the others."""
    if not len(variances):
        return variances.long()
    blur = 1.1 * (len(variances) / size) ** 0.5
    bulk = variances.median() if blur < 0.5 else variances.mean()
    ratios = (variances / bulk).clamp(min=1e-300).sqrt()
    outside = ((ratios > 1 + blur) | (ratios < 1 - blur)).nonzero()[:, 0]
    return outside[ratios[outside].log().abs().argsort(descending=True)[:_MOST_AXES]]
