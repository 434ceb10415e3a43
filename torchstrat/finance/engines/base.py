"""What an engine is."""

import copy
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchstrat.finance.engines.simulation import Simulation
from torchstrat.finance.engines.terms import Terms
from torchstrat.runtime.devices import cast
from torchstrat.runtime.hints import Hinted, PerOutput
from torchstrat.sampling.sorting import Chain

Pricer = Callable[[Tensor], Tensor]  # normals (draws, dim), to (draws,) or (draws, outputs)


class Engine:
    """Turns any copy of a contract's terms into a function of normals whose mean is the price.

    Attributes:
        terms: The copy that it was chosen for.
        like: An empty tensor like the normals that it takes.
        exact: The name of its method, if it needs no draws. Its function then ignores the normals,
            and returns the price as a first row; a second row differs from it by its error.
        continuous: Autograd's first derivatives are known to be right.
        smooth_in_spot: So are second derivatives, if one of the two is in the spot.
        smooth: So are all second derivatives.
        follows_paths: Its kinks lie where the paths put them, so a likelihood ratio holds them.
        magnitude: The size `(outputs,)` of the terms that cancel in it, if known.
        stepwise: If it is exact, it still depends on the time grid.
        chain: Sorted paths that its function may be given.
    """

    exact: str | None = None
    continuous = smooth_in_spot = smooth = False
    magnitude: Tensor | None = None
    chain: Chain | None = None
    stepwise = follows_paths = True
    dim, passive = 1, 0

    def __init__(self, terms: Terms, like: Tensor) -> None:
        self.terms, self.like = terms, like

    def pricer(self, terms: Terms, like: Tensor) -> Pricer:
        """Return the function for these `terms`, on normals like `like`."""
        raise NotImplementedError

    def refined(self, terms: Terms, simulation: Simulation, level: int) -> "Engine | None":
        """Return its like on a finer time grid, or None if an engine is to be chosen afresh."""
        return None

    def with_hints(self) -> Hinted:
        """Return the function for its own terms, with its hints."""
        f = self.pricer(self.terms, self.like)
        return Hinted(f, self.dim, self.passive, magnitude=self.magnitudes())

    def smoothed(self, width: Callable[[], float]) -> Pricer | None:
        """Return the function for its own terms with their jumps smoothed over a `width`, if it
        has one."""
        return None

    def expose(self, terms: Terms, normals: Tensor, watch: AbstractContextManager[Any]) -> Tensor:
        """Run under `watch` the parts of the function that are not known to be continuous, and
        return what they give. It is needed only if the engine is not `continuous`."""
        raise NotImplementedError

    def require_derivatives(self) -> None:
        """Raise if the price is known to have no derivative in the spot."""

    def doubt(self) -> str | None:
        """Say what is amiss with an exact price, if anything is."""
        return None

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """That of the price."""
        with torch.no_grad():
            return tuple(self.pricer(self.terms, self.like)(self.origin()).shape[1:])

    def origin(self) -> Tensor:
        """Return one row of normals."""
        return self.like.new_zeros(1, self.dim)

    def magnitudes(self) -> PerOutput | None:
        """Return `magnitude` as the hint of an integrand."""
        size = self.magnitude
        return None if size is None else lambda values: cast(size, values).expand_as(values)


class Exact(Engine):
    """An engine that needs no draws. It works on the host, in float64."""

    continuous = smooth_in_spot = smooth = True
    usual_level = 6  # that it is refined to, if it is `stepwise` and no goal asks for more

    def __init__(self, terms: Terms) -> None:
        super().__init__(terms, torch.empty(0, dtype=torch.float64, device="cpu"))

    def pricer(self, terms: Terms, like: Tensor) -> Pricer:
        return lambda normals: self._own_rows if terms is self.terms else self.rows(terms)

    def with_hints(self) -> Hinted:
        if self.magnitude is None:  # a finer level keeps that of the coarsest
            _ = self._own_rows
        return super().with_hints()

    @cached_property
    def _own_rows(self) -> Tensor:
        with torch.no_grad():
            return self.rows(self.terms)

    def rows(self, terms: Terms) -> Tensor:
        """Return the price, and maybe a coarser one, `(1 or 2,)` or `(1 or 2, outputs)`. On its own
        terms, it also sets `magnitude`."""
        raise NotImplementedError


class OnLevels(Exact):
    """An exact engine that solves an equation on a grid, whose cells halve with the time steps."""

    def __init__(self, terms: Terms, simulation: Simulation) -> None:
        super().__init__(terms)
        self.simulation, self.level = simulation, 0

    def refined(self, terms: Terms, simulation: Simulation, level: int) -> Engine:
        found = copy.copy(self)
        vars(found).pop("_own_rows", None)
        found.terms, found.simulation, found.level = terms, simulation, level
        return found
