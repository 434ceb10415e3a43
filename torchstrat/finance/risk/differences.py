"""Derivatives of any order in any knob: by autograd as far as the route allows, and from there by
finite differences on common random numbers."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchstrat.estimate import warn
from torchstrat.finance.engines.base import Pricer
from torchstrat.finance.engines.frame import Terms
from torchstrat.finance.market.dates import TOLERANCE
from torchstrat.finance.market.offering import runs_own_code
from torchstrat.finance.risk.derivatives import derivatives
from torchstrat.finance.risk.knobs import Entry, Place
from torchstrat.finance.risk.routes import Route
from torchstrat.finance.risk.stencils import CHECKS, Stencil, choose_stencil
from torchstrat.runtime.devices import cast, fetch
from torchstrat.runtime.precision import matmul

Reduce = Callable[[Tensor], Tensor]  # values `(draws, ...)`, to the `(count,)` that are wanted
Point = tuple[tuple[Place, float], ...]  # offsets from today's numbers

_HELD = "held "  # before a knob's key, a second shift of it that leaves the paths still
_TRIAL_SHARE, _TRIAL_DRAWS, _TRIAL_NUMBERS = 8, (64, 2048), 2**19
_BLOCKS = 64
_FIRST_STEP, _WIDEST_STEP, _LEAST_SIZE = 0.01, 0.125, 0.1  # of a number's size; and that size
_WIDEST_MOVE = 0.25  # deviations of the price; a wider step could leap over all that a level does
_EXACT_STEP = 1e-3  # the same, where there is no noise for a small step to magnify
_CHANGE = 0.1  # of its spread, by which a step should move the payoff: about 0.1 deviations
_LEAST_SPREAD = 0.1  # of the price, where an engine has integrated most of the spread out
_REACH = 3  # such steps; a derivative is known no better than the price, over that distance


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
    an `entry`, if that is positive. By default, what stands out of twice its own error."""

    entry: int
    of_value: float = 1.0
    of_noise: float = -4.0


class Derivatives:
    """Works out the `entries`, each a derivative in one or two places of the route's knobs.

    Args:
        budget: The evaluations of the run, a share of which may go on choosing steps.
        twice: Autograd may be used for second derivatives.

    Attributes:
        checks: What each further row of the quotients says of its entry's error.
        spent: The evaluations that went on choosing steps.
    """

    def __init__(
        self, route: Route, entries: Sequence[Entry], budget: int, twice: bool = True
    ) -> None:
        self.route, self.entries, self._budget, self.spent = route, entries, budget, 0
        self._overwrites = runs_own_code(route.contract.terms.model)  # its normals, maybe
        self._pricers: dict[tuple[Point, int | None], Pricer] = {}
        self._rules: dict[tuple[Point, int | None], Any] = {}
        self._relearned = {x[0] for x in entries if len(x) == 2 and route.moves_rule(x[0][0])}
        parts = [self._parts(entry, twice) for entry in entries]
        self._direct = {i: inner for i, (outer, inner) in enumerate(parts) if not outer}
        uses: dict[Place, list[tuple[Entry, Entry]]] = {}
        for outer, inner in parts:
            for place in outer:
                uses.setdefault(place, []).append((outer, inner))
        steps = {place: self._first_step(place) for place in uses}
        stencils = {place: self._stencil(place, steps[place], x) for place, x in uses.items()}
        self._quotients = {
            index: _quotient(outer, inner, stencils, steps)
            for index, (outer, inner) in enumerate(parts)
            if outer
        }
        self.checks = [
            check
            for index, (outer, _) in enumerate(parts)
            for check in _checks(index, [stencils[place] for place in dict.fromkeys(outer)])
        ]
        self._wanted: dict[Point, dict[Entry, None]] = {
            (): dict.fromkeys([(), *self._direct.values()])
        }
        for quotient in self._quotients.values():
            for point in quotient.points:
                self._wanted.setdefault(point, {})[quotient.inner] = None

    def __call__(self, normals: Tensor, reduce: Reduce, quarter: int | None = None) -> Tensor:
        """Return the price, the entries and the checks, `(1 + entries + checks, reduced)`.

        Args:
            quarter: Follow the exercise rule that this quarter of the training paths gives.
        """
        found = {
            point: dict(
                zip(inner, self._at(point, list(inner), normals, reduce, quarter), strict=True)
            )
            for point, inner in self._wanted.items()
        }
        rows, checks = {i: found[()][inner] for i, inner in self._direct.items()}, []
        for index, (inner, points, weights) in self._quotients.items():
            values = torch.stack([found[point][inner] for point in points])
            # A difference's weights add up to 0, so what does not move gives exactly 0.
            weights = cast(weights, values)
            rows[index], *own = matmul(weights[:-1], values - values[0])
            checks += [*own, matmul(weights[-1], values)]
        return torch.stack([found[()][()], *(rows[i] for i in range(len(rows))), *checks])

    def _parts(self, entry: Entry, twice: bool) -> tuple[Entry, Entry]:
        """Return the places that are differenced, and those that are left to autograd."""
        route = self.route
        outer = tuple(x for x in entry if x[0] in route.differenced)
        inner = tuple(x for x in entry if x[0] not in route.differenced)
        if len(inner) < 2 or (twice and route.allows_twice(inner[0][0])):
            return outer, inner
        if twice and route.allows_holding(inner[0][0]):
            return (), ((_HELD + inner[0][0], inner[0][1]), inner[1])
        return inner[:1], inner[1:]

    def _at(
        self,
        point: Point,
        inner: list[Entry],
        normals: Tensor,
        reduce: Reduce,
        quarter: int | None = None,
    ) -> Tensor:
        """Return the `inner` derivatives at `point`, `(inner, reduced)`; `()` is the price."""
        knobs, normals = self.route.knobs, normals.detach()
        price, fresh = None, torch.clone if self._overwrites else torch.detach
        # Prices that are differenced must all come from one function, which is the best engine's.
        if () in inner and (self.route.differenced or not any(inner)):
            with torch.no_grad():
                price = reduce(self._pricer(point, quarter)(fresh(normals)))
            if not any(inner):
                return price[None]
        keys = list(dict.fromkeys(key for entry in inner for key, _ in entry))
        leaves = [knobs[key.removeprefix(_HELD)].zeros().requires_grad_() for key in keys]
        requests = [tuple((keys.index(key), index) for key, index in x) for x in inner if x]
        with torch.enable_grad():
            shifts, held = self._shifts(point), dict[str, Tensor]()
            for key, leaf in zip(keys, leaves, strict=True):
                own = key.removeprefix(_HELD)
                shifts[own] = shifts.get(own, 0) + leaf
                held |= {own: leaf} if own != key else {}
            values = reduce(
                self.route(shifts, fresh(normals), held or None, self._rule(point, quarter))
            )
            slopes = iter(derivatives(values, leaves, requests))
        price = values.detach() if price is None else price
        return torch.stack([next(slopes) if x else price for x in inner])

    def _shifts(self, point: Point) -> dict[str, Tensor]:
        shifts = {key: self.route.knobs[key].zeros() for (key, _), _ in point}
        for (key, index), offset in point:
            shifts[key][index] = offset
        return shifts

    def _terms(self, point: Point) -> Terms:
        return self.route.terms(self._shifts(point))

    def _rule(self, point: Point, quarter: int | None) -> Any:
        """Return the exercise rule at `point`, if it is not the contract's own."""
        moved = tuple(x for x in point if x[0] in self._relearned)
        training = self.route.contract.training
        if training is None or (not moved and quarter is None):
            return None
        if (moved, quarter) not in self._rules:
            self._rules[moved, quarter] = training._replace(quarter=quarter).rule(
                self._terms(moved)
            )
        return self._rules[moved, quarter]

    def _pricer(self, point: Point, quarter: int | None) -> Pricer:
        if (point, quarter) not in self._pricers:
            engine = self.route.contract.engine
            terms = self._terms(point)._replace(rule=self._rule(point, quarter))
            self._pricers[point, quarter] = engine.pricer(terms, engine.like)
        return self._pricers[point, quarter]

    def _stencil(self, place: Place, step: float, uses: list[tuple[Entry, Entry]]) -> Stencil:
        """Choose it on a trial of everything that is differenced in `place`."""
        inner, normals = list(dict.fromkeys(x for _, x in uses)), self._trial_normals()

        def blocks(offset: float) -> Tensor | None:
            found = self._trial(place, offset, inner, normals, _BLOCKS)
            return None if found is None else found.transpose(0, 1).flatten(1)

        order = max(len(outer) for outer, _ in uses)
        engine, epsilon = self.route.engine, torch.finfo(normals.dtype).eps
        if engine.exact:
            engine.informed()  # which finds its magnitude
        cancelling = 0.0 if engine.magnitude is None else float(engine.magnitude.max())
        stencil, smooth = choose_stencil(blocks, step, order, epsilon, cancelling)
        name = self.route.knobs[place[0]].describe(place[1])
        if stencil is None:
            raise ValueError(
                f"the price has no derivative in {name}: it cannot move either way without "
                "leaving its valid range, or parting from a date that it shares"
            )
        if not smooth:
            warn(f"the price is not smooth in {name} here, so its derivative cannot be trusted")
        return stencil

    def _trial_normals(self) -> Tensor:
        engine = self.route.engine
        if engine.exact:
            return engine.origin()
        share, (least, most) = self._budget // _TRIAL_SHARE, _TRIAL_DRAWS
        draws = max(min(share, most, _TRIAL_NUMBERS // engine.dim), least) // _BLOCKS * _BLOCKS
        self.spent = min(draws, share)
        return cast(self.route.probe(draws), engine.like)

    def _trial(
        self, place: Place, offset: float, inner: list[Entry], normals: Tensor, blocks: int = 0
    ) -> Tensor | None:
        """Return the `inner` derivatives `(inner, draws or blocks, prices)` after a bump, or None
        if the terms are not valid there."""
        point: Point = ((place, offset),) if offset else ()
        shape = [0]

        def reduce(values: Tensor) -> Tensor:
            shape[0] = min(blocks or len(values), len(values))
            return values.reshape(shape[0], len(values) // shape[0], -1).mean(1).flatten()

        knob = self.route.knobs[place[0]]
        if point and knob.is_time() and abs(offset) < 4 * TOLERANCE * max(*knob.magnitudes(), 1):
            return None  # a date that moved so little would still be taken for the same
        try:
            if point and not self.route.contract.admits(self._terms(point)):
                return None
            found = fetch(self._at(point, inner, normals, reduce))
        except ValueError:  # how a model refuses its numbers
            if not point:
                raise
            return None
        return found.unflatten(1, (shape[0], -1)) if found.isfinite().all() else None

    @cached_property
    def _deviation(self) -> float:
        """The last price's standard deviation over its mean; or 1, if it has none."""
        frame, terms = self.route.contract.frame, self.route.contract.terms
        with torch.no_grad():
            last = fetch(frame.simulate(terms, self._trial_normals())[:, -1])
        spreads = (last.std(0) / last.mean(0).abs()).nan_to_num(0.0)
        return float(spreads.max()) if spreads.max() > 1e-6 else 1.0

    def _first_step(self, place: Place) -> float:
        """Return a step that moves the payoff by a fair share of its spread, whatever the number's
        units. Enough paths then cross any jump for the difference to show it."""
        size = max(self.route.knobs[place[0]].magnitudes()[place[1]], _LEAST_SIZE)
        prices = partial(self._trial, place, inner=[()], normals=self._trial_normals())
        if self.route.engine.exact or (centre := prices(0.0)) is None:
            return _EXACT_STEP * size
        spread = (centre - centre.mean(1, keepdim=True)).abs().mean(1)
        spread = spread.maximum(_LEAST_SPREAD * centre.abs().mean(1))
        widest = _WIDEST_STEP * size
        if self.route.knobs[place[0]].may_be_price():
            widest = min(widest, _WIDEST_MOVE * self._deviation * size)
        step = min(_FIRST_STEP * size, widest)
        for _ in range(3):
            moved = next((x for x in map(prices, (step, -step)) if x is not None), None)
            if moved is None:
                break
            change = float(((moved - centre).abs().mean(1) / spread).nan_to_num(0.0, 0.0).max())
            last, step = step, min(step * _CHANGE / max(change, _CHANGE / 4), widest)
            if 0.5 < step / last < 2:
                break
        return step


def weighted_sum(weights: Tensor, values: Tensor) -> Tensor:
    """Return the sum `(prices,)` over the draws. An exact engine's second row is left out."""
    rows = values[: len(weights)].reshape(len(weights), -1)
    return (rows * cast(weights, rows)[:, None]).sum(0)


def _checks(entry: int, stencils: list[Stencil]) -> list[Check]:
    """Return those of the rows of `_quotient`. A one-sided stencil's checks are noisy enough to
    hide a large bias, so they count in full."""
    found = [
        Check(entry) if x.central else Check(entry, 1, 0) for x in stencils for _ in range(CHECKS)
    ]
    return found and [*found, Check(entry, 0, 1)]


def _quotient(
    outer: Entry, inner: Entry, stencils: dict[Place, Stencil], steps: dict[Place, float]
) -> Quotient:
    """Return the product of the stencils of the `outer` places, with the checks of each."""
    places = list(dict.fromkeys(outer))
    first, *others = (stencils[place].weights(outer.count(place)) for place in places)
    weights = first
    if others:
        weights = torch.cat([first.kron(others[0][:1]), first[:1].kron(others[0][-CHECKS:])])
    grid = itertools.product(*(stencils[place].offsets() for place in places))
    points = [tuple(x for x in zip(places, offsets, strict=True) if x[1]) for offsets in grid]
    # A jump that few paths come near shows in the level's noise, though none may cross it.
    level = weights.new_tensor([not point for point in points])
    weights = torch.cat([weights, level[None] / math.prod(_REACH * steps[x] for x in outer)])
    used = weights.any(0)
    return Quotient(inner, list(itertools.compress(points, used.tolist())), weights[:, used])
