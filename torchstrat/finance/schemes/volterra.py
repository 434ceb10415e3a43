"""The mean of Y(t) = ∫ √(2H) (t - s)^(H - 1/2) dW(s), given W's increments on a grid.

The steps are cut into blocks. What the distant past adds is smooth within a block, so it is worked
out at a few Chebyshev points and interpolated, as in a fast multipole method.
"""

import bisect
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchstrat.runtime.devices import cast
from torchstrat.runtime.operations import smooth_op
from torchstrat.runtime.precision import matmul

_BLOCK, _POINTS = 256, 14  # steps; and points, which leave an error of about 1e-11


class _Block(NamedTuple):
    """The weights of the `near` normals `(block, recent)`; those of all before them at the points,
    `far` `(points, earlier)`; and the `interpolation` `(block, points)`."""

    near: Tensor
    far: Tensor
    interpolation: Tensor


class Kernel(NamedTuple):
    """Maps normals `(steps, draws)` to a multiple of that mean at the end of each step."""

    blocks: list[_Block]

    @classmethod
    @smooth_op
    def of(cls, ends: Tensor, hurst: Tensor, scale: Tensor) -> "Kernel":
        """Return it for steps with these `ends`, times a `scale`."""
        blocks, times = [], [0.0, *ends.tolist()]
        angles = (torch.arange(_POINTS, dtype=ends.dtype, device=ends.device) + 0.5) / _POINTS
        orders, angles = angles * _POINTS - 0.5, angles * math.pi
        inverse = (orders[:, None] * angles).cos() * (orders.clamp(max=1) + 1)[:, None] / _POINTS
        for first in range(0, len(ends), _BLOCK):
            last = min(first + _BLOCK, len(ends))
            middle, half = (times[last] + times[first]) / 2, (times[last] - times[first]) / 2
            cut = max(bisect.bisect(times, middle - 3 * half) - 1, 0)
            block, start = ends[first:last], ends[cut - 1] * bool(cut)
            near = weights(block - start, ends[cut:last] - start, hurst)
            far = weights(middle + half * angles.cos(), ends[:cut], hurst)
            chebyshev = [torch.ones_like(block), (block - middle) / half]
            while len(chebyshev) < _POINTS:
                chebyshev.append(2 * chebyshev[1] * chebyshev[-1] - chebyshev[-2])
            blocks.append(_Block(scale * near, scale * far, torch.stack(chebyshev, 1) @ inverse))
        return cls(blocks)

    def like(self, like: Tensor) -> "Kernel":
        """Return it for normals like `like`."""
        return Kernel([_Block(*(cast(x, like) for x in block)) for block in self.blocks])

    def variances(self) -> Tensor:
        """Return those `(steps,)` of the results."""
        parts = (
            near.square().sum(1) + (interpolation @ (far @ far.T) * interpolation).sum(1)
            for near, far, interpolation in self.blocks
        )
        return torch.cat([*parts])

    def __call__(self, normals: Tensor) -> Tensor:
        parts = []
        for near, far, interpolation in self.blocks:
            cut = far.shape[1]
            past = matmul(interpolation, matmul(far, normals[:cut])) if cut else None
            parts.append(matmul(near, normals[cut : cut + near.shape[1]], plus=past))
        return torch.cat(parts) if len(parts) > 1 else parts[0]


@smooth_op
def weights(times: Tensor, ends: Tensor, hurst: Tensor) -> Tensor:
    """Return those `(times, steps)` in the mean of Y, of the normals of steps with these `ends`."""
    nodes = torch.nn.functional.pad(ends, (1, 0))
    gaps, power = times[:, None] - nodes, hurst + 0.5
    integrals = gaps.where(gaps > 0, 1.0) ** power * (gaps > 0)
    return -integrals.diff() * ((2 * hurst).sqrt() / power / nodes.diff().sqrt())
