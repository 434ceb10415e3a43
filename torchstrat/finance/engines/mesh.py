"""Barriers and lookbacks on dates, by carrying one asset's density from date to date.

The density lives on Gauss-Legendre nodes, in panels whose edges fall on the barriers. It is smooth
within each panel, so the error falls exponentially with the nodes; a coarser mesh measures it. A
barrier that no draw would reach is no harder than any other.
"""

import math
from functools import cache, partial, reduce

import numpy as np
import torch
from torch import Tensor

from torchstrat.finance.engines import black
from torchstrat.finance.engines.formulas import (
    OneAsset,
    average_of,
    pays_on_last_price,
    require_off_barriers,
    touched_today,
)
from torchstrat.finance.engines.simulation import Simulation
from torchstrat.finance.engines.terms import Terms
from torchstrat.finance.market.capabilities import implements
from torchstrat.finance.models.base import discounts_of
from torchstrat.finance.options.envelope import mass
from torchstrat.finance.options.protocols import Extremal, Knock
from torchstrat.runtime.devices import fetch
from torchstrat.sampling.normals import normal_pdf

_NODES = (17, 15)  # in a panel: of the mesh, and of the coarser one
PANEL = 3.0  # its width, in deviations of the shortest step
_REACH = 12.0  # deviations; the mass beyond is under 1e-32
_MOST_NUMBERS = 2**25  # that autograd would keep of all the steps
_ROUNDING = 8  # epsilons of the price, times the root of the dates


@cache
def _rule(nodes: int) -> tuple[Tensor, Tensor]:
    """Return Gauss-Legendre nodes and weights on (0, 1)."""
    places, weights = np.polynomial.legendre.leggauss(nodes)
    with torch.inference_mode(False):
        return torch.from_numpy((places + 1) / 2), torch.from_numpy(weights / 2)


class Mesh:
    """The `panels` of `width`, counted from `anchor`, with the kernels of some normal steps.

    A mass is a density times its node's weight, `(..., panels, nodes)`.
    """

    def __init__(
        self, anchor: Tensor, width: Tensor, panels: range, nodes: int, steps: tuple[Tensor, Tensor]
    ) -> None:
        places, weights = _rule(nodes)
        self.index = torch.arange(panels.start, panels.stop, device="cpu")[:, None]
        self.points, self.weights = anchor + width * (self.index + places), width * weights
        means, deviations = steps[0][:, None, None], steps[1].sqrt()[:, None, None]
        self._half = half_window(float(width.detach()), *steps)
        sources = torch.arange(-self._half, self._half + 1, device="cpu")[:, None] + places
        gaps = width * (places - sources.reshape(-1, 1))
        self._kernels = (
            normal_pdf((gaps - means) / deviations) * (self.weights / deviations)
        ).unbind()

    def spread(self, start: Tensor | float, mean: Tensor, variance: Tensor) -> Tensor:
        """Return the mass after one step from a single point."""
        deviation = variance.sqrt()
        return normal_pdf((self.points - start - mean) / deviation) * (self.weights / deviation)

    def advance(self, masses: Tensor, step: int) -> Tensor:
        """Return `masses` after one of the steps."""
        nodes = masses.shape[-1]
        padded = torch.nn.functional.pad(masses.flatten(-2), (self._half * nodes,) * 2)
        return padded.unfold(-1, (2 * self._half + 1) * nodes, nodes) @ self._kernels[step]


def half_window(width: float, means: Tensor, variances: Tensor) -> int:
    """Return how many panels a step can move."""
    reach = (means.abs() + variances + _REACH * variances.sqrt()).detach()
    return math.ceil(float(reach.max()) / width) if len(reach) else 0


def fits(panels: range, width: float, means: Tensor, variances: Tensor, strikes: int) -> bool:
    """Say whether such a mesh is small enough to beat sampling."""
    window = (2 * half_window(width, means, variances) + 1) * _NODES[0]
    steps = len(means) * window * (len(panels) + 4 * _NODES[0])
    return max(steps, 16 * strikes * len(panels) * _NODES[0]) <= _MOST_NUMBERS


def extent(means: Tensor, variances: Tensor) -> tuple[float, float]:
    """Return the range of a walk from 0, and of that walk weighted by its exponential."""
    centre, spread = means.cumsum(0), variances.cumsum(0)
    reach = _REACH * spread.sqrt() + spread
    return float((centre - reach).min()), float((centre + reach).max())


class MeshEngine(OneAsset):
    """Works out the price on both meshes."""

    exact = "mesh"
    _width: float
    _panels: range

    def rows(self, terms: Terms) -> Tensor:
        found = torch.stack([self.on_mesh(terms, nodes) for nodes in _NODES])
        if terms is self.terms:
            # A payoff is a difference of terms about a deviation times larger.
            deviation = float(self.market(terms)[2].sum().sqrt())
            self.magnitude = (
                found[0].abs().flatten() * _ROUNDING * (self.simulation.dates**0.5 + 1 / deviation)
            )
        return found

    def on_mesh(self, terms: Terms, nodes: int) -> Tensor:
        """Return the price, `()` or `(strikes,)`, with so many `nodes` in a panel."""
        raise NotImplementedError


class BarrierMesh(MeshEngine):
    """A call, put or digital behind one barrier, or behind two knock-outs."""

    @classmethod
    def of(cls, terms: Terms, simulation: Simulation, like: Tensor) -> "BarrierMesh | None":
        average = None if simulation.bridged else average_of(terms)
        if (
            average is None
            or not average.knocks
            or not pays_on_last_price(simulation, terms, average)
        ):
            return None
        knocks = average.knocks
        double = len(knocks) == 2 and all(x.out and x.rebate is None for x in knocks)
        levels = [x.level.item() for x in knocks]
        usable = (len(knocks) == 1 or (double and levels[0] != levels[1])) and min(levels) > 0
        if not usable or not cls.serves(simulation, terms):
            return None
        self = cls(terms, simulation)
        return self if self._lay_out(knocks, average.strike.numel()) else None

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
        (start, means, variances, discount), (average, payout) = (
            self.market(terms),
            self.average(terms),
        )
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
            found = black.parts(centres + variances[-1] / 2, variances[-1], payout, *limits)
            return black.worth(found, payout)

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
            discounts = fetch(discounts_of(terms.model, times, terms.today))
            paid = torch.stack([*touches, chance]) @ discounts if out else discount * chance
            value = value + fetch(knocks[0].rebate) * paid
        return value.reshape(average.strike.shape)


class LookbackMesh(MeshEngine):
    """The highest log-price is the first step plus W, where W ← max(0, step + W) over the other
    steps, the last one first. W has a density, and an atom at 0."""

    @classmethod
    def of(cls, terms: Terms, simulation: Simulation, like: Tensor) -> "LookbackMesh | None":
        option = terms.option
        if (
            not implements(option, Extremal)
            or simulation.bridged
            or not cls.serves(simulation, terms)
        ):
            return None
        self, (highest, strike, _) = cls(terms, simulation), option.extreme_terms()
        _, means, variances, _ = self.market(terms)
        self._width = PANEL * float(variances.min().sqrt())
        top = extent((means if highest else -means).clamp(min=0), variances)[1]
        self._panels = range(math.ceil(top / self._width))
        strikes = 1 if strike is None else strike.numel()
        return self if fits(self._panels, self._width, means[1:], variances[1:], strikes) else None

    def on_mesh(self, terms: Terms, nodes: int) -> Tensor:
        start, means, variances, discount = self.market(terms)
        assert implements(terms.option, Extremal)
        highest, strike, past = terms.option.extreme_terms()
        side, zero = 1.0 if highest else -1.0, start.new_zeros(())
        steps = side * means[1:], variances[1:]
        mesh = Mesh(zero, zero + self._width, self._panels, nodes, steps)
        from_zero = mesh.spread(0.0, *(x[:, None, None] for x in steps)).unbind()
        masses, atom = torch.zeros_like(mesh.points), zero + 1
        for step in reversed(range(len(from_zero))):
            masses = torch.addcmul(mesh.advance(masses, step), atom, from_zero[step])
            atom = 1 - masses.sum()
        masses = torch.cat([atom[None], masses.flatten()])
        forwards = (
            start
            + means[0]
            + variances[0] / 2
            + side * torch.cat([zero[None], mesh.points.flatten()])
        )

        def worth(level: Tensor) -> Tensor:
            payout = black.Payout(level.reshape(-1), side, False)
            return masses @ black.worth(
                black.parts(forwards[:, None], variances[0], payout), payout
            )

        known = [fetch(x).reshape(()) for x in (past,) if x is not None]
        known += [fetch(terms.model.spot).reshape(())] * (0 in self.simulation.places)
        further = partial(reduce, torch.maximum if highest else torch.minimum)
        if strike is None:
            extreme = (
                further(known) + side * worth(further(known))[0]
                if known
                else masses @ forwards.exp()
            )
            return discount * side * (extreme - (start + (means + variances / 2).sum()).exp())
        strike = fetch(strike)
        level = further([strike, *known])
        return discount * (worth(level).reshape(strike.shape) + side * (level - strike))
