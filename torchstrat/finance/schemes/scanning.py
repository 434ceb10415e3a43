"""Reading a process's coefficients at many times, to learn where its time steps should lie.

Jumps in time become knots. Elsewhere, steps are spread so that each adds as much to the bias as
any other, which is de Boor's (1973) equidistribution.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchstrat.finance.schemes.equation import Equation
from torchstrat.finance.schemes.euler import Euler
from torchstrat.finance.schemes.loop import simulate
from torchstrat.finance.schemes.timeline import Timeline
from torchstrat.runtime.devices import cast, fetch
from torchstrat.runtime.integrand import unless_refused

_YEARLY_CELLS, _CELLS = 4 * 365, (512, 2**15)  # so that an event of one day fills two or more
_YEARLY_GLANCES, _MOST_GLANCES = 25 * 365, 2**19  # so that an event of one hour meets one
_APART, _LEAST_EVENT = 12, 1e-2  # glances; and a share of the coefficient
_QUARTERINGS, _SINGULAR = 58, 100  # of the horizon; and a growth of the variance over half of them
_LEAST_SHARE, _MOST_LEFT = 1e-7, 2e-4  # of the variance, between two such times
_LEAST_STEPS, _YEARLY_STEPS, _MOST_STEPS = 8, 2, 256  # of the coarsest grid
_STABLE = 0.5  # a step times the rate of mean reversion; Euler's scheme blows up at 2
_PROBES = (-0.6, -0.3, 0.3, 0.6)  # normals that, on every step, lead to the states that are read
_STANDS_OUT, _LEAST_JUMP = 6, 1e-5  # times the change in a cell nearby; and of the coefficient
_MOST_KNOTS, _PRECISION = 512, 1e-10  # years
_CHANGE = 8.0  # the weight of a relative change of the coefficients, beside that of the horizon
_GROWTH = 0.7  # of a step's length, with the distance from where steps must be short
_NUMBERS = 2**22  # that are read at once

Read = Callable[
    [np.ndarray], np.ndarray
]  # times, to coefficients `(times, states read, 3, states)`


class Scan(NamedTuple):
    """The `knots`, and the `density` `(cells,)` of the coarsest grid's steps, in steps a year on
    even cells up to the horizon."""

    knots: tuple[float, ...]
    density: np.ndarray


def usual_steps(horizon: float) -> int:
    """Return those of the coarsest grid, where nothing calls for more."""
    return min(max(_LEAST_STEPS, math.ceil(_YEARLY_STEPS * horizon)), _MOST_STEPS)


def even_scan(horizon: float, steps: int | None = None) -> Scan:
    """Return that of coefficients that do not depend on time."""
    return Scan((), np.array([(steps or usual_steps(horizon)) / horizon]))


def scan(equation: Equation, horizon: float, like: Tensor) -> Scan:
    """Read the coefficients up to `horizon`, on states like `like`."""
    even = even_scan(horizon, equation.coarsest_steps(horizon))
    if equation.coarsest_steps(horizon) or not equation.has_coefficients:
        return even
    usual = max(even.density[0], min(_reversion(equation, horizon, like), _MOST_STEPS / horizon))
    states = _states(equation, horizon, usual, like)
    (read, is_batched), cells = _reader(equation, states), np.clip(_YEARLY_CELLS * horizon, *_CELLS)
    coarse = _scanned(read, is_batched, int(cells) // (2 - is_batched), horizon, usual)
    # Short events are looked for at today's state alone, which is quick.
    state, knots = states[:1], {*coarse.knots, *_towards_today(read, horizon)}
    glances, density = int(min(_YEARLY_GLANCES * horizon, _MOST_GLANCES)), coarse.density
    if glances > len(density) and any(events := _short_events(equation, state, glances, horizon)):
        close = _scanned(_reader(equation, state)[0], is_batched, 2 * glances, horizon, usual)
        knots |= {*close.knots}
        if events[0]:
            density = density[np.arange(2 * glances) * len(density) // (2 * glances)]
            density = np.maximum(close.density, density)
    return Scan(tuple(sorted(knots)), density)


def _short_events(
    equation: Equation, state: Tensor, cells: int, horizon: float
) -> tuple[bool, bool]:
    """Say whether any reading lies well outside the range of those some hours before and after; and
    whether the first or the last hours hold a change."""
    times = cast((torch.arange(cells, device="cpu").double() + 0.5) * (horizon / cells), state)
    values = fetch(equation.glance(times, state)).nan_to_num(0.0, 0.0, 0.0).numpy()
    padded = np.pad(values, ((_APART, _APART), (0, 0)), "edge")
    before, after, least = padded[:cells], padded[-cells:], _LEAST_EVENT * np.abs(values).max(0)
    excess = np.maximum(values - np.maximum(before, after), np.minimum(before, after) - values)
    ends = np.maximum(np.ptp(values[:_APART], axis=0), np.ptp(values[-_APART:], axis=0))
    return bool((excess > least).any()), bool((ends > least).any())


def _towards_today(read: Read, horizon: float) -> list[float]:
    """Return knots that gather towards today, for as long as a variance that grows without bound
    there still adds much. Even steps would take it in too slowly for extrapolation."""
    times = horizon * 4.0 ** -np.arange(2, _QUARTERINGS)
    variances = np.square(read(times)[:, 0, 1]).sum(1)
    shares = variances * times / (variances @ times + 1e-300)
    if not variances[-1] > _SINGULAR * variances[_QUARTERINGS // 2]:
        return []
    if shares[-1] > _MOST_LEFT:
        raise ValueError(
            "the variance grows so fast towards time 0 that its integral cannot be had; it must "
            "grow more slowly than about time ** -0.92"
        )
    return times[shares > _LEAST_SHARE].tolist()


def _scanned(read: Read, is_batched: bool, cells: int, horizon: float, usual: float) -> Scan:
    """Read on so many even `cells`. Where nothing changes, there are the `usual` steps a year."""
    times = (np.arange(cells) + 0.5) * (horizon / cells)
    values = read(times)
    changes = _Changes(values, horizon)
    sizes = changes(values[:-1], values[1:])
    jumps, knots = _knots(read, changes, times, values, sizes, 8 if is_batched else 2)
    sizes[jumps] = 0
    rates = np.interp(times, times[:-1] + times[0], sizes) * cells
    variances = np.median(values[:, :, 1] ** 2, 1)
    busiest = (variances / (variances.mean(0) + 1e-300)).max(1).clip(min=1)
    lengths = 1 / (usual * np.sqrt((1 + _CHANGE * rates) * busiest))
    later = np.minimum.accumulate(lengths - _GROWTH * times) + _GROWTH * times
    earlier = np.minimum.accumulate((lengths + _GROWTH * times)[::-1])[::-1] - _GROWTH * times
    density = 1 / np.minimum(later, earlier)
    return Scan(knots, density * min(1, _MOST_STEPS / horizon / density.mean()))


class _Changes:
    """Measures a change of the coefficients against their size, and against the state's spread."""

    def __init__(self, values: np.ndarray, horizon: float) -> None:
        drift, volatility = np.abs(values[:, :, :2]).mean((0, 1))
        least = np.stack([drift + volatility / horizon**0.5, volatility / 4, volatility / 4])
        self._least = least + 1e-300

    def __call__(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        sizes = np.maximum(np.abs(before), np.abs(after)) + self._least
        return (np.abs(after - before) / sizes).max((-2, -1)).mean(-1)


def _knots(
    read: Read,
    changes: _Changes,
    times: np.ndarray,
    values: np.ndarray,
    sizes: np.ndarray,
    parts: int,
) -> tuple[np.ndarray, tuple[float, ...]]:
    """Return the cells that hold a jump, and its time. A cell whose change stands out is cut into
    `parts` again and again; only a jump keeps its size."""
    padded = np.pad(sizes, 2, constant_values=np.inf)
    nearby = np.min([padded[shift : shift + len(sizes)] for shift in (0, 1, 3, 4)], 0)
    cells = np.flatnonzero(sizes > _STANDS_OUT * nearby + _LEAST_JUMP)
    cells = cells[np.argsort(-sizes[cells])[:_MOST_KNOTS]]
    starts, width, before, after = times[cells], 2 * times[0], values[cells], values[cells + 1]
    while len(cells) and width > _PRECISION:
        width, rows = width / parts, np.arange(len(cells))
        inner = read((starts[:, None] + width * np.arange(1, parts)).ravel())
        inner = inner.reshape(len(cells), parts - 1, *inner.shape[1:])
        readings = np.concatenate([before[:, None], inner, after[:, None]], 1)
        steps = changes(readings[:, :-1], readings[:, 1:])
        part, kept = steps.argmax(1), steps.max(1) > sizes[cells] / 4
        chosen = cells, starts + part * width, readings[rows, part], readings[rows, part + 1]
        cells, starts, before, after = (x[kept] for x in chosen)
    return cells, tuple(sorted((starts + width).tolist()))


def _reversion(equation: Equation, horizon: float, like: Tensor) -> float:
    """Return the steps a year that keep Euler's scheme stable at the initial state."""
    initial = equation.initial(like)
    nudges = 1e-2 * (initial[0].abs() + 1e-2)
    states = torch.cat([initial, initial + nudges.diag()])
    drifts = equation.coefficients(like.new_full((), horizon / 2), states)[0]
    rates = ((drifts[1:] - drifts[0]).diagonal() / nudges).abs().nan_to_num(0.0, 0.0)
    return 0.0 if equation.own_step else float(rates.max()) / _STABLE


def _states(equation: Equation, horizon: float, density: float, like: Tensor) -> Tensor:
    """Return the initial state, and some that paths reach early and at the horizon."""
    count, factors = math.ceil(density * horizon), equation.process.factors
    length = torch.full((count,), horizon / count, dtype=torch.float64, device="cpu")
    start = length.cumsum(0) - length
    timeline = Timeline(start, start + length / 2, length, None, [None] * count).to(like)
    levels = torch.tensor(_PROBES, device="cpu") * (_LEAST_STEPS / count / factors) ** 0.5
    scheme, initial, early = Euler(equation), equation.initial(like), count // 4 + 1
    noise = cast(levels, like).expand(count, factors, -1)
    fields = scheme.start(initial, len(levels))
    ends = simulate(
        scheme.step, scheme.constants(timeline, False), fields, noise, [early, count - early]
    )
    states = torch.cat([initial, *(x["state"].T for x in ends)])
    return states.where(states.isfinite().all(1, keepdim=True), initial)


def _reader(equation: Equation, states: Tensor) -> tuple[Read, bool]:
    """Return what reads the drift, each state's volatility, and a mix of its factors that shows a
    change of correlation; and whether it can do all the times in one call."""
    mix = torch.linspace(1, -0.5, equation.process.factors, device="cpu")
    mix = cast(mix / mix.norm(), states)

    def at(time: Tensor) -> Tensor:
        drift, diffusion = equation.coefficients(time, states.clone())
        if equation.discounts:
            drift = drift + equation.short_rate(time, states.clone())[:, None]
        return torch.stack([drift, diffusion.square().sum(2).sqrt(), (diffusion * mix).sum(2)], 1)

    def reader(of_times: Callable[[Tensor], Tensor]) -> Read:
        def read(times: np.ndarray) -> np.ndarray:
            readings = fetch(of_times(cast(torch.from_numpy(times), states)))
            return readings.nan_to_num(0.0, 0.0, 0.0).numpy()

        return read

    rows = max(_NUMBERS // (states.numel() * equation.process.factors), 1)
    batched = reader(lambda times: torch.cat([torch.vmap(at)(x) for x in times.split(rows)]))
    if isinstance(unless_refused(batched, np.array([1e-6, 2e-6])), str):  # it branches on the time
        return reader(lambda times: torch.stack([at(time) for time in times])), False
    return batched, True
