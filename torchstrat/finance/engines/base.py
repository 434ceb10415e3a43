"""What an engine is."""

import copy
from contextlib import AbstractContextManager
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchstrat.finance.models.base import prices_today
from torchstrat.finance.simulation.simulation import Simulation
from torchstrat.finance.simulation.terms import Terms
from torchstrat.runtime.devices import cast, fetch
from torchstrat.runtime.hints import Function, Hinted, PerOutput
from torchstrat.sampling.sorting import Chain


class Engine:
    """Turns any copy of some terms into a function of normals whose mean is the price.

    Attributes:
        terms, simulation: The copy that it was chosen for, and its dates.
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
        takes_batches: Its function serves other problems of the same `regime`, under `torch.vmap`.
    """

    exact: str | None = None
    continuous = smooth_in_spot = smooth = takes_batches = False
    magnitude: Tensor | None = None
    chain: Chain | None = None
    stepwise = follows_paths = True

    def __init__(self, terms: Terms, simulation: Simulation, like: Tensor) -> None:
        self.terms, self.simulation, self.like = terms, simulation, like
        self.dim, self.passive = simulation.dim, simulation.passive

    @classmethod
    def of(cls, terms: Terms, simulation: Simulation, like: Tensor) -> "Engine | str":
        """Return the engine for a run on tensors like `like`, or the reason why it declines."""
        raise NotImplementedError

    def refined(self, terms: Terms, simulation: Simulation, like: Tensor) -> "Engine | str":
        """Return its like on a finer time grid."""
        return self.of(terms, simulation, like)

    def pricer(self, terms: Terms, like: Tensor) -> Function:
        """Return the function for these `terms`, on normals like `like`."""
        raise NotImplementedError

    def regime(self, terms: Terms) -> list[Tensor]:
        """Return what other `terms` must agree on with its own, for it to serve them."""
        return []

    def retuned(self, terms: Terms) -> "Engine":
        """Return its like for the `terms` of another problem, with aids that suit those."""
        return self

    def with_hints(self) -> Hinted:
        """Return the function for its own terms, with its hints."""
        raise NotImplementedError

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


class Solution(NamedTuple):
    """The price and maybe a coarser one as `rows`, `(1 or 2,)` or `(1 or 2, outputs)`; and the
    `magnitude` of the terms that cancel in it, if that is known."""

    rows: Tensor
    magnitude: Tensor | None = None


class Exact(Engine):
    """An engine that needs no draws. It works on the host, in float64. A subclass writes `solve`.

    Attributes:
        own_like: An empty tensor like those that a user's code is called on.
    """

    continuous = smooth_in_spot = smooth = True
    usual_level = 6  # that it is refined to, if it is `stepwise` and no goal asks for more

    def __init__(self, terms: Terms, simulation: Simulation, like: Tensor) -> None:
        super().__init__(terms, simulation, torch.empty(0, dtype=torch.float64, device="cpu"))
        self.dim, self.passive, self.own_like = 1, 0, like

    def solve(self, terms: Terms) -> Solution:
        """Return the price of any copy of the terms."""
        raise NotImplementedError

    @cached_property
    @torch.no_grad()
    def solution(self) -> Solution:
        """That of its own terms."""
        return self.solve(self.terms)

    @cached_property
    def magnitude(self) -> Tensor | None:  # type: ignore[override]
        return self.solution.magnitude

    def pricer(self, terms: Terms, like: Tensor) -> Function:
        return lambda normals: (self.solution if terms is self.terms else self.solve(terms)).rows

    def with_hints(self) -> Hinted:
        return Hinted(self.pricer(self.terms, self.like), 1, magnitude=self.magnitudes())


class OnLevels(Exact):
    """An exact engine that solves an equation on a grid, whose cells halve with the time steps."""

    exact = "finite differences"

    def refined(self, terms: Terms, simulation: Simulation, like: Tensor) -> Engine:
        finer = copy.copy(self)
        vars(finer).pop("solution", None)
        finer.terms, finer.simulation, finer.magnitude = terms, simulation, self.magnitude
        return finer


def require_off_barriers(simulation: Simulation, terms: Terms) -> None:
    """Raise if today's price sits on a barrier that is monitored today."""
    average = terms.structure.average_terms()
    for knock in average.knocks if average else ():
        if knock.places is None or any(simulation.places[place] == 0 for place in knock.places):
            weights, spot = terms.option.barrier_weights(), fetch(prices_today(terms.model))
            if (spot if weights is None else fetch(weights) * spot).sum() == fetch(knock.level):
                raise ValueError(
                    "the spot is on a barrier monitored today, where the price has no derivative"
                )


def no_limit() -> ValueError:
    """Return the error for Greeks on a kink or a jump that no variance smooths."""
    return ValueError(
        "the price has no derivative in the spot: the maturity or the vol is 0, and the spot sits "
        "on a strike or a barrier"
    )
