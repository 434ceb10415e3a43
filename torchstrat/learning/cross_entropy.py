"""Rounds of tempered cross-entropy, which move each component to its region of f.

The walkers stay where they are, as witnesses: one that the mixture leaves out gets a component.
"""

import math
from statistics import median
from typing import NamedTuple

import torch
from torch import Tensor

from torchstrat.learning import components, defensive_mixture
from torchstrat.learning.chains import Look, Walkers
from torchstrat.learning.clustering import unshadowed
from torchstrat.learning.components import Region
from torchstrat.learning.evaluator import Survey
from torchstrat.learning.regions import MOST_REGIONS, clustered, started
from torchstrat.sampling.mixture import Mixture

_ROUND_DRAWS = (256, 8192)
_REGION_DRAWS = 64  # the fewest in a round that are worth a fit
_CLOUD = 8  # strays, that are surely a region
_ELSEWHERE = 0.4  # a cosine
_HOPELESS = 0.2  # the width down to which a component with no hits is halved
_LEAST_ROUNDS, _MOST_ROUNDS = 10, 24
_MEMORY = 0.6  # the weight of earlier rounds in the mass of a region
_SETTLED, _LOST = 0.7, 0.2  # powers of the weights: that of a fit that is there, and that is far
_STRAY, _LEFT_OUT = 6.0, 7.5  # log weights of a walker: for a new component, and for a warning
_NEGLIGIBLE = -23.0  # the log share of every output below which a settled region is dropped
_STARVED, _NEIGHBOUR = 100, 1.5  # with fewer hits, a component yields to one within that distance


class Proposal(NamedTuple):
    """The fitted `regions`, with their shares of f, and whether the fit was still `unsettled`."""

    regions: Mixture
    unsettled: bool


class _Fit(NamedTuple):
    """The `regions`; the log `masses` that each holds of f, with every output in units of its own
    mean; and the log `means` of the hard outputs, no lower than their rounding."""

    regions: list[Region]
    masses: Tensor
    means: Tensor

    def pick(self, which: list[int]) -> "_Fit":
        return _Fit([self.regions[i] for i in which], self.masses[which], self.means)

    def mixture(self) -> Mixture:
        joined = Mixture.joined([x.component for x in self.regions])
        return joined._replace(shares=self.masses.softmax(0))


def refined(
    first: list[Mixture], crowd: Walkers, look: Look, survey: Survey, floors: Tensor
) -> Proposal | None:
    """Run rounds until two in a row need no tempering. Return None if the means are all below
    their log `floors`, and so lost in rounding."""
    dim, most = crowd.points.shape[1], min(_ROUND_DRAWS[1], 2**22 / survey.dim)
    usual, least = survey.left() / _LEAST_ROUNDS, min(max(survey.left(), 32), _ROUND_DRAWS[0])
    fit, calm = _Fit([*map(Region.starting, first)], floors.new_zeros(len(first)), floors), 0
    for _ in range(_MOST_ROUNDS):
        count = len(fit.regions)
        wanted = min(max(count * max(512, 24 * dim), survey.left() / 32), usual)
        wanted = max(wanted, min(count * _REGION_DRAWS, 3 * usual))
        draws = int(max(least, min(wanted, most)))
        if draws > survey.left() or calm == 2:
            break
        fit = _survivors(_round(fit, look, survey, draws, floors), crowd)
        powers = sorted(x.power for x in fit.regions)
        if powers[0] > _SETTLED and (fit.means <= floors).all():
            return None
        # Of many regions, one in ten may fall a little short by chance.
        there = powers[len(powers) // 10] > _SETTLED and powers[0] > _LOST
        calm = calm + 1 if there and len(powers) == count else 0
        if survey.left() >= 2 * draws:
            groups = _births(fit, crowd)[: MOST_REGIONS - count]
            born = started(groups, look, survey.stream, draws / 2)
            fit, calm = (_joined_by(fit, born), 0) if born else (fit, calm)
    pairs = zip(fit.regions, fit.masses, strict=True)
    lost = any(x.power < _LOST and mass > _NEGLIGIBLE / 2 for x, mass in pairs)
    return Proposal(fit.mixture(), lost or bool(_missing(fit, crowd, _LEFT_OUT)))


def _round(last: _Fit, look: Look, survey: Survey, draws: int, floors: Tensor) -> _Fit:
    """Draw from each component, a third of the time much wider, and fit it again."""
    close = last.mixture()
    count, dim = close.means.shape
    both = Mixture.joined([close, components.widened(close, 2.5)])
    both = both._replace(shares=floors.new_tensor([2, 1]).repeat_interleave(count) / 3 / count)
    turn = torch.arange(draws, device=floors.device)
    labels = turn % count + count * (turn // count % 3 == 2)
    points = both.place(survey.stream.normals(draws, dim, dtype=floors.dtype), labels)
    ratios = both.log_ratios(points).unflatten(1, (2, -1)).logsumexp(1)
    belonging, whole, logs = ratios.log_softmax(1), ratios.logsumexp(1), look(points)
    means = ((logs - whole[:, None]).logsumexp(0) - math.log(draws)).maximum(floors)
    heights = (logs - means.nan_to_num(neginf=0.0)).logsumexp(1)
    pairs = zip(last.regions, belonging.T, strict=True)
    regions = [components.refit(old, points, own, heights, whole) for old, own in pairs]
    masses = ((heights - whole)[:, None] + belonging).logsumexp(0).softmax(0).nan_to_num(1 / count)
    # As with the hits, earlier rounds count once a region has arrived.
    earlier = floors.new_tensor([_MEMORY * (x.power > _LOST) for x in last.regions])
    return _Fit(regions, masses.lerp(close.shares, earlier).log().clamp(min=-1e4), means)


def _survivors(fit: _Fit, crowd: Walkers) -> _Fit:
    """Drop what has found nothing, what is starved of hits beside a heavier component, and
    what is lost while the others would serve every walker, even if f were at its highest there."""
    regions, masses, means = fit
    order = masses.argsort(descending=True).tolist()
    order = [i for i in order if masses[i] > _NEGLIGIBLE or regions[i].power < 1]
    order = [i for i in order if regions[i].hits or regions[i].component.rest > _HOPELESS] or order
    there = [i for i in order if regions[i].power > _LOST]
    if 0 < len(there) < len(order):
        hopeful = crowd._replace(heights=crowd.highest(crowd.heights))
        logs = defensive_mixture.log_weights(fit.pick(there).mixture(), hopeful, means)
        order = order if (logs > _STRAY * crowd.spread()).any() else there
    centres = torch.cat([regions[i].component.means for i in order])
    hits, sizes = centres.new_tensor([(regions[i].hits, regions[i].weights.sum()) for i in order]).T
    blur = centres.shape[1] / sizes.clamp(min=_STARVED / 4)  # of the square of a distance
    near = torch.cdist(centres, centres).square() - blur - blur[:, None] < _NEIGHBOUR**2
    crowded = near & ((hits < _STARVED) | (blur > 1))[:, None]
    return fit.pick([order[i] for i in unshadowed(crowded)])


def _missing(fit: _Fit, crowd: Walkers, limit: float) -> list[Walkers]:
    """Return the clouds of walkers whose log weights exceed `limit`.

    A few may only show the noise of the fit, or stand in a tail with no mass. So they make one
    cloud at most, and only if they have arrived.
    """
    logs = defensive_mixture.log_weights(fit.mixture(), crowd, fit.means)
    # While the fit is poor, so is the mean, and all weights are large.
    strays = logs > limit * crowd.spread() + logs.quantile(0.25).clamp(min=0)
    count, arrived = int(strays.sum()), strays & crowd.arrived()
    found = clustered(crowd.pick(strays)) if count >= _CLOUD else []
    sure = [x for x in found if len(x.points) >= _CLOUD]
    return sure or (clustered(crowd.pick(arrived))[:1] if arrived.any() else [])


def _births(fit: _Fit, crowd: Walkers) -> list[Walkers]:
    """While most components are on their way, a new one must lie well away from them all."""
    born = _missing(fit, crowd, _STRAY)
    if median(x.power for x in fit.regions) > 2 * _LOST:
        return born
    means = fit.mixture().means
    return [x for x in born if torch.cosine_similarity(x.points.mean(0), means).max() < _ELSEWHERE]


def _joined_by(fit: _Fit, born: list[Mixture]) -> _Fit:
    masses = torch.cat([fit.masses, fit.masses.new_full((len(born),), -4)])
    return _Fit([*fit.regions, *map(Region.starting, born)], masses, fit.means)
