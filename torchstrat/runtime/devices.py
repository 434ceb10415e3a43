"""Moving small tensors between the host and a device without making the host wait."""

import torch
from torch import Tensor

from torchstrat.runtime.precision import wide_dtype
from torchstrat.runtime.transforms import hides_batch, is_transformed

CPU = torch.device("cpu")
LIKE_CUDA = ("cuda",)  # the types of device that have pinned memory and segmented sums


def send(tensor: Tensor, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """Return `tensor` on `device`. An upload is only queued; a download has to wait."""
    if tensor.device == device:
        return tensor if dtype is None else tensor.to(dtype)
    if tensor.device.type != "cpu":
        return tensor.to(device).to(dtype or tensor.dtype)
    # Cast first, as the device may lack the host's dtype. MPS does not stage queued uploads.
    tensor = tensor.to(dtype or tensor.dtype)
    if device.type in LIKE_CUDA and _can_be_pinned(tensor):
        tensor = tensor.contiguous().pin_memory()  # from pageable memory, an upload may wait
    return tensor.to(device, non_blocking=device.type != "mps")


def cast(tensor: Tensor, like: Tensor) -> Tensor:
    """Return `tensor` in the dtype and on the device of `like`."""
    return send(tensor, like.device, like.dtype)


def widen(tensor: Tensor, device: torch.device) -> Tensor:
    """Return `tensor` on `device`, in the dtype of its accumulators."""
    return send(tensor, device, wide_dtype(device))


def fetch(tensor: Tensor) -> Tensor:
    """Return `tensor` on the host, in float64."""
    return tensor.cpu().double()


def together(*tensors: Tensor) -> list[Tensor]:
    """Return `tensors` widened on one device: the host, unless one of them has left it."""
    device = next((x.device for x in tensors if x.device.type != "cpu"), CPU)
    return [widen(x, device) for x in tensors]


def _can_be_pinned(tensor: Tensor) -> bool:
    """`pin_memory` has no rule under the compiler, a transform or a batched backward pass."""
    return not (torch.compiler.is_compiling() or hides_batch(tensor) or is_transformed(tensor))
