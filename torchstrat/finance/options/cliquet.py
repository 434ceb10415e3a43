"""A sum of capped and floored returns."""

import math
from typing import Any

from torch import Tensor

from torchstrat.finance.market.dates import Schedule, joined
from torchstrat.finance.market.numbers import hold, hold_optional, require
from torchstrat.finance.market.own_code import built_in
from torchstrat.finance.market.rows import validated
from torchstrat.finance.options.base import Option, require_one_asset
from torchstrat.finance.options.structure import Structure
from torchstrat.runtime.devices import cast


@built_in
class Cliquet(Option, Structure):
    """Pays `notional` × the sum of the periods' simple returns, at `maturity`. Each return is held
    between `floor` and `cap`, and their sum between `global_floor` and `global_cap`. The first
    period starts from today's price.

    Args:
        periods: A count n, for periods that end at T/n … T, or a list of their ends.
        floor, cap, global_floor, global_cap: Numbers; an infinite one is no limit.
    """

    floor: Tensor
    cap: Tensor
    global_floor: Tensor
    global_cap: Tensor | None
    notional: Tensor

    def __init__(
        self,
        maturity: Any,
        periods: Any,
        floor: Any,
        cap: Any,
        global_floor: Any = 0,
        notional: Any = 100,
        global_cap: Any = None,
    ) -> None:
        super().__init__(maturity, Schedule("periods", periods))
        terms = {"floor": floor, "cap": cap, "global_floor": global_floor, "notional": notional}
        for name, value in terms.items():
            hold(self, name, value)
        hold_optional(self, "global_cap", global_cap)
        validated(self, Cliquet.validate_terms)

    def times(self) -> Tensor:
        """Return today and the ends of the periods, `(periods + 1,)`."""
        ends = super().times()
        return joined(ends.new_zeros(1), ends)

    def forward(self, prices: Tensor) -> Tensor:
        """Map `prices` `(draws, periods + 1, 1)` to payoffs `(draws,)`."""
        total = self._returns(prices[:, :-1, 0], prices[:, 1:, 0]).sum(1)
        most = None if self.global_cap is None else cast(self.global_cap, prices)
        return total.clamp(cast(self.global_floor, prices), most) * cast(self.notional, prices)

    def sorting_key(self, state: Tensor, before: Tensor, prices: Tensor, date: int) -> Tensor:
        return self._returns(before[:, 0], prices[:, 0]).add_(state)

    def payoff_is_continuous(self) -> bool:
        return True

    def validate_terms(self) -> None:
        super().validate_terms()
        self.require_dates()
        require("periods", self.schedule.listed, 0, open_low=True)
        require("notional", self.notional)
        _require_limits("floor", self.floor, "cap", self.cap)
        _require_limits("global_floor", self.global_floor, "global_cap", self.global_cap)

    def validate_assets(self, assets: int) -> None:
        require_one_asset(self, assets)

    def _returns(self, before: Tensor, after: Tensor) -> Tensor:
        growth = after / before.clamp(min=1e-30)  # a cash dividend can take a price to 0
        return (growth - 1).clamp(cast(self.floor, after), cast(self.cap, after))


def _require_limits(low_name: str, low: Tensor, high_name: str, high: Tensor | None) -> None:
    least, most = low.item(), math.inf if high is None else high.item()
    if least != -math.inf:
        require(low_name, low)
    if high is not None and most != math.inf:
        require(high_name, high)
    if least > most:
        raise ValueError(
            f"{low_name} must be at most {high_name}, got {low_name}={least:g} and "
            f"{high_name}={most:g}"
        )
