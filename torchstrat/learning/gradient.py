"""The gradient of V = Σ pᵢσᵢ in the directions, as a surface integral (paper, corollary 1).

Turning a direction moves mass across the faces between cells. A unit of mass with value v
adds Hᵢ(v) = ((v - mᵢ)² + σᵢ²) / (2σᵢ) to the cell it joins, so only values of f on the faces
are needed, and no derivative.
"""

import torch
from torch import Tensor

from torchstrat.learning.allocation import round_counts
from torchstrat.ranks import Ranks
from torchstrat.sampling.hyperplanes import Conditioned
from torchstrat.sampling.strata import Grid, group_sums, take


def face_counts(grid: Grid, counts: Tensor, draws: int) -> Tensor:
    """Give each face draws in proportion to the cells on its two sides."""
    shares = counts[grid.faces.below] + counts[grid.faces.above]
    return round_counts(shares.to(grid.probabilities.dtype), draws)


def brackets(
    grid: Grid, faces: Tensor, values: Tensor, stratum_mean: Tensor, stratum_std: Tensor
) -> Tensor:
    """Return H_below - H_above, `(draws, 1)`, at `values` `(draws, outputs)` on `faces`."""
    curvature = torch.where(stratum_std > 0, 0.5 / stratum_std, 0.0)[:, None]

    def cost(cells: Tensor) -> Tensor:
        distance = (values - take(stratum_mean[cells], faces)).square_()
        if distance.shape[1] > 1:
            distance = distance.sum(1, keepdim=True)
        return distance.mul_(take(curvature[cells], faces))

    below, above = grid.faces.below, grid.faces.above
    offset = 0.5 * (stratum_std[below] - stratum_std[above])
    return cost(below).sub_(cost(above)).add_(take(offset, faces)[:, None])


def direction_gradient(
    grid: Grid,
    batch: Conditioned,
    faces: Tensor,
    counts: Tensor,
    coordinates: Tensor,
    bracket: Tensor,
    ranks: Ranks,
) -> tuple[Tensor, Tensor]:
    """Return the gradient's part off the span of the directions, `(dim, directions)`, and the
    skew matrix `(directions, directions)` of its part that turns them within their span."""
    per_draw = (grid.faces.measure / counts.clamp(min=1))[:, None]
    face_mean = ranks.sum(group_sums(bracket, faces, len(counts))) / counts.clamp(min=1)[:, None]
    # The noise has mean zero, so centring each face removes variance only.
    unbiased = (grid.faces.measure / (counts - 1).clamp(min=1))[:, None]
    centred = (bracket - take(face_mean, faces)).mul_(take(unbiased, faces))
    if grid.directions == 1:
        return -ranks.sum(batch.orthogonal_sums(centred)), bracket.new_zeros(1, 1)
    axes = torch.arange(grid.directions, device=faces.device)
    on_axis = take(grid.faces.axis, faces)[:, None] == axes
    within = -ranks.sum(coordinates.T @ (bracket * take(per_draw, faces) * on_axis))
    return -ranks.sum(batch.orthogonal_sums(centred * on_axis)), (within - within.T) / 2
