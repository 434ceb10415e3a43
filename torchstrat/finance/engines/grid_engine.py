"""What the engines that use finite differences share.

Each level halves the cells as well as the time steps, so the levels extrapolate as those of paths
do, but with no noise.
"""

from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor

from torchstrat.finance.engines.base import OnLevels, Solution
from torchstrat.finance.numerics.finite_differences import Axis
from torchstrat.finance.pde.kolmogorov import LEAK, Diffusion, MarkovChain
from torchstrat.finance.simulation.simulation import Simulation
from torchstrat.finance.simulation.terms import Terms, reads_spot
from torchstrat.runtime.devices import fetch


class GridEngine(OnLevels):
    """A subclass says what is paid on the chain, in `values`."""

    continuous = smooth = False
    usual_level = 4

    def __init__(self, terms: Terms, simulation: Simulation, like: Tensor, axis: Axis) -> None:
        super().__init__(terms, simulation, like)
        self._axis = axis
        self.smooth_in_spot = not reads_spot(terms, like)

    def solve(self, terms: Terms) -> Solution:
        axis = self._axis.halved(self.simulation.level)
        rows = fetch(terms.discount()) * self.at_maturity(terms, axis)
        # The ends of the axis count as rounding.
        return Solution(rows, LEAK / torch.finfo(rows.dtype).eps * (1 + rows[0].abs().flatten()))

    def at_maturity(self, terms: Terms, axis: Axis) -> Tensor:
        """Return the `rows` before they are discounted."""
        chain = MarkovChain(
            Diffusion(terms.model, self.simulation.grid(terms), self.own_like), axis
        )
        return chain.at_spot(self.values(terms, chain))[None]

    def values(self, terms: Terms, chain: MarkovChain) -> Tensor:
        """Return what is paid at maturity from each start, `(3,)` or `(3, outputs)`."""
        raise NotImplementedError

    def expose(self, terms: Terms, normals: Tensor, watch: AbstractContextManager[Any]) -> Tensor:
        with watch:
            return self.simulation.outline(terms, normals).prices
