"""The stepping engine, which derives a process's paths from its equation."""

import itertools
from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchstrat.finance.market.capabilities import depth, smooth_op
from torchstrat.finance.models import euler, platen
from torchstrat.finance.models.absorption import Absorption, log_floor
from torchstrat.finance.models.base import Grid, Layout
from torchstrat.finance.models.clock import Clock, Tick
from torchstrat.finance.models.finiteness import not_finite, require_finite
from torchstrat.finance.models.protocols import Bridges, Trajectory
from torchstrat.runtime.devices import cast

_MANY_NUMBERS = 256  # more than finite differences serve, so their Greeks need a density


class Move(NamedTuple):
    """One step: the state `before` and `after` it, and its `diffusion` if it was an Euler step.
    `prices` are those after it, if the process has its own. It reached the `arrival` before any
    dividend."""

    clock: Tick
    before: Tensor
    after: Tensor
    diffusion: Tensor | None
    increments: Tensor
    prices: Tensor | None
    arrival: Tensor


class Solver:
    """Steps a `Process`.

    Args:
        refined: The steps stand for continuous time, so any scheme will do.
    """

    def __init__(self, process: Any, refined: bool = False) -> None:
        self.process, self.refined = process, refined
        kind: type = type(process)
        self.own_prices, self.discounts = map(process.overrides, ("prices", "short_rate"))
        self.has_coefficients = process.overrides("diffusion")
        # A scheme no longer holds once a subclass has changed the equation.
        equation = min(depth(kind, "drift"), depth(kind, "diffusion"))
        self.own_step = process.overrides("step") and depth(kind, "step") <= equation

    def layout(self, steps: tuple[int, ...]) -> Layout:
        """Return the normals for so many `steps` up to each date."""
        return Layout(sum(steps) * self.process.factors, 0, steps)

    def normal_times(self, times: list[float], steps: list[float]) -> list[tuple[int, float]]:
        """Return each normal's factor, and the time at which its step ends."""
        return [(factor, end) for end in steps for factor in range(self.process.factors)]

    def coefficients(self, time: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        """Return the drift, less any `carry`, and the diffusion."""
        return euler.coefficients(self.process, time, state)

    def step_coefficients(self, now: Tick, state: Tensor) -> tuple[Tensor, Tensor]:
        """Return the `coefficients` that an Euler step takes."""
        return self.coefficients(now.time, state)

    def step_tables(self, times: Tensor, lengths: Tensor, like: Tensor) -> list[Tensor | None]:
        """Return each step's `Tick.table`."""
        return [None] * len(times)

    def short_rate(self, time: Tensor, state: Tensor) -> Tensor:
        """Return the short rate `(draws,)`, checked."""
        found, shape = self.process.short_rate(time, state), {"draws": len(state)}
        return euler.shaped(self.process, "short_rate", found, shape, time, state)

    def carry(self, ends: Tensor, today: Tensor | None) -> Tensor | None:
        """Return any part `(steps, 1 or assets)` of each step's drift that is known exactly."""
        return None

    def coarsest_steps(self, horizon: float) -> int | None:
        """Return the steps to start refining from, if the coefficients need no scan in time."""
        return None

    def step_cost(self, like: Tensor) -> int:
        """Return the time of a step, in units of Euler's."""
        return 2 if self.is_second_order(self.initial(like).shape[1]) else 1

    def is_one_dimensional(self, like: Tensor) -> bool:
        """Say whether the process is a lone log-price, and gives nothing but prices."""
        return self._is_scalar(self.initial(like).shape[1]) and not self.discounts

    def is_second_order(self, states: int) -> bool:
        """Say whether a state of this size takes Platen's steps, and not Euler's."""
        return self.refined and self._is_scalar(states) and self._has_few_numbers

    def has_one_factor(self, like: Tensor) -> bool:
        """Say whether the state is one log-price and one other number, which take Euler's steps."""
        own = self.own_prices or self.own_step or self.discounts
        return self.initial(like).shape[1] == 2 and self.process.assets == 1 and not own

    def prices_today(self) -> Tensor:
        """Return the prices of the initial state, shaped like the spot."""
        return self._prices(self.initial(self.process.spot)).reshape(self.process.spot.shape)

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

    @smooth_op
    def clock(self, grid: Grid, like: Tensor, for_paths: bool = True) -> Clock:
        """Return that of all the steps, with their tables if it is `for_paths`. On a refined grid,
        coefficients are taken in the middle of a step, which is the more accurate, and leaves no
        doubt at a knot."""
        ends = grid.step_times()
        starts = torch.cat([ends.new_zeros(1), ends[:-1]])
        lengths, carry = ends - starts, self.carry(ends, grid.today)
        # A time that rounding left just short of a knot would fall before it.
        starts = starts + (starts.detach().round(decimals=12) - starts.detach())
        starts = starts if grid.today is None else starts + cast(grid.today, starts)
        times = starts + lengths / 2 if self.refined else starts
        carry = ends.new_zeros(len(ends), 1) if carry is None else cast(carry, ends)
        cash = [x if x is None else cast(x, like) for x in self.process.cash_on_steps(grid)]
        clock = Clock.of(starts, times, lengths, carry, like)._replace(cash=cash)
        return clock._replace(table=self.step_tables(times, lengths, like)) if for_paths else clock

    def moves(self, normals: Tensor, clock: Clock, start: Tensor | None = None) -> Iterator[Move]:
        """Yield the steps of the `clock`, from the initial state or from `start` `(draws, states)`.

        The draws lie next to each other in memory, so that each op runs along them.
        """
        initial = self.initial(normals)
        state = initial.T.repeat(1, len(normals)).T if start is None else start
        noise = normals.T.contiguous().unflatten(0, (len(clock.start), -1)).mT
        absorb = Absorption(initial, self.process.assets, self._prices if self.own_prices else None)
        for now, shocks in zip(clock.ticks(), noise, strict=True):
            increments = shocks * now.root
            after, diffusion = self._advance(now, state, shocks, increments)
            shifted = self.refined and self.own_prices and diffusion is not None
            spreads = self._deviations(state, diffusion, now.root) if shifted else 0.0
            arrival, prices = absorb(state, after, spreads)
            after = arrival if now.cash is None else absorb.paid(arrival, now.cash)
            yield Move(now, state, after, diffusion, increments, prices, arrival)
            state = after

    def trajectory(
        self, normals: Tensor, grid: Grid, bridged: bool = False, stateful: bool = False
    ) -> Trajectory:
        """Return the paths on the dates of `grid`, with what else is asked for."""
        clock = self.clock(grid, normals)
        return self.follow(normals, clock, grid.layout.steps, None, bridged, stateful)

    def follow(
        self,
        normals: Tensor,
        clock: Clock,
        steps: tuple[int, ...],
        start: Tensor | None = None,
        bridged: bool = False,
        stateful: bool = False,
    ) -> Trajectory:
        """As `trajectory`, for so many `steps` up to each date, and from any `start`."""
        moves, accrued = self.moves(normals, clock, start), normals.new_zeros(())
        columns: dict[str, list[Tensor]] = {}
        leaps = any(x is not None for x in clock.cash)
        for count in steps:
            totals: dict[str, Tensor] = {}
            for move in itertools.islice(moves, count):
                accrued = accrued + self._interest(move) if self.discounts else accrued
                parts = {"variances": self._log_variance(move)} if bridged else {}
                parts |= {"shocks": self._shocks(move)} if stateful else {}
                totals = {name: totals.get(name, 0) + x for name, x in parts.items()}
            totals |= {"states": move.after} | ({"accrued": accrued} if self.discounts else {})
            totals |= {"arrivals": move.arrival[:, 0]} if bridged and leaps else {}
            totals |= {} if move.prices is None else {"prices": move.prices}
            for name, total in totals.items():
                columns.setdefault(name, []).append(total)
        found = {name: torch.stack(x, 1) for name, x in columns.items()}
        require_finite(self, [x[:, -1] for x in found.values()], normals, clock, start)
        prices = found["prices"] if self.own_prices else self._exponentials(found["states"])
        bridges = None
        if bridged:
            logs = found["arrivals"] if leaps else prices[:, :, 0].clamp(min=1e-30).log()
            bridges = Bridges(prices, logs, found["variances"], leaps)
        discounts = found["accrued"].neg().exp() if self.discounts else None
        states = found["states"] if stateful else None
        return Trajectory(prices, bridges, discounts, states, found.get("shocks"))

    def floor(self, initial: Tensor) -> Tensor:
        """Return the level `(1, states)` below which a log-price counts as a price of 0."""
        return log_floor(initial, self.process.assets)

    def complaint_at(self, time: Tensor, state: Tensor) -> str | None:
        """Say which coefficient is not finite at one `state` `(1, states)`, if any is not."""
        pair = zip(("drift", "diffusion"), self.coefficients(time, state), strict=True)
        return next(filter(None, (not_finite(self.process, *x, time, state) for x in pair)), None)

    def _advance(
        self, now: Tick, state: Tensor, normals: Tensor, increments: Tensor
    ) -> tuple[Tensor, Tensor | None]:
        if self.own_step:
            found = self.process.step(now.start, now.length, state, normals)
            shape = {"draws": len(state), "states": state.shape[1]}
            return euler.shaped(self.process, "step", found, shape, now.start, state), None
        if self.is_second_order(state.shape[1]):
            at = partial(self.coefficients, now.time)
            return platen.step(at, state, now.length, now.root, now.carry, normals)
        drift, diffusion = self.step_coefficients(now, state)
        mean = torch.addcmul(state, drift, now.length)
        mean = mean if type(self).carry is Solver.carry else mean + now.carry
        return euler.shocked(mean, diffusion, increments), diffusion

    def _is_scalar(self, states: int) -> bool:
        """Say whether the state is a lone log-price, which the engine's own schemes step."""
        return states == self.process.factors == 1 and not (self.own_prices or self.own_step)

    @cached_property
    def _has_few_numbers(self) -> bool:
        tensors = (*self.process.parameters(), *self.process.buffers())
        return sum(x.numel() for x in tensors) <= _MANY_NUMBERS

    def _prices(self, state: Tensor) -> Tensor:
        found, assets = self.process.prices(state), self.process.assets
        found = found[:, None] if assets == 1 and getattr(found, "ndim", 0) == 1 else found
        shape = {"draws": len(state), "assets": assets}
        return euler.shaped(self.process, "prices", found, shape, state)

    @smooth_op
    def _exponentials(self, states: Tensor) -> Tensor:
        assets = self.process.assets
        logs, floor = states[:, :, :assets], self.floor(self.initial(states))[:, :assets]
        return logs.exp() * (logs > floor)

    def _interest(self, move: Move) -> Tensor:
        """Integrate the short rate over a step, by the trapezoid rule in the state."""
        time = move.clock.start + move.clock.length / 2
        rates = self.short_rate(time, move.before) + self.short_rate(time, move.after)
        return rates * (move.clock.length / 2)

    def _diffusion(self, move: Move) -> Tensor:
        known = move.diffusion
        return self.coefficients(move.clock.time, move.before)[1] if known is None else known

    def _shocks(self, move: Move) -> Tensor:
        return euler.shocked(torch.zeros_like(move.before), self._diffusion(move), move.increments)

    def _log_variance(self, move: Move) -> Tensor:
        """Return the variance `(draws,)` of the one log-price over a step, by Itô's lemma."""
        diffusion = self._diffusion(move)
        if not self.own_prices:
            return diffusion[:, 0].square().sum(1) * move.clock.length
        variances = self._price_variances(move.before, diffusion) * move.clock.length
        return (variances / self._prices(move.before).square().clamp(min=1e-30))[:, 0]

    def _price_variances(self, state: Tensor, diffusion: Tensor) -> Tensor:
        """Return those `(draws, assets)` of the process's own prices, for each unit of time."""
        nudge = torch.finfo(diffusion.dtype).eps ** (1 / 3)
        shifts = diffusion.permute(2, 0, 1) * nudge
        up, down = (self._prices((state + x).flatten(0, 1)) for x in (shifts, -shifts))
        return ((up - down) / (2 * nudge)).square().unflatten(0, shifts.shape[:2]).sum(0)

    @smooth_op
    @torch.no_grad()
    def _deviations(self, state: Tensor, diffusion: Any, root: Tensor) -> Tensor:
        return self._price_variances(state, diffusion).sqrt() * root
