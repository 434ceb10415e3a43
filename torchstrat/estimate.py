"""The records that estimators return, and the pooling of independent steps."""

import math
import os
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchstrat.runtime import propagation

_ROUNDING = 8  # epsilons by which a constant f may vary
_SHOWN = 6  # entries along an axis, in a repr


class AccuracyWarning(RuntimeWarning):
    """A result is less accurate than asked for, or its error bar has had to be widened."""


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """An expectation with its error bar.

    Attributes:
        value: The estimate, `()` or `(outputs,)`.
        stderr: Its standard error, rounding included, of the same shape.
        evaluations: Every row given to `f`, learning included.
        converged: False if a tolerance was asked for and not reached, the run was cut short, or
            too few draws stand behind an output. Its `stderr` is then wider, up to infinity.
        method: The sampler that produced it.
        dof: Degrees of freedom of `stderr`, for Student's t.

    `float(estimate)` and `np.asarray(estimate)` give the value, indexing gives an `Estimate`, and
    a format such as `f"{estimate:.2f}"` gives value ± error.
    """

    value: Tensor
    stderr: Tensor
    evaluations: int
    converged: bool = True
    method: str = ""
    dof: float = math.inf
    warm_starts: tuple[Any, ...] = ()  # what `price` has learned, for its `warm_start`; not public
    deviations: Tensor | None = None  # `(..., replicates)`, for the correlations; not public

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """Return the two-sided confidence interval `(low, high)`, each shaped like `value`."""
        half_width = student_quantile(level, self.dof) * self.stderr
        return self.value - half_width, self.value + half_width

    def map(self, function: Callable[[Tensor], Any]) -> "Estimate":
        """Return `function(value)`, with an error bar that knows how the outputs' errors are
        correlated. `function` maps a tensor shaped like `value` to a number or a tensor of any
        shape, and is called about a hundred times. The result keeps any graph."""

        def mapped(value: Tensor) -> Tensor:
            found = torch.as_tensor(function(value.clone()), device=value.device)
            return found if found.is_floating_point() else found.to(value.dtype)

        result, value = mapped(self.value), self.value.detach()
        with torch.no_grad():
            unknown = self.stderr.isinf()
            changes = propagation.shifts(
                value, self.stderr.masked_fill(unknown, 0), self.deviations
            )
            stderr, deviations = propagation.propagated(mapped, value, result.detach(), changes)
            if not value.is_meta and unknown.any():
                stderr = stderr.masked_fill(propagation.reached(mapped, value, unknown), math.inf)
        grouped = self.deviations is not None and value.numel() > 1
        dof = min(self.dof, propagation.GROUPS - 1) if grouped else self.dof
        return replace(
            self, value=result, stderr=stderr, dof=dof, warm_starts=(), deviations=deviations
        )

    def to_dict(self) -> dict[str, np.ndarray]:
        """Return the flat columns `value` and `stderr`, as `pandas.DataFrame` takes them."""
        return {name: _array(getattr(self, name)).reshape(-1) for name in ("value", "stderr")}

    def __float__(self) -> float:
        if self.value.numel() != 1:
            raise TypeError(
                f"an estimate of shape {tuple(self.value.shape)} is not one number; index it first"
            )
        return self.value.item()

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(_array(self.value), dtype=dtype)

    def __getitem__(self, index: Any) -> "Estimate":
        value, stderr, deviations = self.value[index], self.stderr[index], self.deviations
        if deviations is not None:
            deviations = deviations[*(index if isinstance(index, tuple) else [index]), :]
        return replace(self, value=value, stderr=stderr, warm_starts=(), deviations=deviations)

    def __len__(self) -> int:
        if not self.value.ndim:
            raise TypeError("an estimate of one number has no length")
        return len(self.value)

    def __iter__(self) -> Iterator["Estimate"]:
        return (self[index] for index in range(len(self)))

    def __bool__(self) -> bool:
        return True  # whatever its length

    def __format__(self, spec: str) -> str:
        if not spec:
            return repr(self)
        return self._text(lambda value, error: f"{value:{spec}} ± {error:{spec.replace('+', '')}}")

    def __repr__(self) -> str:
        if self.value.is_meta:
            return f"Estimate on the meta device ({self.method})"
        notes = [f"{self.evaluations:,} evaluation{'s' * (self.evaluations != 1)}", self.method]
        notes += [] if self.converged else ["not converged"]
        return f"{self._text(with_error, _SHOWN)} ({', '.join(filter(None, notes))})"

    def _text(self, show: Callable[[float, float], str], most: int | None = None) -> str:
        def nested(value: Any, error: Any) -> str:
            if not isinstance(value, list):
                return show(value, error)
            entries = list(map(nested, value[:most], error[:most]))
            return f"[{', '.join(entries + ['...'] * (len(value) > len(entries)))}]"

        return nested(self.value.tolist(), self.stderr.tolist())


# Its fields are plain, so a checkpoint that holds one loads with `weights_only=True`.
torch.serialization.add_safe_globals([Estimate])


@dataclass(frozen=True, eq=False)
class Step:
    """What one step did. Tensors are `()` or `(outputs,)` unless stated.

    Attributes:
        index: Steps taken before this one.
        value: This step's own estimate, differentiable in the parameters of `f`.
        stderr: Its standard error.
        estimate: Everything pooled so far.
        variance_per_draw: Draws times `stderr` squared.
        plain_variance: The variance per draw of plain Monte Carlo, estimated from this step.
        optimal_variance: The paper's (Σ pᵢσᵢ)². Stratified estimators only.
        directions: The directions `(dim, directions)` that this step drew along, if any.
        counts: Its draws in each stratum, `(strata ** directions,)`. Stratified estimators only.
        step_size: The step size `()` of the direction update, if there was one.
        angle: The largest angle `()` that a direction moved by, in radians.
    """

    index: int
    value: Tensor
    stderr: Tensor
    estimate: Estimate
    variance_per_draw: Tensor
    plain_variance: Tensor
    optimal_variance: Tensor | None = None
    directions: Tensor | None = None
    counts: Tensor | None = None
    step_size: Tensor | None = None
    angle: Tensor | None = None


class Summary(NamedTuple):
    """An estimate in accumulator precision; each tensor is `(outputs,)`.

    `size`, `square` and `cube` are Σ|t|, Σt² and Σ|t|³ over the terms t that add up to `mean`.
    """

    mean: Tensor
    variance: Tensor
    size: Tensor
    square: Tensor
    cube: Tensor

    def pooled(self, new: "Summary", share: Tensor | float) -> "Summary":
        """Mix in an independent estimate that gets `share` of the weight."""
        old_part, new_part = (1 - share) ** 2, share**2
        return Summary(
            self.mean.lerp(new.mean, share),
            old_part * self.variance + new_part * new.variance,
            self.size.lerp(new.size, share),
            old_part * self.square + new_part * new.square,
            (1 - share) ** 3 * self.cube + share**3 * new.cube,
        )

    def stderr(self, epsilon: Tensor | float) -> Tensor:
        """Return the standard error, with the allowance for rounding."""
        rounding = self.rounding(epsilon)
        return self.variance.addcmul(rounding, rounding).sqrt_()

    def rounding(self, epsilon: Tensor | float) -> Tensor:
        """Allow for relative errors of `epsilon` that do not average out. An exact result, such
        as a constant's, needs nothing."""
        return self.variance.sign().mul_(self.size).mul_(epsilon)

    def support(self) -> Tensor:
        """Return how many draws carry the mean: for an indicator, the number of hits."""
        return self.size.square().div_(self.square).nan_to_num_(0.0, 0.0)

    def untied(self, plain_variance: Tensor, epsilon: float) -> "Summary":
        """Replicates that tie on an f that varies have each missed or caught the same few points.
        The error is then about one point's share, not 0."""
        tied = (self.variance == 0) & (plain_variance > (_ROUNDING * epsilon * self.size) ** 2)
        return self._replace(
            variance=torch.where(tied, (self.square / self.size) ** 2, self.variance)
        )


def student_quantile(level: float, dof: float) -> float:
    """Return the half-width of a two-sided interval, in standard errors."""
    if not 0 < level < 1:
        raise ValueError(f"level must lie strictly between 0 and 1, such as 0.95, got {level!r}")
    if dof == math.inf:
        return NormalDist().inv_cdf((1 + level) / 2)
    from scipy.special import stdtrit

    return float(stdtrit(min(dof, 1e12), (1 + level) / 2))


def warn(message: str) -> None:
    """Issue an `AccuracyWarning` that points at the user's own call."""
    import inspect

    libraries = tuple(f"{Path(file).parent}{os.sep}" for file in (__file__, torch.__file__))
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(libraries):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, AccuracyWarning, stacklevel=level)


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy()


def with_error(value: float, error: float) -> str:
    """Show `value` down to the second digit of `error`."""
    if not (0 < error < math.inf and 0 < abs(value) < math.inf):
        return f"{value:.10g} ± {error:.2g}"
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 2
    return f"{value:#.{min(max(digits, 2), 16)}g}".rstrip(".") + f" ± {error:.2g}"
