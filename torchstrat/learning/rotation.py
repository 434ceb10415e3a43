"""Rotations that put the directions in which f varies most first."""

import torch
from torch import Tensor

from torchstrat.sampling.transform import DENSE_LIMIT, LEADING


def principal_directions(gradients: Tensor, first: Tensor | None = None) -> Tensor:
    """Return the eigenvectors `(dim, m)` of Σ g gᵀ over `gradients` `(draws, dim)`, largest first.

    Orthonormal columns `first` `(dim, k)` lead, and the rest are sought orthogonal to them.
    """
    dim = gradients.shape[1]
    count = dim if dim <= DENSE_LIMIT else LEADING
    if first is not None:
        gradients = gradients - gradients @ first @ first.T
    gradients = gradients / gradients.abs().max().clamp(min=1e-300)
    if dim <= 2 * DENSE_LIMIT:
        vectors = torch.linalg.eigh(gradients.T @ gradients).eigenvectors
    else:  # two rounds of subspace iteration, in place of a cubic eigensolver
        basis = gradients[gradients.norm(dim=1).argsort(descending=True)[: count + 16]].T
        for _ in range(2):
            basis = torch.linalg.qr(gradients.T @ (gradients @ torch.linalg.qr(basis).Q)).Q
        reduced = gradients @ basis
        vectors = basis @ torch.linalg.eigh(reduced.T @ reduced).eigenvectors
    vectors = vectors.flip(1)[:, :count]
    return vectors if first is None else joined(first, vectors)[:, :count]


def joined(*directions: Tensor) -> Tensor:
    """Return orthonormal columns that span the given columns, in their order."""
    return torch.linalg.qr(torch.cat(directions, 1)).Q


def moment_directions(points: Tensor, values: Tensor) -> Tensor:
    """Return two directions `(dim, 2)` from values alone: the regression's, and the one along
    which what it leaves is largest. `points` is `(draws, dim)` and `values` `(draws,)`."""
    centred = values - values.mean()
    slope = centred @ points / len(points)
    left = (centred - points @ slope).abs()
    left = left - left.mean()
    bend = left @ points
    for _ in range(8):  # power iteration on E[left y yᵀ]
        bend = (left * (points @ torch.nn.functional.normalize(bend, dim=0))) @ points
    return joined(slope[:, None], bend[:, None])


def levels_off(points: Tensor, gradients: Tensor) -> bool:
    """Say whether each partial derivative fades as its own coordinate grows.

    Weighted by the squared derivative, y² averages 1 for a typical function and 1/3 for one that
    is smooth on the unit cube.
    """
    squares = (gradients / gradients.abs().max()).square()
    return bool((squares * points.square()).sum() < 0.7 * squares.sum())
