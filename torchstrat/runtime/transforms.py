"""Running under `torch.func`, forward mode and batched backward passes.

A run reads numbers back, uses NumPy and draws random points, none of which a transform can follow.
So it steps outside them and works on bare tensors, and its derivatives are attached afterwards.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import update_wrapper
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch._C import DispatchKeySet, _ExcludeDispatchKeyGuard, _parse_dispatch_key
from torch._C._dynamo.eval_frame import _FrameAction, _FrameExecStrategy, set_code_exec_strategy
from torch._C._functorch import is_legacy_batchedtensor, peek_interpreter_stack
from torch._functorch.pyfunctorch import temporarily_clear_interpreter_stack
from torch.autograd import forward_ad

F = TypeVar("F", bound=Callable[..., Any])

# It is on under `is_grads_batched` and `vectorize=True`, and it forbids random numbers.
_BATCHED_GRADS = DispatchKeySet(_parse_dispatch_key("VmapMode"))  # type: ignore[arg-type]


@contextmanager
def outside_transforms() -> Iterator[None]:
    """Suspend every transform that the caller is under."""
    with temporarily_clear_interpreter_stack(), _ExcludeDispatchKeyGuard(_BATCHED_GRADS):
        yield


def inside_transforms() -> bool:
    """Say whether the caller is under one of `torch.func`."""
    return peek_interpreter_stack() is not None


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


def all_rows(tensor: Tensor) -> Tensor:
    """Return `tensor`; or under `torch.vmap`, that of all the rows, whose axis may be any. A choice
    that is made for all of them can then read it."""
    return tensor if torch.compiler.is_compiling() else torch.func.debug_unwrap(tensor)


def anywhere(condition: Tensor) -> bool:
    """Say whether any entry of `condition` holds, in any row under `torch.vmap`."""
    return bool(all_rows(condition).any())


def has_graph(*tensors: Tensor) -> bool:
    """Say whether any of `tensors` requires a gradient, which `torch.vmap` hides."""
    return any(x.requires_grad or all_rows(x).requires_grad for x in tensors)


def untraced(function: F) -> F:
    """Make `torch.compile` break its graph at `function`, and run all of that eagerly. The public
    way, `torch.compiler.disable`, would import the compiler, which takes a second."""

    def call(*args: Any, **kwargs: Any) -> Any:
        return function(*args, **kwargs)

    # The compiler is neither to trace into this frame, nor to compile it or any below it.
    set_code_exec_strategy(call.__code__, _FrameExecStrategy(_FrameAction.SKIP, _FrameAction.SKIP))
    vars(update_wrapper(call, function))["_torchdynamo_disable"] = True
    return cast(F, call)
