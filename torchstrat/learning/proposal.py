"""A mixture proposal for an f that plain draws would miss, built in stages.

Walkers find the regions, each region gets a normal, and rounds of tempered cross-entropy fit it.
Then defensive components are added, which bound the weights.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchstrat.learning import components, walkers
from torchstrat.learning.allocation import round_counts
from torchstrat.learning.scouting import Scouted, heights_of, rounding_of
from torchstrat.learning.survey import Survey
from torchstrat.learning.walkers import MOST_REGIONS, TRIES, Walkers
from torchstrat.sampling.mixture import Mixture

LEAST_BUDGET = 512
_WALKING_SHARE = 0.45  # of the budget
_WALKERS = (32, 512)
_WALKING_ROUNDS = 32
_ROUND_DRAWS = (256, 8192)
_MOST_ROUNDS = 24
_SETTLED, _LOST = 0.7, 0.2  # powers of the weights: that of a fit that is there, and that is far
_UNEXPLAINED = 8.0  # the log weight, over the mean, past which a walker gets a new component
_NEGLIGIBLE = -23.0  # the log share of every output below which a settled region is dropped
_STARVED, _NEIGHBOUR = 100, 1.5  # with fewer hits, a component yields to one within that distance
_SLOTS = 128  # shares are whole numbers of these
_PLAIN_SLOTS, _WIDE_SLOTS, _COVER_SHARE = 8, 8, 0.3


class Proposal(NamedTuple):
    """The fitted `regions`, with their shares of f, and whether the fit was still `unsettled`."""

    regions: Mixture
    unsettled: bool


def propose(survey: Survey, scouted: Scouted) -> Proposal | None:
    """Fit the hard outputs, with at most the evaluations that `survey` has left. Return None
    if all that they hold is lost in rounding."""

    def look(points: Tensor) -> Tensor:
        return heights_of(survey, survey.explore(points), scouted.common)[:, scouted.hard].log()

    budget = _WALKING_SHARE * survey.left() / len(TRIES)
    count = int(min(max(budget / _WALKING_ROUNDS, _WALKERS[0]), _WALKERS[1], 2**20 / survey.dim))
    heights = scouted.heights[:, scouted.hard].log()
    crowd = walkers.recruit(scouted.points, heights, count, survey.stream)
    crowd = walkers.relax(crowd, look, survey.stream, int(min(budget / count, 2 * _WALKING_ROUNDS)))
    floors = rounding_of(survey, scouted.common, scouted.common)[scouted.hard]
    labels = walkers.regions(crowd, look, survey.stream, survey.left() / 8)
    return _refined(_first_fit(crowd, labels), crowd, look, survey, floors.log())


def defended(regions: Mixture, plain_matters: bool, fragile: bool) -> Mixture:
    """Return the mixture to draw from. Each region has a close fit and a cover no narrower than
    the normal; plain draws bound all weights, and wide ones watch for regions that were missed.

    Args:
        plain_matters: Some output is not hard, and lives on the plain draws.
        fragile: f fails far out, so there must be no wide draws.
    """
    dim, reach = regions.means.shape[1], float(regions.means.square().sum(1).min())
    wide = 1.0 if fragile else (1 + max(reach, 4) / dim) ** 0.5
    slots = regions.rest.new_tensor([_PLAIN_SLOTS * (4 if plain_matters else 1), _WIDE_SLOTS])
    parts = [components.widened(regions, 1.15), components.widened(regions, torch.inf)]
    # A small region is worth more than its share, as its error does not shrink with its mass alone.
    wanted = torch.cat(
        [(1 - _COVER_SHARE) * regions.shares**0.7, _COVER_SHARE * regions.shares**0.7]
    )
    counts = round_counts(wanted, _SLOTS - int(slots.sum()) - len(wanted)) + 1
    whole = Mixture.joined([*parts, Mixture.round(slots, slots.new_tensor([1.0, wide]), dim)])
    return whole._replace(shares=torch.cat([counts.to(slots.dtype), slots]) / _SLOTS)


def _first_fit(crowd: Walkers, labels: Tensor) -> list[Mixture]:
    fitted = []
    for label in range(int(labels.max()) + 1):
        points = crowd.points[labels == label]
        start = _around(points.mean(0), crowd.steps[labels == label].median())
        fitted.append(components.fit(points, points.new_ones(len(points)) / len(points), start))
    return fitted


def _around(centre: Tensor, step: Tensor) -> Mixture:
    """A walker's best step is about 2.4/√dim of the width of its region."""
    return components.ball(centre, min(1.0, float(step) * max(len(centre) ** 0.5 / 2.4, 1.0)))


class _Round(NamedTuple):
    """The `refits` of some components; their log shares of f, `masses`; and the log `means` of the
    hard outputs."""

    refits: list[components.Refit]
    masses: Tensor
    means: Tensor


def _refined(
    fitted: list[Mixture], crowd: Walkers, look: walkers.Look, survey: Survey, floors: Tensor
) -> Proposal | None:
    """Run rounds until two in a row need no tempering. `floors` are the logs of the means that
    would be lost in rounding."""
    most = min(_ROUND_DRAWS[1], 2**22 / survey.dim)
    masses, powers, calm = crowd.steps.new_zeros(len(fitted)), [0.0] * len(fitted), 0
    for _ in range(_MOST_ROUNDS):
        wanted = max(len(fitted) * max(512, 24 * survey.dim), survey.left() / 32)
        draws = int(max(_ROUND_DRAWS[0], min(wanted, survey.left() / 6, most)))
        if draws > survey.left() or calm == 2:
            break
        found = _round(fitted, look, survey, draws, floors)
        if min(x.power for x in found.refits) > _SETTLED and (found.means < floors).all():
            return None
        kept = _survivors(found)
        fitted, powers = (
            [found.refits[i].component for i in kept],
            [found.refits[i].power for i in kept],
        )
        masses = found.masses[kept]
        calm = calm + 1 if min(powers) > _SETTLED and len(kept) == len(found.refits) else 0
        regions = Mixture.joined(fitted)._replace(shares=masses.softmax(0))
        stray = (
            _stray(crowd, defended(regions, False, False), found.means.maximum(floors))
            if calm
            else None
        )
        if stray is not None and len(fitted) < MOST_REGIONS and survey.left() > 3 * draws:
            fitted.append(_around(crowd.points[stray], crowd.steps[stray]))
            masses, powers, calm = torch.cat([masses, masses.new_full((1,), -4)]), [*powers, 0.0], 0
    unsettled = any(p < _LOST and m > _NEGLIGIBLE / 2 for p, m in zip(powers, masses, strict=True))
    return Proposal(Mixture.joined(fitted)._replace(shares=masses.softmax(0)), unsettled)


def _round(
    fitted: list[Mixture], look: walkers.Look, survey: Survey, draws: int, floors: Tensor
) -> _Round:
    """Draw from each component, a third of the time much wider, and fit it again."""
    close, count = Mixture.joined(fitted), len(fitted)
    both = Mixture.joined([close, components.widened(close, 2.5)])
    both = both._replace(shares=torch.cat([2 * close.shares, close.shares]) / 3 / count)
    turn = torch.arange(draws, device=floors.device)
    labels = turn % count + count * (turn // count % 3 == 2)
    points = both.place(survey.stream.normals(draws, survey.dim, dtype=floors.dtype), labels)
    ratios = both.log_ratios(points).unflatten(1, (2, -1)).logsumexp(1)
    belonging = ratios.log_softmax(1)
    logs = look(points) - ratios.logsumexp(1, keepdim=True)
    means = logs.logsumexp(0) - math.log(draws)
    # Each output counts alike: in units of its own mean.
    log_weights = (logs - means.maximum(floors).nan_to_num(neginf=0.0)).logsumexp(1)
    masses = (log_weights[:, None] + belonging).logsumexp(0).log_softmax(0)
    pairs = zip(belonging.T, fitted, strict=True)
    refits = [components.refit(points, own, log_weights, old) for own, old in pairs]
    return _Round(refits, masses.nan_to_num(0.0, neginf=-1e4), means)


def _survivors(found: _Round) -> list[int]:
    """Drop what has settled on nothing, and what is starved of hits beside a heavier component."""
    kept: list[int] = []
    for index in found.masses.argsort(descending=True).tolist():
        component, power, hits = found.refits[index]
        gaps = ((found.refits[i].component.means - component.means).norm() for i in kept)
        crowded = hits < _STARVED and any(gap < _NEIGHBOUR for gap in gaps)
        if not crowded and (found.masses[index] > _NEGLIGIBLE or power < 1):
            kept.append(index)
    return kept


def _stray(crowd: Walkers, mixture: Mixture, means: Tensor) -> int | None:
    """Return a walker where `mixture` is far too thin for f, whose log `means` are given."""
    logs = crowd.heights - means[crowd.outputs] - mixture.log_ratios(crowd.points).logsumexp(1)
    return int(logs.argmax()) if logs.max() > _UNEXPLAINED else None
