"""Finding out whether a user's payoff or paths can jump, which autograd would not see.

A composition of continuous ops is continuous, however far out its kinks lie. So the ops are
watched as they run; only where that proves nothing is the function probed with numbers.
"""

import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchstrat.learning.allocation import output_weights
from torchstrat.learning.jumps import locate_jumps
from torchstrat.runtime.integrand import Integrand
from torchstrat.runtime.memory import default_batch_size

_PACKAGE = Path(__file__).parents[2]
_TORCH = f"{Path(torch.__file__).parent}{os.sep}"
_VOUCHED = tuple(
    f"{_PACKAGE / x}{os.sep}" for x in ("finance/engines", "finance/market", "runtime")
)
_MODELS = f"{_PACKAGE / 'finance/models'}{os.sep}"
# Ops that keep a graph and still jump.
_STEPS = {
    *("sign", "sgn", "floor", "ceil", "round", "trunc", "fix", "frac", "fmod", "remainder", "mod"),
    *("rmod", "floordiv", "rfloordiv", "floor_divide", "heaviside", "copysign", "atan2", "arctan2"),
    *("angle", "threshold", "hardshrink", "ifloordiv", "imod"),
}
# Ops that take only the layout of a tensor, and none of its numbers.
_LAYOUT = {
    *("size", "dim", "ndimension", "len", "numel", "nelement", "stride", "element_size", "type"),
    *("is_floating_point", "is_complex", "is_contiguous", "repr", "str", "format", "result_type"),
}
_FIRST_ONLY = {"to", "type_as", "view_as", "expand_as", "reshape_as"}
_SCALES = (1.5, 3.0)  # of the segments that are probed; wide, to reach jumps in the tails


class _Watch(TorchFunctionMode):
    """Notes when a number that carries a gradient decides something discrete."""

    def __init__(self, vouched: tuple[str, ...]) -> None:
        super().__init__()
        self.vouched, self.leaks = vouched, False
        self._indices: list[Tensor] = []  # harmless until they are used, as `max` returns them too

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        name = getattr(func, "__name__", "").strip("_")
        if name in _LAYOUT or name.startswith("new_") or name.endswith("_like") or self.leaks:
            return result
        inputs = _tensors(
            args[:1] if name in _FIRST_ONLY else [args, list((kwargs or {}).values())]
        )
        used = any(x is index for x in inputs for index in self._indices)
        if (used or any(x.requires_grad for x in inputs)) and not self._from_library():
            outputs = _tensors(args[:1] if name == "setitem" else [result])
            flowing = [x for x in outputs if x.requires_grad]
            self._indices += [x for x in outputs if not x.is_floating_point()]
            rounds = name in _STEPS or (kwargs or {}).get("rounding_mode") is not None
            is_property = name == "get" and not outputs
            self.leaks = not is_property and (used or rounds or not flowing)
        return result

    def _from_library(self) -> bool:
        frame: Any = sys._getframe(2)
        while frame.f_code.co_filename.startswith(_TORCH):
            frame = frame.f_back
        return frame.f_code.co_filename.startswith(self.vouched)


def may_jump(run: Callable[[], Any], model_vouches: bool) -> bool:
    """Say whether anything discrete in `run` depends on a tensor that requires grad.

    Args:
        model_vouches: The library's own models need no watching, as their traits still hold.
    """
    watch = _Watch(_VOUCHED + (_MODELS,) * model_vouches)
    try:
        with torch.enable_grad(), watch:
            run()
    except (RuntimeError, TypeError):
        return True  # how torch and NumPy refuse a graph
    return watch.leaks


@torch.no_grad()
def shows_jump(f: Callable[[Tensor], Tensor], normals: Tensor, passive: int) -> bool:
    """Say whether `f` jumps along any of the segments between `normals` `(draws, dim)`."""
    calls = Integrand(f, default_batch_size(normals.shape[1], normals.device))
    least = max(1e-6, 1e4 * torch.finfo(normals.dtype).eps)
    for scale, part in zip(_SCALES, normals.chunk(2), strict=True):
        starts, ends = (scale * part).chunk(2)
        ends[:, ends.shape[1] - passive :] = starts[:, ends.shape[1] - passive :]
        scales = output_weights(calls.explore(torch.cat([starts, ends])).var(0)).sqrt()
        found = locate_jumps(lambda x, by=scales: calls.explore(x) * by, starts, ends, least, 9)[1]  # type: ignore[misc]
        if len(found):
            return True
    return False


def broken_graph(
    f: Callable[[dict[str, Tensor]], Tensor], numbers: dict[str, Tensor]
) -> str | None:
    """Compare autograd with a difference quotient in each of `numbers`, path by path. Return what
    is wrong, if anything is."""
    leaves = {name: x.detach().requires_grad_() for name, x in numbers.items()}
    try:
        with torch.enable_grad():
            values = f(leaves)
    except (RuntimeError, TypeError):
        return "autograd cannot follow the payoff"
    for name, leaf in leaves.items():
        epsilon = max(torch.finfo(x.dtype).eps for x in (leaf, values))
        bump = epsilon**0.5 * (numbers[name].abs() + 0.1)
        with torch.no_grad():
            change = f(numbers | {name: numbers[name] + bump}) - values
        gradient = None
        if values.requires_grad:
            with torch.enable_grad():
                total = (values * change.sign()).sum()
                (gradient,) = torch.autograd.grad(total, leaf, retain_graph=True, allow_unused=True)
        predicted = 0.0 if gradient is None else float((gradient * bump).sum())
        slack = 0.02 * change.abs().sum() + 1000 * epsilon * values.detach().abs().sum()
        if not abs(change.abs().sum() - predicted) <= slack:
            return f"autograd does not see how the payoff changes with {name}"
    return None


def _tensors(values: Any) -> list[Tensor]:
    if isinstance(values, list | tuple):
        return [x for value in values for x in _tensors(value)]
    return [values] if isinstance(values, Tensor) else []
