"""Pre-integration for an option that writes `value_on_line`."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchstrat.finance.engines.base import Engine
from torchstrat.finance.engines.conditional import NO_DIRECTION, ConditionalEngine, workbench
from torchstrat.finance.market.dates import select
from torchstrat.finance.market.own_code import runs_own_code
from torchstrat.finance.models.base import prices_today
from torchstrat.finance.options.base import Discounting
from torchstrat.finance.options.structure import line_formula_of
from torchstrat.finance.simulation.conditioning import conditioning_along
from torchstrat.finance.simulation.simulation import Simulation
from torchstrat.finance.simulation.terms import Terms
from torchstrat.runtime.devices import cast
from torchstrat.runtime.hints import Function, Hinted

_MOST_ASSETS = 16  # past this, comparing every pair of them costs more than it saves


class OwnFormula(ConditionalEngine):
    """For an option that works out its own conditional mean."""

    @classmethod
    def of(cls, terms: Terms, simulation: Simulation, like: Tensor) -> Engine | str:
        assets = terms.model.assets
        if line_formula_of(terms.option) is None or simulation.bridged:
            return "the option has no value_on_line, or is monitored continuously"
        if 0 in simulation.places or assets > _MOST_ASSETS:
            return f"a date is today, or there are more than {_MOST_ASSETS} assets"
        pull = torch.ones(simulation.dates, assets, dtype=torch.float64, device="cpu")
        bench = workbench(terms, like)
        conditioning = conditioning_along(simulation, terms, pull, pull[:1].sum(0), bench)
        origin = bench.new_zeros(1, simulation.dim)
        if conditioning is None or not (conditioning.split(terms, bench)(origin)[1] > 0).all():
            return NO_DIRECTION
        self = cls(terms, simulation, like)
        self.conditioning = conditioning
        self.settle()
        self.continuous = self.continuous and not runs_own_code(terms.option)
        return self

    def expose(self, terms: Terms, normals: Tensor, watch: AbstractContextManager[Any]) -> Tensor:
        prices = super().expose(terms, normals, watch)
        if not runs_own_code(terms.option):
            return prices
        formula, line = (
            line_formula_of(terms.option),
            self._conditioned(terms, normals, None)(normals),
        )
        assert formula is not None
        with watch:
            return formula(*line)

    def with_hints(self) -> Hinted:
        hints = super().with_hints()
        pairs = self.terms.model.assets**2
        return replace(
            hints, footprint=hints.footprint + 8 * pairs, magnitude=lambda x: 16 * x.abs()
        )

    def pricer(self, terms: Terms, like: Tensor, transform: Function | None = None) -> Function:
        formula = line_formula_of(terms.option)
        assert formula is not None
        conditioned = self._conditioned(terms, like, transform)
        return lambda x: self.simulation.weighted(terms, x, formula(*conditioned(x)))

    def _conditioned(
        self, terms: Terms, like: Tensor, transform: Function | None
    ) -> Callable[[Tensor], tuple[Tensor, Tensor, Discounting]]:
        """Return what maps normals to the arguments of the line's formula."""
        split = self.conditioning.split(terms, like, transform)
        rows = [x - 1 for x in self.simulation.places]
        start = cast(prices_today(terms.model), like).log().reshape(-1, 1)

        def arguments(normals: Tensor) -> tuple[Tensor, Tensor, Discounting]:
            logs, slopes = (select(x, 0, rows) for x in split(normals))
            return logs + start, slopes, terms.discounting(like)

        return arguments
