"""Carrying `torch.compile` over to the copy of a module, as its wrappers hold the original."""

import inspect
from typing import Any

import torch
from torch import nn

_IN_PLACE = "_compiled_call_impl"  # what `Module.compile` sets
_WRAPPED = "_orig_mod"  # the module inside what `torch.compile` returns


def rebind_compiled(twin: nn.Module, keep: bool) -> None:
    """Make the copy `twin` call itself: compiled as its original was, if asked to `keep` that."""
    state = vars(twin)
    if (wrapper := state.pop(_IN_PLACE, None)) is not None and keep:
        compiler = inspect.getclosurevars(wrapper).nonlocals.get("self", torch.compile)
        state[_IN_PLACE] = compiler(twin._call_impl)
    if (inner := state["_modules"].get(_WRAPPED)) is not None:
        state["forward"] = inner.__call__
        if keep:
            twin._initialize()  # type: ignore[operator]


def uncompiled(function: Any) -> Any:
    """Return the function that `torch.compile` has wrapped, or else `function` itself."""
    wraps = vars(function).get("_torchdynamo_wrapper_id") == id(function)
    return vars(function)["_torchdynamo_orig_callable"] if wraps else function
