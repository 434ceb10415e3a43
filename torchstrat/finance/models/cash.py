"""What several models share: correlated assets, and cash dividends."""

from typing import Any, Self

import torch
from torch import Tensor
from torch.nn import ModuleList

from torchstrat.finance.market.batch import Batch, side_by_side
from torchstrat.finance.market.curve import length_of, of_assets
from torchstrat.finance.market.dates import merge, select
from torchstrat.finance.market.numbers import as_numbers, hold, holds_batch, replaced, require
from torchstrat.finance.market.own_code import built_in, is_own_code
from torchstrat.finance.models.base import DividendModel
from torchstrat.finance.models.law import Traits
from torchstrat.finance.models.process import Process
from torchstrat.finance.numerics.correlation import (
    SINGULAR,
    full_matrix,
    is_singular,
    of_some,
    singular_root,
)
from torchstrat.finance.schemes.grid import Grid
from torchstrat.runtime.devices import cast, together
from torchstrat.runtime.operations import smooth_op

FIXED = "the grid and any fit do not move with {}, so the price has no derivative in it"


@built_in
class CashModel(DividendModel):
    """A model of assets with any `correlation`, whose prices also drop by any `cash_amounts`
    `(dividends, 1 or assets)` at `cash_times`."""

    correlation: Tensor | None
    _singular_root: Tensor | None
    cash_times: Tensor | None
    cash_amounts: Tensor | None
    of_each_asset: tuple[str, ...] = ("vol",)  # further terms that may differ between the assets

    def prices_today(self) -> Tensor:
        return self.spot_less_cash()

    def spot_less_cash(self) -> Tensor:
        """Return the spot, less any dividend that is paid at time 0."""
        if self.cash_amounts is None or not self._paid_today:
            return self.spot
        spot, amounts = together(self.spot, select(self.cash_amounts, 0, self._paid_today))
        return spot - amounts.sum(0).squeeze(0)

    def dividend_times(self) -> list[float]:
        """Return the times at which cash is paid."""
        return [] if self.cash_times is None else self.cash_times.tolist()

    def regime(self) -> list[Tensor]:
        """A singular correlation has a root that was found once."""
        if self.correlation is None:
            return [self.spot_less_cash() > 0]
        return [
            self.spot_less_cash() > 0,
            self.correlation * is_singular(self.correlation, self.assets),
        ]

    def on_assets(self, assets: tuple[int, ...]) -> Self | None:
        if is_own_code(self):  # a subclass may hold more for each asset
            return None
        names = *self.of_each_asset, "dividend", *("fx_vol", "fx_correlation") * self.is_quanto
        parts = {x: of_assets(getattr(self, x), assets) for x in names}
        parts["spot"] = select(self.spot.expand(self.assets), 0, list(assets)).squeeze(0)
        twin = replaced(self, correlation=of_some(self.correlation, assets), **parts)
        if self.cash_amounts is not None and self.cash_amounts.shape[1] > 1:
            twin = replaced(twin, cash_amounts=select(self.cash_amounts, 1, list(assets)))
        if self._singular_root is None:
            return twin
        root = None if twin.correlation is None else singular_root(twin.correlation, len(assets))
        return replaced(twin, _singular_root=root)

    def cash_at(self, ends: list[float]) -> list[Tensor | None]:
        """Return what is paid `(1 or assets,)` at each of these times after today, if anything."""
        if self.cash_times is None or self.cash_amounts is None:
            return [None] * len(ends)
        places, paid = merge([*ends, *self.cash_times.tolist()])[1], dict[int, Any]()
        for place, amount in zip(places[len(ends) :], self.cash_amounts, strict=True):
            paid[place] = paid.get(place, 0) + amount
        return [paid.pop(place, None) for place in places[: len(ends)]]

    def forward_prices(self, times: Tensor) -> Tensor:
        """They leave out that a price cannot drop below 0."""
        if self.cash_times is None or self.cash_amounts is None:
            return super().forward_prices(times)
        places = torch.tensor(merge([*times.tolist(), *self.cash_times.tolist()])[1], device="cpu")
        carry, before, spot, amounts = together(
            *(self.log_carry(x, None) for x in (times, self.cash_times)),
            self.spot,
            self.cash_amounts,
        )
        paid = cast(places[: len(times), None] >= places[len(times) :], amounts)
        return (spot - paid @ (amounts / before.exp())) * carry.exp()

    def validate_market(self) -> None:
        """Raise on a bad correlation or a bad dividend."""
        if self.correlation is not None:
            self._singular_root = singular_root(self.correlation, self.assets)
        if self.cash_times is None or self.cash_amounts is None:
            return
        require("each time in cash_dividends", self.cash_times, 0)
        require("each amount in cash_dividends", self.cash_amounts, 0)
        if self.cash_amounts.shape[1] not in (1, self.assets):
            raise ValueError(
                f"each amount in cash_dividends must be a number or hold one for each of the "
                f"{self.assets} assets, got {self.cash_amounts.shape[1]}"
            )
        self._paid_today = [i for i, time in enumerate(self.cash_times.tolist()) if not time]
        today = self.spot_less_cash()
        require("spot less the cash_dividends at time 0", today, 0, open_low=True)

    def _hold_market(self, correlation: Any, pairs: Any) -> None:
        if correlation is None:
            self.correlation = None
        else:
            hold(self, "correlation", correlation, most_axes=2)
        self.register_buffer("_singular_root", None, persistent=False)
        try:
            times, amounts = (
                zip(*pairs, strict=True) if pairs is not None and len(pairs) else ((), ())
            )
        except (TypeError, ValueError):
            raise TypeError(
                f"cash_dividends must be a list of (time, amount) pairs, got {pairs!r}"
            ) from None
        if not times:
            self.cash_times = self.cash_amounts = None
            return
        hold(self, "cash_times", as_numbers("cash_dividends", list(times)), most_axes=1)
        if holds_batch(amounts):
            values = side_by_side(amounts).values
            hold(self, "cash_amounts", Batch(values.reshape(*values.shape[:2], -1)), most_axes=2)
            return
        rows = [as_numbers("cash_dividends", amount).reshape(-1) for amount in amounts]
        if len({len(row) for row in rows} - {1}) > 1:
            raise ValueError(
                "the amounts in cash_dividends must be numbers, or lists of one length"
            )
        rows = list(torch.broadcast_tensors(*together(*rows)))
        hold(self, "cash_amounts", torch.stack(rows), most_axes=2)


@built_in
class CashProcess(Process, CashModel):
    """Such a model that takes time steps."""

    def root(self) -> Tensor | None:
        """Return R with R Rᵀ the correlation, or None for one asset."""
        if self.assets == 1 or self._singular_root is not None:
            return None if self.assets == 1 else self._singular_root
        none = torch.zeros((), dtype=torch.float64, device="cpu")
        return _cholesky(none if self.correlation is None else self.correlation, self.assets)

    def all_knots(self) -> tuple[float, ...]:
        return tuple(sorted({*self.knots, *self.dividend_times()}))

    def cash_on_steps(self, grid: Grid) -> list[Tensor | None]:
        if self.cash_times is None:
            return super().cash_on_steps(grid)
        today = 0.0 if grid.today is None else grid.today.item()
        return self.cash_at([x + today for x in grid.step_times().tolist()])

    def on_assets(self, assets: tuple[int, ...]) -> Self | None:
        twin = super().on_assets(assets)
        return twin and replaced(twin, factors=self.factors // self.assets * len(assets))

    def validate_terms(self) -> None:
        super().validate_terms()
        for name in (*self.of_each_asset, "dividend"):
            term = getattr(self, name)
            if isinstance(term, Tensor | ModuleList) and length_of(term) not in (None, self.assets):
                raise ValueError(
                    f"{name} must be one term, or one for each of the {self.assets} spots, got "
                    f"{length_of(term)}"
                )
        self.validate_market()

    def model_traits(self) -> Traits:
        singular = () if self._singular_root is None else (SINGULAR,)
        return (
            super()
            .model_traits()
            ._replace(
                jumps=self.cash_times is not None,
                unlisted=("cash_",),
                frozen=(*singular, ("cash_times", FIXED.format("cash_times"))),
                symmetric=("correlation",),
            )
        )


@smooth_op
def _cholesky(correlation: Tensor, assets: int) -> Tensor:
    return torch.linalg.cholesky_ex(full_matrix(correlation, assets)).L
