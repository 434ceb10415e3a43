"""The time steps of a process, as tensors."""

from collections.abc import Iterator
from typing import NamedTuple

from torch import Tensor


class Tick(NamedTuple):
    """One step. The first four are 0-dim, and the next two `(1 or assets,)`.

    Attributes:
        time: At which its coefficients are taken.
        root: That of its `length`.
        carry: A known part of the drift's integral.
        cash: The dividends at its end, if there are any.
        table: Any coefficients that the model has worked out for this step alone.
    """

    start: Tensor
    time: Tensor
    length: Tensor
    root: Tensor
    carry: Tensor
    cash: Tensor | None = None
    table: Tensor | None = None


class Clock(NamedTuple):
    """The fields of each `Tick`, along a first axis."""

    start: Tensor
    time: Tensor
    length: Tensor
    root: Tensor
    carry: Tensor
    cash: list[Tensor | None]
    table: list[Tensor | None]

    def ticks(self) -> Iterator[Tick]:
        """Yield the steps in order."""
        return (Tick(*row) for row in zip(*self, strict=True))

    def during(self, steps: slice) -> "Clock":
        """Return that of some `steps`."""
        return Clock(*(x[steps] for x in self))  # type: ignore[arg-type]

    def at(self, step: int) -> Tick:
        """Return one step."""
        return Tick(*(x[step] for x in self))  # type: ignore[arg-type]
