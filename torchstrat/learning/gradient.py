"""The gradient of V = Σ pᵢσᵢ in the directions, as a surface integral (paper, corollary 1).

Turning a direction moves mass across the faces between cells. A unit of mass with value v
adds Hᵢ(v) = ((v - mᵢ)² + σᵢ²) / (2σᵢ) to the cell it joins, so only values of f on the faces
are needed, and no derivative.
"""

import torch
from torch import Tensor

from torchstrat.learning.allocation import round_counts
from torchstrat.runtime.ranks import Ranks
from torchstrat.sampling.hyperplanes import Conditioned
from torchstrat.sampling.strata import Grid, group_sums, take


def face_draws(grid: Grid, dim: int, draws: int) -> int:
    """Return the draws to spend on faces. They add nothing to the estimate, and the gradient's
    noise depends on their number per dimension, so few dimensions need few."""
    return min(draws, max(256 * dim * grid.directions, 16 * len(grid.faces.edge), draws // 8))


def face_counts(grid: Grid, counts: Tensor, draws: int) -> Tensor:
    """Give each face draws in proportion to the cells on its two sides."""
    return round_counts(counts[grid.faces.sides].sum(0, dtype=grid.probabilities.dtype), draws)


def faces_beside(grid: Grid, cells: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Give each of the draws in `cells` `(draws,)` one face of its cell, in turn.

    Returns:
        The order that sorts the draws by face, their faces in that order, and the faces' counts.
    """
    turn, strata = torch.arange(len(cells), device=cells.device), grid.strata
    axis = turn // 2 % grid.directions
    stride = strata ** (grid.directions - 1 - axis)
    level = (cells // stride % strata - turn % 2).clamp_(0, strata - 2)
    rank = (cells // (stride * strata) * (strata - 1) + level) * stride + cells % stride
    faces, order = (axis * (grid.cells // strata * (strata - 1)) + rank).sort(stable=True)
    ends = torch.arange(len(grid.faces.edge) + 1, device=cells.device)
    return order, faces, torch.searchsorted(faces, ends).diff()


def brackets(
    grid: Grid, faces: Tensor, values: Tensor, mean: Tensor, std: Tensor, weights: Tensor
) -> Tensor:
    """Return H_below - H_above, `(draws,)`, at `values` `(draws, outputs)` on `faces`.

    `mean` is `(cells, outputs)`. Squared distances are summed over the outputs with `weights`,
    and `std` `(cells,)` is in the same units.
    """
    cells = torch.cat([take(side, faces) for side in grid.faces.sides])
    distance = take(mean, cells).view(2, len(faces), -1).sub_(values).square_()
    distance = distance @ weights if len(weights) > 1 else distance.mul_(weights).squeeze(2)
    deviation = take(std, cells).view(2, -1)
    cost = distance.div_(deviation).nan_to_num_(0.0, 0.0).add_(deviation)  # H is 0 where σ = 0
    return torch.sub(*cost).mul_(0.5)


def direction_gradient(
    grid: Grid,
    batch: Conditioned,
    faces: Tensor,
    counts: Tensor,
    coordinates: Tensor,
    bracket: Tensor,
    ranks: Ranks,
) -> tuple[Tensor, Tensor | None]:
    """Return the gradient's part off the span of the directions, `(dim, directions)`, and, for
    several, the skew matrix `(directions, directions)` of its part within their span."""
    measure = grid.faces.measure
    # The noise has mean zero, so centring each face removes variance only.
    face_mean = ranks.sum(group_sums(bracket, faces, len(counts))) / counts
    factors = take(face_mean, faces).sub_(bracket).mul_(take(measure / (counts - 1), faces))
    factors = factors.nan_to_num_(0.0, 0.0, 0.0).unsqueeze(0)  # a face with one draw says nothing
    if grid.directions == 1:
        return ranks.sum(batch.orthogonal_sums(factors)), None
    axes = torch.arange(grid.directions, device=faces.device)
    on_axis = take(grid.faces.axis, faces) == axes[:, None]
    within = (bracket * take(measure / counts, faces) * on_axis) @ coordinates
    off, within = ranks.sums([batch.orthogonal_sums(factors * on_axis), within])
    return off, (within - within.T) / 2
