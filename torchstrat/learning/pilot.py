"""Learning a plan for Sobol points from evaluations of f alone.

The stages: scout near and far; then either fit a mixture to what plain draws would miss, or
propose rotations and drifts and race them against plain points.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchstrat.learning import (
    components,
    defensive_mixture,
    exploration,
    importance_sampling,
    inflation,
    rotation,
    selection,
)
from torchstrat.learning.allocation import output_weights
from torchstrat.learning.drift import second_moment_drift
from torchstrat.learning.evaluator import Sample, Slopes, Survey
from torchstrat.learning.exploration import Scouted
from torchstrat.runtime.devices import CPU, fetch
from torchstrat.runtime.integrand import Integrand
from torchstrat.runtime.memory import power_of_two
from torchstrat.sampling.mixture import Sampler
from torchstrat.sampling.normals import Stream
from torchstrat.sampling.sobol import MAX_DIM
from torchstrat.sampling.transform import ChangeOfVariables

# Learns directions (dim, m) by stratification, given a start, a drift and a budget.
Stratify = Callable[[Tensor, Tensor, int], Tensor | None]

_SAMPLE_SHARE = 1 / 16  # of the usual effort
_SAMPLE_DRAWS = (256, 4096)
_WORTH_A_DRIFT = 0.15  # the length below which a drift changes nothing
_LEVEL = 4  # deviations of f, past which its median counts as a level
_WORTH_A_RACE = 1024  # points a replicate, below which a guided f is quicker done than raced
_MANY, _TELLING_SIZE = 32, 128  # dimensions, and the points a replicate that a heat needs in them
_REPLICATES = 8  # about how many the run to come will have


class Effort(NamedTuple):
    """What a pilot may spend, and what it prepares for."""

    usual: int  # evaluations
    most: int  # evaluations, when f is so rare or peaked that nothing works without learning
    horizon: int  # points a replicate in the run to come


class Pilot:
    """One run of the stages. `like` has the dtype and the device of the points."""

    def __init__(
        self, f: Integrand, dim: int, passive: int, like: Tensor, stream: Stream, effort: Effort
    ) -> None:
        least, most = _SAMPLE_DRAWS
        draws = max(effort.usual * _SAMPLE_SHARE, min(least, effort.usual / 2))
        draws = power_of_two(min(draws, most, 2**21 / dim))
        self.survey = Survey(f, dim - passive, passive, like, stream, draws)
        self.f, self.dim, self.effort = f, dim - passive, effort

    def learn(self, stratify: Stratify, given: Tensor | None) -> ChangeOfVariables:
        """Return the plan that did best. A `given` drift is kept as it is."""
        survey, hints = self.survey, self.f.f
        given = None if given is None else fetch(given[: self.dim])
        survey.limit = self.effort.most
        scouted = exploration.scout(survey, given)
        values = scouted.plain.values
        blind = not scouted.heights.any() and (values == scouted.common).all()
        searches, unreached = given is None and self.dim < MAX_DIM, False
        if searches and (scouted.hard.any() or (blind and not hints.continuous)):
            scouted = exploration.search(survey, scouted)
            unreached = hints.surrogate is None and bool(scouted.hard.any())
            if scouted.hard.any() and self._affords_mixture():
                if (plan := self._mixture_plan(scouted)) is not None:
                    return plan
                unreached = False  # it was all rounding

        plain = _plain_plan(scouted, given, rough=not hints.continuous)
        survey.limit = min(survey.limit, self.f.evaluations + self.effort.usual - survey.draws)
        if not scouted.heights[: len(values)].any() or survey.left() < 2 * survey.draws:
            jitter = plain.jitter and bool(blind or scouted.heights.any())
            return plain._replace(jitter=jitter, unsettled=unreached)
        raced = self._raced_plan(scouted, plain, stratify)
        return (self._second_look(scouted) if searches else None) or raced

    def _second_look(self, scouted: Scouted) -> ChangeOfVariables | None:
        """The race has had many more draws than the first look, and may have met a spike."""
        survey = self.survey
        survey.limit = self.effort.most
        if survey.scarce is None or scouted.hard.any():
            return None
        hard = survey.scarce & scouted.heights.any(0)
        if not (hard.any() and self._affords_mixture()):
            return None
        scouted = exploration.search(survey, replace(scouted, hard=hard))
        return self._mixture_plan(scouted) if self._affords_mixture() else None

    def _affords_mixture(self) -> bool:
        return self.survey.left() - self.survey.draws >= importance_sampling.LEAST_BUDGET

    def _mixture_plan(self, scouted: Scouted) -> ChangeOfVariables | None:
        survey, common = self.survey, scouted.common
        reserve = min(self.effort.usual, survey.left() // 8 + survey.draws)
        survey.limit -= reserve
        found = importance_sampling.propose(survey, scouted)
        survey.limit = min(survey.limit + reserve, self.f.evaluations + 2 * self.effort.usual)
        if found is None:
            return None

        regions, unsettled = found
        plain_matters = bool((scouted.heights.any(0) & ~scouted.hard).any())
        sampler = Sampler(components.widened(regions, 1.15), CPU)
        selector = survey.stream.normals(survey.draws, dtype=common.dtype)
        points, weights = sampler(selector, survey.normals(survey.draws))
        scales = output_weights(scouted.heights.square().mean(0)).sqrt()
        leads, gradients = rotation.spanned(regions.means, regions.shares), None
        if survey.left() >= 3 * survey.draws and self.dim > 1 and not survey.fragile:
            slopes = survey.slopes(points, weights, scales)
            has_jumps, normal = self._jumps(slopes)
            gradients = slopes.gradients
            basis = rotation.active_directions(gradients, normal, has_jumps)
            if basis is not None:
                regions, leads = components.confined(regions, basis), basis
        if gradients is not None:
            leads = rotation.principal_directions(rotation.evened(gradients), leads)
        return ChangeOfVariables(
            directions=leads,
            baseline=common,
            centre=common,
            jitter=not self.f.f.continuous,
            mixture=defensive_mixture.defended(regions, plain_matters, survey.fragile),
            unsettled=unsettled,
        )

    def _raced_plan(
        self, scouted: Scouted, plain: ChangeOfVariables, stratify: Stratify
    ) -> ChangeOfVariables:
        survey, first, given = self.survey, scouted.plain, plain.drift
        assert plain.baseline is not None
        baseline, origin = plain.baseline, first.points.new_zeros(self.dim)
        start = _fitted_drift(first, baseline, origin) if given is None else given
        points, weights = exploration.shifted(survey.normals(survey.draws), start)
        slopes = survey.slopes(points, weights, _scales(first, baseline))
        sample, gradients = slopes.sample, slopes.gradients
        drift = (
            start if sample is None or given is not None else _fitted_drift(sample, baseline, start)
        )
        has_jumps, normal = self._jumps(slopes)

        leads = normal
        if self.dim > 1 and normal is None and gradients is None:
            seen = sample or first
            terms = _terms(seen, baseline) @ _scales(seen, baseline)
            leads = rotation.moment_directions(seen.points - seen.points.mean(0), terms)
            if has_jumps and drift.norm() > 1:  # it points at the jump, better than a regression
                leads = rotation.joined(drift[:, None], leads[:, 1:])
            learned = stratify(leads, drift, survey.left() // 3)
            leads = leads if learned is None else learned
        shift = drift if given is None and drift.norm() > _WORTH_A_DRIFT else None
        plain = plain._replace(skewed=has_jumps)
        # With stretched tails a hidden jump could tie the replicates, and the jitter costs little.
        rotations = rotation.candidates(gradients, weights, leads, has_jumps)
        challengers = [plain._replace(directions=directions) for directions in rotations]
        if not challengers or (
            self.dim <= selection.FEW and self.f.f.surrogate is None and self.dim > 1
        ):
            challengers.append(plain)

        found = rotation.Spectrum()
        if gradients is not None:
            rows = len(gradients)
            found = rotation.spectrum(
                points[:rows], gradients * weights[:rows].sqrt(), rotations[0]
            )
        flat = found.flat and not has_jumps and self.f.f.surrogate is None
        found = found._replace(flat=flat, dominated=found.dominated and not has_jumps)
        return self._race(scouted, plain._replace(jitter=has_jumps), challengers, shift, found)

    def _race(
        self,
        scouted: Scouted,
        simplest: ChangeOfVariables,
        challengers: list[ChangeOfVariables],
        drift: Tensor | None,
        spectrum: rotation.Spectrum,
    ) -> ChangeOfVariables:
        survey, horizon, trusted = self.survey, self.effort.horizon, self.f.f.surrogate is not None
        flat, concentrated, dominated = spectrum
        assert simplest.baseline is not None
        # Where f is not mostly at one value, it is off its baseline everywhere.
        hits = scouted.points[scouted.heights.any(1)]

        def tame(plan: ChangeOfVariables, count: int) -> ChangeOfVariables:
            keep_drift = simplest.drift is not None
            return inflation.tamed(plan, count, hits, _REPLICATES * horizon, keep_drift)

        def tail_errors(plan: ChangeOfVariables) -> Tensor:
            return inflation.tail_errors(survey.explore, plan, self.dim, horizon)

        budget = min(self.effort.usual, self.effort.most - self.f.evaluations - 64)
        size = selection.heat_size(budget, len(challengers) + 1 + flat, trusted)
        size = power_of_two(min(size, 2**18 / len(simplest.baseline), 2**19 / self.dim))
        # In many dimensions short heats are mostly noise, and the gradients say more.
        least = _TELLING_SIZE if self.dim > _MANY and concentrated else selection.LEAST_SIZE
        if size < least or (trusted and horizon < _WORTH_A_RACE):
            few = self.dim <= selection.FEW
            if flat or not (trusted or few or concentrated):
                return simplest
            tames = few or dominated or (trusted and self.dim <= _MANY)
            return (
                tame(challengers[0], self.dim if few else 1)
                if tames and not survey.fragile
                else challengers[0]
            )
        course = selection.Course(
            survey.trials, tame, tail_errors, self.dim, horizon, flat, concentrated, trusted
        )
        return selection.race(course, simplest, challengers, drift, size)

    def _jumps(self, slopes: Slopes) -> tuple[bool, Tensor | None]:
        continuous = self.f.f.continuous
        if continuous is None and slopes.sample is not None:
            return self.survey.jumps(slopes.sample)
        return not continuous, None


def _plain_plan(scouted: Scouted, given: Tensor | None, rough: bool) -> ChangeOfVariables:
    values, common = scouted.plain.values, scouted.common
    mostly_common = (values == common).double().mean(0) >= 0.5
    # A drift suits what rises from a level, and would only add noise to the level itself.
    on_a_level = mostly_common | (_LEVEL * values.std(0) < common.abs())
    baseline = torch.where(on_a_level, common, 0.0)
    centre = baseline + _terms(scouted.plain, baseline).mean(0)
    return ChangeOfVariables(
        drift=given, baseline=baseline, centre=centre, jitter=rough, skewed=rough
    )


def _terms(sample: Sample, baseline: Tensor) -> Tensor:
    return (sample.values - baseline) * sample.weights


def _scales(sample: Sample, baseline: Tensor) -> Tensor:
    """Return factors `(outputs,)` that make all outputs count alike."""
    return output_weights(_terms(sample, baseline).var(0)).sqrt()


def _fitted_drift(sample: Sample, baseline: Tensor, start: Tensor) -> Tensor:
    """Return the drift that suits `sample`, which was drawn around `start`."""
    sizes = (_terms(sample, baseline) * _scales(sample, baseline)).norm(dim=1)
    importance = sizes.square() / sample.weights[:, 0]
    return second_moment_drift(sample.points, importance, start) if importance.any() else start
