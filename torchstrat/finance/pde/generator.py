"""The generator of one asset on a grid: its diffusion, any second factor, and any jumps.

A stage is implicit in the diffusion of the price. The other terms are taken at the values of the
sweep before (d'Halluin, Forsyth and Vetzal, 2005), and the factor's own diffusion by an implicit
step in its direction, as in the alternating directions of Douglas.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstrat.finance.market.dates import intervals
from torchstrat.finance.models.law import has_jumps
from torchstrat.finance.numerics import black
from torchstrat.finance.numerics.finite_differences import (
    GAMMA,
    Axis,
    PriceGrid,
    generated,
    moving_rates,
    parabola,
    solved,
)
from torchstrat.finance.pde.feynman_kac import FactorAxis, factor_axis, factor_moments
from torchstrat.finance.pde.kolmogorov import Diffusion, wide_axis
from torchstrat.finance.schemes.grid import Grid
from torchstrat.finance.schemes.jumps import Jumps
from torchstrat.finance.simulation.terms import Terms
from torchstrat.runtime.devices import fetch

_MOST_DRIFT = 16.0  # deviations; past this, or a quarter of it with a factor, the nodes move
_COARSER, _FACTOR_SPACING = 1.5, 0.8  # the price's cells, where there is a factor; and its own


class Axes(NamedTuple):
    """Those of level 0, and whether the price's nodes are `moving`."""

    price: Axis
    factor: FactorAxis | None
    moving: bool

    def diffusion(self, terms: Terms, grid: Grid, like: Tensor) -> Diffusion:
        """Return that of the price, at a typical value of the factor."""
        return Diffusion(terms.model, grid, like, self.moving, self.factor and self.factor.typical)


def axes_for(terms: Terms, grid: Grid, like: Tensor) -> Axes | str:
    """Return axes whose ends the model does not reach, or the reason why a grid does not serve."""
    factor = None
    if terms.process is None:
        if terms.model.assets > 1 or terms.law.step_moments(grid) is None:
            return "the model is not a diffusion of one price"
    elif not terms.equation().is_one_dimensional():
        if isinstance(nodes := factor_axis(terms.equation(), grid, like), str):
            return nodes
        factor = _through(nodes, _factor_today(terms, like).item())
    whole = factor is not None or has_jumps(terms.model)
    for moving in (False, True):
        diffusion = Diffusion(terms.model, grid, like, moving, factor and factor.typical)
        axis = wide_axis(diffusion, _MOST_DRIFT / (4 if factor else 1), whole)
        if isinstance(axis, Axis):
            return Axes(_spaced(axis, _COARSER * axis.spacing) if factor else axis, factor, moving)
    return str(axis)


class Generator:
    """Acts on values `(outputs, rows, nodes)`, which have a row for each node of any factor.

    Attributes:
        rows: How many there are.
        sweeps: Those that a stage needs to be of second order.
        lengths: Those `(steps,)` of the time steps.
    """

    def __init__(
        self,
        terms: Terms,
        grid: Grid,
        like: Tensor,
        diffusion: Diffusion,
        prices: PriceGrid,
        factors: np.ndarray | None,
    ) -> None:
        self._prices, self.lengths = prices, fetch(intervals(grid.times))
        self._factors = None if factors is None else torch.from_numpy(factors)
        if factors is None:
            moments = diffusion.moments(prices.logs[1:-1])
            self._growths, self._variances = (x[:, None] for x in moments)
        else:
            self._read_factor(terms, grid, like, diffusion, factors)
        self._jumps = None
        if jumps := terms.law.poisson_jumps():
            self._jumps = _jump_generator(prices.logs, Jumps(*map(fetch, jumps))).T
        self.rows = self._variances.shape[1]
        # A lone row's rates are worked out at once. With a factor, they would take much memory.
        self._rates = (
            prices.rates(self._growths, self._variances).unbind() if factors is None else None
        )
        self.sweeps = 1 if factors is None and self._jumps is None else 2

    def rates(self, step: int) -> Tensor:
        """Return those `(2, rows, nodes)` of the price's diffusion, in a stage of this `step`."""
        if self._rates is None:
            return self._prices.rates(self._growths[step, None], self._variances[step, None])[0]
        return self._rates[step]

    def rest(self, step: int, values: Tensor, right: Tensor, change: Tensor) -> Tensor:
        """Return what the other terms add in a stage with this `right` side, given a guess at its
        `values`, and at the `change` that the price's diffusion and exercise make."""
        added = values.new_zeros(())
        if self._jumps is not None:
            added = values @ self._jumps * (GAMMA * self.lengths[step])
        if self._factors is None:
            return added
        slopes = generated(self._price_slopes, values).mT
        added = added + generated(self._mixed[step], slopes).mT
        side = (right + added + change).mT
        moved = solved(self._factor_rates[step], side.flatten(0, 1), False).view_as(side)
        return added + (moved - side).mT

    def row_today(self) -> int:
        """Return the row of today's factor."""
        return 0 if self._factors is None else int((self._factors - self._start).abs().argmin())

    def at_factor(self, values: Tensor) -> Tensor:
        """Interpolate `values` at today's factor, to `(outputs, nodes)`."""
        if self._factors is None:
            return values[:, 0]
        first = min(max(self.row_today() - 1, 0), self.rows - 3)
        near = slice(first, first + 3)
        return parabola(self._factors[near], values[:, near].movedim(1, 0), self._start)

    def _read_factor(
        self, terms: Terms, grid: Grid, like: Tensor, diffusion: Diffusion, nodes: np.ndarray
    ) -> None:
        equation = terms.equation()
        timeline, self._start = equation.timeline(grid).to(self.lengths), _factor_today(terms, like)
        moments = factor_moments(equation, timeline.time, diffusion.start.item(), nodes, like)
        own_drift, drift, own_variance, covariance, variance = moments * self.lengths[:, None]
        growths = own_drift + own_variance / 2 - diffusion.shifts.diff()[:, None]
        self._growths, self._variances = growths[:, :, None], own_variance[:, :, None]
        gaps, steps = torch.from_numpy(nodes).diff(), self._prices.logs.diff()
        self._factor_rates = moving_rates(drift[:, 1:-1], variance[:, 1:-1], gaps[:-1], gaps[1:])
        self._mixed = GAMMA * covariance[:, None] * _slope_rates(gaps[:-1], gaps[1:])
        self._price_slopes = _slope_rates(-(-steps[:-1]).expm1(), steps[1:].expm1())


def _factor_today(terms: Terms, like: Tensor) -> Tensor:
    return terms.equation().initial(fetch(like))[0, 1]


def _slope_rates(below: Tensor, above: Tensor) -> Tensor:
    """Return the rates `(2, nodes)` of a central first difference, given the inner nodes' gaps."""
    return pad(torch.stack([-above / below, below / above]) / (below + above), (1, 1))


def _jump_generator(logs: Tensor, jumps: Jumps) -> Tensor:
    """Return the matrix `(nodes, nodes)` that maps values to what jumps add to them in a year.

    Values are linear in the price between nodes, so the chance of landing on one is the price of a
    butterfly. Options that are out of the money keep the small chances exact.
    """
    prices, variance = logs.exp(), jumps.std.square()
    forwards, chances = logs[:, None] + jumps.mean + variance / 2, []
    for side in (-1.0, 1.0):
        payout = black.Payout(prices, side, False)
        spreads = (
            black.worth(black.parts(forwards, variance, payout), payout).diff() / prices.diff()
        )
        chances.append(pad(spreads, (1, 1)).diff())
    rates = jumps.intensity * (chances[0].tril(-1) + chances[1].triu(1))
    return pad((rates - rates.sum(1).diag())[1:-1], (0, 0, 1, 1))


def _spaced(axis: Axis, spacing: float) -> Axis:
    cells = (math.ceil(x * axis.spacing / spacing) for x in (axis.below, axis.above))
    return Axis(axis.width, spacing, *cells)


def _through(factor: FactorAxis, start: float) -> FactorAxis:
    """Return a coarser axis with a node on the `start`."""
    place, spacing = math.asinh((start - factor.centre) / factor.axis.width), _FACTOR_SPACING
    return factor._replace(
        axis=_spaced(factor.axis, place / math.ceil(place / spacing) if place else spacing)
    )
