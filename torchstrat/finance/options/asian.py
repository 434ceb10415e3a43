"""Calls and puts on an average over time."""

from collections.abc import Hashable
from typing import Any

import torch
from torch import Tensor

from torchstrat.finance.market.dates import TOLERANCE, Schedule, joined
from torchstrat.finance.market.grids import Nodes
from torchstrat.finance.market.numbers import copied, hold, require
from torchstrat.finance.market.own_code import built_in
from torchstrat.finance.market.rows import validated
from torchstrat.finance.options.struck import Struck, excess_over
from torchstrat.finance.options.structure import Average
from torchstrat.runtime import checks
from torchstrat.runtime.devices import cast, together


@built_in
class Asian(Struck):
    """A call or put on an average price, paid at `maturity`.

    Args:
        strike: A number or `(strikes,)`.
        maturity: In years.
        fixings: A count n, for times T/n … T, or a list of times, which may include 0.
        put: Pay on an average below the strike.
        average: `"arithmetic"` or `"geometric"`.
        past: Prices already fixed. Each weighs as much as a future fixing.
        continuous: Average over all of [0, T]. `Payoff`, and a model with fixed `steps`, take the
            trapezoid rule on 0, the fixings and T.
        elapsed: The years that a continuous average has already run, over which its mean was that
            of `past`. By default, maturity / fixings for each past price.
    """

    past: Tensor
    elapsed: Tensor | None

    def __init__(
        self,
        strike: Any,
        maturity: Any,
        fixings: Any,
        put: bool = False,
        average: str = "arithmetic",
        past: Any = (),
        continuous: bool = False,
        elapsed: Any = None,
    ) -> None:
        super().__init__(strike, maturity, Schedule("fixings", fixings), put)
        self.average = checks.choice("average", average, ("arithmetic", "geometric"))
        self.continuous = bool(continuous)
        hold(self, "past", past, most_axes=1)
        if elapsed is None:
            self.register_buffer("elapsed", None)
        else:
            hold(self, "elapsed", elapsed)
        validated(self, Asian.validate_terms)

    def times(self) -> Tensor:
        """Return the fixing times `(dates,)`, between 0 and T for a continuous average."""
        times = super().times()
        if not self.continuous:
            return times
        if self._nodes is not None:
            return joined(
                times.new_zeros(1), self._nodes(joined(self.maturity), self.schedule.today)
            )
        return joined(times.new_zeros(1), times, *([] if self.schedule.count else [self.maturity]))

    def on_nodes(self, nodes: Nodes) -> "Asian | None":
        maturity = self.maturity.item()
        if not (self.continuous and maturity):
            return None
        return copied(self).take_nodes(maturity, nodes)

    def remembered(self, prices: Tensor) -> Tensor:
        return self._running_average(prices)[:, :, None]

    def payoff_so_far(self, prices: Tensor) -> Tensor | None:
        if self.continuous:
            return None
        levels = self._running_average(prices)
        paid = (
            excess_over(levels.flatten(), self.strike, self.put).relu().unflatten(0, levels.shape)
        )
        return paid if self.past.numel() else torch.cat([0 * paid[:, :1], paid[:, 1:]], 1)

    def pooling_key(self) -> Hashable:
        return super().pooling_key(), self.average, self.continuous

    def validate_terms(self) -> None:
        super().validate_terms()
        require("past", self.past, 0, open_low=True)
        if not len(self.schedule) + self.past.numel():
            raise ValueError("fixings must hold at least one date, unless past lists some prices")
        if self.elapsed is not None:
            require("elapsed", self.elapsed, 0)
            if not self.continuous or (self.elapsed.item() and not self.past.numel()):
                raise ValueError("elapsed needs continuous=True, and the average so far as past")

    def _average(self) -> Average:
        geometric, past = self.average == "geometric", self.past.numel()
        weights, share = self._continuous_weights() if self.continuous else self._equal_weights()
        history: Tensor | float = 0.0
        if past:
            fixed, share = together(self.past, share)
            history = (fixed.log() if geometric else fixed).mean() * share
        places = list(range(len(weights)))
        return Average(weights[:, None], places, self.strike, self.put, False, history, geometric)

    def _running_average(self, prices: Tensor) -> Tensor:
        """Return that `(draws, 1 + dates)` of the past and the fixings so far."""
        geometric, past = self.average == "geometric", cast(self.past.reshape(-1), prices)
        terms = torch.nn.functional.pad(
            prices[:, :, 0].clamp(min=1e-30).log() if geometric else prices[:, :, 0], (1, 0)
        )
        totals = terms.cumsum(1) + (past.log() if geometric else past).sum()
        counts = torch.arange(terms.shape[1], device=prices.device) + len(past)
        means = totals / counts.clamp(min=1)
        return means.exp() if geometric else means

    def _equal_weights(self) -> tuple[Tensor, Tensor]:
        """Return the weights of the fixings, and that of all the past."""
        total = len(self.schedule) + self.past.numel()
        like = together(self.schedule.listed)[0]
        return like.new_full((len(self.schedule),), 1 / total), like.new_full(
            (), self.past.numel() / total
        )

    def _continuous_weights(self) -> tuple[Tensor, Tensor]:
        times, today = self.times(), self.schedule.today
        spread = today is not None and self._nodes is not None  # over the nodes up to a knot
        if today is not None and not spread:  # the average goes on running from where it began
            times = torch.cat([times[:1], times[1:] + today.to(times) * (times[1:] > 0)])
        # The tolerance only matters at maturity 0, where it keeps the weights defined.
        halves = (times.diff() + (times[-1] == 0) * TOLERANCE * (not self.past.numel())) / 2
        weights = torch.nn.functional.pad(halves, (1, 0)) + torch.nn.functional.pad(halves, (0, 1))
        if today is not None:  # and the time that passes is spent at today's price, in full
            first = 1 if spread else int(self.schedule.listed[:1].eq(0).sum()) + 1
            shift = torch.zeros_like(weights)
            shift[0], shift[first] = (1.0, 0.0) if spread else (0.5, -0.5)
            weights = weights + today.to(weights) * shift
        end = times[-1] + today.to(times) if spread and today is not None else times[-1]
        elapsed = end / max(len(self.schedule), 1) * self.past.numel()
        weights, elapsed = together(weights, elapsed if self.elapsed is None else self.elapsed)
        elapsed = elapsed + (elapsed + weights.sum() == 0)
        total = weights.sum() + elapsed
        return weights / total, elapsed / total
