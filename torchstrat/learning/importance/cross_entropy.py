"""The cross-entropy method, which moves each component of a mixture to its region of f.

Each iteration draws from the mixture and fits it to the weighted draws (Rubinstein, 1997; Cappé,
Douc, Guillin, Marin and Robert, 2008). The weights are tempered until enough are effective.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchstrat.learning.allocation import effective_size
from torchstrat.learning.evaluator import MOST_NUMBERS, Evaluator
from torchstrat.learning.importance import components
from torchstrat.learning.importance.chains import arrived, log_heights
from torchstrat.learning.importance.clustering import MOST_COMPONENTS, components_of
from torchstrat.learning.importance.defensive_mixture import defensive_mixture
from torchstrat.learning.importance.partition import gaussian_clusters
from torchstrat.learning.importance.reach import PROBES
from torchstrat.learning.state import Chains, PilotState
from torchstrat.sampling.mixture import Mixture

_ITERATIONS = (10, 24)  # that the budget should allow, and the most
_DRAWS = (256, 8192)  # the fewest and the most in an iteration
_COMPONENT_DRAWS, _DRAWS_A_DIM = (64, 512), 24  # the fewest that are worth a fit, and enough
_KEPT_SHARE, _MOST_KEPT = 0.15, 0.4  # of the hits, that tempering keeps effective; and if few
_MEMORY = 0.6  # the weight of earlier iterations in the share of a region
_LOST, _ARRIVED, _SETTLED = 0.2, 0.5, 0.7  # tempering exponents, which near 1 as a fit gets there
_NEGLIGIBLE = 1e-10  # the share of every output below which a settled region is dropped
_BELONGS, _FORGOTTEN = 0.05, 1e-3  # of a draw: that a region must own; and that is worth keeping
_STRAY, _LEFT_OUT = 6.0, 7.5  # log weights of a chain: for a new component, and for doubt
_UNDERRATED = 10
_NEW_SHARE = 0.02  # of new components, until they have had draws


class _Region(NamedTuple):
    """A `component`; its hits so far, whose `weights` sum to their effective number; and the
    `exponent` that the last weights were tempered with."""

    component: Mixture
    first_mean: Tensor
    points: Tensor
    weights: Tensor
    exponent: float = 0.0


def cross_entropy(f: Evaluator, state: PilotState) -> PilotState:
    """Iterate until two in a row need little tempering. Chains that the mixture leaves out get new
    components. Drop the mixture if all that the hard outputs hold is lost in rounding."""
    assert state.mixture is not None and state.chains is not None
    mixture, regions, settled = state.mixture, _regions(state.mixture), 0
    means = floors = f.rounding(state.median, state.median)[state.hard].log()
    draws = _draws(f, *mixture.means.shape)
    for _ in range(_ITERATIONS[1]):
        if not 0 < draws <= f.left() - PROBES * bool(settled) or settled == 2:
            break
        regions, mixture, means = _iterate(f, state, regions, mixture, draws, floors)
        exponents = sorted(x.exponent for x in regions)
        if exponents[0] > _SETTLED and (means <= floors).all():
            return state._replace(mixture=None)
        # Of many regions, one in ten may fall a little short by chance.
        there = exponents[len(regions) // 10] > _SETTLED and exponents[0] > _LOST
        settled = settled + 1 if there else 0
        strays = state.chains.pick(left_out(mixture, state.chains, means, _STRAY))
        room = f.left() >= 2 * draws and len(regions) < MOST_COMPONENTS
        if room and len(strays.points) and exponents[len(regions) // 2] > _LOST:
            new = components_of(strays, gaussian_clusters(strays.points, arrived(strays)).labels)
            regions, settled = regions + _regions(new), 0
            mixture = Mixture.joined([mixture, new._replace(shares=_NEW_SHARE * new.shares)])
    # A region that was not reached may hold many times its share, and a peak that is left out any.
    lost = mixture.shares[[x.exponent < _LOST for x in regions]].sum()
    missed = state.chains.outputs[left_out(mixture, state.chains, means, _LEFT_OUT)]
    hard = (means.exp() * _UNDERRATED * lost * (means > floors)).index_fill(0, missed, torch.inf)
    unreached = (0 * state.median).masked_scatter(state.hard, hard)
    change = state.change._replace(unreached=unreached)
    return state._replace(mixture=mixture, means=means.exp(), change=change)


def left_out(mixture: Mixture, chains: Chains, means: Tensor, limit: float) -> Tensor:
    """Say which chains stand where a draw of the `mixture` would have a log weight over `limit`,
    relative to the log `means` `(hard outputs,)`."""
    ratios = defensive_mixture(mixture, 1, 1.0).log_ratios(chains.points).logsumexp(1)
    logs = chains.log_heights - means[chains.outputs] - ratios
    # While the fit is poor, so is the mean, and even the lowest quarter of the weights are large.
    return (logs > limit + logs.quantile(0.25).clamp(min=0)) & arrived(chains)


def _draws(f: Evaluator, count: int, dim: int) -> int:
    usual, (least, enough) = f.left() / _ITERATIONS[0], _COMPONENT_DRAWS
    draws = min(max(count * max(enough, _DRAWS_A_DIM * dim), usual / 3), usual)
    draws = max(draws, min(count * least, 3 * usual), min(f.left(), _DRAWS[0]))
    return int(min(draws, _DRAWS[1], 2 * MOST_NUMBERS / f.dim))


def _regions(mixture: Mixture) -> list[_Region]:
    empty = mixture.means[:0], mixture.rest[:0]
    return [_Region(mixture.pick([i]), mean, *empty) for i, mean in enumerate(mixture.means)]


def _iterate(
    f: Evaluator, state: PilotState, regions: list[_Region], old: Mixture, draws: int, floor: Tensor
) -> tuple[list[_Region], Mixture, Tensor]:
    """Draw from each component alike. Return the new regions, their mixture, and the log means of
    the hard outputs, no lower than their `floor`."""
    (count, dim), even = old.means.shape, old._replace(shares=0 * old.shares + 1 / len(regions))
    points = even.place(f.normals(draws, dim), torch.arange(draws, device=floor.device) % count)
    ratios = even.log_ratios(points)
    logs = log_heights(f, state, points) - ratios.logsumexp(1, keepdim=True)
    means = (logs.logsumexp(0) - math.log(draws)).maximum(floor)
    logs = (logs - means.nan_to_num(neginf=0.0)).logsumexp(1)  # each output in units of its mean
    belonging = ratios.log_softmax(1)
    shares = (logs[:, None] + belonging).logsumexp(0).softmax(0).nan_to_num(1 / count)
    earlier = floor.new_tensor([_MEMORY * (x.exponent > _LOST) for x in regions])
    shares = shares.lerp(old.shares, earlier).clamp(min=1e-300)
    regions = [_refit(x, points, own, logs) for x, own in zip(regions, belonging.T, strict=True)]
    kept = [i for i, x in enumerate(regions) if shares[i] > _NEGLIGIBLE or x.exponent < 1]
    mixture = Mixture.joined([x.component for x in regions])._replace(shares=shares / shares.sum())
    return [regions[i] for i in kept], mixture.pick(kept), means


def _refit(region: _Region, points: Tensor, belonging: Tensor, logs: Tensor) -> _Region:
    """Fit a region to `points`, given the logs `(draws,)` of its share in each and of the weights.
    Earlier hits count for as much as its last exponent says that it had arrived."""
    own = (belonging > math.log(_BELONGS)) & logs.isfinite()
    if not (hits := int(own.sum())):
        return region._replace(exponent=0.0)
    earlier = min(1.0, region.exponent / _ARRIVED) ** 2 * region.weights
    exponents = torch.logspace(0, -12, 25, base=2, dtype=logs.dtype, device=logs.device)
    shares = (belonging[own] + exponents[:, None] * logs[own]).softmax(1)
    sizes = shares.square().sum(1).reciprocal()
    lacking = min(2 * components.LEAST_DRAWS - float(earlier.sum()), _MOST_KEPT * hits)
    wanted = min(max(_KEPT_SHARE * hits, lacking, 3), 2 * _MOST_KEPT * float(sizes[-1]))
    index = int((sizes >= wanted).nonzero()[0])
    weights = torch.cat([earlier, shares[index] * sizes[index]])
    kept = weights > _FORGOTTEN
    points, weights = torch.cat([region.points, points[own]])[kept], weights[kept]
    fitted = components.fit(points, weights / weights.sum(), region.component)
    # In many dimensions the mean's move is mostly noise, so it is shrunk (James and Stein, 1961).
    move = fitted.means - region.first_mean
    noise = max(move.numel() - 2, 0) * fitted.rest**2 / effective_size(weights)
    mean = fitted.means - move * (noise / move.square().sum()).nan_to_num(1.0).clamp(max=1)
    fitted = fitted._replace(means=mean)
    return _Region(fitted, region.first_mean, points, weights, float(exponents[index]))
