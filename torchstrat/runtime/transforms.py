"""Running under `torch.func`, forward mode and batched backward passes.

A run reads numbers back, uses NumPy and draws random points, none of which a transform can follow.
So it steps outside them and works on bare tensors, and its derivatives are attached afterwards.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor
from torch._C import DispatchKeySet, _ExcludeDispatchKeyGuard, _parse_dispatch_key
from torch._C._functorch import is_legacy_batchedtensor
from torch._functorch.pyfunctorch import temporarily_clear_interpreter_stack
from torch.autograd import forward_ad

# It is on under `is_grads_batched` and `vectorize=True`, and it forbids random numbers.
_BATCHED_GRADS = DispatchKeySet(_parse_dispatch_key("VmapMode"))  # type: ignore[arg-type]


@contextmanager
def outside_transforms() -> Iterator[None]:
    """Suspend every transform that the caller is under."""
    with temporarily_clear_interpreter_stack(), _ExcludeDispatchKeyGuard(_BATCHED_GRADS):
        yield


def bare(tensor: Tensor) -> Tensor:
    """Return the numbers of `tensor` alone. Call it outside the transforms."""
    return torch.func.debug_unwrap(tensor).detach()


def is_transformed(tensor: Tensor) -> bool:
    """Say whether `tensor` belongs to a `torch.func` transform, or has a tangent."""
    wrapped = torch.func.debug_unwrap(tensor) is not tensor
    return wrapped or forward_ad.unpack_dual(tensor).tangent is not None


def is_traced(tensor: Tensor) -> bool:
    """Say whether a derivative in `tensor` may be asked for, in any mode."""
    return (tensor.requires_grad and torch.is_grad_enabled()) or is_transformed(tensor)


def hides_batch(tensor: Tensor) -> bool:
    """Say whether `tensor` stands for a batch under `is_grads_batched` or `vectorize=True`, which
    unlike `torch.func.vmap` cannot be given a rule."""
    return is_legacy_batchedtensor(tensor)


def mapped(function: Callable[[Tensor], Tensor], values: Tensor, rows: int) -> Tensor:
    """Stack `function` of each of `values`, by `torch.vmap` on so many `rows` at once if it can."""
    try:
        return torch.cat([torch.vmap(function)(x) for x in values.split(rows)])
    except Exception:  # it branches on its argument, or leaves torch; a real fault recurs below
        return torch.stack([function(x) for x in values])
