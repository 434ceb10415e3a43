"""Local volatility."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchstrat.finance.market.capabilities import built_in, smooth_op
from torchstrat.finance.market.curve import hold_term
from torchstrat.finance.market.dates import intervals
from torchstrat.finance.models.base import Grid, GriddedModel, Layout
from torchstrat.finance.models.protocols import (
    Bridges,
    GaussianIncrements,
    LikelihoodRatio,
    Steps,
    Traits,
)
from torchstrat.finance.models.stepping import (
    checked_steps,
    even_times,
    step_counts,
    step_ends,
    step_lengths,
)
from torchstrat.runtime.devices import cast

_YEARLY_STEPS, _LEAST_STEPS, _MOST_STEPS = 100, 32, 2048
_LEAST_DEVIATION = 1e-12  # of a step, so that a vol of 0 leaves its formulas finite


@built_in
class LocalVol(GriddedModel):
    """One asset whose volatility is a function of time and price, in log-Euler steps.

    An error bar leaves out the bias of the steps, which falls like 1/`steps`. There is one normal
    a step, in time order.

    Args:
        spot: A number.
        vol: A function or an `nn.Module`. It maps a 0-dim time and prices `(draws,)` to
            volatilities `(draws,)`, or to one for all. A module's parameters train through `price`.
        rate, dividend: Numbers or curves.
        steps: Time steps up to the last date. Every date is on the grid, which may add some.
    """

    vol_shift: Tensor

    def __init__(
        self,
        spot: Any,
        vol: Callable[[Tensor, Tensor], Any],
        rate: Any = 0,
        dividend: Any = 0,
        steps: int | None = None,
    ) -> None:
        super().__init__(spot, rate)
        if not callable(vol):
            raise TypeError(
                f"vol must be a function or a module of (time, prices), got {vol!r}; "
                "BlackScholes takes a number or a Curve"
            )
        self.vol, self.steps = vol, checked_steps(steps)
        hold_term(self, "dividend", dividend)
        # Vega is the derivative in this parallel shift of the surface.
        zero = torch.zeros((), dtype=torch.float64, device="cpu")
        self.register_buffer("vol_shift", zero, persistent=False)
        LocalVol.validate_terms(self)

    def validate_terms(self) -> None:
        super().validate_terms()
        self.require_one_asset()

    def path_layout(self, times: list[float]) -> Layout:
        steps = step_counts(times, self.steps or _default_steps(times[-1]))
        return Layout(sum(steps), 0, steps)

    def simulate_paths(self, normals: Tensor, grid: Grid) -> Tensor:
        prices = self._walk(normals, grid)[0]
        return torch.stack([prices[end + 1] for end in step_ends(grid)]).T[:, :, None]

    def gaussian_increments(self, normals: Tensor, grid: Grid) -> GaussianIncrements:
        return self._increments(torch.stack(self._walk(normals, grid)[1]), normals, grid)

    def likelihood_numbers(self, grid: Grid) -> Callable[[str], bool]:
        flat = self.spot.new_zeros(1, grid.layout.dim)
        with torch.no_grad():
            least = torch.stack(self._walk(cast(flat, self._like(flat)), grid)[1]).min()
        has_density = bool(least > 0)
        return lambda name: has_density

    def likelihood_ratio(self, normals: Tensor, grid: Grid) -> LikelihoodRatio:
        prices = self._still_prices(normals, grid)
        prices[0] = cast(self.spot, normals).reshape(1).expand(len(normals))
        starts, shift = self._clock(grid, normals)[0], cast(self.vol_shift, normals)
        vols = [self._vols(time, x) + shift for time, x in zip(starts, prices, strict=False)]
        return self._increments(torch.stack(vols), normals, grid).likelihood_ratio(self.spot)

    def bridge_times(self, horizon: Tensor, today: Tensor | None, length: float) -> Tensor:
        return even_times(horizon, self.steps or _default_steps(length))

    def bridge_paths(self, normals: Tensor, grid: Grid) -> Bridges:
        increments = self.gaussian_increments(normals, grid)
        prices, totals = (
            increments.prices(self.spot),
            increments.on_dates(increments.deviation.square()),
        )
        variances = torch.diff(totals, dim=0, prepend=torch.zeros_like(totals[:1]))
        return Bridges(prices, prices[:, :, 0].log(), variances.T)

    def path_steps(self, grid: Grid, like: Tensor) -> Steps:
        clock = self._clock(grid, like).T

        def move(step: int, prices: Tensor, normals: Tensor) -> Tensor:
            time, *rest = clock[step]
            return _moved(prices[:, 0], self._vols(time, prices[:, 0]), normals[:, 0], *rest)[
                :, None
            ]

        return Steps(1, step_ends(grid), move)

    def exact_carry(self, grid: Grid) -> Tensor:
        return self.log_carry(grid.times, grid.today)

    def model_traits(self) -> Traits:
        return Traits(steady=True, vol=("vol_shift", 1), unlisted=("vol.", "vol_shift"))

    @smooth_op
    def _still_prices(self, normals: Tensor, grid: Grid) -> list[Tensor]:
        with torch.no_grad():
            return self._walk(normals, grid)[0]

    def _like(self, default: Tensor) -> Tensor:
        """Return a tensor like those that the surface computes in."""
        own = self.vol.parameters() if isinstance(self.vol, torch.nn.Module) else iter(())
        return next(own, default)

    @smooth_op
    def _clock(self, grid: Grid, like: Tensor) -> Tensor:
        """Return each step's start, half length, root length and carry, `(4, steps)`."""
        lengths = step_lengths(grid)
        ends = lengths.cumsum(0)
        starts = torch.cat([ends.new_zeros(1), ends[:-1]])
        # A time that rounding left just short of a knot of the surface would fall before it.
        starts = starts + (starts.detach().round(decimals=12) - starts.detach())
        starts = starts if grid.today is None else starts + grid.today.to(starts)
        carry = intervals(self.log_carry(ends, grid.today)[:, 0])
        return torch.stack([cast(x, like) for x in (starts, lengths / 2, lengths.sqrt(), carry)])

    def _walk(self, normals: Tensor, grid: Grid) -> tuple[list[Tensor], list[Tensor]]:
        """Return the prices `(draws,)` at the start and after each step, and each step's vols."""
        prices, vols = [cast(self.spot, normals).reshape(1).repeat(len(normals))], []
        unshifted = self.vol_shift.is_cpu and not (self.vol_shift.requires_grad or self.vol_shift)
        shift = None if unshifted else cast(self.vol_shift, normals)
        clock = self._clock(grid, normals)
        for time, *rest, noise in zip(*clock, normals.T.contiguous(), strict=True):
            vol = self._vols(time, prices[-1])
            vols.append(vol if shift is None else vol + shift)
            prices.append(_moved(prices[-1], vols[-1], noise, *rest))
        if not normals.is_meta and not torch.compiler.is_compiling():
            _require_valid(vols, 0 if shift is None else shift, clock[0], prices)
        return prices, vols

    def _vols(self, time: Tensor, prices: Tensor) -> Tensor:
        like = self._like(prices)
        vols = self.vol(time.to(like.dtype), prices.to(like.dtype))
        vols = cast(
            vols if isinstance(vols, Tensor) else torch.as_tensor(vols, dtype=prices.dtype), prices
        )
        if vols.shape not in ((), (1,), prices.shape, (*prices.shape, 1)):
            raise ValueError(
                f"vol must map prices of shape {tuple(prices.shape)} to that shape or to one "
                f"number, got shape {tuple(vols.shape)}"
            )
        return vols if vols.shape == prices.shape else vols.reshape(-1).expand_as(prices)

    @smooth_op
    def _increments(self, vols: Tensor, normals: Tensor, grid: Grid) -> GaussianIncrements:
        _, half, root, carry = self._clock(grid, normals)[:, :, None]
        mean = torch.addcmul(carry, vols * half, vols, value=-1)
        deviation = (vols * root).clamp(min=_LEAST_DEVIATION)
        return GaussianIncrements(mean, deviation, normals.T, step_ends(grid), free=False)


def _moved(prices: Tensor, vols: Tensor, noise: Tensor, *clock: Tensor) -> Tensor:
    half, root, carry = clock
    return (
        torch.addcmul(carry, vols, torch.addcmul(noise * root, vols, half, value=-1)).exp_()
        * prices
    )


@smooth_op
def _require_valid(vols: list[Tensor], shift: Any, times: Tensor, prices: list[Tensor]) -> None:
    with torch.no_grad():
        if (torch.stack(vols).amin() >= shift).item():
            return
        found = torch.stack(vols) - shift
        step, row = (~(found >= 0)).nonzero()[0].tolist()
    raise ValueError(
        f"vol must return finite volatilities of at least 0, got {found[step, row].item():g} at "
        f"time {times[step].item():g} and price {prices[step][row].item():g}"
    )


def _default_steps(horizon: float) -> int:
    return min(max(_LEAST_STEPS, math.ceil(_YEARLY_STEPS * horizon)), _MOST_STEPS)
