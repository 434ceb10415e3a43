"""Several options as one, so that they are paid on the same paths."""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor

from torchstrat.finance.market.dates import joined, merge
from torchstrat.finance.market.grids import Nodes, shared_ends
from torchstrat.finance.market.own_code import built_in
from torchstrat.finance.models.base import Model
from torchstrat.finance.models.process import has_short_rate, process_of
from torchstrat.finance.options.base import Observed, Option, Payments
from torchstrat.finance.options.structure import Structure, payments_of, structure_of
from torchstrat.runtime.transforms import is_traced


def needs_only_dates(option: Option) -> bool:
    """Say whether `option` needs only the prices on its dates."""
    special = structure_of(option).early_exercise() or structure_of(option).monitors_continuously()
    return not (special or structure_of(option).on_nodes(Nodes(())))


def can_share(option: Option) -> bool:
    """Say whether it also needs no derivative in those dates."""
    return needs_only_dates(option) and not is_traced(joined(option.times(), option.maturity))


def book_ends(options: list[Option], model: Model) -> list[float]:
    """Return the ends of the steps that `options` share, if the `model` has fixed ones."""
    discounted = has_short_rate(model)  # the paths then go on to the maturity
    if (process := process_of(model)) is None or not process.steps or len(options) < 2:
        return []
    trades = [joined(x.times(), x.maturity).tolist() for x in options if needs_only_dates(x)]
    trades = [x + x[-1:] * discounted for x in trades]
    return shared_ends(trades, process.steps, process.all_knots()) if len(trades) > 1 else []


@built_in
class Shared(Option, Structure):
    """Its dates are all the dates and maturities of the `options`, and its outputs theirs."""

    def __init__(self, options: Sequence[Option]) -> None:
        by_option = [joined(option.times(), option.maturity).tolist() for option in options]
        times = list(itertools.chain(*by_option))
        kept, places = merge(times)
        super().__init__(max(times), [times[index] for index in kept])
        self.options, remaining = torch.nn.ModuleList(options), iter(places)
        self._places = [list(itertools.islice(remaining, len(x))) for x in by_option]

    def needs_paths(self) -> bool:
        return True

    def settle_paths(self, observed: Observed) -> Payments:
        paid = map(paid_by, self._members(), itertools.repeat(observed), self._places)
        return Payments(dated=torch.cat([*paid], 1)[:, None])

    def payoff_is_continuous(self) -> bool:
        return all(structure_of(x).payoff_is_continuous() for x in self._members())

    def _members(self) -> list[Option]:
        return [x for x in self.options if isinstance(x, Option)]


def paid_by(option: Option, observed: Observed, places: list[int]) -> Tensor:
    """Return the discounted payments `(draws, outputs)` of an `option` whose dates, and then its
    maturity, lie at these `places`."""
    payments = payments_of(option, observed.on(places[:-1]))
    paid = payments.total(observed.discounts[..., places[-1]])
    return paid.reshape(len(paid), -1)


def outputs_of(option: Option, spot: Tensor) -> int:
    """Return how many prices `option` has, by paying it on a path that stays at the `spot`."""
    dates = len(option.times()) + 1
    observed = Observed(spot.reshape(1, 1, -1).repeat(1, dates, 1), spot.new_ones(dates))
    return paid_by(option, observed, list(range(dates))).shape[1]
