"""Observation dates, in years."""

import bisect
import numbers
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from torchstrat.finance.market.numbers import Numbers, as_numbers, hold, require, shown
from torchstrat.finance.market.own_code import built_in
from torchstrat.runtime import checks
from torchstrat.runtime.devices import send, together
from torchstrat.runtime.precision import wide_dtype

MOST_DATES = 10**6
TOLERANCE = 1e-6  # 30 seconds: dates this close differ only by rounding, float32's included
_NOTICEABLE = 1e-4  # the share of a time by which it must move to be another, if that is less


@built_in
class Schedule(Numbers):
    """A count n, standing for T/n … T, or a list of times.

    Attributes:
        today: How far today has moved forward, on a copy that time decay is taken on.
    """

    listed: Tensor

    def __init__(self, name: str, dates: Any) -> None:
        super().__init__()
        self.name, self.count = name, 0
        self.today: Tensor | None = None
        if isinstance(dates, numbers.Number) or getattr(dates, "ndim", 1) == 0:
            number = dates.item() if hasattr(dates, "item") else dates
            self.count, dates = checks.count(name, number, least=0, most=MOST_DATES), []
        try:
            hold(self, "listed", as_numbers(name, dates), most_axes=1)
        except (TypeError, ValueError):
            raise TypeError(f"{name} must be a count or a list of times, got {dates!r}") from None
        checks.count(f"the number of {name}", self.listed.numel(), least=0, most=MOST_DATES)

    def extra_repr(self) -> str:
        return f"{self.name}={self.count or shown(self.listed)}"

    def __len__(self) -> int:
        return self.count or len(self.listed)

    def check(self, maturity: Tensor) -> None:
        """Raise unless the times increase within [0, maturity]."""
        if self.count:
            return
        end = maturity.item()
        require(self.name, self.listed, 0)
        times = self.listed.tolist()
        if times != sorted(set(times)):
            raise ValueError(f"{self.name} must be strictly increasing times, got {times}")
        if times and times[-1] > end + TOLERANCE * max(end, 1):
            raise ValueError(f"{self.name} must end by the maturity {end:g}, got {times[-1]:g}")

    def forward(self, maturity: Tensor) -> Tensor:
        """Return the times `(dates,)`."""
        if not self.count:
            listed = together(self.listed, maturity)[0]
            return listed if self.today is None else listed - self.today.to(listed) * (listed > 0)
        dtype = wide_dtype(maturity.device)
        shares = torch.arange(1, self.count + 1, dtype=dtype, device=maturity.device) / self.count
        times = shares * maturity
        return times if self.today is None else times - self.today.to(times) * (1 - shares)


def rounding_of(time: float) -> float:
    """Return how far before `time` another may lie, and still be the same."""
    return min(TOLERANCE * max(time, 1), _NOTICEABLE * time)


def same_time(earlier: float, later: float) -> bool:
    """Say whether two times differ only by rounding."""
    return later - earlier <= rounding_of(later)


def is_after(times: Tensor, earlier: Tensor) -> Tensor:
    """Say where `times` lie after others by more than rounding."""
    return times - earlier > (TOLERANCE * times.clamp(min=1)).minimum(_NOTICEABLE * times)


def plus(times: Tensor, shift: Tensor | None) -> Tensor:
    """Return `times` after any `shift`, wherever each of them lives."""
    return times if shift is None else torch.add(*together(times, shift))


def ranks_of(times: Tensor) -> Tensor:
    """Return the place `(times,)` of each among those that differ by more than rounding."""
    ordered, order = times.sort()
    return is_after(ordered, ordered - intervals(ordered)).cumsum(0).gather(0, order.argsort())


def merge(times: list[float], preferred: range = range(0)) -> tuple[list[int], list[int]]:
    """Sort `times` and join those that differ only by rounding.

    Of joined times, the last whose index is `preferred` is kept, and so is its gradient.

    Returns:
        Which of them to keep, in order, and the place of each among those kept.
    """
    kept: list[int] = []
    places = [0] * len(times)
    for index in sorted(range(len(times)), key=times.__getitem__):
        if not kept or not same_time(times[kept[-1]], times[index]):
            kept.append(index)
        elif index in preferred and (index > kept[-1] or kept[-1] not in preferred):
            kept[-1] = index
        places[index] = len(kept) - 1
    return kept, places


def counts_up_to(places: list[int], limits: Iterable[int]) -> list[int]:
    """Return how many of the increasing `places` lie at or before each of the `limits`."""
    return [bisect.bisect(places, x) for x in limits]


def joined(*times: Tensor) -> Tensor:
    """Return several tensors of times end to end, wherever each of them lives."""
    return torch.cat([x.reshape(-1) for x in together(*times)])


def select(values: Tensor, axis: int, places: list[int]) -> Tensor:
    """Pick `places` along `axis`, without a copy when they are consecutive."""
    first = places[0] if places else 0
    if places == list(range(first, first + len(places))):
        return values.narrow(axis, first, len(places))
    return values.index_select(axis, send(torch.tensor(places, device="cpu"), values.device))


def intervals(times: Tensor) -> Tensor:
    """Return the time from each date's predecessor, the first from 0."""
    return torch.diff(times, dim=0, prepend=torch.zeros_like(times[:1]))


def tail_sums(values: Tensor, axis: int = 0) -> Tensor:
    """Return the sums of `values` from each date on."""
    return values.flip(axis).cumsum(axis).flip(axis)
