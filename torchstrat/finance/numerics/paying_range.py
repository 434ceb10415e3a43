"""The range of the pre-integrated normal x over which a contract pays."""

import torch
from torch import Tensor

from torchstrat.finance.market.dates import select
from torchstrat.finance.numerics.root_finding import reach, root, single_root
from torchstrat.runtime.devices import cast
from torchstrat.runtime.transforms import has_graph

_NEVER = 1e3  # an x whose tail has exactly no mass


def paying_range(
    root: Tensor, put: bool, edges: list[tuple[bool, Tensor]]
) -> tuple[Tensor, Tensor | None]:
    """Return the ends (near, far), from the strike's side outwards. None is an infinite end.

    Args:
        root: Where the average crosses the strike, `(strikes, draws)`, already `released`.
        edges: For each barrier, whether the contract pays below where it is first reached, and that
            place `(draws,)`.
    """
    near, far = root, None
    inner, outer = (torch.minimum, torch.maximum) if put else (torch.maximum, torch.minimum)
    for pays_below, edge in edges:
        if pays_below == put:
            near = inner(near, edge)
        else:
            far = edge if far is None else outer(far, edge)
    near = released(near) if edges else near
    return near, None if far is None else inner(near, far)


def barrier_edge(
    level: Tensor,
    up: bool,
    places: list[int],
    amounts: Tensor,
    logs: Tensor,
    slopes: Tensor,
    mixed: bool,
) -> Tensor:
    """Return the x `(draws,)` at which Σ `amounts` exp(`logs` + `slopes` x) first reaches the
    barrier on any of its `places`, where 0 is today.

    `logs` is `(dates, assets, draws)` and `amounts` `(assets,)`.
    """
    level = cast(level, logs)
    rows, draws = [place - 1 for place in places if place], logs.shape[2]
    logs, slopes = select(logs, 0, rows), select(slopes, 0, rows)
    if len(amounts) == 1 or not rows:
        roots = single_root(logs[:, 0], slopes[:, 0], level / amounts[0])
    else:
        logs, slopes = (x.expand_as(logs).transpose(0, 1).flatten(1) for x in (logs, slopes))
        start = level.new_zeros(1, 1)
        # The price is not stationary in this root, so gamma needs its second derivative.
        roots = root(amounts, logs, slopes, start + level, start, mixed, order=2, polish=True)
        roots = roots.view(len(rows), -1)
    if 0 in places:  # today's price has reached the level for every x, or for none
        side = 1 if up else -1
        gone = side * (amounts.sum() - level.reshape(())) >= 0
        today = (side * _NEVER * (1 - 2 * gone.to(roots.dtype))).expand(1, draws)
        roots = torch.cat([roots, today])
    return roots.amin(0) if up else roots.amax(0)


def released(x: Tensor) -> Tensor:
    """Send roots that were cut short to infinity, or they would leave tiny prices of any sign."""
    return torch.where(x.abs() < reach(x.dtype), x, x.detach().sign() * _NEVER)


def twice_chance(
    near: Tensor, far: Tensor | None, side: Tensor, centre: Tensor | None = None
) -> Tensor:
    """Return twice the chance of the paying range, under a normal that is centred on `centre`."""

    def beyond(x: Tensor, scale: Tensor) -> Tensor:
        x = x * scale
        x = x if centre is None else torch.addcmul(x, centre, scale, value=-1)
        return x.erfc() if has_graph(x) else x.erfc_()

    if far is None:
        return beyond(near, side * 0.5**0.5)
    # A range in the lower tail is mirrored, as erfc has no precision left near 2.
    scale = torch.full_like(near, 0.5**0.5).copysign((near + far).detach())
    first, second = beyond(near, scale), beyond(far, scale)
    return (first - second).abs() if has_graph(first, second) else first.sub_(second).abs_()
