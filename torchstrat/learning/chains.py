"""Moving scattered hits to where their regions hold their mass.

Walkers take Crank-Nicolson steps, which keep the normal law, and accept them by the height of f.
None is ever dropped for a better one, so a region that was hit once is not lost.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchstrat.sampling.normals import Stream

Look = Callable[[Tensor], Tensor]  # points (draws, dim), to log heights (draws, outputs)

TRIES = (0.6, 1.7)  # of its own step, that a walker tries in a round
_CLEAR_GAIN = 2.0  # in log height; below it, the longer step is preferred to the higher point
_FEW = 32  # dimensions, in which a long point more likely lies in a far region
_CHECK_EVERY = 4  # rounds
_STILL_GAIN, _STILL_GROWTH = 0.15, 1.03  # between checks: in level, and in variance
_LEVEL_RANGE = 6.0  # deviations of the level, between walkers that have arrived


class Walkers(NamedTuple):
    """Their `points` `(walkers, dim)`; and `(walkers,)`: the output that each follows, its log
    height there, the length of its steps, and the hit that it began on."""

    points: Tensor
    outputs: Tensor
    heights: Tensor
    steps: Tensor
    origins: Tensor

    def level(self) -> Tensor:
        """Return the log of height times the normal density."""
        return self.heights - self.points.square().sum(1) / 2

    def pick(self, which: Tensor) -> "Walkers":
        """Return some of the walkers."""
        return Walkers(*(field[which] for field in self))

    def highest(self, values: Tensor) -> Tensor:
        """Return for each walker the highest of the `values` among those of its output."""
        return torch.where(self.outputs[:, None] == self.outputs, values, -torch.inf).amax(1)

    def arrived(self) -> Tensor:
        """Say which are not further below the highest of their output than chance would allow."""
        level, deviation = self.level(), (1 + self.points.shape[1] / 2) ** 0.5
        return level > self.highest(level) - _LEVEL_RANGE * deviation

    def spread(self) -> Tensor:
        """Return how many times wider than a normal draw each still lies, at least 1."""
        squares, dim = self.points.square().sum(1), self.points.shape[1]
        excess = squares + self.highest(-squares) - _LEVEL_RANGE * dim**0.5
        return (1 + excess.clamp(min=0) / max(dim, _FEW)).sqrt()

    def independent(self) -> "Walkers":
        """Return one walker for each hit that any began on. Its siblings would pass for a cloud."""
        origins, order = self.origins.sort(stable=True)
        return self.pick(order[origins.diff(prepend=origins[:1] - 1) > 0])


class Shape(NamedTuple):
    """Orthonormal `axes` `(dim, dim)`, and the `factors` `(dim,)` on a step along each."""

    axes: Tensor
    factors: Tensor


def recruit(points: Tensor, heights: Tensor, count: int, stream: Stream) -> Walkers:
    """Start `count` walkers on hits, given log `heights` `(draws, outputs)`. The outputs take
    turns; half of each one's walkers start at its best hits, and half at any."""
    level = heights - points.square().sum(1, keepdim=True) / 2
    luck = stream.uniforms(*level.shape, dtype=level.dtype).masked_fill(level.isinf(), -torch.inf)
    turn = torch.arange(count, device=points.device)
    outputs, rank = turn % level.shape[1], turn // level.shape[1]
    orders = torch.stack([level, luck]).argsort(1, descending=True)
    rows = orders[rank % 2, rank // 2 % level.isfinite().sum(0)[outputs], outputs]
    steps = points.new_full((count,), 0.5)
    return Walkers(points[rows], outputs, heights[rows, outputs], steps, rows)


def relax(walkers: Walkers, look: Look, stream: Stream, rounds: int) -> Walkers:
    """Walk for at most `rounds`, or until the walkers have stopped climbing and spreading."""
    earlier, shape = walkers, None
    for index in range(1, rounds + 1):
        walkers = _step(walkers, look, stream, shape)
        if index % _CHECK_EVERY == 0:
            gain = (walkers.level() - earlier.level()).clamp(-5, 5).mean()
            growth = walkers.points.var(0).sum() / earlier.points.var(0).sum()
            if gain < _STILL_GAIN and growth < _STILL_GROWTH and index > _CHECK_EVERY:
                break
            earlier, shape = walkers, _shape(walkers.points)
    return walkers


def _shape(points: Tensor) -> Shape | None:
    """Shorten steps along the axes in which the crowd is thin. Or the thinnest condition of an
    event would set the pace in all directions, and walkers from one hit would never part."""
    count, dim = points.shape
    if not 1 < dim < count:
        return None
    variances, axes = torch.linalg.eigh(points.T.cov())
    wide = variances[-1 - dim // 4].clamp(1e-300, 1.0)
    doubt = (dim / (dim + count)) ** 2  # few points make some axes thin by chance
    return Shape(axes, ((variances / wide).clamp(0, 1) * (1 - doubt) + doubt).sqrt())


def _step(walkers: Walkers, look: Look, stream: Stream, shape: Shape | None) -> Walkers:
    points, outputs, heights, steps, origins = walkers
    rows = torch.arange(len(points), device=points.device)
    lengths = (steps * steps.new_tensor(TRIES)[:, None]).clamp(max=0.95)
    noise = stream.normals(len(TRIES), *points.shape, dtype=points.dtype)
    along, start = lengths[..., None], points
    if shape is not None:
        along, start = along * shape.factors, points @ shape.axes
    tried = noise.mul_(along).addcmul_((1 - along**2).sqrt(), start)
    tried = tried if shape is None else tried @ shape.axes.T
    found = look(tried.flatten(0, 1)).unflatten(0, lengths.shape)[:, rows, outputs]
    gain = found - heights
    accepted = gain > stream.uniforms(*gain.shape, dtype=gain.dtype).abs().log()
    best = torch.where(accepted, gain.clamp(min=_CLEAR_GAIN) + lengths, -1.0).argmax(0)
    moved = accepted.any(0)
    return Walkers(
        torch.where(moved[:, None], tried[best, rows], points),
        outputs,
        torch.where(moved, found[best, rows], heights),
        torch.where(moved, 1.2 * lengths[best, rows], 0.7 * steps).clamp(max=0.8),
        origins,
    )
