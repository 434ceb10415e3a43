"""A price, and what autograd gives of its derivatives, at bumped numbers."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from torchstrat.finance.market.dates import select
from torchstrat.finance.market.own_code import runs_own_code
from torchstrat.finance.risk.derivatives import derivatives
from torchstrat.finance.risk.linear_tables import LinearTables
from torchstrat.finance.risk.methods import DerivativeMethod
from torchstrat.finance.risk.risk_factors import SPOT, Entry, Place
from torchstrat.finance.risk.spot_bumps import Point, SpotBumps
from torchstrat.finance.simulation.terms import Terms
from torchstrat.runtime.devices import cast, fetch
from torchstrat.runtime.hints import Function

Reduce = Callable[[Tensor], Tensor]  # values `(draws, ...)`, to the `(count,)` that are wanted

# Before a risk factor's key, it marks a second shift that goes by likelihood ratio.
BY_LIKELIHOOD = "likelihood "


class Bumped:
    """Evaluates the method's function at any point.

    Args:
        relearned: The places whose bumps get an exercise rule of their own.
        differences_prices: The price itself is differenced, and not only its derivatives.

    Attributes:
        together: As for `SpotBumps`.
    """

    def __init__(
        self, method: DerivativeMethod, relearned: set[Place], differences_prices: bool
    ) -> None:
        self.method = method
        self._relearned = relearned
        self._differences_prices = differences_prices
        self._overwrites = runs_own_code(method.plan.terms.model)  # its normals, maybe
        self._pricers: dict[tuple[Point, int | None], Function] = {}
        self._rules: dict[tuple[Point, int | None, Any], Any] = {}
        self._spots = {y + x for x in method.factors.moving(SPOT) for y in ("", BY_LIKELIHOOD)}
        self._memo: dict[str, Any] = {}  # as in `Grid`, for the normals below
        self._normals: Tensor | None = None
        self._linear: dict[tuple[str, ...], LinearTables | None] = {}
        self.together: dict[Point, Point] = {}
        able = SpotBumps.serves(method.plan) and method.plan.simulation.dates
        self._spot_bumps = SpotBumps(method.plan, self.terms, self.together) if able else None

    def on(self, method: DerivativeMethod) -> "Bumped":
        """Return one with the same exercise rules, for a `method` on another time grid."""
        twin = Bumped(method, self._relearned, self._differences_prices)
        twin._rules = self._rules
        twin.together |= self.together
        twin._linear = self._linear if method.plan is self.method.plan else {}
        return twin

    def at(
        self,
        point: Point,
        inner: list[Entry],
        normals: Tensor,
        reduce: Reduce,
        quarter: int | None = None,
    ) -> Tensor:
        """Return the `inner` derivatives at `point`, `(inner, reduced)`; `()` is the price."""
        rows = self._on_normals(point, inner, normals, reduce, quarter)
        if not any(key in self.method.irregular for (key, _), _ in point) or self._signs is None:
            return rows
        mirrored = normals * cast(self._signs, normals)
        return (rows + self._on_normals(point, inner, mirrored, reduce, quarter)) / 2

    def forget(self) -> None:
        """Let go of what the model has kept of the last normals."""
        self._memo.clear()
        self._normals = None
        if self._spot_bumps:
            self._spot_bumps.forget()

    @cached_property
    def _signs(self) -> Tensor | None:
        """-1 for the normals `(dim,)` that have no variance until a bump gives them some, if there
        are any. A path then moves by the root of the bump, which antithetic normals cancel."""
        plan = self.method.plan
        log_returns = plan.simulation.log_returns(plan.terms)
        if log_returns is None or plan.engine is not plan.plain:
            return None
        idle = ~fetch(log_returns.factors()).any(1).flatten()
        idle = torch.nn.functional.pad(idle, (plan.simulation.dim - len(idle), 0))
        return 1 - 2 * idle.double() if idle.any() else None

    def _on_normals(
        self, point: Point, inner: list[Entry], normals: Tensor, reduce: Reduce, quarter: int | None
    ) -> Tensor:
        if normals is not self._normals:
            self.forget()
            self._normals = normals
        # Gamma by likelihood ratio is taken apart, so that its graph leaves out the other numbers.
        apart: list[Entry] = [x for x in inner if len(x) == 2 and x[0][0].startswith(BY_LIKELIHOOD)]
        apart = [x for x in apart if self._in_spot(x)] if self.method.traits.scales else []
        if not apart or len(apart) == len(inner):
            return self._at(point, inner, normals.detach(), reduce, quarter)
        rest = [x for x in inner if x not in apart]
        rows = torch.cat(
            [self._at(point, x, normals.detach(), reduce, quarter) for x in (rest, apart)]
        )
        return select(rows, 0, [(rest + apart).index(x) for x in inner])

    def _at(
        self, point: Point, inner: list[Entry], normals: Tensor, reduce: Reduce, quarter: int | None
    ) -> Tensor:
        factors = self.method.factors
        price, fresh = None, torch.clone if self._overwrites else torch.detach
        # Prices that are differenced must all come from one function, which is the best engine's.
        other = self.method.engine is not self.method.plan.engine or self._spot_bumps
        if () in inner and ((other and self._differences_prices) or not any(inner)):
            with torch.no_grad():
                price = reduce(self._pricer(point, quarter)(fresh(normals)))
            if not any(inner):
                return price[None]
        keys = list(dict.fromkeys(key for entry in inner for key, _ in entry))
        leaves = [factors[key.removeprefix(BY_LIKELIHOOD)].zeros().requires_grad_() for key in keys]
        requests = [tuple((keys.index(key), index) for key, index in x) for x in inner if x]
        with torch.enable_grad():
            shifts, by_ratio = self._shifts(point), dict[str, Tensor]()
            for key, leaf in zip(keys, leaves, strict=True):
                factor = key.removeprefix(BY_LIKELIHOOD)
                shifts[factor] = shifts.get(factor, 0) + leaf
                by_ratio |= {factor: leaf} if factor != key else {}
            memo, rule = self._memo_at(point), self._rule(point, quarter)
            if memo and not all(map(self._in_spot, inner)):
                memo.clear()  # it lacks the graph of the other numbers
            if by_ratio and not all(map(self._in_spot, inner)):
                memo = None  # the ratio must lack it
            tables = None if point else self._tables(inner, shifts)
            values = self.method(shifts, fresh(normals), by_ratio or None, rule, memo, tables)
            values = reduce(values)
            slopes = iter(derivatives(values, leaves, requests))
        price = values.detach() if price is None else price
        return torch.stack([next(slopes) if x else price for x in inner])

    def _tables(self, inner: list[Entry], shifts: dict[str, Tensor]) -> list[Tensor] | None:
        """Return linear ones, if they serve these derivatives."""
        if (keys := tuple(shifts)) not in self._linear:
            self._linear[keys] = LinearTables.of(self.method.plan, self.method.factors, [*keys])
        twice = {key.removeprefix(BY_LIKELIHOOD) for x in inner if x[1:] for key, _ in x}
        linear = self._linear[keys]
        return None if linear is None or twice & linear.moving else linear.at(shifts)

    def _in_spot(self, places: Entry) -> bool:
        return all(key in self._spots for key, _ in places)

    def _memo_at(self, point: Point) -> dict[str, Any] | None:
        return self._memo if self._in_spot(tuple(place for place, _ in point)) else None

    def _shifts(self, point: Point) -> dict[str, Tensor]:
        shifts = {key: self.method.factors[key].zeros() for (key, _), _ in point}
        for (key, index), offset in point:
            shifts[key][index] = offset
        return shifts

    def terms(self, point: Point) -> Terms:
        """Return the plan's terms at `point`."""
        return self.method.terms(self._shifts(point))

    def _rule(self, point: Point, quarter: int | None) -> Any:
        """Return the exercise rule at `point`, if it is not the plan's own."""
        moved = tuple(x for x in point if x[0] in self._relearned)
        training = self.method.plan.training
        if training is None or (not moved and quarter is None):
            return None
        if (key := (moved, quarter, training.simulation)) not in self._rules:
            self._rules[key] = training._replace(quarter=quarter).rules(self.terms(moved))
        return self._rules[key]

    def _pricer(self, point: Point, quarter: int | None) -> Function:
        if self._spot_bumps and self._memo_at(point) is not None:
            return partial(self._spot_bumps.value, point)
        if (point, quarter) not in self._pricers:
            engine = self.method.plan.engine
            terms = self.terms(point)._replace(
                rules=self._rule(point, quarter), memo=self._memo_at(point)
            )
            self._pricers[point, quarter] = engine.pricer(terms, engine.like)
        return self._pricers[point, quarter]
