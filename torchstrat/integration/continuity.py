"""Finding the numbers in which a payoff or a path is continuous, or smooth.

A composition of continuous ops is continuous, however far out its kinks lie. So the ops are
watched as they run, and a number is cleared only if every op that it reaches is known.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchstrat.learning.allocation import output_weights
from torchstrat.learning.jumps import locate_jumps
from torchstrat.runtime.bounds import op_name, tensors_in
from torchstrat.runtime.devices import cast
from torchstrat.runtime.integrand import Integrand, unless_refused
from torchstrat.runtime.memory import default_batch_size
from torchstrat.runtime.operations import KINKED, OF_FIRST, SMOOTH, UNAFFECTED, is_smooth_op
from torchstrat.runtime.transforms import is_traced

WATCHED_DRAWS = 13  # a prime, so that an axis of draws can be told from the others
_DRAWS = ""  # among the names of leaves, it stands for the normals
_TO_NUMPY = ("numpy", "array")
_DETACHING = ("detach", "item", "tolist", "get")
_SCALES = (1.5, 3.0)  # of the segments that are probed; wide, to reach jumps in the tails
_SEGMENTS = ((1, 1), (1.5, 0.3), (2.5, 1), (2, 4))  # in deviations: of their starts and lengths
_LEAST_RAMP = 1e-3  # deviations of the payoff


class Watch(TorchFunctionMode):
    """Notes which of the `leaves`, by name, reach an op that may jump or bend.

    A step or a kink counts only where its argument is random. Otherwise the numbers lie on one
    side of it, on every path.

    Attributes:
        jumps: The function may jump in these, or autograd may not see all that they do.
        kinks: Its derivative may jump in these.
    """

    def __init__(self, leaves: dict[str, Tensor]) -> None:
        super().__init__()
        self.jumps: set[str] = set()
        self.kinks: set[str] = set()
        self._leaves = [(leaf, name) for name, leaf in leaves.items()]
        self._upstream: dict[Any, frozenset[str]] = {}
        # Indices are harmless until they are used, as `max` and `sort` always return them.
        self._indices: list[tuple[Tensor, frozenset[str]]] = []

    def random(self, draws: Tensor) -> Tensor:
        """Return a copy of `draws` `(WATCHED_DRAWS, ...)` that is known to be random."""
        self._leaves.append((draws.detach().requires_grad_(), _DRAWS))
        return self._leaves[-1][0].clone()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = op_name(func), kwargs or {}
        inputs = _unbatched(args[:1] if name in OF_FIRST else [args, list(kwargs.values())])
        result = func(*((args[0].detach(), *args[1:]) if name in _TO_NUMPY else args), **kwargs)
        if _ignores_numbers(name) or is_smooth_op(func):
            return result
        for index, sources in self._indices:
            self.jumps |= sources if any(x is index for x in inputs) else set()
        outputs = _unbatched(args[:1] if name == "setitem" else [result])
        if any(x.requires_grad for x in inputs) and (outputs or name != "get"):
            rounds = kwargs.get("rounding_mode") is not None
            self._note("" if rounds else name, inputs, outputs, isinstance(result, int))
        return result

    def _note(self, name: str, inputs: list[Tensor], outputs: list[Tensor], whole: bool) -> None:
        flows = torch.is_grad_enabled() and any(x.requires_grad for x in outputs)
        if flows and name in SMOOTH:
            return
        reached = frozenset().union(*map(self._sources, inputs))
        sources, kinked = reached - {_DRAWS}, flows and name in KINKED
        discrete = whole or (outputs and not any(x.is_floating_point() for x in outputs))
        if (kinked or discrete) and _DRAWS not in reached and not any(map(_varies, inputs)):
            return
        if kinked:
            self.kinks |= sources
            self._indices += [(x, sources) for x in outputs if not x.is_floating_point()]
        else:
            self.jumps |= sources

    def _sources(self, tensor: Tensor) -> frozenset[str]:
        """Return the names of the leaves in the graph of `tensor`."""
        if tensor.grad_fn is None:
            return self._names(tensor)
        upstream, pending = self._upstream, [tensor.grad_fn]
        while pending:  # a time loop's graph is too deep for recursion
            node = pending[-1]
            parents = [x for x, _ in node.next_functions if x is not None]
            unknown = [x for x in parents if x not in upstream]
            if unknown:
                pending += unknown
            else:
                names = self._names(getattr(node, "variable", None))
                upstream[pending.pop()] = names.union(*(upstream[x] for x in parents))
        return upstream[tensor.grad_fn]

    def _names(self, leaf: Tensor | None) -> frozenset[str]:
        return frozenset(name for tensor, name in self._leaves if tensor is leaf)


class Strays(TorchFunctionMode):
    """Collects the `tensors` that code uses, and whose derivatives may be asked for."""

    def __init__(self) -> None:
        super().__init__()
        self.tensors: list[Tensor] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = op_name(func), kwargs or {}
        if not (self.tensors or _ignores_numbers(name) or name in _DETACHING):
            self.tensors = list(filter(is_traced, _unbatched([args, list(kwargs.values())])))
        return func(*args, **kwargs)


@torch.no_grad()
def shows_jump(f: Callable[[Tensor], Tensor], normals: Tensor, passive: int) -> bool:
    """Say whether `f` jumps along any of the segments between `normals` `(draws, dim)`."""
    calls = Integrand(f, default_batch_size(normals.shape[1], normals.device))
    least = max(1e-6, 1e4 * torch.finfo(normals.dtype).eps)
    for scale, part in zip(_SCALES, normals.chunk(2), strict=True):
        starts, ends = (scale * part).chunk(2)
        ends[:, ends.shape[1] - passive :] = starts[:, ends.shape[1] - passive :]
        scales = output_weights(calls.explore(torch.cat([starts, ends])).var(0)).sqrt()
        jumps = locate_jumps(lambda x, by=scales: calls.explore(x) * by, starts, ends, least, 9)[1]  # type: ignore[misc]
        if len(jumps):
            return True
    return False


@torch.no_grad()
def is_steep(f: Callable[[Tensor], Tensor], points: Tensor) -> bool:
    """Say whether `f` has a ramp that is far narrower than the spread of these centred `points`
    `(draws, dim)`. Short segments show a small one, and wide ones one that lies far out."""
    calls = Integrand(f, default_batch_size(points.shape[1], points.device))
    scales = output_weights(calls.explore(points).var(0)).sqrt()

    def scaled(points: Tensor) -> Tensor:
        return calls.explore(points) * scales

    def has_ramp(starts: Tensor, moves: Tensor) -> bool:
        crossed, places = locate_jumps(scaled, starts, starts + moves, _LEAST_RAMP, 3)
        if not len(places):
            return False
        # A kink changes the slope once. A ramp is steeper than what lies on both its sides.
        offsets = cast(torch.tensor([-3, -1, 1, 3], device="cpu") / 8**3, points)[:, None, None]
        around = scaled((places + offsets * moves[crossed]).flatten(0, 1))
        before, across, after = around.unflatten(0, (4, -1)).diff(dim=0)
        return bool(((across - before) * (across - after) > _LEAST_RAMP**2).any())

    return any(
        unless_refused(has_ramp, width * points, length * points.roll(shift, 0)) is True
        for shift, (width, length) in enumerate(_SEGMENTS, 1)
    )


def graph_is_whole(f: Callable[[dict[str, Tensor]], Tensor], numbers: dict[str, Tensor]) -> bool:
    """Say whether autograd agrees with a difference quotient in each of `numbers`, path by path."""
    leaves = {name: x.detach().requires_grad_() for name, x in numbers.items()}
    try:
        with torch.enable_grad():
            values = f(leaves)
    except (RuntimeError, TypeError):
        return False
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
            return False
    return True


def _unbatched(values: Any) -> list[Tensor]:
    """Return the tensors in `values`. Under `torch.vmap`, only the whole batch has a graph."""
    pairs = ((x, torch.func.debug_unwrap(x, recurse=False)) for x in tensors_in(values))
    return [inner if inner.ndim > x.ndim else x for x, inner in pairs]


def _ignores_numbers(name: str) -> bool:
    return name in UNAFFECTED or name.startswith("new_") or name.endswith("_like")


def _varies(tensor: Tensor) -> bool:
    """Say whether `tensor` differs between the draws. It may do so with no graph to show it."""
    if not tensor.is_floating_point() or tensor.numel() % WATCHED_DRAWS:
        return False
    axes = (axis for axis, size in enumerate(tensor.shape) if size == WATCHED_DRAWS)
    return not any((tensor == tensor.narrow(axis, 0, 1)).all() for axis in axes)
