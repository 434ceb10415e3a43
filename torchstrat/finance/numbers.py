"""How models and options hold their numbers."""

import copy
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torchstrat.runtime import checks
from torchstrat.runtime.precision import wide_dtype

M = TypeVar("M", bound=nn.Module)


def hold(module: nn.Module, name: str, value: Any, most_axes: int = 0) -> None:
    """Store a number, list, array or tensor on `module`. A tensor keeps its graph."""
    if isinstance(value, list | tuple) and any(isinstance(x, Tensor) for x in value):
        like = next(x for x in value if isinstance(x, Tensor))
        value = torch.stack(
            [torch.as_tensor(x, dtype=torch.float64, device=like.device) for x in value]
        )
    if not isinstance(value, Tensor) or not value.is_floating_point():
        value = checks.array(name, value)
    single = value.shape == (1,) and most_axes == 0
    if single and not isinstance(value, nn.Parameter):
        value = value.reshape(())
    if value.ndim > most_axes and not single:
        expected = ("a single number", "a number or a list", "a number or a matrix")[most_axes]
        raise ValueError(f"{name} must be {expected}, got shape {tuple(value.shape)}")
    if isinstance(value, nn.Parameter):
        module.register_parameter(name, value)
    else:
        module.register_buffer(name, value)


def require(
    name: str,
    value: Tensor,
    low: float = -torch.inf,
    high: float = torch.inf,
    *,
    open_low: bool = False,
) -> None:
    """Raise unless every entry of `value` is finite and within the bounds."""
    for entry in value.detach().flatten().tolist():
        if not (abs(entry) < torch.inf and low <= entry <= high) or (open_low and entry == low):
            bounds = f" and {'above' if open_low else 'at least'} {low:g}" * (low > -torch.inf)
            bounds += f" and at most {high:g}" * (high < torch.inf)
            raise ValueError(f"{name} must be finite{bounds}, got {entry:g}")


def snapshot(module: M, like: Tensor) -> tuple[M, dict[str, tuple[Tensor, Tensor]]]:
    """Copy `module` with each float tensor replaced by a detached clone, on the device of
    `like` and at least as precise.

    Returns:
        The copy, and (original, clone) by dotted name. A tensor used twice gets two clones.
    """
    pairs: dict[str, tuple[Tensor, Tensor]] = {}
    device, wide = like.device, wide_dtype(like.device)

    def cloned(name: str, value: Any) -> Any:
        if isinstance(value, nn.Module):
            return visit(value, name + ".")
        if not isinstance(value, Tensor):
            return value
        if not value.is_floating_point():
            return value.to(device, copy=True)
        dtype = torch.promote_types(value.dtype, like.dtype) if wide == torch.float64 else wide
        pairs[name] = value, value.detach().to(dtype, copy=True).to(device)
        return pairs[name][1]

    def visit(original: Any, prefix: str) -> Any:
        twin = copy.copy(original)
        for name, value in vars(original).items():
            if name in ("_parameters", "_buffers", "_modules"):
                vars(twin)[name] = {k: cloned(prefix + k, v) for k, v in value.items()}
            elif isinstance(value, Tensor):
                vars(twin)[name] = cloned(prefix + name, value)
        return twin

    return visit(module, ""), pairs
