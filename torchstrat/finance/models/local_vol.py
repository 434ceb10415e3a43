"""Local volatility."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchstrat.finance.market.capabilities import built_in, smooth_op
from torchstrat.finance.market.curve import hold_term
from torchstrat.finance.market.dates import intervals
from torchstrat.finance.models.base import DividendModel, Grid
from torchstrat.finance.models.paths import PathBuilder
from torchstrat.finance.models.process import EQUATION, Process
from torchstrat.finance.models.protocols import Traits
from torchstrat.runtime.devices import cast


@built_in
class LocalVol(Process, DividendModel):
    """One asset whose volatility is a function of time and price. Its state is the log-price,
    which takes Euler steps on one normal each.

    Args:
        spot: A number.
        vol: A function or an `nn.Module`. It maps a 0-dim time and prices `(draws,)` to
            volatilities `(draws,)`, or to one for all. A module's parameters train through `price`.
        rate, dividend: Numbers or curves.
        steps, knots: As for `Process`.
    """

    vol_shift: Tensor

    def __init__(
        self,
        spot: Any,
        vol: Callable[[Tensor, Tensor], Any],
        rate: Any = 0,
        dividend: Any = 0,
        steps: int | None = None,
        *,
        knots: Any = (),
    ) -> None:
        super().__init__(spot, rate, steps=steps, knots=knots)
        if not callable(vol):
            raise TypeError(
                f"vol must be a function or a module of (time, prices), got {vol!r}; "
                "BlackScholes takes a number or a Curve"
            )
        self.vol = vol
        hold_term(self, "dividend", dividend)
        # Vega is the derivative in this parallel shift of the surface.
        zero = torch.zeros((), dtype=torch.float64, device="cpu")
        self.register_buffer("vol_shift", zero, persistent=False)
        LocalVol.validate_terms(self)

    def initial_state(self) -> Tensor:
        return self.spot.log().reshape(1)

    def drift(self, time: Tensor, state: Tensor) -> Tensor:
        return self.carry_rate(time) - LocalVol.diffusion(self, time, state)[:, 0].square() / 2

    def diffusion(self, time: Tensor, state: Tensor) -> Tensor:
        vols = _valid(self.vols_at(time, state[:, 0].exp())) + cast(self.vol_shift, state)
        return vols[:, None, None]

    def validate_terms(self) -> None:
        super().validate_terms()
        self.require_one_asset()

    def path_builder(self, refined: bool = False) -> PathBuilder:
        return (PathBuilder if self.overrides(*EQUATION, since=LocalVol) else _Paths)(self, refined)

    def exact_carry(self, grid: Grid) -> Tensor | None:
        changed = self.overrides(*EQUATION, since=LocalVol)
        return None if changed else self.log_carry(grid.times, grid.today)

    def model_traits(self) -> Traits:
        traits = (
            super().model_traits()._replace(vol=("vol_shift", 1), unlisted=("vol.", "vol_shift"))
        )
        changed = self.overrides(*EQUATION, since=LocalVol)
        return traits if changed else traits._replace(any_dtype=("vol.",))

    def vols_at(self, time: Tensor, prices: Tensor) -> Tensor:
        """Return the surface `(draws,)`, as it was given."""
        own = self.vol.parameters() if isinstance(self.vol, torch.nn.Module) else iter(())
        dtype = next(own, prices).dtype
        vols = self.vol(time.to(dtype), prices.to(dtype))
        vols = cast(
            vols if isinstance(vols, Tensor) else torch.as_tensor(vols, dtype=prices.dtype), prices
        )
        if vols.shape not in ((), (1,), prices.shape, (*prices.shape, 1)):
            raise ValueError(
                f"vol must map prices of shape {tuple(prices.shape)} to that shape or to one "
                f"number, got shape {tuple(vols.shape)}"
            )
        return vols if vols.shape == prices.shape else vols.reshape(-1).expand_as(prices)


class _Paths(PathBuilder):
    """Calls the surface once a step, and takes the carry from the curves."""

    def prices_today(self) -> Tensor:
        return self.process.spot

    def coefficients(self, time: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        diffusion = self.process.diffusion(time, state)
        vols = diffusion.squeeze(2)
        return vols * vols * -0.5, diffusion

    def carry(self, ends: Tensor, today: Tensor | None) -> Tensor:
        return intervals(self.process.log_carry(ends, today)[:, 0])

    def complaint_at(self, time: Tensor, state: Tensor) -> str | None:
        price = state[0].exp()
        if 0 <= (vol := self.process.vols_at(time, price).item()) < torch.inf:
            return None
        return (
            f"vol must return finite volatilities of at least 0, got {vol:g} at time "
            f"{time.item():g} and price {price.item():g}"
        )


@smooth_op
def _valid(vols: Tensor) -> Tensor:
    """Turn negative `vols` into NaN, which the check of the paths then finds."""
    return torch.threshold(vols, -torch.finfo(vols.dtype).tiny, torch.nan)
