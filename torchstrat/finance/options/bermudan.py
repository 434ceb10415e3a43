"""Early exercise on some dates."""

from typing import Any

import torch
from torch import Tensor

from torchstrat.finance.market.capabilities import built_in
from torchstrat.finance.market.dates import Schedule, same_time
from torchstrat.finance.options import exercise as rules
from torchstrat.finance.options.base import Observed, Option, Payments, pays_once


@built_in
class Bermudan(Option):
    """The right to take `option`'s payoff on any one of some dates.

    On one Black-Scholes asset it is priced by backward induction. Elsewhere a rule is learned on
    separate draws, so the price is a lower bound. Under a `Process` the rule sees the whole
    state, and the error bar reaches up to a dual upper bound.

    Args:
        option: A `European`, `Basket` or `Rainbow`, or your own with one date.
        exercise: A count n, for times T/n … T, or a list of times. Only those listed count.
    """

    def __init__(self, option: Option, exercise: Any) -> None:
        if not isinstance(option, Option):
            raise TypeError(f"option must be a finance.Option, got {option!r}")
        if len(option.times()) != 1 or not pays_once(option):
            raise ValueError(
                "option must pay once, on the prices of one date, as a European, a Basket or a "
                f"Rainbow does; got a {type(option).__name__} with {len(option.times())} dates"
            )
        super().__init__(option.maturity, Schedule("exercise", exercise))
        self.option = option
        Bermudan.validate_terms(self)

    def forward(self, prices: Tensor) -> Tensor:
        """A Bermudan has no payoff until it has a rule, so this raises."""
        raise ValueError("a Bermudan needs a model to learn its rule from; use price or Payoff")

    def exercise_value(self, prices: Tensor) -> Tensor:
        return self.option(prices[:, None])

    def held_to_maturity(self) -> Option | None:
        last, observed, paid = (
            x.item() for x in (self.times()[-1], self.option.times(), self.maturity)
        )
        return self.option if same_time(min(last, observed), paid) else None

    def learn_rule(self, observed: Observed, hedged: bool) -> list[list[rules.Fit]]:
        found = list(map(rules.learn, self.exercise_chances(observed)[0]))
        return found if hedged else [[fit._replace(hedge=None) for fit in fits] for fits in found]

    def settle_paths(self, observed: Observed) -> Payments:
        outputs, many = self.exercise_chances(observed)
        values = [rules.follow(*pair) for pair in zip(observed.rule, outputs, strict=True)]
        return Payments(dated=(torch.stack(values, 1) if many else values[0])[:, None])

    def exercise_chances(self, observed: Observed) -> tuple[list[rules.Chances], bool]:
        prices, surprises = observed.prices, observed.shocks
        paid = self.exercise_value(prices.flatten(0, 1)).unflatten(0, prices.shape[:2])
        if observed.carry is not None:
            level = prices / observed.carry.exp()
            # The first date is never hedged, but shows how large a surprise usually is.
            before = torch.cat([level[:, :1].mean(0).expand_as(level[:, :1]), level[:, :-1]], 1)
            surprises = (level - before) / before.clamp(min=1e-30)
        found = [
            rules.Chances(prices, observed.states, worth, observed.discounts, surprises)
            for worth in torch.atleast_3d(paid).unbind(2)
        ]
        return found, paid.ndim == 3

    def validate_terms(self) -> None:
        super().validate_terms()
        self.require_dates()
        self.option.validate_terms()

    def validate_assets(self, assets: int) -> None:
        self.option.validate_assets(assets)
