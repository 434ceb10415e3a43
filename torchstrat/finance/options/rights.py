"""What the rights to end a trade on some dates share."""

import itertools
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstrat.finance.market.dates import Schedule, counts_up_to, joined, merge, select
from torchstrat.finance.market.own_code import built_in
from torchstrat.finance.numerics.regression import Opportunities
from torchstrat.finance.numerics.stopping import follow
from torchstrat.finance.options.base import Observed, Option, Payments, require_option
from torchstrat.finance.options.structure import EarlyExercise, Structure, structure_of

_OF_MARGINS = 8  # times a width in the log-price; at a usual vol that is an eighth of them


@built_in
class Right(Option, Structure, EarlyExercise):
    """A right on an `option`, which may be used on the dates of its own schedule. If it
    `remembers`, its dates are also the option's. A subclass writes `opportunities`."""

    def __init__(self, option: Option, name: str, dates: Any) -> None:
        require_option(option)
        super().__init__(option.maturity, Schedule(name, dates))
        self.option = option

    def times(self) -> Tensor:
        """Return the times `(dates,)` at which prices are observed."""
        return select(self._all_times(), 0, self._kept) if self.remembers else super().times()

    def forward(self, prices: Tensor) -> Tensor:
        """There is no payoff until there is a rule, so this raises."""
        name = type(self).__name__
        raise ValueError(f"a {name} needs a model to learn its rule from; use price or Payoff")

    # What follows is private.

    def early_exercise(self) -> EarlyExercise:
        return self

    def exercise_places(self) -> list[int]:
        return self._chances if self.remembers else list(range(len(self.times())))

    def underlying(self) -> Option:
        return self.option

    def needs_paths(self) -> bool:
        return True

    def settle_paths(self, observed: Observed) -> Payments:
        return Payments(dated=self.smooth_value(observed, 0.0)[:, None])

    def smooth_value(self, observed: Observed, width: float) -> Tensor:
        outputs, many = self.smooth_opportunities(observed, width)
        rules = observed.rules or [None] * len(outputs)  # a trade that has ended needs none
        pairs = zip(rules, outputs, strict=True)
        values = [self.side * follow(rule, paths, _OF_MARGINS * width) for rule, paths in pairs]
        return torch.stack(values, 1) if many else values[0]

    def smooth_opportunities(
        self, observed: Observed, width: float
    ) -> tuple[list[Opportunities], bool]:
        """Return the `opportunities`, with the option's own jumps spread over the `width`."""
        return self.opportunities(observed)

    def validate_terms(self) -> None:
        super().validate_terms()
        self.require_dates()
        self.option.validate_terms()
        if self.remembers:
            times, count = self._all_times().tolist(), len(self.option.times())
            self._kept, places = merge(times, preferred=range(count))
            self._fixings, self._chances = places[:count], sorted(set(places[count:]))

    def validate_assets(self, assets: int) -> None:
        self.option.validate_assets(assets)

    def _all_times(self) -> Tensor:
        return joined(self.option.times(), super().times())

    def _to_come(self, observed: Observed) -> list[int]:
        """Return the places of the opportunities that are left, or else that of the last."""
        places = self._chances if self.remembers else list(range(observed.prices.shape[1]))
        return [x for x in places if x >= observed.past] or places[-1:]

    def _after_fixings(self, values: Tensor, places: list[int]) -> Tensor:
        """Return what the option's `values` `(draws, 1 + its dates, ...)` are at these `places`,
        with the dates first."""
        return select(values, 1, counts_up_to(self._fixings, places)).transpose(0, 1)

    def _market(
        self, observed: Observed, places: list[int], memory: Tensor | None = None
    ) -> Opportunities:
        """Return what a rule sees at these `places`, but for the amounts."""
        prices = select(observed.prices, 1, places).transpose(0, 1)
        discounts = observed.discounts
        if (lag := self.payment_lag()) is not None:
            discounts = observed.discounting.delayed(lag)(self.times())
        discounts = torch.atleast_2d(select(discounts, -1, places)).T
        states, shocks, later = (
            observed.states,
            observed.shocks,
            [x - observed.past for x in places],
        )
        states = None if states is None else select(states, 1, later).transpose(0, 1)
        if shocks is not None:
            shocks = _between(shocks.transpose(0, 1), later)
        if self.remembers:
            if memory is None:
                memory = self._memory(select(observed.prices, 1, self._fixings))
            memory = self._after_fixings(memory, places)
            states = memory if states is None else torch.cat([states, memory], 2)
            shocks = None if shocks is None else pad(shocks, (0, memory.shape[2]))
        return Opportunities(prices, states, prices[:, :, 0], discounts, shocks)

    def _memory(self, prices: Tensor) -> Tensor:
        """An option that does not say what it remembers gets each asset's last fixing, and its
        lowest, highest and mean."""
        if (stated := structure_of(self.option).remembered(prices)) is not None:
            return stated
        counts = torch.arange(1, prices.shape[1] + 1, device=prices.device)[:, None]
        parts = prices, prices.cummin(1).values, prices.cummax(1).values, prices.cumsum(1) / counts
        return pad(torch.cat(parts, 2), (0, 0, 1, 0))


def _between(shocks: Tensor, places: list[int]) -> Tensor:
    """Add up `shocks` `(dates, ...)` from each of the `places` to the next."""
    if all(y == x + 1 for x, y in itertools.pairwise(places)):
        return shocks[places[0] + 1 : places[-1] + 1]
    return select(shocks.cumsum(0), 0, places).diff(dim=0)
