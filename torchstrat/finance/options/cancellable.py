"""The right to end a trade early."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstrat.finance.market.dates import counts_up_to, joined, select
from torchstrat.finance.market.grids import Nodes
from torchstrat.finance.market.numbers import hold, require
from torchstrat.finance.market.own_code import built_in
from torchstrat.finance.market.rows import read_first, validated
from torchstrat.finance.numerics.regression import Opportunities
from torchstrat.finance.options.base import Observed, Option, per_row
from torchstrat.finance.options.rights import Right
from torchstrat.finance.options.structure import final_discount, payments_of, structure_of
from torchstrat.runtime import checks
from torchstrat.runtime.devices import cast


@built_in
class Cancellable(Right):
    """`option`, which may be ended for `redemption` on any of some `dates`, after that date's
    payments, if it is still alive.

    A rule is learned on separate draws, and the error bar reaches from its price to a dual bound.

    Args:
        option: Any that is monitored on dates and has no early exercise. An `Autocall` is alive
            until it is called, a knock-out until it is touched, and any other until its maturity.
        dates: A count n, for times T/n … T, or a list of times. At maturity nothing is left to end.
        redemption: An amount. It is delayed as the option's last payment is.
        by: `"issuer"`, who makes the price least, or `"holder"`, who makes it greatest.
    """

    redemption: Tensor
    remembers = True

    def __init__(self, option: Option, dates: Any, redemption: Any = 0, by: str = "issuer") -> None:
        super().__init__(option, "dates", dates)
        hold(self, "redemption", redemption)
        self.by = checks.choice("by", by, ("issuer", "holder"))
        self.side = 1 if by == "holder" else -1
        read_first(option, _require_dates_alone)
        self.can_be_smoothed = read_first(option, _can_be_smoothed)
        validated(self, Cancellable.validate_terms)

    # What follows is private.

    def held_to_maturity(self) -> Option | None:
        return self.option if self.side > 0 else None

    def alive(self, prices: Tensor) -> Tensor | None:
        alive = structure_of(self.option).alive(select(prices, 1, self._fixings))
        places = list(range(-1, prices.shape[1]))
        return None if alive is None else self._after_fixings(alive, places).T

    def opportunities(self, observed: Observed) -> tuple[list[Opportunities], bool]:
        return self.smooth_opportunities(observed, 0.0)

    def smooth_opportunities(
        self, observed: Observed, width: float
    ) -> tuple[list[Opportunities], bool]:
        """The last is at maturity, and is worth nothing."""
        seen, inner, places = (
            observed.on(self._fixings),
            structure_of(self.option),
            self._to_come(observed),
        )
        course = inner.smooth_course(seen, width) if width and self._fixings else None
        final, dated = (None, course.dated) if course else payments_of(self.option, seen)
        running = course.alive if course else inner.alive(seen.prices)
        market = self._market(observed, places, course.remembered if course else None)
        ones = torch.ones_like(market.worth)
        flows = 0 * ones
        if dated is not None and dated.shape[1] != len(self._fixings):  # the option has ended
            flows = flows + pad(dated.sum(1)[None], (0, 0, 0, len(places) - 1))
        elif dated is not None:
            totals = select(pad(dated, (1, 0)).cumsum(1), 1, counts_up_to(self._fixings, places))
            flows = pad(totals, (1, 0)).diff(dim=1).T
        each = [flows]
        if final is not None:
            paid = final * per_row(final_discount(self.option, observed.discounting), final)
            columns = paid.reshape(len(paid), -1).T
            each = [flows + pad(x[None], (0, 0, len(places) - 1, 0)) for x in columns]
        alive = ones if running is None else self._after_fixings(running, places).to(ones.dtype)
        worth = pad(ones[:-1] * (self.side * cast(self.redemption, ones)), (0, 0, 0, 1))
        market = market._replace(worth=worth, alive=alive)
        return [market._replace(flows=self.side * x) for x in each], getattr(final, "ndim", 1) > 1

    def validate_terms(self) -> None:
        super().validate_terms()
        require("redemption", self.redemption)

    def _all_times(self) -> Tensor:
        return joined(super()._all_times(), self.maturity)


def _require_dates_alone(option: Option) -> None:
    structure = structure_of(option)
    if structure.early_exercise() is not None:
        raise ValueError("option cannot have early exercise of its own, as one rule is learned")
    if structure.monitors_continuously() or structure.on_nodes(Nodes(())) is not None:
        raise ValueError(
            "option cannot be monitored continuously, since a rule must know what has happened and "
            "a bridge gives only its chance; give a count of dates"
        )


def _can_be_smoothed(option: Option) -> bool:
    structure = structure_of(option)
    return structure.can_be_smoothed or bool(structure.payoff_is_continuous())
