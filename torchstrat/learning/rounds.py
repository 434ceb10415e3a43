"""Rounds of tempered cross-entropy, which move each component to its region of f.

The walkers stay where they are, as witnesses: one that the mixture leaves out gets a component.
"""

import math
from statistics import median
from typing import NamedTuple

import torch
from torch import Tensor

from torchstrat.learning import components, defence
from torchstrat.learning.clouds import unshadowed
from torchstrat.learning.components import Region
from torchstrat.learning.regions import MOST_REGIONS, clustered
from torchstrat.learning.survey import Survey
from torchstrat.learning.walkers import Look, Walkers
from torchstrat.sampling.mixture import Mixture

_ROUND_DRAWS = (256, 8192)
_REGION_DRAWS = 64  # the fewest in a round that are worth a fit
_DRAWS_A_DIM = 3  # in a round, that a new region needs to find its way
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

    def strays(self, crowd: Walkers, limit: float) -> Tensor:
        """Say which walkers stand where the mixture is far too thin for f."""
        logs = defence.log_weights(self.mixture(), crowd, self.means)
        # While the fit is poor, so is the mean, and all weights are large.
        return logs > limit * crowd.spread() + logs.quantile(0.25).clamp(min=0)


def refined(
    first: list[Mixture], crowd: Walkers, look: Look, survey: Survey, floors: Tensor
) -> Proposal | None:
    """Run rounds until two in a row need no tempering. Return None if the means are all below
    their log `floors`, and so lost in rounding."""
    dim, most = crowd.points.shape[1], min(_ROUND_DRAWS[1], 2**22 / survey.dim)
    usual = survey.left() / _LEAST_ROUNDS
    fit, calm = _Fit([*map(Region.starting, first)], floors.new_zeros(len(first)), floors), 0
    for _ in range(_MOST_ROUNDS):
        count = len(fit.regions)
        wanted = min(max(count * max(512, 24 * dim), survey.left() / 32), usual)
        wanted = max(wanted, min(count * _REGION_DRAWS, 3 * usual))
        draws = int(max(_ROUND_DRAWS[0], min(wanted, most)))
        if draws > survey.left() or calm == 2:
            break
        fit = _survivors(_round(fit, look, survey, draws, floors), crowd)
        powers = sorted(x.power for x in fit.regions)
        if powers[0] > _SETTLED and (fit.means <= floors).all():
            return None
        # Of many regions, one in ten may fall a little short by chance.
        there = powers[len(powers) // 10] > _SETTLED and powers[0] > _LOST
        calm = calm + 1 if there and len(powers) == count else 0
        room = min(max(1, draws // (_DRAWS_A_DIM * dim) - count), MOST_REGIONS - count)
        if room and median(powers) > 2 * _LOST and survey.left() >= 2 * draws:
            strays = fit.strays(crowd, _STRAY)
            if strays.any():
                fit, calm = _joined_by(fit, clustered(crowd.pick(strays))[:room]), 0
    pairs = zip(fit.regions, fit.masses, strict=True)
    lost = any(x.power < _LOST and mass > _NEGLIGIBLE / 2 for x, mass in pairs)
    return Proposal(fit.mixture(), lost or bool(fit.strays(crowd, _LEFT_OUT).any()))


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
    """Drop what has settled on nothing, what is starved of hits beside a heavier component, and
    what is lost while the others would serve every walker, even if f were at its highest there."""
    regions, masses, means = fit
    order = masses.argsort(descending=True).tolist()
    order = [i for i in order if masses[i] > _NEGLIGIBLE or regions[i].power < 1]
    there = [i for i in order if regions[i].power > _LOST]
    if 0 < len(there) < len(order):
        hopeful = crowd._replace(heights=crowd.highest(crowd.heights))
        logs = defence.log_weights(fit.pick(there).mixture(), hopeful, means)
        order = order if (logs > _STRAY * crowd.spread()).any() else there
    centres = torch.cat([regions[i].component.means for i in order])
    starved = centres.new_tensor([regions[i].hits for i in order]) < _STARVED
    crowded = starved[:, None] & (torch.cdist(centres, centres) < _NEIGHBOUR)
    return fit.pick([order[i] for i in unshadowed(crowded)])


def _joined_by(fit: _Fit, born: list[Mixture]) -> _Fit:
    masses = torch.cat([fit.masses, fit.masses.new_full((len(born),), -4)])
    return _Fit([*fit.regions, *map(Region.starting, born)], masses, fit.means)
