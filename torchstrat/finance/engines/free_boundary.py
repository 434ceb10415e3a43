"""Exercise at any time on one asset, by Kolmogorov's backward equation."""

from contextlib import AbstractContextManager
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils.checkpoint import checkpoint

from torchstrat.finance.engines.base import Engine
from torchstrat.finance.engines.grid_engine import GridEngine
from torchstrat.finance.market.own_code import runs_own_code
from torchstrat.finance.numerics.complementarity import best_stage
from torchstrat.finance.numerics.finite_differences import (
    GAMMA,
    SECOND_STAGE,
    Axis,
    Drop,
    PriceGrid,
    generated,
    parabola,
)
from torchstrat.finance.numerics.kinks import on_kinks
from torchstrat.finance.pde.generator import Axes, Generator, axes_for
from torchstrat.finance.simulation.simulation import Simulation
from torchstrat.finance.simulation.terms import Terms
from torchstrat.runtime.devices import cast, fetch
from torchstrat.runtime.integrand import unless_refused

_POINTS = 16  # over which the last payoff is averaged around a node
_AT_ONCE = 2**15  # values of several outputs; more would leave the cache
_MOST_KEPT = 2**19  # values, past which derivatives take each step again rather than keep its graph


class FreeBoundary(GridEngine):
    """The option's dates are the ends of the time steps. Values are in money of the maturity."""

    def __init__(self, terms: Terms, simulation: Simulation, like: Tensor, axes: Axes) -> None:
        super().__init__(terms, simulation, like, axes.price)
        self._axes, self._sides = axes, dict[int, list[int]]()
        self._prices_like = like if runs_own_code(terms.option) else self.like
        self.usual_level -= axes.factor is not None
        spot = cast(fetch(terms.model.spot).reshape(1, 1), self._prices_like)
        self.shape = tuple(terms.exercise_value(spot).shape[1:])

    @classmethod
    def of(cls, terms: Terms, simulation: Simulation, like: Tensor) -> Engine | str:
        if not (terms.is_american and simulation.dates):
            return "the option is not exercised at any time"
        axes = unless_refused(axes_for, terms, simulation.grid(terms), like)
        return axes if isinstance(axes, str) else cls(terms, simulation, like, axes)

    def at_maturity(self, terms: Terms, axis: Axis) -> Tensor:
        grid, axes, payoff = self.simulation.grid(terms), self._axes, partial(self._payoff, terms)
        diffusion = axes.diffusion(terms, grid, self.own_like)
        logs = diffusion.start.detach() + axis.offsets()
        if runs_own_code(terms.option) and not axes.moving:
            logs = on_kinks(logs, payoff, torch.finfo(self._prices_like.dtype).eps)
        prices, factors = (
            PriceGrid(axis, 0, logs),
            axes.factor and axes.factor.nodes(self.simulation.level),
        )
        generator = Generator(terms, grid, self.own_like, diffusion, prices, factors)
        # On each date, and where each step's first stage ends: a payment's growth, and the nodes.
        times = pad(grid.times, (1, 0))
        growths = _with_stages(fetch(terms.discounts(times)).log())
        shifts = _with_stages(diffusion.shifts) if axes.moving else diffusion.shifts[:1]
        paid = payoff(shifts[:, None] + logs).movedim(0, 1)[:, :, None]
        paid = paid * (growths - growths[-1]).exp()[:, None, None, None]
        last = _averaged(payoff, logs + shifts[-1])
        drops = [x if x is None else prices.drop(x) for x in diffusion.cash]
        size = max(_AT_ONCE // (generator.rows * len(logs)), 1)
        parts = map(partial(_today, generator, drops), paid.split(size, 1), last.split(size))
        values, policies = zip(*parts, strict=True)
        policy = np.concatenate(policies)[:, prices.middle]
        rows = self._at_spot(prices, torch.cat(values), policy, diffusion.start.exp())
        return rows.reshape(-1, *self.shape)

    def expose(self, terms: Terms, normals: Tensor, watch: AbstractContextManager[Any]) -> Tensor:
        if terms.process is None:
            prices = cast(terms.model.spot.detach(), normals) * (normals[:, :1] / 8).exp()
        elif self._axes.factor is None:
            prices = super().expose(terms, normals, watch)[:, 0]
        else:
            equation, times = terms.equation(), cast(self.simulation.grid(terms).times, normals)
            with watch:
                states = equation.initial(normals) * (normals[:, :2] / 8).exp()
                moves = sum(x.flatten(1).sum(1) for x in equation.coefficients(times[0], states))
                prices = (states[:, 0] + times[0] * moves).exp()[:, None]
        with watch:
            return terms.exercise_value(prices)

    def _at_spot(
        self, prices: PriceGrid, values: Tensor, policy: np.ndarray, spot: Tensor
    ) -> Tensor:
        """Interpolate `values` `(outputs, nodes)`. Gamma jumps at the boundary, so if that lies
        among the middle nodes, the first row takes nodes on the spot's side of it."""
        sides = np.sign(policy[:, 2] - policy[:, 0]) * np.where(policy[:, 1] > 0, 1, -1)
        sides = self._sides.setdefault(
            self.simulation.level, sides.astype(int).tolist()
        )  # bumps keep them
        near = [slice(prices.middle.start + x, prices.middle.stop + x) for x in (-1, 0, 1)]
        at_spot = torch.stack([parabola(prices.prices[x], values[:, x].T, spot) for x in near])
        rows = [[1 + x for x in sides], *[[1] * len(sides)] * any(sides)]
        return at_spot.gather(0, torch.tensor(rows, device="cpu"))

    def _payoff(self, terms: Terms, logs: Tensor) -> Tensor:
        """Map `logs` `(...)` to `(outputs, ...)`."""
        prices = cast(logs.exp().reshape(-1, 1), self._prices_like)
        paid = fetch(terms.exercise_value(prices))
        return paid.reshape(len(prices), -1).T.reshape(-1, *logs.shape)


def _today(
    generator: Generator, drops: list[Drop | None], paid: Tensor, last: Tensor
) -> tuple[Tensor, np.ndarray]:
    """Return today's values and policy `(outputs, nodes)`, given the `last` values, and what is
    `paid` `(dates and stages, outputs, 1, nodes)`."""
    values, worths = last[:, None].repeat(1, generator.rows, 1), paid.unbind()
    state = values, values.new_zeros(()), np.ones((1, values.numel()))
    large = values.numel() * len(drops) > _MOST_KEPT
    for step, drop in reversed(list(enumerate(drops))):
        back = partial(_step_back, generator, step, worths[2 * step : 2 * step + 3], drop)
        again = large and state[0].requires_grad
        state = checkpoint(back, *state, use_reentrant=False) if again else back(*state)
    return generator.at_factor(state[0]), state[2].reshape(values.shape)[:, generator.row_today()]


def _step_back(
    generator: Generator,
    step: int,
    worths: tuple[Tensor, ...],
    drop: Drop | None,
    values: Tensor,
    trend: Tensor,
    policy: np.ndarray,
) -> tuple[Tensor, Tensor, np.ndarray]:
    """Return the last three arguments at the start of a `step`, given them at its end.

    Args:
        worths: What exercise pays at its start, after its first stage, and at its end.
        trend: The change that the price's diffusion and exercise make, over the step's length.
    """
    (start, middle, end), length = worths, generator.lengths[step]
    if drop is not None:  # the holder may exercise just before the dividend
        values = drop.of_values(values.flatten(0, 1)).view_as(values).maximum(end)
    rates, right = generator.rates(step)[:, None].expand(2, *values.shape), values
    cost = middle - end - generated(rates[:, :1], middle)
    change = trend * length if trend.ndim else generated(rates, values)
    for worth in (middle, start):
        for _ in range(generator.sweeps):
            rest = generator.rest(step, values, right, change)
            side = right + rest
            values, policy = best_stage(rates, side, worth, cost - rest, policy)
            change = values - side
        right = right.lerp(values, SECOND_STAGE)
    return values, change / length, policy


def _with_stages(values: Tensor) -> Tensor:
    """Put between `values` `(1 + steps,)` those at the end of each step's first stage."""
    stages = values[1:].lerp(values[:-1], GAMMA)
    return torch.cat([torch.stack([values[:-1], stages], 1).flatten(), values[-1:]])


def _averaged(payoff: partial[Tensor], logs: Tensor) -> Tensor:
    """Return the payoff `(outputs, nodes)`, averaged over a cell on either side of each node, so
    that the error is the same wherever a kink lies."""
    shares = (torch.arange(_POINTS, dtype=torch.float64, device="cpu") + 0.5) * 2 / _POINTS - 1
    cells = torch.gradient(logs)[0].clamp(max=0.5)
    paid = payoff(logs[:, None] + (cells[:, None] * shares).log1p()).relu()
    return paid @ ((1 - shares.abs()) * 2 / _POINTS)
