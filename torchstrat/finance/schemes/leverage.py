"""Steps under a leverage function, which is the local vol over the root of E[V | price].

A step is the local vol's own, from its tables, on a clock that runs at V / E[V | price]. So it
follows that vol's bumps as well as they do.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstrat.finance.numerics.riccati import Dynamics
from torchstrat.finance.schemes import tables
from torchstrat.finance.schemes.euler import Constants
from torchstrat.finance.schemes.grid import Grid
from torchstrat.finance.schemes.increments import skewed
from torchstrat.finance.schemes.joint import Joint
from torchstrat.finance.schemes.quadratic_exponential import decayed
from torchstrat.finance.schemes.tabulated import Tabulated
from torchstrat.runtime.devices import cast, fetch

LEAST_RATIO = 0.01


class Ratios(NamedTuple):
    """E[V | log-price] over E V, as a spline around `centres` on cells of these `widths`. Those are
    `(times, ..., 1)`, and its control `points` are `(times, ..., cells)`, on the host."""

    times: Tensor
    centres: Tensor
    widths: Tensor
    points: Tensor

    def at(self, times: Tensor) -> "Ratios":
        """Return them at other `times`, by straight lines. After the last, they stay put."""
        later = torch.searchsorted(self.times, times.detach()).clamp(1, len(self.times) - 1)
        shares = ((times - self.times[later - 1]) / self.times.diff()[later - 1]).clamp(0, 1)
        shares = shares.reshape(-1, *[1] * (self.points.ndim - 1))
        return Ratios(times, *(x[later - 1].lerp(x[later], shares) for x in self[1:]))

    def pieces(self, totals: Tensor) -> Tensor:
        """Return splines `(3, 2, ..., cells)` for steps with these `mean_totals`. With G the mean
        of ∫V dt given the price, they are 1 / √G, and -1/4 of the slope of ln G."""
        points = torch.addcmul(totals[..., :1], totals[..., 1:], self.points.clamp(min=LEAST_RATIO))
        values = tables.sampled(tables.spline(points), points.shape[-1])[0]
        logs = tables.Axis.of(self.widths, points.shape[-1]).points()

        def across(x: Tensor) -> Tensor:
            return pad(x.diff(), (1, 0)) + pad(x.diff(), (0, 1))

        slopes = across(values.log()) / across(logs).clamp(min=1e-12)
        return tables.spline(torch.stack([tables.control_points(values.rsqrt()), slopes / -4]))


class Lever(NamedTuple):
    """One step's tables: the local vol's, around an `origin`; and the `pieces` of the ratios."""

    local: tuple[tables.Axis, Tensor]
    origin: Tensor
    centres: Tensor
    axis: tables.Axis
    pieces: Tensor


def mean_totals(dynamics: Dynamics, starts: Tensor, lengths: Tensor) -> Tensor:
    """The mean of ∫V dt over a step is a line in V / E V at its start. Return the level and the
    slope of that, `(steps, assets or 1, 2)`, on the host."""
    v0, kappa, theta = (fetch(x).reshape(-1, 1) for x in dynamics[:3])
    starts, lengths = (fetch(x)[:, None, None] for x in (starts, lengths))
    spans, means = decayed(kappa, lengths), theta.lerp(v0, (-kappa * starts).exp())
    return torch.cat(torch.broadcast_tensors(theta * (lengths - spans), means * spans), 2)


class Levered(Joint):
    """The model gives its `ratios` at any times."""

    def prepare(self, grid: Grid, like: Tensor) -> list[Constants]:
        timeline = self.equation.timeline(grid)
        ratios = self.process.ratios(fetch(timeline.start))
        totals = mean_totals(self.process.variance_dynamics(), timeline.start, timeline.length)
        pieces = cast(ratios.pieces(totals).movedim(2, 0).contiguous(), like)
        axes = tables.Axis.of(cast(ratios.widths, like), pieces.shape[-1]).unbound()
        parts = self.unlevered(grid, like), cast(ratios.centres, like), axes, pieces
        return [with_ratios(*row) for row in zip(*parts, strict=True)]

    def unlevered(self, grid: Grid, like: Tensor) -> list[Constants]:
        """Return the constants with the local vol's tables alone."""
        local = Tabulated(self.equation.local()).prepare(grid, like)
        return [
            x._replace(more=x.more._replace(leverage=(y.table, local.origin)))
            for x, y in zip(super().prepare(grid, like), local.steps, strict=True)
        ]

    def levered(
        self, constants: Constants, logs: Tensor, move: Tensor, whole: Tensor
    ) -> tuple[Tensor, Tensor | None]:
        (axis, pieces), origin, *_ = lever = constants.more.leverage
        level, deviation, bend = axis.read(pieces, logs - origin)
        scale, tilt = lever.axis.read(lever.pieces, logs - lever.centres)
        # Scaled as a whole, a table's step keeps the price a martingale, however skewed it is.
        root = whole.sqrt()
        noise, speed = torch.add(move, whole, alpha=0.5) / root, root * scale
        milstein = torch.addcmul((1 - speed) / 2, (noise.square() - 1) * speed, tilt)
        rest = torch.addcmul(skewed(noise, bend), deviation, milstein)
        return speed * torch.addcmul(level, deviation, rest), deviation * scale


def with_ratios(
    constants: Constants, centres: Tensor, axis: tables.Axis, pieces: Tensor
) -> Constants:
    """Complete some `unlevered` constants."""
    lever = Lever(*constants.more.leverage, centres, axis, pieces)  # type: ignore[call-arg]
    return constants._replace(more=constants.more._replace(leverage=lever))
