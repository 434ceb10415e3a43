"""Finding the jumps of f, which its gradient cannot see, by repeated subdivision of segments.

Sobol points gain most where a jump lies across one axis (Wang and Tan, 2013), so its normal leads.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchstrat.learning.allocation import output_weights
from torchstrat.learning.candidates import FEW
from torchstrat.learning.evaluator import MOST_NUMBERS, Evaluator
from torchstrat.learning.far_parts import along_rays, fourth_differences
from torchstrat.learning.state import PilotState

_PARTS, _ZOOMS = 8, 5  # they place a jump within 3e-5 of a segment, in 5 calls of f
COST = (_PARTS + 1) * _ZOOMS  # evaluations a segment
_MOST_SEGMENTS = 32  # a jump that none of them crosses matters little
_SHARES = (1 / 4, 1 / 2)  # of the usual effort: to detect a jump, and to find its normal
_LEAST_JUMP, _ROUNDING = 1e-3, 100  # in deviations of f, and in its epsilons
_FAR, _FAR_PARTS = (2, 7), 3  # deviations; and the parts of that range that each get a zoom
_FAR_POINTS = 40 * _FAR_PARTS + 4
_RAY_COST = _FAR_POINTS + _FAR_PARTS * COST
_PLANE = 0.3  # the points' spread across a plane, over their least spread along it


def detect_jumps(f: Evaluator, state: PilotState) -> PilotState:
    """Find out whether f jumps, unless its hints say; and if across one surface, its normal."""
    budget = min(f.effort.usual, f.left())
    count = min(_MOST_SEGMENTS, int(_SHARES[0] * budget / COST), f.draws // 2)
    if f.hints.continuous is not None or not count:
        return state
    points, values, _ = state.plain
    scales = output_weights(values.var(0)).sqrt()
    (starts, ends), (before, after) = points.chunk(2), (values * scales).chunk(2)
    ends, after = ends.flip(0), after.flip(0)  # or each pair would differ by one digital shift
    # Segments with the largest change alternate with arbitrary ones.
    steepest = (before - after).abs().sum(1).argsort(descending=True)
    order = torch.stack([steepest, steepest.sort().values], 1).flatten()[:count]
    least = _least_jump(f, before)

    def scaled(points: Tensor) -> Tensor:
        return f.values(points, same_passive=True) * scales

    crossed, found = locate_jumps(scaled, starts[order], ends[order], least)
    more = 3 * f.dim + 16  # about half will cross, and a plane needs more points than dimensions
    affordable = min(_SHARES[1] * budget / COST, len(ends), MOST_NUMBERS / 4 / f.dim)
    if len(found) and f.dim > 1 and more <= affordable:
        anchors = torch.stack([starts[order][crossed], ends[order][crossed]], 1).flatten(0, 1)
        others = locate_jumps(scaled, anchors.repeat(more, 1)[:more], ends[:more], least)[1]
        found = torch.cat([found, others])
    change = state.change._replace(jitter=bool(len(found)), skewed=bool(len(found)))
    return state._replace(change=change, normal=plane_normal(found))


def detect_far_jumps(f: Evaluator, state: PilotState) -> PilotState:
    """Look beyond the plain draws, along each direction of an f that has only a few. Its error is
    so small that a jump out there can be most of it, and the replicates could then tie."""
    count, axes = state.ridge or f.dim * (f.dim <= FEW), state.change.directions
    unknown = f.hints.continuous is None and not (state.change.jitter or f.fragile)
    if not (unknown and count) or axes is None or 2 * count * _RAY_COST > f.left() / 2:
        return state
    scales = output_weights(state.plain.values.var(0)).sqrt()

    def scaled(points: Tensor) -> Tensor:
        return f.explore(points, same_passive=True) * scales

    rays = torch.cat([axes.T[:count], -axes.T[:count]])
    radii = torch.linspace(*_FAR, _FAR_POINTS, dtype=axes.dtype, device=axes.device)
    # Fourth differences see a jump beside f's growth, which would lead a zoom astray.
    values = along_rays(f, rays, radii) * scales
    sizes = fourth_differences(values).amax(2).unflatten(1, (_FAR_PARTS, -1))
    places = sizes.argmax(2) + sizes.shape[2] * torch.arange(_FAR_PARTS, device=axes.device)
    starts, ends = ((rays[:, None] * radii[places + x, None]).flatten(0, 1) for x in (0, 4))
    least = _least_jump(f, state.plain.values * scales)
    crossed = bool(locate_jumps(scaled, starts, ends, least)[0].any())
    return state._replace(change=state.change._replace(jitter=crossed, skewed=crossed))


def locate_jumps(
    f: Callable[[Tensor], Tensor], starts: Tensor, ends: Tensor, least: float, zooms: int = _ZOOMS
) -> tuple[Tensor, Tensor]:
    """Return which segments `(segments,)` cross a jump, and where they do, `(found, dim)`.

    Each zoom keeps the part whose increment stands out. That excess shrinks with the part at a
    kink, and stays at a jump.

    Args:
        f: Maps `(draws, dim)` to `(draws, outputs)`, in comparable units.
        starts, ends: `(segments, dim)`.
        least: The smallest jump that is not rounding. It must also exceed the change of f
            over 8^-zooms of a segment, or a kink can pass for a jump.
    """
    fractions = torch.linspace(0, 1, _PARTS + 1, dtype=starts.dtype, device=starts.device)
    rows = torch.arange(len(starts), device=starts.device)
    sizes = []
    for _ in range(zooms):
        points = torch.lerp(starts[:, None], ends[:, None], fractions[:, None])
        steps = f(points.flatten(0, 1)).unflatten(0, points.shape[:2]).diff(dim=1)
        # `median` has no deterministic kernel on CUDA.
        typical = steps.sort(1).values[:, (_PARTS - 1) // 2, None]
        size, part = (steps - typical).abs().amax(2).max(1)
        starts, ends = points[rows, part], points[rows, part + 1]
        sizes.append(size)
    crossed = (sizes[-1] > torch.maximum(sizes[-2], sizes[-3]) / 2) & (sizes[-1] > least)
    return crossed, ((starts + ends) / 2)[crossed]


def plane_normal(points: Tensor) -> Tensor | None:
    """Return the normal `(dim, 1)` of the hyperplane that all `points` lie near, if there is one.
    With fewer than 4 points to spare, any would seem to."""
    if not 1 < points.shape[1] <= len(points) - 4:
        return None
    _, spreads, directions = torch.linalg.svd(points - points.mean(0), full_matrices=False)
    return directions[-1][:, None] if spreads[-1] < _PLANE * spreads[-2] else None


def _least_jump(f: Evaluator, values: Tensor) -> float:
    """Return the smallest that counts, among `values` in units of their deviation."""
    return _LEAST_JUMP + _ROUNDING * f.integrand.epsilon * float(values.abs().max())
