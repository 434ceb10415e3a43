"""A smooth map from standard normals to a mixture whose tails may be heavier than the normal's."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchstrat.runtime.precision import matmul

LIGHT = 1e-12  # a `tails` that leaves the normal as it is


class Transport(NamedTuple):
    """A component takes each normal z to sinh(τ z) / τ, as Johnson's unbounded law does (1949), and
    puts that along one of its axes. With several, one more normal comes first and selects one.

    Attributes:
        shares: `(components,)`.
        means, scales: `(components, dim)`.
        axes: Orthonormal columns, `(components, dim, dim)`.
        tails: Each axis's τ, `(dim,)`.
    """

    shares: Tensor
    means: Tensor
    axes: Tensor
    scales: Tensor
    tails: Tensor

    def selects(self) -> bool:
        """Say whether it takes that one more normal."""
        return len(self.shares) > 1

    def __call__(self, normals: Tensor) -> tuple[Tensor, Tensor]:
        """Return the points `(draws, dim)`, and the logs `(draws,)` of the standard normal's
        density over their own."""
        latent = normals[:, int(self.selects()) :]
        turned = latent * self.tails
        each = matmul(turned.sinh() / self.tails * self.scales[:, None], self.axes.mT)
        each = each + self.means[:, None]
        if self.selects():
            edges = torch.special.ndtri(self.shares.cumsum(0)[:-1])
            labels = torch.bucketize(normals[:, 0].detach().contiguous(), edges)
            points = each.take_along_dim(labels[None, :, None], 0)[0]
            logs = self.log_density(axis_log_densities(self.coordinates(points), self.tails).sum(2))
        else:
            own = latent.square() / -2 - turned.cosh().log()
            points, logs = each[0], self.log_density(own.sum(1)[None])
        return points, points.square().sum(1) / -2 - logs

    def coordinates(self, points: Tensor) -> Tensor:
        """Return those `(components, draws, dim)` of `points` along each component's axes."""
        return matmul(points - self.means[:, None], self.axes) / self.scales[:, None]

    def log_density(self, logs: Tensor) -> Tensor:
        """Map the `logs` `(..., components, draws)` of the coordinates' densities to its own."""
        return (logs + (self.shares.log() - self.scales.log().sum(1))[:, None]).logsumexp(-2)


def axis_log_densities(coordinates: Tensor, tails: Tensor | float) -> Tensor:
    """Return those of each of the `coordinates`, less the standard normal's constant."""
    scaled = coordinates * tails
    return ((scaled.asinh() / tails).square() + scaled.square().log1p()) / -2
