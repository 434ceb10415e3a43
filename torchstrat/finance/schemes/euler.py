"""The scheme that serves any process: its own step, or else Euler-Maruyama's (Kloeden and Platen,
section 10.2)."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchstrat.finance.schemes import absorption
from torchstrat.finance.schemes.grid import Grid, Trajectory, bridges_of
from torchstrat.finance.schemes.loop import Fields, by_step, simulate, stacked
from torchstrat.finance.schemes.scheme import Scheme, checked
from torchstrat.finance.schemes.timeline import Timeline, TimeStep
from torchstrat.runtime.operations import smooth_op
from torchstrat.runtime.precision import matmul
from torchstrat.runtime.transforms import mapped

# One fused op for each factor beats a product up to here, and on the CPU whenever the draws lie
# next to each other in memory.
_FEW_FACTORS = 6
_OUTLINED_STATES = 8  # with more, the rounds would cost as much as the steps


def shocked(state: Tensor, diffusion: Tensor, increments: Tensor) -> Tensor:
    """Add to `state` `(states, draws)` the `diffusion` `(draws, states, factors)` of Brownian
    `increments` `(factors, draws)`."""
    along_draws = diffusion.is_cpu and diffusion.stride(0) <= 1
    if increments.shape[0] > _FEW_FACTORS and not along_draws:
        return state + matmul(diffusion, increments.T.contiguous()[:, :, None])[:, :, 0].T
    for column, increment in zip(diffusion.permute(2, 1, 0), increments, strict=True):
        state = torch.addcmul(state, column, increment)
    return state


class Constants(NamedTuple):
    """What a step needs. A price is absorbed at a `floor` in its log, or if the process has its own
    prices, by freezing its `entries`, `shift` deviations of a step above 0."""

    now: TimeStep
    floor: Tensor
    entries: Tensor | None
    shift: Tensor | None
    more: Any = None  # of a subclass


class Euler(Scheme):
    """Its fields are the `"state"` `(states, draws)` and, with own prices, the `"prices"` and
    whether they have `"ended"`, `(assets, draws)`."""

    def prepare(self, grid: Grid, like: Tensor) -> list[Constants]:
        """Return those of each step, for normals like `like`."""
        return self.constants(self.equation.timeline(grid).to(like), grid.layout.refined)

    def constants(self, timeline: Timeline, refined: bool) -> list[Constants]:
        """Return those of a `timeline`. If it is `refined`, it stands for continuous time."""
        equation, steps = self.equation, timeline.steps()
        initial = equation.initial(timeline.length)
        floor = absorption.log_floor(initial.T, self.process.assets)
        entries, shifts = None, [None] * len(steps)
        if equation.own_prices:
            entries = absorption.entries_of_assets(equation.prices, initial)
        if equation.own_prices and refined and not equation.own_step:
            shifts = absorption.SHIFT * timeline.length.sqrt()  # type: ignore[assignment]
        return [Constants(x, floor, entries, y) for x, y in zip(steps, shifts, strict=True)]

    def start(self, state: Tensor, draws: int) -> Fields:
        """Return the fields of a `state` `(1 or draws, states)`."""
        fields = {"state": state.T.expand(-1, draws).clone(memory_format=torch.contiguous_format)}
        if self.equation.own_prices:
            fields["prices"] = self.equation.prices(fields["state"].T).T
            fields["ended"] = torch.zeros_like(fields["prices"], dtype=torch.bool)
        return fields

    def step(
        self,
        constants: Constants,
        fields: Fields,
        normals: Tensor,
        bridged: bool = False,
        stateful: bool = False,
    ) -> tuple[Fields, Fields]:
        """Take one step on `normals` `(factors, draws)`."""
        equation, now, before, parts = self.equation, constants.now, fields["state"], {}
        increments = normals * now.root
        if not equation.own_step or bridged or stateful:
            drift, diffusion = equation.coefficients(now.time, before.T)
        if equation.own_step:
            after = equation.step(now.start, now.length, before.T, normals.T).T
        else:
            after = shocked(torch.addcmul(before, drift.T, now.length), diffusion, increments)
            after = after if now.carry is None else after + now.carry
        if constants.entries is None:
            after = absorption.absorbed(before, after, constants.floor)
            following = {"state": after}
        else:
            level, prices = before.new_zeros(()), equation.prices(after.T).T
            if constants.shift is not None:
                level = self._price_vols(fields, diffusion) * constants.shift
            ended, entries = fields["ended"], constants.entries
            after, ended = absorption.frozen(before, after, ended, prices, level, entries)
            following = {"state": after, "prices": prices, "ended": ended}
        if now.cash is not None:
            following["state"] = self.paid(after, now.cash, constants.floor)
        if equation.discounts:  # the trapezoid rule in the state
            time, half = now.start + now.length / 2, now.length / 2
            rates = equation.short_rate(time, before.T) + equation.short_rate(
                time, following["state"].T
            )
            parts["interest"] = rates * half
        if bridged:
            following["arrival"] = after[: self.process.assets]
            parts["variance"] = self._log_variance(before, diffusion) * now.length
        if stateful:
            parts["shocks"] = shocked(torch.zeros_like(before), diffusion, increments)
        return following, parts

    def paid(self, state: Tensor, cash: Tensor, floor: Tensor) -> Tensor:
        """Return the `state` after dividends of `cash`."""
        count = self.process.assets
        left = absorption.paid(state[:count], cash, floor[:count])
        return absorption.absorbed(state, torch.cat([left, state[count:]]), floor)

    def trajectory(
        self, normals: Tensor, grid: Grid, bridged: bool = False, stateful: bool = False
    ) -> Trajectory:
        normals = self.placed(normals, grid)
        prepared, initial = grid.once(self.prepare, normals), self.equation.initial(normals)
        return self.follow(prepared, initial, normals, grid.layout.steps, bridged, stateful)

    def has_outline(self) -> bool:
        """Say whether the process gives nothing but its coefficients, and has few states."""
        equation = self.equation
        extras = equation.own_prices or equation.own_step or equation.discounts
        return not extras and equation.initial(self.process.spot).shape[1] <= _OUTLINED_STATES

    def outline(self, normals: Tensor, grid: Grid) -> Tensor:
        """Each round takes all the steps at once. There are enough for each state to reach all
        those that depend on it."""
        timeline = self.equation.timeline(grid).to(normals)
        state, noise = self.equation.initial(normals).T, by_step(normals, len(timeline.time))
        rounds, state = len(state) + 1, state.expand(-1, len(normals))
        rows = torch.column_stack([timeline.time, timeline.length * len(noise) / rounds])

        def step(state: Tensor, normals: Tensor, row: Tensor) -> Tensor:
            drift, diffusion = self.equation.coefficients(row[0], state.T)
            return shocked(
                state + drift.T * row[1] / len(noise), diffusion, normals * row[1].sqrt()
            )

        for index in range(rounds):
            state = mapped(partial(step, state, noise[index % len(noise)]), rows, len(rows)).mean(0)
        return state[: self.process.assets].T.exp()[:, None].repeat(1, len(grid.times), 1)

    def follow(
        self,
        prepared: list[Constants],
        state: Tensor,
        normals: Tensor,
        counts: tuple[int, ...],
        bridged: bool = False,
        stateful: bool = False,
    ) -> Trajectory:
        """As `trajectory`, from any `state` `(1 or draws, states)`, and for so many steps up to
        each date."""
        start, noise = self.start(state, len(normals)), by_step(normals, len(prepared))
        step = self.bound(type(self).step, self, bridged=bridged, stateful=stateful)
        dates, assets = simulate(step, prepared, start, noise, counts), self.process.assets
        if self.equation.own_prices:
            prices = _unless_ended(stacked(dates, "prices"), stacked(dates, "ended"))
            results = [prices[-1]]
        else:
            logs = torch.stack([x["state"][:assets] for x in dates])
            prices, results = absorption.exponentials(logs, prepared[0].floor[:assets]), []
        accrued = stacked(dates, "interest").cumsum(0) if self.equation.discounts else None
        results += [dates[-1]["state"], *([] if accrued is None else [accrued[-1]])]
        complaints = partial(self.complaints, prepared, start["state"], noise)
        paths = Trajectory(checked(prices, results, complaints).permute(2, 0, 1))
        if accrued is not None:
            paths = paths._replace(discounts=accrued.neg().exp().T)
        if bridged:
            jumps = any(x.now.cash is not None for x in prepared)
            logs = stacked(dates, "arrival") if jumps else prices.clamp(min=1e-30).log()
            bridges = bridges_of(paths.prices, logs, stacked(dates, "variance"), jumps)
            paths = paths._replace(bridges=bridges)
        if stateful:
            states, shocks = (stacked(dates, x).permute(2, 0, 1) for x in ("state", "shocks"))
            paths = paths._replace(states=states, shocks=shocks)
        return paths

    def price_loadings(self, grid: Grid, like: Tensor) -> Tensor | None:
        equation = self.equation
        if equation.own_prices or equation.own_step:
            return None
        time = equation.timeline(grid).to(like).time[0]
        return equation.coefficients(time, equation.initial(like))[1][0, : self.process.assets]

    def complaints(
        self, prepared: list[Constants], states: Tensor, noise: Tensor, row: int
    ) -> Iterator[str | None]:
        """Go through what the steps of one path have called, in order."""
        equation, start = self.equation, self.start(states.T[row, None], 1)
        ends = simulate(self.step, prepared, start, noise[..., row, None], [1] * len(prepared))
        for (now, *_), before, after in zip(prepared, [start, *ends], ends, strict=False):
            states = before["state"].T, after["state"].T  # type: ignore[assignment]
            if not equation.own_step:
                yield equation.complaint_at(now.time, states[0])
            yield equation.not_finite("step", states[1], now.start, states[0])
            if equation.own_prices:
                prices = _unless_ended(after["prices"], after["ended"])
                yield equation.not_finite("prices", prices, now.start + now.length, states[1])
            for state in states if equation.discounts else ():
                rate = equation.short_rate(now.time, state)
                yield equation.not_finite("short_rate", rate, now.time, state)

    def _log_variance(self, state: Tensor, diffusion: Tensor) -> Tensor:
        """Return that `(assets, draws)` of each log-price in a year, by Itô's lemma."""
        if not self.equation.own_prices:
            return diffusion[:, : self.process.assets].square().sum(2).T
        nudge = torch.finfo(state.dtype).eps ** (1 / 3)
        up, down = (self._nudged_prices(state, diffusion, x) for x in (nudge, -nudge))
        squares = self.equation.prices(state.T).T.square().clamp(min=1e-30)
        return ((up - down) / (2 * nudge)).square().sum(1) / squares

    @smooth_op
    @torch.no_grad()
    def _price_vols(self, fields: Fields, diffusion: Tensor) -> Tensor:
        """Return the deviations `(assets, draws)` of the process's own prices in a year."""
        nudge = torch.finfo(diffusion.dtype).eps ** 0.5
        moves = self._nudged_prices(fields["state"], diffusion, nudge) - fields["prices"][:, None]
        return moves.square_().sum(1).sqrt_().div_(nudge)

    def _nudged_prices(self, state: Tensor, diffusion: Tensor, nudge: float) -> Tensor:
        """Return the prices `(assets, factors, draws)` after a small move of each factor."""
        states = state[:, None].repeat(1, diffusion.shape[2], 1)
        states = states.add_(diffusion.permute(1, 2, 0), alpha=nudge)
        return self.equation.prices(states.flatten(1).T).T.unflatten(1, states.shape[1:])


@smooth_op
def _unless_ended(prices: Tensor, ended: Tensor) -> Tensor:
    return prices.masked_fill(ended, 0.0)
