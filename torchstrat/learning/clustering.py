"""Clustering walkers by where they stand, with no call of f."""

import math

import torch
from torch import Tensor

from torchstrat.learning.chains import Walkers

_CLUSTERS, _CLUSTER_ROUNDS = 48, 40
_TYPICAL_DISTANCE = 5.0  # of a rare region from the origin
_LEAST_NOISE = 1.3  # a cloud's variance; at 1, the pieces of a unit cloud would never draw together
_SAME = 2.0  # the distance within which two unit normals do no better than one


def clouds(crowd: Walkers) -> tuple[Tensor, Tensor]:
    """Return the centres `(clouds, dim)` of round clouds, and the log ratio `(walkers,)` that the
    clouds of the other walkers give each one.

    This is expectation-maximisation from too many clouds, in which each point is judged by the
    others alone. A cloud that only fits its own points' noise then dies out.
    """
    points = crowd.points
    dim, gram = points.shape[1], points @ points.T
    lengths, noise = gram.diagonal()[:, None], points.new_full((len(points), 1), _LEAST_NOISE)
    labels = cut_into_cells(points, max(1, min(_CLUSTERS, -(-len(points) // 6))))
    members = torch.nn.functional.one_hot(labels).to(points.dtype)
    for _ in range(_CLUSTER_ROUNDS):
        weights, others = members / noise, (members.sum(0) - members).clamp(min=1e-9)
        blur = 1 / (dim / _TYPICAL_DISTANCE**2 + weights.sum(0) - weights)  # of the others' centre
        products = gram @ weights  # with each cloud's sum
        squares = (products * weights).sum(0) - weights * (2 * products - weights * lengths)
        gaps = lengths - 2 * blur * (products - weights * lengths) + blur.square() * squares
        variances = noise + blur
        members = (others.log() - (gaps / variances + dim * variances.log()) / 2).softmax(1)
        # A walker that is still on its way in lies far from every centre.
        noise = ((members * gaps).sum(1, keepdim=True) / (dim + 2 * dim**0.5)).clamp(_LEAST_NOISE)
    sizes, weights = members.sum(0), members / noise
    arrived = crowd.arrived()
    real = (sizes > 3.5) | (members[arrived].sum(0) > 1.5) | (sizes == sizes.max())
    order = (sizes * real).argsort(descending=True)[: int(real.sum())]
    common = max(1.0, float((members * gaps)[arrived].sum(1).mean()) / dim)
    logs = (others / len(points)).log() + (lengths - gaps / common - dim * math.log(common)) / 2
    centres, blur = (weights / weights.sum(0)).T[order] @ points, dim / weights.sum(0)[order]
    near = torch.cdist(centres, centres).square() - blur - blur[:, None] < _SAME**2
    return centres[unshadowed(near)], logs.logsumexp(1)


def unshadowed(near: Tensor) -> list[int]:
    """Go down the rows of `near` `(count, count)`, and keep each that is near none kept before."""
    kept: list[int] = []
    for index, row in enumerate(near.tolist()):
        kept += [index] * (not any(row[other] for other in kept))
    return kept


def cut_into_cells(points: Tensor, count: int) -> Tensor:
    """Label `points` by k-means from seeds that are far apart, so a small cloud gets its own."""
    seeds, distance = [], points.norm(dim=1)
    for _ in range(count):
        seeds.append(points[distance.argmax()])
        gap = (points - seeds[-1]).norm(dim=1)
        distance = gap if len(seeds) == 1 else distance.minimum(gap)
    centres = torch.stack(seeds)
    for _ in range(6):
        labels = torch.cdist(points, centres).argmin(1).unique(return_inverse=True)[1]
        members = torch.nn.functional.one_hot(labels).to(points.dtype)
        centres = (members / members.sum(0)).T @ points
    return labels
