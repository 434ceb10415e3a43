"""Normal draws with prescribed coordinates along a few directions."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchstrat.runtime.precision import matmul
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
        along = matmul(self._basis, noise.T).T
        self._along, self._along_drift = along, along
        if drift is not None:
            self._along, self._along_drift = along[:, :-1], along[:, -1]

    def place(self, coordinates: Tensor) -> tuple[Callable[[slice], Tensor], Tensor | None]:
        """Move the first `len(coordinates)` rows of the noise to these coordinates.

        Returns:
            A function that builds any rows of the points, drift included, and the drift's
            weights `(draws, 1)`, or None with no drift.
        """
        draws, weights = len(coordinates), None
        noise, moves = self.noise[:draws], coordinates.to(self.noise.dtype) - self._along[:draws]
        if self.drift is not None:
            overlap = self.drift @ self.directions
            along = self._along_drift[:draws] + moves.to(overlap.dtype) @ overlap
            weights = drift_weights(along, self.drift).unsqueeze(1)
            moves = torch.nn.functional.pad(moves, (0, 1), value=1.0)
        if len(self._basis) == 1:  # quicker than a product of rank one
            return lambda rows: noise[rows].addcmul(moves[rows], self._basis), weights
        return lambda rows: matmul(moves[rows], self._basis, plus=noise[rows]), weights

    def orthogonal_sums(self, factors: Tensor) -> Tensor:
        """Return `factors` `(columns, draws)` times the part of the noise that lies off the
        directions, as `(dim, columns)`."""
        noise = self.noise[: factors.shape[1]]
        sums = matmul(factors.to(noise.dtype), noise).T.to(factors.dtype)
        return sums.addmm(self.directions, self.directions.T @ sums, alpha=-1)
