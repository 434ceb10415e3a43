"""Batch sizes, and the memory that batches reuse."""

from functools import cache

import torch
from torch import Tensor


def default_batch_size(dim: int, device: torch.device) -> int:
    """Return rows per call: cache-sized on the CPU, large enough to fill an accelerator."""
    if device.type != "cpu":
        return max(1, 2**26 // dim)
    # Long paths are often loops over time, whose ops need a few thousand rows to pay off.
    return max(2**20 // dim, min(4096, 2**21 // dim), 1)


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
