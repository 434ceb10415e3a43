"""The ranks of a process group, with failures shared so that no rank is left waiting."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

_ROOM = 1023  # numbers that a roll call can carry


class RankError(RuntimeError):
    """Another rank of the process group failed."""


class Ranks:
    """Collectives over `group`; with `None`, one rank and no communication.

    Each collective starts with a roll call of one fixed size, which also carries any small sum.
    A rank that fails inside `together()` answers the others' next roll call with its error,
    wherever they are.
    """

    def __init__(self, group: Any = None) -> None:
        if group is not None and not isinstance(group, dist.ProcessGroup):
            raise TypeError(
                "process_group must be a torch.distributed group that this rank belongs to, "
                f"such as torch.distributed.group.WORLD, got {group!r}"
            )
        self.group = group
        self.rank = 0 if group is None else dist.get_rank(group)
        self.size = 1 if group is None else dist.get_world_size(group)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Ranks":
        return self

    def share(self, total: int) -> int:
        """Return how many of `total` items, dealt in turn, fall to this rank."""
        return (total - self.rank + self.size - 1) // self.size

    def sum(self, tensor: Tensor) -> Tensor:
        """Sum over ranks. Gradients flow to this rank's own term only."""
        if self.size == 1:
            return tensor
        total = tensor.detach().clone(memory_format=torch.contiguous_format)
        if total.numel() <= _ROOM:
            total.copy_(self._roll_call(payload=total.flatten()).view_as(total))
        else:
            self._roll_call()
            dist.all_reduce(total, group=self.group)
        return total + (tensor - tensor.detach()) if tensor.requires_grad else total

    def sums(self, tensors: list[Tensor]) -> list[Tensor]:
        """Sum several tensors over ranks, in one exchange."""
        if self.size == 1:
            return tensors
        total = self.sum(torch.cat([x.flatten() for x in tensors]))
        parts = total.split([x.numel() for x in tensors])
        return [part.view_as(x) for part, x in zip(parts, tensors, strict=True)]

    def first(self, value: Any) -> Any:
        """Return rank 0's `value` on every rank. Tensors in it must be on the CPU."""
        if self.size == 1:
            return value
        self._roll_call()
        box = [value]
        dist.broadcast_object_list(box, group=self.group, group_src=0)
        return box[0]

    @contextmanager
    def together(self) -> Iterator[None]:
        """Run a block that either ends on all ranks or raises on all ranks."""
        if self.size == 1:
            yield
            return
        try:
            yield
            self._roll_call()
        except BaseException as error:
            # Blocks nest, and the others must hear of a failure exactly once.
            if not isinstance(error, RankError) and not getattr(error, "_announced", False):
                vars(error)["_announced"] = True
                self._roll_call(f"rank {self.rank} failed with {type(error).__name__}: {error}")
            raise

    def _roll_call(self, failure: str | None = None, payload: Tensor | None = None) -> Tensor:
        """Raise if another rank has failed. Return the sum of the ranks' `payload` `(count,)`."""
        device = "cuda" if dist.get_backend(self.group) == "nccl" else "cpu"
        envelope = torch.zeros(_ROOM + 1, dtype=torch.float64, device=device)
        envelope[-1] = float(failure is not None)
        content = envelope[: 0 if payload is None else len(payload)]
        if payload is not None:
            content.copy_(payload.to(device))
        messages: list[str | None] = [None] * self.size
        try:
            dist.all_reduce(envelope, group=self.group)
            if envelope[-1].item():
                dist.all_gather_object(messages, failure, group=self.group)
        except RuntimeError as error:
            raise RankError(f"lost contact with another rank, which may have died: {error}") from (
                error
            )
        if failure is None and any(messages):
            raise RankError("; ".join(filter(None, messages)))
        return content if payload is None else content.to(payload.dtype)
