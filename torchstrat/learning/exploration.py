"""The pilot's first stages, which find the outputs of f that plain draws would miss.

They draw from normals of several widths, as scaled-sigma sampling does (Sun, Li, Liu, Luo and Gu,
2015). An output is hard if its effective sample size is a small share of the draws.
"""

import math

import torch
from torch import Tensor

from torchstrat.learning.evaluator import MOST_NUMBERS, Evaluator
from torchstrat.learning.state import PilotState, Sample
from torchstrat.runtime.memory import power_of_two
from torchstrat.sampling.mixture import Mixture
from torchstrat.sampling.normals import drift_weights
from torchstrat.sampling.sobol import MAX_DIM
from torchstrat.sampling.transform import ChangeOfVariables

# Deviations of the wide draws, each for a sixteenth of them. The last four sixteenths widen one
# axis or the diagonal, which finds a region in many dimensions without leaving the others.
_WIDTHS = (0.4, 0.75, 1.5, 1.5, 2.2, 2.2, 2.2, 2.2, 3.3, 3.3, 3.3, 5.0)
_ON_AXES, _ON_DIAGONAL, _ONE_WIDTH = 3, 1, 5.0
_PARTS = len(_WIDTHS) + _ON_AXES + _ON_DIAGONAL
_WIDE_DRAWS = (512, 1024)  # the fewest and the most: about 32 of each width
HARD_SHARE = 1 / 32  # of the draws: 8 hits in the smallest sample
_HARD_SHARE_IN_FEW = 1 / 128  # where gradients find the few directions from fewer hits
_LEVEL = 4  # deviations of f, past which its median counts as a level that f rises from
_ENOUGH_HITS = 256  # to start most chains on a hit of their own
_SEARCH_SHARES = (2 / 3, 1 / 4)  # of the budget: while there is no hit, and once there is
_SEARCH_BATCHES, _MOST_SEARCH_DRAWS = 16, 4096  # small enough for the search to stop early


def explore(f: Evaluator, drift: Tensor | None) -> PilotState:
    """Take plain and wide draws. Around a given `drift` `(dim,)`, take only plain ones."""
    near, (least, most) = f.draws, _WIDE_DRAWS
    room = min(max(near, least), most, f.left() - 2 * near, 2 * MOST_NUMBERS / f.dim)
    points, searches = f.sobol_normals(near), drift is None and f.dim < MAX_DIM
    weights = points.new_ones(near, 1)
    if drift is not None:
        points, weights = points + drift, drift_weights(points @ drift, drift)[:, None]
    if searches and room >= 2 * _PARTS:
        points = torch.cat([points, widen_draws(f.sobol_normals(power_of_two(room)))])
    values = f.explore(points, near)
    plain, median = Sample(points[:near], values[:near], weights), values[:near].median(0).values
    heights, count = f.heights(values, median), f.hints.nonzero_outputs
    share, squares = effective_share(heights[:near], weights), None
    if len(points) > near:
        ratios = _weights(points, near)
        share = share.minimum(effective_share(heights, ratios))
        squares = (heights * ratios * heights).mean(0)
        ranked = effective_share(*_in_one_dimension(heights[:, :count], near))
        share[:count] = share[:count].minimum(ranked)
    limit = _HARD_SHARE_IN_FEW if f.hints.low_dimension else HARD_SHARE
    hard = (share < limit) & heights.any(0) & searches
    # A drift suits what rises from a level, and would only add noise to the level itself.
    on_a_level = (plain.values == median).double().mean(0) >= 0.5
    baseline = median * (on_a_level | (_LEVEL * plain.values.std(0) < median.abs()))
    centre = baseline + ((plain.values - baseline) * weights).mean(0)
    varies = bool(heights.any() or (plain.values == median).all())  # or it is only rounding
    rough = varies and not f.hints.continuous
    change = ChangeOfVariables(None, drift, None, baseline, centre, jitter=rough, skewed=rough)
    return PilotState(change, plain, median, points, heights, hard, squares)


def search(f: Evaluator, state: PilotState) -> PilotState:
    """Take more wide draws, until every hard output has enough hits. Only the hits are kept."""
    points, heights, hard, budget = [state.points], [state.heights], state.hard, f.left()
    # A constant may be a rare event that has not shown yet.
    blank = state.change.jitter and not state.heights.any() and state.change.drift is None
    draws = power_of_two(min(budget / _SEARCH_BATCHES, _MOST_SEARCH_DRAWS, MOST_NUMBERS / f.dim))
    hits = torch.zeros_like(state.median)
    while draws >= _PARTS and f.dim < MAX_DIM and (hard.any() or blank):
        if budget - f.left() + draws > _SEARCH_SHARES[bool(hard.any())] * budget:
            break
        wide = widen_draws(f.normals(draws, f.dim))
        found = f.heights(f.explore(wide), state.median)
        hard = hard | (found.any(0) & ~state.heights.any(0))
        points.append(wide[found[:, hard].any(1)])
        heights.append(found[found[:, hard].any(1)])
        hits += (found > 0).sum(0)
        if hard.any() and hits[hard].min() >= _ENOUGH_HITS:
            break
    return state._replace(points=torch.cat(points), heights=torch.cat(heights), hard=hard)


def widen_draws(normals: Tensor) -> Tensor:
    """Turn a multiple of 16 `normals` `(draws, dim)` into wide draws, in place."""
    dim, parts = normals.shape[1], normals.unflatten(0, (_PARTS, -1))
    parts[: len(_WIDTHS)] *= normals.new_tensor(_WIDTHS)[:, None, None]
    on_axes, diagonal = parts[len(_WIDTHS) : -_ON_DIAGONAL].flatten(0, 1), parts[-_ON_DIAGONAL:]
    rows = torch.arange(len(on_axes), device=normals.device)
    first = int(on_axes[0, 0].abs() * 1e9)  # a random axis, so that few draws favour none
    on_axes[rows, (rows + first) % dim] *= _ONE_WIDTH
    diagonal += (_ONE_WIDTH - 1) * diagonal.mean(2, keepdim=True)
    return normals


def _weights(points: Tensor, near: int) -> Tensor:
    """Return the likelihood ratios `(draws, 1)` of `near` plain draws followed by wide ones."""
    dim, share = points.shape[1], (1 - near / len(points)) / _PARTS
    shares = points.new_tensor([near / len(points)] + [share] * len(_WIDTHS))

    def along(squares: Tensor, parts: float) -> Tensor:
        return squares * ((1 - _ONE_WIDTH**-2) / 2) + math.log(parts * share / _ONE_WIDTH)

    logs = [
        Mixture.centred(shares, points.new_tensor([1.0, *_WIDTHS]), dim).log_ratios(points),
        along(points.square(), _ON_AXES / dim),
        along(points.sum(1, keepdim=True).square() / dim, _ON_DIAGONAL),
    ]
    return torch.cat(logs, 1).logsumexp(1, keepdim=True).neg().exp()


def _in_one_dimension(heights: Tensor, near: int) -> tuple[Tensor, Tensor]:
    """Return heights and weights as if f grew along a single direction.

    In many dimensions a wide draw's true weight is almost 0, which hides a heavy tail. So each
    height's rank among the draws of its width is taken to say how far out it lies.
    """
    each = heights.new_tensor(_WIDTHS).repeat_interleave((len(heights) - near) // _PARTS)
    own = torch.cat([each.new_ones(near), each])
    widths, sizes = own[own >= 1].unique(return_counts=True)
    ranked = torch.cat([heights[: len(own)][own == x].sort(0).values for x in widths])
    ranks = ((torch.arange(int(x), device=x.device).double() + 0.5) / x for x in sizes)
    places = torch.special.ndtri(torch.cat([*ranks])) * widths.repeat_interleave(sizes)
    logs = Mixture.centred(sizes.double() / sizes.sum(), widths, 1).log_ratios(places[:, None])
    return ranked, logs.logsumexp(1, keepdim=True).neg().exp()


def effective_share(heights: Tensor, weights: Tensor) -> Tensor:
    """Return (E h)² / E h² for each output. For an event, that is its probability."""
    unit = (heights * weights).amax(0)
    terms, heights = heights * weights / unit, heights / unit
    return (terms.mean(0).square() / (terms * heights).nan_to_num(0.0).mean(0)).nan_to_num(0.0)
