"""Engines that integrate one normal out along a line on which all prices rise."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchstrat.finance.engines.base import Engine, Pricer
from torchstrat.finance.engines.frame import Frame, Terms
from torchstrat.finance.engines.lines import Line, line_along
from torchstrat.finance.engines.plain import plain_hints
from torchstrat.finance.market.dates import joined, select
from torchstrat.finance.market.offering import is_own_code, offers
from torchstrat.finance.models.base import discounts_of, prices_today
from torchstrat.finance.models.offers import traits_of
from torchstrat.finance.options.offers import OnLine
from torchstrat.runtime.devices import cast
from torchstrat.runtime.informed import Function, Informed

_MOST_ASSETS = 16  # past this, comparing every pair of them costs more than it saves


def workbench(terms: Terms, like: Tensor) -> Tensor:
    """Return a tensor like those to try a model on: on the host, unless it runs a user's code."""
    model = terms.model
    if is_own_code(model) or traits_of(model).continuous is None:
        return like
    return torch.empty(0, dtype=torch.float64, device="cpu")


class LineEngine(Engine):
    """A subclass finds its `line`, and then calls `settle`."""

    line: Line

    def __init__(self, terms: Terms, frame: Frame, like: Tensor) -> None:
        super().__init__(terms, like)
        self.frame, self.dim, self.passive = frame, frame.dim, frame.passive

    def settle(self) -> None:
        """Note what follows from the line."""
        self.continuous = bool(traits_of(self.terms.model).continuous)
        if self.dim == 1 and self.continuous and self.smooth:  # the line is all that there is
            self.exact, self.like = "pre-integration", workbench(self.terms, self.like)

    def pricer(self, terms: Terms, like: Tensor, transform: Function | None = None) -> Pricer:
        raise NotImplementedError

    def expose(self, terms: Terms, normals: Tensor, watch: AbstractContextManager[Any]) -> Tensor:
        with nullcontext() if traits_of(terms.model).continuous else watch:
            return self.frame.simulate(terms, normals)

    def informed(self) -> Informed:
        f, steady = self.pricer(self.terms, self.like), traits_of(self.terms.model).steady
        return replace(
            plain_hints(self.frame, self.terms, f),
            continuous=steady,
            guide=f if steady else None,
            fold=self._folded if self.line.folds else None,
            magnitude=self.magnitudes(),
        )

    def _folded(self, transform: Function, like: Tensor) -> Function:
        return self.pricer(self.terms, like, transform)


class OwnFormula(LineEngine):
    """For an option that works out its own mean along the line."""

    @classmethod
    def of(cls, terms: Terms, frame: Frame, like: Tensor) -> "OwnFormula | None":
        option, model, *_ = terms
        if not offers(option, OnLine) or 0 in frame.places or model.assets > _MOST_ASSETS:
            return None
        pull = torch.ones(frame.dates, model.assets, dtype=torch.float64, device="cpu")
        bench = workbench(terms, like)
        line = line_along(frame, terms, pull, pull[0], bench) if frame.dates else None
        if (
            line is None
            or not (line.split(terms, bench)(bench.new_zeros(1, frame.dim))[1] > 0).all()
        ):
            return None
        self = cls(terms, frame, like)
        self.line = line
        self.settle()
        self.continuous = self.continuous and not is_own_code(terms.option)
        return self

    def expose(self, terms: Terms, normals: Tensor, watch: AbstractContextManager[Any]) -> Tensor:
        prices = super().expose(terms, normals, watch)
        if not is_own_code(terms.option):
            return prices
        arguments = self._on_line(terms, normals, None)(normals)
        with watch:
            return terms.option.value_on_line(*arguments)  # type: ignore[operator]

    def informed(self) -> Informed:
        hints = super().informed()
        pairs = self.terms.model.assets**2
        return replace(
            hints, footprint=hints.footprint + 8 * pairs, magnitude=lambda x: 16 * x.abs()
        )

    def pricer(self, terms: Terms, like: Tensor, transform: Function | None = None) -> Pricer:
        option, on_line = terms.option, self._on_line(terms, like, transform)
        assert offers(option, OnLine)
        return lambda x: self.frame.weighted(terms, x, option.value_on_line(*on_line(x)))

    def _on_line(
        self, terms: Terms, like: Tensor, transform: Function | None
    ) -> Callable[[Tensor], tuple[Tensor, Tensor, Tensor]]:
        """Return what maps normals to the arguments of `value_on_line`."""
        option, model, today, *_ = terms
        split, rows = self.line.split(terms, like, transform), [x - 1 for x in self.frame.places]
        discounts = cast(discounts_of(model, joined(option.times(), option.maturity), today), like)
        start = cast(prices_today(model), like).log().reshape(-1, 1)

        def arguments(normals: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            logs, slopes = (select(x, 0, rows) for x in split(normals))
            return logs + start, slopes, discounts

        return arguments
