"""Schemes for a price whose log-returns are normal, given the path of its variance."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchstrat.finance.market.dates import intervals, select
from torchstrat.finance.schemes.gaussian import GaussianIncrements, LikelihoodRatio
from torchstrat.finance.schemes.grid import Bridges, Grid, Layout, Trajectory
from torchstrat.finance.schemes.scheme import Scheme
from torchstrat.runtime.devices import cast
from torchstrat.runtime.transforms import anywhere

_MOST_RHO = 0.999  # past this the price has almost no noise of its own
_SINKING = (-0.5, -1.0, -1.5, -2.0, -3.0)  # normals that, on every step, drive the variance down
_NO_NOISE = 1e-10  # a deviation


class Moves(NamedTuple):
    """Each increment's conditional `mean` log-return, without the carry, and its conditional
    `variance`, `(increments, draws)`. If asked for, also the `whole_variance` ∫V dt of each step,
    and V at its `end`, `(steps, draws)`."""

    mean: Tensor
    variance: Tensor
    whole_variance: Tensor | None = None
    end: Tensor | None = None


class StochasticVariance(Scheme):
    """Only the variance takes steps, on one normal each. The price then takes one normal a date,
    which can be integrated out. A subclass writes `_moves`."""

    def layout(self, steps: tuple[int, ...]) -> Layout:
        return Layout(sum(steps) + len(steps), 0, steps)

    def normal_times(self, times: list[float], steps: list[float]) -> list[tuple[int, float]]:
        return [(factor, end) for factor, ends in enumerate([steps, times]) for end in ends]

    def trajectory(
        self, normals: Tensor, grid: Grid, bridged: bool = False, stateful: bool = False
    ) -> Trajectory:
        increments, moves = self._increments(normals, grid, whole=bridged or stateful)
        logs, spot = increments.log_returns(), cast(self.process.spot, normals)
        prices = (logs.exp() * spot).T[:, :, None]
        paths = Trajectory(prices)
        if moves.whole_variance is None or moves.end is None:
            return paths
        logs = (logs + spot.log()).T
        if bridged:
            slopes = grid.once(self._slopes, normals) if grid.layout.refined else None
            bridges = Bridges(prices, logs, by_date(moves.whole_variance, grid).T, slopes=slopes)
            paths = paths._replace(bridges=(bridges,))
        if not stateful:
            return paths
        start = self.equation.initial(logs)[:, 1:].expand(1, len(logs))
        lengths = cast(intervals(grid.step_times()), logs)[:, None]
        deviations = (torch.cat([start, moves.end[:-1]]) * lengths).clamp(min=1e-30).sqrt()
        own_shocks = intervals(increments.on_dates(increments.deviation * increments.noise))
        states, (shared, *shocks) = self._factors(
            normals.T[: len(lengths)], deviations, moves.end, grid
        )
        return paths._replace(
            states=torch.stack([logs.T, *states]).permute(2, 1, 0),
            shocks=torch.stack([own_shocks + shared, *shocks]).permute(2, 1, 0),
        )

    def gaussian_increments(self, normals: Tensor, grid: Grid) -> GaussianIncrements | None:
        return self._increments(normals, grid)[0] if self._has_own_noise() else None

    def likelihood_numbers(self, grid: Grid, like: Tensor) -> Callable[[str], bool]:
        """A variance that stays at 0 from one date to the next leaves the price no density there.
        The spot needs one only up to the first date."""
        if not self._has_own_noise():
            return lambda name: False
        sinking = self.process.spot.new_tensor(_SINKING)[:, None].expand(-1, grid.layout.dim)
        with torch.no_grad():
            noisy = (self._increments(sinking, grid)[0].deviation.amin(1) > _NO_NOISE).tolist()
        return lambda name: noisy[0] if name == "spot" else all(noisy)

    def likelihood_ratio(self, normals: Tensor, grid: Grid) -> LikelihoodRatio:
        """The variance goes on moving with its numbers; the price's own noise makes up for it."""
        noise, log_ratio = self._increments(normals, grid)[0].likelihood_ratio(self.process.spot)
        start = sum(grid.layout.steps)
        parts = normals[:, :start], noise, normals[:, start + noise.shape[1] :]
        return LikelihoodRatio(torch.cat(parts, 1), log_ratio)

    def _factors(
        self, noise: Tensor, deviations: Tensor, ends: Tensor, grid: Grid
    ) -> tuple[list[Tensor], list[Tensor]]:
        """Return the states besides the log-price, and the shocks that the variance's `noise` gives
        to the log-price and to them, `(dates, draws)` each.

        Args:
            deviations, ends: √(V dt) at the start of each step, and V at its end.
        """
        shock, (xi, rho) = by_date(deviations * noise, grid), (self.process.xi, self.process.rho)
        return [select(ends, 0, grid.last_steps())], [shock * cast(x, shock) for x in (rho, xi)]

    def lacks_own_noise(self) -> Tensor:
        """Say whether the price has next to none."""
        return self.process.rho.abs() > _MOST_RHO

    def _has_own_noise(self) -> bool:
        return not anywhere(self.lacks_own_noise())

    def _increments(
        self, normals: Tensor, grid: Grid, whole: bool = False
    ) -> tuple[GaussianIncrements, Moves]:
        memo, total = {} if grid.memo is None else grid.memo, sum(grid.layout.steps)
        whole |= (slope := self.process.quanto_slope()) is not None
        if "moves" not in memo or (whole and memo["moves"].end is None):
            memo["moves"] = self._moves(normals, grid, whole)
        moves, (carry, ends) = memo["moves"], grid.once(self._carry, normals)
        if slope is not None and moves.whole_variance is not None:
            lengths = cast(intervals(grid.step_times()), normals)[:, None]
            falls = quanto_fall(cast(slope, normals), moves.whole_variance, lengths)
            carry = carry - (falls if len(falls) == len(carry) else by_date(falls, grid))
        deviation = moves.variance.clamp(min=1e-30).sqrt()
        noise = normals[:, total : total + len(carry)].T.contiguous()
        return GaussianIncrements(moves.mean + carry, deviation, noise, ends), moves

    def _slopes(self, grid: Grid, like: Tensor) -> Tensor | None:
        """Return the regression `(1, dates)` of ∫V dt on the log-price, if that is known."""
        return None

    def _carry(self, grid: Grid, like: Tensor) -> tuple[Tensor, list[int]]:
        """Return that `(increments, 1)` of each increment, and the increment of each date."""
        times, ends = self._increment_times(grid)
        return cast(intervals(self.process.log_carry(times, grid.today)), like), ends

    def _increment_times(self, grid: Grid) -> tuple[Tensor, list[int]]:
        """Return the times at which the increments end, and the increment of each date."""
        return grid.times, list(range(len(grid.times)))

    def _moves(self, normals: Tensor, grid: Grid, whole: bool) -> Moves:
        """Step the variance. The means and variances are those of the increments."""
        raise NotImplementedError


def by_date(steps: Tensor, grid: Grid) -> Tensor:
    """Add up `steps` `(steps, draws)` within each date's interval."""
    counts = grid.layout.steps
    if len(set(counts)) == 1:
        return steps if counts[0] == 1 else steps.unflatten(0, (len(counts), -1)).sum(1)
    return torch.stack([part.sum(0) for part in steps.split(counts)])


def quanto_fall(slope: Tensor, variance: Tensor, length: Tensor) -> Tensor:
    """Return that of a log-price over a step of this `length`, whose `variance` is known."""
    return slope * (variance * length).clamp(min=1e-30).sqrt()
