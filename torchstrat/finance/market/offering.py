"""Asking a model or an option what it offers."""

from functools import cache
from typing import Any, TypeGuard, TypeVar

from torch import nn

P = TypeVar("P")

_DEFINING = ("forward", "cash_flows")  # the methods that say what a module pays or simulates


def offers(module: nn.Module, protocol: type[P]) -> TypeGuard[P]:
    """Say whether `module` has the methods of `protocol`, and they still describe it.

    They do not if a subclass has since overridden `forward` or `cash_flows`, or if a hook may
    change what a call returns.
    """
    return _class_offers(type(module), protocol) and not altered(module)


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


def _class_offers(kind: type, protocol: Any) -> bool:
    latest = min(depth(kind, name) for name in _DEFINING)
    return all(
        depth(kind, name) <= latest and callable(getattr(kind, name)) for name in _methods(protocol)
    )


# What `torch.compiler.assume_constant_result` does, without its seconds of importing Dynamo.
vars(_class_offers)["_dynamo_marked_constant"] = True


def is_own_code(module: nn.Module) -> bool:
    """Say whether using `module` may run code from outside the library."""
    kind: type = type(module)
    return _has_own_methods(kind) or altered(module)


@cache
def _has_own_methods(kind: type) -> bool:
    if kind is nn.ModuleList:
        return False
    outside = (
        x
        for x in kind.__mro__[:-1]
        if x is not nn.Module and not x.__module__.startswith("torchstrat.")
    )
    return any(
        not name.startswith("__") and (callable(value) or isinstance(value, property))
        for base in outside
        for name, value in vars(base).items()
    )
