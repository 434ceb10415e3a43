"""Options on the highest or the lowest price."""

from typing import Any

import torch
from torch import Tensor

from torchstrat.finance.market.numbers import flag, hold_optional, require
from torchstrat.finance.market.own_code import built_in
from torchstrat.finance.market.rows import validated
from torchstrat.finance.options.base import (
    Observed,
    Option,
    Payments,
    monitoring_schedule,
    require_one_asset,
)
from torchstrat.finance.options.struck import excess_over, require_strikes
from torchstrat.finance.options.structure import Extreme, Structure
from torchstrat.runtime.devices import cast


@built_in
class Lookback(Option, Structure):
    """A call on the highest monitored price, or a put on the lowest.

    With `strike=None`, the call pays the last monitored price less the lowest, and the put the
    highest less the last.

    Args:
        strike: A number, `(strikes,)` or None.
        maturity: In years.
        monitoring: A count n, for times T/n … T, a list of times, or `"continuous"`. Time 0 counts
            only if it is listed, or monitoring is continuous.
        past: The highest or the lowest price so far, whichever the payoff uses.
    """

    strike: Tensor | None
    past: Tensor | None

    def __init__(
        self, strike: Any, maturity: Any, monitoring: Any, put: bool = False, past: Any = None
    ) -> None:
        schedule, continuous = monitoring_schedule(monitoring)
        super().__init__(maturity, schedule)
        hold_optional(self, "strike", strike, most_axes=1)
        hold_optional(self, "past", past)
        self.put, self.continuous = flag("put", put), continuous
        validated(self, Lookback.validate_terms)

    def forward(self, prices: Tensor) -> Tensor:
        """Map `prices` `(draws, dates, 1)` to payoffs, `(draws,)` or `(draws, strikes)`."""
        if self.continuous:
            raise ValueError("a continuous lookback needs a model's bridges; use price or Payoff")
        path = prices[:, :, 0]
        return self._paid(path.amax(1) if self._highest else path.amin(1), path[:, -1])

    def needs_paths(self) -> bool:
        return self.continuous

    def settle_paths(self, observed: Observed) -> Payments:
        assert observed.extreme is not None
        return Payments(self._paid(observed.extreme(self._highest), observed.prices[:, -1, 0]))

    def monitors_continuously(self) -> bool:
        return self.continuous

    def extreme_terms(self) -> Extreme:
        return Extreme(self._highest, self.strike, self.past)

    def remembered(self, prices: Tensor) -> Tensor:
        path = prices[:, :, 0]
        # Before the first date, no price may be known yet.
        start = (1 if self.past is None else cast(self.past, path)) + 0 * path[:, :1]
        extremes = (path.cummax if self._highest else path.cummin)(1).values
        if self.past is not None:
            extremes = (torch.maximum if self._highest else torch.minimum)(extremes, start)
        return torch.cat([start, extremes], 1)[:, :, None]

    def payoff_so_far(self, prices: Tensor) -> Tensor | None:
        if self.continuous:
            return None
        extremes = self.remembered(prices)[:, :, 0]
        lasts = torch.cat([extremes[:, :1], prices[:, :, 0]], 1)
        paid = self._paid(extremes.flatten(), lasts.flatten()).unflatten(0, lasts.shape)
        return paid if self.past is not None else torch.cat([0 * paid[:, :1], paid[:, 1:]], 1)

    def payoff_is_continuous(self) -> bool:
        return True

    def validate_terms(self) -> None:
        super().validate_terms()
        self.require_dates()
        if self.strike is not None:
            require_strikes(self.strike)
        if self.past is not None:
            require("past", self.past, 0, open_low=True)

    def validate_assets(self, assets: int) -> None:
        require_one_asset(self, assets)

    @property
    def _highest(self) -> bool:
        return self.put == (self.strike is None)

    def _paid(self, extreme: Tensor, last: Tensor) -> Tensor:
        if self.past is not None:
            past = cast(self.past, extreme)
            extreme = extreme.maximum(past) if self._highest else extreme.minimum(past)
        if self.strike is None:
            return extreme - last if self._highest else last - extreme
        return excess_over(extreme, self.strike, self.put).relu()
