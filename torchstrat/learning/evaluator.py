"""The pilot's calls of f. It runs on its device, and the results come back to the host."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchstrat.runtime.devices import CPU, cast, fetch, widen
from torchstrat.runtime.hints import Function
from torchstrat.runtime.integrand import Integrand
from torchstrat.runtime.memory import power_of_two
from torchstrat.sampling.normals import Stream
from torchstrat.sampling.sobol import Sobol

MOST_NUMBERS = 2**21  # in one batch of points, which keeps the pilot's memory small
_SAMPLE_SHARE = 1 / 16  # of the usual effort
_SAMPLE_DRAWS = (256, 4096)  # fewer cannot tell a share of 1/32, and more add little
_ROUNDING = 100  # epsilons within which a value counts as unchanged


class Effort(NamedTuple):
    """What a pilot may spend, and what it prepares for."""

    usual: int  # evaluations, for an ordinary f
    most: int  # evaluations, for any f
    horizon: int  # points a replicate in the run to come


class Evaluator:
    """Its points are float64, and leave out the `passive` coordinates.

    Attributes:
        like: A tensor with the dtype and the device of f's points.
        draws: The size of a sample.
        fragile: f has failed or overflowed far from the origin.
    """

    def __init__(
        self, f: Integrand, dim: int, passive: int, like: Tensor, stream: Stream, effort: Effort
    ) -> None:
        self.integrand, self.hints, self.dim, self.passive = f, f.f, dim - passive, passive
        self.like, self.stream, self.effort, self.fragile = like, stream, effort, False
        least, most = _SAMPLE_DRAWS
        draws = max(effort.usual * _SAMPLE_SHARE, min(least, effort.usual / 2))
        self.draws = power_of_two(min(draws, most, MOST_NUMBERS / dim))

    def left(self) -> int:
        """Return the evaluations still allowed."""
        return self.effort.most - self.integrand.evaluations

    def sobol_normals(self, draws: int) -> Tensor:
        """Return a power of two of fresh Sobol normals, `(draws, dim)`."""
        sobol = Sobol(self.stream, 1, self.dim, draws, CPU, torch.float64)
        return sobol.normals(slice(None), 0, draws)[0]

    def normals(self, *shape: int) -> Tensor:
        """Return independent normals."""
        return self.stream.normals(*shape, dtype=torch.float64)

    def uniforms(self, *shape: int) -> Tensor:
        """Return independent uniforms on (0, 1)."""
        return self.stream.uniforms(*shape, dtype=torch.float64).abs()

    def values(self, points: Tensor, same_passive: bool = False) -> Tensor:
        """Return f `(draws, outputs)` where it must be finite."""
        full = self._full(points, same_passive)
        return self._finite(fetch(self.integrand.explore(full)), full)

    def explore(
        self, points: Tensor, near: int = 0, strict: bool = False, same_passive: bool = False
    ) -> Tensor:
        """Return f, with NaN where it fails. Only on the first `near` rows is that an error. If
        `strict`, it also fails where it has had to cut its values short."""
        full, f = self._full(points, same_passive), self.integrand
        if strict and self.hints.strict is not None:
            f = self._counted(self.hints.strict, len(points))
        try:
            values = fetch(f.explore(full))
        except Exception:  # a function may refuse points that no normal draw would reach
            known = [self.values(points[:near])] if near else []
            outputs = (self.integrand.shape or (1,))[0]
            values = torch.cat([*known, points.new_full((len(points) - near, outputs), torch.nan)])
        self._finite(values[:near], full)
        self.fragile |= not values.isfinite().all()
        return values.nan_to_num_(torch.nan, torch.nan, torch.nan)

    def heights(self, values: Tensor, median: Tensor, failed: float = 0.0) -> Tensor:
        """Return |`values` - `median`|; 0 where that is only rounding; and `failed` for NaN."""
        heights = (values - median).abs_()
        rounding = heights <= _ROUNDING * self.rounding(values, median)
        return heights.masked_fill_(rounding, 0.0).nan_to_num_(failed, torch.inf)

    def rounding(self, values: Tensor, median: Tensor) -> Tensor:
        """Return one epsilon of the terms that cancel in `values`."""
        magnitude, size = self.hints.magnitude, median.abs()
        size = size if magnitude is None else size.maximum(magnitude(values))
        return self.integrand.epsilon * size

    def gradients(self, points: Tensor, mix: Tensor) -> Tensor | None:
        """Return autograd's gradients `(draws, dim)` of the outputs times `mix` `(draws, outputs)`,
        or of f's surrogate. Return None if there are none, or all are 0."""
        found = self.values_and_gradients(points, mix)
        return None if found is None else found[1]

    def values_and_gradients(self, points: Tensor, mix: Tensor) -> tuple[Tensor, Tensor] | None:
        """As `gradients`, with the values `(draws, outputs)` that they belong to."""
        f = self.integrand
        if self.hints.surrogate is not None:
            f, mix = self._counted(self.hints.surrogate, len(points)), torch.ones_like(mix[:, :1])
        if (found := f.gradients(self._full(points), widen(mix, self.like.device))) is None:
            return None
        gradients = fetch(found[1])[:, : self.dim].nan_to_num(0, 0, 0)
        return (fetch(found[0]), gradients) if gradients.any() else None

    def _counted(self, f: Function, rows: int) -> Integrand:
        """Return a stand-in for f, whose `rows` count as evaluations of it."""
        self.integrand.evaluations += rows
        return Integrand(f, self.integrand.batches.rows)

    def _full(self, points: Tensor, same_passive: bool = False) -> Tensor:
        """Add the passive coordinates, and go to the device."""
        if self.passive:
            plain = self.normals(1 if same_passive else len(points), self.passive)
            points = torch.cat([points, plain.expand(len(points), -1)], 1)
        return cast(points, self.like)

    def _finite(self, values: Tensor, points: Tensor) -> Tensor:
        bad = ~values.isfinite().all(1)
        if bad.any():
            raise self.integrand.not_finite(bad, points[int(bad.nonzero()[0])])
        return values
