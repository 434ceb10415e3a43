"""Barriers around any option."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchstrat.finance.market.dates import counts_up_to, joined, merge, select
from torchstrat.finance.market.grids import Nodes
from torchstrat.finance.market.numbers import copied, hold, hold_optional, require
from torchstrat.finance.market.own_code import built_in
from torchstrat.finance.market.rows import validated
from torchstrat.finance.options.base import (
    Levels,
    Observed,
    Option,
    Payments,
    monitoring_schedule,
    per_row,
    require_option,
)
from torchstrat.finance.options.structure import (
    Average,
    Knock,
    Structure,
    payments_of,
    structure_of,
)
from torchstrat.runtime import checks
from torchstrat.runtime.devices import cast, send
from torchstrat.runtime.precision import matmul
from torchstrat.runtime.transforms import has_graph


class Flows(NamedTuple):
    """What an option pays behind some barriers. All but `final` are `(draws, dates)`.

    Attributes:
        final, dated: As in `Payments`.
        between: What is paid since the date before, discounted: a continuous barrier's rebate.
        running: The chance that no knock-out has ended the trade before each date.
    """

    final: Tensor | None
    dated: Tensor | None
    between: Tensor | None = None
    running: Tensor | float = 1.0


@built_in
class Barrier(Option, Structure):
    """Pays `option` only if the underlying does (in) or does not (out) reach `level`.

    The underlying is the only asset or, around a `Basket`, the basket's value. Touching the level
    counts as reaching it. Time 0 is monitored only if `monitoring` lists it or is continuous. An
    option's cash flows stop, or start, on the date of the touch.

    Of nested knock-outs, the first to be touched ends the trade and pays the only rebate. Nested
    knock-ins must all be touched.

    Args:
        option: Any option but a `Bermudan` or an `American`; another `Barrier` too.
        level: A number.
        kind: `"up-out"`, `"up-in"`, `"down-out"` or `"down-in"`.
        monitoring: A count n, for times T/n … T, a list of times, or `"continuous"`.
        rebate: Paid by a knock-out when it is hit, and by a knock-in at maturity if it never was.
    """

    level: Tensor
    rebate: Tensor | None

    def __init__(
        self, option: Option, level: Any, kind: str, monitoring: Any, rebate: Any = 0
    ) -> None:
        self._hold_terms(option, monitoring, rebate)
        self.kind = checks.choice("kind", kind, ("up-out", "up-in", "down-out", "down-in"))
        hold(self, "level", level)
        validated(self, Barrier.validate_terms)

    def times(self) -> Tensor:
        """Return the option's times and the monitoring times together, `(dates,)`."""
        paid, watched = self.option.times(), super().times()
        # Of two times that are one, the one that a gradient can flow through is kept.
        kept = self._kept[int(has_graph(watched) and not has_graph(paid))]
        return select(joined(paid, watched), 0, kept)

    def forward(self, prices: Tensor) -> Tensor:
        """Map `prices` `(draws, dates, assets)` to undiscounted payoffs, shaped as the option's."""
        if self.monitors_continuously():
            raise ValueError("a continuous barrier needs a model's bridges; use price or Payoff")
        return self.settle_paths(Observed.undiscounted(prices)).total(prices.new_ones(()))

    def underlying(self) -> Option:
        return self.option

    def needs_paths(self) -> bool:
        return True

    def settle_paths(self, observed: Observed) -> Payments:
        places = list(range(observed.prices.shape[1]))
        final, dated, between, _ = self.settle_nested(observed, places, False)
        return Payments(final, _total(dated, between))

    def settle_nested(self, observed: Observed, places: list[int], for_rebate: bool) -> Flows:
        """Return the payments on the dates of the outermost barrier, which `observed` shows.

        Args:
            places: Where this barrier's dates lie among those.
            for_rebate: A barrier further out pays a rebate, and so needs `Flows.running`.
        """
        out, rebate = self.kind.endswith("out"), self.rebate
        pays_at_touch = out and rebate is not None
        final, dated, between, running = self._inner_flows(
            observed, [places[x] for x in self._paid], for_rebate or pays_at_touch
        )
        by_date = for_rebate or pays_at_touch or dated is not None or between is not None
        watched = [places[x] for x in self._watched]
        untouched, touches = self._untouched(observed, watched, by_date, pays_at_touch)
        # A touch on a date comes after whatever happened since the date before.
        earlier = untouched if self.continuous or not by_date else _delayed(untouched)
        alive = untouched if out else 1 - untouched
        final = None if final is None else final * per_row(alive[:, -1], final)
        dated = None if dated is None else dated * alive
        between = None if between is None else between * (earlier if out else 1 - earlier)
        if rebate is not None and touches is not None:
            paid = touches * cast(rebate, alive) * running
            if self.continuous:
                between = paid
            else:
                dated = _total(dated, paid)
        elif rebate is not None:
            missed = untouched[:, -1] * cast(rebate, alive)
            final = missed if final is None else final + per_row(missed, final)
        return Flows(final, dated, between, running * earlier if out and for_rebate else running)

    def average_terms(self) -> Average | None:
        inner = structure_of(self.option).average_terms()
        if inner is None:
            return None

        def placed(places: list[int]) -> list[int]:
            return [self._paid[place] for place in places]

        knocks = [x._replace(places=x.places and placed(x.places)) for x in inner.knocks]
        watched, out = None if self.continuous else self._watched, self.kind.endswith("out")
        levels = zip(self._levels(), (False, True), strict=True)
        knocks += [Knock(x, up, out, watched, self.rebate) for x, up in levels if x is not None]
        average = inner._replace(places=placed(inner.places), knocks=tuple(knocks))
        return None if average.pays_at_touch() and self.payment_lag() is not None else average

    def alive(self, prices: Tensor) -> Tensor | None:
        alive = structure_of(self.option).alive(select(prices, 1, self._paid))
        if alive is not None:
            alive = select(alive, 1, counts_up_to(self._paid, range(-1, prices.shape[1])))
        if self.kind.endswith("in"):
            return alive
        watched = list(range(prices.shape[1])) if self.continuous else self._watched
        reached = self._reached(self._underlying(select(prices, 1, watched)))
        touches = torch.nn.functional.pad(_scattered(reached, watched, prices), (1, 0))
        return touches.cumsum(1) == 0 if alive is None else alive & (touches.cumsum(1) == 0)

    def on_nodes(self, nodes: Nodes) -> "Barrier | None":
        if (inner := structure_of(self.option).on_nodes(nodes)) is None:
            return None
        twin = copied(self)
        twin.option = inner
        Barrier.validate_terms(twin)  # which merges the dates anew
        return twin

    def sorting_key(self, state: Tensor, before: Tensor, prices: Tensor, date: int) -> Tensor:
        """Paths that have touched the level sort after all the others."""
        watched = self._underlying(prices)
        gone = state.isinf()
        if date in self._watched_set:
            gone |= self._reached(watched)
        return watched.masked_fill(gone, torch.inf)

    def monitors_continuously(self) -> bool:
        return self.continuous or structure_of(self.option).monitors_continuously()

    def payoff_is_continuous(self) -> bool:
        # A chance of touching is continuous, where a touch on a date is not.
        return self.continuous and bool(structure_of(self.option).payoff_is_continuous())

    def barrier_weights(self) -> Tensor | None:
        return self.option.barrier_weights()

    def validate_terms(self) -> None:
        super().validate_terms()
        self.require_dates()
        self.option.validate_terms()
        self._validate_levels()
        if self.rebate is not None:
            require("rebate", self.rebate)
        paid, watched = self.option.times().tolist(), super().times().tolist()
        choices = range(len(paid)), range(len(paid), len(paid) + len(watched))
        merged = [merge(paid + watched, preferred) for preferred in choices]
        self._kept, places = [kept for kept, _ in merged], merged[0][1]
        self._paid, self._watched = places[: len(paid)], places[len(paid) :]
        self._watched_set = frozenset(self._watched)

    def validate_assets(self, assets: int) -> None:
        self.option.validate_assets(assets)
        if assets > 1 and self.barrier_weights() is None:
            raise ValueError(
                f"a Barrier watches one asset or a Basket, but the model has {assets} assets; "
                "put the barrier inside your own option's forward"
            )
        if self.continuous and self.barrier_weights() is not None:
            raise ValueError(
                "monitoring cannot be continuous around a Basket, whose value has no known bridge "
                "between dates; give a count of dates"
            )

    def _hold_terms(self, option: Option, monitoring: Any, rebate: Any) -> None:
        require_option(option)
        schedule, continuous = monitoring_schedule(monitoring)
        Option.__init__(self, option.maturity, schedule)
        self.option, self.continuous = option, continuous
        none = isinstance(rebate, int | float) and not rebate
        hold_optional(self, "rebate", None if none else rebate)
        if structure_of(option).early_exercise() is not None:
            raise ValueError("option cannot be one with early exercise, whose rule sees no barrier")
        if continuous and structure_of(option).monitors_continuously():
            raise ValueError(
                "monitoring can be continuous for only one of two nested options, as a bridge "
                "answers one question; monitor the other on dates, or use a DoubleBarrier"
            )

    def _levels(self) -> Levels:
        """Return the lower and the upper one."""
        return (None, self.level) if self.kind.startswith("up") else (self.level, None)

    def _validate_levels(self) -> None:
        require("level", self.level, *([0] if self.continuous else []), open_low=True)

    def _underlying(self, prices: Tensor) -> Tensor:
        weights = self.barrier_weights()
        return prices[..., 0] if weights is None else matmul(prices, cast(weights, prices))

    def _reached(self, watched: Tensor) -> Tensor:
        pairs = zip((torch.le, torch.ge), self._levels(), strict=True)
        first, *other = (test(watched, cast(x, watched)) for test, x in pairs if x is not None)
        return first | other[0] if other else first

    def _inner_flows(self, observed: Observed, places: list[int], for_rebate: bool) -> Flows:
        if isinstance(inner := structure_of(self.option), Barrier):
            return inner.settle_nested(observed, places, for_rebate)
        final, dated = payments_of(self.option, observed.on(places))
        if dated is not None:
            dated = _scattered(dated, places, observed.prices)
        return Flows(final, dated)

    def _untouched(
        self, observed: Observed, places: list[int], by_date: bool, valued: bool
    ) -> tuple[Tensor, Tensor | None]:
        """Return the chance `(draws, dates)` of no touch by each date, or unless `by_date` maybe
        only by the last; and if `valued`, the value today of 1 paid at a touch, by date."""
        prices, (lower, upper) = observed.prices, self._levels()
        if self.continuous:
            assert observed.touch is not None
            chance, value = observed.touch(
                (lower, upper), 0, observed.discounting if valued else None
            )
            return chance, None if value is None else _increments(value, 0)
        watched = self._underlying(select(prices, 1, places))
        if not by_date and (lower is None or upper is None):
            extreme = watched.amax(1, True) if lower is None else watched.amin(1, True)
            return (~self._reached(extreme)).to(prices.dtype), None
        touches = _scattered(self._reached(watched), places, prices)
        chance = (touches.cumsum(1) == 0).to(prices.dtype)
        return chance, -_increments(chance, 1) * observed.discounts if valued else None


def _scattered(values: Tensor, places: list[int], prices: Tensor) -> Tensor:
    """Lay `values` `(draws, places)` on all the dates of `prices`, with zeros elsewhere."""
    index = send(torch.tensor(places, device="cpu"), prices.device)
    return prices.new_zeros(prices.shape[:2]).index_add(1, index, values.to(prices.dtype))


def _delayed(chances: Tensor) -> Tensor:
    return torch.nn.functional.pad(chances[:, :-1], (1, 0), value=1.0)


def _total(first: Tensor | None, second: Tensor | None) -> Tensor | None:
    return second if first is None else first if second is None else first + second


def _increments(totals: Tensor, start: float) -> Tensor:
    return totals.diff(dim=1, prepend=torch.full_like(totals[:, :1], start))
