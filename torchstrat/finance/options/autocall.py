"""The worst-of autocallable note."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstrat.finance.market.dates import Schedule, counts_up_to, joined, merge, plus, select
from torchstrat.finance.market.numbers import flag, hold, require
from torchstrat.finance.market.own_code import built_in
from torchstrat.finance.market.rows import validated
from torchstrat.finance.numerics.black import mass
from torchstrat.finance.numerics.envelope import FAR, envelope_mean, last_reaching
from torchstrat.finance.options.base import Observed, Option, Payments, monitoring_schedule
from torchstrat.finance.options.note_coupons import mean_coupons
from torchstrat.finance.options.note_flows import NEVER, NoteTerms, note_flows, reaching_chance
from torchstrat.finance.options.structure import Course, Structure
from torchstrat.runtime import checks
from torchstrat.runtime.devices import cast, send, together
from torchstrat.sampling.normals import normal_cdf

_LEVELS = ("coupon_level", "knock_in", "call_level")
_BY_DATE = ("coupon", "coupon_level", "call_level")


@built_in
class Autocall(Option, Structure):
    """A note on w, the least of price / `reference` over the assets.

    On each date, while it is alive, it pays `notional` × `coupon` if w ≥ `coupon_level`; and if
    w ≥ `call_level` it also pays `notional` and ends. If never called, it pays at maturity
    `notional` if w ≥ `knock_in`, and `notional` × w if not.

    Args:
        dates: A count n, for times T/n … T, or a list of times.
        reference: A number, or `(assets,)` prices.
        coupon, coupon_level, call_level: A number, or `(dates,)` with one for each date. A
            `call_level` of None means no call.
        memory: A coupon that is paid brings the amounts that were missed before it.
        knock_in_monitoring: A count, a list of times or `"continuous"`. The note is knocked in if
            w < `knock_in` at any of them. If never called, it then pays `notional` × min(1, w), and
            otherwise `notional`.
        knocked_in: That has happened already.
    """

    reference: Tensor
    coupon: Tensor
    coupon_level: Tensor
    knock_in: Tensor
    call_level: Tensor
    notional: Tensor
    monitoring: Schedule | None
    can_be_smoothed = True

    def __init__(
        self,
        maturity: Any,
        dates: Any,
        reference: Any,
        coupon: Any,
        coupon_level: Any,
        knock_in: Any,
        call_level: Any = 1,
        notional: Any = 100,
        memory: bool = False,
        knock_in_monitoring: Any = None,
        knocked_in: bool = False,
    ) -> None:
        super().__init__(maturity, dates)
        hold(self, "reference", reference, most_axes=1)
        if isinstance(call_level, list | tuple):
            call_level = [NEVER if x is None else x for x in call_level]
        values = (
            coupon,
            notional,
            coupon_level,
            knock_in,
            NEVER if call_level is None else call_level,
        )
        for name, value in zip(("coupon", "notional", *_LEVELS), values, strict=True):
            hold(self, name, value, most_axes=name in _BY_DATE)
        self.memory, self.knocked_in = flag("memory", memory), flag("knocked_in", knocked_in)
        self.monitoring, self.continuous = None, False
        if knock_in_monitoring is not None:
            self.monitoring, self.continuous = monitoring_schedule(
                knock_in_monitoring, "knock_in_monitoring"
            )
        validated(self, Autocall.validate_terms)

    def times(self) -> Tensor:
        """Return the dates, any times at which the knock-in is monitored, and the maturity."""
        return select(self._all_times(), 0, self._kept)

    def cash_flows(self, prices: Tensor) -> Tensor:
        """Map `prices` `(draws, times, assets)` to payments `(draws, times)`."""
        if self.monitors_continuously():
            raise ValueError("a continuous knock-in needs a model's bridges; use price or Payoff")
        return self._by_time(Observed.undiscounted(prices))

    # What follows is private.

    def needs_paths(self) -> bool:
        return self.monitors_continuously()

    def settle_paths(self, observed: Observed) -> Payments:
        return Payments(dated=self._by_time(observed) * observed.discounts)

    def monitors_continuously(self) -> bool:
        return self.continuous and not self.knocked_in

    def smooth_value(self, observed: Observed, width: float) -> Tensor:
        amounts, places = self._flows(observed, width)
        return (amounts * torch.atleast_2d(select(observed.discounts, -1, places)).T).sum(0)

    def alive(self, prices: Tensor) -> Tensor:
        return self._state(Observed.undiscounted(prices), 0.0)[0] > 0

    def remembered(self, prices: Tensor) -> Tensor:
        return self._state(Observed.undiscounted(prices), 0.0)[1]

    def smooth_course(self, observed: Observed, width: float) -> Course:
        dated = self._by_time(observed, width) * observed.discounts
        return Course(dated, *self._state(observed, width))

    def note_terms(self, elapsed: Tensor | None = None, past: int = 0) -> NoteTerms:
        """Return them for this note alone, so many of whose times may be `past`."""
        times, count = self.times().detach(), len(self._dates)
        roots = (times if elapsed is None else plus(times, -elapsed.detach())).relu().sqrt()
        roots = pad(roots[past:], (past, 0))
        by_date = self.coupon, self.coupon_level, self.call_level, select(roots, 0, self._dates)
        coupon, coupon_level, call_level, of_dates = (x.expand(count)[:, None] for x in by_date)
        first = next((x for x in self._watched if x >= past), -1)
        watched = (roots[first] * roots[self._watched[-1]]).sqrt()
        capped = self.monitoring is not None or self.knocked_in
        flags = roots.new_tensor([1 if capped else math.inf, self.memory, not self.knocked_in])
        rest = self.knock_in, *flags, self.notional
        return NoteTerms(coupon, coupon_level, call_level, of_dates, watched, *rest)

    def places(self) -> tuple[list[int], list[int]]:
        """Return those of its dates, and of the knock-in's, among its times."""
        return self._dates, self._watched

    def value_on_line(self, logs: Tensor, slopes: Tensor, discounts: Tensor) -> Tensor:
        coupon_level, knock_in, call_level = (cast(getattr(self, x), logs) for x in _LEVELS)
        logs = logs - cast(self.reference, logs).log().reshape(-1, 1)

        def reaching(places: list[int], level: Tensor) -> Tensor:
            """The worst asset is above a level from where the last of them reaches it."""
            starts, rises = (select(x, 0, places) for x in (logs, slopes))
            return last_reaching(starts, rises, level.reshape(-1, 1, 1))

        calls, coupons = (reaching(self._dates, x) for x in (call_level, coupon_level))
        # The note is alive for x below these: before each date, and after them all.
        alive = [torch.full_like(calls[0], FAR)]
        for call in calls:
            alive.append(alive[-1].minimum(call))
        chances = normal_cdf(torch.stack(alive))
        paid = mean_coupons(self.coupon, self.memory, chances[:-1], normal_cdf(coupons))
        value = ((paid - chances.diff(dim=0)) * select(discounts, 0, self._dates)[:, None]).sum(0)
        safe = reaching(self._watched, knock_in).amax(0).minimum(alive[-1])
        safe = alive[-1] if self.knocked_in else safe
        if self.monitoring is not None or self.knocked_in:
            safe = safe.minimum(last_reaching(logs[-1], slopes[-1], torch.ones_like(knock_in)))
        loss = envelope_mean(logs[-1], slopes[-1], False, -alive[0], safe)
        return (value + discounts[-1] * (mass(safe, alive[-1]) + loss)) * cast(self.notional, logs)

    def validate_terms(self) -> None:
        super().validate_terms()
        self.require_dates()
        require("reference", self.reference, 0, open_low=True)
        for name in ("coupon", "notional"):
            require(name, getattr(self, name))
        for name in _LEVELS:
            require(name, getattr(self, name), 0)
        count = len(self.schedule)
        for name in _BY_DATE:
            if (given := getattr(self, name).numel()) not in (1, count):
                raise ValueError(
                    f"{name} must be a number or have one entry for each of the {count} dates, "
                    f"got {given}"
                )
        if self.continuous:
            require("a continuously monitored knock_in", self.knock_in, 0, open_low=True)
        if self.monitoring is not None:
            self.monitoring.check(self.maturity)
            checks.count("the number of times in knock_in_monitoring", len(self.monitoring))
        times = self._all_times().tolist()
        self._kept, places = merge(times, preferred=range(len(times) - count - 1, len(times)))
        self._dates, self._watched = places[-count - 1 : -1], places[: -count - 1] or places[-1:]

    def validate_assets(self, assets: int) -> None:
        if self.reference.ndim and len(self.reference) != assets:
            raise ValueError(
                f"reference must be a number or have one entry for each of the model's {assets} "
                f"assets, got {len(self.reference)}"
            )

    def _flows(self, observed: Observed, width: float) -> tuple[Tensor, list[int]]:
        """Return the payments `(dates + 1, draws)`, and their places among the times."""
        # The draws come last, as a time loop lays them out.
        prices = observed.prices.permute(1, 2, 0)
        inverses = cast(self.reference.reciprocal(), prices).reshape(-1, 1)
        places, past = [*self._dates, len(prices) - 1], observed.past
        worst = _least(select(prices, 0, places) * inverses, 1)
        terms = self.note_terms(observed.discounting.elapsed, past)

        def lowest(places: list[int]) -> Tensor:
            return _least(_least(select(prices, 0, places), 0) * inverses, 0)

        intact = cast(terms.intact, prices)
        fixed, watched = ([x for x in self._watched if (x < past) == y] for y in (True, False))
        if fixed:  # what is known is not smoothed
            intact = intact * (lowest(fixed) >= cast(self.knock_in, prices))
        if self.monitors_continuously():
            assert observed.touch is not None
            watched, levels = [], torch.mul(*together(self.knock_in, self.reference))
            for asset, level in enumerate(levels.expand(prices.shape[1])):
                intact = intact * observed.touch((level, None), asset, None)[0][:, -1]
        least = lowest(watched) if watched else torch.full_like(worst[-1], NEVER)
        return note_flows(
            terms._replace(intact=intact), worst[:-1], worst[-1], least, width
        ), places

    def _by_time(self, observed: Observed, width: float = 0.0) -> Tensor:
        (amounts, places), prices = self._flows(observed, width), observed.prices
        index = send(torch.tensor(places, device="cpu"), prices.device)
        return prices.new_zeros(prices.shape[1::-1]).index_add(0, index, amounts).T

    def _state(self, observed: Observed, width: float) -> tuple[Tensor, Tensor]:
        """Return how far it is alive, and what it remembers: the worst performance, whether it has
        been knocked in, and the coupons owed."""
        prices, past = observed.prices, observed.past
        worst = (prices * cast(self.reference.reciprocal(), prices)).amin(2)
        terms = NoteTerms(
            *(cast(x, worst) for x in self.note_terms(observed.discounting.elapsed, past))
        )
        on_dates, watched = select(worst, 1, self._dates).T, select(worst, 1, self._watched)
        calls, earned = (
            reaching_chance(on_dates, x, terms.roots, width)
            for x in (terms.call_level, terms.coupon_level)
        )
        owed = [0 * worst[:, 0]]
        for paid, coupon in zip(earned, terms.coupon, strict=True):
            owed.append((owed[-1] + coupon) * (1 - paid) * self.memory)
        known = sum(x < past for x in self._watched)  # those are not smoothed
        safe = reaching_chance(
            watched[:, known:].cummin(1)[0], terms.knock_in, terms.watched_root, width
        )
        knocked = 1 - pad(safe, (known, 0), value=1.0)
        if known:
            knocked = 1 - (1 - knocked) * (watched[:, :known].amin(1, True) >= terms.knock_in)
        columns = (
            pad(worst, (1, 0), value=1.0),
            self._after_each_time(knocked, self._watched),
            self._after_each_time(torch.stack(owed[1:], 1), self._dates),
        )
        called = self._after_each_time(1 - (1 - calls).cumprod(0).T, self._dates)
        return 1 - called, torch.stack(columns, 2)

    def _after_each_time(self, values: Tensor, places: list[int]) -> Tensor:
        """Lay `values` `(draws, places)` on the start, as 0, and on all the times."""
        return select(pad(values, (1, 0)), 1, counts_up_to(places, range(-1, len(self._kept))))

    def _all_times(self) -> Tensor:
        watched = [] if self.monitoring is None else [self.monitoring(self.maturity)]
        return joined(*watched, super().times(), self.maturity)


def _least(values: Tensor, axis: int) -> Tensor:
    """`amin`, which is several times slower unless the result is laid out as the `values` are."""
    if values.stride(-1) == 1:
        return values.amin(axis)
    return values.movedim(-1, 0).amin(axis + 1).movedim(0, -1)
