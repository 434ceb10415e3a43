"""What a model is. Subclass it to add your own."""

from typing import Any

import torch
from torch import Tensor

from torchstrat.finance.market.curve import (
    Curve,
    Term,
    accrued,
    curves_of,
    forward_rate,
    hold_term,
    length_of,
    validate_term,
)
from torchstrat.finance.market.numbers import Numbers, hold, require
from torchstrat.finance.market.own_code import built_in, defines
from torchstrat.finance.market.rows import validated
from torchstrat.finance.models.law import Law, law_of
from torchstrat.finance.schemes.grid import Grid, Layout, Trajectory
from torchstrat.runtime import checks
from torchstrat.runtime.devices import cast, together

MOST_ASSETS = 10_000


@built_in
class Model(Numbers):
    """Maps standard normals to prices. A subclass writes `forward`.

    Its parameters, buffers and tensor attributes get Greeks.

    Args:
        spot: Today's price, or `(assets,)` prices.
        rate: The continuously compounded rate that discounts payoffs: a number or a `Curve`.
    """

    spot: Tensor
    rate: Term

    def __init__(self, spot: Any, rate: Any = 0) -> None:
        super().__init__()
        hold(self, "spot", spot, most_axes=1)
        hold_term(self, "rate", rate)
        validated(self, Model.validate_terms)

    @property
    def assets(self) -> int:
        """The number of assets."""
        return length_of(self.spot) or 1

    def dim(self, dates: int) -> int:
        """Return how many normals a path needs; by default one for each date and asset."""
        return dates * self.assets

    def forward(self, normals: Tensor, times: Tensor) -> Tensor:
        """Map `normals` `(draws, dim)` to prices `(draws, dates, assets)`.

        `times` `(dates,)` are positive and increasing. One asset may leave out the last axis.
        """
        raise NotImplementedError(f"{type(self).__name__} must define forward(normals, times)")

    def resolved(self) -> "Model":
        """Return the model that engines are given for this one. It is not public."""
        return self

    def validate_terms(self) -> None:
        """Raise on bad numbers. Called again before pricing, as an optimiser may move them."""
        if not self.spot.numel():
            raise ValueError("spot must hold at least one price, got none")
        checks.count("the number of assets in spot", self.spot.numel(), most=MOST_ASSETS)
        require("spot", self.spot, 0, open_low=True)
        validate_term("rate", self.rate)


@built_in
class GriddedModel(Model, Law):
    """A model that lays out its normals once, so that simulating reads nothing from a device. A
    subclass writes `path_layout`, `trajectory` and `bridge_times`."""

    def forward(self, normals: Tensor, times: Tensor) -> Tensor:
        """Map `normals` `(draws, dim)` to prices `(draws, dates, assets)` at `times` `(dates,)`.
        `Paths(model, times).dim` counts the normals."""
        return self.trajectory(normals, Grid(times, self.path_layout(times.tolist()))).prices

    def path_layout(self, times: list[float]) -> Layout:
        """Return the normals that these dates need."""
        raise NotImplementedError

    def trajectory(
        self, normals: Tensor, grid: Grid, bridged: bool = False, stateful: bool = False
    ) -> Trajectory:
        """Return the paths of `normals` `(draws, dim)`: if `bridged` with their bridges, and if
        `stateful` with any states and shocks."""
        raise NotImplementedError

    def bridge_times(self, horizon: Tensor, today: Tensor | None, length: float) -> Tensor:
        """Return the dates to add up to `horizon`, whose value is `length`, so that the one price
        is a Brownian bridge between them."""
        raise NotImplementedError

    def prices_today(self) -> Tensor:
        """Return the spot, less any dividend that is paid at time 0."""
        return self.spot

    def normal_times(self, times: list[float], steps: list[float]) -> list[tuple[int, float]]:
        """Return each normal's Brownian motion, and the time at which its increment ends, given
        the dates and the ends of a process's `steps`."""
        return [(asset, time) for time in times for asset in range(self.assets)]

    def require_one_asset(self) -> None:
        """Raise if there are several spots."""
        if self.assets != 1:
            name = type(self).__name__
            raise ValueError(f"spot must be a single number under {name}, got {self.assets}")


@built_in
class DividendModel(GriddedModel):
    """A model whose forwards grow at `rate` less `dividend`.

    Attributes:
        is_quanto: Payments are in another currency. `rate` then only discounts them, and the model
            also holds its assets' own `asset_rate`, an `fx_vol` and an `fx_correlation`.
    """

    dividend: Term
    asset_rate: Term
    fx_vol: Tensor
    fx_correlation: Tensor
    is_quanto = False

    def carry_terms(self) -> tuple[Term, Term]:
        """Return the assets' own rate, and the dividend."""
        return self.asset_rate if self.is_quanto else self.rate, self.dividend

    def curves(self) -> list[Curve]:
        """Return those of all the rates and the dividends."""
        return [
            x for term in dict.fromkeys([self.rate, *self.carry_terms()]) for x in curves_of(term)
        ]

    def quanto_slope(self) -> Tensor | None:
        """Return what each drift falls by for a unit of vol, `()` or `(assets,)`, if anything."""
        return torch.mul(*together(self.fx_correlation, self.fx_vol)) if self.is_quanto else None

    def log_carry(self, times: Tensor, today: Tensor | None) -> Tensor:
        """Return the log of forward over spot, `(dates, 1 or assets)`. It leaves out a quanto's
        drift where the vol is random."""
        return torch.sub(*together(*(accrued(x, times, today) for x in self.carry_terms())))

    def quanto_carry(self, carry: Tensor, vol: Term, times: Tensor, today: Tensor | None) -> Tensor:
        """Add a quanto's drift to the `carry`, under a `vol` that depends only on time."""
        if (slope := self.quanto_slope()) is None:
            return carry
        carry, slope, integral = together(carry, slope, accrued(vol, times, today, 2, root=True))
        return carry - slope * integral

    def knows_forwards(self) -> bool:
        """Say whether `forward_prices` are right."""
        return not self.is_quanto

    def forward_prices(self, times: Tensor) -> Tensor:
        """Return the forwards `(dates, assets)`."""
        return torch.mul(*together(self.spot, self.log_carry(times, None).exp()))

    def carry_rate(self, time: Tensor) -> Tensor:
        """Return the instantaneous rate less the dividend, `()` or `(assets,)`, just after the
        0-dim `time`."""
        rate, dividend = (cast(forward_rate(x, time), time) for x in self.carry_terms())
        return rate - dividend

    def validate_terms(self) -> None:
        super().validate_terms()
        validate_term("dividend", self.dividend)
        if self.is_quanto:
            require("fx_vol", self.fx_vol, 0)
            require("fx_correlation", self.fx_correlation, -1, 1)


def prices_today(model: Model) -> Tensor:
    """Return the prices that are observed at time 0, and that the paths start from."""
    return model.prices_today() if isinstance(model, GriddedModel) else model.spot


def layout_of(model: Model, times: list[float]) -> Layout:
    """Return the normals that `model` needs for these dates."""
    kind: type = type(model)
    if isinstance(model, GriddedModel) and not defines(kind, "dim", ("path_layout",)):
        return model.path_layout(times)
    return Layout(checks.count(f"{kind.__name__}.dim(dates)", model.dim(len(times))))


def prices_of(model: Model, normals: Tensor, grid: Grid) -> Tensor:
    """Return the prices `(draws, dates, assets)` of any model."""
    if isinstance(law := law_of(model), GriddedModel):
        return law.trajectory(normals, grid).prices
    own_steps = isinstance(model, GriddedModel)
    times = together(grid.times, model.spot)[0] if own_steps else cast(grid.times, normals)
    prices, shape = model(normals, times), (len(normals), len(times), model.assets)
    if prices.shape != shape and (*prices.shape, 1) != shape:
        raise ValueError(
            f"{type(model).__name__} must return prices of shape (draws, dates, assets) "
            f"= {shape}, got {tuple(prices.shape)}"
        )
    return prices.reshape(shape)


def discounts_of(model: Model, times: Tensor, today: Tensor | None) -> Tensor:
    """Return the discount factors `(dates,)` of `times`."""
    return accrued(model.rate, times.reshape(-1), today)[:, 0].neg().exp()
