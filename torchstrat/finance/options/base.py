"""What an option is. Subclass it to add your own."""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from torchstrat.finance.market.dates import Schedule, is_after, plus, select
from torchstrat.finance.market.numbers import Numbers, hold, require
from torchstrat.finance.market.own_code import built_in
from torchstrat.finance.market.rows import validated
from torchstrat.runtime import checks
from torchstrat.runtime.devices import cast, together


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


def monitoring_schedule(monitoring: Any, name: str = "monitoring") -> tuple[Schedule, bool]:
    """Return the dates of such an argument, and whether it is continuous."""
    continuous = isinstance(monitoring, str)
    if continuous:
        checks.choice(f"{name}, if it is no count or list,", monitoring, ("continuous",))
    return Schedule(name, 1 if continuous else monitoring), continuous


def require_one_asset(option: Option, assets: int, way_out: str = "") -> None:
    """Raise if the model has several `assets`."""
    if assets != 1:
        name = type(option).__name__
        raise ValueError(f"{name} is written on one asset, but the model has {assets}{way_out}")


def require_option(option: Any) -> None:
    """Raise unless the argument `option` is one."""
    if not isinstance(option, Option):
        raise TypeError(f"option must be a finance.Option, got {option!r}")


class Discounting(NamedTuple):
    """Maps the times `(dates,)` of an option's payments, as it counts them, to their discounts.

    Attributes:
        curve: The same for times from today. Under a short rate it gives `(draws, dates)`.
        lag: By which the payments are delayed.
        elapsed: The time since the option was struck, if that is past. Payments up to today get 0.
    """

    curve: Callable[[Tensor], Tensor]
    lag: Tensor | None = None
    elapsed: Tensor | None = None

    def __call__(self, times: Tensor) -> Tensor:
        times = plus(times.reshape(-1), self.lag)
        if self.elapsed is None:
            return self.curve(times)
        times, elapsed = together(times, self.elapsed)
        discounts = self.curve((times - elapsed).relu())
        return discounts * cast(is_after(times, elapsed), discounts)

    def delayed(self, lag: Tensor | None) -> "Discounting":
        """Return it for payments that are made a further `lag` later."""
        return self if lag is None else self._replace(lag=plus(lag, self.lag))


Levels = tuple[Tensor | None, Tensor | None]  # the lower and the upper one
# Maps levels, an asset and any discounting to the chance (draws, dates) of having touched neither
# level by each date; and with a discounting, to the value of 1 paid at a touch so far.
Touch = Callable[[Levels, int, Discounting | None], tuple[Tensor, Tensor | None]]


def touch_on(whole: Touch, places: list[int]) -> Touch:
    """Return what `whole` says of some of its dates."""

    def touch(*question: Any) -> tuple[Tensor, Tensor | None]:
        chance, value = whole(*question)
        return select(chance, 1, places), None if value is None else select(value, 1, places)

    return touch


class Observed(NamedTuple):
    """What the paths show on an option's dates.

    Attributes:
        prices: `(draws, dates, assets)`.
        discounts: `(dates,)`, or `(draws, dates)` under a short rate.
        discounting: Gives them for any other times.
        touch: For an option that watches continuously.
        extreme: For that option too. It maps True to the highest price `(draws,)` up to the last
            date, and False to the lowest.
        past: How many of the first dates have been fixed already.
        rules: What an option with early exercise has learned from separate draws.
        states: A process's, `(draws, dates to come, states)`, for an option that learns.
        shocks: For that option too, `(draws, dates to come, assets + states)`: changes of the
            prices and of any states since the date before, whose mean is exactly 0.
    """

    prices: Tensor
    discounts: Tensor
    discounting: Discounting
    touch: Touch | None = None
    extreme: Callable[[bool], Tensor] | None = None
    past: int = 0
    rules: Any = None
    states: Tensor | None = None
    shocks: Tensor | None = None

    @classmethod
    def undiscounted(cls, prices: Tensor) -> "Observed":
        """Return these `prices`, with no interest."""
        ones = Discounting(lambda times: prices.new_ones(len(times)))
        return cls(prices, prices.new_ones(prices.shape[1]), ones)

    def on(self, places: list[int]) -> "Observed":
        """Return what is seen on some of the dates."""
        prices, discounts = select(self.prices, 1, places), select(self.discounts, -1, places)
        touch, past = (
            self.touch and touch_on(self.touch, places),
            sum(x < self.past for x in places),
        )
        return Observed(prices, discounts, self.discounting, touch, self.extreme, past)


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
