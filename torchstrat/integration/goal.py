"""When a run is over: its tolerance and its budget."""

import math
import time
from typing import Any

import torch
from torch import Tensor

from torchstrat.estimate import Estimate, student_quantile
from torchstrat.runtime import checks
from torchstrat.runtime.devices import CPU
from torchstrat.runtime.hints import PerOutput
from torchstrat.runtime.ranks import Ranks

# With neither a tolerance nor a budget. On a GPU, fewer would save little time.
_DEFAULT_EVALUATIONS = {"cpu": 2**18, "device": 2**20}
MOST_EVALUATIONS = 2**28  # with a tolerance and no budget
_NEAR_ZERO = 4  # standard errors within which an output cannot be told from 0
_TRACE = 1e-6  # the share of its tolerance scale below which it counts as 0 too
_ALLOWED = 2.4  # standard errors in a half-width, on the fewest replicates
_BEYOND_BIAS = 1.15  # times an error that no draws remove, past which more of them gain little


class Goal:
    """A tolerance on the half-width of the 95% interval, and limits on evaluations and time."""

    def __init__(self, atol: Any, rtol: Any, evaluations: Any, seconds: Any, ranks: Ranks) -> None:
        self.atol = 0.0 if atol is None else checks.positive("atol", atol, or_zero=bool(rtol))
        self.rtol = 0.0 if rtol is None else checks.positive("rtol", rtol, or_zero=bool(atol))
        self.has_tolerance = bool(self.atol or self.rtol)
        self.seconds = math.inf if seconds is None else checks.positive("max_seconds", seconds)
        self.timed = self.seconds < math.inf
        self.is_default = evaluations is None and not (self.has_tolerance or self.timed)
        if evaluations is not None:
            self.evaluations = checks.count(
                "max_evaluations", evaluations, least=max(2, ranks.size)
            )
        elif seconds is not None:
            self.evaluations = 2**62
        elif self.has_tolerance:
            self.evaluations = MOST_EVALUATIONS
        else:
            self.evaluations = _DEFAULT_EVALUATIONS["cpu" if ranks.device == CPU else "device"]
        self._ranks, self._start = ranks, time.perf_counter()

    def elapsed(self) -> float:
        """Return the seconds so far, the same on all ranks where they decide anything."""
        return self._ranks.first(self.own_seconds()) if self.timed else self.own_seconds()

    def is_past(self, share: float) -> bool:
        """Say whether this `share` of the time has gone, for work that one rank does alone."""
        return self.own_seconds() > share * self.seconds

    def allowance(self, dof: float) -> float:
        """Return the factor on a standard error that decides when to stop.

        Runs stop more often when it comes out low by chance, a bias that falls like 1/`dof`.
        """
        return 1 + 1.5 / dof if self.has_tolerance else 1.0

    def excess(
        self,
        estimate: Estimate,
        tolerance_scale: PerOutput | None = None,
        bias: Tensor | None = None,
    ) -> float:
        """Return the half-width over the tolerance, for the worst output. Where the error of a
        `bias` puts the tolerance out of reach, coming near that error counts as enough."""
        if not self.has_tolerance:
            return math.inf
        return float(self.excesses(estimate, tolerance_scale, bias).max())

    def excesses(
        self,
        estimate: Estimate,
        tolerance_scale: PerOutput | None = None,
        bias: Tensor | None = None,
    ) -> Tensor:
        """Return the same for each output."""
        if not self.has_tolerance:
            return torch.full_like(estimate.value, math.inf)
        quantile = student_quantile(0.95, estimate.dof)
        tolerance = self._tolerance(estimate.value.abs(), estimate, tolerance_scale)
        tolerance = tolerance if bias is None else tolerance.maximum(_BEYOND_BIAS * quantile * bias)
        return (quantile * estimate.stderr / tolerance).nan_to_num(0.0)

    def allowed(self, estimate: Estimate, tolerance_scale: PerOutput | None = None) -> Tensor:
        """Return the standard error that would meet the tolerance, shaped like the estimate."""
        return (self._tolerance(estimate.value.abs(), estimate, tolerance_scale) / _ALLOWED).clamp(
            max=1e30
        )

    def require_reachable(
        self, estimate: Estimate, rounding: Tensor, tolerance_scale: PerOutput | None = None
    ) -> None:
        """Raise if `rounding` alone, shaped like the estimate, is wider than the tolerance."""
        if not self.has_tolerance:
            return
        floor = student_quantile(0.95, estimate.dof) * self.allowance(estimate.dof) * rounding
        size = estimate.value.abs() + _NEAR_ZERO * estimate.stderr
        if (floor > self._tolerance(size, estimate, tolerance_scale)).any():
            single = estimate.value.dtype == torch.float32
            way_out = "pass dtype=torch.float64" if single else "make sure f returns float64"
            raise ValueError(
                f"atol={self.atol:g} and rtol={self.rtol:g} cannot be reached, as rounding alone "
                f"leaves a half-width of {floor.max():.1e}; {way_out}, or loosen the tolerance"
            )

    def own_seconds(self) -> float:
        """Return the seconds so far on this rank."""
        return time.perf_counter() - self._start

    def _tolerance(
        self, size: Tensor, estimate: Estimate, tolerance_scale: PerOutput | None
    ) -> Tensor:
        """No relative tolerance can be met on 0, so an output near it refers to its own scale."""
        if tolerance_scale is not None:
            scale = tolerance_scale(estimate.value.reshape(-1)).view_as(size)
            near = estimate.value.abs() <= (_NEAR_ZERO * estimate.stderr).maximum(_TRACE * scale)
            size = torch.where(near, size.maximum(scale), size)
        return (self.rtol * size).clamp(min=self.atol)
