"""What a model and an option are. Subclass these to add your own."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchstrat.finance.dates import Schedule
from torchstrat.finance.numbers import hold, require


class Layout(NamedTuple):
    """The normals that a model needs for some dates, and its time steps up to each."""

    dim: int
    passive: int = 0
    steps: tuple[int, ...] = ()


class Model(nn.Module):
    """Maps standard normals to prices. A subclass writes `forward`.

    Its parameters, buffers and tensor attributes get Greeks.

    Args:
        spot: Today's price, or `(assets,)` prices.
        rate: The continuously compounded rate that discounts payoffs.
    """

    spot: Tensor
    rate: Tensor

    def __init__(self, spot: Any, rate: Any = 0) -> None:
        super().__init__()
        hold(self, "spot", spot, most_axes=1)
        hold(self, "rate", rate)
        Model._check(self)

    @property
    def assets(self) -> int:
        """The number of assets."""
        return self.spot.numel()

    def dim(self, dates: int) -> int:
        """Return how many normals a path needs; by default one for each date and asset."""
        return dates * self.assets

    def forward(self, normals: Tensor, times: Tensor) -> Tensor:
        """Map `normals` `(draws, dim)` to prices `(draws, dates, assets)`.

        `times` `(dates,)` are positive and increasing. One asset may leave out the last axis.
        """
        raise NotImplementedError(f"{type(self).__name__} must define forward(normals, times)")

    def _check(self) -> None:
        """Raise on bad numbers. Called again before pricing, as an optimiser may move them."""
        if not self.spot.numel():
            raise ValueError("spot must hold at least one price, got none")
        require("spot", self.spot, 0, open_low=True)
        require("rate", self.rate)

    def _layout(self, times: list[float]) -> Layout:
        return Layout(self.dim(len(times)))

    def _prices(self, normals: Tensor, times: Tensor, layout: Layout) -> Tensor:
        return self(normals, times.to(normals))

    def _discount(self, maturity: Tensor) -> Tensor:
        return torch.exp(-self.rate * maturity.to(self.rate.device))


class Option(nn.Module):
    """Maps prices on some dates to a payment at `maturity`. A subclass writes `forward`.

    Args:
        maturity: In years.
        dates: A count n, for times T/n … T, or a list of times, which may include 0.
    """

    maturity: Tensor

    def __init__(self, maturity: Any, dates: Any = 1) -> None:
        super().__init__()
        hold(self, "maturity", maturity)
        self.schedule = dates if isinstance(dates, Schedule) else Schedule("dates", dates)
        Option._check(self)

    def times(self) -> Tensor:
        """Return the times `(dates,)` at which prices are observed."""
        return self.schedule(self.maturity)

    def forward(self, prices: Tensor) -> Tensor:
        """Map `prices` `(draws, dates, assets)` to undiscounted payoffs, `(draws,)` or
        `(draws, outputs)`."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(prices)")

    def _check(self) -> None:
        require("maturity", self.maturity, 0)
        self.schedule.check(self.maturity)

    def _check_assets(self, assets: int) -> None:
        """Raise unless this option can be written on so many assets."""

    def _underlying(self) -> Tensor | None:
        """Return the weights `(assets,)` of what a barrier watches; None for the only asset."""
        return None
