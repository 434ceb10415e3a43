"""Merton's jump diffusion."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchstrat.finance.market.capabilities import built_in
from torchstrat.finance.market.curve import (
    Term,
    accrued,
    curves_of,
    first_without_variance,
    hold_term,
    step_deviations,
    validate_term,
)
from torchstrat.finance.market.dates import intervals
from torchstrat.finance.market.numbers import hold, require
from torchstrat.finance.models.base import DividendModel, Grid, Layout
from torchstrat.finance.models.protocols import (
    Bridges,
    GaussianIncrements,
    LikelihoodRatio,
    LognormalMixture,
    Traits,
)
from torchstrat.runtime.devices import cast, fetch, together
from torchstrat.sampling.normals import normal_cdf

_NAMES = ("intensity", "jump_mean", "jump_std")
_MOST_JUMPS = 10_000  # expected over the life of a trade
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
        for name, value in zip(_NAMES, (intensity, jump_mean, jump_std), strict=True):
            hold(self, name, value)
        hold_term(self, "dividend", dividend)
        Merton.validate_terms(self)

    def validate_terms(self) -> None:
        super().validate_terms()
        self.require_one_asset()
        validate_term("vol", self.vol, power=2)
        for name in _NAMES:
            require(name, getattr(self, name), -math.inf if name == "jump_mean" else 0)

    def path_layout(self, times: list[float]) -> Layout:
        self._most_jumps(times[-1])
        return Layout(3 * len(times))

    def simulate_paths(self, normals: Tensor, grid: Grid) -> Tensor:
        return self._increments(normals, grid)[0].prices(self.spot)

    def terminal_mixture(self, maturities: Tensor, today: Tensor | None) -> LognormalMixture:
        numbers = (getattr(self, name) for name in _NAMES)
        variance = accrued(self.vol, maturities, today, power=2)[:, 0]
        carry, times, variance, intensity, mean, std = together(
            self.log_carry(maturities, today)[:, 0], maturities, variance, *numbers
        )
        # A call weighs the counts as if jumps came e^(mean + std²/2) times as often.
        size = mean + std * std / 2
        count = self._most_jumps(times.max().item() * math.exp(max(size.item(), 0)))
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
        expected = self._expected(grid)
        if not expected.requires_grad:
            return None
        logs = expected.clamp(min=torch.finfo(expected.dtype).tiny).log()
        density = (self._counts(normals, expected) * cast(logs, normals)[:, None]).sum(0)
        density = density - cast(expected.sum(), normals)
        return (density - density.detach()).exp()

    def bridge_times(self, horizon: Tensor, today: Tensor | None, length: float) -> Tensor:
        """A jump is put at the end of its interval, so the intervals must be short."""
        wanted = math.ceil(_BRIDGES_A_JUMP * self.intensity.item() * length)
        count = min(max(wanted, _BRIDGES[0]), _BRIDGES[1])
        shares = torch.arange(1, count + 1, dtype=horizon.dtype, device=horizon.device) / count
        return shares * horizon

    def jump_times(self) -> tuple[float, ...]:
        curves = (x for term in (self.rate, self.dividend, self.vol) for x in curves_of(term))
        return tuple(x for curve in curves for x in curve.knots().tolist())

    def normal_times(self, times: list[float], steps: list[float]) -> list[tuple[int, float]]:
        return [(kind, time) for kind in range(3) for time in times]

    def coarser_normals(self, normals: Tensor, grids: tuple[Grid, Grid], last: Tensor) -> Tensor:
        """A coarse interval gets all the jumps of its one or two parts."""
        fine, coarse = (self._expected(grid).detach() for grid in grids)
        first = torch.cat([last.new_zeros(1), last[:-1] + 1])
        counts, (noise, sizes, levels) = self._counts(normals, fine), normals.T.chunk(3)

        def merged(values: Tensor, weights: Tensor) -> Tensor:
            a, b = (weights[x] + 1e-20 for x in (first, last))
            pair = (a.sqrt() * values[first] + b.sqrt() * values[last]) / (a + b).sqrt()
            return pair.where((first != last)[:, None], values[last])

        # Where a normal lies among those that give its count is uniform, whatever that count.
        above, at = (_at_least(counts + x, cast(fine, counts)[:, None]) for x in (1, 0))
        share = ((normal_cdf(-levels) - above) / (at - above)).nan_to_num(0.5).clamp(1e-6, 1 - 1e-6)
        total = counts[last] + counts[first] * (first != last)[:, None]
        above, at = (_at_least(total + x, cast(coarse, counts)[:, None]) for x in (1, 0))
        chance = above.lerp(at, share[last]).clamp(min=torch.finfo(share.dtype).tiny)
        spans = cast(intervals(grids[0].times.detach()), noise)[:, None]
        parts = (
            merged(noise, spans),
            merged(sizes, counts),
            -torch.special.ndtri(chance).clamp(max=8),
        )
        return torch.cat(parts).T

    def bridge_paths(self, normals: Tensor, grid: Grid) -> Bridges:
        increments, jumps = self._increments(normals, grid)
        prices = increments.prices(self.spot)
        return Bridges(
            prices, prices[:, :, 0].log() - jumps.T, increments.deviation.square().T, True
        )

    def exact_carry(self, grid: Grid) -> Tensor:
        return self.log_carry(grid.times, grid.today)

    def model_traits(self) -> Traits:
        # At an intensity of 0 no path jumps, so none shows the derivative in it.
        idle = ("intensity", math.inf if self.intensity.item() else 0.0)
        irregular = idle, ("vol", first_without_variance(self.vol))
        return Traits(continuous=True, smooth=True, leaps=True, irregular=irregular)

    def _increments(self, normals: Tensor, grid: Grid) -> tuple[GaussianIncrements, Tensor]:
        """Return the diffusion given the jumps, and the jumps `(dates, draws)` in the log."""
        numbers = (getattr(self, name) for name in _NAMES)
        carry, spans, deviation, intensity, mean, std = together(
            intervals(self.log_carry(grid.times, grid.today)[:, 0]),
            intervals(grid.times),
            step_deviations(self.vol, grid.times, grid.today)[:, 0],
            *numbers,
        )
        drift = carry - deviation.square() / 2 - intensity * (mean + std * std / 2).expm1() * spans
        counts, (noise, sizes, _) = self._counts(normals, intensity * spans), normals.T.chunk(3)
        jumps = torch.addcmul(
            counts * cast(mean, normals), counts.sqrt() * sizes, cast(std, normals)
        )
        deviation = cast(deviation, normals)[:, None].expand_as(jumps)
        ends = list(range(len(spans)))
        return GaussianIncrements(
            jumps + cast(drift, normals)[:, None], deviation, noise, ends
        ), jumps

    def _diffuses(self, grid: Grid) -> bool:
        return bool(step_deviations(self.vol, grid.times, grid.today).all())

    def _expected(self, grid: Grid) -> Tensor:
        return torch.mul(*together(self.intensity, intervals(grid.times)))

    def _counts(self, normals: Tensor, expected: Tensor) -> Tensor:
        """Return the jumps `(dates, draws)` in each interval, by inverting their law."""
        expected = fetch(expected.detach())[:, None]
        counts = torch.arange(1, _count_limit(float(expected.max())), device="cpu").double()
        # The chance of at least so many is the regularised gamma function, exact in the far tail.
        edges = -torch.special.ndtri(torch.special.gammainc(counts, expected))
        own = normals.detach().T[2 * len(expected) :].contiguous()
        return torch.searchsorted(cast(edges, normals), own).to(normals.dtype)

    def _most_jumps(self, horizon: float) -> int:
        expected = self.intensity.item() * horizon
        if expected > _MOST_JUMPS:
            raise ValueError(
                f"intensity × maturity must be at most {_MOST_JUMPS:,}, got {expected:g}; so many "
                "jumps act as a diffusion, so add their variance to vol"
            )
        return _count_limit(expected)


def _at_least(counts: Tensor, expected: Tensor) -> Tensor:
    """Return the chance of so many jumps or more."""
    return torch.special.gammainc(counts.clamp(min=1), expected).where(counts > 0, 1.0)


def _count_limit(expected: float) -> int:
    """Return a count that has no chance in float64."""
    return math.ceil(expected + 10 * math.sqrt(expected) + 25)


def _poisson(expected: Tensor, counts: Tensor) -> Tensor:
    """Return the chances `(counts, maturities)`, with the right derivative at an `expected` 0."""
    safe = torch.where(expected > 0, expected, 1.0)
    chances = (counts * safe.log() - safe - torch.lgamma(counts + 1)).exp()
    at_zero = torch.where(counts == 0, 1 - expected, expected * (counts == 1))
    return torch.where(expected > 0, chances, at_zero)
