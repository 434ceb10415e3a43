"""Engines that integrate one normal out exactly, given all the others.

This is conditional Monte Carlo, or pre-integration (Griewank, Kuo, Leövey and Sloan, 2018).
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchstrat.finance.engines.base import Engine, Pricer
from torchstrat.finance.engines.conditioning import Conditioning, conditioning_along
from torchstrat.finance.engines.plain import plain_hints
from torchstrat.finance.engines.simulation import Simulation
from torchstrat.finance.engines.terms import Terms
from torchstrat.finance.market.capabilities import implements, is_own_code
from torchstrat.finance.market.dates import joined, select
from torchstrat.finance.models.base import discounts_of, prices_today
from torchstrat.finance.models.protocols import traits_of
from torchstrat.finance.options.protocols import ConditionalValue
from torchstrat.runtime.devices import cast
from torchstrat.runtime.hints import Function, Hinted

_MOST_ASSETS = 16  # past this, comparing every pair of them costs more than it saves


def workbench(terms: Terms, like: Tensor) -> Tensor:
    """Return a tensor like those to try a model on: on the host, unless it runs a user's code."""
    model = terms.model
    if is_own_code(model) or traits_of(model).continuous is None:
        return like
    return torch.empty(0, dtype=torch.float64, device="cpu")


class ConditionalEngine(Engine):
    """A subclass finds its `conditioning`, and then calls `settle`."""

    conditioning: Conditioning

    def __init__(self, terms: Terms, simulation: Simulation, like: Tensor) -> None:
        super().__init__(terms, like)
        self.simulation, self.dim, self.passive = simulation, simulation.dim, simulation.passive

    def settle(self) -> None:
        """Note what follows from the conditioning."""
        self.continuous = bool(traits_of(self.terms.model).continuous)
        if self.dim == 1 and self.continuous and self.smooth:  # no other normal is left
            self.exact, self.like = "pre-integration", workbench(self.terms, self.like)

    def pricer(self, terms: Terms, like: Tensor, transform: Function | None = None) -> Pricer:
        raise NotImplementedError

    def expose(self, terms: Terms, normals: Tensor, watch: AbstractContextManager[Any]) -> Tensor:
        with nullcontext() if traits_of(terms.model).continuous else watch:
            if self.simulation.one_dimensional:
                return self.simulation.outline(terms, normals).prices
            return self.simulation.simulate(terms, normals)

    def with_hints(self) -> Hinted:
        f, steady = self.pricer(self.terms, self.like), traits_of(self.terms.model).steady
        return replace(
            plain_hints(self.simulation, self.terms, f, self.like),
            continuous=steady,
            low_dimension=steady,
            fold=self._folded if self.conditioning.folds else None,
            magnitude=self.magnitudes(),
        )

    def _folded(self, transform: Function, like: Tensor) -> Function:
        return self.pricer(self.terms, like, transform)


class OwnFormula(ConditionalEngine):
    """For an option that works out its own conditional mean."""

    @classmethod
    def of(cls, terms: Terms, simulation: Simulation, like: Tensor) -> "OwnFormula | None":
        option, model, *_ = terms
        if (
            not implements(option, ConditionalValue)
            or 0 in simulation.places
            or model.assets > _MOST_ASSETS
        ):
            return None
        pull = torch.ones(simulation.dates, model.assets, dtype=torch.float64, device="cpu")
        bench = workbench(terms, like)
        conditioning = (
            conditioning_along(simulation, terms, pull, pull[0], bench)
            if simulation.dates
            else None
        )
        if (
            conditioning is None
            or not (
                conditioning.split(terms, bench)(bench.new_zeros(1, simulation.dim))[1] > 0
            ).all()
        ):
            return None
        self = cls(terms, simulation, like)
        self.conditioning = conditioning
        self.settle()
        self.continuous = self.continuous and not is_own_code(terms.option)
        return self

    def expose(self, terms: Terms, normals: Tensor, watch: AbstractContextManager[Any]) -> Tensor:
        prices = super().expose(terms, normals, watch)
        if not is_own_code(terms.option):
            return prices
        arguments = self._conditioned(terms, normals, None)(normals)
        with watch:
            return terms.option.value_on_line(*arguments)  # type: ignore[operator]

    def with_hints(self) -> Hinted:
        hints = super().with_hints()
        pairs = self.terms.model.assets**2
        return replace(
            hints, footprint=hints.footprint + 8 * pairs, magnitude=lambda x: 16 * x.abs()
        )

    def pricer(self, terms: Terms, like: Tensor, transform: Function | None = None) -> Pricer:
        option, conditioned = terms.option, self._conditioned(terms, like, transform)
        assert implements(option, ConditionalValue)
        return lambda x: self.simulation.weighted(terms, x, option.value_on_line(*conditioned(x)))

    def _conditioned(
        self, terms: Terms, like: Tensor, transform: Function | None
    ) -> Callable[[Tensor], tuple[Tensor, Tensor, Tensor]]:
        """Return what maps normals to the arguments of `value_on_line`."""
        option, model, today, *_ = terms
        split, rows = (
            self.conditioning.split(terms, like, transform),
            [x - 1 for x in self.simulation.places],
        )
        discounts = cast(discounts_of(model, joined(option.times(), option.maturity), today), like)
        start = cast(prices_today(model), like).log().reshape(-1, 1)

        def arguments(normals: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            logs, slopes = (select(x, 0, rows) for x in split(normals))
            return logs + start, slopes, discounts

        return arguments
