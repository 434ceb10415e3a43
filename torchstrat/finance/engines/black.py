"""Black's formula, on a range of the final price."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchstrat.finance.options.envelope import mass

UNBOUNDED = 2e3  # a log-price that nothing reaches
_NO_VARIANCE = 1e-60
_NUDGE = 1e-25  # so that with no variance, a price on the strike is out of the money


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


def worth(found: Parts, payout: Payout) -> Tensor:
    """Return the undiscounted value."""
    if payout.digital is True:
        return found.chance
    value = payout.side * (found.asset - payout.strike * found.chance)
    return value if payout.digital is False else torch.where(payout.digital, found.chance, value)


def cancelling(found: Parts, variance: Tensor, payout: Payout) -> Tensor:
    """Return the size of what cancels in `worth`, or is magnified in it, for the rounding. A price
    with no variance counts as exact."""
    depth = -found.chance.clamp(min=1e-300).log()  # about half the squared distance to the strike
    rarer = found.chance.minimum(1 - found.chance).clamp(min=0)
    digital = found.chance + 4 * rarer * variance.clamp(min=_NO_VARIANCE).rsqrt()
    plain = found.asset + payout.strike.abs() * found.chance
    return (
        (variance > 0)
        * (2 + depth)
        * torch.where(torch.as_tensor(payout.digital, device="cpu"), digital, plain)
    )
