"""Black's formula in logs, and its inverse.

Prices here are those of options out of the money, undiscounted and over √(forward × strike), as in
Jäckel, By implication (2006). `depth` is |ln(forward / strike)|, and `deviation` is vol × √time.
"""

import math

import torch
from torch import Tensor

_MOST_DEVIATION = 40.0  # from about 17 on, float64 cannot tell a price from its upper bound
_MOST_STEPS = 64  # it takes about six, and more only next to that bound


def log_price(depth: Tensor, deviation: Tensor) -> tuple[Tensor, Tensor]:
    """Return the log of the price, and its derivative in the `deviation`. Neither underflows."""
    ratio, half = depth / deviation, deviation / 2
    near, far = (torch.special.erfcx((ratio + x) / math.sqrt(2)) for x in (-half, half))
    gap = (near - far) / 2
    return gap.log() - (ratio * ratio + half * half) / 2, 1 / (math.sqrt(2 * math.pi) * gap)


def implied_deviation(log: Tensor, depth: Tensor) -> Tensor:
    """Return the deviation at which the price has this `log`, which must be under -`depth` / 2.

    The log is concave in the deviation, so Newton's steps from a lower bound rise to the root.
    The last two carry the first and second derivatives.
    """
    epsilon = torch.finfo(log.dtype).eps
    most = _MOST_DEVIATION if log.dtype == torch.float64 else _MOST_DEVIATION / 3

    def improved(deviation: Tensor, log: Tensor, depth: Tensor) -> Tensor:
        found, slope = log_price(depth, deviation)
        return (deviation + (log - found) / slope).clamp(16 * epsilon, most)

    known = log.detach(), depth.detach()
    bounds = known[1] / (-2 * known[0]).sqrt(), math.sqrt(2 * math.pi) * known[0].exp()
    deviation = torch.maximum(*bounds).clamp(16 * epsilon, most)
    for _ in range(_MOST_STEPS):
        before, deviation = deviation, improved(deviation, *known)
        if not (deviation > before * (1 + epsilon**0.25)).any():
            break
    return improved(improved(deviation, log, depth), log, depth)
