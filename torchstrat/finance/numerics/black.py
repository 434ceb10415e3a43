"""Black's formula: on a range of the final price, in logs, and inverted.

A `depth` is |ln(forward / strike)|, and a `deviation` is vol × √time.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchstrat.sampling.normals import normal_cdf

UNBOUNDED = 2e3  # a log-price that nothing reaches
_NO_VARIANCE = 1e-60
_NUDGE = 1e-25  # so that with no variance, a price on the strike is out of the money


_MOST_DEVIATION = 40.0  # from about 17 on, float64 cannot tell a price from its upper bound
_MOST_STEPS = 64  # it takes about six, and more only next to that bound


class Payout(NamedTuple):
    """A call (`side` 1) or a put (-1), which pays 1 where `digital` is. Fields broadcast."""

    strike: Tensor
    side: Tensor | float
    digital: Tensor | bool


class Parts(NamedTuple):
    """The mean of the price over the paying range, and the chance of that range."""

    asset: Tensor
    chance: Tensor


def parts(
    log_forward: Tensor,
    variance: Tensor,
    payout: Payout,
    low: Tensor | float = -UNBOUNDED,
    high: Tensor | float = UNBOUNDED,
) -> Parts:
    """Return the parts of a payout that also needs the log-price between `low` and `high`."""
    deviation, side = variance.clamp(min=_NO_VARIANCE).sqrt(), payout.side
    edge = payout.strike.clamp(min=1e-300).log() - log_forward + side * _NUDGE
    low, high = low - log_forward, high - log_forward
    if isinstance(side, Tensor):
        low, high = torch.where(side > 0, edge, low), torch.where(side > 0, high, edge)
    else:
        low, high = (low.maximum(edge), high) if side > 0 else (low, high.minimum(edge))
    low, high, half = low / deviation, high / deviation, deviation / 2
    return Parts(log_forward.exp() * mass(low - half, high - half), mass(low + half, high + half))


def worth(paying: Parts, payout: Payout) -> Tensor:
    """Return the undiscounted value."""
    if payout.digital is True:
        return paying.chance
    value = payout.side * (paying.asset - payout.strike * paying.chance)
    return value if payout.digital is False else torch.where(payout.digital, paying.chance, value)


@torch.no_grad()
def cancelling(paying: Parts, variance: Tensor, payout: Payout) -> Tensor:
    """Return the size of what cancels in `worth`, or is magnified in it, for the rounding. A price
    with no variance counts as exact."""
    depth = -paying.chance.clamp(min=1e-300).log()  # about half the squared distance to the strike
    rarer = paying.chance.minimum(1 - paying.chance).clamp(min=0)
    digital = paying.chance + 4 * rarer * variance.clamp(min=_NO_VARIANCE).rsqrt()
    plain = paying.asset + payout.strike.abs() * paying.chance
    return (
        (variance > 0)
        * (2 + depth)
        * torch.where(torch.as_tensor(payout.digital, device="cpu"), digital, plain)
    )


def mass(low: Tensor, high: Tensor) -> Tensor:
    """Return the chance that x lies between `low` and `high`, to full precision in either tail."""
    side = 1 - 2 * (low + high > 0).to(low.dtype)
    return (normal_cdf(side * high.maximum(low)) - normal_cdf(side * low)) * side


def log_price(depth: Tensor, deviation: Tensor) -> tuple[Tensor, Tensor]:
    """Return the log of a price that is out of the money, undiscounted and over
    √(forward × strike), as in Jäckel, By implication (2006); and its derivative in the `deviation`.
    Neither underflows."""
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
        reached, slope = log_price(depth, deviation)
        return (deviation + (log - reached) / slope).clamp(16 * epsilon, most)

    detached = log.detach(), depth.detach()
    bounds = detached[1] / (-2 * detached[0]).sqrt(), math.sqrt(2 * math.pi) * detached[0].exp()
    deviation = torch.maximum(*bounds).clamp(16 * epsilon, most)
    for _ in range(_MOST_STEPS):
        before, deviation = deviation, improved(deviation, *detached)
        if not (deviation > before * (1 + epsilon**0.25)).any():
            break
    return improved(improved(deviation, log, depth), log, depth)
