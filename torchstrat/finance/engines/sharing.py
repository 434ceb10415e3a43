"""Several options as one, so that they are paid on the same paths."""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor

from torchstrat.finance.engines.simulation import per_row
from torchstrat.finance.engines.terms import has_short_rate
from torchstrat.finance.market.capabilities import built_in, implements
from torchstrat.finance.market.dates import joined, merge, select
from torchstrat.finance.market.grids import Nodes
from torchstrat.finance.models.base import Model
from torchstrat.finance.models.protocols import Markov
from torchstrat.finance.models.time_steps import shared_ends
from torchstrat.finance.options.base import Observed, Option, Payments, payments_of
from torchstrat.finance.options.protocols import (
    Learner,
    known_continuous,
    monitors_continuously,
    on_nodes,
)
from torchstrat.runtime.transforms import is_traced


def needs_only_dates(option: Option) -> bool:
    """Say whether `option` needs only the prices on its dates."""
    special = implements(option, Learner) or monitors_continuously(option)
    return not (special or on_nodes(option, Nodes(())))


def can_share(option: Option) -> bool:
    """Say whether it also needs no derivative in those dates."""
    return needs_only_dates(option) and not is_traced(joined(option.times(), option.maturity))


def book_ends(options: list[Option], model: Model) -> list[float]:
    """Return the ends of the steps that `options` share, if the `model` has fixed ones."""
    discounted = has_short_rate(model)  # the paths then go on to the maturity
    if not (implements(model, Markov) and model.steps and len(options) > 1):
        return []
    trades = [joined(x.times(), x.maturity).tolist() for x in options if needs_only_dates(x)]
    trades = [x + x[-1:] * discounted for x in trades]
    return shared_ends(trades, model.steps, model.all_knots()) if len(trades) > 1 else []


@built_in
class Shared(Option):
    """Its dates are all the dates and maturities of the `options`, and its outputs theirs."""

    def __init__(self, options: Sequence[Option]) -> None:
        own = [joined(option.times(), option.maturity).tolist() for option in options]
        times = list(itertools.chain(*own))
        kept, places = merge(times)
        super().__init__(max(times), [times[index] for index in kept])
        self.options, remaining = torch.nn.ModuleList(options), iter(places)
        self._places = [list(itertools.islice(remaining, len(x))) for x in own]

    def settle_paths(self, observed: Observed) -> Payments:
        paid = map(paid_by, self._members(), itertools.repeat(observed), self._places)
        return Payments(dated=torch.cat([*paid], 1)[:, None])

    def payoff_is_continuous(self) -> bool:
        return all(map(known_continuous, self._members()))

    def _members(self) -> list[Option]:
        return [x for x in self.options if isinstance(x, Option)]


def paid_by(option: Option, observed: Observed, places: list[int]) -> Tensor:
    """Return the discounted payments `(draws, outputs)` of an `option` whose dates, and then its
    maturity, lie at these `places`."""
    final, dated = payments_of(option, observed.on(places[:-1]))
    parts = [] if dated is None else [dated.sum(1)]
    if final is not None:
        parts.append(
            final * per_row(select(observed.discounts, -1, places[-1:]).reshape(-1), final)
        )
    return sum(x.reshape(len(x), -1) for x in parts)  # type: ignore[return-value]


def outputs_of(option: Option, spot: Tensor) -> int:
    """Return how many prices `option` has, by paying it on a path that stays at the `spot`."""
    dates = len(option.times()) + 1
    observed = Observed(spot.reshape(1, 1, -1).repeat(1, dates, 1), spot.new_ones(dates))
    return paid_by(option, observed, list(range(dates))).shape[1]
