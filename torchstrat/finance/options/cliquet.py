"""A sum of capped and floored returns."""

import math
from typing import Any

from torch import Tensor

from torchstrat.finance.market.capabilities import built_in
from torchstrat.finance.market.dates import Schedule, joined
from torchstrat.finance.market.numbers import hold, require
from torchstrat.finance.options.base import Option, require_one_asset
from torchstrat.runtime.devices import cast


@built_in
class Cliquet(Option):
    """Pays `notional` × max(`global_floor`, the sum of the periods' simple returns, each held
    between `floor` and `cap`), at `maturity`. The first period starts from today's price.

    Args:
        periods: A count n, for periods that end at T/n … T, or a list of their ends.
        floor, cap, global_floor: Numbers; an infinite one is no limit.
    """

    floor: Tensor
    cap: Tensor
    global_floor: Tensor
    notional: Tensor

    def __init__(
        self,
        maturity: Any,
        periods: Any,
        floor: Any,
        cap: Any,
        global_floor: Any = 0,
        notional: Any = 100,
    ) -> None:
        super().__init__(maturity, Schedule("periods", periods))
        terms = {"floor": floor, "cap": cap, "global_floor": global_floor, "notional": notional}
        for name, value in terms.items():
            hold(self, name, value)
        Cliquet.validate_terms(self)

    def times(self) -> Tensor:
        """Return today and the ends of the periods, `(periods + 1,)`."""
        ends = super().times()
        return joined(ends.new_zeros(1), ends)

    def forward(self, prices: Tensor) -> Tensor:
        """Map `prices` `(draws, periods + 1, 1)` to payoffs `(draws,)`."""
        total = self._returns(prices[:, :-1, 0], prices[:, 1:, 0]).sum(1)
        return total.clamp(min=cast(self.global_floor, prices)) * cast(self.notional, prices)

    def sorting_key(self, state: Tensor, before: Tensor, prices: Tensor, date: int) -> Tensor:
        return self._returns(before[:, 0], prices[:, 0]).add_(state)

    def payoff_is_continuous(self) -> bool:
        return True

    def validate_terms(self) -> None:
        super().validate_terms()
        self.require_dates()
        require("periods", self.schedule.listed, 0, open_low=True)
        require("notional", self.notional)
        for name, no_limit in (
            ("floor", -math.inf),
            ("cap", math.inf),
            ("global_floor", -math.inf),
        ):
            if getattr(self, name).item() != no_limit:
                require(name, getattr(self, name))
        floor, cap = self.floor.item(), self.cap.item()
        if floor > cap:
            raise ValueError(f"floor must be at most cap, got floor={floor:g} and cap={cap:g}")

    def validate_assets(self, assets: int) -> None:
        require_one_asset(self, assets)

    def _returns(self, before: Tensor, after: Tensor) -> Tensor:
        growth = after / before.clamp(min=1e-30)  # a cash dividend can take a price to 0
        return (growth - 1).clamp(cast(self.floor, after), cast(self.cap, after))
