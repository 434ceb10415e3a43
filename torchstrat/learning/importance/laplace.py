"""Laplace's approximation of exp(f) times the normal density, at each of its modes.

Newton's method climbs from several starts. Its differences span one deviation of the last fit, so
they suit a peak of any width, and see past rounding and small kinks.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchstrat.learning.evaluator import Evaluator
from torchstrat.sampling.transport import LIGHT, Transport

NOTHING = -1e30  # stands for a log of minus infinity
MOST_DIM = 2048  # past this, the Hessians cost more than most runs
_STARTS, _MOST_STEPS = 16, 60  # starts that may find nothing new, or fewer near that dim
_MOST_MODES = 64
_FIRST_SCALE, _WIDEST = 0.1, 2.0  # deviations: of the first differences; and of any fit
_SHRINKING, _MOST_SHRINKS = 8, 4  # of differences that reach where f has no mass
_LENGTHS = tuple(2.0**x for x in range(3, -14, -1))  # that are tried, in Newton steps
_SETTLED, _STEADY = 1e-2, 0.1  # a step's gain in the log; a change of the curvature, as a log
_SAME = 1.0  # deviations, within which a climb has reached a mode that is known
_BETWEEN = (0.03, 0.1, 0.3, 0.5, 0.7, 0.9, 0.97)  # of the way between modes; a peak may be narrow
_DISTANCES, _MOST_FALL = (3, 9, 27, 81, 243), 8.0  # deviations from a mode; and in the log there
_SHELLS = tuple(x / 2 for x in range(-28, 21))  # their radii in deviations, as powers of two
_NEGLIGIBLE = 30.0  # below the log mass of the output's largest mode
_LEAST_SHARE = 0.02  # of the largest share


class _Mode(NamedTuple):
    """The normal at `centre` `(dim,)`, with `scales` along the columns of `axes`."""

    output: int
    centre: Tensor
    axes: Tensor
    scales: Tensor
    height: float

    def log_mass(self) -> float:
        return self.height + float(self.scales.log().sum())

    def holds(self, output: int, point: Tensor) -> bool:
        distance = ((point - self.centre) @ self.axes / self.scales).square().sum()
        return output == self.output and bool(distance < _SAME**2)


def modes(f: Evaluator, points: Tensor, logs: Tensor, late: Callable[[], bool]) -> Transport | None:
    """Return a component for each mode that is found, or None.

    Args:
        f: It gives logs, and `NOTHING` for minus infinity.
        points, logs: Draws to start from, `(draws, dim)` and `(draws, outputs)`. The outputs take
            turns. Each starts where its modes so far explain least, and now and then anywhere.
    """
    climber, found = _Climber(f, logs.shape[1], late), list[_Mode]()
    heights = logs.nan_to_num(NOTHING) - points.square().sum(1, keepdim=True) / 2
    unused, starts = logs > NOTHING, max(min(_STARTS // logs.shape[1], MOST_DIM // f.dim), 2)
    failures = [0] * logs.shape[1]
    for _, output in itertools.product(range(_MOST_MODES + starts), range(logs.shape[1])):
        if failures[output] < starts - 1 and unused[:, output].any() and len(found) < _MOST_MODES:
            own = [x for x in found if x.output == output]
            ranks = _unexplained(own, points, heights[:, output]) if own else heights[:, output]
            ranks = f.uniforms(len(points)) if failures[output] % 2 else ranks
            row = ranks.where(unused[:, output], -torch.inf).argmax()
            unused[row, output] = False
            mode = climber.climb(output, points[row], found)
            same = [x for x in own if mode and climber.on_one_hill(mode, x)]
            failures[output] += bool(same) or mode is None
            if mode and all(mode.height > x.height for x in same):
                found = [x for x in found if not any(x is y for y in same)]
                found.append(climber.widened(mode))
    found = [x for mode in found for x in climber.nested(mode)]
    if not found:
        return None
    best = {x.output: x.log_mass() for x in sorted(found, key=_Mode.log_mass)}
    gaps = points.new_tensor([x.log_mass() - best[x.output] for x in found])
    shares, fields = gaps.exp().clamp(min=_LEAST_SHARE), zip(*(x[1:4] for x in found), strict=True)
    kept = gaps > -_NEGLIGIBLE
    means, axes, scales = (torch.stack(x)[kept] for x in fields)
    return Transport(shares[kept] / shares[kept].sum(), means, axes, scales, 0 * means[0] + LIGHT)


def _unexplained(known: list[_Mode], points: Tensor, heights: Tensor) -> Tensor:
    """Return by what share `(draws,)` the `heights` fall less than the `known` modes predict."""
    falls = (((points - x.centre) @ x.axes / x.scales).square().sum(1) / 2 for x in known)
    predicted = torch.stack([x.height - y for x, y in zip(known, falls, strict=True)]).logsumexp(0)
    return (heights - predicted) / (max(x.height for x in known) - predicted).clamp(min=1)


class _Climber:
    """Takes Newton's steps on the log of one output's integrand."""

    def __init__(self, f: Evaluator, outputs: int, late: Callable[[], bool]) -> None:
        self._f, self._late, self._output = f, late, 0
        self._mixes, self._has_gradients = (
            torch.eye(outputs, dtype=torch.float64, device="cpu"),
            True,
        )

    def climb(self, output: int, point: Tensor, known: list[_Mode]) -> _Mode | None:
        """Return the mode above `point`, unless it is `known`, or the budget ends first."""
        self._output, shrinks, mode = output, 0, None
        frame = _FIRST_SCALE * torch.eye(len(point), dtype=point.dtype, device="cpu")
        for _ in range(_MOST_STEPS):
            if self._f.left() < self._cost() or (self._late() and known):
                return None if known else mode
            if (found := self._derivatives(point, frame)) is None:
                frame, shrinks = frame / _SHRINKING, shrinks + 1
                if shrinks > _MOST_SHRINKS:  # it has come to the edge of the support
                    break
                continue
            inverse = frame.inverse()
            gradient, precision = found[0] @ inverse, -inverse.T @ found[1] @ inverse
            values, axes = torch.linalg.eigh(precision)
            values = values.abs().clamp(min=_WIDEST**-2)
            tried = point + point.new_tensor([0, *_LENGTHS])[:, None] * (
                axes @ (gradient @ axes / values)
            )
            heights = self._heights(tried)
            best, scales = int(heights.argmax()), values.rsqrt()
            steady = torch.linalg.svdvals(inverse @ (axes * scales)).log().abs().max() < _STEADY
            if any(x.holds(output, tried[best]) for x in known):
                return None
            stuck = mode is not None and heights[best] - mode.height < _SETTLED and best == 0
            point, frame = tried[best], axes * scales
            mode = _Mode(output, point, axes, scales, float(heights[best]))
            if stuck or (steady and heights[best] - heights[0] < _SETTLED):
                break
        return mode

    def on_one_hill(self, first: _Mode, second: _Mode) -> bool:
        """Say whether no valley lies between two ends of a climb (Ursem, 1999). Newton's steps
        can stall beside a steep wall, far from any mode."""
        if self._f.left() < len(_BETWEEN):
            return True
        points = first.centre.lerp(second.centre, first.centre.new_tensor(_BETWEEN)[:, None])
        return bool(self._heights(points).min() > min(first.height, second.height) - _SETTLED)

    def widened(self, mode: _Mode) -> _Mode:
        """Give each axis the scale that its slower side calls for (Geweke, 1989). Beside a wall,
        the curvature at the mode says little of how far the mass reaches."""
        distances = mode.centre.new_tensor([_DISTANCES, [-x for x in _DISTANCES]])[:, :, None]
        if self._f.left() < distances.numel() * len(mode.centre):
            return mode
        points = mode.centre + distances[..., None] * (mode.axes * mode.scales).T
        falls = mode.height - self._heights(points.flatten(0, 2)).view(points.shape[:3])
        within = falls.cummax(1).values < _MOST_FALL
        factors = (distances.abs() / (2 * falls).clamp(min=1).sqrt() * within).amax((0, 1))
        scales = mode.scales * factors.where(factors > 1 + _STEADY, 1.0)
        return mode._replace(scales=scales.clamp(max=_WIDEST))

    def nested(self, mode: _Mode) -> list[_Mode]:
        """Return the `mode`, or one for each peak of another width that shares its place. The mass
        in a thin shell around that place has a maximum at each one's width."""
        self._output, dim, frame = mode.output, len(mode.centre), mode.axes * mode.scales
        factors = 2 ** mode.centre.new_tensor(_SHELLS)
        if self._f.left() < len(factors) * 4 + 2:
            return [mode]
        # The normal density pulls a wide peak's mode off the top of f, where a narrow one stays.
        pull = mode.scales.square() / (1 - mode.scales.square()).clamp(min=0.1)
        places = torch.stack(
            [mode.centre, mode.centre + mode.axes @ (pull * (mode.centre @ mode.axes))]
        )
        falls = ((places - mode.centre) @ mode.axes / mode.scales).square().sum(1) / 2
        centre = places[(self._heights(places) + falls).argmax()]
        rays = dim**0.5 * torch.nn.functional.normalize(self._f.normals(2, dim), dim=1) @ frame.T
        points = centre + factors[:, None, None] * torch.cat([rays, -rays])
        heights = self._heights(points.flatten(0, 1)).view(len(factors), 2, 2).mean(1).amin(1)
        masses = heights + dim * factors.log()
        tops = ((masses[1:-1] > masses[:-2]) & (masses[1:-1] > masses[2:])).nonzero()[:, 0] + 1
        tops = tops[masses[tops] > masses.max() - _NEGLIGIBLE]
        # Where the height rises outwards, the shell has met a peak that lies elsewhere.
        tops = tops[heights[tops - 1] > heights[tops + 1]]
        if len(tops) < 2:
            return [mode]
        squares = factors.square() * dim / 2
        widths = (squares[tops + 1] - squares[tops - 1]) / (heights[tops - 1] - heights[tops + 1])
        found = []
        for width, height in zip(
            widths.sqrt(), heights[tops] + squares[tops] / widths, strict=True
        ):
            own = mode._replace(
                scales=(mode.scales * width).clamp(max=_WIDEST), height=float(height)
            )
            found.append(own if 1 / 2 < width < 2 else own._replace(centre=centre))
        return found

    def _cost(self) -> int:
        dim = self._f.dim
        return len(_LENGTHS) + 3 + (4 * dim + 1 if self._has_gradients else dim * (dim + 3))

    def _heights(self, points: Tensor) -> Tensor:
        logs = self._f.explore(points)[:, self._output].nan_to_num(NOTHING)
        return logs - points.square().sum(1) / 2

    def _derivatives(self, point: Tensor, frame: Tensor) -> tuple[Tensor, Tensor] | None:
        """Return the gradient and the Hessian along the columns of `frame`, or None if the
        differences leave the support."""
        moves = torch.cat([frame.T, -frame.T, 0 * point[None]])
        heights = self._heights(point + moves)
        if not (heights > NOTHING).all():
            return None
        (up, down), middle = heights[:-1].chunk(2), heights[-1]
        slopes, bends = (up - down) / 2, up + down - 2 * middle
        if self._has_gradients and (found := self._gradients(point + moves, frame)) is not None:
            hessian = torch.sub(*found[:-1].chunk(2)) / 2
            # Autograd does not see what a function does outside torch, or in steps.
            if (hessian.diagonal() - bends).norm() < bends.norm():
                return found[-1], (hessian + hessian.T) / 2
        first, second = torch.triu_indices(len(frame), len(frame), 1, device="cpu")
        if self._f.left() < 2 * len(first) + len(_LENGTHS) + 1:
            return slopes, bends.diag()
        pairs = frame.T[first] + frame.T[second]
        both = self._heights(point + torch.cat([pairs, -pairs])) if len(pairs) else pairs[:, 0]
        if not (both > NOTHING).all():
            return None
        mixed = (both.view(2, -1).sum(0) - 2 * middle - bends[first] - bends[second]) / 2
        upper = torch.zeros_like(frame).index_put_((first, second), mixed)
        return slopes, upper + upper.T + bends.diag()

    def _gradients(self, points: Tensor, frame: Tensor) -> Tensor | None:
        found = self._f.gradients(points, self._mixes[self._output].expand(len(points), -1))
        self._has_gradients = found is not None
        return None if found is None else (found - points) @ frame
