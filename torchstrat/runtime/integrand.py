"""The door through which every call of a user's function goes."""

import math
import os
import traceback
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial, reduce
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchstrat.runtime.bounds import CheckedOnHost
from torchstrat.runtime.devices import widen
from torchstrat.runtime.hints import Function, describe
from torchstrat.runtime.memory import Batcher, Collector

_MOST_VALUES = 2**26  # rows × outputs in one call
_GRAPH_COST = 4  # times the memory of a call, when autograd keeps its temporaries
_ROWS = torch.contiguous_format
_PACKAGE = f"{Path(__file__).parents[1]}{os.sep}"

T = TypeVar("T")


class Integrand:
    """Calls `f` in batches, counts its rows, and returns `(rows, outputs)` in a wide dtype.

    Only `check` reads anything back from the device.
    """

    def __init__(self, f: Function, batch_size: int, shape: tuple[int, ...] | None = None) -> None:
        self.f = describe(f)
        self.batches = Batcher(batch_size)
        self.shape = shape
        self.evaluations = 0
        self.epsilon = 0.0
        self._unchecked: list[tuple[Tensor, Callable[[], Tensor]]] = []

    def __call__(self, points: Tensor) -> Tensor:
        """Evaluate at `points`, which `f` cannot change."""
        return self.over(len(points), lambda rows: points[rows].clone(memory_format=_ROWS))

    def over(self, total: int, make_points: Callable[[slice], Tensor]) -> Tensor:
        """Evaluate `total` rows, building each batch only when it is needed."""
        values = Collector(total)
        for rows, part in self.batches.run(total, lambda rows: self.evaluate(make_points(rows))):
            self.keep(values, part, partial(make_points, rows))
        return values.joined()

    def keep(self, values: Collector, part: Tensor, rebuild: Callable[[], Tensor]) -> None:
        """Add `part` to `values`, to be checked later. `rebuild` gives its points, for an error."""
        self._unchecked.append((values.add(part).detach(), rebuild))

    def explore(self, points: Tensor) -> Tensor:
        """Evaluate far from where the normal lives, where `f` is allowed to overflow."""
        with np.errstate(all="ignore"), self._guard(points):
            parts = self.batches.run(len(points), lambda rows: self.evaluate(points[rows].clone()))
            values = [part for _, part in parts]
        return values[0] if len(values) == 1 else torch.cat(values)

    def gradients(self, points: Tensor, mix: Tensor) -> tuple[Tensor, Tensor] | None:
        """Return the values and the gradients `(rows, dim)` of `(values * mix).sum(1)`,
        or None if autograd cannot follow `f`."""

        def work(rows: slice) -> tuple[Tensor, Tensor]:
            leaf = points[rows].detach().requires_grad_()
            with torch.enable_grad():
                with self._guard(points):
                    batch = self.evaluate(leaf.clone())
                return batch.detach(), torch.autograd.grad((batch * mix[rows]).sum(), leaf)[0]

        rows = self.batches.rows
        batches = Batcher(rows if points.device.type == "cpu" else max(rows // _GRAPH_COST, 1))
        try:
            values, gradients = zip(*(x for _, x in batches.run(len(points), work)), strict=True)
        except (RuntimeError, TypeError):
            # How torch and NumPy refuse a graph. A real fault recurs on the next plain call.
            return None
        return torch.cat(values), torch.cat(gradients).to(values[0].dtype)

    def check(self) -> None:
        """Raise if `f` has returned NaN or inf."""
        batches, self._unchecked = self._unchecked, []
        if not batches or batches[0][0].is_meta:
            return
        if math.isfinite(reduce(torch.add, (values.sum() for values, _ in batches)).item()):
            return
        bad = [~values.isfinite().all(1) for values, _ in batches]
        for rows, (_, rebuild) in zip(bad, batches, strict=True):
            if rows.any():
                raise self.not_finite(torch.cat(bad), rebuild()[rows][0])

    def not_finite(self, bad: Tensor, point: Tensor) -> ValueError:
        """Return the error for NaN or inf in the `bad` rows `(rows,)`, one of which is `point`."""
        if not point.is_cpu:  # given one row, a process finds the cause and raises
            self.f(point[None].clone())
        text = np.array2string(point.cpu().numpy(), precision=4, threshold=16)
        return ValueError(
            f"f returned non-finite values (NaN or inf) on {int(bad.sum()):,} of {len(bad):,} "
            f"rows, for example at the point {text}. It must be finite for every normal draw."
        )

    def evaluate(self, points: Tensor, stand_in: Function | None = None) -> Tensor:
        """Call `f`, or a `stand_in` for it, once. It may overwrite `points`."""
        given = tuple(points.shape)
        self.evaluations += given[0]
        try:
            return self._checked((stand_in or self.f)(points), points, given)
        except torch.OutOfMemoryError:
            self.evaluations -= given[0]  # these rows will come again
            raise

    def _guard(self, points: Tensor) -> AbstractContextManager[Any]:
        safe = points.is_cpu or points.is_meta or self.f.everywhere
        return nullcontext() if safe else CheckedOnHost()

    def _checked(self, values: Any, points: Tensor, given: tuple[int, ...]) -> Tensor:
        values = as_tensor(values)
        if values.ndim not in (1, 2) or len(values) != given[0] or values.numel() == 0:
            raise ValueError(
                f"f must map points of shape {given} to shape ({given[0]},) or "
                f"({given[0]}, outputs), got shape {tuple(values.shape)}"
            )
        if values.is_complex():
            raise TypeError("f must be real; return the real and imaginary parts as two outputs")
        shape = tuple(values.shape[1:])
        if self.shape is not None and shape != self.shape:
            raise ValueError(
                f"each row of f had shape {self.shape} and now has shape {shape}; "
                "call reset() before moving on to another f"
            )
        self.shape = shape
        self.batches.rows = min(self.batches.rows, max(1, _MOST_VALUES // math.prod(shape)))
        coarsest = values.dtype if values.is_floating_point() else points.dtype
        self.epsilon = max(self.epsilon, torch.finfo(coarsest).eps, torch.finfo(points.dtype).eps)
        wide = widen(values, points.device)
        # The copy guards against an f that reuses its output buffer.
        return (wide.clone() if wide is values else wide).reshape(given[0], -1)


def as_tensor(values: Any) -> Tensor:
    """Return what f has given as a tensor."""
    if isinstance(values, Tensor):
        return values
    if not isinstance(values, np.ndarray | np.generic | float | int):
        raise TypeError(f"f must return a tensor or a NumPy array, got {type(values).__name__}")
    return torch.from_numpy(np.array(values))


def unless_refused(probe: Callable[..., T], *arguments: Any) -> T | str:
    """Return the result of a `probe` that calls a user's code where no draw may go, or else the
    reason why that code has refused it. A real fault in such code recurs on the draws. A fault of
    the library's own is raised."""
    try:
        return probe(*arguments)
    except Exception as error:
        files = (frame.f_code.co_filename for frame, _ in traceback.walk_tb(error.__traceback__))
        if not isinstance(error, ValueError) and all(x.startswith(_PACKAGE) for x in files):
            raise
        return f"a probe far from the usual draws raised {error!r}"
