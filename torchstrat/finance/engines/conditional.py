"""What the engines share that integrate one normal out exactly, given all the others.

This is conditional Monte Carlo, or pre-integration (Griewank, Kuo, Leövey and Sloan, 2018).
"""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchstrat.finance.engines.base import Engine
from torchstrat.finance.engines.plain import plain_hints
from torchstrat.finance.market.own_code import is_own_code
from torchstrat.finance.models.law import traits_of
from torchstrat.finance.simulation.conditioning import Conditioning
from torchstrat.finance.simulation.terms import Terms
from torchstrat.runtime.hints import Function, Hinted

NO_DIRECTION = "no normal is known along which every price rises as an exponential"


def workbench(terms: Terms, like: Tensor) -> Tensor:
    """Return a tensor like those to try a model on: on the host, unless it runs a user's code."""
    model = terms.model
    if is_own_code(model) or traits_of(model).continuous is None:
        return like
    return torch.empty(0, dtype=torch.float64, device="cpu")


class ConditionalEngine(Engine):
    """A subclass finds its `conditioning`, and then calls `settle`."""

    conditioning: Conditioning
    takes_batches = True

    def settle(self) -> None:
        """Note what follows from the conditioning."""
        self.continuous = bool(self.terms.traits.continuous)
        if self.dim == 1 and self.continuous and self.smooth:  # no other normal is left
            self.exact, self.like = "pre-integration", workbench(self.terms, self.like)

    def regime(self, terms: Terms) -> list[Tensor]:
        """Another correlation may turn a price against the direction."""
        with torch.no_grad():
            like = workbench(terms, self.like)
            slopes = self.conditioning.split(terms, like)(like.new_zeros(1, self.dim))[1]
        return [slopes.sign()]

    def pricer(self, terms: Terms, like: Tensor, transform: Function | None = None) -> Function:
        raise NotImplementedError

    def expose(self, terms: Terms, normals: Tensor, watch: AbstractContextManager[Any]) -> Tensor:
        with nullcontext() if terms.traits.continuous else watch:
            if self.simulation.one_dimensional:
                return self.simulation.outline(terms, normals).prices
            return self.simulation.simulate(terms, normals)

    def with_hints(self) -> Hinted:
        f, continuous_in_normals = (
            self.pricer(self.terms, self.like),
            self.terms.traits.continuous_in_normals,
        )
        return replace(
            plain_hints(self.simulation, self.terms, f, self.like),
            continuous=continuous_in_normals,
            low_dimension=continuous_in_normals,
            fold=self._folded if self.conditioning.folds else None,
            magnitude=self.magnitudes(),
        )

    def _folded(self, transform: Function, like: Tensor) -> Function:
        return self.pricer(self.terms, like, transform)
