"""The mean of a note's coupons along one direction, which pre-integration needs."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstrat.runtime.devices import cast


def mean_coupons(coupon: Tensor, memory: bool, alive: Tensor, missed: Tensor) -> Tensor:
    """Return the mean amount `(dates, draws)` that is paid, given the chances that the note is
    `alive` before each date, and that its coupon is `missed`. All are events x < some level."""
    count, amounts = len(alive), cast(coupon, alive).expand(len(alive))
    if not memory:
        return (alive - missed).relu() * amounts[:, None]
    # As x rises past a date's level, that date takes over the coupons since the last one with a
    # lower level, from the next one with a lower level.
    dates, totals = torch.arange(count, device=alive.device)[:, None], amounts.cumsum(0)
    with torch.no_grad():
        first = dates - _run_before(missed, torch.ge)
        later = 1 + dates + _run_before(missed.flip(0), torch.gt).flip(0)
    coupons = totals[:, None] - (totals - amounts)[first]
    alive = pad(alive, (0, 0, 0, 1))
    taken = coupons * (alive.gather(0, later) - missed).relu()
    won = coupons * (alive[:count] - missed).relu()
    return won - torch.zeros_like(alive).scatter_add(0, later, taken)[:count]


def _run_before(values: Tensor, above: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
    """Count how many of the `values` `(dates, draws)` in a row just before each lie `above` it.
    This is a binary search, on the minima of 1, 2, 4, … dates."""
    minima = [pad(values[:-1], (0, 0, 1, 0), value=-1.0)]
    while (span := 2 ** (len(minima) - 1)) * 2 < len(values):
        earlier = pad(minima[-1][:-span], (0, 0, span, 0), value=-1.0)
        minima.append(minima[-1].minimum(earlier))
    dates = torch.arange(len(values), device=values.device)[:, None].expand(values.shape)
    places = dates
    for power, least in reversed(list(enumerate(minima))):
        places = places.add(above(least.gather(0, places), values), alpha=-(2**power))
    return dates - places
