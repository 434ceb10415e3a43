"""An absorbing boundary: a price that reaches 0 stays there. States are `(states, draws)`."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchstrat.runtime.operations import smooth_op

# Steps miss the paths that touch 0 between them, a bias of order 1/2. Raising the boundary by so
# many deviations of a step removes it (Broadie, Glasserman and Kou, 1997; Gobet and Menozzi, 2010).
SHIFT = 0.5826


def depth_of(like: Tensor) -> float:
    """Return the log-return below which a price counts as 0. That is far below anything that adds
    to a payment."""
    return 2 * math.log(torch.finfo(like.dtype).eps)


@smooth_op
def log_floor(initial: Tensor, assets: int) -> Tensor:
    """Return the levels `(states, 1)` at which the first entries, as log-prices, are absorbed."""
    depths = torch.full_like(initial, -math.inf)
    depths[:assets] = depth_of(initial)
    return initial.detach() + depths


@smooth_op
def absorbed(before: Tensor, after: Tensor, floor: Tensor) -> Tensor:
    """Return the state `after` a step, with any log-price that has reached the `floor` kept."""
    return torch.where(before <= floor, before, after.clamp(min=floor))


def paid(logs: Tensor, cash: Tensor, floor: Tensor) -> Tensor:
    """Return log-prices after dividends of `cash`. Those that cannot pay go to the `floor`."""
    return (logs.exp() - cash).maximum((floor - 1).exp()).log()


@smooth_op
def exponentials(logs: Tensor, floor: Tensor) -> Tensor:
    """Return the prices of `logs` `(..., assets, draws)`."""
    return logs.exp() * (logs > floor)


@smooth_op
@torch.no_grad()
def entries_of_assets(prices: Callable[[Tensor], Tensor], initial: Tensor) -> Tensor:
    """Say which entries of the state move each price, and no other, `(states, assets, 1)`.

    Args:
        prices: Maps states `(draws, states)`, such as the `initial` one, to `(draws, assets)`.
    """
    nudged = prices(torch.cat([initial, initial + (1e-3 * (initial[0].abs() + 1e-3)).diag()]))
    moves = nudged[1:] != nudged[:1]
    return (moves & (moves.sum(1, keepdim=True) == 1))[:, :, None]


@smooth_op  # the Greeks look for absorbed paths themselves
def frozen(
    before: Tensor, after: Tensor, ended: Tensor, prices: Tensor, level: Tensor, entries: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the state after a step, and which of a process's own `prices` `(assets, draws)` have
    `ended` by falling to the `level`. Their `entries` are kept where they were still valid."""
    ended = ended | (prices <= level)
    kept = entries & ended
    return torch.where(kept[:, 0] if len(ended) == 1 else kept.any(1), before, after), ended
