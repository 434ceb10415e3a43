"""Calls and puts on one average of prices."""

from collections.abc import Hashable
from typing import Any

from torch import Tensor

from torchstrat.finance.market.numbers import flag, hold, require
from torchstrat.finance.market.own_code import built_in
from torchstrat.finance.market.rows import validated
from torchstrat.finance.options.base import Option, require_one_asset
from torchstrat.finance.options.structure import Average, Structure
from torchstrat.runtime.devices import cast
from torchstrat.runtime.precision import matmul


def require_strikes(strike: Tensor) -> None:
    """Raise unless `strike` holds at least one finite number."""
    require("strike", strike)
    if not strike.numel():
        raise ValueError("strike must hold at least one strike, got an empty list")


def excess_over(level: Tensor, strike: Tensor, put: bool | Tensor) -> Tensor:
    """Return how far `level` `(draws,)` is in the money, `(draws,)` or `(draws, strikes)`."""
    level, strike = level[:, None] if strike.ndim else level, cast(strike, level)
    if isinstance(put, Tensor):
        return (level - strike) * (1 - 2 * cast(put, level))
    return strike - level if put else level - strike


@built_in
class Struck(Option, Structure):
    """An option that compares one average of prices with a strike, or with several."""

    strike: Tensor

    def __init__(self, strike: Any, maturity: Any, dates: Any, put: bool) -> None:
        super().__init__(maturity, dates)
        hold(self, "strike", strike, most_axes=1)
        self.put = flag("put", put)
        validated(self, Struck.validate_terms)

    def forward(self, prices: Tensor) -> Tensor:
        """Map `prices` `(draws, dates, assets)` to payoffs, `(draws,)` or `(draws, strikes)`."""
        average, flat = self._average(), prices.flatten(1)
        if average.geometric:
            flat = flat.clamp(min=1e-30).log()  # a cash dividend can take a price to 0
        level = matmul(flat, cast(average.weights.flatten(), prices))
        if isinstance(average.known, Tensor):
            level = level + cast(average.known, prices)
        excess = excess_over(level.exp() if average.geometric else level, self.strike, self.put)
        return (excess > 0).to(excess.dtype) if average.digital else excess.relu()

    def average_terms(self) -> Average:
        return self._average()

    def payoff_is_continuous(self) -> bool:
        return not self._average().digital

    def pooling_key(self) -> Hashable:
        return self.schedule.count

    def validate_terms(self) -> None:
        super().validate_terms()
        require_strikes(self.strike)

    def validate_assets(self, assets: int) -> None:
        require_one_asset(self, assets, "; use Basket, whose weights can also pick out one asset")

    def _average(self) -> Average:
        return Average(self.maturity.new_ones(1, 1), [0], self.strike, self.put)
