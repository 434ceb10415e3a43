"""What the options share that pay as another does, on other assets or at other times."""

from typing import Any, Self

import torch
from torch import Tensor, nn

from torchstrat.finance.market.grids import Nodes
from torchstrat.finance.market.numbers import replaced
from torchstrat.finance.market.own_code import built_in
from torchstrat.finance.market.rows import validated
from torchstrat.finance.numerics.regression import Opportunities
from torchstrat.finance.options.base import Observed, Option, Payments, require_option
from torchstrat.finance.options.structure import (
    Course,
    EarlyExercise,
    Structure,
    payments_of,
    pays_once,
    structure_of,
)


@built_in
class Wrapper(Option, Structure, EarlyExercise):
    """Passes every question on to its `option`. A subclass says what that option sees."""

    def __init__(self, option: Option) -> None:
        require_option(option)
        nn.Module.__init__(self)
        self.option, self.can_be_smoothed = option, structure_of(option).can_be_smoothed
        if exercise := structure_of(option).early_exercise():
            self.any_time, self.remembers = exercise.any_time, exercise.remembers
            self.side = exercise.side

    @property
    def maturity(self) -> Any:  # type: ignore[override]
        """The option's."""
        return self.option.maturity

    @property
    def strike(self) -> Any:
        """The option's, if it has one."""
        return self.option.strike

    def times(self) -> Tensor:
        """Return the times `(dates,)` at which prices are observed."""
        return self.option.times()

    def forward(self, prices: Tensor) -> Tensor:
        """Map `prices` `(draws, dates, assets)` to undiscounted payoffs, shaped as the option's."""
        if pays_once(self) or self.monitors_continuously() or self.early_exercise():
            return self.option(self.seen_prices(prices))
        return self.settle_paths(Observed.undiscounted(prices)).total(prices.new_ones(()))

    def cash_flows(self, prices: Tensor) -> Tensor:
        """Map `prices` `(draws, dates, assets)` to undiscounted payments `(draws, dates)`."""
        return self.on_own_dates(self.option.cash_flows(self.seen_prices(prices)))

    # What follows is private.

    @property
    def inner(self) -> Structure:
        """What the option states."""
        return structure_of(self.option)

    def seen_prices(self, prices: Tensor) -> Tensor:
        """Return the option's, `(draws, its dates, its assets)`."""
        return prices

    def seen(self, observed: Observed) -> Observed:
        """Return what the option sees."""
        return observed._replace(prices=self.seen_prices(observed.prices))

    def on_own_dates(self, values: Tensor) -> Tensor:
        """Leave out the entries of `values` `(draws, dates, ...)` for dates that are past."""
        return values

    def around(self, option: Option) -> Self:
        """Return its like around another `option`."""
        twin = replaced(self, option=option, can_be_smoothed=structure_of(option).can_be_smoothed)
        validated(twin, type(twin).validate_terms)
        return twin

    def underlying(self) -> Option:
        return self.option

    def needs_paths(self) -> bool:
        return not pays_once(self.option)

    def settle_paths(self, observed: Observed) -> Payments:
        return payments_of(self.option, self.seen(observed))

    def smooth_value(self, observed: Observed, width: float) -> Tensor:
        return self.inner.smooth_value(self.seen(observed), width)

    def monitors_continuously(self) -> bool:
        return self.inner.monitors_continuously()

    def payoff_is_continuous(self) -> bool | None:
        return self.inner.payoff_is_continuous()

    def on_nodes(self, nodes: Nodes) -> Option | None:
        inner = self.inner.on_nodes(nodes)
        return None if inner is None else replaced(self, option=inner)

    def alive(self, prices: Tensor) -> Tensor | None:
        return self._by_date(self.inner.alive(self.seen_prices(prices)))

    def remembered(self, prices: Tensor) -> Tensor | None:
        return self._by_date(self.inner.remembered(self.seen_prices(prices)))

    def smooth_course(self, observed: Observed, width: float) -> Course | None:
        if (course := self.inner.smooth_course(self.seen(observed), width)) is None:
            return None
        # What is fixed and not yet paid joins the first payment to come.
        totals = self.on_own_dates(course.dated.cumsum(1))
        dated = totals.diff(dim=1, prepend=torch.zeros_like(totals[:, :1]))
        return Course(dated, *map(self.on_own_dates, course[1:]))

    def payoff_so_far(self, prices: Tensor) -> Tensor | None:
        return self._by_date(self.inner.payoff_so_far(self.seen_prices(prices)))

    def early_exercise(self) -> EarlyExercise | None:
        return self if self.inner.early_exercise() else None

    def exercise_places(self) -> list[int]:
        return self._exercise.exercise_places()

    def exercise_value(self, prices: Tensor) -> Tensor:
        return self._exercise.exercise_value(prices)

    def held_to_maturity(self) -> Option | None:
        held = self._exercise.held_to_maturity()
        return None if held is None else self.around(held)

    def opportunities(self, observed: Observed) -> tuple[list[Opportunities], bool]:
        return self._exercise.opportunities(self.seen(observed))

    def validate_terms(self) -> None:
        self.option.validate_terms()

    def validate_assets(self, assets: int) -> None:
        self.option.validate_assets(assets)

    def barrier_weights(self) -> Tensor | None:
        return self.option.barrier_weights()

    @property
    def _exercise(self) -> EarlyExercise:
        exercise = self.inner.early_exercise()
        assert exercise is not None
        return exercise

    def _by_date(self, values: Tensor | None) -> Tensor | None:
        return None if values is None else self.on_own_dates(values)
