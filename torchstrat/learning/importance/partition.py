"""Clustering points by where they lie, with no call of f."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

_MOST_CLUSTERS, _POINTS_A_CLUSTER = 48, 6  # to start from
_EM_STEPS, _LLOYD_STEPS = 40, 6  # more change no label that matters
_TYPICAL_DISTANCE = 5.0  # of a rare region from the origin, as the prior of a centre
_LEAST_VARIANCE = 1.3  # at 1, the parts of a unit cluster would never draw together
_LEAST_SIZES = (3.5, 1.5)  # of a cluster: in points, or in points that are trusted
_SAME = 2.0  # the distance within which two unit normals do no better than one


class Clusters(NamedTuple):
    """`centres` `(clusters, dim)`; each point's label; and its log density over the normal's."""

    centres: Tensor
    labels: Tensor
    log_ratios: Tensor


def gaussian_clusters(points: Tensor, trusted: Tensor) -> Clusters:
    """Find round clusters of `points` `(draws, dim)`. Only the `trusted` ones set their width.

    This is expectation-maximisation (Dempster, Laird and Rubin, 1977) from too many clusters, in
    which each point is judged by the others alone. A cluster that only fits noise then dies out.
    """
    dim, gram = points.shape[1], points @ points.T
    lengths, noise = gram.diagonal()[:, None], points.new_full((len(points), 1), _LEAST_VARIANCE)
    labels = k_means(points, min(_MOST_CLUSTERS, math.ceil(len(points) / _POINTS_A_CLUSTER)))
    members = torch.nn.functional.one_hot(labels).to(points.dtype)
    for _ in range(_EM_STEPS):
        weights, others = members / noise, (members.sum(0) - members).clamp(min=1e-9)
        blur = 1 / (dim / _TYPICAL_DISTANCE**2 + weights.sum(0) - weights)  # of the others' centre
        products = gram @ weights  # with each cluster's sum
        squares = (products * weights).sum(0) - weights * (2 * products - weights * lengths)
        gaps = lengths - 2 * blur * (products - weights * lengths) + blur.square() * squares
        variances = noise + blur
        members = (others.log() - (gaps / variances + dim * variances.log()) / 2).softmax(1)
        # A chain that is still on its way in lies far from every centre.
        noise = (members * gaps).sum(1, keepdim=True) / (dim + 2 * dim**0.5)
        noise = noise.clamp(min=_LEAST_VARIANCE)
    sizes, weights = members.sum(0), members / noise
    real = (sizes > _LEAST_SIZES[0]) | (members[trusted].sum(0) > _LEAST_SIZES[1])
    order = (sizes * real).argsort(descending=True)[: max(int(real.sum()), 1)]
    common = max(1.0, float((members * gaps)[trusted].sum(1).mean()) / dim)
    logs = (others / len(points)).log() + (lengths - gaps / common - dim * math.log(common)) / 2
    centres, blur = (weights / weights.sum(0)).T[order] @ points, dim / weights.sum(0)[order]
    near = torch.cdist(centres, centres).square() - blur - blur[:, None] < _SAME**2
    centres = centres[leaders(near).unique()]
    return Clusters(centres, torch.cdist(points, centres).argmin(1), logs.logsumexp(1))


def leaders(near: Tensor) -> Tensor:
    """Hartigan's leader algorithm: return for each row of `near` `(count, count)` the first earlier
    leader that it is near, or else its own index, which makes it a leader."""
    found: list[int] = []
    for index, row in enumerate(near.tolist()):
        found.append(next((x for x in found if row[x]), index))
    return torch.tensor(found, device=near.device)


def k_means(points: Tensor, count: int) -> Tensor:
    """Label `points` from seeds that are far apart (Gonzalez, 1985), so a small cluster gets
    one."""
    seeds, distance = [], points.norm(dim=1)
    for _ in range(count):
        seeds.append(points[distance.argmax()])
        gap = (points - seeds[-1]).norm(dim=1)
        distance = gap if len(seeds) == 1 else distance.minimum(gap)
    centres = torch.stack(seeds)
    for _ in range(_LLOYD_STEPS):
        labels = torch.cdist(points, centres).argmin(1).unique(return_inverse=True)[1]
        members = torch.nn.functional.one_hot(labels).to(points.dtype)
        centres = (members / members.sum(0)).T @ points
    return labels
