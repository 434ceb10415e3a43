"""A mixture proposal for an f that plain draws would miss, built in stages.

Walkers find the regions, each region gets a normal, and rounds of draws fit it: in the few
directions that f depends on, if it has such.
"""

import torch
from torch import Tensor

from torchstrat.learning import ascent, chains, components, cross_entropy, regions, subspace
from torchstrat.learning.allocation import output_weights
from torchstrat.learning.chains import TRIES, Walkers
from torchstrat.learning.evaluator import Survey
from torchstrat.learning.exploration import Scouted, heights_of, rounding_of

LEAST_BUDGET = 512
_WALKING_SHARE = 0.45  # of the budget
_WALKERS = (32, 512)
_WALKING_ROUNDS = 32
_CLIMBING_SHARE, _FIRST_CLIMBERS = 0.2, 32  # of the budget; and those that try for gradients
_FEW = 4  # dimensions, in which a subspace would save nothing


def propose(survey: Survey, scouted: Scouted) -> cross_entropy.Proposal | None:
    """Fit the hard outputs, with at most the evaluations that `survey` has left. Return None
    if all that they hold is lost in rounding."""

    def look(points: Tensor) -> Tensor:
        return heights_of(survey, survey.explore(points), scouted.common)[:, scouted.hard].log()

    budget = _WALKING_SHARE * survey.left() / len(TRIES)
    count = int(min(max(budget / _WALKING_ROUNDS, _WALKERS[0]), _WALKERS[1], 2**20 / survey.dim))
    heights = scouted.heights[:, scouted.hard].log()
    crowd = chains.recruit(scouted.points, heights, count, survey.stream)
    if survey.f.f.surrogate is None and not survey.fragile:
        left = survey.left()
        crowd = _with_climbers(crowd, survey, scouted, look)
        budget -= (left - survey.left()) / 2 / len(TRIES)
    crowd = chains.relax(crowd, look, survey.stream, int(min(budget / count, 2 * _WALKING_ROUNDS)))
    floors = rounding_of(survey, scouted.common, scouted.common)[scouted.hard]
    space = None
    if survey.dim > _FEW and survey.left() > 8 * count and not survey.fragile:
        scales = output_weights(scouted.heights.square().mean(0)).sqrt() * scouted.hard
        gradients = survey.gradients(crowd.points, survey.mix(count, scales)).gradients
        space = subspace.find(crowd, gradients, look, survey.stream)
    crowd, seen = (crowd, look) if space is None else (space.crowd, space.look)
    fitted = regions.first_fit(crowd, seen, survey.stream, survey.left() / 4)
    found = cross_entropy.refined(fitted, crowd, seen, survey, floors.log())
    if found is None or space is None:
        return found
    return found._replace(regions=components.lifted(found.regions, space.basis))


def _with_climbers(crowd: Walkers, survey: Survey, scouted: Scouted, look: chains.Look) -> Walkers:
    """Put the last quarter of the `crowd` on the summits that gradients lead to, if f has any."""
    hard, count = scouted.hard.nonzero()[:, 0], len(crowd.points) // 4
    hits = scouted.heights[:, hard] > 0
    luck = survey.stream.uniforms(*hits.shape, dtype=crowd.steps.dtype).abs() * hits
    most = int(min(_CLIMBING_SHARE * survey.left() / ascent.COST, 2**21 / survey.dim))
    rows = hits.any(1).nonzero()[:, 0]
    rows = rows[survey.stream.uniforms(len(rows), dtype=luck.dtype).argsort()[:most]]
    points, outputs = scouted.points[rows], luck[rows].argmax(1)
    mix = torch.nn.functional.one_hot(hard[outputs], len(scouted.hard)).to(points.dtype)
    few = slice(_FIRST_CLIMBERS)
    if len(rows) <= count or survey.gradients(points[few], mix[few]).gradients is None:
        return crowd
    sample, gradients = survey.gradients(points, mix)
    if sample is None or gradients is None:
        return crowd
    excess = ((sample.values - scouted.common) * mix).sum(1)
    points = ascent.climb(points, outputs, excess.abs().log(), gradients / excess[:, None], look)
    heights = look(points)
    if not heights.isfinite().any(0).all():
        return crowd
    tops, outputs = ascent.summits(heights, count)
    steps = crowd.steps[:count] / 4
    climbers = Walkers(points[tops], outputs, heights[tops, outputs], steps, rows[tops])
    return Walkers(*(torch.cat([x[:-count], y]) for x, y in zip(crowd, climbers, strict=True)))
