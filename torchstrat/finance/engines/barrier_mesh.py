"""Barriers on dates, by carrying one asset's density from date to date.

The edges of the mesh's panels fall on the barriers. One that no draw would reach is no harder than
any other.
"""

import math

import torch
from torch import Tensor

from torchstrat.finance.engines.base import Engine, require_off_barriers
from torchstrat.finance.engines.one_asset import (
    NOT_LOGNORMAL,
    TOO_FINE,
    MeshEngine,
    barrier_terms,
    touched_today,
)
from torchstrat.finance.numerics import black
from torchstrat.finance.numerics.black import mass
from torchstrat.finance.numerics.mesh import PANEL, Mesh, extent, fits
from torchstrat.finance.options.structure import Knock
from torchstrat.finance.simulation.simulation import Simulation
from torchstrat.finance.simulation.terms import Terms
from torchstrat.runtime.devices import fetch


class BarrierMesh(MeshEngine):
    """A call, put or digital behind one barrier, or behind two knock-outs."""

    @classmethod
    def of(cls, terms: Terms, simulation: Simulation, like: Tensor) -> Engine | str:
        if simulation.bridged or (average := barrier_terms(simulation, terms)) is None:
            return "the payoff is not one price behind barriers on dates"
        knocks = average.knocks
        double = len(knocks) == 2 and all(x.out and x.rebate is None for x in knocks)
        levels = [x.level.item() for x in knocks]
        usable = (len(knocks) == 1 or (double and levels[0] != levels[1])) and min(levels) > 0
        if not usable:
            return "there are several barriers, and not just two bare knock-outs"
        if not cls.serves(simulation, terms):
            return NOT_LOGNORMAL
        self = cls(terms, simulation, like)
        return self if self._lay_out(knocks, average.strike.numel()) else TOO_FINE

    def require_derivatives(self) -> None:
        require_off_barriers(self.simulation, self.terms)

    def _lay_out(self, knocks: tuple[Knock, ...], strikes: int) -> bool:
        start, means, variances, _ = self.market(self.terms)
        walls = [math.log(x.level.item()) for x in knocks]
        self._width, gap = PANEL * float(variances.min().sqrt()), walls[-1] - walls[0]
        self._between = int(math.copysign(math.ceil(abs(gap) / self._width), gap))
        width = gap / self._between if self._between else self._width
        low, high = (float(start) + x - walls[0] for x in extent(means, variances))
        self._panels = range(math.floor(low / width), math.ceil(high / width))
        self._watched = [
            {self.simulation.places[x] for x in knock.places or ()} for knock in knocks
        ]
        return fits(self._panels, width, means[1:-1], variances[1:-1], strikes)

    def on_mesh(self, terms: Terms, nodes: int) -> Tensor:
        start, means, variances, discount = self.market(terms)
        average, payout = self.average(terms)
        knocks, last, out = average.knocks, len(means), average.knocks[0].out
        walls = [fetch(x.level).log().reshape(()) for x in knocks]
        width = (
            (walls[-1] - walls[0]) / self._between
            if self._between
            else start.new_tensor(self._width)
        )
        mesh = Mesh(walls[0], width, self._panels, nodes, (means[1:-1], variances[1:-1]))
        safe = [
            (mesh.index < edge) == knock.up
            for knock, edge in zip(knocks, (0, self._between), strict=False)
        ]
        gone = any(
            0 in dates and touched_today(knock, self.terms.model.spot)
            for knock, dates in zip(knocks, self._watched, strict=True)
        )
        # The first layer has not touched a barrier; a knock-in needs a second one that has.
        layers = start.new_tensor([1 - gone] if out else [1 - gone, gone])[:, None, None]
        points, touches = start.reshape(1), [start.new_tensor(float(gone))]
        for date in range(1, last):
            first = date == 1
            layers = (
                layers * mesh.spread(start, means[0], variances[0])
                if first
                else mesh.advance(layers, date - 2)
            )
            points, before = mesh.points, layers[0]
            for inside, dates in zip(safe, self._watched, strict=True):
                if date in dates:
                    layers = (
                        layers * inside
                        if out
                        else torch.stack([layers[0] * inside, layers[1] + layers[0] * ~inside])
                    )
            if out and knocks[0].rebate is not None:
                touches.append((before - layers[0]).sum())

        far = start.new_tensor(black.UNBOUNDED)
        low, high = -far, far
        for knock, wall, dates in zip(knocks, walls, self._watched, strict=True):
            if last in dates:
                low, high = (low, high.minimum(wall)) if knock.up else (low.maximum(wall), high)
        beyond = (high, far) if knocks[0].up else (-far, low)
        centres, layers = points.reshape(-1, 1) + means[-1], layers.flatten(1)

        def worth(*limits: Tensor) -> Tensor:
            parts = black.parts(centres + variances[-1] / 2, variances[-1], payout, *limits)
            return black.worth(parts, payout)

        value = (
            layers[0] @ worth(low, high)
            if out
            else layers[0] @ worth(*beyond) + layers[1] @ worth()
        )
        value = discount * value
        if knocks[0].rebate is not None:
            ends = (
                (x - centres[:, 0]) / variances[-1].sqrt() for x in (beyond if out else (low, high))
            )
            chance = layers[0] @ mass(*ends)
            times = torch.nn.functional.pad(self.simulation.grid(terms).times, (1, 0))
            discounts = fetch(terms.discounts(times))
            paid = torch.stack([*touches, chance]) @ discounts if out else discount * chance
            value = value + fetch(knocks[0].rebate) * paid
        return value.reshape(average.strike.shape)
