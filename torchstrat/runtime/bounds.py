"""Checking indices on the host, for a function that is called far from where the normal lives.

On the CPU a bad index raises an error, which the pilot catches. On CUDA it ends the context, and
every later call fails. So ops that check their numbers are first run on host copies. That makes the
host wait, and the library's own indices are always in range, so its own ops are spared.
"""

import sys
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_INDEXING = {
    *("getitem", "setitem", "index_select", "gather", "take", "take_along_dim", "embedding"),
    *("embedding_bag", "one_hot", "index_put", "index_add", "index_copy", "index_fill", "put"),
    *("scatter", "scatter_add", "scatter_reduce", "nll_loss", "cross_entropy"),
}
_RANGED = {"binary_cross_entropy"}
_OWN = "torchstrat."


class CheckedOnHost(TorchFunctionMode):
    """Makes an op raise as it would on the CPU, before it reaches the device."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if torch.compiler.is_compiling():  # compiled code has no ops left to check
            return func(*args, **kwargs)
        if sys._getframe(1).f_globals.get("__name__", "").startswith(_OWN):
            return func(*args, **kwargs)
        name = op_name(func)
        tensors = tensors_in([args, list(kwargs.values())])
        if name in _RANGED or (name in _INDEXING and any(map(_is_device_index, tensors))):
            func(*_on_host(args), **{key: _on_host(x) for key, x in kwargs.items()})
        return func(*args, **kwargs)


def checked_on_host(like: Tensor) -> AbstractContextManager[Any]:
    """Return the check for ops on the device of `like`. The CPU needs none."""
    return nullcontext() if like.is_cpu else CheckedOnHost()


def op_name(func: Any) -> str:
    """Return the name of a torch function or method, without its underscores."""
    return getattr(func, "__name__", "").strip("_")


def tensors_in(values: Any) -> list[Tensor]:
    """Return the tensors in nested lists and tuples."""
    if isinstance(values, list | tuple):
        return [x for value in values for x in tensors_in(value)]
    return [values] if isinstance(values, Tensor) else []


def _is_device_index(tensor: Tensor) -> bool:
    return not tensor.is_cpu and tensor.dtype in (torch.int32, torch.int64)


def _on_host(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_on_host, value))
    return value.detach().to("cpu", copy=True) if isinstance(value, Tensor) else value
