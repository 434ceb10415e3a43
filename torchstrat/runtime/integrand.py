"""The door through which every call of a user's function goes."""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchstrat.runtime.memory import Collector
from torchstrat.runtime.precision import wide_dtype

Function = Callable[[Tensor], Any]
_MOST_VALUES = 2**26  # rows × outputs in one call
_ROWS = torch.contiguous_format


class Foldable:
    """An integrand of the library's own, which may be able to absorb a rotation and a drift."""

    dim: int

    def _fold(self, transform: Function, like: Tensor) -> Function | None:
        """Return f after an affine `transform` of points like `like`, if that comes free."""
        raise NotImplementedError


class Structured(Foldable):
    """One that is also known to be continuous.

    Attributes:
        magnitude: The size `(outputs,)` of the terms that cancel in it, and so of its rounding.
    """

    magnitude: Tensor


class Integrand:
    """Calls `f` in batches, counts its rows, and returns `(rows, outputs)` in a wide dtype.

    Only `check` reads anything back from the device.
    """

    def __init__(self, f: Function, batch_size: int, shape: tuple[int, ...] | None = None) -> None:
        if not callable(f):
            raise TypeError(f"f must be a function of a (draws, dim) tensor, got {f!r}")
        self.f = f
        self.batch_size = batch_size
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
        for rows in self._batches(total):
            self.batch(values, make_points(rows), partial(make_points, rows))
        return values.joined()

    def batch(
        self,
        values: Collector,
        points: Tensor,
        rebuild: Callable[[], Tensor],
        stand_in: Function | None = None,
    ) -> None:
        """Add f at `points`, which it may overwrite, to `values`. `rebuild` serves an error."""
        self._unchecked.append((values.add(self._evaluate(points, stand_in)).detach(), rebuild))

    def explore(self, points: Tensor) -> Tensor:
        """Evaluate far from where the normal lives, where `f` is allowed to overflow."""
        return torch.cat([self._evaluate(points[r].clone()) for r in self._batches(len(points))])

    def gradients(self, points: Tensor, mix: Tensor) -> tuple[Tensor, Tensor] | None:
        """Return the values and the gradients `(rows, dim)` of `(values * mix).sum(1)`,
        or None if autograd cannot follow `f`."""
        values, gradients = [], []
        for rows in self._batches(len(points)):
            leaf = points[rows].detach().requires_grad_()
            try:
                with torch.enable_grad():
                    batch = self._evaluate(leaf.clone())
                    gradients.append(torch.autograd.grad((batch * mix[rows]).sum(), leaf)[0])
            except (RuntimeError, TypeError):
                # How torch and NumPy refuse a graph. A real fault recurs on the next plain call.
                return None
            values.append(batch.detach())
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
                point = np.array2string(rebuild()[rows][0].cpu().numpy(), precision=4, threshold=16)
                raise ValueError(
                    f"f returned non-finite values (NaN or inf) on {int(torch.cat(bad).sum()):,} "
                    f"of {sum(map(len, bad)):,} rows, for example at the point {point}. "
                    "It must be finite for every normal draw."
                )

    def _batches(self, total: int) -> list[slice]:
        return [slice(at, at + self.batch_size) for at in range(0, total, self.batch_size)]

    def _evaluate(self, points: Tensor, stand_in: Function | None = None) -> Tensor:
        given = tuple(points.shape)
        self.evaluations += given[0]
        values = self.f(points) if stand_in is None else stand_in(points)
        if not isinstance(values, Tensor):
            values = _as_tensor(values)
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
        self.batch_size = min(self.batch_size, max(1, _MOST_VALUES // math.prod(shape)))
        coarsest = values.dtype if values.is_floating_point() else points.dtype
        self.epsilon = max(self.epsilon, torch.finfo(coarsest).eps, torch.finfo(points.dtype).eps)
        # The copy guards against an f that reuses its output buffer.
        return values.to(points.device, wide_dtype(points.device), copy=True).reshape(given[0], -1)


def _as_tensor(values: Any) -> Tensor:
    if not isinstance(values, np.ndarray | np.generic | float | int):
        raise TypeError(f"f must return a tensor or a NumPy array, got {type(values).__name__}")
    return torch.from_numpy(np.array(values))
