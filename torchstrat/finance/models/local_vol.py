"""Local volatility."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchstrat.finance.dupire.fits import Fits
from torchstrat.finance.market.curve import hold_term, of_assets
from torchstrat.finance.market.dates import select
from torchstrat.finance.market.grids import Nodes
from torchstrat.finance.market.numbers import Numbers, replaced
from torchstrat.finance.market.own_code import built_in
from torchstrat.finance.market.rows import validated
from torchstrat.finance.market.surface import VolSurface
from torchstrat.finance.models.cash import FIXED, CashProcess
from torchstrat.finance.models.law import Traits
from torchstrat.finance.models.process import EQUATION
from torchstrat.finance.numerics.splines import SplineSurface, table_at, vols_of
from torchstrat.finance.schemes.equation import Equation
from torchstrat.finance.schemes.grid import Grid, Layout
from torchstrat.finance.schemes.local_vol import LocalVolEquation, called, loadings
from torchstrat.finance.schemes.tabulated import table_size
from torchstrat.runtime.devices import cast, together
from torchstrat.runtime.operations import smooth_op


@built_in
class LocalVol(CashProcess):
    """Assets whose volatilities are functions of time and of their own prices. The state is the
    log-prices, which take one normal each in a step.

    Args:
        spot: A number or `(assets,)`.
        vol: A `VolSurface`, to which a local volatility is fitted. Or a function or an
            `nn.Module` that maps a 0-dim time and prices `(draws,)` to volatilities `(draws,)`, or
            to one for all; a module's parameters train through `price`. With several spots, a
            list with one of these for each.
        rate, dividend, correlation, cash_dividends: As for `BlackScholes`.
        steps, knots: As for `Process`.
    """

    vol_shift: Tensor

    def __init__(
        self,
        spot: Any,
        vol: Any,
        rate: Any = 0,
        dividend: Any = 0,
        steps: int | None = None,
        *,
        correlation: Any = None,
        cash_dividends: Any = (),
        knots: Any = (),
    ) -> None:
        super().__init__(spot, rate, steps=steps, knots=knots)
        self.factors = self.assets
        hold_term(self, "dividend", dividend, most_axes=int(self.assets > 1))
        self._hold_market(correlation, cash_dividends)
        self.hold_vol(vol)
        validated(self, LocalVol.validate_terms)

    def initial_state(self) -> Tensor:
        return self.spot_less_cash().log().reshape(-1)

    def drift(self, time: Tensor, state: Tensor) -> Tensor:
        vols, slope = self._vols_at(time, state), self.quanto_slope()
        return self.carry_rate(time) - vols * (
            vols / 2 + (0 if slope is None else cast(slope, vols))
        )

    def diffusion(self, time: Tensor, state: Tensor) -> Tensor:
        return loadings(self._vols_at(time, state), self.root())

    # What follows is private.

    def hold_vol(self, vol: Any) -> None:
        """Store each asset's `vol`, which is yet to be fitted."""
        self.vol, self._fits = _checked_vol(vol, self.assets), Fits()
        # With no quotes, vega is the derivative in this parallel shift of the surface.
        zero = torch.zeros((), dtype=torch.float64, device="cpu")
        self.register_buffer("vol_shift", zero, persistent=False)

    def validate_terms(self) -> None:
        super().validate_terms()
        self._fits = self._fits.renewed(self, self.surfaces())

    def on_assets(self, assets: tuple[int, ...]) -> Self | None:
        if (twin := super().on_assets(assets)) is None:
            return None
        shift, fits = of_assets(self.vol_shift, assets), self._fits.on_assets(assets)
        return replaced(twin, vol_shift=shift, _fits=fits)

    def keep_fit(self) -> None:
        """From now on, follow the numbers by the fit's derivatives, and do not fit again."""
        self._fits = self._fits._replace(kept=True)

    def surfaces(self) -> list[Any]:
        """Return each asset's `vol`."""
        return list(self.vol) if isinstance(self.vol, nn.ModuleList) else [self.vol]

    @smooth_op
    def splines(self, like: Tensor) -> SplineSurface | None:
        """Return the local volatility of any assets that have quotes, for states like `like`."""
        self._fits = self._fits.renewed(self, self.surfaces())
        surface = self._fits.splines(self, self.surfaces()) if self._fits.fits else None
        return surface and SplineSurface(*(cast(x, like) for x in surface))

    def vols(self, time: Tensor, state: Tensor, table: Tensor | None) -> Tensor:
        """Return the volatilities `(draws, assets)`, given the `table` of any that have quotes."""
        logs, quoted = state.T[: self.assets], list(self._fits.fits)
        vols = logs if table is None else vols_of(table, select(logs, 0, quoted))
        if len(quoted) < self.assets:
            fitted = iter(vols)
            rows = [
                next(fitted) if asset in quoted else _valid(called(vol, time, logs[asset].exp()))
                for asset, vol in enumerate(self.surfaces())
            ]
            vols = rows[0][None] if len(rows) == 1 else torch.stack(rows)
        return vols.T + cast(self.vol_shift, state)

    def all_knots(self) -> tuple[float, ...]:
        return tuple(sorted({*super().all_knots(), *self._fits.maturities()}))

    def equation(self) -> Equation:
        changed = self.overrides(*EQUATION, since=LocalVol)
        return super().equation() if changed else LocalVolEquation(self)

    def path_layout(self, times: list[float], nodes: Nodes | None = None) -> Layout:
        """Euler's steps would overshoot the bumps of a fitted surface, so even fixed steps are
        tabulated there."""
        layout = super().path_layout(times, nodes)
        if nodes is not None or not self._fits.fits:
            return layout
        grid = Grid(torch.tensor(times, dtype=torch.float64, device="cpu"), layout)
        return layout._replace(
            table=table_size(self.equation().local(), grid, together(self.spot)[0])
        )

    def exact_carry(self, grid: Grid) -> Tensor | None:
        changed = self.overrides(*EQUATION, since=LocalVol) or self.cash_times is not None
        return None if changed or self.is_quanto else self.log_carry(grid.times, grid.today)

    def model_traits(self) -> Traits:
        quoted = [x for x, module in self.named_modules() if isinstance(module, VolSurface)]
        fixed = [f"{x}.{y}" for x in quoted for y in ("maturities", "strikes")]
        all_quoted = all(isinstance(x, VolSurface) for x in self.surfaces())
        traits = super().model_traits()
        return traits._replace(
            vol=("vol" if all_quoted else "vol_shift", 1),
            per_asset=("vol_shift", "dividend"),
            unlisted=("vol", "cash_"),
            frozen=(*traits.frozen, *((x, FIXED.format(x)) for x in fixed)),
            any_dtype=() if self.overrides(*EQUATION, since=LocalVol) else ("vol.",),
            fitted=bool(quoted),
            separable=not self.overrides(*EQUATION, since=LocalVol),
        )

    def _vols_at(self, time: Tensor, state: Tensor) -> Tensor:
        splines = self.splines(state)
        return self.vols(time, state, splines and table_at(splines, time))


@built_in
class _Function(Numbers):
    """Holds a plain function in a list of modules."""

    def __init__(self, function: Callable[[Tensor, Tensor], Any]) -> None:
        super().__init__()
        self.function = function

    def forward(self, time: Tensor, prices: Tensor) -> Any:
        return self.function(time, prices)


def _checked_vol(vol: Any, assets: int) -> Any:
    listed = isinstance(vol, list | tuple | nn.ModuleList)
    each = list(vol) if listed else [vol]
    if not all(map(callable, each)):
        raise TypeError(
            "vol must be a function or a module of (time, prices), or a VolSurface, got "
            f"{vol!r}; BlackScholes takes a number or a Curve"
        )
    if len(each) != assets:
        raise ValueError(
            f"vol must list one surface for each of the {assets} spots, got {len(each)}"
        )
    modules = (x if isinstance(x, nn.Module) else _Function(x) for x in each)
    return nn.ModuleList(modules) if assets > 1 else each[0]


@smooth_op
def _valid(vols: Tensor) -> Tensor:
    """Turn negative `vols` into NaN, which the check of the paths then finds."""
    return torch.threshold(vols, -torch.finfo(vols.dtype).tiny, torch.nan)
