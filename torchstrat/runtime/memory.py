"""Batch sizes, and the memory that batches reuse."""

from collections.abc import Callable, Iterator
from functools import cache
from typing import TypeVar

import torch
from torch import Tensor

from torchstrat.runtime.hints import Hinted

T = TypeVar("T")

_ASSUMED_FREE = 2**33  # bytes, on an accelerator that does not report its memory
_FREE_SHARE = 4  # a batch counts on a quarter, as the footprint is only a guess
_COPIES = 6  # of its points, that a function with no hint is assumed to hold
_CPU_FOOTPRINT = 2**23  # numbers; past this, a larger batch only misses the cache more
_LOOP_ROWS, _LOOP_NUMBERS, _MOST_LOOP_NUMBERS = 2**14, 2**21, 2**23
_SMALL_OP, _THREAD_PIECE = 2**13, 2**15  # numbers


def power_of_two(limit: float) -> int:
    """Return the largest power of two up to `limit`, and at least 1."""
    return 1 << max(int(limit).bit_length() - 1, 0)


def default_batch_size(dim: int, device: torch.device, f: Hinted | None = None) -> int:
    """Return rows per call: cache-sized on the CPU, and what fits on an accelerator."""
    footprint = max(_COPIES * dim, f.footprint if f else 0)
    if device.type != "cpu":
        return power_of_two(free_bytes(device) / _FREE_SHARE / 8 / footprint)
    if f is not None and f.rows:
        return f.rows
    # Long paths are often loops over time, whose ops need a few thousand rows to pay off.
    rows = max(2**20 // dim, min(4096, 2**21 // dim), 1)
    return min(rows, max(_CPU_FOOTPRINT // f.footprint, 64)) if f and f.footprint else rows


def loop_rows(dim: int, width: int) -> int:
    """Return the CPU's rows per call for a time loop, whose ops each see `width` numbers a row.

    One thread wants its paths to stay in cache, as long as the ops are not too small to pay for
    their calls. Torch shares an op among several only in pieces of a fixed size.
    """
    threads = torch.get_num_threads()
    rows = max(min(_LOOP_ROWS, _LOOP_NUMBERS / dim), _SMALL_OP / width)
    rows = rows if threads == 1 else max(rows, 2 * _THREAD_PIECE * threads / width - 1)
    return power_of_two(min(rows, _MOST_LOOP_NUMBERS / dim))


def total_bytes(device: torch.device) -> int:
    """Return all the memory of an accelerator."""
    return torch.cuda.mem_get_info(device)[1] if device.type == "cuda" else _ASSUMED_FREE


def free_bytes(device: torch.device) -> int:
    """Return the memory that torch could still use on an accelerator."""
    if device.type != "cuda":
        return _ASSUMED_FREE
    free, total = torch.cuda.mem_get_info(device)
    allowed = int(total * torch.cuda.get_per_process_memory_fraction(device))
    usable = min(free + torch.cuda.memory_reserved(device), allowed)
    return usable - torch.cuda.memory_allocated(device)


class Batcher:
    """Cuts work into batches of `rows`, and halves them for good when memory runs out."""

    def __init__(self, rows: int) -> None:
        self.rows = rows
        self.ran_out = False

    def run(self, total: int, work: Callable[[slice], T]) -> Iterator[tuple[slice, T]]:
        """Yield each batch with its result. `work` must leave no trace when it fails."""
        start = 0
        while start < total:
            rows = slice(start, min(start + self.rows, total))
            try:
                result = work(rows)
            except torch.OutOfMemoryError as error:
                self.shrink(rows.stop - start, error)
                continue  # only now is the traceback gone, and the tensors that it held
            start = rows.stop
            yield rows, result

    def sums(
        self, reduce: Callable[[Tensor, Tensor], T], points: Tensor, weights: Tensor
    ) -> Iterator[T]:
        """Yield `reduce` of each batch of `points` with its `weights`."""
        return (x for _, x in self.run(len(points), lambda r: reduce(points[r], weights[r])))

    def shrink(self, failed: int, error: BaseException) -> None:
        """Halve a batch of `failed` rows, or raise `error` if there is nothing left to halve."""
        if failed <= 1:
            raise error
        self.rows, self.ran_out = failed // 2, True


@cache
def warm_heap() -> None:
    """Allocate and free one block, untouched, that is larger than a batch's temporaries.

    glibc keeps only twice the largest block that it has seen freed. Until then it hands a batch's
    memory back to the kernel, and faulting it in again costs up to a third of the time.
    """
    torch.empty(30 * 2**20, dtype=torch.uint8, device="cpu")


class Collector:
    """Joins the results of batches into `total` rows.

    They are copied out as they come. Left where they are, they would split the memory that the
    next batch could reuse.
    """

    def __init__(self, total: int) -> None:
        self._total, self._filled = total, 0
        self._parts: list[Tensor] = []
        self._whole: Tensor | None = None

    def add(self, part: Tensor) -> Tensor:
        """Append the rows of `part`, and return them where they are kept."""
        if not self._filled and len(part) < self._total and not part.requires_grad:
            self._whole = part.new_empty(self._total, *part.shape[1:])
        start, self._filled = self._filled, self._filled + len(part)
        if self._whole is None:  # backward through writes to slices would take quadratic time
            self._parts.append(part)
            return part
        return self._whole[start : self._filled].copy_(part)

    def joined(self) -> Tensor:
        """Return all the rows."""
        if self._whole is not None:
            return self._whole
        return self._parts[0] if len(self._parts) == 1 else torch.cat(self._parts)
