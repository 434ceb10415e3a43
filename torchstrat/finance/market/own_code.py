"""A user's code: telling it from the library's, and seeing what it overrides or has compiled."""

import inspect
from functools import cache
from typing import Any, TypeVar

import torch
from torch import nn

from torchstrat.runtime.transforms import untraced

M = TypeVar("M")

_DEFINING = ("forward", "cash_flows")  # the methods that say what a module pays or simulates
_BUILT_IN: set[type] = {object, nn.Module, nn.ModuleList}

_IN_PLACE = "_compiled_call_impl"  # what `Module.compile` sets
_WRAPPED = "_orig_mod"  # the module inside what `torch.compile` returns


def states(module: nn.Module, interface: type) -> bool:
    """Say whether what `module` states through an `interface` still describes it.

    It does not if a subclass has overridden `forward` or `cash_flows` and has not listed the
    interface among its own bases, or if a hook may change what a call returns.
    """
    return _lists(type(module), interface) and not altered(module)


def _lists(kind: type, interface: type) -> bool:
    for base in kind.__mro__:
        if interface in base.__bases__:
            return True
        if any(name in vars(base) for name in _DEFINING):
            break
    return False


def defines(kind: type, name: str, outdated_by: tuple[str, ...] = _DEFINING) -> bool:
    """Say whether `kind` has the method `name`, and no subclass has since overridden one of those
    that it is `outdated_by`."""
    for base in kind.__mro__:
        if name in vars(base):
            return callable(vars(base)[name])
        if any(other in vars(base) for other in outdated_by):
            break
    return False


# What `torch.compiler.assume_constant_result` does, without its seconds of importing Dynamo.
vars(_lists)["_dynamo_marked_constant"] = vars(defines)["_dynamo_marked_constant"] = True


def altered(module: nn.Module) -> bool:
    """Say whether calling `module` may do other than its class's `forward`."""
    state = vars(module)
    hooks = state["_forward_hooks"], state["_forward_pre_hooks"], state["_backward_hooks"]
    return any(hooks) or "forward" in state


def built_in(kind: type[M]) -> type[M]:
    """Mark a class whose methods put their own numbers on the device, and use no others.
    `torch.compile` then leaves the checks of its constructor alone."""
    _BUILT_IN.add(kind)
    if "__init__" in vars(kind):
        kind.__init__ = untraced(kind.__init__)  # type: ignore[method-assign]
    return kind


def is_own_code(module: nn.Module) -> bool:
    """Say whether `module` has methods besides those of the classes that are `built_in`."""
    kind: type = type(module)
    return _has_own_methods(kind) or altered(module)


def runs_own_code(module: nn.Module) -> bool:
    """Say whether `module` or any of its parts `is_own_code`."""
    return any(map(is_own_code, module.modules()))


@cache
def _has_own_methods(kind: type) -> bool:
    return any(
        not name.startswith("__") and (callable(value) or isinstance(value, property))
        for base in kind.__mro__
        if base not in _BUILT_IN
        for name, value in vars(base).items()
    )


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
