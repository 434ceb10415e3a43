"""What a path does between its dates, from Brownian bridges: whether it touches a level, and how
far it goes (Glasserman, Monte Carlo Methods in Financial Engineering, section 6.4)."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor

from torchstrat.finance.market.dates import select
from torchstrat.finance.options.base import Levels
from torchstrat.finance.schemes.gaussian import running_sums
from torchstrat.finance.schemes.grid import Bridges
from torchstrat.runtime.devices import cast
from torchstrat.runtime.operations import smooth_op
from torchstrat.sampling.normals import normal_cdf

_WIDEST = 400.0  # a bridge's variance over the squared width of a corridor; it leaves that at once
_REACH = 7.75  # deviations; the further images weigh under 1e-13
_NUMBERS = {True: 2**16, False: 2**22}  # of the images taken at once, on the CPU and elsewhere
_NEWTON_STEPS = 8


def touch(
    bridges: Bridges,
    spot: Tensor,
    discounts: Tensor,
    timing: Tensor,
    places: list[int],
    levels: Levels,
    valued: bool,
) -> tuple[Tensor, Tensor | None]:
    """Return the chance `(draws, places)` of touching none of the `levels` by some dates; and if
    `valued`, the value today of 1 paid at a touch up to then.

    Args:
        discounts: `(dates + 1,)` or `(draws, dates + 1)`, today's first.
        timing: One more normal `(draws, 1)`, which places the touch within its interval.
        places: Those dates, among today and the simulated ones.
    """
    prices = bridges.prices[:, :, 0]
    walls = [(x, cast(y, prices)) for x, y in zip((-1, 1), levels, strict=True) if y is not None]
    # The payoff jumps where a price can land on a level.
    landed = [prices >= y if x > 0 else prices <= y for x, y in walls if bridges.jumps]
    return _touch(bridges, spot, discounts, timing, places, walls, valued, landed)


@smooth_op
def _touch(
    bridges: Bridges,
    spot: Tensor,
    discounts: Tensor,
    timing: Tensor,
    places: list[int],
    walls: list[tuple[int, Tensor]],
    valued: bool,
    landed: list[Tensor],
) -> tuple[Tensor, Tensor | None]:
    path, variances, tiny = _logs(bridges, spot)

    def rooms(logs: Tensor) -> list[Tensor]:
        return [level.log() - logs if side > 0 else logs - level.log() for side, level in walls]

    distances = rooms(path)
    starts = [x[:, :-1].relu() for x in distances]
    ends = rooms(bridges.arrivals) if landed else [x[:, 1:] for x in distances]
    today = (distances[0][:, :1].minimum(distances[-1][:, :1]) > 0).to(path.dtype)
    decays = discounts.log().diff()
    images: Callable[[], Iterator[tuple[Tensor, Tensor, Tensor]]]
    if len(walls) == 1:
        if bridges.slopes is not None:  # a path that touches has the variance of half-way there
            way = (starts[0] + ends[0].relu()) * (bridges.slopes * (walls[0][0] / 4))
            variances = _changed(variances, way)
        exponent = (starts[0] * ends[0].relu() / variances).mul_(-2)
        clear = -exponent.expm1()
        images = partial(iter, [(exponent.exp(), starts[0], ends[0])] if valued else [])
    else:
        width = walls[1][1].log() - walls[0][1].log()
        # A bridge that is wide for its corridor is followed only until it has surely left.
        share = (_WIDEST * width**2 / variances).clamp(max=1)
        variances, decays = share * variances, share * decays
        ends = [x.lerp(y, share) for x, y in zip(starts, ends, strict=True)]
        # There may be a hundred images, so they are made again rather than kept.
        images = partial(_images, torch.stack(starts), torch.stack(ends), width, variances)
        clear = torch.ones_like(ends[0])
        for weight, _, _ in images():
            clear = clear - weight.sum_to_size(clear.shape)
        clear = clear.relu() * (ends[0].minimum(ends[1]) > 0)
    kept = clear * ~(landed[0] | landed[-1]) if landed else clear
    if not valued:
        return today * _running_products(kept, places), None
    chance = today * _running_products(kept, list(range(kept.shape[1] + 1)))
    paid = (clear - kept) * discounts[..., 1:]
    for weight, before, after in images():
        lengths = before.clamp(min=tiny), after.abs().clamp(min=tiny)
        waited = _discount(*lengths, timing.square() * variances, decays, tiny)
        paid = paid + (weight * waited).sum_to_size(paid.shape) * discounts[..., :-1]
    value = running_sums((chance[:, :-1] * paid).T, [x - 1 for x in places]).T
    return select(chance, 1, places), value + (1 - today)


def _changed(variances: Tensor, changes: Tensor) -> Tensor:
    """Add small `changes`. Large falls are softened, so that the result is smooth and positive."""
    rises = changes.relu()
    return (variances + rises) * (variances / (variances + (rises - changes)))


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
    furthest = _extreme(bridges, spot, normal, 1 if highest else -1)
    if not bridges.jumps:
        return furthest
    return (torch.maximum if highest else torch.minimum)(furthest, bridges.prices[:, -1, 0])


@smooth_op
def _extreme(bridges: Bridges, spot: Tensor, normal: Tensor, side: int) -> Tensor:
    """The log of that law is concave, so Newton's steps rise to the root from each bridge's own
    quantile. They go by the log of its size, which is nearer to a line."""
    path, variances, tiny = _logs(bridges, spot)
    if not bridges.arrivals.shape[1]:
        return path[:, 0].exp()
    starts, ends = side * path[:, :-1], side * bridges.arrivals
    tail = normal_cdf(-normal.clamp(-5.0 if tiny > 1e-5 else -7.0, 7.0).abs())
    target = tail.log().where(normal < 0, (-tail).log1p())  # `log_ndtr` has no rule under vmap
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
    logs = prices.clamp(min=1e-30).log() if bridges.jumps else bridges.arrivals
    start = cast(spot, prices).log().reshape(1, 1).expand(1, len(prices))
    path = torch.cat([start, logs.T]).T if logs.stride(0) == 1 else torch.cat([start.T, logs], 1)
    return path, bridges.variances.clamp(min=tiny**3), tiny


def _running_products(factors: Tensor, counts: list[int]) -> Tensor:
    """Return the products `(draws, counts)` of the first so many `factors` `(draws, dates)`. The
    backward pass of `cumprod` would wait for the device, and is quadratic when any is 0."""
    least = torch.finfo(factors.dtype).eps ** 2
    logs = running_sums(factors.clamp(min=least).log().T, [x - 1 for x in counts])
    return torch.threshold(logs.exp(), 2 * least, 0.0).T
