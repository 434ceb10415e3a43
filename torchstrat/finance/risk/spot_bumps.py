"""Prices at bumped spots, from far fewer sets of paths than there are bumps."""

from collections.abc import Callable
from functools import cache

from torch import Tensor

from torchstrat.finance.models.process import has_short_rate
from torchstrat.finance.plan import Plan
from torchstrat.finance.risk.risk_factors import Place
from torchstrat.finance.schemes.grid import Trajectory
from torchstrat.finance.simulation.terms import Terms, reads_spot
from torchstrat.runtime.devices import cast, fetch, send

Point = tuple[tuple[Place, float], ...]  # offsets from today's numbers


class SpotBumps:
    """Keeps the paths of one batch of normals.

    Prices that scale with the spot need only today's paths. Where each asset follows its own spot
    alone, one set of paths bumps all the assets, and each bump takes its own asset's from there.

    Args:
        terms_at: Gives the terms at a point.
        together: For some points, a point that bumps that asset alike, and others with it.
    """

    def __init__(
        self, plan: Plan, terms_at: Callable[[Point], Terms], together: dict[Point, Point]
    ) -> None:
        self._simulation, self._together, self._scales = (
            plan.simulation,
            together,
            plan.terms.traits.scales,
        )
        self._plan, self._terms_at, self._terms = plan, terms_at, cache(self._prepared_terms)
        self._prices: dict[Point, Tensor] = {}

    @staticmethod
    def serves(plan: Plan) -> bool:
        """Say whether the plan pays on bare prices that allow it."""
        terms, traits = plan.terms, plan.terms.traits
        bare = not (plan.simulation.bridged or terms.exercise or has_short_rate(terms.model))
        return plan.engine is plan.plain and bare and (traits.scales or traits.separable)

    def value(self, point: Point, normals: Tensor) -> Tensor:
        """Return the discounted payments at a `point` that moves only spots."""
        terms, today = self._terms(point), self._terms(()).model.spot
        if self._scales or not point:
            prices = self._paths((), normals) * cast(terms.model.spot / today, normals)
        elif point in self._together:
            moved = send(fetch(terms.model.spot) != fetch(today), normals.device)
            prices = self._paths(self._together[point], normals).where(
                moved, self._paths((), normals)
            )
        else:
            prices = self._simulation.simulate(terms, normals)
        return self._simulation.pay(terms, Trajectory(prices))

    def forget(self) -> None:
        """Let go of the paths."""
        self._prices.clear()

    def _prepared_terms(self, point: Point) -> Terms:
        plan = self._plan
        same = not (point and plan.simulation.layout.table and reads_spot(plan.terms, plan.like))
        tables = plan.simulation.tables(plan.terms, plan.like) if same else None
        return self._terms_at(point)._replace(price_only=True, tables=tables)

    def _paths(self, point: Point, normals: Tensor) -> Tensor:
        if point not in self._prices:
            self._prices[point] = self._simulation.simulate(self._terms(point), normals)
        return self._prices[point]
