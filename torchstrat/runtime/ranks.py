"""The ranks of a process group, with failures shared so that no rank is left waiting."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any
from weakref import WeakKeyDictionary

import torch
import torch.distributed as dist
from torch import Tensor

from torchstrat.runtime import precision
from torchstrat.runtime.devices import CPU, send

_ROOM = 1023  # numbers that a roll call can carry
_ON_HOST: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()


class RankError(RuntimeError):
    """Another rank of the process group failed."""


class Ranks:
    """Collectives over `group`; with `None`, one rank and no communication.

    Each collective starts with a roll call of one fixed size, which also carries any small sum.
    A rank that fails inside `together()` answers the others' next roll call with its error,
    wherever they are.

    Args:
        device: Where this rank works, for a group that cannot exchange host tensors.
    """

    def __init__(self, group: Any = None, device: torch.device = CPU) -> None:
        if group is not None and not isinstance(group, dist.ProcessGroup):
            raise TypeError(
                "process_group must be a torch.distributed group that this rank belongs to, "
                f"such as torch.distributed.group.WORLD, got {group!r}"
            )
        self.group, self.device = None if group is None else _with_float64(group), device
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
            shared = self._roll_call(payload=total.flatten()).view_as(total)
        else:
            self._roll_call()
            shared = send(total, self._meeting_place(total.device))
            dist.all_reduce(shared, group=self.group)
        total = send(shared, total.device, total.dtype)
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
        with self._current_device():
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
        device = self._meeting_place(CPU)  # its flag is read at once, so the host is the best place
        envelope = torch.zeros(_ROOM + 1, dtype=torch.float64, device=device)
        envelope[-1] = float(failure is not None)
        content = envelope[: 0 if payload is None else len(payload)]
        if payload is not None:
            content.copy_(payload.to(device))
        messages: list[str | None] = [None] * self.size
        try:
            dist.all_reduce(envelope, group=self.group)
            if envelope[-1].item():
                with self._current_device():
                    dist.all_gather_object(messages, failure, group=self.group)
        except RuntimeError as error:
            raise RankError(f"lost contact with another rank, which may have died: {error}") from (
                error
            )
        if failure is None and any(messages):
            raise RankError("; ".join(filter(None, messages)))
        return content if payload is None else content.to(payload.dtype)

    def _meeting_place(self, wanted: torch.device) -> torch.device:
        return meeting_place(str(dist.get_backend_config(self.group)), wanted, self.device)

    def _current_device(self) -> AbstractContextManager[Any]:
        """Object collectives use the current GPU, which the user need not have set."""
        device = self._meeting_place(CPU)
        return torch.cuda.device(device) if device.type == "cuda" else nullcontext()


def _with_float64(group: Any) -> Any:
    """Return `group`, or one of the same ranks on the host if none of its devices has float64.

    That is so of a Mac's default group, which serves MPS alone.
    """
    if not set(_served(str(dist.get_backend_config(group)))) <= set(precision.NO_FLOAT64):
        return group
    if group not in _ON_HOST:
        members = dist.get_process_group_ranks(group)
        _ON_HOST[group] = dist.new_group(members, backend="gloo", use_local_synchronization=True)
    return _ON_HOST[group]


def _served(config: str) -> list[str]:
    return [entry.split(":")[0] for entry in config.split(",")]


def meeting_place(config: str, wanted: torch.device, own: torch.device) -> torch.device:
    """Return a device that a group can exchange on: `wanted`, or else the rank's `own`.

    `config` lists the group's backends, as in `"cpu:gloo,cuda:nccl"`.
    """
    served = [kind for kind in _served(config) if kind not in precision.NO_FLOAT64]
    return next((d for d in (wanted, own, CPU) if d.type in served), torch.device(served[0]))
