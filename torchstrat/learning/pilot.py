"""Learning a plan for Sobol points from evaluations of f alone."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchstrat.integrand import Integrand, Structured
from torchstrat.learning import jumps, race, rare
from torchstrat.learning.allocation import output_weights
from torchstrat.learning.drift import effective_size, second_moment_drift
from torchstrat.learning.rotation import joined, levels_off, moment_directions, principal_directions
from torchstrat.precision import wide_dtype
from torchstrat.sampling.design import Design, power_of_two
from torchstrat.sampling.normals import Stream
from torchstrat.sampling.sobol import Sobol
from torchstrat.sampling.transform import Plan

# Learns directions (dim, m) by stratification, given a start, a drift and a budget.
Stratify = Callable[[Tensor, Tensor, int], Tensor | None]

_LEAST_EFFORT = 2048


class Effort(NamedTuple):
    """What a pilot may spend, and what it prepares for."""

    usual: int  # evaluations
    most: int  # evaluations, when f is so rare or peaked that nothing works without learning
    horizon: int  # points a replicate in the run to come


class Sample(NamedTuple):
    """Points `(draws, dim)` drawn with `drift`, f there, and the drift's weights `(draws, 1)`."""

    points: Tensor
    values: Tensor
    weights: Tensor
    drift: Tensor


class Pilot:
    """One round of learning. f runs on `like`'s device; the small algebra runs on the CPU.

    Points here are the active coordinates only.
    """

    def __init__(
        self, f: Integrand, dim: int, passive: int, like: Tensor, stream: Stream, effort: Effort
    ) -> None:
        self.f, self.dim, self.passive = f, dim - passive, passive
        self.like, self.stream, self.effort = like, stream, effort
        self.limit = effort.usual
        self.draws = power_of_two(
            min(max(effort.usual / 16, min(256, effort.usual)), 4096, 2**21 / dim)
        )
        self.baseline = self.scales = torch.empty(0)
        self.given: Tensor | None = None
        self._sobols: dict[bool, Sobol] = {}

    def learn(self, stratify: Stratify, given: Tensor | None) -> Plan:
        """Return the plan that did best, with its tensors on the CPU. A `given` drift is kept."""
        origin = torch.zeros(self.dim, dtype=torch.float64, device="cpu")
        self.given = None if given is None else given[: self.dim].cpu().double()
        first = self._sample(origin if self.given is None else self.given)
        common = first.values.median(0).values
        mostly = (first.values == common).double().mean(0) >= 0.5
        self.baseline = torch.where(mostly, common, 0.0)
        plain = Plan(drift=self.given, baseline=self.baseline, centre=self._mean(first))
        spread = (first.values - common).abs().amax(0)
        if spread.any() and (spread <= 100 * self.f.epsilon * common.abs()).all():
            return plain  # constant but for rounding
        sample, needs_drift = first, self._support(first) < min(32, self.draws / 16)
        if needs_drift:
            self.limit = self.effort.most
        if needs_drift and mostly.all() and given is None:
            found = self._search()
            if found is None or found.drift is None:
                plan = (found or plain)._replace(baseline=self.baseline, centre=self.baseline)
                return plan._replace(jitter=self._jitter(self.effort.horizon))
            sample = self._sample(found.drift)
        if self._left() < _LEAST_EFFORT / 2 or not self._support(sample):
            drift = sample.drift if sample.drift.any() else None
            return self._centred(plain, sample, drift)._replace(
                jitter=self._jitter(self.effort.horizon)
            )
        sample, gradients = self._settle(sample)
        needs_drift = needs_drift and self._support(sample) > 2 * self._support(first)
        self.limit = min(self.limit, self.f.evaluations + self.effort.usual)
        has_jumps, normal = self._jumps(sample)
        plans = self._plans(plain, sample, gradients, has_jumps, normal, stratify)
        if needs_drift:  # a plan that never sees f would show no variance, and win
            plans = [plan for plan in plans if plan.drift is not None]
        size = power_of_two(
            min(
                race.heat_size(
                    max(self._left(), min(self.effort.usual, self.effort.most - self.f.evaluations))
                ),
                2**20 / len(self.baseline),
            )
        )
        best = plans[-1 if needs_drift else 0]
        if size >= race.LEAST_SIZE:
            plans = [plan._replace(jitter=has_jumps * self._jitter(size)) for plan in plans]
            flat = gradients is not None and not has_jumps and not needs_drift
            if gradients is not None and flat:
                weighted = gradients[:, :-1] * sample.weights[: len(gradients)].sqrt()
                flat = levels_off(sample.points[: len(gradients)], weighted)
            best = race.race(self._trial, plans, self.dim, size, self.effort.horizon, flat)
        return best._replace(jitter=has_jumps * self._jitter(self.effort.horizon))

    def _settle(self, sample: Sample) -> tuple[Sample, Tensor | None]:
        """Move the drift until its sample covers f. Return that sample and f's gradients on it."""
        for _ in range(6):
            drift = self._fit(sample)
            if (drift - sample.drift).norm() < 1.5 or self._left() < 6 * self.draws:
                break
            sample = self._sample(drift)
        points = self._normals() + drift
        mix = self.stream.normals(len(points), len(self.scales), dtype=torch.float64).sign()
        mix = mix * self.scales
        result = self.f.gradients(self._full(points), self._placed(mix))
        if result is None or not result[0].isfinite().all():
            sample = self._sample(drift, points)
            gradients = self._differences(sample, mix)
        else:
            sample = self._sample(drift, points, result[0].cpu().double())
            gradients = result[1].cpu().double()[:, : self.dim].nan_to_num(0.0, 0.0, 0.0)
        if gradients is None or not gradients.any():
            return sample, None
        # The last column carries the mixed value, for the gradient of the drift's weight.
        level = ((sample.values - self.baseline) * mix).sum(1, keepdim=True)
        return sample, torch.cat([gradients, level[: len(gradients)]], 1)

    def _differences(self, sample: Sample, mix: Tensor) -> Tensor | None:
        """Take forward differences at as many points as a quarter of the budget allows."""
        count = min(self._left() // (4 * self.dim), len(sample.points), 2**23 // self.dim**2)
        if count < 4 or self.passive:
            return None
        step = self.f.epsilon**0.4
        moved = sample.points[:count, None] + step * torch.eye(self.dim).to(sample.points)
        change = self._values(moved.flatten(0, 1)).unflatten(0, (count, -1))
        return ((change - sample.values[:count, None]) * mix[:count, None]).sum(2) / step

    def _plans(
        self,
        plain: Plan,
        sample: Sample,
        gradients: Tensor | None,
        has_jumps: bool,
        normal: Tensor | None,
        stratify: Stratify,
    ) -> list[Plan]:
        """Return at most four candidates, the simplest first."""
        drift, leads = self._fit(sample), normal
        terms = (sample.values - self.baseline) * sample.weights
        if self.dim > 1 and leads is None and (has_jumps or gradients is None):
            mixed = terms @ self.scales
            start = moment_directions(sample.points - sample.drift, mixed)
            start = (
                joined(drift[:, None], start[:, 1:]) if has_jumps and drift.norm() > 1 else start
            )
            learned = stratify(start, drift, self._left() // 3)
            leads = start if learned is None else learned
        if gradients is None:
            known = drift if normal is None else self._fit(sample, normal)
            options = (
                [(leads, None), (None, drift), (leads, known)]
                if leads is not None
                else [(None, drift)]
            )
        else:
            slope, level = gradients[:, :-1], gradients[:, -1:]
            weights = sample.weights[: len(slope)]
            unshifted = principal_directions(slope * weights.sqrt(), normal)
            if not has_jumps or normal is not None:
                sizes = (slope @ unshifted[:, :4]).norm(dim=0)
                matters = sizes > 1e-3 * sizes.max()
                matters[0] = True  # even a jump's normal, which the gradient does not see
                drift = self._fit(sample, unshifted[:, :4][:, matters])
            shifted = (slope - level * drift) * weights
            options = [(unshifted, None), (principal_directions(shifted, normal), drift)]
            if normal is None and leads is not None:
                options.append((principal_directions(shifted, leads), drift))
        return [plain] + [
            self._centred(plain, sample, shift)._replace(directions=axes) for axes, shift in options
        ]

    def _centred(self, plain: Plan, sample: Sample, drift: Tensor | None) -> Plan:
        return plain if drift is None else plain._replace(drift=drift, centre=self._mean(sample))

    def _mean(self, sample: Sample) -> Tensor:
        return self.baseline + ((sample.values - self.baseline) * sample.weights).mean(0)

    def _jumps(self, sample: Sample) -> tuple[bool, Tensor | None]:
        """Return whether f jumps, and the normal if it does so across one hyperplane only."""
        if isinstance(self.f.f, Structured):
            return False, None
        starts, ends = sample.points.chunk(2)
        ends = ends.flip(0)
        scales = output_weights(sample.values.var(0)).sqrt()
        before, after = (sample.values * scales).chunk(2)
        # Segments with the largest change alternate with arbitrary ones.
        order = (before - after.flip(0)).abs().sum(1).argsort(descending=True)
        order = torch.stack(
            [order[: len(order) // 2], torch.arange(len(order) // 2, device="cpu")], 1
        ).flatten()
        least = 1e-3 + 100 * self.f.epsilon * float(before.abs().max())

        def f(points: Tensor) -> Tensor:
            return self._values(points, fixed=True) * scales

        order = order[: min(32, self._left() // (4 * jumps.COST))]
        if not len(order):
            return True, None
        crossed, found = jumps.locate_jumps(f, starts[order], ends[order], least)
        more = 3 * self.dim + 16
        if (
            len(found)
            and self.dim > 1
            and more <= min(self._left() / 2 / jumps.COST, len(starts), 2**19 / self.dim)
        ):
            # These ends lie on both sides, so about half of the segments from them cross too.
            anchors = torch.stack([starts[order][crossed], ends[order][crossed]], 1).flatten(0, 1)
            anchors = anchors.repeat(more, 1)[:more]
            found = torch.cat(
                [found, jumps.locate_jumps(f, anchors, sample.points[-more:], least)[1]]
            )
        return bool(len(found)), jumps.plane_normal(found)

    def _search(self) -> Plan | None:
        draws = min(self._left() // (2 * rare.LEAST_ROUNDS), 8192, 2**22 // self.dim)
        if draws < 32:
            return None

        def hit(points: Tensor) -> Tensor:
            values = self.f.explore(self._full(points)).cpu().double()
            return (values != self.baseline).any(1) & values.isfinite().all(1)

        return rare.rare_plan(
            hit, self.stream, self.dim, draws, (self._left() - self.draws) // draws
        )

    def _trial(self, plan: Plan, size: int) -> Tensor:
        sobol = self._sobols.get(plan.interlaced)
        if sobol is None or sobol.length < size:
            sobol = self._sobols[plan.interlaced] = Sobol(
                self.stream,
                race.REPLICATES,
                self.dim,
                size,
                self.like.device,
                self.like.dtype,
                plan.interlaced,
            )
        plan = Plan(*(self._placed(x) if isinstance(x, Tensor) else x for x in plan))  # type: ignore[arg-type]
        design = Design(sobol, plan, self.passive, self.stream.seed())
        terms = design.transform.terms(*design.evaluate(self.f, range(race.REPLICATES), 0, size))
        self.f.check()
        return terms.cpu().double().unflatten(0, (race.REPLICATES, size))

    def _fit(self, sample: Sample, basis: Tensor | None = None) -> Tensor:
        importance = self._importance(sample)
        if self.given is not None or not importance.any():
            return sample.drift
        return second_moment_drift(sample.points, importance, sample.drift, basis)

    def _importance(self, sample: Sample) -> Tensor:
        """Return f² times the sample's weight, `(draws,)`, with all outputs on one scale."""
        excess = sample.values - self.baseline
        self.scales = output_weights((excess * sample.weights).var(0)).sqrt()
        return (excess * self.scales).square().sum(1) * sample.weights[:, 0]

    def _support(self, sample: Sample) -> float:
        """Return how many draws carry the mean of f."""
        return effective_size((self._importance(sample) * sample.weights[:, 0]).sqrt())

    def _sample(
        self, drift: Tensor, points: Tensor | None = None, values: Tensor | None = None
    ) -> Sample:
        points = self._normals() + drift if points is None else points
        weights = torch.exp(drift @ drift / 2 - points @ drift)[:, None]
        return Sample(points, self._values(points) if values is None else values, weights, drift)

    def _normals(self) -> Tensor:
        sobol = Sobol(self.stream, 1, self.dim, self.draws, torch.device("cpu"), torch.float64)
        return sobol.normals(slice(None), 0, self.draws)[0]

    def _values(self, points: Tensor, fixed: bool = False) -> Tensor:
        values = self.f(self._full(points, fixed))
        self.f.check()
        return values.cpu().double()

    def _full(self, points: Tensor, fixed: bool = False) -> Tensor:
        """Add the passive coordinates, the same on all rows if `fixed`, and go to the device."""
        if self.passive:
            plain = self.stream.normals(
                1 if fixed else len(points), self.passive, dtype=points.dtype
            )
            points = torch.cat([points, plain.expand(len(points), -1)], 1)
        return points.to(self.like.dtype).to(self.like.device)

    def _placed(self, tensor: Tensor) -> Tensor:
        return tensor.to(wide_dtype(self.like.device)).to(self.like.device)

    def _left(self) -> int:
        return self.limit - self.f.evaluations

    def _jitter(self, size: int) -> float:
        """Return a shift that moves a jump across a few of `size` points, at a harmless weight."""
        return min(16 / size, 0.05, 0.1 / self.dim**0.5)
