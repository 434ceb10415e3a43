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
from torchstrat.sampling.mixture import Mixture

NOTHING = -1e30  # stands for a log of minus infinity
MOST_DIM = 512  # past this, the Hessians cost more than most runs
_STARTS, _MOST_STEPS = 16, 60
_FIRST_SCALE, _WIDEST = 0.1, 2.0  # deviations: of the first differences; and of any fit
_SHRINKING, _MOST_SHRINKS = 8, 4  # of differences that reach where f has no mass
_LENGTHS = tuple(2.0**x for x in range(3, -14, -1))  # that are tried, in Newton steps
_SETTLED, _STEADY = 1e-2, 0.1  # a step's gain in the log; a change of the curvature, as a log
_SAME = 1.0  # deviations, within which a climb has reached a mode that is known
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


def modes(f: Evaluator, points: Tensor, logs: Tensor, late: Callable[[], bool]) -> Mixture | None:
    """Return a component for each mode that is found, or None.

    Args:
        f: It gives logs, and `NOTHING` for minus infinity.
        points, logs: Draws to start from, `(draws, dim)` and `(draws, outputs)`. The outputs take
            turns, and half of each one's starts are its best draws.
    """
    alive, outputs, found = logs > NOTHING, logs.shape[1], list[_Mode]()
    density = logs.nan_to_num(NOTHING) - points.square().sum(1, keepdim=True) / 2
    orders = torch.stack([density, f.uniforms(*logs.shape) * alive]).argsort(1, descending=True)
    climber = _Climber(f, outputs, late)
    for rank, output in itertools.product(range(max(_STARTS // outputs, 2)), range(outputs)):
        row = orders[rank % 2, rank // 2, output]
        if alive[row, output] and (mode := climber.climb(output, points[row], found)):
            found.append(mode)
    if not found:
        return None
    best = {x.output: x.log_mass() for x in sorted(found, key=_Mode.log_mass)}
    gaps = points.new_tensor([x.log_mass() - best[x.output] for x in found])
    shares, fields = gaps.exp().clamp(min=_LEAST_SHARE), zip(*(x[1:4] for x in found), strict=True)
    means, axes, scales = map(torch.stack, fields)
    kept = gaps > -_NEGLIGIBLE
    return Mixture(shares / shares[kept].sum(), means, axes, scales, shares**0).pick(kept)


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
