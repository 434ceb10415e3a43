"""The time steps of a process, as tensors."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchstrat.runtime.devices import cast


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

    @classmethod
    def of(
        cls, start: Tensor, time: Tensor, length: Tensor, carry: Tensor, like: Tensor
    ) -> "Clock":
        """Return one with no dividends or tables, placed like `like` in a single transfer."""
        rows = cast(torch.cat([torch.stack([start, time, length, length.sqrt()]), carry.T]), like)
        none: list[Tensor | None] = [None] * len(start)
        return cls(rows[0], rows[1], rows[2], rows[3], rows[4:].T, none, none)

    def ticks(self) -> Iterator[Tick]:
        """Yield the steps in order."""
        return (Tick(*row) for row in zip(*self, strict=True))

    def during(self, steps: slice) -> "Clock":
        """Return that of some `steps`."""
        return Clock(*(x[steps] for x in self))  # type: ignore[arg-type]

    def at(self, step: int) -> Tick:
        """Return one step."""
        return Tick(*(x[step] for x in self))  # type: ignore[arg-type]
