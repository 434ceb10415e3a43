"""The door through which every call of a user's function goes."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchstrat.precision import wide_dtype

Function = Callable[[Tensor], Any]
_ROWS = torch.contiguous_format


def default_batch_size(dim: int, device: torch.device) -> int:
    """Return rows per call: cache-sized on the CPU, large enough to fill an accelerator."""
    if device.type != "cpu":
        return max(1, 2**26 // dim)
    # Long paths are often loops over time, whose ops need a few thousand rows to pay off.
    return max(2**19 // dim, min(4096, 2**21 // dim), 1)


class Integrand:
    """Calls `f` in batches, counts its rows, and returns `(rows, outputs)` in a wide dtype.

    Non-finite values are noted on the device. Only `check` reads anything back.
    """

    def __init__(self, f: Function, batch_size: int, shape: tuple[int, ...] | None = None) -> None:
        if not callable(f):
            raise TypeError(f"f must be a function of a (draws, dim) tensor, got {f!r}")
        self.f = f
        self.batch_size = batch_size
        self.shape = shape
        self.evaluations = 0
        self.epsilon = 0.0
        self._bad: tuple[Tensor, Tensor] | None = None

    def __call__(self, points: Tensor) -> Tensor:
        """Evaluate at `points`, which `f` cannot change."""
        return self.over(len(points), lambda rows: points[rows].clone(memory_format=_ROWS))

    def over(self, total: int, make_points: Callable[[slice], Tensor]) -> Tensor:
        """Evaluate `total` rows, building each batch only when it is needed."""
        parts = [self.consume(make_points(rows)) for rows in self._batches(total)]
        return parts[0] if len(parts) == 1 else torch.cat(parts)

    def consume(self, points: Tensor) -> Tensor:
        """Evaluate one batch that the caller no longer needs."""
        values = self._evaluate(points)
        # Zero for a finite row, else NaN.
        flags = (values.detach() * 0).squeeze(1)
        flags = (flags.sum(1) if flags.ndim == 2 else flags).nan_to_num_(1.0)
        bad = flags.sum()
        point = points.detach().index_select(0, flags.argmax(0, keepdim=True))
        if self._bad is not None:
            bad, point = bad + self._bad[0], torch.where(bad > 0, point, self._bad[1])
        self._bad = bad, point
        return values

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
        if self._bad is None or self._bad[0].is_meta:
            return
        bad = int(self._bad[0])
        if bad:
            point = np.array2string(self._bad[1][0].cpu().numpy(), precision=4, threshold=16)
            raise ValueError(
                f"f returned non-finite values (NaN or inf) on {bad:,} of {self.evaluations:,} "
                f"rows, for example at the point {point}. It must be finite for every normal draw."
            )

    def _batches(self, total: int) -> list[slice]:
        return [slice(at, at + self.batch_size) for at in range(0, total, self.batch_size)]

    def _evaluate(self, points: Tensor) -> Tensor:
        given = tuple(points.shape)
        self.evaluations += given[0]
        values = self.f(points)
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
        coarsest = values.dtype if values.is_floating_point() else points.dtype
        self.epsilon = max(self.epsilon, torch.finfo(coarsest).eps, torch.finfo(points.dtype).eps)
        # The copy guards against an f that reuses its output buffer.
        return values.to(points.device, wide_dtype(points.device), copy=True).reshape(given[0], -1)


def _as_tensor(values: Any) -> Tensor:
    if not isinstance(values, np.ndarray | np.generic | float | int):
        raise TypeError(f"f must return a tensor or a NumPy array, got {type(values).__name__}")
    return torch.from_numpy(np.array(values))
