"""Keep results at full precision, whatever the device and the user's torch settings."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch
from torch import Tensor

NO_FLOAT64 = ("mps",)


def resolve_device(device: torch.device | str | int | None) -> torch.device:
    """Return the concrete device that torch would allocate on."""
    return torch.empty(0, device=device).device


def wide_dtype(device: torch.device) -> torch.dtype:
    """Return the dtype of accumulators: float64 wherever the device has it."""
    return torch.float32 if device.type in NO_FLOAT64 else torch.float64


def _truncates_products(device_type: str) -> bool:
    backends = {"cuda": torch.backends.cuda, "cpu": torch.backends.mkldnn}
    backend = backends.get(device_type)
    return backend is not None and backend.matmul.fp32_precision in ("tf32", "bf16")


# What `torch.compiler.assume_constant_result` does, without its seconds of importing Dynamo.
vars(_truncates_products)["_dynamo_marked_constant"] = True


def matmul(left: Tensor, right: Tensor, plus: Tensor | None = None) -> Tensor:
    """Return `left @ right + plus`, never through TF32 or bfloat16.

    The switch is global, so it is left alone and the product goes through float64 instead.
    """
    if left.dtype == torch.float32 and _truncates_products(left.device.type):
        product = (left.double() @ right.double()).float()
        return product if plus is None else product + plus
    return left @ right if plus is None else torch.addmm(plus, left, right)


@contextmanager
def plain_mode(device: torch.device) -> Iterator[None]:
    """Suspend autocast, which would bias results, and inference mode, whose tensors
    could not be kept as state and used with autograd later."""
    with ExitStack() as stack:
        if torch.is_inference_mode_enabled():
            stack.enter_context(torch.inference_mode(False))
            stack.enter_context(torch.no_grad())
        for kind in {device.type, "cpu"} - {"meta"}:  # small algebra runs on the host
            if torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        yield
