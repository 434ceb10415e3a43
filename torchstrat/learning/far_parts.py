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
_MET = 1 / 32  # of the rays: a roughness that so many meet near by will show in the replicates
_NEWS = 2  # times that roughness, from which a far one counts
_ROUNDING = 1000  # epsilons


def probe_far_parts(f: Evaluator, state: PilotState) -> PilotState:
    """Read f along random rays, and note the height of what is rough only far out on them. A
    ridge function needs none of this, as all its directions are drawn wide; nor does one that was
    seen to jump among the plain draws, as its error is far larger."""
    # With several outputs a run keeps more replicates, and a longer pilot would halve their length.
    left = min(f.effort.usual - f.integrand.evaluations * (len(state.median) > 1), f.left())
    room = (left - 2 * _WINDOWS * (4 * _FINER + 1)) / _POINTS
    jumps = state.change.skewed and f.hints.continuous is None
    if f.dim <= FEW or state.ridge or jumps or room < _RAYS[0]:
        return state
    most = min(room, f.effort.usual / _EFFORT_A_RAY, MOST_NUMBERS / f.dim / _POINTS, _RAYS[1])
    count = power_of_two(max(most, _RAYS[0]))
    rays, spread = f.sobol_normals(count), state.plain.values.std(0)
    radii = torch.linspace(0, _WIDEST, _POINTS, dtype=rays.dtype, device=rays.device)
    values = _along(f, rays, radii.expand(count, -1))
    # A ray is far out in all directions, and a draw only in one, so f's growth is taken out.
    scales = (spread / (spread + (values[:, :-4] - state.median).abs())).nan_to_num(0.0)
    coarse = _fourth_differences(values) * scales
    rows, starts = _roughest((coarse / spread).nan_to_num(0.0).amax(2))
    fractions = torch.linspace(0, 1, 4 * _FINER + 1, dtype=rays.dtype, device=rays.device)
    values = _along(f, rays[rows], radii[starts, None].lerp(radii[starts + 4, None], fractions))
    fine, largest = _fourth_differences(values).amax(1), values.abs().nan_to_num(0.0).amax(1)
    fine = fine * (fine > _ROUNDING * f.rounding(largest, largest)) * scales[rows, starts]
    coarse = coarse[rows, starts]
    near, far = (fine * (fine > _ROUGH * coarse)).chunk(2)
    usual = near.topk(math.ceil(_MET * count), dim=0).values[-1]
    heights = coarse[_WINDOWS:].where(far > _NEWS * usual, torch.nan).nanmedian(0).values
    unseen = heights.nan_to_num(0.0)
    return state._replace(change=state.change._replace(unseen=unseen if unseen.any() else None))


def _fourth_differences(values: Tensor) -> Tensor:
    """They are up to three times the height of a jump, and 0 where f has failed."""
    return values.diff(4, dim=1).abs().nan_to_num(0.0)


def _along(f: Evaluator, rays: Tensor, radii: Tensor) -> Tensor:
    """Return f `(rays, points, outputs)` at `radii` `(rays, points)` times the `rays`."""
    points = rays[:, None] * radii[:, :, None]
    return f.explore(points.flatten(0, 1), same_passive=True).unflatten(0, radii.shape)


def _roughest(scores: Tensor) -> tuple[Tensor, Tensor]:
    """Return the rays and the places of the best `scores` `(rays, windows)`, one a ray: first
    among the near windows, and then among the far ones."""
    near, far = scores[:, :_NEAR].max(1), scores[:, _NEAR:].max(1)
    rows = [x.values.topk(_WINDOWS).indices for x in (near, far)]
    return torch.cat(rows), torch.cat([near.indices[rows[0]], _NEAR + far.indices[rows[1]]])
