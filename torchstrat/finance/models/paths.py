"""What pre-integration, Greeks and sorted paths ask of a process, beyond its paths."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchstrat.finance.market.capabilities import smooth_op
from torchstrat.finance.models import density
from torchstrat.finance.models.absorption import Absorption
from torchstrat.finance.models.base import Grid
from torchstrat.finance.models.clock import Clock, Tick
from torchstrat.finance.models.finiteness import require_finite
from torchstrat.finance.models.gaussian import GaussianIncrements, LikelihoodRatio
from torchstrat.finance.models.protocols import Steps
from torchstrat.finance.models.solver import Solver
from torchstrat.runtime.devices import cast
from torchstrat.runtime.transforms import mapped

_OUTLINE_SPREAD = 0.1  # of made-up log-prices


class PathBuilder(Solver):
    """Derives all of that from the steps. A built-in model may subclass it to take a shortcut."""

    def outline(self, normals: Tensor, grid: Grid) -> Tensor:
        """Return made-up prices of a one-dimensional process, which have been through every op
        that paths would go through, at every time. That takes two calls in place of a loop."""
        whole, shocks = self.clock(grid, normals, for_paths=False), normals[:, :1]
        clock = torch.column_stack(whole[:5])
        state = torch.add(self.initial(normals), shocks, alpha=_OUTLINE_SPREAD)

        def step(row: Tensor) -> Tensor:
            now = Tick(row[0], row[1], row[2], row[3], row[4:])
            return self._advance(now, state, shocks, shocks * now.root)[0]

        state = mapped(step, clock, len(clock)).mean(0)
        for cash in (x for x in whole.cash if x is not None):
            state = Absorption(self.initial(normals), 1, None).paid(state, cash)
        if state.requires_grad:  # only now does the state depend on all that any step does
            state = mapped(step, clock, len(clock)).mean(0)
        return state.exp()[:, None].repeat(1, len(grid.times), 1)

    def gaussian_increments(self, normals: Tensor, grid: Grid) -> GaussianIncrements | None:
        """Given the path so far, the last Euler step of a lone log-price is normal."""
        if len(grid.layout.steps) > 1 or not self._is_gaussian(normals):
            return None
        clock, floor = self.clock(grid, normals), self.floor(self.initial(normals))
        last, state = clock.at(-1), self.initial(normals).expand(len(normals), 1)
        if last.cash is not None:
            return None
        earlier = normals[:, :-1], clock.during(slice(-1))
        for move in self.moves(*earlier) if len(clock.start) > 1 else ():
            state = move.after
        drift, diffusion = self.step_coefficients(last, state)
        mean, deviation = state + drift * last.length + last.carry, diffusion[:, 0] * last.root
        mean, deviation = density.last_step(state, mean, deviation, floor)
        require_finite(self, [mean, deviation], normals, clock, None)
        mean = mean - cast(self.prices_today(), mean).log()
        return GaussianIncrements(mean.T, deviation.T, normals.T[-1:], [0], free=False)

    def likelihood_numbers(self, grid: Grid, like: Tensor) -> Callable[[str], bool]:
        """Euler steps of log-prices have a density, wherever their diffusion is not 0."""
        has_density = self.has_density(like)
        with torch.no_grad():
            moves = self.moves(like.new_zeros(1, grid.layout.dim), self.clock(grid, like))
            vols = (x.diffusion.diagonal(0, 1, 2) for x in moves)  # type: ignore[union-attr]
            has_density = has_density and bool(torch.cat([*vols]).all())
        return lambda name: has_density and name != "cash_amounts"

    def has_density(self, like: Tensor) -> bool:
        """Say whether each step is normal in the log-prices, with a triangular diffusion."""
        return self._is_gaussian(like)

    def likelihood_ratio(self, normals: Tensor, grid: Grid) -> LikelihoodRatio:
        """Hold the path still on the dates, and wherever a dividend is paid."""
        clock, held = self.clock(grid, normals), set(grid.last_steps())
        held |= {step for step, cash in enumerate(clock.cash) if cash is not None}
        states = self._held_states(normals, clock)
        noise = normals.T.contiguous().unflatten(0, (len(states), -1)).mT
        steering = density.Steering(self.initial(normals), clock.length, held)
        for now, state, shocks in zip(clock.ticks(), states, noise, strict=True):
            drift, diffusion = self.step_coefficients(now, state + steering.offset)
            steering.step(torch.addcmul(now.carry, drift, now.length), diffusion * now.root, shocks)
        return steering.ratio()

    def path_steps(self, grid: Grid, like: Tensor) -> Steps | None:
        """A lone log-price can be stepped from the price, which allows sorted paths."""
        if not self._is_scalar(self.initial(like).shape[1]):
            return None
        clock, floor = self.clock(grid, like), self.floor(self.initial(like))

        def move(step: int, prices: Tensor, normals: Tensor) -> Tensor:
            now, state = clock.at(step), prices.log().maximum(floor)
            prices = self._advance(now, state, normals, normals * now.root)[0].exp()
            return prices if now.cash is None else (prices - now.cash).relu()

        return Steps(1, grid.last_steps(), move)

    def _is_gaussian(self, like: Tensor) -> bool:
        """Say whether each step of a lone log-price is normal, and prices are all that it gives."""
        return self.is_one_dimensional(like) and not self.is_second_order(1)

    @smooth_op
    def _held_states(self, normals: Tensor, clock: Clock) -> list[Tensor]:
        with torch.no_grad():
            return [move.before for move in self.moves(normals, clock)]
