"""Finding the jumps of f, which its gradient cannot see."""

from collections.abc import Callable

import torch
from torch import Tensor

_PIECES, _ROUNDS = 8, 5
COST = (_PIECES + 1) * _ROUNDS  # evaluations a segment


def locate_jumps(
    f: Callable[[Tensor], Tensor], starts: Tensor, ends: Tensor, least: float, rounds: int = _ROUNDS
) -> tuple[Tensor, Tensor]:
    """Return which segments `(segments,)` cross a jump, and where they do, `(found, dim)`.

    Each round zooms in on the piece whose increment stands out. That excess shrinks with the
    piece at a kink, and stays at a jump.

    Args:
        f: Maps `(draws, dim)` to `(draws, outputs)`, in comparable units.
        starts, ends: `(segments, dim)`.
        least: The smallest jump that is not rounding. It must also exceed the change of f
            over 8^-rounds of a segment, or a kink can pass for a jump.
    """
    fractions = torch.linspace(0, 1, _PIECES + 1, dtype=starts.dtype, device=starts.device)
    rows = torch.arange(len(starts), device=starts.device)
    sizes = []
    for _ in range(rounds):
        points = torch.lerp(starts[:, None], ends[:, None], fractions[:, None])
        steps = f(points.flatten(0, 1)).unflatten(0, points.shape[:2]).diff(dim=1)
        # `median` has no deterministic kernel on CUDA.
        typical = steps.sort(1).values[:, (_PIECES - 1) // 2, None]
        size, piece = (steps - typical).abs().amax(2).max(1)
        starts, ends = points[rows, piece], points[rows, piece + 1]
        sizes.append(size)
    crossed = (sizes[-1] > 0.5 * torch.maximum(sizes[-2], sizes[-3])) & (sizes[-1] > least)
    return crossed, ((starts + ends) / 2)[crossed]


def plane_normal(points: Tensor) -> Tensor | None:
    """Return the normal `(dim, 1)` of the hyperplane that holds all `points`, if there is one."""
    if not 1 < points.shape[1] <= len(points) - 4:
        return None
    _, singular, directions = torch.linalg.svd(points - points.mean(0), full_matrices=False)
    return directions[-1][:, None] if singular[-1] < 1e-2 * singular[-2] else None
