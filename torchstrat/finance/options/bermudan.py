"""Early exercise on some dates."""

from typing import Any

import torch
from torch import Tensor

from torchstrat.finance.market.dates import Schedule, same_time
from torchstrat.finance.market.own_code import built_in
from torchstrat.finance.market.rows import read_first, validated
from torchstrat.finance.numerics import regression
from torchstrat.finance.numerics.regression import Opportunities
from torchstrat.finance.options.base import Observed, Option, Payments
from torchstrat.finance.options.structure import EarlyExercise, Structure, pays_once


@built_in
class Bermudan(Option, Structure, EarlyExercise):
    """The right to take `option`'s payoff on any one of some dates.

    On one Black-Scholes asset it is priced by backward induction. Elsewhere a rule is learned on
    separate draws. That gives a lower bound, and the error bar reaches up to a dual upper bound.

    Args:
        option: A `European`, `Basket` or `Rainbow`, or your own with one date.
        exercise: A count n, for times T/n … T, or a list of times. Only those listed count.
    """

    def __init__(self, option: Option, exercise: Any) -> None:
        if not isinstance(option, Option):
            raise TypeError(f"option must be a finance.Option, got {option!r}")
        if (dates := read_first(option, lambda x: len(x.times()))) != 1 or not pays_once(option):
            raise ValueError(
                "option must pay once, on the prices of one date, as a European, a Basket or a "
                f"Rainbow does; got a {type(option).__name__} with {dates} dates"
            )
        super().__init__(option.maturity, Schedule("exercise", exercise))
        self.option = option
        validated(self, Bermudan.validate_terms)

    def forward(self, prices: Tensor) -> Tensor:
        """A Bermudan has no payoff until it has a rule, so this raises."""
        raise ValueError("a Bermudan needs a model to learn its rule from; use price or Payoff")

    def early_exercise(self) -> EarlyExercise:
        return self

    def exercise_value(self, prices: Tensor) -> Tensor:
        return self.option(prices[:, None])

    def held_to_maturity(self) -> Option | None:
        last, observed, paid = (
            x.item() for x in (self.times()[-1], self.option.times(), self.maturity)
        )
        return self.option if same_time(min(last, observed), paid) else None

    def underlying(self) -> Option:
        return self.option

    def needs_paths(self) -> bool:
        return True

    def settle_paths(self, observed: Observed) -> Payments:
        outputs, many = self.opportunities(observed)
        values = [regression.follow(*pair) for pair in zip(observed.rules, outputs, strict=True)]
        return Payments(dated=(torch.stack(values, 1) if many else values[0])[:, None])

    def opportunities(self, observed: Observed) -> tuple[list[Opportunities], bool]:
        prices, states, shocks = (
            x if x is None else x.transpose(0, 1)
            for x in (observed.prices, observed.states, observed.shocks)
        )
        assert prices is not None
        paid = self.exercise_value(prices.flatten(0, 1)).unflatten(0, prices.shape[:2])
        discounts = torch.atleast_2d(observed.discounts).T
        shocks = shocks if shocks is None else shocks[1:]
        outputs = [
            Opportunities(prices, states, worth, discounts, shocks)
            for worth in torch.atleast_3d(paid).unbind(2)
        ]
        return outputs, paid.ndim == 3

    def validate_terms(self) -> None:
        super().validate_terms()
        self.require_dates()
        self.option.validate_terms()

    def validate_assets(self, assets: int) -> None:
        self.option.validate_assets(assets)
