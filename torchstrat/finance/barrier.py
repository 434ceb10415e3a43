"""Barriers around any option."""

from typing import Any

import torch
from torch import Tensor

from torchstrat.finance.base import Option
from torchstrat.finance.dates import Schedule, merge, select
from torchstrat.finance.numbers import hold, require
from torchstrat.runtime import checks
from torchstrat.runtime.precision import matmul


class Barrier(Option):
    """Pays `option` only if the underlying does (in) or does not (out) reach `level`.

    The underlying is the only asset or, around a `Basket`, the basket's value. Touching the level
    counts as reaching it. Time 0 is monitored only if `monitoring` lists it.

    Args:
        option: Any option, another `Barrier` too.
        level: A number.
        kind: `"up-out"`, `"up-in"`, `"down-out"` or `"down-in"`.
        monitoring: A count n, for times T/n … T, or a list of times.
    """

    level: Tensor

    def __init__(self, option: Option, level: Any, kind: str, monitoring: Any) -> None:
        if not isinstance(option, Option):
            raise TypeError(f"option must be a finance.Option, got {option!r}")
        super().__init__(option.maturity, Schedule("monitoring", monitoring))
        self.option = option
        self.kind = checks.choice("kind", kind, ("up-out", "up-in", "down-out", "down-in"))
        hold(self, "level", level)
        self._check()
        self._kept, places = merge(self._all_times().tolist())
        split = len(places) - len(self.schedule)
        self._paid, self._watched = places[:split], places[split:]

    def times(self) -> Tensor:
        """Return the option's times and the monitoring times together, `(dates,)`."""
        return select(self._all_times(), 0, self._kept)

    def forward(self, prices: Tensor) -> Tensor:
        """Map `prices` `(draws, dates, assets)` to payoffs shaped like the option's."""
        watched, weights = select(prices, 1, self._watched), self._underlying()
        watched = watched[..., 0] if weights is None else matmul(watched, weights.to(prices))
        level = self.level.to(prices)
        reached = (
            watched.amax(1) >= level if self.kind.startswith("up") else watched.amin(1) <= level
        )
        alive = reached if self.kind.endswith("in") else ~reached
        payoff = self.option(select(prices, 1, self._paid))
        return payoff * (alive[:, None] if payoff.ndim == 2 else alive)

    def _all_times(self) -> Tensor:
        return torch.cat([self.option.times(), super().times()])

    def _underlying(self) -> Tensor | None:
        return self.option._underlying()

    def _check(self) -> None:
        super()._check()
        self.option._check()
        require("level", self.level)
        if not len(self.schedule):
            raise ValueError("monitoring must hold at least one date, got none")

    def _check_assets(self, assets: int) -> None:
        self.option._check_assets(assets)
        if assets > 1 and self._underlying() is None:
            raise ValueError(
                f"a Barrier watches one asset or a Basket, but the model has {assets} assets; "
                "put the barrier inside your own option's forward"
            )
