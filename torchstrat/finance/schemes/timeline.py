"""The time steps of a process, as tensors."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchstrat.runtime.devices import cast


class TimeStep(NamedTuple):
    """One step. The first four are 0-dim, and the next two `(1 or assets, 1)`.

    Attributes:
        time: At which its coefficients are taken.
        root: That of its `length`.
        carry: A part of the drift's integral that is known exactly, if there is one.
        cash: The dividends at its end, if there are any.
    """

    start: Tensor
    time: Tensor
    length: Tensor
    root: Tensor
    carry: Tensor | None = None
    cash: Tensor | None = None


class Timeline(NamedTuple):
    """The `start`, `time` and `length` `(steps,)` of each step, any `carry` `(steps, 1 or assets)`,
    and each step's `cash` `(1 or assets,)`."""

    start: Tensor
    time: Tensor
    length: Tensor
    carry: Tensor | None
    cash: list[Tensor | None]

    def to(self, like: Tensor) -> "Timeline":
        """Return it placed like `like`. All but the dividends go in a single transfer."""
        carry = () if self.carry is None else (cast(self.carry, self.length).T,)
        rows = cast(torch.cat([torch.stack([self.start, self.time, self.length]), *carry]), like)
        cash = [x if x is None else cast(x, like) for x in self.cash]
        return Timeline(rows[0], rows[1], rows[2], rows[3:].T if carry else None, cash)

    def steps(self) -> list[TimeStep]:
        """Return the steps in order."""
        carry = [None] * len(self.cash) if self.carry is None else self.carry[:, :, None]
        cash = [x if x is None else x[:, None] for x in self.cash]
        columns = self.start, self.time, self.length, self.length.sqrt(), carry, cash
        return [TimeStep(*row) for row in zip(*columns, strict=True)]
