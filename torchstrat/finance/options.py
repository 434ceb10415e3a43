"""Calls and puts on a price, an average or a basket."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchstrat.finance.base import Option
from torchstrat.finance.dates import TOLERANCE, Schedule
from torchstrat.finance.numbers import hold, require
from torchstrat.runtime import checks
from torchstrat.runtime.precision import matmul


class Average(NamedTuple):
    """What is compared with the strike: `known` + Σ `weights` × prices, with `weights`
    `(dates, assets)`. If `geometric`, the same sum over logs gives its log."""

    weights: Tensor
    known: Tensor | float = 0.0
    geometric: bool = False


class Struck(Option):
    """An option that compares one average of prices with a strike, or with several."""

    strike: Tensor

    def __init__(self, strike: Any, maturity: Any, dates: Any, put: bool) -> None:
        super().__init__(maturity, dates)
        hold(self, "strike", strike, most_axes=1)
        if put not in (True, False):
            raise TypeError(f"put must be True or False, got {put!r}")
        self.put = bool(put)
        Struck._check(self)

    def forward(self, prices: Tensor) -> Tensor:
        """Map `prices` `(draws, dates, assets)` to payoffs, `(draws,)` or `(draws, strikes)`."""
        weights, known, geometric = self._average()
        flat = prices.flatten(1)
        level = matmul(flat.log() if geometric else flat, weights.flatten().to(prices))
        if isinstance(known, Tensor):
            level = level + known.to(prices)
        level = level.exp() if geometric else level
        excess = (level[:, None] if self.strike.ndim else level) - self.strike.to(prices)
        return self._pay(-excess if self.put else excess)

    def _average(self) -> Average:
        return Average(self.maturity.new_ones(1, 1))

    def _pay(self, excess: Tensor) -> Tensor:
        return excess.relu()

    def _check(self) -> None:
        super()._check()
        require("strike", self.strike)
        if not self.strike.numel():
            raise ValueError("strike must hold at least one strike, got an empty list")

    def _check_assets(self, assets: int) -> None:
        if assets != 1:
            raise ValueError(
                f"{type(self).__name__} is written on one asset, but the model has {assets}; "
                "use Basket, whose weights can also pick out one asset"
            )


class European(Struck):
    """Pays max(S_T - strike, 0), or the reverse if `put`. `strike` may be `(strikes,)`."""

    def __init__(self, strike: Any, maturity: Any, put: bool = False) -> None:
        super().__init__(strike, maturity, 1, put)


class Digital(Struck):
    """Pays 1 if S_T is above `strike`, or below it if `put`. `strike` may be `(strikes,)`."""

    def __init__(self, strike: Any, maturity: Any, put: bool = False) -> None:
        super().__init__(strike, maturity, 1, put)

    def _pay(self, excess: Tensor) -> Tensor:
        return (excess > 0).to(excess.dtype)


class Basket(Struck):
    """A call or put on Σ `weights` × S_T. `weights` is `(assets,)`; negative ones make a spread."""

    weights: Tensor

    def __init__(self, strike: Any, maturity: Any, weights: Any, put: bool = False) -> None:
        super().__init__(strike, maturity, 1, put)
        hold(self, "weights", weights, most_axes=1)
        self._check()

    def _average(self) -> Average:
        return Average(self.weights.reshape(1, -1))

    def _underlying(self) -> Tensor:
        return self.weights.reshape(-1)

    def _check(self) -> None:
        super()._check()
        require("weights", self.weights)

    def _check_assets(self, assets: int) -> None:
        if self.weights.numel() != assets:
            raise ValueError(
                f"weights must have one entry for each of the model's {assets} assets, "
                f"got {self.weights.numel()}"
            )


class Asian(Struck):
    """A call or put on an average price, paid at `maturity`.

    Args:
        strike: A number or `(strikes,)`.
        maturity: In years.
        fixings: A count n, for times T/n … T, or a list of times, which may include 0.
        put: Pay on an average below the strike.
        average: `"arithmetic"` or `"geometric"`.
        past: Prices already fixed. Each weighs as much as a future fixing.
        continuous: Average over [0, T] by the trapezoid rule on 0, the fixings and T.
    """

    past: Tensor

    def __init__(
        self,
        strike: Any,
        maturity: Any,
        fixings: Any,
        put: bool = False,
        average: str = "arithmetic",
        past: Any = (),
        continuous: bool = False,
    ) -> None:
        super().__init__(strike, maturity, Schedule("fixings", fixings), put)
        self.average = checks.choice("average", average, ("arithmetic", "geometric"))
        self.continuous = bool(continuous)
        hold(self, "past", past, most_axes=1)
        self._check()

    def times(self) -> Tensor:
        """Return the fixing times `(dates,)`, between 0 and T for a continuous average."""
        times = super().times()
        if not self.continuous:
            return times
        end = [] if self.schedule.count else [self.maturity.reshape(1)]
        return torch.cat([times.new_zeros(1), times, *end])

    def _average(self) -> Average:
        geometric = self.average == "geometric"
        if self.continuous:
            times = self.times()
            # The tolerance only matters at maturity 0, where it keeps the weights defined.
            widths = times.diff() + (self.maturity == 0) * TOLERANCE
            weights = torch.nn.functional.pad(widths, (1, 0)) + torch.nn.functional.pad(
                widths, (0, 1)
            )
            return Average((weights / weights.sum())[:, None], geometric=geometric)
        total = len(self.schedule) + self.past.numel()
        weights = self.schedule.listed.new_full((len(self.schedule), 1), 1 / total)
        if not self.past.numel():
            return Average(weights, geometric=geometric)
        return Average(
            weights, (self.past.log() if geometric else self.past).sum() / total, geometric
        )

    def _check(self) -> None:
        super()._check()
        require("past", self.past, 0, open_low=True)
        if self.continuous and self.past.numel():
            raise ValueError("past cannot be combined with continuous=True, which averages [0, T]")
        if not len(self.schedule) + self.past.numel():
            raise ValueError("fixings must hold at least one date, unless past lists some prices")
