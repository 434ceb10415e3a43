"""Payments that are made some time after they are fixed."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchstrat.finance.market.dates import plus
from torchstrat.finance.market.numbers import hold, require
from torchstrat.finance.market.own_code import built_in
from torchstrat.finance.market.rows import validated
from torchstrat.finance.options.base import Observed, Option
from torchstrat.finance.options.structure import (
    Average,
    Extreme,
    LineFormula,
    Vanilla,
    line_formula_of,
    sorting_key_of,
)
from torchstrat.finance.options.wrapper import Wrapper


@built_in
class Delayed(Wrapper):
    """`option`, with every payment made `lag` years after its date. The fixings and the `maturity`
    stay where they are, and the option keeps its engine."""

    lag: Tensor

    def __init__(self, option: Option, lag: Any) -> None:
        super().__init__(option)
        hold(self, "lag", lag)
        validated(self, Delayed.validate_terms)

    # What follows is private.

    def seen(self, observed: Observed) -> Observed:
        discounting = observed.discounting.delayed(self.lag)
        return observed._replace(discounts=discounting(self.times()), discounting=discounting)

    def payment_lag(self) -> Tensor:
        return plus(self.lag, self.inner.payment_lag())

    def time_shift(self) -> Tensor:
        return self.lag

    def vanilla_terms(self) -> Vanilla | None:
        return self.inner.vanilla_terms()

    def average_terms(self) -> Average | None:
        average = self.inner.average_terms()
        return None if average is None or average.pays_at_touch() else average

    def extreme_terms(self) -> Extreme | None:
        return self.inner.extreme_terms()

    def line_formula(self) -> LineFormula | None:
        if (inner := line_formula_of(self.option)) is None:
            return None
        return lambda logs, slopes, discounting: inner(logs, slopes, discounting.delayed(self.lag))

    def sorting_formula(self) -> Callable[..., Tensor] | None:
        return sorting_key_of(self.option)

    def validate_terms(self) -> None:
        super().validate_terms()
        require("lag", self.lag, 0)
