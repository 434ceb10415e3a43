"""Heston's paths by a shortcut, which gives the same law as its `step`."""

import math

import torch
from torch import Tensor

from torchstrat.finance.market.dates import intervals
from torchstrat.finance.numerics.riccati import Dynamics
from torchstrat.finance.schemes import alfonsi, quadratic_exponential
from torchstrat.finance.schemes.equation import Equation
from torchstrat.finance.schemes.grid import Grid, Layout, Scores
from torchstrat.finance.schemes.loop import simulate, stacked
from torchstrat.finance.schemes.stochastic_variance import Moves, StochasticVariance, by_date
from torchstrat.runtime.devices import cast, together

# With several assets, steps must also follow the product of their vols, which sets the covariance.
_FALLS_A_STEP, _MOST_COARSEST = {False: 6, True: 0.5}, 64


class HestonEquation(Equation):
    """Its coefficients do not depend on time, but for the carry."""

    def prices_today(self) -> Tensor:
        return self.process.spot_less_cash()

    def has_one_factor(self) -> bool:
        return self.process.assets == 1

    def coarsest_steps(self, horizon: float) -> int:
        """The variance can fall to 0 in a time of about V / ξ². On much longer steps the bias has
        not yet begun to fall, and a convergence study would take it for none."""
        v0, _, theta, xi, _ = self.process.variance_dynamics()
        falls = horizon * (xi**2 / ((v0 + theta) / 2).clamp(min=1e-12)).max().item()
        resolving = min(math.ceil(falls / _FALLS_A_STEP[self.process.assets > 1]), _MOST_COARSEST)
        return max(self.process.fixed_steps(horizon) // 8, resolving, 4)


class _HestonScheme(StochasticVariance):
    def lacks_own_noise(self) -> Tensor:
        v0, kappa, theta, *_ = self.process.variance_dynamics()
        return super().lacks_own_noise().to(v0.device) | (v0 + kappa * theta == 0)

    def _slopes(self, grid: Grid, like: Tensor) -> Tensor:
        times, *_, xi, rho = together(grid.times, *self.process.variance_dynamics())
        return cast(rho * xi * intervals(times), like)[None]

    def _numbers(self, grid: Grid) -> tuple[Dynamics, Tensor]:
        """Return the dynamics and the steps' lengths, on one device."""
        times, *placed = together(grid.step_times(), *self.process.variance_dynamics())
        return Dynamics(*(x.reshape(()) for x in placed)), intervals(times)

    def _start(self, normals: Tensor) -> Tensor:
        return cast(self.process.v0, normals).reshape(1).repeat(len(normals))


class QuadraticExponential(_HestonScheme):
    """The scheme `"auto"`."""

    def prepare(self, grid: Grid, like: Tensor) -> list[quadratic_exponential.Constants]:
        """Return those of each step, for normals like `like`."""
        return quadratic_exponential.prepare(*self._numbers(grid), like)

    def _moves(self, normals: Tensor, grid: Grid, whole: bool) -> Moves:
        prepared, start = grid.once(self.prepare, normals), {"variance": self._start(normals)}
        scored = grid.scores is not None and self.process.is_often_at_zero()
        options = {"mild": self.process.is_mild() and not scored, "whole": whole, "scored": scored}
        step, noise = self.bound(quadratic_exponential.step, **options), normals.T[: len(prepared)]
        counts = [1] * len(prepared) if whole or scored else grid.layout.steps
        ends = simulate(step, prepared, start, noise.contiguous(), counts)
        mean, own_variance = stacked(ends, "mean"), stacked(ends, "own")
        if scored and grid.scores is not None:
            logs = stacked(ends, "score")
            grid.scores[:] = [Scores(logs - logs.detach(), mean.detach().cumsum(0))]
        if whole or scored:
            mean, own_variance = by_date(mean, grid), by_date(own_variance, grid)
        return Moves(
            mean, own_variance, *(stacked(ends, x) for x in ("whole", "variance") if whole)
        )


class Alfonsi(_HestonScheme):
    """Each step has its own increment of the price, and a coin."""

    def prepare(self, grid: Grid, like: Tensor) -> alfonsi.Prepared:
        """Return what the steps need, for normals like `like`."""
        return alfonsi.prepare(*self._numbers(grid), like)

    def layout(self, steps: tuple[int, ...]) -> Layout:
        return Layout(3 * sum(steps), sum(steps), steps)

    def normal_times(self, times: list[float], steps: list[float]) -> list[tuple[int, float]]:
        return [(factor, end) for factor in range(3) for end in steps]

    def _increment_times(self, grid: Grid) -> tuple[Tensor, list[int]]:
        return grid.step_times(), grid.last_steps()

    def _moves(self, normals: Tensor, grid: Grid, whole: bool) -> Moves:
        prepared, start = grid.once(self.prepare, normals), self._start(normals)
        noise, _, coins = normals.T.chunk(3)
        steps, kicks = zip(*prepared[:2], strict=True), noise.contiguous() * prepared.kick
        ends = simulate(
            self.bound(alfonsi.step), steps, {"variance": start}, kicks, [1] * len(kicks)
        )
        path = torch.stack([start, *(x["variance"] for x in ends)])
        return alfonsi.moves(prepared, path[:-1], path[1:], coins, whole)
