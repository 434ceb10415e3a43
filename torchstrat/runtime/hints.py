"""What the library's own integrands can tell an estimator about themselves."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

Function = Callable[[Tensor], Any]
PerOutput = Callable[[Tensor], Tensor]  # the estimate `(outputs,)`, to a number for each output


@dataclass(frozen=True, eq=False)
class Hinted:
    """A function of normals, with hints. The defaults promise nothing.

    Attributes:
        continuous: Whether it has no jumps; None if unknown.
        everywhere: It refuses no point, however far out.
        low_dimension: It is known to vary mostly in a few directions, which its gradients show.
        surrogate: A differentiable function that varies in the same directions, where f itself is
            costly to differentiate.
        construction: Gives directions `(dim, m)` in which it is known to vary, the most first.
        recorded: Takes the place of f on the draws of the estimate, as against the pilot's.
        footprint: The numbers that it holds at once for each row.
        rows: The CPU batch that suits it, if the usual one does not.
        single: It is quicker on float32 points, and still gives a user's code the run's dtype.
        fold: Maps an affine map of points, and a tensor like them, to f after that map, or to
            None if that does not come free.
        magnitude: The size of the terms that cancel in each output, and so of its rounding.
        tolerance_scale: What a relative tolerance refers to, in an output that may be exactly 0.
        least_error: Maps the estimate and its errors, each `(outputs,)`, to lower bounds on those.
        nonzero_outputs: How many of the first outputs are suspect when 0 on every draw; None for
            all.
        height: About how large those may be, where no draw has hit them.
        strict: The same function, but NaN where f has had to cut its values short.
    """

    f: Function
    dim: int = 0
    passive: int = 0
    continuous: bool | None = None
    everywhere: bool = False
    low_dimension: bool = False
    surrogate: Function | None = None
    construction: Callable[[], Tensor | None] | None = None
    recorded: Function | None = None
    footprint: int = 0
    rows: int | None = None
    single: bool = False
    fold: Callable[[Function, Tensor], Function | None] | None = None
    magnitude: PerOutput | None = None
    tolerance_scale: PerOutput | None = None
    least_error: Callable[[Tensor, Tensor], Tensor] | None = None
    nonzero_outputs: int | None = None
    height: float = math.inf
    strict: Function | None = None

    def __call__(self, points: Tensor) -> Any:
        return self.f(points)

    @property
    def surrogate_low_dimension(self) -> bool:
        """`low_dimension` of its surrogate, if it has one: for Greeks, that of their price."""
        return describe(self.surrogate or self).low_dimension


class ProvidesHints:
    """An integrand that works out its hints when it is about to be used."""

    def with_hints(self) -> Hinted:
        """Return this integrand with its hints."""
        raise NotImplementedError


def describe(f: Function) -> Hinted:
    """Return `f` with whatever hints it has."""
    if isinstance(f, Hinted):
        return f
    if not callable(f):
        raise TypeError(f"f must be a function of a (draws, dim) tensor, got {f!r}")
    return f.with_hints() if isinstance(f, ProvidesHints) else Hinted(f)
