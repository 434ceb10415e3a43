"""Normal draws with prescribed coordinates along a few directions."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchstrat.precision import matmul
from torchstrat.sampling.normals import drift_weights


class Conditioned:
    """One batch of `noise` `(draws, dim)`, to be moved into strata or onto hyperplanes.

    A normal given `directions.T @ y = x` is `noise + directions @ (x - directions.T @ noise)`,
    so the same noise serves any coordinates x `(draws, directions)`.
    """

    def __init__(self, noise: Tensor, directions: Tensor, drift: Tensor | None) -> None:
        self.noise, self.directions, self.drift = noise, directions, drift
        basis = directions if drift is None else torch.cat([directions, drift[:, None]], 1)
        self._basis = basis.T.to(noise.dtype).contiguous()
        self._along = matmul(self._basis, noise.T).T

    def points(self, coordinates: Tensor) -> Callable[[slice], Tensor]:
        """Return a function that builds any rows of the points, drift included."""
        moves = coordinates.to(self.noise.dtype) - self._along[:, : self.directions.shape[1]]
        if self.drift is not None:
            moves = torch.nn.functional.pad(moves, (0, 1), value=1.0)
        return lambda rows: matmul(moves[rows], self._basis, plus=self.noise[rows])

    def weights(self, coordinates: Tensor) -> Tensor | None:
        """Return the drift's weights `(draws, 1)` at those points, or None with no drift."""
        if self.drift is None:
            return None
        overlap = self.drift @ self.directions
        along = self._along[:, -1] + (coordinates - self._along[:, :-1]) @ overlap
        return drift_weights(along, self.drift)[:, None]

    def orthogonal_sums(self, factors: Tensor) -> Tensor:
        """Return Zᵀ `factors`, `(dim, columns)`, where Z is the noise off the directions."""
        sums = matmul(factors.T.to(self.noise.dtype), self.noise).T.to(factors.dtype)
        return sums - self.directions @ (self.directions.T @ sums)
