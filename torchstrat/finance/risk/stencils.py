"""Five-point finite differences that measure their own bias, and the choice of their step.

A stencil's third and fourth differences vanish on a parabola. Where the function is smooth they
bound the bias; a kink or a jump between the points makes them as large as the error it causes.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

NEAR = 1 / 32  # of a step
# Weights on the points: of the first derivative, of the second, and of the checks.
_CENTRAL = (
    (1 / 12, -2 / 3, 0, 2 / 3, -1 / 12),
    (-1 / 12, 4 / 3, -5 / 2, 4 / 3, -1 / 12),
    (-1 / 12, 1 / 6, 0, -1 / 6, 1 / 12),
    (1 / 4, -1, 3 / 2, -1, 1 / 4),
)
_ONE_SIDED = (
    (-25 / 12, 4, -3, 4 / 3, -1 / 4, 0),
    (35 / 12, -26 / 3, 19 / 2, -14 / 3, 11 / 12, 0),
    (-2, 6, -6, 2, 0, 0),  # larger, as at the edge of its range a number may act by its root
    (1 / 4, -1, 3 / 2, -1, 1 / 4, 0),
    # The slope up to the sixth point, less that of the quartic through the other five.
    (
        *(-math.prod((NEAR - j) / (i - j) for j in range(5) if j != i) / NEAR for i in range(5)),
        1 / NEAR,
    ),
)

_SHRINK, _MOST_SHRINKS = 4, 12
_SIGNIFICANT = 4.5  # standard errors of a check
_LOPSIDED = 4  # times; on a smooth price, each interval has about as many paths that jump
_NEGLIGIBLE = 1 / 8  # of the trial's standard error, as the run itself is far longer
_SMOOTH_PATHS = 0.02  # of that error; one path with a kink or a jump would put more into a check
_PRECISE = 1e-5  # the share of a derivative below which a bias does not matter
_BALANCE = 5  # a check over the run's noise; the bias of five points is far below their check
_ROUNDING = 256  # epsilons of the function

# An offset, to independent estimates `(blocks, outputs)`; or to None, where it is not valid.
Trial = Callable[[float], Tensor | None]


class Stencil(NamedTuple):
    """Five points, `step` apart: around 0 if it is `central`, and otherwise from 0 onwards. Those
    get a sixth just beside 0, as a slope can change on any scale near a kink or an edge."""

    step: float
    central: bool = True

    def offsets(self) -> list[float]:
        """Return the points."""
        return [x * self.step for x in (range(-2, 3) if self.central else [*range(5), NEAR])]

    def weights(self, order: int) -> Tensor:
        """Return those `(1 + checks, points)` of the derivative of this `order`, and its checks."""
        table = _CENTRAL if self.central else _ONE_SIDED
        rows = torch.tensor([table[order - 1], *table[2:]], dtype=torch.float64, device="cpu")
        return rows / self.step**order


def choose_stencil(
    trial: Trial, step: float, order: int, epsilon: float, cancelling: float = 0.0
) -> tuple[Stencil | None, bool]:
    """Return a stencil of at most `step` whose points are all valid, if there is one, and whether
    the function is smooth across it.

    Args:
        order: The highest derivative that it must serve.
        epsilon: That of the function's dtype.
        cancelling: The size of the terms that cancel in the function, if it is known.
    """
    search, rough = _Search(cache(trial), order, epsilon, cancelling), dict[Stencil, float]()
    for _ in range(_MOST_SHRINKS):
        central, sides = Stencil(step), (Stencil(step, False), Stencil(-step, False))
        if search.is_smooth(central):
            return search.narrowed(central), True
        # A kink right next to 0 leaves both sides looking smooth, so one must be seen to fail.
        smooth = [side for side in sides if search.is_smooth(side)]
        if len(smooth) == 1:
            return search.narrowed(smooth[0]), True
        roughness = {x: search.roughness(x) for x in (central, *sides)}
        rough |= {x: float(checks.sum()) for x, checks in roughness.items() if checks is not None}
        step /= _SHRINK
    return min(rough, key=rough.__getitem__, default=None), False


def balanced_stencil(
    trial: Trial, step: float, orders: set[int], epsilon: float, gain: float
) -> Stencil | None:
    """Return the central stencil of at most `step` whose checks will be a few times the noise of a
    run, for a payoff that jumps; or None if the function does not seem smooth across it.

    The checks grow as the square of the step, and the noise falls as its power order - 1/2. The
    trial starts from a wide step, as only there can its few draws show a check.

    Args:
        orders: Those of the derivatives that it must serve.
        gain: The trial's noise over the run's.
    """
    search, factors = _Search(cache(trial), max(orders), epsilon, 0.0), [1.0]
    for order in orders:
        if (applied := search._replace(order=order).apply(Stencil(step))) is None:
            return None
        errors = _standard_errors(applied)
        checks = applied[order].mean(0).hypot(errors[order])
        excess = (checks * gain / errors[0] / _BALANCE)[errors[0] > 0].square().mean().sqrt()
        factors.append(float(excess.nan_to_num(math.inf)) ** (1 / (order + 1.5)))
    stencil = Stencil(step / max(factors))
    return stencil if max(factors) < _SHRINK**2 and search.is_smooth(stencil) else None


class _Search(NamedTuple):
    trial: Trial
    order: int
    epsilon: float
    cancelling: float

    def apply(self, stencil: Stencil) -> Tensor | None:
        """Return the derivative and its checks, `(1 + checks, blocks, outputs)`."""
        at_points = []
        for offset in stencil.offsets():
            if (values := self.trial(offset)) is None:
                return None
            at_points.append(values)
        return torch.tensordot(stencil.weights(self.order), torch.stack(at_points), 1)

    def roughness(self, stencil: Stencil) -> Tensor | None:
        """Return each check `(checks, outputs)` that is both significant and large enough to
        matter, and 0 for the others; or None if a point is not valid."""
        applied, centre = self.apply(stencil), self.trial(0.0)
        if applied is None or centre is None:
            return None
        sizes, errors = applied.mean(1).abs(), _standard_errors(applied)
        size = centre.abs().mean(0).clamp(min=self.cancelling)
        rounding = _ROUNDING * self.epsilon * size / abs(stencil.step) ** self.order
        allowed = _NEGLIGIBLE * errors[0] + _PRECISE * sizes[0] + rounding
        significant = sizes[1:] > allowed + _SIGNIFICANT * errors[1:]
        return sizes[1:] * (significant | (self._all_paths_jump(stencil) & (sizes[1:] > rounding)))

    def _all_paths_jump(self, stencil: Stencil) -> Tensor:
        """Say which outputs move far more between two of the points than between any others, as at
        a level that is observed today. The noise of that jump may hide its mean."""
        values = torch.stack([self.trial(x) for x in sorted(stencil.offsets())])  # type: ignore[misc]
        changes = values.diff(dim=0)
        # Taken from their mean, one path's jump would show in every block.
        changes = (changes - changes.quantile(0.5, dim=1, keepdim=True)).abs()
        return changes.median(1).values.amax(0) > _LOPSIDED * changes.mean(1).sort(0).values[-2]

    def is_smooth(self, stencil: Stencil) -> bool:
        roughness = self.roughness(stencil)
        return roughness is not None and not roughness.any()

    def narrowed(self, stencil: Stencil) -> Stencil:
        """Where every path is smooth, a smaller step adds no noise, and cuts the checks."""
        applied = self._replace(order=1).apply(stencil)
        if applied is None or applied.shape[1] <= 2:
            return stencil
        errors = _standard_errors(applied)
        smooth = errors[0].any() and (errors[-1] <= _SMOOTH_PATHS * errors[0]).all()
        return stencil._replace(step=stencil.step / _SHRINK) if smooth else stencil


def _standard_errors(applied: Tensor) -> Tensor:
    blocks = applied.shape[1]
    return applied.std(1, correction=int(blocks > 1)) / blocks**0.5
