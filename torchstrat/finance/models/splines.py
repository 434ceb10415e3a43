"""A local volatility that is constant in time between maturities, and whose log is a cubic spline
in the log-price."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchstrat.finance.market.capabilities import smooth_op
from torchstrat.finance.market.dates import TOLERANCE


class Spline(NamedTuple):
    """A natural cubic spline, which levels off over one more interval at each end.

    Attributes:
        edges: `(nodes + 2,)`, where its pieces begin. The last piece is flat.
        cubics: `(4, nodes + 2, nodes)`. It maps the values at the nodes to each piece's
            coefficients, the highest power first.
    """

    edges: Tensor
    cubics: Tensor

    @classmethod
    def through(cls, nodes: Tensor) -> "Spline":
        """Return the one on these increasing `nodes`."""
        from scipy.interpolate import CubicHermiteSpline, CubicSpline

        x, values = nodes.numpy(), np.eye(len(nodes))
        slopes = CubicSpline(x, values, bc_type="natural")(x, 1) if len(x) > 1 else 0 * values
        before, after = np.diff(x)[[0, -1]] if len(x) > 1 else (1.0, 1.0)
        first, last = values[:1] - slopes[:1] * before / 2, values[-1:] + slopes[-1:] * after / 2
        edges = np.concatenate([x[:1] - before, x, x[-1] + [after, 2 * after]])
        values, slopes = (
            np.concatenate([first, values, last, last]),
            np.pad(slopes, ((1, 2), (0, 0))),
        )
        return cls(
            *map(torch.from_numpy, (edges[:-1], CubicHermiteSpline(edges, values, slopes).c))
        )

    def basis(self, points: Tensor) -> Tensor:
        """Return what maps the values at the nodes to those at `points`, `(points, nodes)`."""
        points = points.clamp(self.edges[0], self.edges[-1])
        pieces = torch.searchsorted(self.edges, points, right=True) - 1
        return _cubic(self.cubics[:, pieces], (points - self.edges[pieces])[:, None])

    def roughness(self) -> Tensor:
        """Return the matrix `(nodes, nodes)` of the integral of the squared second derivative."""
        gaps, bends = self.edges.diff()[1:-1, None], 2 * self.cubics[1, 1:-2]
        changes = 6 * self.cubics[0, 1:-2] * gaps
        means = bends + changes / 2
        return means.T @ (gaps * means) + changes.T @ (gaps * changes) / 12


class SplineSurface(NamedTuple):
    """The splines of all the maturities, padded to one length.

    Attributes:
        switches: `(maturities - 1,)`, the times from which each later spline holds.
        edges: `(maturities, pieces)`.
        coefficients: `(maturities, 4, pieces)`.
    """

    switches: Tensor
    edges: Tensor
    coefficients: Tensor

    @classmethod
    def of(cls, maturities: Tensor, splines: list[Spline], values: Tensor) -> "SplineSurface":
        """Return the one with these `values` at the nodes, laid end to end."""
        most, pad = max(len(x.edges) for x in splines), torch.nn.functional.pad
        parts = values.split([x.cubics.shape[2] for x in splines])
        rows = [
            torch.cat([x.edges[None], x.cubics @ y]) for x, y in zip(splines, parts, strict=True)
        ]
        table = torch.stack([pad(x, (0, most - x.shape[1]), "replicate") for x in rows])
        # A step that starts on a date which rounding has left just short of a maturity is past it.
        switches = maturities[:-1] - (2 * TOLERANCE * maturities[:-1].clamp(min=1))
        return cls(switches, table[:, 0].detach(), table[:, 1:])


@smooth_op
def vols_of(surface: SplineSurface, time: Tensor, logs: Tensor) -> Tensor:
    """Return the volatilities `(draws,)` at a 0-dim `time` and these log-prices."""
    row = (surface.switches <= time).sum().reshape(1)
    edges, coefficients = (x.index_select(0, row)[0] for x in surface[1:])
    logs = logs.maximum(edges[0])
    pieces = torch.searchsorted(edges, logs.detach(), right=True) - 1
    own = (x.index_select(0, pieces) for x in (edges, *coefficients))
    gaps = logs - next(own)
    return _cubic(list(own), gaps).exp()


def _cubic(coefficients: Tensor | list[Tensor], gaps: Tensor) -> Tensor:
    found, *lower = coefficients
    for coefficient in lower:
        found = torch.addcmul(coefficient, found, gaps)
    return found
