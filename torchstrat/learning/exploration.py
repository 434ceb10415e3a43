"""The pilot's first stage: look near and far, and say which outputs plain draws would miss."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchstrat.learning.evaluator import Sample, Survey
from torchstrat.runtime.memory import power_of_two
from torchstrat.sampling.mixture import Mixture

# Deviations of the far draws, each for a sixteenth of them. The last four sixteenths widen a
# single line instead, which is what finds a region in many dimensions without leaving the others.
_LADDER = (0.4, 0.75, 1.5, 1.5, 2.2, 2.2, 2.2, 2.2, 3.3, 3.3, 3.3, 5.0)
_ON_AXES, _ON_DIAGONAL, _LINE_SCALE = 3, 1, 5.0
_PARTS = len(_LADDER) + _ON_AXES + _ON_DIAGONAL
_FAR_DRAWS = (512, 1024)  # the least and the most, in the first look
_HARD_SHARE = 1 / 32  # an output is hard if a smaller share of plain draws carries it
_HARD_GUIDED_SHARE = 1 / 128  # where a guide can find the directions from fewer hits
_ROUNDING = 100  # epsilons within which a value counts as unchanged
_ENOUGH_HITS = 256
_SEARCH_SHARE, _BLIND_SEARCH_SHARE = 1 / 4, 2 / 3  # of the budget: with some hits, and with none


@dataclass(frozen=True)
class Scouted:
    """What the first look found.

    Attributes:
        plain: The plain draws, or those around a given drift.
        points: Those and the far draws, `(draws, dim)`.
        heights: How far f is from `common` there, `(draws, outputs)`; 0 for rounding or failure.
        common: The median `(outputs,)` of the plain draws.
        hard: The outputs `(outputs,)` that few plain draws would carry.
    """

    plain: Sample
    points: Tensor
    heights: Tensor
    common: Tensor
    hard: Tensor


def scout(survey: Survey, drift: Tensor | None) -> Scouted:
    """Take the first look. Around a given `drift` there are no far draws."""
    near = survey.draws
    room = min(
        max(near, _FAR_DRAWS[0]), _FAR_DRAWS[1], survey.left() - 2 * near, 2**22 / survey.dim
    )
    far = power_of_two(room) if drift is None and room >= 2 * _PARTS else 0
    points = survey.normals(near)
    weights = points.new_ones(near, 1)
    if drift is not None:
        points, weights = shifted(points, drift)
    if far:
        points = torch.cat([points, spread_out(survey.normals(far))])
    values = survey.explore(points, near)
    common = values[:near].median(0).values
    heights = heights_of(survey, values, common)
    hints = survey.f.f
    least = _HARD_SHARE if hints.surrogate is None else _HARD_GUIDED_SHARE
    hard = _scarce(heights[:near], weights, least)
    if far:
        hard |= _scarce(heights, _ratios(points, near / len(points)), least)
        hard[: hints.nonzero_outputs] |= _scarce(
            *_as_one_line(heights[:, : hints.nonzero_outputs], near), least
        )
    plain = Sample(points[:near], values[:near], weights)
    return Scouted(plain, points, heights, common, hard & heights.any(0))


def search(survey: Survey, scouted: Scouted) -> Scouted:
    """Go on drawing far until every hard output has enough hits, or the search has had its share
    of the budget. Only the hits are kept."""
    points, heights, hard = [scouted.points], [scouted.heights], scouted.hard
    start, budget = survey.f.evaluations, survey.left()
    draws = power_of_two(min(budget / 16, 4096, 2**21 / survey.dim))
    hits = torch.zeros_like(scouted.common)
    while draws >= _PARTS:
        share = _SEARCH_SHARE if hard.any() else _BLIND_SEARCH_SHARE
        if survey.f.evaluations + draws - start > share * budget:
            break
        far = spread_out(survey.stream.normals(draws, survey.dim, dtype=torch.float64))
        found = heights_of(survey, survey.explore(far), scouted.common)
        hard = hard | (found.any(0) & ~scouted.heights.any(0))
        kept = found[:, hard].any(1)
        points.append(far[kept])
        heights.append(found[kept])
        hits += (found > 0).sum(0)
        if hard.any() and hits[hard].min() >= _ENOUGH_HITS:
            break
    return Scouted(scouted.plain, torch.cat(points), torch.cat(heights), scouted.common, hard)


def heights_of(survey: Survey, values: Tensor, common: Tensor) -> Tensor:
    """Return |`values` - `common`|, and 0 where that is only rounding or f has failed."""
    heights = (values - common).abs_()
    return torch.where(heights > _ROUNDING * rounding_of(survey, values, common), heights, 0.0)


def rounding_of(survey: Survey, values: Tensor, common: Tensor) -> Tensor:
    """Return one epsilon of what cancels in `values`."""
    magnitude, size = survey.f.f.magnitude, common.abs()
    return survey.f.epsilon * (size if magnitude is None else size.maximum(magnitude(values)))


def shifted(normals: Tensor, drift: Tensor) -> tuple[Tensor, Tensor]:
    """Return `normals` moved by `drift`, and their weights `(draws, 1)`."""
    return normals + drift, torch.exp(-drift @ drift / 2 - normals @ drift)[:, None]


def spread_out(normals: Tensor) -> Tensor:
    """Turn a multiple of 16 `normals` `(draws, dim)` into far draws, in place."""
    dim, parts = normals.shape[1], normals.unflatten(0, (_PARTS, -1))
    parts[: len(_LADDER)] *= normals.new_tensor(_LADDER)[:, None, None]
    on_axes = parts[len(_LADDER) : -_ON_DIAGONAL].flatten(0, 1)
    rows = torch.arange(len(on_axes), device=normals.device)
    first = int(on_axes[0, 0].abs() * 1e9)  # so that with few draws, no axis is favoured
    on_axes[rows, (rows + first) % dim] *= _LINE_SCALE
    diagonal = parts[-_ON_DIAGONAL:]
    diagonal += (_LINE_SCALE - 1) * diagonal.mean(2, keepdim=True)
    return normals


def _ratios(points: Tensor, plain_share: float) -> Tensor:
    """Return the weights `(draws, 1)` of the first look's points."""
    dim, share = points.shape[1], (1 - plain_share) / _PARTS
    scales = points.new_tensor([1.0, *_LADDER])
    shares = points.new_tensor([plain_share] + [share] * len(_LADDER))

    def along(squares: Tensor, parts: float) -> Tensor:
        return squares * ((1 - _LINE_SCALE**-2) / 2) + math.log(parts * share / _LINE_SCALE)

    logs = [
        Mixture.round(shares, scales, dim).log_ratios(points),
        along(points.square(), _ON_AXES / dim),
        along(points.sum(1, keepdim=True).square() / dim, _ON_DIAGONAL),
    ]
    return torch.cat(logs, 1).logsumexp(1, keepdim=True).neg().exp()


def _as_one_line(heights: Tensor, near: int) -> tuple[Tensor, Tensor]:
    """Return heights and weights as if f grew along a single line.

    In many dimensions a wide draw's true weight is almost 0, which hides a heavy tail. So each
    height's rank among the draws of its scale is taken to say how far out on that line it lies.
    """
    part = (len(heights) - near) // _PARTS
    groups = {1.0: heights[:near]}
    for scale in sorted({x for x in _LADDER if x > 1}):
        start = near + part * _LADDER.index(scale)
        groups[scale] = heights[start : start + part * _LADDER.count(scale)]
    sizes, scales = (heights.new_tensor(x) for x in ([*map(len, groups.values())], [*groups]))
    places = [
        scale * torch.special.ndtri((torch.arange(len(x), device=x.device).double() + 0.5) / len(x))
        for scale, x in groups.items()
    ]
    logs = Mixture.round(sizes / sizes.sum(), scales, 1).log_ratios(torch.cat(places)[:, None])
    ranked = torch.cat([x.sort(0).values for x in groups.values()])
    return ranked, logs.logsumexp(1, keepdim=True).neg().exp()


def _scarce(heights: Tensor, weights: Tensor, least: float) -> Tensor:
    """Say for each output whether (E h)² / E h² is small: for an event, its chance."""
    terms = heights * weights
    unit = terms.amax(0)
    terms, heights = terms / unit, heights / unit
    share = terms.mean(0).square() / (terms * heights).nan_to_num(0.0).mean(0)
    return ~(share >= least)
