"""A pilot's looks at f, within a budget. f runs on its device; results come back to the host."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchstrat.learning import jumps, selection
from torchstrat.learning.allocation import output_weights
from torchstrat.runtime.devices import CPU, cast, fetch, widen
from torchstrat.runtime.hints import Function
from torchstrat.runtime.integrand import Integrand, not_finite
from torchstrat.sampling.design import Block, Design, sobol_width
from torchstrat.sampling.normals import Stream
from torchstrat.sampling.sobol import Sobol
from torchstrat.sampling.transform import ChangeOfVariables

_FAR = 5.3  # a normal coordinate that a long run does reach
_OUTLIER = 30  # times a large gradient
_SCARCE = 1 / 16  # of the draws
_MOST_SEGMENTS = 32  # along which jumps are sought


class Sample(NamedTuple):
    """Points `(draws, dim)`, f there `(draws, outputs)`, and their weights `(draws, 1)`."""

    points: Tensor
    values: Tensor
    weights: Tensor


class Slopes(NamedTuple):
    """A `sample`, unless only a guide was called, and on its first rows the `gradients`
    `(rows, dim)` of a random mix of the outputs, if f has any."""

    sample: Sample | None
    gradients: Tensor | None


class Survey:
    """Points here are float64 and hold the `dim` active coordinates only.

    Attributes:
        draws: The size of a sample.
        limit: The evaluations of f allowed in all.
        fragile: f has failed or overflowed far from the origin.
        scarce: The outputs `(outputs,)` that rested on a few draws in some trial.
    """

    def __init__(
        self, f: Integrand, dim: int, passive: int, like: Tensor, stream: Stream, draws: int
    ) -> None:
        self.f, self.dim, self.passive = f, dim, passive
        self.like, self.stream, self.draws = like, stream, draws
        self.limit, self.fragile = 0, False
        self.scarce: Tensor | None = None
        self._surrogate = None if f.f.surrogate is f.f.f else f.f.surrogate
        self._sobols: dict[tuple[bool, int], Sobol] = {}

    def left(self) -> int:
        """Return the evaluations still allowed."""
        return self.limit - self.f.evaluations

    def normals(self, draws: int) -> Tensor:
        """Return a power of two of fresh Sobol normals, `(draws, dim)`."""
        sobol = Sobol(self.stream, 1, self.dim, draws, CPU, torch.float64)
        return sobol.normals(slice(None), 0, draws)[0]

    def values(self, points: Tensor, same_passive: bool = False) -> Tensor:
        """Return f where it must be finite."""
        full = self._full(points, same_passive)
        return _finite(fetch(self.f.explore(full)), full)

    def explore(self, points: Tensor, near: int = 0) -> Tensor:
        """Return f, with NaN where it fails. Only on the first `near` rows is that an error."""
        full = self._full(points)
        try:
            values = fetch(self.f.explore(full))
        except Exception:
            # A function may refuse points that no normal draw would reach.
            self.fragile = True
            known = self.values(points[:near]) if near else None
            outputs = known.shape[1] if known is not None else (self.f.shape or (1,))[0]
            values = points.new_full((len(points) - near, outputs), torch.nan)
            return values if known is None else torch.cat([known, values])
        _finite(values[:near], full)
        self.fragile |= not values.isfinite().all()
        return values.nan_to_num_(torch.nan, torch.nan, torch.nan)

    def slopes(self, points: Tensor, weights: Tensor, scales: Tensor) -> Slopes:
        """Differentiate a random mix of the outputs at these `scales`, or else the guide."""
        if self._surrogate is not None:
            return self._guided(self._surrogate, points)
        mix = self.mix(len(points), scales)
        sample, gradients = self.gradients(points, mix)
        if sample is None or not sample.values.isfinite().all():
            sample = Sample(points, self.values(points), weights)
            return Slopes(sample, _usable(self._differences(sample, mix)))
        return Slopes(sample._replace(weights=weights), gradients)

    def mix(self, draws: int, scales: Tensor) -> Tensor:
        """Return `scales` `(outputs,)` with random signs, `(draws, outputs)`."""
        return self.stream.normals(draws, len(scales), dtype=scales.dtype).sign() * scales

    def gradients(self, points: Tensor, mix: Tensor) -> Slopes:
        """Differentiate the outputs times `mix` `(draws, outputs)`, or else the guide: by autograd
        or not at all, and where f may fail."""
        if self._surrogate is not None:
            return self._guided(self._surrogate, points)
        result = self.f.gradients(self._full(points), widen(mix, self.like.device))
        if result is None:
            return Slopes(None, None)
        values, gradients = fetch(torch.cat(result, 1)).tensor_split([mix.shape[1]], 1)
        return Slopes(
            Sample(points, values, torch.ones_like(mix[:, :1])), _usable(gradients[:, : self.dim])
        )

    def jumps(self, sample: Sample) -> tuple[bool, Tensor | None]:
        """Return whether f may jump, and the normal if it does so across one hyperplane only."""
        scales = output_weights(sample.values.var(0)).sqrt()
        (starts, ends), (before, after) = sample.points.chunk(2), (sample.values * scales).chunk(2)
        ends, after = ends.flip(0), after.flip(0)  # or each pair would differ by one digital shift
        # Segments with the largest change alternate with arbitrary ones.
        steepest = (before - after).abs().sum(1).argsort(descending=True)
        order = torch.stack([steepest, torch.arange(len(steepest), device=CPU)], 1).flatten()
        order = order[: max(0, min(_MOST_SEGMENTS, self.left() // (4 * jumps.COST)))]
        if not len(order):
            return True, None
        least = 1e-3 + 100 * self.f.epsilon * float(before.abs().max())

        def f(points: Tensor) -> Tensor:
            return self.values(points, same_passive=True) * scales

        crossed, found = jumps.locate_jumps(f, starts[order], ends[order], least)
        more = 3 * self.dim + 16
        affordable = min(self.left() / 2 / jumps.COST, len(starts), 2**19 / self.dim)
        if len(found) and self.dim > 1 and more <= affordable:
            # These ends lie on both sides, so about half of the segments from them cross too.
            anchors = torch.stack([starts[order][crossed], ends[order][crossed]], 1).flatten(0, 1)
            _, others = jumps.locate_jumps(f, anchors.repeat(more, 1)[:more], ends[:more], least)
            found = torch.cat([found, others])
        return bool(len(found)), jumps.plane_normal(found)

    def trials(self, plans: list[ChangeOfVariables], size: int) -> list[Tensor | None]:
        """Return each plan's terms `(replicates, size, outputs)`, from one pass over f, or None
        if it leads where f fails. Plans share their Sobol points, to differ less by luck."""
        if self.fragile and len(plans) > 1:
            return [terms for plan in plans for terms in self.trials([plan], size)]
        block = Block(range(selection.REPLICATES), 0, size)
        designs = [self._design(plan, size) for plan in plans]
        drawn = [design.block(block) for design in designs]
        far = [self._far(design, plan) for design, plan in zip(designs, plans, strict=True)]
        parts = [points for points, _ in drawn] + far
        try:
            values = self.f.explore(torch.cat(parts)).split([len(part) for part in parts])
        except Exception:
            if any(plan.stretch is not None for plan in plans):
                self.fragile = True
                return [None] * len(plans)
            raise
        # A sum that is NaN if f is not finite far out rides along with each plan's terms.
        terms = [
            design.transform.terms(values[index], weights) + 0 * values[len(plans) + index].sum(0)
            for index, (design, (_, weights)) in enumerate(zip(designs, drawn, strict=True))
        ]
        fetched = fetch(torch.stack(terms)).unflatten(1, (selection.REPLICATES, size))
        # A stretch tames the tails that a plan knows of, so what is still scarce under it is news.
        tamed = [x.stretch is not None and x.drift is None for x in plans]
        if self.f.f.surrogate is None and any(tamed):
            gaps = (fetched[tamed] - fetched[tamed].mean((1, 2), keepdim=True)).abs_().flatten(1, 2)
            scarce = (gaps.mean(1).square() < _SCARCE * gaps.square().mean(1)).any(0)
            self.scarce = scarce if self.scarce is None else self.scarce | scarce
        return [x if x.isfinite().all() else None for x in fetched]

    def _design(self, plan: ChangeOfVariables, size: int) -> Design:
        key = plan.interlaced, sobol_width(plan, self.dim)
        if key not in self._sobols or self._sobols[key].length < size:
            where = self.like.device, self.like.dtype
            self._sobols[key] = Sobol(
                self.stream, selection.REPLICATES, key[1], size, *where, key[0]
            )
        return Design(self._sobols[key], plan, self.passive, self.stream.seed())

    def _far(self, design: Design, plan: ChangeOfVariables) -> Tensor:
        axes = _FAR * torch.eye(
            0 if plan.stretch is None else len(plan.stretch), self.dim, device=CPU
        )
        points = design.transform.points(cast(torch.cat([axes, -axes]), self.like))
        return torch.nn.functional.pad(points, (0, self.passive)) if self.passive else points

    def _guided(self, function: Function, points: Tensor) -> Slopes:
        surrogate, full = Integrand(function, self.f.batches.rows), self._full(points)
        result = surrogate.gradients(full, widen(points.new_ones(len(points), 1), full.device))
        self.f.evaluations += surrogate.evaluations
        gradients = None if result is None else fetch(result[1])[:, : self.dim]
        return Slopes(None, _usable(gradients))

    def _differences(self, sample: Sample, mix: Tensor) -> Tensor | None:
        """Take forward differences at as many points as a quarter of the budget allows."""
        count = min(self.left() // (4 * self.dim), len(sample.points), 2**23 // self.dim**2)
        if count < 4 or self.passive:
            return None
        step = self.f.epsilon**0.4
        axes = torch.eye(self.dim, dtype=mix.dtype, device=CPU)
        moved = sample.points[:count, None] + step * axes
        change = self.values(moved.flatten(0, 1)).unflatten(0, (count, -1))
        slopes = ((change - sample.values[:count, None]) * mix[:count, None]).sum(2) / step
        # A difference across a jump is huge, and says nothing of a gradient.
        sizes = slopes.norm(dim=1, keepdim=True)
        return slopes * (sizes <= _OUTLIER * sizes.quantile(0.9))

    def _full(self, points: Tensor, same_passive: bool = False) -> Tensor:
        """Add the passive coordinates, and go to the device."""
        if self.passive:
            rows = 1 if same_passive else len(points)
            plain = self.stream.normals(rows, self.passive, dtype=points.dtype)
            points = torch.cat([points, plain.expand(len(points), -1)], 1)
        return cast(points, self.like)


def _finite(values: Tensor, points: Tensor) -> Tensor:
    bad = ~values.isfinite().all(1)
    if bad.any():
        raise not_finite(bad, points[int(bad.nonzero()[0])])
    return values


def _usable(gradients: Tensor | None) -> Tensor | None:
    gradients = None if gradients is None else gradients.nan_to_num(0.0, 0.0, 0.0)
    return gradients if gradients is not None and gradients.any() else None
