"""Counts of the simulated accelerator's work.

They model CUDA op by op. An op may be several kernels there, or wait more than once, and caches are
ignored.
"""

import math
import os
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

_DEVICE = os.path.join(os.path.dirname(__file__), "simulated_device.py")
_INTERNAL = (os.path.dirname(torch.__file__) + os.sep, __file__, _DEVICE)

# Ops by name, without the underscore that marks the in-place form.
FREE = {"empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided", "_unsafe_view"}
INDEXING = {"index", "index_put", "_index_put_impl"}
ATOMIC = {"index_add", "scatter_add", "scatter_reduce"}
_GATHERS = {"index", "index_select", "gather", "take"}
_IGNORE_FIRST = {"copy", "fill", "zero", "random", "normal", "uniform"}
_WAITS = {
    *("_local_scalar_dense", "equal", "allclose", "nonzero", "masked_select", "bincount"),
    *("_unique", "_unique2", "unique_dim", "unique_consecutive", "unique_dim_consecutive"),
    *("_linalg_check_errors", "_linalg_svd", "_linalg_eigh", "linalg_eig", "_linalg_eigvals"),
    *("linalg_lstsq", "linalg_pinv", "linalg_matrix_exp", "cholesky", "cholesky_inverse"),
}


@dataclass
class Counts:
    """What the device was asked to do.

    Attributes:
        ops: Ops and transfers, backward included; not views, allocations or ops on no data.
        syncs: Those of them that would block the host on CUDA.
        bytes: The device memory that they read plus that they wrote.
        sites: The syncs, by the innermost calling `file:line` outside torch.
        names: The ops, by name.
        serial: The segmented sums in which CUDA would give each segment a single thread.
    """

    ops: int = 0
    syncs: int = 0
    bytes: int = 0
    sites: Counter[str] = field(default_factory=Counter)
    names: Counter[str] = field(default_factory=Counter)
    serial: int = 0


recordings: list[Counts] = []


@contextmanager
def record() -> Iterator[Counts]:
    """Count the device's work inside the block. Blocks may nest."""
    recordings.append(Counts())
    try:
        yield recordings[-1]
    finally:
        recordings.pop()


def count(
    name: str, named: dict[str, Any], inputs: list[Tensor], outputs: list[Tensor], stays: bool
) -> None:
    """Count an op with these `named` arguments. Its result `stays` on the device, or leaves it."""
    traffic, waits = _traffic(name, inputs, outputs), _waits(name, named, stays)
    for counts in recordings if traffic else ():
        counts.ops += 1
        counts.names[name] += 1
        counts.serial += name == "segment_reduce" and named["data"].ndim > 1
        counts.bytes += traffic
        if waits:
            counts.syncs += 1
            counts.sites[_site()] += 1


def _waits(name: str, named: dict[str, Any], stays: bool) -> bool:
    """Say whether CUDA would block the host."""
    if name == "copy":
        uploads = named["src"].is_cpu
        return not named.get("non_blocking") if uploads else named["self"].is_cpu
    if name in INDEXING:
        indices = [index for index in named["indices"] if index is not None]
        masks = [index for index in indices if index.dtype in (torch.bool, torch.uint8)]
        fills = name != "index" and named["values"].ndim == 0 and not named.get("accumulate")
        uploads = any(index.is_cpu and index.ndim for index in indices)
        return uploads or (bool(masks) and not (fills and len(indices) == 1))
    if name in ("masked_fill", "index_fill"):
        return isinstance(named["value"], Tensor) and not named["value"].is_cpu
    if name == "repeat_interleave":
        return named.get("output_size") is None
    return name in _WAITS or (name == "_to_copy" and not stays)


def _traffic(name: str, inputs: list[Tensor], outputs: list[Tensor]) -> int:
    """Return the bytes read plus the bytes written."""
    reads, writes = [_size(t) for t in inputs], sum(map(_size, outputs))
    if name in _IGNORE_FIRST or name.startswith("new_") or name.endswith("_like"):
        reads = reads[1:]
    elif name in _GATHERS:
        reads[0] = min(reads[0], writes)
    return sum(reads) + writes


def _size(tensor: Tensor) -> int:
    """Return the bytes of device memory behind `tensor`, counting a broadcast axis once."""
    if tensor.is_cpu or not tensor.numel():
        return 0
    lengths = (n for n, step in zip(tensor.shape, tensor.stride(), strict=True) if step)
    return math.prod(lengths) * tensor.element_size()


def _site() -> str:
    frame = sys._getframe()
    while frame.f_back and frame.f_code.co_filename.startswith(_INTERNAL):
        frame = frame.f_back
    return f"{frame.f_code.co_filename}:{frame.f_lineno}"
