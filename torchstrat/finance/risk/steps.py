"""The short trial that chooses the steps of finite differences."""

from functools import cached_property, partial

import torch
from torch import Tensor

from torchstrat.estimate import warn
from torchstrat.finance.market.dates import TOLERANCE
from torchstrat.finance.risk.bumped import Bumped
from torchstrat.finance.risk.risk_factors import Entry, Place
from torchstrat.finance.risk.spot_bumps import Point
from torchstrat.finance.risk.stencils import Stencil, balanced_stencil, choose_stencil
from torchstrat.runtime.devices import cast, fetch

_TRIAL_SHARE, _TRIAL_DRAWS, _TRIAL_NUMBERS = 8, (64, 2048), 2**19
_BLOCKS = 64
_FIRST_STEP, _WIDEST_STEP, _LEAST_SIZE = 0.01, 0.125, 0.1  # of a number's size; and that size
_WIDEST_MOVE = 0.25  # deviations of the price; a wider step could leap over all that a level does
_EXACT_STEP = 1e-3  # of a number's size, where there is no noise for a small step to magnify
_CHANGE = 0.1  # of its spread, by which a step should move the payoff: about 0.1 deviations
_LEAST_SPREAD = 0.1  # of the price, where an engine has integrated most of the spread out
# A longer run has less noise to trade against a step's bias (Glasserman, section 7.1), so between
# these budgets the step shrinks by this power of the budget.
_BUDGETS, _BUDGET_POWER = (2**14, 2**20), -1 / 6
_WIDE, _SOBOL_GAIN = 8, 2  # on a first step, across jumps; and what Sobol points gain there


class StepTrial:
    """Tries bumps on a few fixed draws.

    Args:
        budget: The evaluations of the run, a share of which the trial may take.

    Attributes:
        spent: The evaluations that it took.
        rough: The places in which no stencil was smooth.
    """

    def __init__(self, bumped: Bumped, budget: int) -> None:
        self.method, self._bumped, self._budget, self.spent = bumped.method, bumped, budget, 0
        self.rough: set[Place] = set()

    def stencil(self, place: Place, step: float, uses: list[tuple[Entry, Entry]]) -> Stencil:
        """Return one that suits all the `uses` of `place`: what is differenced, and of what."""
        inner, normals = list(dict.fromkeys(x for _, x in uses)), self._trial_normals

        def blocks(offset: float) -> Tensor | None:
            rows = self._trial(place, offset, inner, normals, _BLOCKS)
            return None if rows is None else rows.transpose(0, 1).flatten(1)

        order = max(len(outer) for outer, _ in uses)
        engine, epsilon = self.method.engine, torch.finfo(normals.dtype).eps
        cancelling = 0.0 if engine.magnitude is None else float(engine.magnitude.max())
        regular = place[0] not in self.method.irregular
        if self.method.jumps_in_many_dimensions and regular and not any(inner):
            gain = _SOBOL_GAIN * (min(self._budget, _BUDGETS[1]) / len(normals)) ** 0.5
            wide = min(_WIDE * step / self._budget_factor(), self._widest(place, 2))
            orders = {len(outer) for outer, _ in uses}
            if stencil := balanced_stencil(blocks, wide, orders, epsilon, gain):
                return stencil
        stencil, smooth = choose_stencil(blocks, step, order, epsilon, cancelling)
        name = self.method.factors[place[0]].describe(place[1])
        if stencil is None:
            raise ValueError(
                f"the price has no derivative in {name}: it cannot move either way without "
                "leaving its valid range, or parting from a date that it shares"
            )
        if not smooth:
            self.rough.add(place)
            warn(f"the price is not smooth in {name} here, so it may have no derivative")
        return stencil

    @cached_property
    def _trial_normals(self) -> Tensor:
        engine = self.method.engine
        if engine.exact:
            return engine.origin()
        share, (least, most) = self._budget // _TRIAL_SHARE, _TRIAL_DRAWS
        draws = max(min(share, most, _TRIAL_NUMBERS // engine.dim), least) // _BLOCKS * _BLOCKS
        self.spent = min(draws, share)
        return cast(self.method.plan.probe(draws), engine.like)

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

        factor = self.method.factors[place[0]]
        if (
            point
            and factor.is_time()
            and abs(offset) < 4 * TOLERANCE * max(*factor.magnitudes(), 1)
        ):
            return None  # a date that moved so little would still be taken for the same
        try:
            if point and not self.method.plan.admits(self._bumped.terms(point)):
                return None
            rows = fetch(self._bumped.at(point, inner, normals, reduce))
        except ValueError:  # how a model refuses its numbers
            if not point:
                raise
            return None
        return rows.unflatten(1, (shape[0], -1)) if rows.isfinite().all() else None

    def _size(self, place: Place) -> float:
        return max(self.method.factors[place[0]].magnitudes()[place[1]], _LEAST_SIZE)

    def _widest(self, place: Place, factor: float = 1) -> float:
        share = factor * _WIDEST_STEP
        if self.method.factors[place[0]].may_be_price():
            share = min(share, _WIDEST_MOVE * self._deviation())
        return share * self._size(place)

    def _deviation(self) -> float:
        """Return the last price's standard deviation over its mean; or 1, if it has none."""
        last = self.method.plan.last_prices
        spreads = (last.std(0) / last.mean(0).abs()).nan_to_num(0.0)
        return float(spreads.max()) if spreads.max() > 1e-6 else 1.0

    def first_step(self, place: Place) -> float:
        """Return a step that moves the payoff by a fair share of its spread, whatever the number's
        units. Enough paths then cross any jump for the difference to show it."""
        size = self._size(place)
        prices = partial(self._trial, place, inner=[()], normals=self._trial_normals)
        if self.method.engine.exact or (centre := prices(0.0)) is None:
            return _EXACT_STEP * size
        spread = (centre - centre.mean(1, keepdim=True)).abs().mean(1)
        spread = spread.maximum(_LEAST_SPREAD * centre.abs().mean(1))
        widest = self._widest(place)
        step = min(_FIRST_STEP * size, widest)
        for _ in range(3):
            moved = next((x for x in map(prices, (step, -step)) if x is not None), None)
            if moved is None:
                break
            change = float(((moved - centre).abs().mean(1) / spread).nan_to_num(0.0, 0.0).max())
            last, step = step, min(step * _CHANGE / max(change, _CHANGE / 4), widest)
            if 0.5 < step / last < 2:
                break
        return step * self._budget_factor()

    def _budget_factor(self) -> float:
        least, most = _BUDGETS
        return (min(max(self._budget, least), most) / least) ** _BUDGET_POWER
