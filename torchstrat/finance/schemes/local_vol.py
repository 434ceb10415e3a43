"""The equation of a local volatility, by a shortcut."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from torchstrat.finance.market.dates import intervals
from torchstrat.finance.market.surface import VolSurface
from torchstrat.finance.numerics.splines import SplineSurface, resolving_steps, table_at
from torchstrat.finance.schemes.equation import Equation, glanced
from torchstrat.finance.schemes.scanning import usual_steps
from torchstrat.runtime.devices import cast, fetch

_CELLS = 384  # where quotes may have given a surface bumps


class LocalVolEquation(Equation):
    """Calls each surface once for both coefficients, and takes the carry from the curves."""

    def __init__(self, process: Any) -> None:
        super().__init__(process)
        self._quoted = [isinstance(x, VolSurface) for x in process.surfaces()]

    def prices_today(self) -> Tensor:
        return self.process.spot_less_cash()

    def coefficients(self, time: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        drifts, vols = self.local_coefficients(time, state.T)
        return drifts.T, loadings(vols.T, self.root())

    def glance(self, times: Tensor, state: Tensor) -> Tensor:
        pairs, glances = zip(self.process.surfaces(), state.T.exp(), strict=True), []
        for vol, price in (x for x in pairs if not isinstance(x[0], VolSurface)):
            dtype = _dtype_of(vol, price)
            glances.append(cast(glanced(vol, times.to(dtype), price.to(dtype)), state))
        return torch.cat(glances, 1)

    def carry(self, ends: Tensor, today: Tensor | None) -> Tensor:
        return intervals(self.process.log_carry(ends, today))

    def coarsest_steps(self, horizon: float) -> int | None:
        if not all(self._quoted):
            return None
        return max(usual_steps(horizon), resolving_steps(self._splines, horizon))

    def is_local(self) -> bool:
        return True

    def local_coefficients(self, time: Tensor, logs: Tensor) -> tuple[Tensor, Tensor]:
        table = None
        if any(self._quoted):
            table = table_at(SplineSurface(*(cast(x, logs) for x in self._splines)), time)
        vols = self.process.vols(time, logs.T, table).T
        if (slope := self.process.quanto_slope()) is None:
            return vols * vols * -0.5, vols
        return vols * (vols * -0.5 - cast(slope, vols).reshape(-1, 1)), vols

    def resolution(self) -> tuple[int, bool]:
        return (_CELLS, not all(self._quoted)) if any(self._quoted) else super().resolution()

    def root(self) -> Tensor | None:
        return self.process.root()

    @cached_property
    def _splines(self) -> SplineSurface:
        return self.process.splines(fetch(self.process.vol_shift))

    def complaint_at(self, time: Tensor, state: Tensor) -> str | None:
        for vol, price in zip(self.process.surfaces(), state.T.exp(), strict=True):
            value = 0 if isinstance(vol, VolSurface) else called(vol, time, price).item()
            if not 0 <= value < torch.inf:
                return (
                    f"vol must return finite volatilities of at least 0, got {value:g} at time "
                    f"{time.item():g} and price {price.item():g}"
                )
        return None


def called(vol: Any, time: Tensor, prices: Tensor) -> Tensor:
    """Return a user's surface `(draws,)`, as it was given."""
    dtype = _dtype_of(vol, prices)
    vols = vol(time.to(dtype), prices.to(dtype))
    vols = cast(
        vols if isinstance(vols, Tensor) else torch.as_tensor(vols, dtype=prices.dtype), prices
    )
    if vols.shape not in ((), (1,), prices.shape, (*prices.shape, 1)):
        raise ValueError(
            f"vol must map prices of shape {tuple(prices.shape)} to that shape or to one "
            f"number, got shape {tuple(vols.shape)}"
        )
    return vols if vols.shape == prices.shape else vols.reshape(-1).expand_as(prices)


def _dtype_of(vol: Any, prices: Tensor) -> torch.dtype:
    return next(vol.parameters() if isinstance(vol, nn.Module) else iter(()), prices).dtype


def loadings(vols: Tensor, root: Tensor | None) -> Tensor:
    """Return the diffusion, laid out so that the draws lie next to each other in memory."""
    if root is None:
        return vols[:, :, None]
    return (cast(root, vols)[:, :, None] * vols.T[:, None]).permute(2, 0, 1)
