"""Correcting Laplace's approximation where the integrand is not normal.

The cross-entropy method turns its axes, and fits a shift, a scale and a weight of the tails to
each. Tails that are too light would leave the weights unbounded.
"""

import math

import torch
from torch import Tensor

from torchstrat.learning.evaluator import MOST_NUMBERS, Evaluator
from torchstrat.learning.importance.laplace import NOTHING
from torchstrat.sampling.transport import LIGHT, Transport, axis_log_densities

_TAILS = (LIGHT, 0.15, 0.3, 0.45, 0.6, 0.8, 1.0, 1.3, 1.7)
_SCALES = tuple(2 ** (x / 6) for x in range(-6, 10))
_DRAWS, _ROUNDS = 4096, 6
_NORMAL = 0.9999  # the effective share of the draws, from which the approximation is left as it is
_KEPT = 0.1  # the share that tempering keeps effective
_SIGNIFICANT = 2.0  # a gain in the log-likelihood of the effective draws, for each number changed


def with_tails(f: Evaluator, transport: Transport) -> Transport:
    """Iterate until no axis changes. Later rounds, and the result, get slightly heavier tails."""
    components, dim = transport.means.shape
    draws = int(min(_DRAWS, f.left() / _ROUNDS, MOST_NUMBERS / dim / components / len(_TAILS)))
    if draws < 64:
        return transport
    for index in range(_ROUNDS):
        wider = _heavier(transport) if index else transport
        points, logs = wider(f.normals(draws, dim + transport.selects()))
        logs = f.explore(points).nan_to_num(NOTHING) + logs[:, None]
        logs = logs.log_softmax(0).logsumexp(1)  # each output alike
        shares = (torch.logspace(0, -8, 17, 2, device="cpu")[:, None] * logs).softmax(1)
        sizes = 1 / shares.square().sum(1)
        if not index and sizes[0] > _NORMAL * draws:
            return transport
        tempered = int((sizes >= _KEPT * sizes[-1]).nonzero()[0])
        sample = points, shares[tempered], float(sizes[tempered])
        turned = _turned(transport, *sample)
        transport, changed = _fitted(turned or transport, *sample)
        if index and not changed and turned is None:
            break
    return _heavier(transport)


def _heavier(transport: Transport) -> Transport:
    """The likeliest tails are too light for the long side of a skewed axis, and mass that is too
    faint for the fit to see may still outweigh a small error bar."""
    return transport._replace(tails=transport.tails + _TAILS[1])


def _turned(old: Transport, points: Tensor, shares: Tensor, size: float) -> Transport | None:
    """Return the normal along the principal axes of the `points`, if they are correlated along the
    old ones. Beside a wall, the curvature at the mode does not show which way the mass reaches."""
    angles = math.comb(points.shape[1], 2)
    if not 0 < angles < size:
        return None
    covariance = _coordinates(old, points).T.cov(correction=0, aweights=shares)
    root, failed = torch.linalg.cholesky_ex(covariance)
    gain = size * (root.norm(dim=1) / root.diag()).log().sum()
    if failed or gain < _SIGNIFICANT * angles:
        return None
    axes, scales, _ = torch.linalg.svd(old.axes * old.scales[:, None] @ root)
    return old._replace(axes=axes, scales=scales, tails=torch.full_like(old.tails, LIGHT))


def _fitted(old: Transport, points: Tensor, shares: Tensor, size: float) -> tuple[Transport, bool]:
    """Fit to `points` with these `shares` `(draws,)`, which count as so many independent ones. Also
    say whether any axis has changed its shape."""
    coordinates = _coordinates(old, points)
    shift = shares @ coordinates
    shift *= size * shift**2 > 2 * _SIGNIFICANT * (shares @ (coordinates - shift) ** 2)
    coordinates, tails, scales = coordinates - shift, *map(points.new_tensor, (_TAILS, _SCALES))
    table = torch.stack(
        [
            shares @ axis_log_densities(coordinates / x, tails[:, None, None]) - x.log()
            for x in scales
        ]
    )
    best, places = table.flatten(0, 1).max(0)
    better = size * (best - shares @ axis_log_densities(coordinates, old.tails)) > _SIGNIFICANT
    means = old.means + (old.axes @ (old.scales * shift)[:, :, None])[:, :, 0]
    factors = scales[places // len(tails)].where(better, 1.0)
    tails = tails[places % len(tails)].where(better, old.tails)
    return old._replace(means=means, scales=old.scales * factors, tails=tails), bool(better.any())


def _coordinates(transport: Transport, points: Tensor) -> Tensor:
    """Return those `(draws, dim)` of each point, along the axes of its likeliest component."""
    each = transport.coordinates(points)
    logs = axis_log_densities(each, transport.tails).sum(2) - transport.scales.log().sum(1)[:, None]
    return each.take_along_dim(logs.argmax(0)[None, :, None], 0)[0]
