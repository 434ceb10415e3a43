"""Argument checks. Each names the argument, what was expected and what came."""

import math
import operator
from collections.abc import Collection
from typing import Any

import torch
from torch import Tensor


def count(name: str, value: Any, least: int = 1, most: int | None = None) -> int:
    """Return `value` as an int in [least, most]. Whole floats such as 1e6 pass."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be a whole number, got {value!r}")
    number = operator.index(value)
    if number < least:
        raise ValueError(f"{name} must be at least {least:,}, got {number:,}")
    if most is not None and number > most:
        raise ValueError(f"{name} must be at most {most:,}, got {number:,}")
    return number


def positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    """Return `value` as a finite positive float."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a number, got {value!r}") from None
    if not (0 < number < math.inf or (or_zero and number == 0)):
        bound = "at least 0" if or_zero else "positive"
        raise ValueError(f"{name} must be finite and {bound}, got {value!r}")
    return number


def choice(name: str, value: Any, options: Collection[str]) -> str:
    """Return `value` if it is one of `options`."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}")
    return value


def float_dtype(dtype: torch.dtype | None) -> torch.dtype:
    """Return `dtype`, or torch's default, if it is float32 or float64."""
    dtype = torch.get_default_dtype() if dtype is None else dtype
    if dtype not in (torch.float32, torch.float64):
        raise TypeError(f"dtype must be torch.float32 or torch.float64, got {dtype!r}")
    return dtype


def array(name: str, value: Any) -> Tensor:
    """Return a detached float64 copy of `value` on the CPU."""
    if isinstance(value, Tensor):
        return value.detach().cpu().to(torch.float64, copy=True)
    import numpy as np

    try:
        return torch.from_numpy(np.array(value, dtype=np.float64))
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a number or an array of numbers, got {value!r}") from None


def columns(name: str, value: Any, dim: int, passive: int) -> Tensor:
    """Return finite vectors `(dim,)` or `(dim, m)` as `(dim, m)`, zero on passive coordinates."""
    matrix = array(name, value)
    if matrix.ndim not in (1, 2) or matrix.shape[0] != dim or matrix.numel() == 0:
        raise ValueError(
            f"{name} must have shape ({dim},) or ({dim}, m), got {tuple(matrix.shape)}"
        )
    if not matrix.isfinite().all():
        raise ValueError(f"{name} must be finite, got NaN or inf in it")
    if matrix[dim - passive :].any():
        raise ValueError(f"{name} must be zero on the last {passive} (passive) coordinates")
    return matrix.reshape(dim, -1)


def vector(name: str, value: Any, dim: int, passive: int) -> Tensor:
    """Return a finite `(dim,)` vector that is zero on passive coordinates."""
    value = array(name, value)
    if value.shape != (dim,):
        raise ValueError(f"{name} must have shape ({dim},), got {tuple(value.shape)}")
    return columns(name, value, dim, passive)[:, 0]


def frame(name: str, value: Any, dim: int, passive: int) -> Tensor:
    """Return independent directions as orthonormal columns `(dim, m)`, in their order."""
    matrix = columns(name, value, dim, passive)
    active = dim - passive
    if matrix.shape[1] > active:
        raise ValueError(f"{name} can hold at most {active} directions, got {matrix.shape[1]}")
    q, r = torch.linalg.qr((matrix / matrix.abs().amax(0))[:active])
    if not (r.diagonal().abs() > 1e-8).all():
        raise ValueError(f"{name} must be non-zero and linearly independent")
    return torch.nn.functional.pad(q * r.diagonal().sign(), (0, 0, 0, passive))
