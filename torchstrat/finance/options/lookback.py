"""Options on the highest or the lowest price."""

from typing import Any

from torch import Tensor

from torchstrat.finance.market.capabilities import built_in
from torchstrat.finance.market.dates import Schedule
from torchstrat.finance.market.numbers import flag, hold
from torchstrat.finance.options.base import Option, require_one_asset
from torchstrat.finance.options.protocols import Extreme
from torchstrat.finance.options.struck import excess_over, require_strikes


@built_in
class Lookback(Option):
    """A call on the highest monitored price, or a put on the lowest.

    With `strike=None`, the call pays the last monitored price less the lowest, and the put the
    highest less the last.

    Args:
        strike: A number, `(strikes,)` or None.
        maturity: In years.
        monitoring: A count n, for times T/n … T, or a list of times. Time 0 counts only if listed.
    """

    strike: Tensor | None

    def __init__(self, strike: Any, maturity: Any, monitoring: Any, put: bool = False) -> None:
        super().__init__(maturity, Schedule("monitoring", monitoring))
        if strike is None:
            self.register_buffer("strike", None)
        else:
            hold(self, "strike", strike, most_axes=1)
        self.put = flag("put", put)
        Lookback.validate_terms(self)

    def forward(self, prices: Tensor) -> Tensor:
        """Map `prices` `(draws, dates, 1)` to payoffs, `(draws,)` or `(draws, strikes)`."""
        path, highest = prices[:, :, 0], self.extreme_terms().highest
        extreme = path.amax(1) if highest else path.amin(1)
        if self.strike is None:
            return extreme - path[:, -1] if highest else path[:, -1] - extreme
        return excess_over(extreme, self.strike, self.put).relu()

    def extreme_terms(self) -> Extreme:
        return Extreme(self.put == (self.strike is None), self.strike)

    def payoff_is_continuous(self) -> bool:
        return True

    def validate_terms(self) -> None:
        super().validate_terms()
        self.require_dates()
        if self.strike is not None:
            require_strikes(self.strike)

    def validate_assets(self, assets: int) -> None:
        require_one_asset(self, assets)
