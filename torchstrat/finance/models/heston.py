"""The Heston model."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchstrat.finance.market.capabilities import built_in
from torchstrat.finance.market.curve import hold_term
from torchstrat.finance.market.dates import intervals
from torchstrat.finance.market.numbers import hold, require
from torchstrat.finance.models.base import Grid, GriddedModel, Layout, Scores
from torchstrat.finance.models.protocols import Bridges, GaussianIncrements, LikelihoodRatio, Traits
from torchstrat.finance.models.stepping import (
    checked_steps,
    even_times,
    step_counts,
    step_ends,
    step_lengths,
)
from torchstrat.finance.models.variance_schemes import (
    BLEND,
    Dynamics,
    Moves,
    Variant,
    alfonsi,
    quadratic_exponential,
)
from torchstrat.runtime import checks
from torchstrat.runtime.devices import cast, together

_OFTEN_AT_ZERO = 6  # ξ² / κθ; up to 4, a path's derivative in its variance stays bounded
_MOST_RHO = 0.999  # past this the price has almost no noise of its own
_SINKING = (-0.5, -1.0, -1.5, -2.0, -3.0)  # normals that, on every step, drive the variance down
_NO_NOISE = 1e-10  # a deviation
_BRIDGED_STEPS = 2  # times the usual, under a continuous barrier, whose bias falls more slowly


@built_in
class Heston(GriddedModel):
    """One asset whose variance follows dV = κ(θ - V) dt + ξ √V dW, with W correlated ρ to it.

    An error bar leaves out the bias of the time steps, which the default `steps` keeps near or
    below 0.1% of a European's price.

    The normals are the variance's, one a step, then the price's own: one a date, or with
    `"alfonsi"` one a step and then the coins.

    Args:
        spot, v0, kappa, theta, xi, rho: Numbers. `v0` and `theta` are variances.
        rate, dividend: Numbers or curves.
        steps: Time steps up to the last date. Every date is on the grid, which may add some.
        scheme: `"auto"` is valid for all parameters. `"alfonsi"` is the paper's: it needs
            0 < ξ² ≤ 4κθ, and adds one passive normal a step as a coin.
    """

    v0: Tensor
    kappa: Tensor
    theta: Tensor
    xi: Tensor
    rho: Tensor

    def __init__(
        self,
        spot: Any,
        v0: Any,
        kappa: Any,
        theta: Any,
        xi: Any,
        rho: Any,
        rate: Any = 0,
        dividend: Any = 0,
        steps: int | None = None,
        scheme: str = "auto",
    ) -> None:
        super().__init__(spot, rate)
        for name, value in zip(Dynamics._fields, (v0, kappa, theta, xi, rho), strict=True):
            hold(self, name, value)
        hold_term(self, "dividend", dividend)
        self.steps = checked_steps(steps)
        self.scheme = checks.choice("scheme", scheme, ("auto", "alfonsi"))
        self._compiled = False
        Heston.validate_terms(self)

    def compile(self, *args: Any, **kwargs: Any) -> None:
        """Fuse the ops of one time step with `torch.compile`, rather than unroll all the steps.

        It serves the `"auto"` scheme wherever no gradient is wanted. The arguments are ignored.
        """
        self._compiled = True

    def path_layout(self, times: list[float]) -> Layout:
        steps = step_counts(times, self.steps or self._default_steps(times[-1]))
        total = sum(steps)
        if self.scheme == "alfonsi":
            return Layout(3 * total, total, steps)
        return Layout(total + len(times), 0, steps)

    def simulate_paths(self, normals: Tensor, grid: Grid) -> Tensor:
        return self._increments(normals, grid)[0].prices(self.spot)

    def gaussian_increments(self, normals: Tensor, grid: Grid) -> GaussianIncrements | None:
        return self._increments(normals, grid)[0] if self._has_own_noise() else None

    def likelihood_numbers(self, grid: Grid) -> Callable[[str], bool]:
        """A variance that stays at 0 from one date to the next leaves the price no density there.
        The spot needs one only up to the first date."""
        if not self._has_own_noise():
            return lambda name: False
        sinking = self.spot.new_tensor(_SINKING)[:, None].expand(-1, grid.layout.dim)
        with torch.no_grad():
            noisy = (self._increments(sinking, grid)[0].deviation.amin(1) > _NO_NOISE).tolist()
        return lambda name: noisy[0] if name == "spot" else all(noisy)

    def likelihood_ratio(self, normals: Tensor, grid: Grid) -> LikelihoodRatio:
        """The variance goes on moving with its numbers; the price's own noise makes up for it."""
        noise, log_ratio = self._increments(normals, grid)[0].likelihood_ratio(self.spot)
        start = sum(grid.layout.steps)
        parts = normals[:, :start], noise, normals[:, start + noise.shape[1] :]
        return LikelihoodRatio(torch.cat(parts, 1), log_ratio)

    def bridge_times(self, horizon: Tensor, today: Tensor | None, length: float) -> Tensor:
        return even_times(horizon, self.steps or _BRIDGED_STEPS * self._default_steps(length))

    def bridge_paths(self, normals: Tensor, grid: Grid) -> Bridges:
        increments, moves = self._increments(normals, grid, whole=True)
        assert moves.whole_variance is not None
        prices = increments.prices(self.spot)
        return Bridges(prices, prices[:, :, 0].log(), _by_date(moves.whole_variance, grid).T)

    def model_traits(self) -> Traits:
        return Traits(continuous=True, smooth=False, steady=True, vol=("v0", 2))

    def _increments(
        self, normals: Tensor, grid: Grid, whole: bool = False
    ) -> tuple[GaussianIncrements, Moves]:
        """An increment spans a date's interval, or with `"alfonsi"` a step."""
        numbers = (getattr(self, name) for name in Dynamics._fields)
        lengths, *placed = together(step_lengths(grid), *numbers)
        dynamics, rows, total = Dynamics(*placed), normals.T.contiguous(), len(lengths)
        if self.scheme == "alfonsi":
            moves = alfonsi(dynamics, lengths[:, None], rows[:total], rows[2 * total :], whole)
            mean, variance, times, ends = *moves[:2], lengths.cumsum(0), step_ends(grid)
        else:
            scored = grid.scores is not None and self._touches_zero()
            variant = Variant(self._mild() and not scored, whole, scored, self._compiled)
            moves = quadratic_exponential(dynamics, lengths[:, None], rows[:total], variant)
            if grid.scores is not None and moves.scores is not None:
                grid.scores[:] = [
                    Scores(moves.scores - moves.scores.detach(), moves.mean.detach().cumsum(0))
                ]
            mean, variance = (_by_date(x, grid) for x in moves[:2])
            times, ends = grid.times, list(range(len(mean)))
        mean = mean + cast(intervals(self.log_carry(times, grid.today)[:, 0]), mean)[:, None]
        noise = rows[total : total + len(mean)]
        return GaussianIncrements(mean, variance.clamp(min=1e-30).sqrt(), noise, ends), moves

    def _touches_zero(self) -> bool:
        return self.xi.item() ** 2 > _OFTEN_AT_ZERO * self.kappa.item() * self.theta.item() > 0

    def _has_own_noise(self) -> bool:
        return abs(self.rho.item()) <= _MOST_RHO and bool(
            self.v0.item() + self.kappa.item() * self.theta.item()
        )

    def _mild(self) -> bool:
        # Only a shortcut, so it is not worth a read from an accelerator or a graph break.
        numbers = self.xi, self.kappa, self.theta
        if any(x.device.type != "cpu" for x in numbers) or torch.compiler.is_compiling():
            return False
        return self.xi.item() ** 2 < 2 * BLEND[0] * self.kappa.item() * self.theta.item()

    def _default_steps(self, horizon: float) -> int:
        # The bias falls with (κh)², and more slowly with ξh once the variance can touch 0.
        yearly = max(12, 4 * self.kappa.item(), 32 * min(self.xi.item(), 1.5))
        return min(8 * math.ceil(max(32, yearly * horizon) / 8), 4096)

    def validate_terms(self) -> None:
        super().validate_terms()
        self.require_one_asset()
        for name in ("v0", "kappa", "theta", "xi"):
            require(name, getattr(self, name), 0)
        require("rho", self.rho, -1, 1)
        square, limit = self.xi.item() ** 2, 4 * self.kappa.item() * self.theta.item()
        if self.scheme == "alfonsi" and not 0 < square <= limit * (1 + 1e-12):
            raise ValueError(
                f"scheme='alfonsi' needs 0 < xi² ≤ 4 kappa theta, got xi² = {square:g} and "
                f"4 kappa theta = {limit:g}; scheme='auto' works for all parameters"
            )


def _by_date(steps: Tensor, grid: Grid) -> Tensor:
    """Add up `steps` `(steps, draws)` within each date's interval."""
    counts = grid.layout.steps
    if len(set(counts)) == 1:
        return steps if counts[0] == 1 else steps.unflatten(0, (len(counts), -1)).sum(1)
    return torch.stack([part.sum(0) for part in steps.split(counts)])
