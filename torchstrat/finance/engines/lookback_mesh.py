"""Lookbacks on dates, by carrying the density of the highest price on the mesh."""

import math
from functools import partial, reduce

import torch
from torch import Tensor

from torchstrat.finance.engines.base import Engine
from torchstrat.finance.engines.one_asset import NOT_LOGNORMAL, TOO_FINE, MeshEngine
from torchstrat.finance.numerics import black
from torchstrat.finance.numerics.mesh import PANEL, Mesh, extent, fits
from torchstrat.finance.simulation.simulation import Simulation
from torchstrat.finance.simulation.terms import Terms
from torchstrat.runtime.devices import fetch


class LookbackMesh(MeshEngine):
    """The highest log-price is the first step plus W, where W ← max(0, step + W) over the other
    steps, the last one first. W has a density, and an atom at 0."""

    @classmethod
    def of(cls, terms: Terms, simulation: Simulation, like: Tensor) -> Engine | str:
        if simulation.bridged or (extreme := terms.structure.extreme_terms()) is None:
            return "the payoff is not a lookback on dates"
        if not cls.serves(simulation, terms):
            return NOT_LOGNORMAL
        self, (highest, strike, _) = cls(terms, simulation, like), extreme
        _, means, variances, _ = self.market(terms)
        self._width = PANEL * float(variances.min().sqrt())
        top = extent((means if highest else -means).clamp(min=0), variances)[1]
        self._panels = range(math.ceil(top / self._width))
        strikes = 1 if strike is None else strike.numel()
        small = fits(self._panels, self._width, means[1:], variances[1:], strikes)
        return self if small else TOO_FINE

    def on_mesh(self, terms: Terms, nodes: int) -> Tensor:
        start, means, variances, discount = self.market(terms)
        highest, strike, past = terms.structure.extreme_terms()  # type: ignore[misc]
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

        seen = [fetch(x).reshape(()) for x in (past,) if x is not None]
        seen += [fetch(terms.model.spot).reshape(())] * (0 in self.simulation.places)
        further = partial(reduce, torch.maximum if highest else torch.minimum)
        if strike is None:
            extreme = (
                further(seen) + side * worth(further(seen))[0] if seen else masses @ forwards.exp()
            )
            return discount * side * (extreme - (start + (means + variances / 2).sum()).exp())
        strike = fetch(strike)
        level = further([strike, *seen])
        return discount * (worth(level).reshape(strike.shape) + side * (level - strike))
