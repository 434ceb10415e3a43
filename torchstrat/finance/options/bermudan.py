"""Early exercise on some dates."""

from typing import Any

import torch
from torch import Tensor

from torchstrat.finance.market.dates import same_time, select
from torchstrat.finance.market.own_code import built_in
from torchstrat.finance.market.rows import read_first, validated
from torchstrat.finance.numerics.regression import Opportunities
from torchstrat.finance.options.base import Observed, Option
from torchstrat.finance.options.on_assets import without_assets
from torchstrat.finance.options.rights import Right
from torchstrat.finance.options.structure import pays_once, structure_of


@built_in
class Bermudan(Right):
    """The right to take `option`'s payoff on any one of some dates.

    On one Black-Scholes asset, a payoff on the day's price is priced by backward induction.
    Elsewhere a rule is learned on separate draws. That gives a lower bound, and the error bar
    reaches up to a dual upper bound.

    Args:
        option: A `European`, `Basket` or `Rainbow`, or your own with one date. Or an `Asian` or a
            `Lookback` on dates, which pays on its fixings so far.
        exercise: A count n, for times T/n … T, or a list of times. Only those listed count.
    """

    def __init__(self, option: Option, exercise: Any) -> None:
        super().__init__(option, "exercise", exercise)
        self.remembers = read_first(option, self._needs_memory)
        continuous = read_first(option, lambda x: structure_of(x).payoff_is_continuous())
        self.can_be_smoothed = bool(continuous) and not self.any_time
        validated(self, Bermudan.validate_terms)

    # What follows is private.

    def exercise_value(self, prices: Tensor) -> Tensor:
        return self.option(prices[:, None])

    def held_to_maturity(self) -> Option | None:
        last, observed = self.schedule(self.maturity)[-1].item(), self.option.times()[-1].item()
        last = last if self.remembers else min(last, observed)
        return self.option if same_time(last, self.maturity.item()) else None

    def opportunities(self, observed: Observed) -> tuple[list[Opportunities], bool]:
        market = self._market(observed, places := self._to_come(observed))
        if self.remembers:
            so_far = structure_of(self.option).payoff_so_far(
                select(observed.prices, 1, self._fixings)
            )
            assert so_far is not None
            paid = self._after_fixings(so_far, places)
        else:
            paid = self.exercise_value(market.prices.flatten(0, 1))
            paid = paid.unflatten(0, market.prices.shape[:2])
        return [market._replace(worth=x) for x in torch.atleast_3d(paid).unbind(2)], paid.ndim == 3

    def _needs_memory(self, option: Option) -> bool:
        """Say whether the payoff depends on earlier fixings, or raise if it cannot be had early."""
        option = without_assets(option)[0]
        dates, structure = len(option.times()), structure_of(option)
        prices = option.maturity.new_ones(1, dates, 1)
        accrues = pays_once(option) and dates and structure.payoff_so_far(prices) is not None
        # A trade that was struck in the past may have only one of several fixings left.
        several = any(len(x.times()) > 1 for x in option.modules() if isinstance(x, Option))
        if dates == 1 and pays_once(option) and not several:
            return False
        if accrues and not self.any_time:
            return True
        more = "" if self.any_time else ", or be an Asian or a Lookback on dates"
        raise ValueError(
            "option must pay once, on the prices of one date, as a European, a Basket or a "
            f"Rainbow does{more}; got a {type(option).__name__} with {dates} dates"
        )
