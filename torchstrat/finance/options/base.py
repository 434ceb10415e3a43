"""What an option is. Subclass it to add your own."""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from torchstrat.finance.market.dates import Schedule, select
from torchstrat.finance.market.numbers import Numbers, hold, require
from torchstrat.finance.market.own_code import built_in
from torchstrat.finance.market.rows import validated
from torchstrat.runtime import checks


@built_in
class Option(Numbers):
    """Maps prices on some dates to payments. A subclass writes `forward`, for one payment at
    `maturity`, or `cash_flows`, for one on each date.

    Args:
        maturity: In years.
        dates: A count n, for times T/n … T, or a list of times, which may include 0.
    """

    maturity: Tensor

    def __init__(self, maturity: Any, dates: Any = 1) -> None:
        super().__init__()
        hold(self, "maturity", maturity)
        self.schedule = dates if isinstance(dates, Schedule) else Schedule("dates", dates)
        validated(self, Option.validate_terms)

    def times(self) -> Tensor:
        """Return the times `(dates,)` at which prices are observed."""
        return self.schedule(self.maturity)

    def forward(self, prices: Tensor) -> Tensor:
        """Map `prices` `(draws, dates, assets)` to undiscounted payoffs, `(draws,)` or
        `(draws, outputs)`. By default, the sum of the cash flows."""
        return self.cash_flows(prices).sum(1)

    def cash_flows(self, prices: Tensor) -> Tensor:
        """Map `prices` `(draws, dates, assets)` to undiscounted payments `(draws, dates)`."""
        raise NotImplementedError(
            f"{type(self).__name__} must define forward(prices) or cash_flows(prices)"
        )

    def validate_terms(self) -> None:
        """Raise on bad numbers. Called again before pricing, as an optimiser may move them."""
        require("maturity", self.maturity, 0)
        self.schedule.check(self.maturity)

    def validate_assets(self, assets: int) -> None:
        """Raise unless this option can be written on so many assets."""

    def barrier_weights(self) -> Tensor | None:
        """Return the weights `(assets,)` of what a barrier watches; None for the only asset."""
        return None

    def require_dates(self) -> None:
        """Raise if the schedule is empty."""
        if not len(self.schedule):
            raise ValueError(f"{self.schedule.name} must hold at least one date, got none")


def monitoring_schedule(monitoring: Any) -> tuple[Schedule, bool]:
    """Return the dates of an argument `monitoring`, and whether it is continuous."""
    continuous = isinstance(monitoring, str)
    if continuous:
        checks.choice("monitoring, if it is no count or list,", monitoring, ("continuous",))
    return Schedule("monitoring", 1 if continuous else monitoring), continuous


def require_one_asset(option: Option, assets: int, way_out: str = "") -> None:
    """Raise if the model has several `assets`."""
    if assets != 1:
        name = type(option).__name__
        raise ValueError(f"{name} is written on one asset, but the model has {assets}{way_out}")


# A lower and an upper level, either of which may be None, to the chance (draws, dates) of having
# touched neither by each date, and to the value today (draws, dates) of 1 paid at a touch so far.
Touch = Callable[[tuple[Tensor | None, Tensor | None], bool], tuple[Tensor, Tensor | None]]


def touch_on(whole: Touch, places: list[int]) -> Touch:
    """Return what `whole` says of some of its dates."""

    def touch(levels: Any, valued: bool) -> tuple[Tensor, Tensor | None]:
        chance, value = whole(levels, valued)
        return select(chance, 1, places), None if value is None else select(value, 1, places)

    return touch


class Observed(NamedTuple):
    """What the paths show on an option's dates.

    Attributes:
        prices: `(draws, dates, assets)`.
        discounts: `(dates,)`, or `(draws, dates)` under a short rate.
        touch: For an option that watches continuously. Its last argument asks for the value.
        rules: What an option with early exercise has learned from separate draws.
        states: A process's, `(draws, dates, states)`, for an option that learns.
        shocks: For that option too, `(draws, dates, assets + states)`: changes of the prices and of
            any states since the date before, whose mean is exactly 0.
        extreme: Maps True to the highest price `(draws,)` up to the last date, and False to the
            lowest, for an option that watches continuously.
    """

    prices: Tensor
    discounts: Tensor
    touch: Touch | None = None
    rules: Any = None
    states: Tensor | None = None
    shocks: Tensor | None = None
    extreme: Callable[[bool], Tensor] | None = None

    def on(self, places: list[int]) -> "Observed":
        """Return what is seen on some of the dates."""
        prices, discounts = select(self.prices, 1, places), select(self.discounts, -1, places)
        touch = self.touch and touch_on(self.touch, places)
        return Observed(prices, discounts, touch, extreme=self.extreme)


class Payments(NamedTuple):
    """What is paid at maturity, undiscounted, `(draws,)` or `(draws, outputs)`; and what is paid
    on each date, discounted, `(draws, dates)` or `(draws, dates, outputs)`."""

    final: Tensor | None = None
    dated: Tensor | None = None

    def total(self, discount: Tensor) -> Tensor:
        """Return their value today, given the maturity's `discount`, `()` or `(draws,)`."""
        if self.final is None:
            assert self.dated is not None
            return self.dated.sum(1)
        final = self.final * per_row(discount, self.final)
        return final if self.dated is None else final + per_row(self.dated.sum(1), final)


def per_row(column: Tensor, values: Tensor) -> Tensor:
    """Return `column` `(draws,)` shaped to go with `values`, which may have an axis of outputs."""
    return column[:, None] if values.ndim > column.ndim > 0 else column
