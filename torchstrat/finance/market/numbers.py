"""How models and options hold their numbers, and how copies of them get other numbers."""

import math
from collections.abc import Callable, Iterable
from types import FunctionType
from typing import Any, Self, TypeVar

import torch
from torch import Tensor, nn

from torchstrat.finance.market.batch import Batch, side_by_side
from torchstrat.finance.market.own_code import built_in, is_own_code, rebind_compiled, uncompiled
from torchstrat.runtime import checks

M = TypeVar("M", bound=nn.Module)
Replace = Callable[[str, nn.Module, Tensor], Tensor]  # a dotted name, its owner and its tensor

_STORES = ("_parameters", "_buffers", "_modules")
_KINDS = ("a single number", "a number or a list", "a number or a matrix")  # by their most axes
_SHOWN = 6  # entries of a tensor, in a repr


@built_in
class Numbers(nn.Module):
    """A module that shows its terms, and that can move to a device without float64."""

    def extra_repr(self) -> str:
        tensors = dict(self.named_parameters(recurse=False)) | dict(
            self.named_buffers(recurse=False)
        )
        plain = {
            name: value
            for name, value in vars(self).items()
            if isinstance(value, bool | int | float | str | Tensor) and name != "training"
        }
        return ", ".join(
            f"{name}={shown(value)}"
            for name, value in (tensors | plain).items()
            if not name.startswith("_") and not (isinstance(value, Tensor) and not value.numel())
        )

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def moved(tensor: Tensor) -> Tensor:
            try:
                return fn(tensor)
            except TypeError:  # how a device refuses float64
                if tensor.dtype != torch.float64:
                    raise
                return fn(tensor.float())

        return super()._apply(moved, recurse)


def shown(value: Any) -> str:
    """Return a number, a short list or a shape, for a repr."""
    if not isinstance(value, Tensor):
        return repr(value)
    if value.is_meta or value.ndim > 1:
        return f"<{' × '.join(map(str, value.shape)) or 'a number'}>"
    entries = [f"{x:.6g}" for x in value.detach().flatten()[:_SHOWN].tolist()]
    more = f", … {len(value)} in all" if value.numel() > _SHOWN else ""
    return f"[{', '.join(entries)}{more}]" if value.ndim else entries[0]


def as_numbers(name: str, value: Any) -> Tensor:
    """Return a number, list, array or tensor as a float tensor. A tensor keeps its graph."""
    if holds_batch(value):
        raise TypeError(f"{name} must be the same for all the problems, so it cannot be a Batch")
    if isinstance(value, list | tuple) and any(isinstance(x, Tensor) for x in value):
        like = next(x for x in value if isinstance(x, Tensor))
        dtype = torch.float64 if like.device.type == "cpu" or not like.is_floating_point() else None
        return torch.stack(
            [torch.as_tensor(x, dtype=dtype or like.dtype, device=like.device) for x in value]
        )
    if isinstance(value, Tensor) and value.is_floating_point():
        return value
    return checks.array(name, value)


def holds_batch(value: Any) -> bool:
    """Say whether `value` is a `Batch`, or a list with one in it."""
    return Batch in map(type, value if isinstance(value, list | tuple) else [value])


def hold(module: nn.Module, name: str, value: Any, most_axes: int = 0) -> None:
    """Store `value` on `module`, as a parameter if it is one and as a buffer otherwise."""
    if holds_batch(value):
        module.add_module(name, _checked_batch(name, value, most_axes))
        return
    value = as_numbers(name, value)
    single = value.shape == (1,) and most_axes == 0
    if single and not isinstance(value, nn.Parameter):
        value = value.reshape(())
    if value.ndim > most_axes and not single:
        raise ValueError(f"{name} must be {_KINDS[most_axes]}, got shape {tuple(value.shape)}")
    if isinstance(value, nn.Parameter):
        module.register_parameter(name, value)
    else:
        module.register_buffer(name, value)


def _checked_batch(name: str, value: Any, most_axes: int) -> Batch:
    batch = value if isinstance(value, Batch) else side_by_side(value)
    batch = Batch(batch.values[:, 0]) if batch.values.shape[1:] == (1,) and not most_axes else batch
    if batch.values.ndim > most_axes + 1:
        raise ValueError(
            f"{name} must be {_KINDS[most_axes]} in each problem, got a Batch of shape "
            f"{tuple(batch.values.shape)}"
        )
    return batch


def hold_optional(module: nn.Module, name: str, value: Any, most_axes: int = 0) -> None:
    """As `hold`, but None leaves no key in the `state_dict`."""
    if value is None:
        module.register_buffer(name, None)
    else:
        hold(module, name, value, most_axes)


def require(
    name: str,
    value: Tensor,
    low: float = -math.inf,
    high: float = math.inf,
    *,
    open_low: bool = False,
) -> None:
    """Raise unless every entry of `value` is finite and within the bounds."""
    for entry in value.flatten().tolist() if value.ndim else [value.item()]:
        if not (abs(entry) < math.inf and low <= entry <= high) or (open_low and entry == low):
            bounds = f" and {'above' if open_low else 'at least'} {low:g}" * (low > -math.inf)
            bounds += f" and at most {high:g}" * (high < math.inf)
            raise ValueError(f"{name} must be finite{bounds}, got {entry:g}")


def require_ranges(module: nn.Module, ranges: Iterable[tuple[str, float, float]]) -> None:
    """Raise unless each named number of `module` lies between its lowest and its highest value."""
    for name, low, high in ranges:
        require(name, getattr(module, name), low, high)


def flag(name: str, value: Any) -> bool:
    """Return `value` as a bool, if it is one."""
    if value not in (True, False):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def copied(
    module: M, replace: Replace = lambda _, __, x: x, prefix: str = "", compiled: bool = False
) -> M:
    """Return a copy of `module` and its submodules, with each tensor put through `replace`. By
    default it shares the tensors.

    This is how numbers are passed in: nothing is ever written to the original.

    Args:
        compiled: What the user has compiled stays so. Otherwise the copy runs op by op, as a
            compiled graph can be neither watched nor differentiated twice.
    """

    def entry(name: str, value: Any) -> Any:
        if isinstance(value, nn.Module):
            return copied(value, replace, f"{prefix}{name}.", compiled)
        return replace(prefix + name, module, value) if isinstance(value, Tensor) else value

    twin = object.__new__(type(module))
    state = vars(twin)
    for name, value in vars(module).items():
        if name in _STORES:
            value = {key: entry(key, item) for key, item in value.items()}
        elif Tensor in type(value).__mro__:  # quicker than isinstance, which Tensor overrides
            value = entry(name, value)
        elif type(value) is FunctionType and not compiled:
            value = uncompiled(value)
        state[name] = value
    if not compiled:
        state.pop("compile_options", None)  # those of a process's steps
    rebind_compiled(twin, compiled and is_own_code(module))
    return twin


def replaced(module: M, **parts: Any) -> M:
    """Return a shallow copy of `module`, with other tensors, submodules or plain attributes."""
    twin = object.__new__(type(module))
    state = vars(twin)
    state |= vars(module) | {name: dict(vars(module)[name]) for name in _STORES}
    state["_non_persistent_buffers_set"] = set(state["_non_persistent_buffers_set"])
    for name, part in parts.items():
        next((state[x] for x in _STORES if name in state[x]), state)[name] = part
    return twin
