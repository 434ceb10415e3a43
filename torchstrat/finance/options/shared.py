"""Several trades as one option, so that they are paid on the same paths."""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchstrat.finance.market.dates import joined, merge, select
from torchstrat.finance.market.numbers import Numbers
from torchstrat.finance.market.own_code import built_in, is_own_code
from torchstrat.finance.options.autocall import Autocall
from torchstrat.finance.options.base import Observed, Option, Payments
from torchstrat.finance.options.note_flows import NEVER, NoteTerms, note_flows
from torchstrat.finance.options.on_assets import Assets, OnAssets
from torchstrat.finance.options.structure import (
    Structure,
    final_discount,
    payments_of,
    structure_of,
)
from torchstrat.runtime.devices import cast, send, together

_NUMBERS = {True: 2**19, False: 2**28}  # prices that notes gather at once, on the CPU and elsewhere

Trade = tuple[Option, Assets]


@built_in
class Shared(Option, Structure):
    """Its dates are all the dates and maturities of the `trades`, and its outputs are theirs.

    Args:
        trades: Each option, with the assets that it sees. Notes come first, and then take one
            tensor axis, so that their launches do not grow with their number.
    """

    def __init__(self, trades: Sequence[Trade]) -> None:
        by_trade = [joined(option.times(), option.maturity).tolist() for option, _ in trades]
        times = list(itertools.chain(*by_trade))
        kept, places = merge(times)
        super().__init__(max(times), [times[index] for index in kept])
        remaining, count = iter(places), sum(is_note(option) for option, _ in trades)
        own_places = [list(itertools.islice(remaining, len(x))) for x in by_trade]
        self.notes = _Notes(trades[:count], own_places[:count]) if count else None
        self.options = nn.ModuleList(OnAssets(*trade) for trade in trades[count:])
        self._places = [x[:-1] for x in own_places[count:]]
        self.can_be_smoothed = any(structure_of(option).can_be_smoothed for option, _ in trades)

    def needs_paths(self) -> bool:
        return True

    def settle_paths(self, observed: Observed) -> Payments:
        return Payments(dated=self.smooth_value(observed, 0.0)[:, None])

    def smooth_value(self, observed: Observed, width: float) -> Tensor:
        notes = [] if self.notes is None else [self.notes.value(observed, width)]
        pairs = zip(self._members(), self._places, strict=True)
        others = (_value(option, observed.on(places), width) for option, places in pairs)
        return torch.cat([*notes, *others], 1)

    def payoff_is_continuous(self) -> bool:
        members = (structure_of(x).payoff_is_continuous() for x in self._members())
        return self.notes is None and all(members)

    def _members(self) -> list[Option]:
        return [x for x in self.options if isinstance(x, Option)]


def is_note(option: Option) -> bool:
    """Say whether `option` can join the other notes of a `Shared`."""
    return isinstance(option, Autocall) and not is_own_code(option)


def outputs_of(option: Option, spot: Tensor) -> int:
    """Return how many prices `option` has, by paying it on a path that stays at the `spot`."""
    prices = spot.reshape(1, 1, -1).repeat(1, len(option.times()), 1)
    return _value(option, Observed.undiscounted(prices), 0.0).shape[1]


def _value(option: Option, observed: Observed, width: float) -> Tensor:
    """Return the discounted payments `(draws, outputs)`, smoothed over a `width` if they can be."""
    if width and structure_of(option).can_be_smoothed:
        paid = structure_of(option).smooth_value(observed, width)
    else:
        paid = payments_of(option, observed).total(final_discount(option, observed.discounting))
    return paid.reshape(len(paid), -1)


@built_in
class _Notes(Numbers):
    """The notes' terms, padded to one size. A padded date pays nothing and never calls, and a
    padded asset or monitoring time repeats the last.

    Args:
        places: Those of each note's times, and then of its maturity, among all the dates.
    """

    reference: Tensor

    def __init__(self, trades: Sequence[Trade], places: list[list[int]]) -> None:
        super().__init__()
        notes = [note for note, _ in trades if isinstance(note, Autocall)]
        dates, watched = (
            [[own[x] for x in note.places()[kind]] for note, own in zip(notes, places, strict=True)]
            for kind in range(2)
        )
        self._counts, most = list(map(len, dates)), max(map(len, dates))
        self._dates = _padded(
            [x + own[-1:] * (most + 1 - len(x)) for x, own in zip(dates, places, strict=True)]
        )
        self._assets = _padded([list(assets) for _, assets in trades])
        schedules, self._schedule = _padded(watched).unique(dim=1, return_inverse=True)
        self._schedules = [list(dict.fromkeys(x)) for x in schedules.T.tolist()]
        references = [
            select(
                note.reference.expand(len(x)),
                0,
                [min(i, len(x) - 1) for i in range(len(self._assets))],
            )
            for note, (_, x) in zip(notes, trades, strict=True)
        ]
        self.register_buffer("reference", torch.stack(together(*references), 1)[:, :, None])
        columns = zip(*(note.note_terms() for note in notes), strict=True)
        for name, column in zip(NoteTerms._fields, columns, strict=True):
            filler = NEVER if name.endswith("level") else 0.0
            rows = [
                pad(x, (0, 0, 0, most - len(x)), value=filler) if x.ndim else x[None]
                for x in column
            ]
            self.register_buffer(name, torch.stack(together(*rows), -2))

    def value(self, observed: Observed, width: float) -> Tensor:
        """Return the discounted payments `(draws, notes)`."""
        prices, discounts = observed.prices.permute(1, 2, 0), torch.atleast_2d(observed.discounts).T
        lows = torch.cat([select(prices, 0, x).amin(0) for x in self._schedules])
        rows, assets, parts = prices.flatten(0, 1), prices.shape[1], []
        size = max(_NUMBERS[prices.is_cpu] // (self._dates.shape[0] * prices[0].numel()), 1)
        for first in range(0, len(self._counts), size):
            some = slice(first, first + size)
            count = max(self._counts[some])
            dates = torch.cat([self._dates[:count, some], self._dates[-1:, some]])
            inverses = cast(self.reference[:, some].reciprocal(), prices)
            worst = (_rows(rows, dates[:, None] * assets + self._assets[:, some]) * inverses).amin(
                1
            )
            lowest = (
                _rows(lows, self._schedule[some] * assets + self._assets[:, some]) * inverses
            ).amin(0)
            numbers = (getattr(self, name)[..., some, :] for name in NoteTerms._fields)
            terms = NoteTerms(*(x[:count] if x.ndim == 3 else x for x in numbers))
            flows = note_flows(terms, worst[:-1], worst[-1], lowest, width)
            parts.append((flows * _rows(discounts, dates)).sum(0))
        return torch.cat(parts).T


def _padded(lists: list[list[int]]) -> Tensor:
    """Return the `lists` as columns, each filled up with its last entry."""
    most = max(map(len, lists))
    return torch.tensor([x + x[-1:] * (most - len(x)) for x in lists], device="cpu").T


def _rows(table: Tensor, index: Tensor) -> Tensor:
    return table.index_select(0, send(index.flatten(), table.device)).unflatten(0, index.shape)
