"""A process's equation, with every call of a user's method checked."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchstrat.finance.market.dates import TOLERANCE
from torchstrat.finance.market.own_code import defines
from torchstrat.finance.schemes.grid import Grid
from torchstrat.finance.schemes.timeline import Timeline
from torchstrat.runtime.devices import cast
from torchstrat.runtime.operations import smooth_op
from torchstrat.runtime.transforms import mapped

_GLANCES = 2**14  # at once


class Equation:
    """What the schemes, the scan and finite differences read of a `Process`. A built-in model may
    subclass it to say more. States are `(draws, states)`.

    Attributes:
        own_prices, discounts, own_step: The process has its own `prices`, `short_rate` or `step`.
    """

    def __init__(self, process: Any) -> None:
        self.process = process
        self.own_prices, self.discounts = map(process.overrides, ("prices", "short_rate"))
        self.has_coefficients = process.overrides("diffusion")
        # A scheme no longer holds once a subclass has changed the equation.
        holds = defines(type(process), "step", outdated_by=("drift", "diffusion"))
        self.own_step = process.overrides("step") and holds

    def initial(self, like: Tensor) -> Tensor:
        """Return the initial state as one row, `(1, states)`."""
        state, least = self.process.initial_state(), 1 if self.own_prices else self.process.assets
        if not isinstance(state, Tensor) or state.ndim != 1 or len(state) < least:
            got = f"shape {tuple(state.shape)}" if isinstance(state, Tensor) else repr(state)
            raise ValueError(
                f"{type(self.process).__name__}.initial_state must return a tensor of shape "
                f"(states,) with at least {least} entries, got {got}"
            )
        return cast(state, like)[None]

    def coefficients(self, time: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        """Return the drift `(draws, states)`, less any `carry`, and the diffusion
        `(draws, states, factors)`."""
        process, shape = self.process, {"draws": state.shape[0], "states": state.shape[1]}
        drift = self._shaped("drift", process.drift(time, state), shape, time, state)
        shape["factors"] = process.factors
        return drift, self._shaped("diffusion", process.diffusion(time, state), shape, time, state)

    def glance(self, times: Tensor, state: Tensor) -> Tensor:
        """Return what `glanced` gives of each coefficient at one `state`, side by side. It is for
        very many times, so it checks nothing."""
        process = self.process
        methods = [process.drift, process.diffusion, *[process.short_rate] * self.discounts]
        return torch.cat([glanced(x, times, state) for x in methods], 1)

    def short_rate(self, time: Tensor, state: Tensor) -> Tensor:
        """Return the short rate `(draws,)`."""
        rates, shape = self.process.short_rate(time, state), {"draws": state.shape[0]}
        return self._shaped("short_rate", rates, shape, time, state)

    def prices(self, state: Tensor) -> Tensor:
        """Return the prices `(draws, assets)`."""
        prices, assets = self.process.prices(state), self.process.assets
        prices = prices[:, None] if assets == 1 and getattr(prices, "ndim", 0) == 1 else prices
        return self._shaped("prices", prices, {"draws": state.shape[0], "assets": assets}, state)

    def step(self, time: Tensor, length: Tensor, state: Tensor, normals: Tensor) -> Tensor:
        """Return the state after the process's own step."""
        after = self.process.step(time, length, state, normals)
        shape = {"draws": state.shape[0], "states": state.shape[1]}
        return self._shaped("step", after, shape, time, state)

    def prices_today(self) -> Tensor:
        """Return the prices of the initial state, shaped like the spot."""
        return self.prices(self.initial(self.process.spot)).reshape(self.process.spot.shape)

    def carry(self, ends: Tensor, today: Tensor | None) -> Tensor | None:
        """Return any part `(steps, 1 or assets)` of each step's drift that is known exactly."""
        return None

    @smooth_op
    def timeline(self, grid: Grid) -> Timeline:
        """Return that of the `grid`. If that is refined, coefficients are taken in the middle of a
        step, which is the more accurate, and leaves no doubt at a knot."""
        ends = grid.step_times()
        starts = torch.cat([ends.new_zeros(1), ends[:-1]])
        lengths, carry = ends - starts, self.carry(ends, grid.today)
        # A time that rounding left just short of a knot would fall before it.
        rough = starts.detach()
        starts = starts + (rough.round(decimals=12) - rough) * (rough > TOLERANCE)
        starts = starts if grid.today is None else starts + cast(grid.today, starts)
        times = starts + lengths / 2 if grid.layout.refined else starts
        return Timeline(starts, times, lengths, carry, self.process.cash_on_steps(grid))

    def coarsest_steps(self, horizon: float) -> int | None:
        """Return the steps to start refining from, if the coefficients need no scan in time."""
        return None

    # Log-prices whose coefficients each depend only on time and on that price have schemes of their
    # own. Those lay them out as `(assets, draws)`.

    def is_local(self) -> bool:
        """Say whether the state is such log-prices, and the process gives nothing but prices."""
        extras = self.own_prices or self.own_step or self.discounts
        return self.process.factors == 1 and not extras and self._states() == 1

    def local(self) -> "Equation":
        """Return the equation that any tables of the steps are those of."""
        return self

    def local_coefficients(self, time: Tensor, logs: Tensor) -> tuple[Tensor, Tensor]:
        """Return their drifts, less any `carry`, and their volatilities."""
        drift, diffusion = self.coefficients(time, logs.T)
        return drift.T, diffusion[:, 0].T

    def resolution(self) -> tuple[int, bool]:
        """Return the cells that tables of their steps are known to need, and whether the
        coefficients may change in time other than at the knots."""
        return 0, True

    def root(self) -> Tensor | None:
        """Return R with R Rᵀ their correlation, or None for one asset."""
        return None

    def is_one_dimensional(self) -> bool:
        """Say whether the process is a lone log-price, and gives nothing but prices."""
        return self.process.assets == 1 and self.is_local()

    def has_one_factor(self) -> bool:
        """Say whether the state is one log-price and one other number, and their coefficients say
        all but any `PoissonJumps`."""
        extras = self.own_prices or self.own_step or self.discounts
        return self._states() == 2 and self.process.assets == 1 and not extras

    def complaint_at(self, time: Tensor, state: Tensor) -> str | None:
        """Say which coefficient is not finite at one `state` `(1, states)`, if any is not."""
        pair = zip(("drift", "diffusion"), self.coefficients(time, state), strict=True)
        return next(filter(None, (self.not_finite(*x, time, state) for x in pair)), None)

    def not_finite(self, method: str, values: Tensor, *at: Tensor) -> str | None:
        """Return the message for `values` that `method` gave at a time and a state, unless they
        are finite."""
        if values.isfinite().all():
            return None
        return (
            f"{type(self.process).__name__}.{method} gave {values.flatten().tolist()} "
            f"{_place(*at)}; it must be finite wherever a step can land, so clamp what goes "
            "under a root or a log"
        )

    def _states(self) -> int:
        return self.initial(self.process.spot).shape[1]

    def _shaped(self, method: str, result: Any, shape: dict[str, int], *at: Tensor) -> Tensor:
        """Return what `method` has `result` at a time and a state, or at a state, if it has the
        `shape`. One row may stand for all the draws."""
        wanted = tuple(shape.values())
        if not isinstance(result, Tensor) or result.shape not in (wanted, (1, *wanted[1:])):
            got = (
                f"shape {tuple(result.shape)}"
                if isinstance(result, Tensor)
                else type(result).__name__
            )
            raise ValueError(
                f"{type(self.process).__name__}.{method} must return a tensor of shape "
                f"({', '.join(shape)}) = {wanted}, got {got}, {_place(*at)}"
            )
        result = cast(result, at[-1])
        return result if result.shape == wanted else result.expand(wanted)


@smooth_op
def _place(*at: Tensor) -> str:
    """Describe a time and the first row of a state, or that row alone, for a message."""
    entries = ", ".join(f"{x:g}" for x in at[-1][0].tolist())
    return f"at {f'time {at[0].item():g} and ' if len(at) > 1 else ''}state [{entries}]"


def glanced(method: Callable[[Tensor, Tensor], Any], times: Tensor, state: Tensor) -> Tensor:
    """Return the sum and the sum of squares `(times, 2)` of what a user's `method` gives."""
    state = state.clone()
    values = mapped(lambda x: torch.as_tensor(method(x, state), device=x.device), times, _GLANCES)
    values = cast(values.reshape(len(times), -1), state)
    return torch.stack([values.sum(1), values.square().sum(1)], 1)
