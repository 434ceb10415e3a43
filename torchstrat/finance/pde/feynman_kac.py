"""The moments of a log-price whose coefficients depend only on time and on one other state.

That is any one-factor model of stochastic volatility. For each power, the Feynman-Kac equation is
then one-dimensional in the factor, which is approached by a Markov chain as in Cui, Kirkby and
Nguyen (2017). The work is done in NumPy, so it has no derivatives.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchstrat.finance.numerics.finite_differences import GAMMA, SECOND_STAGE, Axis, moving_rates
from torchstrat.finance.pde.kolmogorov import read_coefficients
from torchstrat.finance.schemes.equation import Equation
from torchstrat.finance.schemes.grid import Grid
from torchstrat.runtime.devices import fetch

_SPACING = 0.4  # of level 0
_FIRST_REACH, _GROWTH, _MOST_WIDENINGS = 6.0, 3.0, 6  # deviations of the factor; and a factor on it
_LEAST_SPREAD = 0.02  # of the size and the drift of a factor with next to no noise
_LEAK = 1e-8  # the share of the mass, or of the forward, that may reach an end
_PROBES, _ZOOMS = 33, 5  # of the search for a level at which the factor has no noise
_VANISHED, _NEAR_ZERO = 1e-2, 1e-2  # of today's variance; and of today's distance from that level
_SHIFTS = (-4.0, -0.7, -0.1, 0.15, 0.6, 3.0)  # of the log-price, at which nothing may change


class FactorAxis(NamedTuple):
    """The factor's nodes lie on an `axis` around this `centre`. Its mean is `typical`, half-way
    between today's and the last."""

    centre: float
    axis: Axis
    typical: float = math.nan

    def nodes(self, level: int) -> np.ndarray:
        """Return those `(nodes,)` of this `level`."""
        return self.centre + self.axis.halved(level).offsets().numpy()


class FactorChain:
    """The factor as a Markov chain on these `nodes`, whose ends absorb."""

    def __init__(self, equation: Equation, grid: Grid, nodes: np.ndarray, like: Tensor) -> None:
        timeline = equation.timeline(grid).to(fetch(like))
        log, factor = fetch(equation.initial(like))[0]
        moments = (
            factor_moments(equation, timeline.time, log, nodes, like) * timeline.length[:, None]
        )
        self._drift, _, self._variance, covariance, _ = GAMMA * moments.numpy()
        gaps = torch.from_numpy(nodes).diff()
        rates = moving_rates(moments[1, :, 1:-1], moments[4, :, 1:-1], gaps[:-1], gaps[1:]).numpy()
        below, above, ends = gaps[:-1].numpy(), gaps[1:].numpy(), ((0, 0), (1, 1))
        slopes = covariance[:, 1:-1] / (below + above)
        # The rates of moving down and up, and their slopes in the power.
        self._down = np.stack([rates[:, 0], np.pad(-slopes * above / below, ends)])
        self._up = np.stack([rates[:, 1], np.pad(slopes * below / above, ends)])
        self._start, self._steps = _cubic_weights(nodes, float(factor)), grid.layout.steps

    def moments(self, tails: np.ndarray, powers: np.ndarray) -> np.ndarray:
        """Return E exp(`powers` Σ `tails` × log-returns) by the factor's last node,
        `(underlyings, powers, nodes)`. `tails` are `(underlyings, periods)`."""
        powers = np.broadcast_to(powers, (len(tails), powers.shape[-1]))
        masses = np.zeros((*powers.shape, len(self._start)), complex)
        plain, ends = self._start[None] + 0j, np.cumsum(self._steps)
        begun = np.cumsum(tails != 0, 1) > 0
        pending = np.cumsum(tails[:, ::-1] != 0, 1)[:, ::-1] > 0
        for period, end in enumerate(ends):
            # An underlying follows the plain law until its first period, and stops after its last.
            fresh = begun[:, period] & ~begun[:, :period].any(1)
            masses[fresh], active = plain, begun[:, period] & pending[:, period]
            rows = np.concatenate([plain, masses[active].reshape(-1, len(self._start))])
            by_row = np.append(0, tails[active, period, None] * powers[active])[:, None]
            for step in range(end - self._steps[period], end):
                rows = self._advanced(rows, by_row, step)
            plain, masses[active] = rows[:1], rows[1:].reshape(-1, *masses.shape[1:])
        return masses

    def _advanced(self, masses: np.ndarray, powers: np.ndarray, step: int) -> np.ndarray:
        """No mass crosses an end, so all the rows make one tridiagonal system."""
        from scipy.linalg.lapack import zgttrf, zgttrs

        down, up = (x[0, step] + powers * x[1, step] for x in (self._down, self._up))
        growth = powers * self._drift[step] + powers**2 / 2 * self._variance[step]
        *factors, _ = zgttrf(-up.ravel()[:-1], (1 + down + up - growth).ravel(), -down.ravel()[1:])
        flat = masses.ravel()
        stage = zgttrs(*factors, flat)[0]
        return zgttrs(*factors, flat + SECOND_STAGE * (stage - flat))[0].reshape(masses.shape)


def factor_axis(equation: Equation, grid: Grid, like: Tensor) -> FactorAxis | str:
    """Return an axis whose ends the factor does not reach, or the reason why there is none."""
    if not equation.has_one_factor():
        return "the state is not one log-price and one factor"
    timeline = equation.timeline(grid).to(fetch(like))
    log, start = fetch(equation.initial(like))[0].tolist()

    def totals(nodes: np.ndarray) -> np.ndarray:
        return (timeline.length @ factor_moments(equation, timeline.time, log, nodes, like)).numpy()

    _, drift, *_, variance = totals(np.array([start]))[:, 0]
    deviation = max(math.sqrt(variance), _LEAST_SPREAD * (abs(start) + abs(drift)))
    if not deviation:
        return "the factor does not move"
    # Where the noise vanishes, as a variance's does at 0, the law piles up and the nodes gather.
    low, high = start - _FIRST_REACH * deviation, start
    for _ in range(_ZOOMS):
        nodes = np.linspace(low, high, _PROBES)
        variances = totals(nodes)[-1]
        least = _PROBES - 1 - int(variances[::-1].argmin())
        low, high = nodes[max(least - 1, 0)], nodes[min(least + 1, _PROBES - 1)]
    centre, width, reaches = start, deviation / 2, np.full(2, _FIRST_REACH * deviation)
    if variances[least] < _VANISHED * variance:
        centre, width = nodes[least], _NEAR_ZERO * (start - nodes[least])
        reaches = np.array([width / 2, reaches[1] + start - centre])
    for _ in range(_MOST_WIDENINGS):
        cells = np.ceil(np.arcsinh(reaches / width) / _SPACING).astype(int).tolist()
        axis = FactorAxis(centre, Axis(width, _SPACING, *cells))
        chain = FactorChain(equation, grid, axis.nodes(1), like)
        masses = np.abs(chain.moments(np.ones((1, len(grid.times))), np.array([0.0, 1.0]))[0])
        leaks = (masses[:, [0, -1]] / masses.sum(1, keepdims=True)).max(0)
        if (leaks < _LEAK).all():
            axis = axis._replace(typical=(start + masses[0] @ axis.nodes(1)) / 2)
            free = _ignores_price(equation, timeline.time, log, axis.nodes(1), like)
            return axis if free else "the coefficients depend on the price"
        reaches = np.where(leaks < _LEAK, reaches, reaches * _GROWTH)
    return "the factor's tails are too heavy for a grid"


def _ignores_price(
    equation: Equation, times: Tensor, log: float, nodes: np.ndarray, like: Tensor
) -> bool:
    """Each node is read again at other prices, which together leave no wide gap."""
    shifts = np.outer(_SHIFTS, np.linspace(0.1, 1, len(nodes))).ravel()
    nodes = np.tile(nodes, len(_SHIFTS))
    first, second = (factor_moments(equation, times, log + x, nodes, like) for x in (0.0, shifts))
    return torch.allclose(first, second, rtol=16 * torch.finfo(like.dtype).eps, atol=0)


def factor_moments(
    equation: Equation,
    times: Tensor,
    logs: np.ndarray | Tensor | float,
    nodes: np.ndarray,
    like: Tensor,
) -> Tensor:
    """Return the two drifts, the log-price's variance, the covariance and the factor's variance,
    `(5, times, nodes)`."""
    states = torch.from_numpy(np.stack(np.broadcast_arrays(logs, nodes), 1))
    coefficients = read_coefficients(equation, times, states, like)
    of_price, other = coefficients[1:, 0], coefficients[1:, 1]
    return torch.stack(
        [*coefficients[0], *(x.sum(0) for x in (of_price**2, of_price * other, other**2))]
    )


def _cubic_weights(nodes: np.ndarray, point: float) -> np.ndarray:
    """Return the weights `(nodes,)` that interpolate at `point`, from the four nodes around it."""
    first = int(np.clip(np.searchsorted(nodes, point) - 2, 0, len(nodes) - 4))
    near, weights = nodes[first : first + 4] - point, np.zeros(len(nodes))
    weights[first : first + 4] = np.linalg.solve(
        np.vander(near / np.ptp(near), increasing=True).T, [1, 0, 0, 0]
    )
    return weights
