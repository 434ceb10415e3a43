"""The gradient of an integral in the tensors that f uses, in bounded memory."""

import copy
import dataclasses
from collections.abc import Callable, Iterator
from functools import partial
from types import CellType, FunctionType
from typing import Any

import torch
from torch import Tensor

from torchstrat.estimators.base import Estimator
from torchstrat.integration.continuity import WATCHED_DRAWS, Watch, shows_jump
from torchstrat.runtime.devices import cast, fetch
from torchstrat.runtime.hints import Function, Hinted, describe
from torchstrat.runtime.integrand import as_tensor
from torchstrat.runtime.memory import Batcher
from torchstrat.runtime.precision import plain_mode
from torchstrat.runtime.transforms import (
    hides_batch,
    inside_transforms,
    is_transformed,
    outside_transforms,
)
from torchstrat.sampling.normals import Stream

_GRAPH_COST = 4  # times the memory of f alone
_KEPT_ROWS, _JUMP_DRAWS = 8, 256  # that show whether f has changed; and whether it jumps
_JUMPS = (
    "f jumps at a place that moves with a tensor being differentiated, so its gradient on the "
    "draws would be wrong; smooth the jump, or use finance.price"
)
_CHANGED = (
    "f no longer gives what it gave to integrate, so it has no gradient; call backward before "
    "changing what f uses, and keep it free of random draws of its own"
)


class Traced:
    """Stands for `f`, and learns from its first call whether its values have a graph.

    Attributes:
        f: It, with its hints.
        leaves: Those of that graph.
    """

    def __init__(self, f: Function, dim: int) -> None:
        hints = dataclasses.replace(describe(f), dim=dim, passive=getattr(f, "passive", 0))
        self._f = hints.f
        self.f = dataclasses.replace(hints, f=self._call)
        self.leaves, self._transformed = list[Tensor](), inside_transforms()
        self._first: tuple[Tensor, Tensor] | None = None
        self._graphed = torch.is_grad_enabled()

    def mean(self, value: Tensor, integrand: Hinted, sampler: Estimator[Any]) -> Tensor:
        """Return `value`, the mean that `sampler` has found of an `integrand` that calls f, with
        its derivatives."""
        if self._first is None:  # a rank without the pilot may have used a stand-in throughout
            self._call(torch.zeros(1, self.f.dim, dtype=sampler.dtype, device=sampler.device))
        sums = partial(_sums, integrand, sampler)
        if self._transformed:  # forward mode keeps no graph, and `torch.func` needs one
            total: Any = sum(sums(lambda x: x))
            return value + cast(total - total.detach(), value).view_as(value)
        if not self.leaves:
            return value
        self._f = _bound_now(self._f)
        return _Integral.apply(partial(self._pull, sums, sampler), value, *self.leaves)

    def _call(self, points: Tensor) -> Any:
        if self._first is not None:
            return self._f(points)
        given = points.detach()[:_KEPT_ROWS].clone()
        try:
            with torch.set_grad_enabled(self._graphed):
                values = self._f(points.clone())
                leaves = _leaves(values, points) if isinstance(values, Tensor) else []
        except RuntimeError:  # it takes a tensor out of torch; a real fault recurs
            values, leaves = self._f(points), []
        if isinstance(values, Tensor) and values.ndim:
            self._transformed, self.leaves = self._transformed or is_transformed(values), leaves
            self._first = given, values.detach()[:_KEPT_ROWS].clone()
            return values if points.requires_grad else values.detach()
        self._first = given, given
        return values

    @torch.enable_grad()
    def _pull(
        self, sums: Callable[..., Iterator[Tensor]], sampler: Estimator[Any], cotangent: Tensor
    ) -> list[Tensor]:
        """Draw the points again, and go back through each batch of them."""

        def gradient(total: Tensor) -> Tensor:
            if not total.requires_grad:
                return fetch(total.new_zeros(sum(sizes)))
            # The part of the graph that lies outside f serves every batch.
            loss = total @ cast(cotangent, total).flatten()
            parts = torch.autograd.grad(loss, self.leaves, None, True, materialize_grads=True)
            return torch.cat([fetch(x).flatten() for x in parts])

        sizes = [x.numel() for x in self.leaves]
        with plain_mode(sampler.device), sampler.ranks.together():
            self._require_valid()
            whole = sampler.ranks.sum(cast(sum(sums(gradient)), cotangent))  # type: ignore[arg-type]
        parts = zip(whole.split(sizes), self.leaves, strict=True)
        return [cast(part, leaf).view_as(leaf) for part, leaf in parts]

    def _require_valid(self) -> None:
        assert self._first is not None
        points, before = self._first
        with torch.no_grad():
            gaps = (self._f(points.clone()) - before).abs()
        if (gaps > torch.finfo(before.dtype).eps ** 0.4 * before.abs().amax(0)).any():
            raise RuntimeError(_CHANGED)
        normals = cast(Stream(0, ()).normals(_JUMP_DRAWS, self.f.dim, dtype=torch.float64), points)
        watch = Watch({str(index): x for index, x in enumerate(self.leaves)})
        random = watch.random(normals[:WATCHED_DRAWS])
        with watch:
            self._f(random)
        if watch.jumps and shows_jump(self._f, normals, self.f.passive):
            raise RuntimeError(_JUMPS)


class _Integral(torch.autograd.Function):
    """Keeps no graph."""

    @staticmethod
    def forward(ctx: Any, pull: Callable[[Tensor], Any], value: Tensor, *leaves: Tensor) -> Tensor:
        ctx.pull = pull
        return value.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        if hides_batch(cotangent):
            raise RuntimeError("integrate takes no batch of backward passes; use torch.func.jacrev")
        return None, None, *ctx.pull(cotangent)


def _sums(
    f: Hinted, sampler: Estimator[Any], reduce: Callable[[Tensor], Tensor]
) -> Iterator[Tensor]:
    """Yield what `reduce` makes of the weighted sum `(outputs,)` of f over each batch."""

    def of_batch(points: Tensor, weights: Tensor) -> Tensor:
        values = as_tensor(f(points.clone())).reshape(len(points), -1)
        return reduce((cast(weights, values)[:, None] * values).sum(0))

    batches, rule = Batcher(max(sampler.batch_rows(f) // _GRAPH_COST, 1)), sampler.replay()
    while True:
        with outside_transforms():
            batch = next(rule, None)
        if batch is None:
            return
        yield from batches.sums(of_batch, *batch)


def _leaves(values: Tensor, points: Tensor) -> list[Tensor]:
    """Return those of the graph of `values`, other than the `points`."""
    pending, seen = [values.view_as(values).grad_fn], dict[Any, None]()
    while pending:
        if (node := pending.pop()) is not None and node not in seen:
            seen[node] = None
            pending += [x for x, _ in node.next_functions]
    return [x.variable for x in seen if hasattr(x, "variable") and x.variable is not points]


def _bound_now(f: Function) -> Function:
    """Return a function that keeps its present variables, which a loop may set anew before
    `backward`."""
    if not isinstance(f, FunctionType):
        return f
    cells = tuple(map(_copied, f.__closure__ or ()))
    twin = FunctionType(f.__code__, copy.copy(f.__globals__), f.__name__, f.__defaults__, cells)
    twin.__kwdefaults__ = f.__kwdefaults__
    return twin


def _copied(cell: CellType) -> CellType:
    try:
        return CellType(cell.cell_contents)
    except ValueError:  # the variable has no value yet
        return cell
