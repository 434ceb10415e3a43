"""Merton's jump diffusion."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchstrat.finance.market.curve import (
    Term,
    accrued,
    curves_of,
    first_without_variance,
    hold_term,
    step_deviations,
    step_variances,
    validate_term,
)
from torchstrat.finance.market.dates import intervals
from torchstrat.finance.market.numbers import hold, require_ranges
from torchstrat.finance.market.own_code import built_in
from torchstrat.finance.market.rows import validated
from torchstrat.finance.models.base import DividendModel
from torchstrat.finance.models.law import LognormalMixture, Traits
from torchstrat.finance.schemes.gaussian import GaussianIncrements, LikelihoodRatio
from torchstrat.finance.schemes.grid import Bridges, Grid, Layout, Trajectory
from torchstrat.finance.schemes.jumps import JUMP_RANGES, Jumps
from torchstrat.runtime.devices import cast, together
from torchstrat.runtime.transforms import all_rows, anywhere

_BRIDGES_A_JUMP, _BRIDGES = 64, (32, 1024)  # under a continuous barrier


@built_in
class Merton(DividendModel):
    """One Black-Scholes asset with normal jumps in its log, simulated exactly.

    The normals are, one a date each: the diffusion's, then the jumps' sizes', then their counts'.

    Args:
        spot: A number.
        vol: A number or a `Curve`.
        intensity: The expected number of jumps a year.
        jump_mean, jump_std: Of one jump in the log-price.
        rate, dividend: Numbers or curves.
    """

    vol: Term
    intensity: Tensor
    jump_mean: Tensor
    jump_std: Tensor

    def __init__(
        self,
        spot: Any,
        vol: Any,
        intensity: Any,
        jump_mean: Any,
        jump_std: Any,
        rate: Any = 0,
        dividend: Any = 0,
    ) -> None:
        super().__init__(spot, rate)
        hold_term(self, "vol", vol)
        for (name, *_), value in zip(JUMP_RANGES, (intensity, jump_mean, jump_std), strict=True):
            hold(self, name, value)
        hold_term(self, "dividend", dividend)
        validated(self, Merton.validate_terms)

    def validate_terms(self) -> None:
        super().validate_terms()
        self.require_one_asset()
        validate_term("vol", self.vol, power=2)
        require_ranges(self, JUMP_RANGES)

    def log_carry(self, times: Tensor, today: Tensor | None) -> Tensor:
        return self.quanto_carry(super().log_carry(times, today), self.vol, times, today)

    def knows_forwards(self) -> bool:
        return True

    def path_layout(self, times: list[float]) -> Layout:
        self.poisson_jumps().most(times[-1])
        return Layout(3 * len(times))

    def trajectory(
        self, normals: Tensor, grid: Grid, bridged: bool = False, stateful: bool = False
    ) -> Trajectory:
        increments, jumps = self._increments(normals, grid)
        prices = increments.prices(self.spot)
        if not bridged:
            return Trajectory(prices)
        arrivals, variances = prices[:, :, 0].log() - jumps.T, increments.deviation.square().T
        return Trajectory(prices, (Bridges(prices, arrivals, variances, True),))

    def terminal_mixture(self, maturities: Tensor, today: Tensor | None) -> LognormalMixture:
        variance = accrued(self.vol, maturities, today, power=2)[:, 0]
        carry, times, variance, intensity, mean, std = together(
            self.log_carry(maturities, today)[:, 0], maturities, variance, *self.poisson_jumps()
        )
        # A call weighs the counts as if jumps came e^(mean + std²/2) times as often.
        size = mean + std * std / 2
        count = self.poisson_jumps().most(all_rows(times * size.relu().exp()).max().item())
        jumps = torch.arange(count, dtype=times.dtype, device=times.device)[:, None]
        carry = carry - intensity * times * size.expm1() + jumps * size
        return LognormalMixture(
            _poisson(intensity * times, jumps), carry, variance + jumps * std * std
        )

    def gaussian_increments(self, normals: Tensor, grid: Grid) -> GaussianIncrements | None:
        return self._increments(normals, grid)[0] if self._diffuses(grid) else None

    def likelihood_numbers(self, grid: Grid, like: Tensor) -> Callable[[str], bool]:
        has_density = self._diffuses(grid)
        return lambda name: has_density

    def likelihood_ratio(self, normals: Tensor, grid: Grid) -> LikelihoodRatio:
        noise, log_ratio = self._increments(normals, grid)[0].likelihood_ratio(self.spot)
        return LikelihoodRatio(torch.cat([noise, normals[:, noise.shape[1] :]], 1), log_ratio)

    def probability_ratio(self, normals: Tensor, grid: Grid) -> Tensor | None:
        return self.poisson_jumps().probability_ratio(intervals(grid.times), normals.T.chunk(3)[2])

    def bridge_times(self, horizon: Tensor, today: Tensor | None, length: float) -> Tensor:
        """A jump is put at the end of its interval, so the intervals must be short."""
        wanted = math.ceil(_BRIDGES_A_JUMP * self.intensity.item() * length)
        count = min(max(wanted, _BRIDGES[0]), _BRIDGES[1])
        shares = torch.arange(1, count + 1, dtype=horizon.dtype, device=horizon.device) / count
        return shares * horizon

    def all_knots(self) -> tuple[float, ...]:
        curves = [*self.curves(), *curves_of(self.vol)]
        return tuple(x for curve in curves for x in curve.knots().tolist())

    def normal_times(self, times: list[float], steps: list[float]) -> list[tuple[int, float]]:
        return [(kind, time) for kind in range(3) for time in times]

    def coarser_normals(self, normals: Tensor, grids: tuple[Grid, Grid], last: Tensor) -> Tensor:
        blocks, lengths = normals.T.unflatten(0, (3, -1)), [intervals(x.times) for x in grids]
        return self.poisson_jumps().coarser(blocks, lengths, last).flatten(0, 1).T

    def poisson_jumps(self) -> Jumps:
        return Jumps(*together(self.intensity, self.jump_mean, self.jump_std))

    def step_moments(self, grid: Grid) -> tuple[Tensor, Tensor, list[Tensor | None]]:
        carry, times, compensator = together(
            self.log_carry(grid.times, grid.today),
            grid.times[:, None],
            self.poisson_jumps().compensator(),
        )
        variances = step_variances(self.vol, grid.times, grid.today)
        return intervals(carry - compensator * times), variances, [None] * len(times)

    def exact_carry(self, grid: Grid) -> Tensor:
        return self.log_carry(grid.times, grid.today)

    def model_traits(self) -> Traits:
        irregular = self.poisson_jumps().irregular(), ("vol", first_without_variance(self.vol))
        ranges = ("vol", 0.0, math.inf), *JUMP_RANGES
        return Traits(continuous=True, smooth=True, jumps=True, irregular=irregular, ranges=ranges)

    def _increments(self, normals: Tensor, grid: Grid) -> tuple[GaussianIncrements, Tensor]:
        """Return the diffusion given the jumps, and the jumps `(dates, draws)` in the log."""
        carry, spans, deviation, compensator = together(
            intervals(self.log_carry(grid.times, grid.today)[:, 0]),
            intervals(grid.times),
            step_deviations(self.vol, grid.times, grid.today)[:, 0],
            self.poisson_jumps().compensator(),
        )
        drift = carry - deviation.square() / 2 - compensator * spans
        noise, sizes, levels = normals.T.chunk(3)
        jumps = self.poisson_jumps().totals(spans, sizes, levels)
        deviation = cast(deviation, normals)[:, None].expand_as(jumps)
        ends = list(range(len(spans)))
        return GaussianIncrements(
            jumps + cast(drift, normals)[:, None], deviation, noise, ends
        ), jumps

    def _diffuses(self, grid: Grid) -> bool:
        return not anywhere(step_deviations(self.vol, grid.times, grid.today) == 0)


def _poisson(expected: Tensor, counts: Tensor) -> Tensor:
    """Return the chances `(counts, maturities)`, with the right derivative at an `expected` 0."""
    safe = torch.where(expected > 0, expected, 1.0)
    chances = (counts * safe.log() - safe - torch.lgamma(counts + 1)).exp()
    at_zero = torch.where(counts == 0, 1 - expected, expected * (counts == 1))
    return torch.where(expected > 0, chances, at_zero)
