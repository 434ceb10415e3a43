"""Putting nodes on the concave kinks and the jumps of a payoff.

The holder may exercise right at such a point, as at a cap. Were it between two nodes, the error
would be of first order in the cell, and would change with each grid.
"""

from collections.abc import Callable

import torch
from torch import Tensor

_PARTS = 8  # of a bracket; two of them make the next one
_NARROWEST = 0.1  # times the root of the rounding; smooth bends are lost in rounding by then
_ROUNDING = 16  # epsilons

OfLogs = Callable[[Tensor], Tensor]  # log-prices `(...)`, to `(outputs, ...)`


def on_kinks(logs: Tensor, payoff: OfLogs, epsilon: float) -> Tensor:
    """Return the nodes `logs`, with the nearest one moved onto each kink. It follows that kink in
    derivatives. The payoff is rounded to `epsilon`."""
    with torch.no_grad():
        places, steps = _sharpest_points(logs, payoff, _NARROWEST * epsilon**0.5)
    points = places[:, None] + steps[:, None] * places.new_tensor([-2, -1, 1, 2])
    paid = payoff(points)
    changes = paid.diff().detach()
    noise = _ROUNDING * epsilon * (paid.detach().abs().amax(2) + changes.abs().amax(2) / steps)
    sizes, outputs = (changes.diff().abs().amax(2) / (noise + 1e-300)).max(0)
    index = torch.arange(len(places), device="cpu")
    (before, across, after), gap = changes[outputs, index].T, paid.diff()[outputs, index, 1]
    jumps = across.abs() > 4 * (before.abs() + after.abs())
    # The two branches meet at a kink. At a jump, the node takes the side that pays more.
    meeting = (gap - across) * steps / (before - after).where(before > after, torch.inf)
    places = places + (steps * across.sign()).where(jumps, meeting)
    nearest = torch.searchsorted(logs[1:].lerp(logs[:-1], 0.5), places.detach())
    kinked = (sizes > 1) & (jumps | (before > after)) & (nearest > 0) & (nearest < len(logs) - 1)
    chosen = [*dict(zip(nearest[kinked].tolist(), index[kinked].tolist(), strict=True)).values()]
    return logs.index_put((nearest[chosen],), places[chosen])


def _sharpest_points(logs: Tensor, payoff: OfLogs, narrowest: float) -> tuple[Tensor, Tensor]:
    """Return where in each cell the payoff bends down the most, and a distance that this is within.
    Each round looks closer at the best point of the one before."""
    places, steps = logs[1:].lerp(logs[:-1], 0.5), logs.diff() / _PARTS
    offsets = torch.arange(-_PARTS // 2 - 1, _PARTS // 2 + 2, device="cpu")
    while True:
        bends = payoff(places[:, None] + steps[:, None] * offsets).diff(n=2).amin(0)
        places = places + steps * offsets[1 + bends.argmin(1)]
        if (steps <= narrowest).all():
            return places, steps
        steps = (steps * 2 / _PARTS).clamp(min=narrowest)
