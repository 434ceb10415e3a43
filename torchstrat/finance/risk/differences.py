"""Derivatives of any order in any risk factor: by autograd as far as the method allows, and from
there by finite differences on common random numbers."""

import copy
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchstrat.finance.risk.bumped import BY_LIKELIHOOD, Bumped, Reduce
from torchstrat.finance.risk.methods import DerivativeMethod
from torchstrat.finance.risk.risk_factors import SPOT, Entry, Place
from torchstrat.finance.risk.spot_bumps import Point
from torchstrat.finance.risk.stencils import NEAR, Stencil
from torchstrat.finance.risk.steps import StepTrial
from torchstrat.runtime.devices import cast
from torchstrat.runtime.precision import matmul

_WIDER = 2.5  # the step of a lone second difference, whose noise falls faster with it
_REACH = 3  # first steps; a derivative is known no better than the price, over that distance
_SHORT_REACH = 64  # steps, if that is less: a far shorter step can miss every path that would jump


class Quotient(NamedTuple):
    """A sum of the derivative `inner`, by autograd, at some `points`.

    Attributes:
        weights: `(2 + checks, points)`: of the derivative; of the checks of its bias; and last, of
            a level whose own noise is the least that the derivative's can be.
    """

    inner: Entry
    points: list[Point]
    weights: Tensor


class Check(NamedTuple):
    """An output that adds `of_value` × its square + `of_noise` × its variance to the variance of
    an `entry`, if that is positive. By default, what stands out of twice its own error. What
    stands out of three times that error is added too, `magnified`."""

    entry: int
    of_value: float = 1.0
    of_noise: float = -4.0
    magnified: float = 0.0


class Derivatives:
    """Works out the `entries`, each a derivative in one or two places of the method's risk factors.

    Args:
        budget: The evaluations of the run, a share of which may go on choosing steps.
        twice: Autograd may be used for second derivatives.

    Attributes:
        direct: The entries, by index, that autograd gives alone.
        checks: What each further row of the quotients says of its entry's error.
        spent: The evaluations that went on choosing steps.
        rough: Whether each entry is taken across a kink or a jump of the price.
    """

    def __init__(
        self, method: DerivativeMethod, entries: Sequence[Entry], budget: int, twice: bool = True
    ) -> None:
        relearned = {x[0] for x in entries if len(x) == 2 and method.moves_rule(x[0][0])}
        self.method = method
        parts = [self._parts(entry, twice) for entry in entries]
        self._bumped = Bumped(method, relearned, any(x and not y for x, y in parts))
        self.uses_autograd = any(inner for _, inner in parts)
        trial = StepTrial(self._bumped, budget)
        self.direct = {i: inner for i, (outer, inner) in enumerate(parts) if not outer}
        uses: dict[Place, list[tuple[Entry, Entry]]] = {}
        for outer, inner in parts:
            for place in outer:
                uses.setdefault(place, []).append((outer, inner))
        steps = {place: trial.first_step(place) for place in uses}
        for place, x in uses.items():
            lone = set(x) == {((place, place), ())} and not method.jumps
            if lone and method.bumps_are_costly(place[0]):
                steps[place] *= _WIDER
        stencils = {place: trial.stencil(place, steps[place], x) for place, x in uses.items()}
        stencils = {x: y._replace(step=y.step * method.narrowing) for x, y in stencils.items()}
        spots = {x: y.offsets() for x, y in stencils.items() if x[0] in method.factors.moving(SPOT)}
        for column in range(max(map(len, spots.values()), default=0)):
            joint = tuple((place, x[column]) for place, x in spots.items() if any(x[column:][:1]))
            self._bumped.together |= {(bump,): joint for bump in joint}
        self.spent = trial.spent
        self.rough = [bool(trial.rough & {*outer}) for outer, _ in parts]
        self._quotients = {
            index: quotient_of(outer, inner, stencils, steps)
            for index, (outer, inner) in enumerate(parts)
            if outer
        }
        self.checks = [
            check
            for index, (outer, _) in enumerate(parts)
            for check in _checks(index, outer, stencils)
        ]
        self._wanted: dict[Point, dict[Entry, None]] = {
            (): dict.fromkeys([(), *self.direct.values()])
        }
        for quotient in self._quotients.values():
            for point in quotient.points:
                self._wanted.setdefault(point, {})[quotient.inner] = None

    def on(self, method: DerivativeMethod) -> "Derivatives":
        """Return the same differences, for a `method` on another time grid."""
        twin = copy.copy(self)
        twin.method, twin._bumped = method, self._bumped.on(method)
        return twin

    def __call__(self, normals: Tensor, reduce: Reduce, quarter: int | None = None) -> Tensor:
        """Return the price, the entries and the checks, `(1 + entries + checks, reduced)`.

        Args:
            quarter: Follow the exercise rule that this quarter of the training paths gives.
        """
        at = self._evaluated(normals, reduce, quarter)
        rows, checks = {i: at[()][inner] for i, inner in self.direct.items()}, []
        for index, (inner, points, weights) in self._quotients.items():
            values = torch.stack([at[point][inner] for point in points])
            # A difference's weights add up to 0, so what does not move gives exactly 0.
            weights = cast(weights, values)
            rows[index], *biases = matmul(weights[:-1], values - values[0])
            checks += [*biases, matmul(weights[-1], values)]
        return torch.stack([at[()][()], *(rows[i] for i in range(len(rows))), *checks])

    def smoothing_bias(self, normals: Tensor, reduce: Reduce) -> Tensor:
        """Return a bound `(direct, reduced)` on that of each entry that is `direct`."""
        bumped, inner = self._bumped.on(self.method.checking_width()), [*self.direct.values()]
        return bumped.at((), inner, normals, reduce)

    def _evaluated(
        self, normals: Tensor, reduce: Reduce, quarter: int | None
    ) -> dict[Point, dict[Entry, Tensor]]:
        by_point = {}
        for point, inner in self._wanted.items():
            rows = self._bumped.at(point, list(inner), normals, reduce, quarter)
            by_point[point] = dict(zip(inner, rows, strict=True))
        self._bumped.forget()
        return by_point

    def _parts(self, entry: Entry, twice: bool) -> tuple[Entry, Entry]:
        """Return the places that are differenced, and those that are left to autograd."""
        method = self.method
        outer = tuple(x for x in entry if x[0] in method.differenced)
        inner = tuple(x for x in entry if x[0] not in method.differenced)
        if len(inner) < 2 or (twice and method.allows_twice(inner[0][0])):
            return outer, inner
        if twice and method.allows_likelihood_ratio(inner[0][0]):
            return (), ((BY_LIKELIHOOD + inner[0][0], inner[0][1]), inner[1])
        gamma = inner[0] == inner[1] and inner[0][0] in method.factors.moving(SPOT)
        if gamma and method.bumps_are_costly(inner[0][0]):
            return inner, ()  # a price takes a third of the time of a derivative
        return inner[:1], inner[1:]


def weighted_sum(weights: Tensor, values: Tensor) -> Tensor:
    """Return the sum `(prices,)` over the draws, or those of each column of `weights` end to end.
    An exact engine's second row is left out."""
    rows = values[: len(weights)].reshape(len(weights), -1)
    if weights.ndim == 2:
        return matmul(cast(weights, rows).T, rows).flatten()
    return (rows * cast(weights, rows)[:, None]).sum(0)


def _checks(entry: int, outer: Entry, stencils: dict[Place, Stencil]) -> list[Check]:
    """Return those of the rows of `quotient_of`. A one-sided stencil's first and last checks are
    noisy enough to hide a large bias, so they count in full."""
    checks = []
    for place in dict.fromkeys(outer):
        if stencils[place].central:
            checks += [Check(entry)] * 2
        else:
            # A slope that has changed by the sixth point has done so over that short distance.
            # A jump before the farthest point moves a second derivative by 11/3 of its check.
            magnified, far = (2 / NEAR, (11 / 3) ** 2) if outer.count(place) == 2 else (0, 1)
            checks += [
                Check(entry, 1, 0),
                Check(entry, far, -4 * far),
                Check(entry, 1, 0, magnified),
            ]
    return checks and [*checks, Check(entry, 0, 1)]


def quotient_of(
    outer: Entry, inner: Entry, stencils: dict[Place, Stencil], steps: dict[Place, float]
) -> Quotient:
    """Return the product of the stencils of the `outer` places, with the checks of each."""
    places = list(dict.fromkeys(outer))
    first, *others = (stencils[place].weights(outer.count(place)) for place in places)
    weights = first
    if others:
        weights = torch.cat([first.kron(others[0][:1]), first[:1].kron(others[0][1:])])
    grid = itertools.product(*(stencils[place].offsets() for place in places))
    points = [tuple(x for x in zip(places, offsets, strict=True) if x[1]) for offsets in grid]
    # A jump that few paths come near shows in the level's noise, though none may cross it.
    level = weights.new_tensor([not point for point in points])
    reaches = (min(_REACH * steps[x], _SHORT_REACH * abs(stencils[x].step)) for x in outer)
    weights = torch.cat([weights, level[None] / math.prod(reaches)])
    used = weights.any(0)
    return Quotient(inner, list(itertools.compress(points, used.tolist())), weights[:, used])
