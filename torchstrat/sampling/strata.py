"""A grid of strata along a few directions, and exact draws inside them."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchstrat.runtime import devices
from torchstrat.runtime.transforms import is_traced
from torchstrat.sampling.normals import (
    normal_cdf,
    normal_pdf,
    normal_quantile,
    symmetric_to_normals,
)


def equiprobable_edges(strata: int) -> Tensor:
    """Return the `(strata - 1,)` normal quantiles between equally likely strata."""
    levels = torch.arange(1, strata, dtype=torch.float64, device="cpu") / strata
    return torch.special.ndtri(levels)


class Faces(NamedTuple):
    """The walls between neighbouring cells; `sides` `(2, faces)` lists the cell below each
    and the cell above, and the other fields are `(faces,)`."""

    sides: Tensor
    axis: Tensor
    edge: Tensor
    measure: Tensor  # density at the edge times the probability of the other coordinates


class Grid:
    """The product of one set of `edges` over `directions` axes. Cells are in row-major order."""

    def __init__(self, edges: Tensor, directions: int) -> None:
        self.strata = len(edges) + 1
        self.directions = directions
        self.cells = self.strata**directions
        infinity = edges.new_full((1,), torch.inf)
        low, high = torch.cat([-infinity, edges]), torch.cat([edges, infinity])
        # Strata above zero are mirrored, since the CDF has no precision left near 1.
        mirrored = low >= 0
        start = normal_cdf(torch.where(mirrored, -high, low))
        width = normal_cdf(torch.where(mirrored, -low, high)) - start
        sign = 1 - 2 * mirrored.to(edges.dtype)

        cell = torch.arange(self.cells, device=edges.device)[:, None]
        stride = self.strata ** torch.arange(directions - 1, -1, -1, device=edges.device)
        position = cell // stride % self.strata
        self.probabilities = width[position].prod(1)
        # erfinv is several times faster than ndtri, but resolves nothing far in the tails.
        self._far = edges.is_meta or bool((edges.abs() > 5).any())
        self._even = directions == 1 and not self._far and bool(width.std(correction=0) < 1e-14)
        centre, half = start + width / 2, width / 2
        if not self._far:
            centre, half = sign * (2 * centre - 1), width
        self._centre, self._half, self._sign = centre[position], half[position], sign[position]
        self.neighbours = torch.cat(
            [cell - stride * (position > 0), cell + stride * (position < self.strata - 1)], 1
        )

        # Listed without a boolean mask, whose data-dependent shape the meta device refuses.
        per_axis = self.cells // self.strata * (self.strata - 1)
        face = torch.arange(directions * per_axis, device=edges.device)
        axis, rank = face // max(per_axis, 1), face % max(per_axis, 1)
        below = rank + rank // (stride[axis] * max(self.strata - 1, 1)) * stride[axis]
        level = position[below, axis]
        measure = normal_pdf(edges[level]) * self.probabilities[below] / width[level]
        self.faces = Faces(torch.stack([below, below + stride[axis]]), axis, edges[level], measure)

    def coordinates(self, cells: Tensor, uniforms: Tensor) -> Tensor:
        """Turn `uniforms` `(draws, directions)` on (-1, 1) into normals within their cells."""
        if self._even:  # arithmetic beats two look-ups
            level = torch.add(uniforms, cells.unsqueeze(1).to(uniforms.dtype), alpha=2)
            return symmetric_to_normals(level.add_(1 - self.strata).mul_(1 / self.strata))
        level = take(self._centre, cells).addcmul_(take(self._half, cells), uniforms)
        if not self._far:
            return symmetric_to_normals(level)
        limits = torch.finfo(level.dtype)
        level = level.clamp_(limits.tiny, 1 - limits.eps / 2)
        return normal_quantile(level).mul_(take(self._sign, cells))

    def face_coordinates(self, faces: Tensor, uniforms: Tensor) -> Tensor:
        """Turn `uniforms` `(draws, directions)` on (-1, 1) into normals on their faces."""
        edge = take(self.faces.edge, faces).unsqueeze(1)
        if self.directions == 1:
            return edge
        inside = self.coordinates(take(self.faces.sides[0], faces), uniforms)
        return inside.scatter(1, take(self.faces.axis, faces)[:, None], edge)


def labels_of(counts: Tensor, draws: int) -> Tensor:
    """Return the group `(draws,)` of each row, for groups of `counts` consecutive rows."""
    return torch.repeat_interleave(counts, output_size=draws)


def take(table: Tensor, labels: Tensor) -> Tensor:
    """Return `table[labels]`. Single columns go through torch's much faster 1-D kernel."""
    if table.ndim == 2 and table.shape[1] == 1:
        return table.squeeze(1).index_select(0, labels).unsqueeze(1)
    return table.index_select(0, labels)


def group_sums(values: Tensor, labels: Tensor, groups: int, ordered: bool = True) -> Tensor:
    """Sum `values` `(draws, ...)` by their labels into `(groups, ...)`, reproducibly. The labels
    are known to increase if they are `ordered`."""
    if values.ndim == 2 and values.shape[1] == 1:
        return group_sums(values.squeeze(1), labels, groups, ordered).unsqueeze(1)
    if values.device.type in devices.LIKE_CUDA:
        if not ordered:
            labels, order = labels.sort(stable=True)
            values = values.index_select(0, order)
        return segment_sums(values, labels, groups)
    index = labels if values.ndim == 1 else labels.unsqueeze(1).expand_as(values)
    return values.new_zeros(groups, *values.shape[1:]).scatter_add_(0, index, values)


def segment_sums(values: Tensor, labels: Tensor, groups: int) -> Tensor:
    """`group_sums` for CUDA, where a scatter uses atomics, whose order changes from run to run,
    and an accumulating `index_put_` adds each group's rows one after another."""
    # CUDA reduces a segment in parallel only in 1-D data, so the columns are laid end to end.
    columns = values.detach().reshape(len(values), -1).T
    starts = torch.searchsorted(labels, torch.arange(groups + 1, device=labels.device))
    lengths = starts.diff().repeat(len(columns))
    sums = torch.segment_reduce(columns.flatten(), "sum", lengths=lengths, unsafe=True)
    sums = sums.view(-1, groups).T.reshape(groups, *values.shape[1:])
    # That op has no second derivative. A scatter has all of them, and zeros add up in any order.
    return sums.index_add(0, labels, values - values.detach()) if is_traced(values) else sums
