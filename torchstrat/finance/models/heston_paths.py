"""A shortcut for Heston's paths, which gives the same law as its `step`."""

from torch import Tensor

from torchstrat.finance.market.dates import intervals
from torchstrat.finance.models.base import Grid, Layout, Scores
from torchstrat.finance.models.variance_paths import VariancePaths, by_date
from torchstrat.finance.models.variance_schemes import (
    Dynamics,
    Moves,
    alfonsi,
    quadratic_exponential,
)
from torchstrat.runtime.devices import together


class HestonPaths(VariancePaths):
    """With `"alfonsi"`, each step has its own increment of the price, and a coin."""

    def coarsest_steps(self, horizon: float) -> int:
        return max(self.process.fixed_steps(horizon) // 8, 4)

    def layout(self, steps: tuple[int, ...]) -> Layout:
        if self.process.scheme == "alfonsi":
            return Layout(3 * sum(steps), sum(steps), steps)
        return super().layout(steps)

    def normal_times(self, times: list[float], steps: list[float]) -> list[tuple[int, float]]:
        if self.process.scheme == "alfonsi":
            return [(factor, end) for factor in range(3) for end in steps]
        return super().normal_times(times, steps)

    def _has_own_noise(self) -> bool:
        v0, kappa, theta, *_ = (x.item() for x in self.process.variance_dynamics())
        return super()._has_own_noise() and bool(v0 + kappa * theta)

    def _increment_times(self, grid: Grid) -> tuple[Tensor, list[int]]:
        if self.process.scheme == "alfonsi":
            return grid.step_times(), grid.last_steps()
        return super()._increment_times(grid)

    def _moves(self, normals: Tensor, grid: Grid, whole: bool) -> Moves:
        model = self.process
        times, *placed = together(grid.step_times(), *model.variance_dynamics())
        dynamics, lengths, total = Dynamics(*placed), intervals(times)[:, None], len(times)
        rows = normals[:, :total].T.contiguous()
        if model.scheme == "alfonsi":
            return alfonsi(dynamics, lengths, rows, normals[:, 2 * total :].T, whole)
        variant = model.scheme_variant(whole, grid.scores is not None)
        moves = quadratic_exponential(dynamics, lengths, rows, variant)
        if grid.scores is not None and moves.scores is not None:
            logs = moves.scores - moves.scores.detach()
            grid.scores[:] = [Scores(logs, moves.mean.detach().cumsum(0))]
        mean, variance = (by_date(x, grid) for x in moves[:2])
        return moves._replace(mean=mean, variance=variance, scores=None)
