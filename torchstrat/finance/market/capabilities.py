"""Asking a model or an option which protocols it implements."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any, ParamSpec, TypeGuard, TypeVar

import torch
from torch import nn
from torch.overrides import handle_torch_function, has_torch_function

P = TypeVar("P")
R = TypeVar("R")
Ps = ParamSpec("Ps")
M = TypeVar("M", bound=nn.Module)

_DEFINING = ("forward", "cash_flows")  # the methods that say what a module pays or simulates
_BUILT_IN: set[type] = {object, nn.Module, nn.ModuleList}
_SMOOTH_OPS: set[Any] = set()
_ANY = torch.empty(0, device="cpu")  # torch looks for a watcher only on behalf of some tensor


def implements(module: nn.Module, protocol: type[P]) -> TypeGuard[P]:
    """Say whether `module` has the methods of `protocol`, and they still describe it.

    They do not if a subclass has since overridden `forward` or `cash_flows`, or if a hook may
    change what a call returns.
    """
    return _class_implements(type(module), protocol) and not altered(module)


def altered(module: nn.Module) -> bool:
    """Say whether calling `module` may do other than its class's `forward`."""
    state = vars(module)
    hooks = state["_forward_hooks"], state["_forward_pre_hooks"], state["_backward_hooks"]
    return any(hooks) or "forward" in state


@cache
def depth(kind: type, name: str) -> float:
    """Return how far up from `kind` the attribute `name` is defined; infinite if nowhere."""
    return next((i for i, base in enumerate(kind.__mro__) if name in vars(base)), float("inf"))


@cache
def _methods(protocol: type) -> tuple[str, ...]:
    return tuple(name for name in vars(protocol) if not name.startswith("_"))


def _class_implements(kind: type, protocol: Any) -> bool:
    latest = min(depth(kind, name) for name in _DEFINING)
    return all(
        depth(kind, name) <= latest and callable(getattr(kind, name)) for name in _methods(protocol)
    )


# What `torch.compiler.assume_constant_result` does, without its seconds of importing Dynamo.
vars(_class_implements)["_dynamo_marked_constant"] = True


def built_in(kind: type[M]) -> type[M]:
    """Mark a class whose methods put their own numbers on the device, and use no others."""
    _BUILT_IN.add(kind)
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


def smooth_op(function: Callable[Ps, R]) -> Callable[Ps, R]:
    """Declare that `function` is smooth in the numbers, though ops inside it are not.

    Whatever watches torch's ops then sees it as one op, just as it sees `torch.nn.functional`'s.
    """

    @wraps(function)
    def op(*args: Ps.args, **kwargs: Ps.kwargs) -> R:
        if torch.compiler.is_compiling() or not has_torch_function((_ANY,)):
            return function(*args, **kwargs)
        return handle_torch_function(op, (_ANY,), *args, **kwargs)

    _SMOOTH_OPS.add(op)
    return op


def is_smooth_op(function: Any) -> bool:
    """Say whether `function` was declared a `smooth_op`."""
    return function in _SMOOTH_OPS
