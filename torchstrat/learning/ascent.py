"""Climbing from many hits at once, where f has gradients.

A narrow peak can hold as much as a broad one, and rule so little ground that a random walk leaves
it at once. One Newton step along the gradient stays on that ground, and ends near the top.
"""

import torch
from torch import Tensor

from torchstrat.learning.chains import Look

COST = 3  # evaluations a start
_PROBE, _LONGEST = 0.1, 6.0  # lengths: of the step that measures the curvature, and of the climb


def climb(points: Tensor, outputs: Tensor, heights: Tensor, slopes: Tensor, look: Look) -> Tensor:
    """Return where f times the normal density should be highest along each gradient.

    Args:
        points: `(starts, dim)`, each of which follows one of the `outputs` `(starts,)`.
        heights: The log height `(starts,)` of that output, with its `slopes` `(starts, dim)`.
    """
    steepness = slopes.norm(dim=1)
    uphill = (slopes / steepness[:, None]).nan_to_num(0.0, 0.0, 0.0)
    rise = look(points + _PROBE * uphill).gather(1, outputs[:, None])[:, 0] - heights
    curvature = (2 * (steepness * _PROBE - rise) / _PROBE**2).clamp(min=0)
    lengths = (steepness - (points * uphill).sum(1)) / (curvature + 1)
    return torch.addcmul(
        points, lengths.nan_to_num(0.0).clamp(-_LONGEST, _LONGEST)[:, None], uphill
    )


def summits(heights: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Return `count` rows and outputs of log `heights` `(points, outputs)`, evenly spread over the
    upper heights. Each peak has a height of its own, so one that few points reached is not lost."""
    turn = torch.arange(count, device=heights.device)
    outputs = turn % heights.shape[1]
    known = heights.nan_to_num(neginf=torch.nan)[:, outputs]
    targets = heights.amax(0)[outputs].lerp(known.nanmedian(0).values, turn.to(known) / count)
    return (known - targets).abs().nan_to_num(torch.inf).argmin(0), outputs
