"""The fits of a `LocalVol`'s assets to their quotes, kept in step with the model's numbers."""

import math
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import torch

from torchstrat.estimate import warn
from torchstrat.finance.dupire.forward_equation import Market
from torchstrat.finance.dupire.surface_fit import SurfaceFit
from torchstrat.finance.market.curve import curves_of
from torchstrat.finance.market.dates import intervals
from torchstrat.finance.market.grids import anchors_of
from torchstrat.finance.market.numbers import copied
from torchstrat.finance.market.surface import Quotes, VolSurface
from torchstrat.finance.numerics.splines import SplineSurface
from torchstrat.runtime.devices import CPU, fetch
from torchstrat.runtime.precision import plain_mode
from torchstrat.runtime.transforms import bare, outside_transforms

# The fits that some model still holds, oldest first. A scenario is built beside its base.
_LIVING: WeakValueDictionary[int, SurfaceFit] = WeakValueDictionary()


class Fits(NamedTuple):
    """The `fits` by asset. If they are `kept`, they are not renewed when the numbers move."""

    fits: dict[int, SurfaceFit] = {}
    kept: bool = False

    def renewed(self, model: Any, vols: list[Any]) -> "Fits":
        """Fit those of the `vols` that are quotes, unless that has been done for these numbers."""
        quoted = {asset: x for asset, x in enumerate(vols) if isinstance(x, VolSurface)}
        if self.kept or not quoted:
            return self
        with outside_transforms(), plain_mode(CPU), torch.no_grad():
            model = copied(model, lambda _, __, x: bare(x).cpu().clone())
            return Fits({x: self._fit(model, x, surface) for x, surface in quoted.items()})

    def on_assets(self, assets: tuple[int, ...]) -> "Fits":
        """Return those of a model with only these `assets`."""
        return self._replace(fits={i: self.fits[x] for i, x in enumerate(assets) if x in self.fits})

    def maturities(self) -> list[float]:
        """Return those of all the quotes."""
        return [x for fit in self.fits.values() for x in fit.quotes.maturities.unique().tolist()]

    def splines(self, model: Any, vols: list[Any]) -> SplineSurface:
        """Return the local volatility of the assets with quotes, on the host, with its graph."""
        return SplineSurface.of(
            [
                fit.pieces(fetch(vols[asset].vols).flatten(), _market(model, asset, fit.ends))
                for asset, fit in self.fits.items()
            ]
        )

    def _fit(self, model: Any, asset: int, surface: VolSurface) -> SurfaceFit:
        quotes, curves = surface.quotes(), [x for y in model.carry_terms() for x in curves_of(y)]
        knots = [x for curve in curves for x in curve.knots().tolist()]
        knots += model.dividend_times()
        ends = anchors_of(quotes.maturities.unique().tolist(), knots)[1:]
        market = _market(model, asset, ends)
        if asset in self.fits and self.fits[asset].is_for(quotes, ends, market):
            return self.fits[asset]
        if not (market.forwards() > 0).all():
            raise ValueError("cash_dividends must leave a positive forward at every quote of vol")
        fit = _fitted(quotes, ends, market)
        if complaint := fit.complaint():
            warn(f"vol[{asset}]: {complaint}" if model.assets > 1 else complaint)
        return fit


def _fitted(quotes: Quotes, ends: list[float], market: Market) -> SurfaceFit:
    """Return a living fit to these numbers, or else a new one that starts from the nearest."""
    alike = [x for x in list(_LIVING.values()) if x.distance(quotes, market) < math.inf]
    fit = next((x for x in alike if x.is_for(quotes, ends, market)), None)
    if fit is None:
        nearest = min(alike, key=lambda x: x.distance(quotes, market), default=None)
        fit = SurfaceFit(quotes, ends, market, nearest)
        _LIVING[id(fit)] = fit
    return fit


def _market(model: Any, asset: int, ends: list[float]) -> Market:
    times = torch.tensor(ends, dtype=torch.float64, device="cpu")
    cash = [times.new_zeros(1) if x is None else fetch(x) for x in model.cash_at(ends)]
    spot = fetch(model.spot_less_cash()).reshape(-1)[asset, None]
    carry = intervals(fetch(model.log_carry(times, None))).expand(-1, model.assets)[:, asset]
    return Market(spot, carry, torch.stack([x.expand(model.assets)[asset] for x in cash]))
