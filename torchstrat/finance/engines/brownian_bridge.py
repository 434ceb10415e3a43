"""What a path does between its dates, from Brownian bridges: whether it touches a level, and how
far it goes (Glasserman, Monte Carlo Methods in Financial Engineering, section 6.4)."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchstrat.finance.market.capabilities import smooth_op
from torchstrat.finance.models.protocols import Bridges
from torchstrat.runtime.devices import cast

_WIDEST = 400.0  # a bridge's variance over the squared width of a corridor; it leaves that at once
_REACH = 7.75  # deviations; the further images weigh under 1e-13
_NUMBERS = {True: 2**16, False: 2**22}  # of the images taken at once, on the CPU and elsewhere
_NEWTON_STEPS = 6

Levels = tuple[Tensor | None, Tensor | None]  # the lower and the upper one


def touch(
    bridges: Bridges, spot: Tensor, discounts: Tensor, timing: Tensor, levels: Levels, valued: bool
) -> tuple[Tensor, Tensor | None]:
    """Return the chance of touching none of the `levels` by today and by each date,
    `(draws, dates + 1)`; and if `valued`, the value today of 1 paid at a touch up to then.

    Args:
        discounts: `(dates + 1,)` or `(draws, dates + 1)`, today's first.
        timing: One more normal `(draws, 1)`, which places the touch within its interval.
    """
    prices = bridges.prices[:, :, 0]
    walls = [(x, cast(y, prices)) for x, y in zip((-1, 1), levels, strict=True) if y is not None]
    # The payoff jumps where a price can land on a level.
    landed = [prices >= y if x > 0 else prices <= y for x, y in walls if bridges.leaps]
    return _touch(bridges, spot, discounts, timing, walls, valued, landed)


@smooth_op
def _touch(
    bridges: Bridges,
    spot: Tensor,
    discounts: Tensor,
    timing: Tensor,
    walls: list[tuple[int, Tensor]],
    valued: bool,
    landed: list[Tensor],
) -> tuple[Tensor, Tensor | None]:
    path, variances, tiny = _logs(bridges, spot)
    rooms = [side * (level.log() - path) for side, level in walls]
    ends = [side * (level.log() - bridges.arrivals) for side, level in walls]
    inside = rooms[0].minimum(rooms[-1]) > 0
    if landed:
        inside = torch.cat([inside[:, :1], ~(landed[0] | landed[-1])], 1)
    inside, starts = inside.to(path.dtype), [x[:, :-1].relu() for x in rooms]
    decays = discounts.log().diff()
    if len(walls) == 1:
        exponent = -2 * starts[0] * ends[0].relu() / variances
        clear = -exponent.expm1()
        images = [(exponent.exp(), starts[0], ends[0])] if valued else []
    else:
        width = walls[1][1].log() - walls[0][1].log()
        # A bridge that is wide for its corridor is followed only until it has surely left.
        share = (_WIDEST * width**2 / variances).clamp(max=1)
        variances, decays = share * variances, share * decays
        ends = [x.lerp(y, share) for x, y in zip(starts, ends, strict=True)]
        images = list(_images(torch.stack(starts), torch.stack(ends), width, variances))
        clear = 1 - sum(
            (x[0].sum_to_size(ends[0].shape) for x in images), torch.zeros_like(ends[0])
        )
        clear = clear.relu() * (ends[0].minimum(ends[1]) > 0)
    chance = _running_product(torch.cat([inside[:, :1], clear * inside[:, 1:]], 1))
    if not valued:
        return chance, None
    paid = clear * (1 - inside[:, 1:]) * discounts[..., 1:]
    for weight, before, after in images:
        distances = before.clamp(min=tiny), after.abs().clamp(min=tiny)
        waited = _discount(*distances, timing.square() * variances, decays, tiny)
        paid = paid + (weight * waited).sum_to_size(paid.shape) * discounts[..., :-1]
    return chance, torch.cat([1 - inside[:, :1], chance[:, :-1] * paid], 1).cumsum(1)


def _images(
    starts: Tensor, ends: Tensor, width: Tensor, variances: Tensor
) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """The first exit from a corridor is a signed sum of first passages through one level, from the
    images of the start (Anderson, 1960). Given the distances `(2, draws, dates)` from each level,
    yield the weights of some images on a first axis, and their distances before and after."""
    largest = torch.nn.functional.pad(variances.flatten(), (0, 1)).max().sqrt() / width
    count = math.ceil(math.hypot(1, _REACH * float(largest.detach())))
    starts, images = starts.minimum(width), torch.arange(count, device="cpu")
    table = cast(torch.stack([images + images % 2, 1 - 2 * (images % 2)]), starts)
    at_once = max(_NUMBERS[starts.is_cpu] // max(starts.numel(), 1), 1)
    near, far = starts + 2 * (-ends).relu(), 2 * ends.relu() - starts
    for widths, signs in table[:, :, None, None, None].split(at_once, 1):
        before = torch.addcmul(widths * width, signs, starts)
        # It is (before + |end|)² - (start - end)², with no cancellation.
        yield ((before + near) * (before + far) / (-2 * variances)).exp() * signs, before, ends


def _discount(before: Tensor, after: Tensor, noise: Tensor, decays: Tensor, tiny: float) -> Tensor:
    """Return the discount from a bridge's start to its touch, if its log changes by `decays` over
    the whole bridge. The time before the touch over the time after it is inverse Gaussian. A
    squared normal gives two roots, each with its chance (Michael, Schucany and Haas)."""
    spread = (noise / (2 * before * after)).clamp(tiny, 1 / tiny)
    ratio = 1 + spread + (spread * (spread + 2)).sqrt()
    early, late = (
        (share * decays).exp()
        for share in (before / (before + after * ratio), before * ratio / (before * ratio + after))
    )
    return (ratio * early + late) / (ratio + 1)


def extreme(bridges: Bridges, spot: Tensor, normal: Tensor, highest: bool) -> Tensor:
    """Return the highest or the lowest price `(draws,)` of the whole path, by inverting its law at
    one more `normal` `(draws, 1)`."""
    found = _extreme(bridges, spot, normal, 1 if highest else -1)
    if not bridges.leaps:
        return found
    return (torch.maximum if highest else torch.minimum)(found, bridges.prices[:, -1, 0])


@smooth_op
def _extreme(bridges: Bridges, spot: Tensor, normal: Tensor, side: int) -> Tensor:
    """The log of that law is concave, so Newton's steps rise to the root from each bridge's own
    quantile. They go by the log of its size, which is nearer to a line."""
    path, variances, tiny = _logs(bridges, spot)
    if not bridges.arrivals.shape[1]:
        return path[:, 0].exp()
    starts, ends = side * path[:, :-1], side * bridges.arrivals
    target = torch.special.log_ndtr(normal.clamp(-5.0 if tiny > 1e-5 else -7.0, 7.0))
    miss = (-target.expm1()).log().minimum(-target.exp())
    spreads = (ends - starts).square() - 2 * variances * miss
    level = ((starts + ends + spreads.sqrt()) / 2).amax(1, keepdim=True)

    def improved(level: Tensor) -> Tensor:
        rooms = level - starts, level - ends
        exponents = (2 * rooms[0] * rooms[1] / variances).clamp(tiny**2, 80.0)
        odds = 1 / exponents.expm1()
        size = odds.log1p().sum(1, keepdim=True)
        slope = (odds * (rooms[0] + rooms[1]) / variances).sum(1, keepdim=True) * 2
        return level + (size / -target).log() * size / slope.clamp(min=1e-30)

    if ends.shape[1] > 1:
        with torch.no_grad():
            for _ in range(_NEWTON_STEPS):
                level = improved(level)
        level = improved(improved(level)) if torch.is_grad_enabled() else level
    return (side * level[:, 0]).exp()


def _logs(bridges: Bridges, spot: Tensor) -> tuple[Tensor, Tensor, float]:
    """Return the log-prices from today on, the variances, and the least distance that counts."""
    prices = bridges.prices[:, :, 0]
    tiny = torch.finfo(prices.dtype).eps ** 0.5  # any smaller, and second derivatives overflow
    path = torch.cat([cast(spot, prices).reshape(1, 1).expand(len(prices), 1), prices], 1)
    return path.clamp(min=1e-30).log(), bridges.variances.clamp(min=tiny**3), tiny


def _running_product(factors: Tensor) -> Tensor:
    """`cumprod`, whose own backward pass waits for the device and is quadratic when any is 0."""
    alive = (factors > 0).to(factors.dtype)
    logs = torch.where(factors > 0, factors, 1.0).clamp(min=torch.finfo(alive.dtype).eps ** 2).log()
    return logs.cumsum(1).exp() * ((1 - alive).cumsum(1) == 0)
