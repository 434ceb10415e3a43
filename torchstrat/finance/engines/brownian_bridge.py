"""The chance that a path touched a level between its dates, from Brownian bridges (Glasserman,
Monte Carlo Methods in Financial Engineering, section 6.4)."""

import torch
from torch import Tensor

from torchstrat.finance.market.capabilities import smooth_op
from torchstrat.finance.models.protocols import Bridges
from torchstrat.runtime.devices import cast


def touch(
    bridges: Bridges,
    spot: Tensor,
    discounts: Tensor,
    timing: Tensor,
    level: Tensor,
    up: bool,
    valued: bool,
) -> tuple[Tensor, Tensor | None]:
    """Return the chance of no touch by today and by each date, `(draws, dates + 1)`; and if
    `valued`, the value today of 1 paid at a touch up to then.

    Args:
        discounts: `(dates + 1,)` or `(draws, dates + 1)`, today's first.
        timing: One more normal `(draws, 1)`, which places the touch within its interval.
    """
    beyond = None
    if bridges.leaps:  # the payoff then jumps, where a price lands on the level
        prices, wall = bridges.prices[:, :, 0], cast(level, bridges.prices)
        beyond = prices >= wall if up else prices <= wall
    return _touch(bridges, spot, discounts, timing, level, up, valued, beyond)


@smooth_op
def _touch(
    bridges: Bridges,
    spot: Tensor,
    discounts: Tensor,
    timing: Tensor,
    level: Tensor,
    up: bool,
    valued: bool,
    beyond: Tensor | None,
) -> tuple[Tensor, Tensor | None]:
    prices, side = bridges.prices[:, :, 0], 1 if up else -1
    tiny = torch.finfo(prices.dtype).eps ** 0.5  # any smaller, and second derivatives overflow
    wall = cast(level, prices).log()
    path = torch.cat([cast(spot, prices).reshape(1, 1).expand(len(prices), 1), prices], 1)
    room = side * (wall - path.clamp(min=1e-30).log())
    before, after = room[:, :-1].relu(), side * (wall - bridges.arrivals)
    variances = bridges.variances.clamp(min=tiny**3)
    exponent = -2 * before * after.relu() / variances
    inside = room > 0 if beyond is None else torch.cat([room[:, :1] > 0, ~beyond], 1)
    inside = inside.to(prices.dtype)
    stays = torch.cat([inside[:, :1], -exponent.expm1() * inside[:, 1:]], 1)
    chance = _running_product(stays)
    if not valued:
        return chance, None
    # Given a touch, the time before it over the time after it is inverse Gaussian. The normal gives
    # two roots, each with its chance (Michael, Schucany and Haas).
    before, after = before.clamp(min=tiny), after.abs().clamp(min=tiny)
    spread = (timing.square() * variances / (2 * before * after)).clamp(tiny, 1 / tiny)
    ratio = 1 + spread + (spread * (spread + 2)).sqrt()
    logs = discounts.log()
    early, late = (
        torch.addcmul(logs[..., :-1], share, logs.diff()).exp()
        for share in (before / (before + after * ratio), before * ratio / (before * ratio + after))
    )
    bridged = exponent.exp()
    leapt = (1 - bridged) * (1 - inside[:, 1:]) * discounts[..., 1:]
    paid = chance[:, :-1] * (bridged * (ratio * early + late) / (ratio + 1) + leapt)
    return chance, torch.cat([1 - inside[:, :1], paid], 1).cumsum(1)


def _running_product(factors: Tensor) -> Tensor:
    """`cumprod`, whose own backward pass waits for the device and is quadratic when any is 0."""
    alive = (factors > 0).to(factors.dtype)
    logs = torch.where(factors > 0, factors, 1.0).clamp(min=torch.finfo(alive.dtype).eps ** 2).log()
    return logs.cumsum(1).exp() * ((1 - alive).cumsum(1) == 0)
