"""Dividends that are paid in cash."""

from typing import Any

import torch
from torch import Tensor

from torchstrat.finance.market.dates import merge, select
from torchstrat.finance.market.numbers import as_numbers, hold, require
from torchstrat.finance.market.own_code import built_in
from torchstrat.finance.models.base import DividendModel
from torchstrat.runtime.devices import cast, together


@built_in
class CashModel(DividendModel):
    """A model whose prices also drop by `cash_amounts` `(dividends, 1 or assets)` at `cash_times`,
    if it has any."""

    cash_times: Tensor | None
    cash_amounts: Tensor | None

    def prices_today(self) -> Tensor:
        return self.spot_less_cash()

    def spot_less_cash(self) -> Tensor:
        """Return the spot, less any dividend that is paid at time 0."""
        if self.cash_amounts is None or not self._paid_today:
            return self.spot
        spot, amounts = together(self.spot, select(self.cash_amounts, 0, self._paid_today))
        return spot - amounts.sum(0).squeeze(0)

    def dividend_times(self) -> list[float]:
        """Return the times at which cash is paid."""
        return [] if self.cash_times is None else self.cash_times.tolist()

    def cash_at(self, ends: list[float]) -> list[Tensor | None]:
        """Return what is paid `(1 or assets,)` at each of these times after today, if anything."""
        if self.cash_times is None or self.cash_amounts is None:
            return [None] * len(ends)
        places, paid = merge([*ends, *self.cash_times.tolist()])[1], dict[int, Any]()
        for place, amount in zip(places[len(ends) :], self.cash_amounts, strict=True):
            paid[place] = paid.get(place, 0) + amount
        return [paid.pop(place, None) for place in places[: len(ends)]]

    def forward_prices(self, times: Tensor) -> Tensor:
        """They leave out that a price cannot drop below 0."""
        if self.cash_times is None or self.cash_amounts is None:
            return super().forward_prices(times)
        places = torch.tensor(merge([*times.tolist(), *self.cash_times.tolist()])[1], device="cpu")
        carry, before, spot, amounts = together(
            *(self.log_carry(x, None) for x in (times, self.cash_times)),
            self.spot,
            self.cash_amounts,
        )
        paid = cast(places[: len(times), None] >= places[len(times) :], amounts)
        return (spot - paid @ (amounts / before.exp())) * carry.exp()

    def validate_cash(self) -> None:
        """Raise on a bad dividend."""
        if self.cash_times is None or self.cash_amounts is None:
            return
        require("each time in cash_dividends", self.cash_times, 0)
        require("each amount in cash_dividends", self.cash_amounts, 0)
        if self.cash_amounts.shape[1] not in (1, self.assets):
            raise ValueError(
                f"each amount in cash_dividends must be a number or hold one for each of the "
                f"{self.assets} assets, got {self.cash_amounts.shape[1]}"
            )
        self._paid_today = [i for i, time in enumerate(self.cash_times.tolist()) if not time]
        today = self.spot_less_cash()
        require("spot less the cash_dividends at time 0", today, 0, open_low=True)

    def _hold_cash(self, pairs: Any) -> None:
        try:
            times, amounts = (
                zip(*pairs, strict=True) if pairs is not None and len(pairs) else ((), ())
            )
        except (TypeError, ValueError):
            raise TypeError(
                f"cash_dividends must be a list of (time, amount) pairs, got {pairs!r}"
            ) from None
        if not times:
            self.cash_times = self.cash_amounts = None
            return
        hold(self, "cash_times", as_numbers("cash_dividends", list(times)), most_axes=1)
        rows = [as_numbers("cash_dividends", amount).reshape(-1) for amount in amounts]
        if len({len(row) for row in rows} - {1}) > 1:
            raise ValueError(
                "the amounts in cash_dividends must be numbers, or lists of one length"
            )
        rows = list(torch.broadcast_tensors(*together(*rows)))
        hold(self, "cash_amounts", torch.stack(rows), most_axes=2)
