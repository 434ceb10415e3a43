"""How much wider to draw the leading coordinates.

Wider draws make the weighted integrand vanish in the tails, which Sobol points reward. They also
bound the weights of a drift, and carry a short run out to where a far strike or barrier lies.
"""

import math
from collections.abc import Callable
from statistics import NormalDist

import torch
from torch import Tensor

from torchstrat.sampling.transform import ChangeOfVariables

_LEAST_STRETCH = 1.3
_MOST_PENALTY = 8.0  # the factor that a drift may add to the largest weight
_SHELLS = 5  # each with 1/e of the last one's mass: to beyond the reach of all the replicates
_FAR = 6.0  # deviations; the normal has 1e-9 of its mass beyond
_FAR_IN_FEW = 8.0  # in one or two dimensions, where errors get far smaller than that


def tamed(
    plan: ChangeOfVariables, count: int, hits: Tensor, draws: int, keep_drift: bool = False
) -> ChangeOfVariables:
    """Return `plan` with its first `count` coordinates stretched, and its drift within them.

    Args:
        hits: The points `(hits, dim)` at which f was seen off its baseline.
        draws: The size of the run to come.
        keep_drift: The drift is the user's, and stays as it is.
    """
    dim = hits.shape[1]
    axes = plan.directions
    axes = torch.eye(dim, count, dtype=hits.dtype, device=hits.device) if axes is None else axes
    axes = axes[:, :count]
    shift = hits.new_zeros(axes.shape[1]) if plan.drift is None or keep_drift else plan.drift @ axes
    far, reach = _FAR_IN_FEW if dim <= 2 else _FAR, -NormalDist().inv_cdf(1 / max(draws, 4096))
    stretch = ((hits @ axes).clamp(-far, far) - shift).abs().amax(0) / reach
    bounded = math.sqrt(1 + float(shift @ shift) / (2 * math.log(_MOST_PENALTY)))
    plan = plan._replace(stretch=stretch.clamp(min=max(_LEAST_STRETCH, bounded)))
    if plan.drift is None or keep_drift:
        return plan
    return plan._replace(drift=axes @ shift, rare=True)


def tail_errors(
    explore: Callable[[Tensor], Tensor], plan: ChangeOfVariables, dim: int, length: int
) -> Tensor:
    """Return the errors `(2, outputs)` that the outermost of `length` points leave along the plan's
    first two coordinates: their share, times how much f varies where they may fall."""
    axes = torch.eye(2, dim, dtype=torch.float64, device="cpu")
    axes = axes if plan.directions is None else plan.directions.T[:2]
    edge = -NormalDist().inv_cdf(1 / max(length, 16))
    places = axes.new_tensor([edge, -edge, edge + 1 / edge, -edge - 1 / edge])
    points = (places[:, None, None] * axes).flatten(0, 1)
    inner, outer = explore(points if plan.drift is None else points + plan.drift).unflatten(
        0, (2, 2, -1)
    )
    return (outer - inner).norm(dim=0).nan_to_num(0.0) / length
