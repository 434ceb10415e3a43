"""Fitting one normal to weighted points, believing only what stands out from their noise."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchstrat.learning.drift import effective_size
from torchstrat.sampling.mixture import Mixture

_MOST_AXES = 24
_FULL_LIMIT = 256  # past this dim, only the mean's direction gets a scale of its own
_LEAD_FROM = 8  # past this dim, the eigenvectors are too noisy to find that direction
LEAST_DRAWS = 12  # effective ones, behind a new shape
_KEPT_SHARE = 0.15  # of a component's hits, that tempering keeps effective
_ARRIVED = 0.5  # the power from which on no hit is outdated
_MOST_PULL, _EASILY_FOUND = 0.3, 0.4  # of a mean a round; and the effective share of hits for that
_THIN, _OFF = 0.8, 0.6  # of the other deviations; and of an axis, that must lie off the rest
_FORGOTTEN = 1e-3  # of an effective draw


class Region(NamedTuple):
    """A `component`, and what it was fitted to.

    Attributes:
        anchor: Its first mean `(dim,)`.
        points: Its hits so far, `(draws, dim)`, whose `weights` `(draws,)` sum to their effective
            number.
        power: That on the weights of its last `hits`; near 1 once it is there.
    """

    component: Mixture
    anchor: Tensor
    points: Tensor
    weights: Tensor
    power: float = 0.0
    hits: int = 0

    @classmethod
    def starting(cls, component: Mixture) -> "Region":
        """Return a region that has had no draws yet."""
        return cls(component, component.means[0], component.means[:0], component.rest[:0])


def ball(centre: Tensor, scale: float) -> Mixture:
    """Return one component at `centre` `(dim,)`, with one `scale` in all directions."""
    one = centre.new_ones(1)
    return Mixture.round(one, scale * one, len(centre))._replace(means=centre[None])


def fit(
    points: Tensor, shares: Tensor, old: Mixture, anchor: Tensor | None = None, power: float = 1.0
) -> Mixture:
    """Return the component for `points` `(draws, dim)` with `shares` `(draws,)` that sum to 1.

    With too few of them, only the mean of `old` moves.

    Args:
        anchor: A mean `(dim,)` that in many dimensions is left only as far as the points can tell.
        power: That on their weights. While it is low, the mean is mostly noise, and its own
            direction deserves neither a free move nor a scale.
    """
    dim, size = points.shape[1], effective_size(shares)
    mean = shares @ points
    centred = (points - mean) * (shares * size / max(size - 1, 1)).sqrt()[:, None]
    few = size < LEAST_DRAWS
    if dim > _LEAD_FROM and anchor is not None:  # James and Stein's shrinkage
        spread = dim * float(old.rest) ** 2 if few else float(centred.square().sum())
        off, line = mean - anchor, torch.nn.functional.normalize(anchor, dim=0)
        off = off - (off @ line) * line * (power > _ARRIVED / 2)
        mean = mean - off * min(1.0, spread / size / max(float(off @ off), 1e-300))
    if few:
        return old._replace(means=old.means.lerp(mean[None], size / (size + 1)))
    axes = points.new_zeros(dim, 0)
    if dim > _LEAD_FROM and mean.any() and power >= _ARRIVED:
        axes = (mean / mean.norm())[:, None]
    if dim <= min(_FULL_LIMIT, 2 * size):
        others = centred - centred @ axes @ axes.T
        values, vectors = torch.linalg.eigh(others.T @ others)
        values, vectors = values[axes.shape[1] :], vectors[:, axes.shape[1] :]
        axes = torch.cat([axes, vectors[:, _outstanding(values, size, float(shares.max()))]], 1)
    axes = torch.cat([axes, _still_thin(old, axes, centred, size)], 1)
    along = centred @ axes
    variances, turn = torch.linalg.eigh(along.T @ along)
    axes, free = axes @ turn, dim - len(variances)
    rest = max(float(centred.square().sum() - variances.sum()), 0.0) / free if free else 1.0
    if free and abs(rest - 1) < 3 * (2 / (size * free)) ** 0.5:
        rest = 1.0
    floor = min(old.scales[0].tolist() + old.rest.tolist()) / 8  # no shape collapses at once
    scales = variances.clamp(min=0).sqrt().clamp(min=floor)
    one = mean.new_ones(1)
    return Mixture(one, mean[None], axes[None], scales[None], one * max(rest**0.5, floor))


def refit(
    region: Region, points: Tensor, belonging: Tensor, heights: Tensor, ratios: Tensor
) -> Region:
    """Move `region` towards its part of the target, as far as its hits can tell the way.

    The weights are raised to the largest power that leaves enough of them effective. Earlier hits
    count for as much as the last such power says that the region has arrived.

    Args:
        belonging: The log share `(draws,)` of each point that is this region's.
        heights: Of f there, as logs.
        ratios: Of the density that drew them to the normal one, as logs.
    """
    near = belonging > -3
    own = (near & heights.isfinite()).nonzero()[:, 0]
    if not len(own):
        narrower = {x: getattr(region.component, x) / 2 for x in ("scales", "rest")}
        return region._replace(component=region.component._replace(**narrower), power=0.0, hits=0)
    earlier = min(1.0, region.power / _ARRIVED) ** 2 * region.weights
    power, weights = _tempered(belonging[own], (heights - ratios)[own], float(earlier.sum()))
    weights = torch.cat([earlier, weights])
    kept = weights > _FORGOTTEN
    pooled, weights = torch.cat([region.points, points[own]])[kept], weights[kept]
    component = fit(pooled, weights / weights.sum(), region.component, region.anchor, power)
    # Weights can shift a mean by about one deviation a round. But the pull of the normal density is
    # known without them, and may go further while f is easily found.
    found = effective_size(heights[own].softmax(0)) / int(near.sum())
    pull = _MOST_PULL * min(1.0, found / _EASILY_FOUND) - power
    if pull > 0 and points.shape[1] > _LEAD_FROM:
        component = _pulled(component, pull)
    return Region(component, region.anchor, pooled, weights, power, len(own))


def _tempered(belonging: Tensor, logs: Tensor, earlier: float) -> tuple[float, Tensor]:
    """Return a power, and the weights under it, which sum to their effective number."""
    powers = torch.logspace(0, -12, 25, base=2, dtype=logs.dtype, device=logs.device)
    shares = (belonging + powers[:, None] * logs).softmax(1)
    sizes = shares.square().sum(1).reciprocal()
    lacking = min(2 * LEAST_DRAWS - earlier, 0.4 * len(logs))
    wanted = min(max(_KEPT_SHARE * len(logs), lacking, 3), 0.8 * float(sizes[-1]))
    index = int((sizes >= wanted).nonzero()[0])
    return float(powers[index]), shares[index] * sizes[index]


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
    flat = mixture._replace(means=mixture.means @ basis, axes=basis.T @ mixture.axes)
    inside = lifted(flat, basis)
    within = (mixture.means - inside.means).square().sum(1) < 1 + flat.means.square().sum(1) / 4
    parts = [inside.pick(within), mixture.pick(~within)]
    return Mixture.joined([part for part in parts if len(part.shares)])


def lifted(mixture: Mixture, basis: Tensor) -> Mixture:
    """Take a `mixture` from the coordinates of `basis` `(dim, m)` to all; the new are standard."""
    excess = mixture.scales.square() - mixture.rest[:, None].square()
    eye = torch.eye(basis.shape[1], dtype=basis.dtype, device=basis.device)
    covariance = (mixture.axes * excess[:, None]) @ mixture.axes.mT
    values, vectors = torch.linalg.eigh(covariance + mixture.rest[:, None, None] ** 2 * eye)
    ones = torch.ones_like(mixture.rest)
    return Mixture(mixture.shares, mixture.means @ basis.T, basis @ vectors, values.sqrt(), ones)


def _pulled(component: Mixture, rate: float) -> Mixture:
    """Move `component` towards the origin by `rate`, and less along its narrow axes."""
    mean, axes, rest = component.means[0], component.axes[0], component.rest.clamp(max=1).square()
    narrower = component.scales[0].clamp(max=1).square() - rest
    return component._replace(
        means=(mean - rate * (rest * mean + axes @ (narrower * (mean @ axes))))[None]
    )


def _still_thin(old: Mixture, taken: Tensor, centred: Tensor, size: float) -> Tensor:
    """Return the thin axes of `old` that lie off those `taken` `(dim, m)`, and that the new points
    bear out. To check an axis takes far fewer points than to find one."""
    thin = old.axes[0][:, old.scales[0] < _THIN * old.rest]
    axes, lengths, _ = torch.linalg.svd(thin - taken @ (taken.T @ thin), full_matrices=False)
    axes = axes[:, lengths > _OFF][:, : max(0, _MOST_AXES - taken.shape[1])]
    ratios = (centred @ axes).square().sum(0) / centred.square().sum(0).mean()
    return axes[:, ratios.sqrt() < 1 - 2 / size**0.5]


def _outstanding(variances: Tensor, size: float, heaviest: float) -> Tensor:
    """Return which eigenvalues lie outside the Marchenko-Pastur range of the others, and above
    what the one point with the `heaviest` share would add."""
    if not len(variances):
        return variances.long()
    blur = 1.1 * (len(variances) / size) ** 0.5
    bulk = variances.median() if blur < 0.5 else variances.mean()
    ratios = (variances / bulk).clamp(min=1e-300).sqrt()
    most = ((1 + blur) ** 2 + len(variances) * heaviest) ** 0.5
    outside = ((ratios > most) | (ratios < 1 - blur)).nonzero()[:, 0]
    return outside[ratios[outside].log().abs().argsort(descending=True)[:_MOST_AXES]]
