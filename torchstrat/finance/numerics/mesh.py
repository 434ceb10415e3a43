"""A density under normal steps, on Gauss-Legendre nodes in even panels.

Where it is smooth within each panel, the error falls exponentially with the nodes. A coarser mesh
measures that error.
"""

import math
from functools import cache

import numpy as np
import torch
from torch import Tensor

from torchstrat.sampling.normals import normal_pdf

NODES = (17, 15)  # in a panel: of the mesh, and of the coarser one
PANEL = 3.0  # its width, in deviations of the shortest step
_REACH = 12.0  # deviations; the mass beyond is under 1e-32
_MOST_NUMBERS = 2**25  # that autograd would keep of all the steps


@cache
def _rule(nodes: int) -> tuple[Tensor, Tensor]:
    """Return Gauss-Legendre nodes and weights on (0, 1)."""
    places, weights = np.polynomial.legendre.leggauss(nodes)
    with torch.inference_mode(False):
        return torch.from_numpy((places + 1) / 2), torch.from_numpy(weights / 2)


class Mesh:
    """The `panels` of `width`, counted from `anchor`, with the kernels of some normal steps.

    A mass is a density times its node's weight, `(..., panels, nodes)`.
    """

    def __init__(
        self, anchor: Tensor, width: Tensor, panels: range, nodes: int, steps: tuple[Tensor, Tensor]
    ) -> None:
        places, weights = _rule(nodes)
        self.index = torch.arange(panels.start, panels.stop, device="cpu")[:, None]
        self.points, self.weights = anchor + width * (self.index + places), width * weights
        means, deviations = steps[0][:, None, None], steps[1].sqrt()[:, None, None]
        self._half = half_window(float(width.detach()), *steps)
        sources = torch.arange(-self._half, self._half + 1, device="cpu")[:, None] + places
        gaps = width * (places - sources.reshape(-1, 1))
        self._kernels = (
            normal_pdf((gaps - means) / deviations) * (self.weights / deviations)
        ).unbind()

    def spread(self, start: Tensor | float, mean: Tensor, variance: Tensor) -> Tensor:
        """Return the mass after one step from a single point."""
        deviation = variance.sqrt()
        return normal_pdf((self.points - start - mean) / deviation) * (self.weights / deviation)

    def advance(self, masses: Tensor, step: int) -> Tensor:
        """Return `masses` after one of the steps."""
        nodes = masses.shape[-1]
        padded = torch.nn.functional.pad(masses.flatten(-2), (self._half * nodes,) * 2)
        return padded.unfold(-1, (2 * self._half + 1) * nodes, nodes) @ self._kernels[step]


def half_window(width: float, means: Tensor, variances: Tensor) -> int:
    """Return how many panels a step can move."""
    reach = (means.abs() + variances + _REACH * variances.sqrt()).detach()
    return math.ceil(float(reach.max()) / width) if len(reach) else 0


def fits(panels: range, width: float, means: Tensor, variances: Tensor, strikes: int) -> bool:
    """Say whether such a mesh is small enough to beat sampling."""
    window = (2 * half_window(width, means, variances) + 1) * NODES[0]
    steps = len(means) * window * (len(panels) + 4 * NODES[0])
    return max(steps, 16 * strikes * len(panels) * NODES[0]) <= _MOST_NUMBERS


def extent(means: Tensor, variances: Tensor) -> tuple[float, float]:
    """Return the range of a walk from 0, and of that walk weighted by its exponential."""
    centre, spread = means.cumsum(0), variances.cumsum(0)
    reach = _REACH * spread.sqrt() + spread
    return float((centre - reach).min()), float((centre + reach).max())
