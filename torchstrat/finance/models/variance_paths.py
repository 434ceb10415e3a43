"""Paths of a price whose log-returns are normal, given the path of its variance."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchstrat.finance.market.dates import intervals, select
from torchstrat.finance.models.base import Grid, Layout
from torchstrat.finance.models.gaussian import GaussianIncrements, LikelihoodRatio
from torchstrat.finance.models.paths import PathBuilder
from torchstrat.finance.models.protocols import Bridges, Trajectory
from torchstrat.finance.models.variance_schemes import Moves
from torchstrat.runtime.devices import cast

_MOST_RHO = 0.999  # past this the price has almost no noise of its own
_SINKING = (-0.5, -1.0, -1.5, -2.0, -3.0)  # normals that, on every step, drive the variance down
_NO_NOISE = 1e-10  # a deviation


class VariancePaths(PathBuilder):
    """Only the variance takes steps, on one normal each. The price then takes one normal a date,
    which can be integrated out. A subclass writes `_moves`."""

    def prices_today(self) -> Tensor:
        return self.process.spot

    def layout(self, steps: tuple[int, ...]) -> Layout:
        return Layout(sum(steps) + len(steps), 0, steps)

    def normal_times(self, times: list[float], steps: list[float]) -> list[tuple[int, float]]:
        return [(factor, end) for factor, ends in enumerate([steps, times]) for end in ends]

    def trajectory(
        self, normals: Tensor, grid: Grid, bridged: bool = False, stateful: bool = False
    ) -> Trajectory:
        increments, moves = self._increments(normals, grid, whole=bridged or stateful)
        prices = increments.prices(self.process.spot)
        found = Trajectory(prices)
        if moves.whole_variance is None or moves.end is None:
            return found
        logs = prices[:, :, 0].log()
        if bridged:
            bridges = Bridges(prices, logs, by_date(moves.whole_variance, grid).T)
            found = found._replace(bridges=bridges)
        if not stateful:
            return found
        start = self.initial(logs)[:, 1:].expand(1, len(logs))
        lengths = cast(intervals(grid.step_times()), logs)[:, None]
        deviations = (torch.cat([start, moves.end[:-1]]) * lengths).clamp(min=1e-30).sqrt()
        own = intervals(increments.on_dates(increments.deviation * increments.noise))
        shocks = own, by_date(deviations * normals.T[: len(lengths)], grid)
        states = torch.stack([logs, select(moves.end, 0, grid.last_steps()).T], 2)
        return found._replace(states=states, shocks=torch.stack(shocks, 2).transpose(0, 1))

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

    def _has_own_noise(self) -> bool:
        return abs(self.process.rho.item()) <= _MOST_RHO

    def _increments(
        self, normals: Tensor, grid: Grid, whole: bool = False
    ) -> tuple[GaussianIncrements, Moves]:
        memo, total = {} if grid.memo is None else grid.memo, sum(grid.layout.steps)
        if "moves" not in memo or (whole and memo["moves"].end is None):
            memo["moves"] = self._moves(normals, grid, whole)
        moves, (times, ends) = memo["moves"], self._increment_times(grid)
        carry = cast(intervals(self.process.log_carry(times, grid.today)[:, 0]), moves.mean)
        deviation = moves.variance.clamp(min=1e-30).sqrt()
        noise = normals[:, total : total + len(times)].T.contiguous()
        return GaussianIncrements(moves.mean + carry[:, None], deviation, noise, ends), moves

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
