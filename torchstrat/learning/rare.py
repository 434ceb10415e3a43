"""Finding a region that plain draws almost never reach."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchstrat.learning.rotation import joined
from torchstrat.sampling.normals import Stream
from torchstrat.sampling.transform import Plan

Hit = Callable[[Tensor], Tensor]  # points (draws, dim) to (draws,) booleans

_SCALES = (1.5, 2.0, 3.0, 4.5, 7.0)
_REFINEMENTS = 2
_MOST_MODES = 3
_ROUNDS_A_MODE = 2 * _REFINEMENTS + 1
LEAST_ROUNDS = len(_SCALES) + _ROUNDS_A_MODE


def wide_hits(hit: Hit, stream: Stream, dim: int, draws: int) -> tuple[Tensor, int]:
    """Draw ever wider normals until enough of them hit. Return those, and the rounds used."""
    found = []
    for scale in _SCALES:
        points = scale * stream.normals(draws, dim, dtype=torch.float64)
        found.append(points[hit(points)])
        if len(found[-1]) >= draws / 32:
            break
    return torch.cat(found), len(found)


def rare_plan(hit: Hit, stream: Stream, dim: int, draws: int, rounds: int) -> Plan | None:
    """Return a plan that reaches the region, or None if no way to it was found.

    It uses at most `rounds` ≥ `LEAST_ROUNDS` calls of `draws` rows.
    """
    hits, used = wide_hits(hit, stream, dim, draws)
    if not len(hits):
        return None
    left, modes = hits, list[Tensor]()
    for _ in range(min(_MOST_MODES, (rounds - used) // _ROUNDS_A_MODE)):
        # The hits on one side of their nearest one, so that opposite regions do not cancel.
        near = left[left @ left[left.norm(dim=1).argmin()] > 0] if modes or dim < 32 else left
        mode = _nearest_edge(hit, stream, near.mean(0), draws)
        if mode is None:
            break
        modes.append(mode)
        left = left[left @ mode < 0.3 * mode @ mode]
        if len(left) <= 0.02 * len(hits):
            if len(modes) == 1:
                return Plan(drift=mode)
            # One drift would find one region and confidently miss the others, so widen instead.
            vectors, singular, _ = torch.linalg.svd(torch.stack(modes, 1), full_matrices=False)
            span = joined(vectors[:, singular > 0.3 * singular[0]])
            return Plan(span, stretch=_stretch(modes[0], span.shape[1]), rare=True)
    reach = modes[0] if modes else hits[hits.norm(dim=1).argmin()]
    return Plan(stretch=_stretch(reach, dim), rare=True)


def _stretch(mode: Tensor, count: int) -> Tensor:
    return (1 + mode @ mode / count).sqrt().expand(count).clone()


def _nearest_edge(hit: Hit, stream: Stream, direction: Tensor, draws: int) -> Tensor | None:
    """Alternately walk out to the region's edge, and turn to the edge's normal there."""
    dim, edge = len(direction), None
    distances = torch.linspace(0.25, 12, 32, dtype=torch.float64, device="cpu")
    for refinement in range(_REFINEMENTS + 1):
        direction = torch.nn.functional.normalize(direction, dim=0)
        noise = stream.normals(max(1, draws // 32), dim, dtype=torch.float64)
        points = distances[:, None, None] * direction + noise
        rate = hit(points.flatten(0, 1)).view(32, -1).double().mean(1)
        if not rate.any():
            break
        edge = distances[(rate >= rate.max() / 2).nonzero()[0, 0]] * direction
        if refinement < _REFINEMENTS:
            noise = stream.normals(draws, dim, dtype=torch.float64)
            inside = hit(edge + noise).double()
            normal = (inside - inside.mean()) @ noise
            direction = normal if normal.any() else direction
    return edge
