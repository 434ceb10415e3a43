"""Learning a plan for Sobol points from evaluations of f alone."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchstrat.learning import race
from torchstrat.learning.allocation import output_weights
from torchstrat.learning.drift import effective_size, second_moment_drift
from torchstrat.learning.rotation import joined, levels_off, moment_directions, principal_directions
from torchstrat.learning.survey import Sample, Survey
from torchstrat.runtime.integrand import Integrand, Structured
from torchstrat.sampling.design import power_of_two
from torchstrat.sampling.normals import CPU, Stream
from torchstrat.sampling.transform import Plan

# Learns directions (dim, m) by stratification, given a start, a drift and a budget.
Stratify = Callable[[Tensor, Tensor, int], Tensor | None]
Candidate = tuple[Tensor | None, Tensor | None]  # directions and drift

_LEAST_EFFORT = 1024  # after the first sample; with less, nothing more is learned


class Effort(NamedTuple):
    """What a pilot may spend, and what it prepares for."""

    usual: int  # evaluations
    most: int  # evaluations, when f is so rare or peaked that nothing works without learning
    horizon: int  # points a replicate in the run to come


class Pilot:
    """Proposes drifts and rotations, and races them against plain points."""

    def __init__(
        self, f: Integrand, dim: int, passive: int, like: Tensor, stream: Stream, effort: Effort
    ) -> None:
        draws = power_of_two(min(max(effort.usual / 16, min(256, effort.usual)), 4096, 2**21 / dim))
        self.survey = Survey(f, dim - passive, passive, like, stream, draws, effort.usual)
        self.f, self.dim, self.effort = f, dim - passive, effort
        self.baseline = torch.empty(0)
        self.given: Tensor | None = None

    def learn(self, stratify: Stratify, given: Tensor | None) -> Plan:
        """Return the plan that did best, with its tensors on the CPU. A `given` drift is kept."""
        survey, origin = self.survey, torch.zeros(self.dim, dtype=torch.float64, device=CPU)
        self.given = None if given is None else given[: self.dim].cpu().double()
        first = sample = survey.sample(origin if self.given is None else self.given)
        common = first.values.median(0).values
        mostly_common = (first.values == common).double().mean(0) >= 0.5
        self.baseline = torch.where(mostly_common, common, 0.0)
        plain = Plan(drift=self.given, baseline=self.baseline, centre=self._mean(first))
        spread = (first.values - common).abs().amax(0)
        if spread.any() and (spread <= 100 * self.f.epsilon * common.abs()).all():
            return plain  # constant but for rounding

        scarce = self._support(first) < min(32, survey.draws / 16)
        if scarce:
            survey.limit = self.effort.most
        if scarce and mostly_common.all() and given is None:
            found = survey.search(self.baseline) or plain
            if found.drift is None:
                return found._replace(baseline=self.baseline, centre=self.baseline, jitter=True)
            sample = survey.sample(found.drift)
        if survey.left() < _LEAST_EFFORT or not self._support(sample):
            drift = sample.drift if sample.drift.any() else None
            return self._shifted(plain, sample, drift)._replace(jitter=True)

        sample, mix, gradients = survey.slopes(self._settled_drift(sample), self._scales(sample))
        survey.limit = min(survey.limit, self.f.evaluations + self.effort.usual)
        has_jumps, normal = (
            (False, None) if isinstance(self.f.f, Structured) else survey.jumps(sample)
        )
        leads = normal
        if self.dim > 1 and normal is None and (has_jumps or gradients is None):
            leads = self._stratified(sample, has_jumps, stratify)
        if gradients is None:
            drift = self._fit(sample)
            candidates: list[Candidate] = [(None, drift)]
            if leads is not None:
                candidates += [(leads, None), (leads, self._fit(sample, normal))]
        else:
            candidates = self._rotations(sample, mix, gradients, normal, leads)
        plans = [plain] + [
            self._shifted(plain, sample, d)._replace(directions=u) for u, d in candidates
        ]
        if scarce and self._support(sample) > 2 * self._support(first):
            # A plan that never sees f would show no variance, and win.
            plans = [plan for plan in plans if plan.drift is not None]
        flat = False
        if gradients is not None and not has_jumps and not scarce:
            rows = len(gradients)
            flat = levels_off(sample.points[:rows], gradients * sample.weights[:rows].sqrt())
        return self._race([plan._replace(jitter=has_jumps) for plan in plans], flat)

    def _settled_drift(self, sample: Sample) -> Tensor:
        """Move the drift until its own sample covers f."""
        for _ in range(6):
            drift = self._fit(sample)
            if (drift - sample.drift).norm() < 1.5 or self.survey.left() < 6 * self.survey.draws:
                break
            sample = self.survey.sample(drift)
        return drift

    def _stratified(self, sample: Sample, has_jumps: bool, stratify: Stratify) -> Tensor:
        """Return two directions that need no gradient."""
        drift = self._fit(sample)
        terms = self._terms(sample) @ self._scales(sample)
        start = moment_directions(sample.points - sample.drift, terms)
        if has_jumps and drift.norm() > 1:  # it points at the jump, better than a noisy regression
            start = joined(drift[:, None], start[:, 1:])
        learned = stratify(start, drift, self.survey.left() // 3)
        return start if learned is None else learned

    def _rotations(
        self,
        sample: Sample,
        mix: Tensor,
        gradients: Tensor,
        normal: Tensor | None,
        leads: Tensor | None,
    ) -> list[Candidate]:
        """Return the gradients' principal directions, without and with the drift."""
        weights = sample.weights[: len(gradients)]
        unshifted, basis = principal_directions(gradients * weights.sqrt(), normal), None
        if leads is normal:  # then these directions hold all of f, and the rest is noise
            sizes = (gradients @ unshifted[:, :4]).norm(dim=0)
            matters = sizes > 1e-3 * sizes.max()
            matters[0] = True  # even a jump's normal, which the gradient does not see
            basis = unshifted[:, :4][:, matters]
        drift = self._fit(sample, basis)
        mixed = (self._terms(sample) * mix).sum(1, keepdim=True)[: len(gradients)]
        shifted = gradients * weights - mixed * drift
        firsts = [normal] if leads is normal else [None, leads]
        return [(unshifted, None), *((principal_directions(shifted, u), drift) for u in firsts)]

    def _race(self, plans: list[Plan], flat: bool) -> Plan:
        budget = min(self.effort.usual, self.effort.most - self.f.evaluations)
        size = power_of_two(min(race.heat_size(budget), 2**20 / len(self.baseline)))
        if size < race.LEAST_SIZE:
            return plans[0]
        return race.race(self.survey.trial, plans, self.dim, size, self.effort.horizon, flat)

    def _shifted(self, plain: Plan, sample: Sample, drift: Tensor | None) -> Plan:
        return plain if drift is None else plain._replace(drift=drift, centre=self._mean(sample))

    def _fit(self, sample: Sample, basis: Tensor | None = None) -> Tensor:
        importance = self._sizes(sample).square() / sample.weights[:, 0]
        if self.given is not None or not importance.any():
            return sample.drift
        return second_moment_drift(sample.points, importance, sample.drift, basis)

    def _terms(self, sample: Sample) -> Tensor:
        return (sample.values - self.baseline) * sample.weights

    def _mean(self, sample: Sample) -> Tensor:
        return self.baseline + self._terms(sample).mean(0)

    def _scales(self, sample: Sample) -> Tensor:
        """Return factors `(outputs,)` that make all outputs count alike."""
        return output_weights(self._terms(sample).var(0)).sqrt()

    def _sizes(self, sample: Sample) -> Tensor:
        return (self._terms(sample) * self._scales(sample)).norm(dim=1)

    def _support(self, sample: Sample) -> float:
        """Return how many draws carry the mean of f."""
        return effective_size(self._sizes(sample))
