"""Correcting Laplace's approximation where the integrand is not normal.

The cross-entropy method fits a shift, a scale and a weight of the tails to each of its axes. Tails
that are too light would leave the weights unbounded.
"""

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
_SIGNIFICANT = 2.0  # a gain in the log-likelihood of the effective draws, for which an axis changes


def with_tails(f: Evaluator, transport: Transport) -> Transport:
    """Iterate until no axis changes. Each round draws with slightly heavier tails than it has."""
    components, dim = transport.means.shape
    draws = int(min(_DRAWS, f.left() / _ROUNDS, MOST_NUMBERS / dim / components / len(_TAILS)))
    if draws < 64:
        return transport
    for index in range(_ROUNDS):
        wider = transport._replace(tails=transport.tails + bool(index) * _TAILS[1])
        points, logs = wider(f.normals(draws, dim + transport.selects()))
        logs = f.explore(points).nan_to_num(NOTHING) + logs[:, None]
        logs = logs.log_softmax(0).logsumexp(1)  # each output alike
        shares = (torch.logspace(0, -8, 17, 2, device="cpu")[:, None] * logs).softmax(1)
        sizes = 1 / shares.square().sum(1)
        if not index and sizes[0] > _NORMAL * draws:
            return transport
        tempered = int((sizes >= _KEPT * sizes[-1]).nonzero()[0])
        transport, changed = _fitted(transport, points, shares[tempered], float(sizes[tempered]))
        if index and not changed:
            break
    # A tail too faint for these draws to show may still outweigh a small error bar.
    return transport._replace(tails=transport.tails.clamp(min=_TAILS[1]))


def _fitted(old: Transport, points: Tensor, shares: Tensor, size: float) -> tuple[Transport, bool]:
    """Fit to `points` with these `shares` `(draws,)`, which count as so many independent ones. Also
    say whether any axis has changed its shape."""
    each = old.coordinates(points)
    owners = (axis_log_densities(each, old.tails).sum(2) - old.scales.log().sum(1)[:, None]).argmax(
        0
    )
    coordinates = each.take_along_dim(owners[None, :, None], 0)[0]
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
