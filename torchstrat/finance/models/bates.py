"""The Bates model."""

from typing import Any

import torch
from torch import Tensor

from torchstrat.finance.market.dates import intervals
from torchstrat.finance.market.grids import Nodes
from torchstrat.finance.market.numbers import hold, require_ranges
from torchstrat.finance.market.own_code import built_in
from torchstrat.finance.market.rows import validated
from torchstrat.finance.models.heston import Heston
from torchstrat.finance.models.law import Traits
from torchstrat.finance.models.process import EQUATION
from torchstrat.finance.schemes.grid import Grid, Layout, Trajectory
from torchstrat.finance.schemes.heston import QuadraticExponential
from torchstrat.finance.schemes.jumps import JUMP_RANGES, Jumps
from torchstrat.finance.schemes.scheme import Scheme
from torchstrat.finance.schemes.stochastic_variance import Moves
from torchstrat.runtime.devices import cast, fetch, together


@built_in
class Bates(Heston):
    """Heston's model with Merton's jumps in the log-price (Bates, 1996).

    The normals are Heston's and then, one a date each, those of the jumps' sizes and of their
    counts. `drift` and `diffusion` are those between jumps.

    Args:
        spot, v0, kappa, theta, xi, rho, rate, dividend, steps: As for `Heston`.
        intensity, jump_mean, jump_std: As for `Merton`.
    """

    intensity: Tensor
    jump_mean: Tensor
    jump_std: Tensor

    def __init__(
        self,
        spot: Any,
        v0: Any,
        kappa: Any,
        theta: Any,
        xi: Any,
        rho: Any,
        intensity: Any,
        jump_mean: Any,
        jump_std: Any,
        rate: Any = 0,
        dividend: Any = 0,
        steps: int | None = None,
    ) -> None:
        super().__init__(spot, v0, kappa, theta, xi, rho, rate, dividend, steps)
        self.factors = 4
        hold(self, "intensity", intensity)
        hold(self, "jump_mean", jump_mean)
        hold(self, "jump_std", jump_std)
        validated(self, Bates.validate_terms)

    def drift(self, time: Tensor, state: Tensor) -> Tensor:
        return _with_log_return(super().drift(time, state), -self.poisson_jumps().compensator())

    def step(self, time: Tensor, length: Tensor, state: Tensor, normals: Tensor) -> Tensor:
        """The `normals` are Heston's two, and those of the jumps' size and count."""
        jumps, lengths = self.poisson_jumps(), length.reshape(1)
        totals = jumps.totals(lengths, normals.T[2:3], normals.T[3:])[0]
        totals = totals - cast(jumps.compensator(), totals) * length
        return _with_log_return(super().step(time, length, state, normals), totals)

    # What follows is private.

    def poisson_jumps(self) -> Jumps:
        return Jumps(*together(self.intensity, self.jump_mean, self.jump_std))

    def validate_terms(self) -> None:
        super().validate_terms()
        self.require_one_asset()
        require_ranges(self, JUMP_RANGES)
        if not self.equation().own_step:
            raise TypeError(
                f"{type(self).__name__} changes the drift or the diffusion of Bates, so it must "
                "write its own step, or the jumps would be lost"
            )

    def path_scheme(self, layout: Layout | None = None) -> Scheme:
        return super().path_scheme(layout) if self._is_changed() else _WithJumps(self.equation())

    def path_layout(self, times: list[float], nodes: Nodes | None = None) -> Layout:
        self.poisson_jumps().most(times[-1])
        return super().path_layout(times, nodes)

    def log_moments(self, powers: Tensor, times: Tensor, today: Tensor | None) -> Tensor | None:
        if (moments := super().log_moments(powers, times, today)) is None:
            return None
        jumps = Jumps(*map(fetch, self.poisson_jumps()))
        exponents = powers * jumps.mean + (powers * jumps.std) ** 2 / 2
        # At an intensity of 0, a moment that overflows must not turn into NaN.
        exponents = exponents.where(exponents.real < 300, 300)
        rates = jumps.intensity * exponents.expm1() - powers * jumps.compensator()
        return moments + (rates * intervals(times)).sum(0)

    def probability_ratio(self, normals: Tensor, grid: Grid) -> Tensor | None:
        if self._is_changed():
            return self.poisson_jumps().probability_ratio(
                intervals(grid.step_times()), normals.T[3::4]
            )
        return self.poisson_jumps().probability_ratio(
            intervals(grid.times), normals.T[-len(grid.times) :]
        )

    def coarser_normals(self, normals: Tensor, grids: tuple[Grid, Grid], last: Tensor) -> Tensor:
        """It is asked only of grids on which every step is a date."""
        lengths, jumps = [intervals(x.times) for x in grids], self.poisson_jumps()
        if not self._is_changed():
            return jumps.coarser(normals.T.unflatten(0, (4, -1)), lengths, last).flatten(0, 1).T
        blocks = normals.T.unflatten(0, (-1, 4)).transpose(0, 1)
        return jumps.coarser(blocks, lengths, last).transpose(0, 1).flatten(0, 1).T

    def model_traits(self) -> Traits:
        traits = super().model_traits()
        irregular, ranges = (self.poisson_jumps().irregular(),), traits.ranges + JUMP_RANGES
        return traits._replace(
            continuous_in_normals=False, jumps=True, irregular=irregular, ranges=ranges
        )

    def _is_changed(self) -> bool:
        return self.overrides(*EQUATION, since=Bates)


class _WithJumps(QuadraticExponential):
    """The jumps do not touch the variance, so they are drawn once for each date."""

    def layout(self, steps: tuple[int, ...]) -> Layout:
        return Layout(sum(steps) + 3 * len(steps), 0, steps)

    def normal_times(self, times: list[float], steps: list[float]) -> list[tuple[int, float]]:
        return super().normal_times(times, steps) + [(x, end) for x in (2, 3) for end in times]

    def trajectory(
        self, normals: Tensor, grid: Grid, bridged: bool = False, stateful: bool = False
    ) -> Trajectory:
        paths = super().trajectory(normals, grid, bridged, stateful)
        if paths.bridges is None:
            return paths
        (bridges,) = paths.bridges
        arrivals = bridges.arrivals - self._totals(normals, grid).T
        return paths._replace(bridges=(bridges._replace(arrivals=arrivals, jumps=True),))

    def _moves(self, normals: Tensor, grid: Grid, whole: bool) -> Moves:
        moves = super()._moves(normals, grid, whole)
        drifts = torch.mul(
            *together(self.process.poisson_jumps().compensator(), intervals(grid.times))
        )
        totals = self._totals(normals, grid) - cast(drifts, normals)[:, None]
        return moves._replace(mean=moves.mean + totals)

    def _totals(self, normals: Tensor, grid: Grid) -> Tensor:
        of_jumps = normals.T[-2 * len(grid.times) :].chunk(2)
        return self.process.poisson_jumps().totals(intervals(grid.times), *of_jumps)


def _with_log_return(state: Tensor, change: Tensor) -> Tensor:
    return torch.stack([state[:, 0] + cast(change, state), state[:, 1]]).T
