"""Fitting a mixture in the few directions that f depends on, if it has such.

In many dimensions most of a fit's draws go to learning that the other directions do not matter.
"""

from typing import NamedTuple

from torch import Tensor

from torchstrat.learning import rotation
from torchstrat.learning.chains import Look, Walkers
from torchstrat.sampling.normals import Stream

_MOST_DIRECTIONS, _LEFT_OUT = 24, 1e-5  # and the share of the gradients that they may miss
_UNMOVED = 1.0  # in log height


class Subspace(NamedTuple):
    """A `basis` `(dim, m)`, with the `crowd` and the `look` in its coordinates."""

    basis: Tensor
    crowd: Walkers
    look: Look


def find(crowd: Walkers, gradients: Tensor | None, look: Look, stream: Stream) -> Subspace | None:
    """Return the span of the `gradients` `(rows, dim)`, if it is smaller than the whole space, and
    fresh draws in all other directions leave every walker's height as it was."""
    if gradients is None:
        return None
    basis = rotation.holding(gradients, None, _MOST_DIRECTIONS, _LEFT_OUT)
    if basis is None or basis.shape[1] == basis.shape[0]:
        return None

    def within(coordinates: Tensor) -> Tensor:
        noise = stream.normals(len(coordinates), len(basis), dtype=basis.dtype)
        return look(noise.addmm_(coordinates - noise @ basis, basis.T))

    points = crowd.points @ basis
    heights = within(points).gather(1, crowd.outputs[:, None])[:, 0]
    if not ((heights - crowd.heights).abs() < _UNMOVED).all():
        return None
    return Subspace(basis, crowd._replace(points=points, heights=heights), within)
