"""Orthogonal maps that send the first coordinates onto given directions."""

import copy

import torch
from torch import Tensor

from torchstrat.runtime.devices import cast
from torchstrat.runtime.precision import matmul


class Rotation:
    """An orthogonal matrix whose first columns are `directions` `(dim, m)`, up to sign.

    Up to `dense_limit` dimensions it is the paper's: Gram-Schmidt on the directions and the last
    axes. Past that it is m Householder reflections, which cost 4m flops a number, not 2 dim.
    """

    def __init__(self, directions: Tensor, like: Tensor, dense_limit: int) -> None:
        dim, count = directions.shape
        self.dense = dim <= max(dense_limit, 2 * count)
        if like.is_meta:
            self._left = like.new_empty(dim, dim if self.dense else count)
            self._right = self._left.T
            return
        columns = directions.cpu().double()
        axes = torch.eye(dim, dim if self.dense else count, dtype=columns.dtype, device="cpu")
        if self.dense:
            left = right = torch.linalg.qr(torch.cat([columns, axes[:, count:]], 1)).Q.T
        else:
            packed, tau = torch.geqrf(columns)
            left = packed.tril(-1) + axes
            coupling = axes[:count] + tau[:, None] * (left.T @ left).triu(1)
            factor = torch.linalg.solve_triangular(coupling, tau.diag(), upper=True)
            right = -(left @ factor).T
        self._left, self._right = (cast(x.contiguous(), like) for x in (left, right))

    def __call__(self, latent: Tensor, by_column: bool = False) -> Tensor:
        """Rotate `(draws, dim)` points, and maybe lay them out `by_column`."""
        if self.dense:
            return matmul(latent, self._left)
        if by_column:
            return matmul(self._right.T, matmul(latent, self._left).T, plus=latent.T).T
        return matmul(matmul(latent, self._left), self._right, plus=latent)

    def inverse(self, points: Tensor) -> Tensor:
        """Undo the rotation of `(draws, dim)` points."""
        if self.dense:
            return matmul(points, self._left.T)
        return matmul(matmul(points, self._right.T), self._left.T, plus=points)

    def to(self, like: Tensor) -> "Rotation":
        """Return this rotation for points like `like`."""
        twin = copy.copy(self)
        vars(twin).update(_left=cast(self._left, like), _right=cast(self._right, like))
        return twin
