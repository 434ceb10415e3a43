"""Five-point finite differences that measure their own bias, and the choice of their step.

A stencil's third and fourth differences vanish on a parabola. Where the function is smooth they
bound the bias; a kink or a jump between the points makes them as large as the error it causes.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

# Weights on five points in a row: of the first derivative, of the second, and of the two checks.
_FOURTH = (1 / 4, -1, 3 / 2, -1, 1 / 4)
_CENTRAL = (
    (1 / 12, -2 / 3, 0, 2 / 3, -1 / 12),
    (-1 / 12, 4 / 3, -5 / 2, 4 / 3, -1 / 12),
    (-1 / 12, 1 / 6, 0, -1 / 6, 1 / 12),
    _FOURTH,
)
_ONE_SIDED = (
    (-25 / 12, 4, -3, 4 / 3, -1 / 4),
    (35 / 12, -26 / 3, 19 / 2, -14 / 3, 11 / 12),
    (-2, 6, -6, 2, 0),  # larger, as at the edge of its range a number may act by its root
    _FOURTH,
)
CHECKS = 2

_SHRINK, _MOST_SHRINKS = 4, 12
_SIGNIFICANT = 4.5  # standard errors of a check
_NEGLIGIBLE = 1 / 8  # of the trial's standard error, as the run itself is far longer
_SMOOTH_PATHS = 0.02  # of that error; one path with a kink or a jump would put more into a check
_AT_THE_EDGE = 1e-3  # steps from the end of a number's range
_PRECISE = 1e-5  # the share of a derivative below which a bias does not matter
_ROUNDING = 256  # epsilons of the function

# An offset, to independent estimates `(blocks, outputs)`; or to None, where it is not valid.
Trial = Callable[[float], Tensor | None]


class Stencil(NamedTuple):
    """Five points, `step` apart: around 0 if it is `central`, and otherwise from 0 onwards."""

    step: float
    central: bool = True

    def offsets(self) -> list[float]:
        """Return the points."""
        return [(index - 2 * self.central) * self.step for index in range(5)]

    def weights(self, order: int) -> Tensor:
        """Return those `(1 + CHECKS, 5)` of the derivative of this `order`, and of its checks."""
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
        found = {x: search.roughness(x) for x in (central, *sides)}
        valid = {x: float(checks.sum()) for x, checks in found.items() if checks is not None}
        if len(valid) == 1 and search.is_singular(*valid):
            return next(iter(valid)), False
        rough |= valid
        step /= _SHRINK
    return min(rough, key=rough.__getitem__, default=None), False


class _Search(NamedTuple):
    trial: Trial
    order: int
    epsilon: float
    cancelling: float

    def apply(self, stencil: Stencil) -> Tensor | None:
        """Return the derivative and its checks, `(1 + CHECKS, blocks, outputs)`."""
        found = []
        for offset in stencil.offsets():
            if (values := self.trial(offset)) is None:
                return None
            found.append(values)
        return torch.tensordot(stencil.weights(self.order), torch.stack(found), 1)

    def roughness(self, stencil: Stencil) -> Tensor | None:
        """Return each check `(CHECKS, outputs)` that is both significant and large enough to
        matter, and 0 for the others; or None if a point is not valid."""
        found, centre = self.apply(stencil), self.trial(0.0)
        if found is None or centre is None:
            return None
        sizes, errors = found.mean(1).abs(), _standard_errors(found)
        size = centre.abs().mean(0).clamp(min=self.cancelling)
        rounding = _ROUNDING * self.epsilon * size / abs(stencil.step) ** self.order
        allowed = _NEGLIGIBLE * errors[0] + _PRECISE * sizes[0] + rounding
        return sizes[1:] * (sizes[1:] > allowed + _SIGNIFICANT * errors[1:])

    def is_smooth(self, stencil: Stencil) -> bool:
        found = self.roughness(stencil)
        return found is not None and not found.any()

    def is_singular(self, stencil: Stencil) -> bool:
        """Say whether the function stays as rough towards the edge of its range, as a root does.
        Smaller steps would then only hide that in noise."""
        if stencil.central or self.trial(-stencil.step * _AT_THE_EDGE) is not None:
            return False
        wide, narrow = map(self.roughness, (stencil, stencil._replace(step=stencil.step / _SHRINK)))
        return (
            wide is not None and narrow is not None and bool(((narrow > wide) & (wide > 0)).any())
        )

    def narrowed(self, stencil: Stencil) -> Stencil:
        """Where every path is smooth, a smaller step adds no noise, and cuts the checks."""
        found = self._replace(order=1).apply(stencil)
        if found is None or found.shape[1] <= 2:
            return stencil
        errors = _standard_errors(found)
        smooth = errors[0].any() and (errors[-1] <= _SMOOTH_PATHS * errors[0]).all()
        return stencil._replace(step=stencil.step / _SHRINK) if smooth else stencil


def _standard_errors(found: Tensor) -> Tensor:
    blocks = found.shape[1]
    return found.std(1, correction=int(blocks > 1)) / blocks**0.5
