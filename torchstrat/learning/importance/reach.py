"""How much of a heavy tail lies beyond all the draws.

Along a ray, f times the normal density is followed as far as the draws go, or until f overflows.
Its last rate of decay then gives the rest. If it does not decay, the mean may be infinite.
"""

import torch
from torch import Tensor

from torchstrat.learning.evaluator import Evaluator
from torchstrat.learning.state import PilotState
from torchstrat.sampling.mixture import Mixture

_RAYS, _POINTS = 6, 24  # the most; and on each
PROBES = _RAYS * _POINTS
_REACH = 5.0  # deviations of a component, past which it has no draws
_LEAST_SHARE = 1e-5  # a normal tail leaves less than this, which a longer run goes on to reach


def probe_tails(f: Evaluator, state: PilotState) -> PilotState:
    """Add what lies beyond the mixture to the change's `unreached`."""
    mixture, unreached = state.change.mixture, state.change.unreached
    if mixture is None or unreached is None or state.means is None or f.left() < _POINTS:
        return state
    if not len(points := rays_to(_furthest(mixture)[: f.left() // _POINTS])):
        return state
    heights = f.heights(f.explore(points.flatten(0, 1), strict=True), state.median, torch.nan)
    shares = share_beyond(points, heights[:, state.hard].log())
    beyond = (shares * state.means).nan_to_num(0.0, torch.inf)
    unreached = unreached.index_add(0, state.hard.nonzero()[:, 0], beyond)
    return state._replace(change=state.change._replace(unreached=unreached))


def rays_to(ends: Tensor) -> Tensor:
    """Return even points `(rays, points, dim)` from the origin to the first few of the `ends`."""
    return ends[:_RAYS, None] * (torch.arange(1, _POINTS + 1, device="cpu")[:, None] / _POINTS)


def share_beyond(points: Tensor, logs: Tensor) -> Tensor:
    """Return the mass `(outputs,)` beyond some rays of `points`, over that along them, given the
    `logs` of f `(rays × points, outputs)`. Those are NaN where f is not known."""
    logs = logs.unflatten(0, points.shape[:2]) - points.square().sum(2, keepdim=True) / 2
    known = logs.isnan().logical_not().cumprod(1)
    logs = (
        logs.where(known > 0, -torch.inf)
        + points[:, :2].diff(dim=1).norm(dim=2, keepdim=True).log()
    )
    last = (known.sum(1, keepdim=True) - 1).clamp(min=1)
    before, end = logs.gather(1, last - 1), logs.gather(1, last)
    rest = end - (before - end).clamp(min=1 / _POINTS).log()
    shares = (rest.nan_to_num(-torch.inf).logsumexp((0, 1)) - logs.logsumexp((0, 1))).exp()
    # As the share nears a half, the rate of decay no longer says where the tail ends.
    return (shares / (1 - 2 * shares).relu()).where(shares > _LEAST_SHARE, 0.0)


def _furthest(mixture: Mixture) -> Tensor:
    """Return the furthest points `(rays, dim)` that are drawn towards the largest components: along
    each one's mean, or if it spreads further than that, both ways along its widest axis."""
    order = mixture.shares.argsort(descending=True, stable=True)
    _, means, axes, scales, _ = mixture.pick(order[:_RAYS])
    widest, column = scales.max(1, keepdim=True)
    spreads = axes.take_along_dim(column[:, None], 2)[:, :, 0] * widest * (widest > 1)
    ends = torch.stack([means + spreads, means - spreads], 1).flatten(0, 1)
    rays = torch.nn.functional.normalize(ends[ends.norm(dim=1) > 1], dim=1)
    rays = rays[((rays @ rays.T).triu(1) < 0.9).all(0)]
    squares = (rays @ mixture.axes).square()
    excess = squares * (mixture.scales.square() - mixture.rest[:, None].square())[:, None]
    deviations = (excess.sum(2) + mixture.rest[:, None].square()).sqrt()
    return rays * (mixture.means @ rays.T + _REACH * deviations).amax(0)[:, None]
