"""A local volatility that is constant in time between maturities, and whose log is a cubic spline
in the log-price."""

import bisect
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchstrat.finance.market.dates import rounding_of, select
from torchstrat.runtime.operations import smooth_op

_MOST_STEPS = 128  # of the coarsest grid, which leaves five finer levels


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
        values = np.concatenate([first, values, last, last])
        slopes = np.pad(slopes, ((1, 2), (0, 0)))
        return cls(
            *map(torch.from_numpy, (edges[:-1], CubicHermiteSpline(edges, values, slopes).c))
        )

    def basis(self, points: Tensor) -> Tensor:
        """Return what maps the values at the nodes to those at `points`, `(points, nodes)`."""
        points = points.clamp(self.edges[0], self.edges[-1])
        pieces = torch.searchsorted(self.edges, points, right=True) - 1
        return _cubic(self.cubics[:, pieces], (points - self.edges[pieces])[:, None])

    def pieces(self, values: Tensor) -> Tensor:
        """Return the edges and the coefficients `(5, nodes + 2)`, given the nodes' `values`."""
        return torch.cat([self.edges[None], self.cubics @ values])

    def roughness(self) -> Tensor:
        """Return the matrix `(nodes, nodes)` of the integral of the squared second derivative."""
        gaps, bends = self.edges.diff()[1:-1, None], 2 * self.cubics[1, 1:-2]
        changes = 6 * self.cubics[0, 1:-2] * gaps
        means = bends + changes / 2
        return means.T @ (gaps * means) + changes.T @ (gaps * changes) / 12


class SplineSurface(NamedTuple):
    """The splines of some assets, padded to one length.

    Attributes:
        switches: `(periods - 1,)`, the times from which each later period's splines hold.
        table: `(periods, 5, assets, pieces)`: each piece's edge, and then its coefficients.
    """

    switches: Tensor
    table: Tensor

    @classmethod
    def of(cls, assets: list[dict[float, Tensor]]) -> "SplineSurface":
        """Join each asset's pieces `(5, pieces)`, given by the maturity up to which they hold."""
        ends = sorted({x for pieces in assets for x in pieces})
        most, columns = max(x.shape[1] for pieces in assets for x in pieces.values()), []
        for pieces in assets:
            padded = [
                torch.nn.functional.pad(x, (0, most - x.shape[1]), "replicate")
                for x in pieces.values()
            ]
            rows = [min(bisect.bisect_left([*pieces], x), len(pieces) - 1) for x in ends]
            columns.append(select(torch.stack(padded), 0, rows))
        # A step that starts on a date which rounding has left just short of a maturity is past it.
        switches = [x - rounding_of(x) for x in ends[:-1]]
        return cls(columns[0].new_tensor(switches), torch.stack(columns, 2))


@smooth_op
def table_at(surface: SplineSurface, time: Tensor) -> Tensor:
    """Return the table `(5, assets, pieces)` that holds at a 0-dim `time`."""
    return surface.table.index_select(0, (surface.switches <= time).sum().reshape(1))[0]


@smooth_op
def vols_of(table: Tensor, logs: Tensor) -> Tensor:
    """Return the volatilities `(assets, draws)` of one period's `table` at these log-prices."""
    return _cubic(*_pieces_at(table, logs)).exp()


def logs_and_slopes(table: Tensor, logs: Tensor) -> tuple[Tensor, Tensor]:
    """Return the logs of `vols_of`, and their slopes in the log-price."""
    (a, b, c, d), gaps = _pieces_at(table, logs)
    return _cubic([a, b, c, d], gaps), _cubic([3 * a, 2 * b, c], gaps)


@torch.no_grad()
def resolving_steps(surface: SplineSurface, horizon: float) -> int:
    """Return how many steps up to `horizon` begin to follow the bumps of a `surface` on the host.

    On longer steps the bias hardly changes from level to level, and so would pass for none. Over
    one of these, the vol changes by about its own size.
    """
    table = surface.table.transpose(0, 1).flatten(1, 2)
    edges = table[0]
    gaps = edges.diff()[:, :, None] * edges.new_tensor([0.25, 0.75])
    logs, slopes = logs_and_slopes(table, (edges[:, :-1, None] + gaps).flatten(1))
    pieces = gaps.flatten(1) > 0
    rates = (slopes.square() * pieces).sum(1) / ((-2 * logs).exp() * pieces).sum(1)
    ends = torch.cat([edges.new_zeros(1), surface.switches, edges.new_full((1,), horizon)])
    counts = ends.clamp(max=horizon).diff() @ rates.view(len(ends) - 1, -1)
    return min(round(float(counts.max())), _MOST_STEPS)


def _pieces_at(table: Tensor, logs: Tensor) -> tuple[list[Tensor], Tensor]:
    """Return the coefficients of the pieces that hold the `logs`, and how far in those lie."""
    edges = table[0].detach()
    logs = logs.clamp(min=edges[:, :1])
    pieces = torch.searchsorted(edges[:, 1:].clone(), logs.detach().contiguous(), right=True)
    return [x.gather(1, pieces) for x in table[1:]], logs - edges.gather(1, pieces)


def _cubic(coefficients: Tensor | list[Tensor], gaps: Tensor) -> Tensor:
    value, *lower = coefficients
    for coefficient in lower:
        value = torch.addcmul(coefficient, value, gaps)
    return value
