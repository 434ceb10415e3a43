"""A trade that was struck in the past."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstrat.finance.market.batch import Batch
from torchstrat.finance.market.dates import Schedule, is_after, joined, plus, select
from torchstrat.finance.market.grids import Nodes
from torchstrat.finance.market.numbers import as_numbers, hold, holds_batch, require
from torchstrat.finance.market.own_code import built_in
from torchstrat.finance.market.rows import naming, validated
from torchstrat.finance.options.base import (
    Discounting,
    Levels,
    Observed,
    Option,
    Payments,
    Touch,
    per_row,
)
from torchstrat.finance.options.on_assets import without_assets
from torchstrat.finance.options.structure import (
    Average,
    EarlyExercise,
    Extreme,
    Knock,
    LineFormula,
    Vanilla,
    final_discount,
    line_formula_of,
    sorting_key_of,
    structure_of,
)
from torchstrat.finance.options.wrapper import Wrapper
from torchstrat.runtime.devices import cast, together

_ABOVE = 64  # epsilons in the log, by which a fixing that lies on a level has reached it
_SHOWN = 12  # dates, in an error


@built_in
class Seasoned(Wrapper):
    """`option`, which was struck `elapsed` years ago and has not been exercised.

    The option's dates count from then, and the model's times from today. Payments up to today are
    left out; one that is fixed but `Delayed` past today counts. The option keeps its engine. Under
    continuous monitoring, the past is known only by the fixings.

    Args:
        fixings: `(dates so far, assets)`, the prices on each of the option's dates up to today, in
            order. One asset may leave out the last axis. The assets are those that the option sees.
    """

    elapsed: Tensor
    fixings: Tensor
    _ended = False  # and no date to come can change what it pays

    def __init__(self, option: Option, elapsed: Any, fixings: Any = ()) -> None:
        super().__init__(option)
        hold(self, "elapsed", elapsed)
        hold(self, "fixings", _of_own_assets(option, fixings), most_axes=2)
        validated(self, Seasoned.validate_terms)

    @property
    def maturity(self) -> Any:  # type: ignore[override]
        """The time that is left."""
        pair = self.option.maturity, self.elapsed
        left = torch.sub(*together(*(x.values if isinstance(x, Batch) else x for x in pair))).relu()
        return Batch(left) if holds_batch(pair) else left

    def times(self) -> Tensor:
        """Return those of the dates to come, from today; none, if the trade has ended."""
        if self._nodes is not None:
            today = next(x.today for x in self.modules() if isinstance(x, Schedule))
            return self._nodes(joined(self.maturity), today)
        times = self.option.times()
        return plus(times[len(times) if self._ended else self._past :], -self.elapsed)

    # What follows is private.

    def seen_prices(self, prices: Tensor) -> Tensor:
        fixed = cast(self._history() if self._ended else self._fixed(), prices)
        return torch.cat([fixed.expand(len(prices), -1, prices.shape[2]), prices], 1)

    def seen(self, observed: Observed) -> Observed:
        discounting, times = self._discounting(observed.discounting), self.option.times()
        early = discounting(times if self._ended else times[: self._past])
        later = observed.discounts
        rows = torch.broadcast_shapes(early.shape[:-1], later.shape[:-1])
        return observed._replace(
            prices=self.seen_prices(observed.prices),
            discounts=torch.cat([x.expand(*rows, -1) for x in (early, later)], -1),
            discounting=discounting,
            touch=partial(self._touch, observed.touch, observed.prices),
            extreme=observed.extreme or partial(self._extreme, observed.prices),
            past=self._past + observed.past,
        )

    def on_own_dates(self, values: Tensor) -> Tensor:
        return values[:, len(self.option.times()) if self._ended else self._past :]

    def time_shift(self) -> Tensor:
        return -self.elapsed

    def regime(self) -> list[Tensor]:
        times, elapsed, maturity = together(self.option.times(), self.elapsed, self.option.maturity)
        alive, average = self.inner.alive(self._history()[None]), self.inner.average_terms()
        facts = [is_after(times, elapsed), is_after(maturity, elapsed)]
        facts += [self._was_touched(x) for x in (average.knocks if average else ())]
        return facts if alive is None else [*facts, alive[0, self._past]]

    def needs_paths(self) -> bool:
        return super().needs_paths() or self._expired

    def settle_paths(self, observed: Observed) -> Payments:
        final, dated = super().settle_paths(observed)
        if final is not None and self._expired:  # it would be taken to fall due today
            due = final_discount(self.option, self._discounting(observed.discounting))
            final = final * per_row(due / final_discount(self, observed.discounting), final)
        past, count = self._past, observed.prices.shape[1]
        if dated is not None and past and count and dated.shape[1] == past + count:
            dated = torch.cat([dated[:, : past + 1].sum(1, True), dated[:, past + 1 :]], 1)
        return Payments(final, dated)

    def monitors_continuously(self) -> bool:
        return super().monitors_continuously() and not self._ended

    def on_nodes(self, nodes: Nodes) -> Option | None:
        start = self.elapsed.item()
        ends, knots = ((start,) * (start > 0) + tuple(start + x for x in row) for row in nodes)
        inner = None if self._ended else self.inner.on_nodes(Nodes(ends, knots))
        if inner is None:
            return None
        return self.around(inner).take_nodes(self.maturity.item(), nodes)

    def early_exercise(self) -> EarlyExercise | None:
        return super().early_exercise() if not self._ended else None

    def exercise_places(self) -> list[int]:
        return [x - self._past for x in super().exercise_places() if x >= self._past]

    def held_to_maturity(self) -> Option | None:
        if (held := self._exercise.held_to_maturity()) is None:
            return None
        gaps = (held.times()[:, None] - self.option.times()[: self._past]).abs()
        rows = gaps.argmin(1)[~is_after(held.times(), self.elapsed)].tolist() if self._past else []
        return Seasoned(held, self.elapsed, select(self._fixed(), 0, rows))

    def vanilla_terms(self) -> Vanilla | None:
        return None if self._ended else self.inner.vanilla_terms()

    def average_terms(self) -> Average | None:
        average, past = self.inner.average_terms(), self._past
        if average is None or self._ended:
            return None
        count = sum(x < past for x in average.places)
        if count:
            weights, prices = together(average.weights[:count], self._fixed())
            prices = select(
                prices.log() if average.geometric else prices, 0, average.places[:count]
            )
            average = average._replace(known=(weights * prices).sum() + average.known)
        knocks = []
        for knock, touched in zip(average.knocks, self._touched, strict=True):
            places = knock.places and [x - past for x in knock.places if x >= past]
            if places == [] and not (touched or knock.out):
                return None  # it can no longer be knocked in
            knocks += [] if touched or places == [] else [knock._replace(places=places)]
        places = [x - past for x in average.places[count:]]
        average = average._replace(weights=average.weights[count:], places=places)
        return average._replace(knocks=tuple(knocks)) if places else None

    def extreme_terms(self) -> Extreme | None:
        if (terms := self.inner.extreme_terms()) is None or self._ended or not self._past:
            return None if self._ended else terms
        known = together(self.fixings, *([] if terms.past is None else [terms.past]))
        prices = torch.cat([x.flatten() for x in known])
        return terms._replace(past=prices.max() if terms.highest else prices.min())

    def line_formula(self) -> LineFormula | None:
        if (inner := line_formula_of(self.option)) is None or self._ended:
            return None

        def formula(logs: Tensor, slopes: Tensor, discounting: Discounting) -> Tensor:
            # A fixing is a price that hardly moves along the line.
            epsilon, fixed = torch.finfo(logs.dtype).eps, cast(self._fixed().log(), logs)
            fixed = (fixed + _ABOVE * epsilon)[:, :, None].expand(-1, *logs.shape[1:])
            slopes = pad(slopes, (0, 0, 0, 0, self._past, 0), value=epsilon)
            return inner(torch.cat([fixed, logs]), slopes, self._discounting(discounting))

        return formula

    def sorting_formula(self) -> Callable[..., Tensor] | None:
        if (inner := sorting_key_of(self.option)) is None:
            return None

        def key(state: Tensor, before: Tensor, prices: Tensor, date: int) -> Tensor:
            if self._past and not date:
                fixed, known = cast(self._fixed(), prices)[:, None], state[:1]
                for index, row in enumerate(fixed):
                    known = inner(known, fixed[max(index - 1, 0)], row, index)
                state, before = known.expand_as(state), fixed[-1].expand_as(prices)
            return inner(state, before, prices, date + self._past)

        return key

    def validate_terms(self) -> None:
        super().validate_terms()
        require("elapsed", self.elapsed, 0)
        require("fixings", self.fixings, 0, open_low=True)
        if not self.any_time and self.inner.on_nodes(Nodes(())) is not None:
            raise ValueError(
                "option cannot be a continuous average, whose past no fixings give; give the Asian "
                "its own past and elapsed"
            )
        times, elapsed, maturity = together(self.option.times(), self.elapsed, self.option.maturity)
        self._past = len(times) - int(is_after(times, elapsed).sum())
        if len(self._rows()) != self._past * (not self.any_time):
            dates = [f"{x:.6g}" for x in times[: self._past * (not self.any_time)].tolist()]
            shown = dates if len(dates) <= _SHOWN else [*dates[: _SHOWN - 1], "…", dates[-1]]
            raise ValueError(
                f"fixings must have one row for each of the option's {len(dates)} dates up to "
                f"elapsed={elapsed.item():g}, which are [{', '.join(shown)}], got "
                f"{len(self._rows())} rows"
            )
        self._expired, self._ended = not is_after(maturity, elapsed), self._past == len(times)
        average = self.inner.average_terms()
        if len(self._rows()):
            bare = without_assets(self.option)[0]
            with naming("fixings"):
                bare.validate_assets(self._rows().shape[1])
            running = structure_of(bare).alive(self._history()[None])
            self._ended |= running is not None and not running[0, self._past]
        if exercise := self.inner.early_exercise():
            self._ended |= exercise.exercise_places()[-1] < self._past
        self._touched = [bool(self._was_touched(x)) for x in (average.knocks if average else ())]

    def validate_assets(self, assets: int) -> None:
        super().validate_assets(assets)
        if len(self._rows()) and self._rows().shape[1] != assets:
            raise ValueError(
                f"fixings must have one column for each of the {assets} assets, got shape "
                f"{tuple(self.fixings.shape)}"
            )

    def _rows(self) -> Tensor:
        return self.fixings if self.fixings.ndim == 2 else self.fixings.reshape(-1, 1)

    def _fixed(self) -> Tensor:
        """Return the prices `(past, assets)`. An American's past dates have none that matter."""
        return self._rows() if len(self._rows()) else self.fixings.new_ones(self._past, 1)

    def _history(self) -> Tensor:
        """Return those on all the option's dates, as if they were never to move again."""
        fixed, later = self._fixed(), len(self.option.times()) - self._past
        last = fixed[-1:] if self._past else fixed.new_ones(1, 1)
        return torch.cat([fixed, last.expand(later, -1)])

    def _discounting(self, outer: Discounting) -> Discounting:
        return outer._replace(elapsed=plus(self.elapsed, outer.elapsed))

    def _was_touched(self, knock: Knock) -> Tensor:
        places = [x for x in knock.places or range(self._past) if x < self._past]
        weights = self.barrier_weights()
        prices, level = together(select(self._fixed(), 0, places), knock.level)
        watched = (prices if weights is None else prices * cast(weights, prices)).sum(1)
        return (watched >= level if knock.up else watched <= level).any()

    def _touch(
        self, later: Touch | None, like: Tensor, levels: Levels, asset: int, paid: Any
    ) -> tuple[Tensor, Tensor | None]:
        fixed = cast(self._history() if self._ended else self._fixed(), like)
        clear = fixed.new_ones(len(fixed))
        for test, level in zip((torch.gt, torch.lt), levels, strict=True):
            if level is not None and len(fixed):
                clear = clear * test(fixed[:, asset], cast(level, like))
        before, so_far = clear.cumprod(0).expand(len(like), -1), clear.prod()
        if later is None or self._ended:
            return before, None if paid is None else 0 * before
        chance, value = later(levels, asset, paid)
        value = None if value is None else torch.cat([0 * before, value * so_far], 1)
        return torch.cat([before, chance * so_far], 1), value

    def _extreme(self, like: Tensor, highest: bool) -> Tensor:
        """Return that of a trade which has no time left."""
        return cast(self.fixings.max() if highest else self.fixings.min(), like).expand(len(like))


def _of_own_assets(option: Option, fixings: Any) -> Any:
    """Around an `OnAssets`, they may have a column for each of the model's assets."""
    assets = without_assets(option)[1] if isinstance(option, Option) else None
    if assets is None or holds_batch(fixings):
        return fixings
    table = as_numbers("fixings", fixings)
    whole = table.ndim == 2 and len(assets) != table.shape[1] > max(assets)
    return select(table, 1, list(assets)) if whole else table
