"""Jumps and kinks that lie beyond the plain draws, in any direction.

On a smooth f, Sobol points can err by less than one draw contributes. A part of f that the run just
fails to hit then outweighs the error bar. With no hit in n draws, its chance may still be about
3 / n (the rule of three), so its height over the draws is added to the error.
"""

import math

import torch
from torch import Tensor

from torchstrat.learning.candidates import FEW
from torchstrat.learning.evaluator import MOST_NUMBERS, Evaluator
from torchstrat.learning.state import PilotState
from torchstrat.runtime.memory import power_of_two

_POINTS, _NEAR, _WIDEST = 24, 4, 4.5  # on a ray; its windows among the plain draws; and its end
_RAYS, _EFFORT_A_RAY = (16, 128), 64  # the fewest and the most
_WINDOWS, _FINER = 16, 4  # that are read again, both near and far; and how much more finely
_ROUGH = 1 / 24  # of a fourth difference then left: 1 at a jump, 1/4 at a kink, 1/256 if smooth
_COMMON = 1 / 32  # of the rays: a roughness that so many meet near by will show in the replicates
_EXCESS = 2  # times that roughness, from which a far one counts
_ROUNDING = 1000  # epsilons


def probe_far_parts(f: Evaluator, state: PilotState) -> PilotState:
    """Read f along random rays, and note the height of what is rough only far out on them. A
    ridge function needs none of this, as all its directions are drawn wide; nor does one that was
    seen to jump among the plain draws, as its error is far larger."""
    jumps, count = state.change.skewed and f.hints.continuous is None, _ray_count(f, state)
    if f.dim <= FEW or state.ridge or jumps or not count:
        return state
    coarse, fine = _roughness(f, state, f.sobol_normals(count))
    near, far = (fine * (fine > _ROUGH * coarse)).chunk(2)
    common = near.topk(math.ceil(_COMMON * count), dim=0).values[-1]
    heights = coarse[_WINDOWS:].where(far > _EXCESS * common, torch.nan).nanmedian(0).values
    unseen = heights.nan_to_num(0.0)
    return state._replace(change=state.change._replace(unseen=unseen if unseen.any() else None))


def along_rays(f: Evaluator, rays: Tensor, radii: Tensor) -> Tensor:
    """Return f `(rays, points, outputs)` at `radii` `([rays,] points)` times the `rays`."""
    points = rays[:, None] * radii[..., None]
    return f.explore(points.flatten(0, 1), same_passive=True).unflatten(0, points.shape[:2])


def fourth_differences(values: Tensor) -> Tensor:
    """Return their sizes along each ray: up to three times the height of a jump, little where f
    merely grows, and 0 where it has failed."""
    return values.diff(4, dim=1).abs().nan_to_num(0.0)


def _ray_count(f: Evaluator, state: PilotState) -> int:
    """Return how many the pilot can afford, or 0 if too few."""
    # With several outputs a run keeps more replicates, and a longer pilot would halve their length.
    left = min(f.effort.usual - f.integrand.evaluations * (len(state.median) > 1), f.left())
    room = (left - 2 * _WINDOWS * (4 * _FINER + 1)) / _POINTS
    most = min(room, f.effort.usual / _EFFORT_A_RAY, MOST_NUMBERS / f.dim / _POINTS, _RAYS[1])
    return 0 if room < _RAYS[0] else power_of_two(max(most, _RAYS[0]))


def _roughness(f: Evaluator, state: PilotState, rays: Tensor) -> tuple[Tensor, Tensor]:
    """Return the fourth differences `(windows, outputs)` of the roughest windows on the `rays`, the
    near ones first; and the largest that are left when those are read more finely."""
    spread = state.plain.values.std(0)
    radii = torch.linspace(0, _WIDEST, _POINTS, dtype=rays.dtype, device=rays.device)
    values = along_rays(f, rays, radii)
    # A ray is far out in all directions, and a draw only in one, so f's growth is taken out.
    scales = (spread / (spread + (values[:, :-4] - state.median).abs())).nan_to_num(0.0)
    coarse = fourth_differences(values) * scales
    rows, starts = _roughest((coarse / spread).nan_to_num(0.0).amax(2))
    fractions = torch.linspace(0, 1, 4 * _FINER + 1, dtype=rays.dtype, device=rays.device)
    values = along_rays(f, rays[rows], radii[starts, None].lerp(radii[starts + 4, None], fractions))
    fine, largest = fourth_differences(values).amax(1), values.abs().nan_to_num(0.0).amax(1)
    fine = fine * (fine > _ROUNDING * f.rounding(largest, largest))
    return coarse[rows, starts], fine * scales[rows, starts]


def _roughest(scores: Tensor) -> tuple[Tensor, Tensor]:
    """Return the rays and the places of the best `scores` `(rays, windows)`, one a ray: first
    among the near windows, and then among the far ones."""
    near, far = scores[:, :_NEAR].max(1), scores[:, _NEAR:].max(1)
    rows = [x.values.topk(_WINDOWS).indices for x in (near, far)]
    return torch.cat(rows), torch.cat([near.indices[rows[0]], _NEAR + far.indices[rows[1]]])
