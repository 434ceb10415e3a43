"""A pilot's looks at f, within a budget. f runs on its device; results come back to the CPU."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchstrat.learning import jumps, race, rare
from torchstrat.learning.allocation import output_weights
from torchstrat.runtime.integrand import Integrand
from torchstrat.runtime.precision import wide_dtype
from torchstrat.sampling.design import Design
from torchstrat.sampling.normals import CPU, Stream
from torchstrat.sampling.sobol import Sobol
from torchstrat.sampling.transform import Plan

_FAR = 5.3  # a normal coordinate that a long run does reach


class Sample(NamedTuple):
    """Points `(draws, dim)` drawn with `drift`, f there, and the drift's weights `(draws, 1)`."""

    points: Tensor
    values: Tensor
    weights: Tensor
    drift: Tensor


class Survey:
    """Points here are float64 and hold the `dim` active coordinates only.

    Attributes:
        draws: The size of a sample.
        limit: The evaluations of f allowed in all.
    """

    def __init__(
        self,
        f: Integrand,
        dim: int,
        passive: int,
        like: Tensor,
        stream: Stream,
        draws: int,
        limit: int,
    ) -> None:
        self.f, self.dim, self.passive = f, dim, passive
        self.like, self.stream, self.draws, self.limit = like, stream, draws, limit
        self._sobols: dict[bool, Sobol] = {}

    def left(self) -> int:
        """Return the evaluations still allowed."""
        return self.limit - self.f.evaluations

    def sample(self, drift: Tensor) -> Sample:
        """Evaluate f on fresh Sobol points around `drift`."""
        points = self._normals() + drift
        return _weighted(points, self._values(points), drift)

    def slopes(self, drift: Tensor, scales: Tensor) -> tuple[Sample, Tensor, Tensor | None]:
        """Return a sample, a random mix `(draws, outputs)` of the outputs at these `scales`, and
        that mix's gradients at the first rows, or None if it has none."""
        points = self._normals() + drift
        mix = self.stream.normals(len(points), len(scales), dtype=points.dtype).sign() * scales
        result = self.f.gradients(self._full(points), self._placed(mix))
        if result is None or not result[0].isfinite().all():
            sample = _weighted(points, self._values(points), drift)
            gradients = self._differences(sample, mix)
        else:
            sample = _weighted(points, result[0].cpu().double(), drift)
            gradients = result[1].cpu().double()[:, : self.dim].nan_to_num(0.0, 0.0, 0.0)
        return sample, mix, gradients if gradients is not None and gradients.any() else None

    def jumps(self, sample: Sample) -> tuple[bool, Tensor | None]:
        """Return whether f may jump, and the normal if it does so across one hyperplane only."""
        scales = output_weights(sample.values.var(0)).sqrt()
        (starts, ends), (before, after) = sample.points.chunk(2), (sample.values * scales).chunk(2)
        ends, after = ends.flip(0), after.flip(0)  # or each pair would differ by one digital shift
        # Segments with the largest change alternate with arbitrary ones.
        steepest = (before - after).abs().sum(1).argsort(descending=True)
        order = torch.stack([steepest, torch.arange(len(steepest), device=CPU)], 1).flatten()
        order = order[: min(32, self.left() // (4 * jumps.COST))]
        if not len(order):
            return True, None
        least = 1e-3 + 100 * self.f.epsilon * float(before.abs().max())

        def f(points: Tensor) -> Tensor:
            return self._values(points, same_passive=True) * scales

        crossed, found = jumps.locate_jumps(f, starts[order], ends[order], least)
        more = 3 * self.dim + 16
        affordable = min(self.left() / 2 / jumps.COST, len(starts), 2**19 / self.dim)
        if len(found) and self.dim > 1 and more <= affordable:
            # These ends lie on both sides, so about half of the segments from them cross too.
            anchors = torch.stack([starts[order][crossed], ends[order][crossed]], 1).flatten(0, 1)
            _, others = jumps.locate_jumps(f, anchors.repeat(more, 1)[:more], ends[:more], least)
            found = torch.cat([found, others])
        return bool(len(found)), jumps.plane_normal(found)

    def search(self, baseline: Tensor) -> Plan | None:
        """Look far out for where f leaves its `baseline`."""
        draws = min(self.left() // (2 * rare.LEAST_ROUNDS), 8192, 2**22 // self.dim)
        if draws < 32:
            return None

        def hit(points: Tensor) -> Tensor:
            values = self.f.explore(self._full(points)).cpu().double()
            return (values != baseline).any(1) & values.isfinite().all(1)

        return rare.rare_plan(
            hit, self.stream, self.dim, draws, (self.left() - self.draws) // draws
        )

    def trial(self, plan: Plan, size: int) -> Tensor | None:
        """Return a plan's terms `(replicates, size, outputs)`, or None if it leads where f
        overflows. Plans share their Sobol points, so that they differ less by luck."""
        sobol = self._sobols.get(plan.interlaced)
        if sobol is None or sobol.length < size:
            where = self.like.device, self.like.dtype
            sobol = Sobol(self.stream, race.REPLICATES, self.dim, size, *where, plan.interlaced)
            self._sobols[plan.interlaced] = sobol
        placed = Plan._make(self._placed(x) if isinstance(x, Tensor) else x for x in plan)
        design = Design(sobol, placed, self.passive, self.stream.seed())
        if plan.stretch is not None:
            axes = _FAR * torch.eye(len(plan.stretch), self.dim, device=CPU)
            far = design.transform.points(torch.cat([axes, -axes]).to(self.like))
            if not self.f.explore(self._full(far.cpu())).isfinite().all():
                return None
        terms = design.transform.terms(*design.evaluate(self.f, range(race.REPLICATES), 0, size))
        self.f.check()
        return terms.cpu().double().unflatten(0, (race.REPLICATES, size))

    def _differences(self, sample: Sample, mix: Tensor) -> Tensor | None:
        """Take forward differences at as many points as a quarter of the budget allows."""
        count = min(self.left() // (4 * self.dim), len(sample.points), 2**23 // self.dim**2)
        if count < 4 or self.passive:
            return None
        step = self.f.epsilon**0.4
        moved = sample.points[:count, None] + step * torch.eye(
            self.dim, dtype=mix.dtype, device=CPU
        )
        change = self._values(moved.flatten(0, 1)).unflatten(0, (count, -1))
        return ((change - sample.values[:count, None]) * mix[:count, None]).sum(2) / step

    def _normals(self) -> Tensor:
        sobol = Sobol(self.stream, 1, self.dim, self.draws, CPU, torch.float64)
        return sobol.normals(slice(None), 0, self.draws)[0]

    def _values(self, points: Tensor, same_passive: bool = False) -> Tensor:
        values = self.f(self._full(points, same_passive))
        self.f.check()
        return values.cpu().double()

    def _full(self, points: Tensor, same_passive: bool = False) -> Tensor:
        """Add the passive coordinates, and go to the device."""
        if self.passive:
            rows = 1 if same_passive else len(points)
            plain = self.stream.normals(rows, self.passive, dtype=points.dtype)
            points = torch.cat([points, plain.expand(len(points), -1)], 1)
        return points.to(self.like.dtype).to(self.like.device)

    def _placed(self, tensor: Tensor) -> Any:
        return tensor.to(wide_dtype(self.like.device)).to(self.like.device)


def _weighted(points: Tensor, values: Tensor, drift: Tensor) -> Sample:
    return Sample(points, values, torch.exp(drift @ drift / 2 - points @ drift)[:, None], drift)
