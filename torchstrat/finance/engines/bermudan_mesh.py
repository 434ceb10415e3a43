"""Early exercise on one lognormal asset, by backward induction on the mesh.

On each date the trade is worth the larger of its payoff and the value of waiting. That has kinks
and jumps in places that are not known beforehand, so an adaptive rule integrates it against the
polynomials through each panel's nodes. What it multiplies, the normal density, is smooth. This is
product integration; see Atkinson, The Numerical Solution of Integral Equations of the Second Kind.
"""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.polynomial import legendre
from torch import Tensor

from torchstrat.finance.engines.base import Engine, Solution, no_limit
from torchstrat.finance.engines.one_asset import NOT_LOGNORMAL, TOO_FINE, MeshEngine
from torchstrat.finance.market.own_code import runs_own_code
from torchstrat.finance.numerics.mesh import PANEL, Mesh, extent, fits
from torchstrat.finance.simulation.simulation import Simulation
from torchstrat.finance.simulation.terms import Terms
from torchstrat.runtime.devices import cast, fetch

_POINTS = 12  # of Lobatto's rule on a cell, which holds both ends and so misses no jump
_FIRST_CELLS, _SPLIT, _MOST_SPLITS = 4, 32, 8  # a jump ends in a cell 1e-12 of a panel wide
_MOST_ROUGH = 512  # cells that are split at once
_ROUGH = 1e-10  # the share of the price that a cell's last two coefficients may reach
_MARGIN = 1e-9  # exercise must pay this much more, or the mesh's own error would break ties

OfLogs = Callable[[Tensor], Tensor]  # log-prices `(cells, points)`, to `(cells, points, outputs)`


class BermudanMesh(MeshEngine):
    """Its exercise rule is the best one, so holding that rule still gives the first derivatives."""

    continuous = smooth = False
    _anchor: Tensor

    @classmethod
    def of(cls, terms: Terms, simulation: Simulation, like: Tensor) -> Engine | str:
        if not terms.exercises_on_prices or terms.is_american:
            return "the option is not exercised on dates, for a payoff on the day's price"
        if not cls.serves(simulation, terms):
            return NOT_LOGNORMAL
        self = cls(terms, simulation, like)
        if not runs_own_code(terms.option):
            self.own_like = self.like
        elif like.dtype != torch.float64:
            return "the payoff is rounded to float32, which would pass for kinks"
        start, means, variances, _ = self.market(terms)
        self._anchor = start
        self._width = PANEL * float(variances.min().sqrt())
        low, high = extent(means, variances)
        self._panels = range(math.floor(low / self._width), math.ceil(high / self._width))
        self.shape = tuple(self._payoff(terms, start[None]).shape[1:])
        size = math.prod(self.shape) * len(means)
        small = fits(self._panels, self._width, means[1:], variances[1:], size)
        return self if small else TOO_FINE

    def expose(self, terms: Terms, normals: Tensor, watch: AbstractContextManager[Any]) -> Tensor:
        prices = cast((self._anchor + fetch(normals[:, :1]) / 8).exp(), self.own_like)
        with watch:
            return terms.exercise_value(prices)

    def require_derivatives(self) -> None:
        if 0 not in self.simulation.places:
            return
        below, above = self._payoff(
            self.terms, self._anchor + self._anchor.new_tensor([-1e-12, 1e-12])
        )
        if ((above - below).abs() > 1e-6 * self.solution.rows[0]).any():
            raise no_limit()

    def solve(self, terms: Terms) -> Solution:
        rows = super().solve(terms).rows
        # Both meshes share the margin, so their gap does not show it.
        return Solution(rows, rows[0].abs().flatten() * (_MARGIN / torch.finfo(rows.dtype).eps))

    def on_mesh(self, terms: Terms, nodes: int) -> Tensor:
        start, means, variances, _ = self.market(terms)
        discounts = fetch(terms.discounts(self.simulation.grid(terms).times))
        width = start.new_tensor(self._width)
        # Carrying a value back is carrying a density forward, against the drift.
        mesh = Mesh(self._anchor, width, self._panels, nodes, (-means[1:], variances[1:]))

        def payoff(logs: Tensor) -> Tensor:
            return self._payoff(terms, logs.flatten()).reshape(*logs.shape, -1)

        project = _Projection(self._anchor + width * mesh.index[:, 0], self._width, nodes, payoff)
        with torch.no_grad():
            totals = (x.cumsum(0)[:, None, None] for x in (means, variances))
            chances = mesh.spread(start, *totals).sum(2, keepdim=True).clamp(min=1e-200)
        masses = project(discounts[-1], torch.zeros_like(mesh.points)[..., None], chances[-1])
        for date in reversed(range(len(means) - 1)):
            waiting = mesh.advance(masses.movedim(2, 0), date) / mesh.weights
            masses = project(discounts[date], waiting.movedim(0, 2), chances[date])
        density = mesh.spread(start, means[0], variances[0]) / mesh.weights
        value = (density[..., None] * masses).sum((0, 1))
        if 0 in self.simulation.places:
            value = _better(
                payoff(start.reshape(1, 1))[0, 0] * fetch(terms.discounts(0 * start)), value
            )
        return value.reshape(self.shape)

    def _payoff(self, terms: Terms, logs: Tensor) -> Tensor:
        prices = cast(logs.exp()[:, None], self.own_like)
        return fetch(terms.exercise_value(prices))


class _Cells(NamedTuple):
    """Equal parts of some panels, whose `starts` `(cells,)` and `length` are shares of a panel."""

    panels: Tensor
    starts: Tensor
    length: float

    def split(self, chosen: Tensor, parts: int) -> "_Cells":
        """Return the `chosen` cells, each cut into so many `parts`."""
        offsets = torch.arange(parts, dtype=torch.float64, device="cpu") * (self.length / parts)
        starts = (self.starts[chosen, None] + offsets).flatten()
        return _Cells(self.panels[chosen].repeat_interleave(parts), starts, self.length / parts)


class _Projection:
    """Integrates a date's value against the Lagrange polynomials of each panel.

    Args:
        edges: The log-price `(panels,)` at which each panel begins.
    """

    def __init__(self, edges: Tensor, width: float, nodes: int, payoff: OfLogs) -> None:
        self._edges, self._width, self._nodes, self._payoff = edges, width, nodes, payoff
        every = torch.arange(len(edges), device="cpu")
        self._first = _Cells(every, torch.zeros_like(edges), 1.0).split(every, _FIRST_CELLS)
        self._first_samples = self._samples(self._first)

    def __call__(self, discount: Tensor, waiting: Tensor, chances: Tensor) -> Tensor:
        """Map the value of `waiting` `(panels, nodes, outputs)` to masses of that shape, given the
        `chances` `(panels, 1)` of the panels on that date."""
        _, weights, highest = _lobatto()
        cells, (paid, basis) = self._first, self._first_samples
        masses, limits = paid.new_zeros(*waiting.shape[:2], paid.shape[2]), None
        for splits_left in reversed(range(_MOST_SPLITS + 1)):
            values = _better(discount * paid, basis @ waiting[cells.panels])
            if limits is None:
                # A panel's errors count by the chance of getting there.
                sizes = values.detach().abs().reshape(len(masses), -1, paid.shape[2]).amax(1)
                limits = _ROUGH * (sizes * chances).amax(0) / chances
            excess = ((highest @ values.detach()).abs().sum(1) - limits[cells.panels]).amax(1)
            rough = (excess > 0).nonzero()[:, 0][: _MOST_ROUGH if splits_left else 0]
            kept = torch.full_like(excess, cells.length * self._width).index_fill_(0, rough, 0)
            parts = basis.mT @ (values * (kept[:, None] * weights)[..., None])
            masses = masses.index_add(0, cells.panels, parts)
            if not len(rough):
                break
            cells = cells.split(rough, _SPLIT)
            paid, basis = self._samples(cells)
        return masses

    def _samples(self, cells: _Cells) -> tuple[Tensor, Tensor]:
        """Return the payoff and the panel's polynomials at the points of `cells`."""
        places = cells.starts[:, None] + cells.length * _lobatto()[0]
        paid = self._payoff(self._edges[cells.panels, None] + self._width * places)
        return paid, _chebyshev(places, self._nodes) @ _to_lagrange(self._nodes)


def _better(exercising: Tensor, waiting: Tensor) -> Tensor:
    return torch.where(exercising > waiting + _MARGIN * waiting.abs(), exercising, waiting)


def _chebyshev(places: Tensor, count: int) -> Tensor:
    """Return the first `count` Chebyshev polynomials on (0, 1), on a new last axis."""
    angles = (2 * places - 1).clamp(-1, 1).acos()
    return (angles[..., None] * torch.arange(count, device="cpu")).cos()


@cache
def _to_lagrange(nodes: int) -> Tensor:
    with torch.inference_mode(False):
        return _chebyshev(torch.from_numpy((legendre.leggauss(nodes)[0] + 1) / 2), nodes).inverse()


@cache
def _lobatto() -> tuple[Tensor, Tensor, Tensor]:
    """Return the points and weights on (0, 1), and what gives the two highest coefficients."""
    last = legendre.Legendre.basis(_POINTS - 1)
    places = np.concatenate([[-1], last.deriv().roots().real, [1]])
    weights = 1 / (_POINTS * (_POINTS - 1) * last(places) ** 2)
    highest = np.linalg.inv(legendre.legvander(places, _POINTS - 1))[-2:]
    with torch.inference_mode(False):
        return torch.from_numpy((places + 1) / 2), *map(torch.from_numpy, (weights, highest))  # type: ignore[return-value]
