"""An absorbing boundary: a price that reaches 0 stays there."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchstrat.finance.market.capabilities import smooth_op

# Steps miss the paths that touch 0 between them, a bias of order 1/2. Raising the boundary by so
# many deviations of a step removes it (Broadie, Glasserman and Kou, 1997; Gobet and Menozzi, 2010).
_SHIFT = 0.5826


@smooth_op
def log_floor(initial: Tensor, assets: int) -> Tensor:
    """Return the levels `(1, states)` below which the first entries, as log-prices, count as prices
    of 0. That is far below anything that adds to a payment."""
    depth = torch.full_like(initial, -math.inf)
    depth[:, :assets] = 2 * math.log(torch.finfo(initial.dtype).eps)
    return initial.detach() + depth


class Absorption:
    """Follows one batch of paths. The state of a price at 0 is kept where it was still valid.

    Args:
        prices: What maps states to prices, unless their first entries are log-prices.
    """

    def __init__(
        self, initial: Tensor, assets: int, prices: Callable[[Tensor], Tensor] | None
    ) -> None:
        self._prices, self._floor = prices, log_floor(initial, assets)
        if prices is not None:
            self._entries = _entries_of_assets(prices, initial)
            self._alive = torch.ones(1, assets, dtype=torch.bool, device=initial.device)

    def __call__(
        self, before: Tensor, after: Tensor, deviations: Tensor | float = 0.0
    ) -> tuple[Tensor, Tensor | None]:
        """Return the state after a step, and the prices if they are the process's own. The step's
        `deviations` `(draws, assets)` in those prices allow for touches within it."""
        if self._prices is None:
            return self._in_logs(before, after), None
        return self._in_prices(before, after, self._prices(after), deviations)

    def paid(self, state: Tensor, cash: Tensor) -> Tensor:
        """Return a `state` of log-prices after dividends of `cash` `(1 or assets,)`."""
        return self._in_logs(state, (state.exp() - cash).maximum((self._floor - 1).exp()).log())

    @smooth_op
    def _in_logs(self, before: Tensor, after: Tensor) -> Tensor:
        return torch.where(before <= self._floor, before, after.clamp(min=self._floor))

    @smooth_op  # the Greeks look for absorbed paths themselves
    def _in_prices(
        self, before: Tensor, after: Tensor, prices: Tensor, deviations: Tensor | float
    ) -> tuple[Tensor, Tensor]:
        self._alive = self._alive & ~(prices <= _SHIFT * deviations)
        frozen = (self._entries & ~self._alive[:, :, None]).any(1)
        return torch.where(frozen, before, after), prices.where(self._alive, 0.0)


@smooth_op
@torch.no_grad()
def _entries_of_assets(prices: Callable[[Tensor], Tensor], initial: Tensor) -> Tensor:
    """Say which entries of the state move each price, and no other, `(assets, states)`."""
    found = prices(torch.cat([initial, initial + (1e-3 * (initial[0].abs() + 1e-3)).diag()]))
    moves = (found[1:] != found[:1]).T
    return moves & (moves.sum(0) == 1)
