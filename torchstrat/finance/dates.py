"""Observation dates, in years."""

import numbers
from typing import Any

import torch
from torch import Tensor, nn

from torchstrat.finance.numbers import hold, require
from torchstrat.runtime import checks
from torchstrat.runtime.precision import wide_dtype

TOLERANCE = 1e-6  # 30 seconds: dates this close differ only by rounding, float32's included


class Schedule(nn.Module):
    """A count n, standing for T/n … T, or a list of times."""

    listed: Tensor

    def __init__(self, name: str, dates: Any) -> None:
        super().__init__()
        self.name, self.count = name, 0
        if isinstance(dates, numbers.Number) or getattr(dates, "ndim", 1) == 0:
            number = dates.item() if hasattr(dates, "item") else dates
            self.count, dates = checks.count(name, number, least=0, most=10**6), []
        try:
            hold(self, "listed", dates, most_axes=1)
        except (TypeError, ValueError):
            raise TypeError(f"{name} must be a count or a list of times, got {dates!r}") from None

    def __len__(self) -> int:
        return self.count or len(self.listed)

    def check(self, maturity: Tensor) -> None:
        """Raise unless the times increase within [0, maturity]."""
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
            return self.listed.to(maturity.device)
        dtype = wide_dtype(maturity.device)
        return (
            torch.arange(1, self.count + 1, dtype=dtype, device=maturity.device)
            / self.count
            * maturity
        )


def merge(times: list[float]) -> tuple[list[int], list[int]]:
    """Sort `times` and join those that differ only by rounding.

    Returns:
        Which of them to keep, in order, and the place of each among those kept.
    """
    kept: list[int] = []
    places = [0] * len(times)
    for index in sorted(range(len(times)), key=times.__getitem__):
        if not kept or times[index] - times[kept[-1]] > TOLERANCE * max(times[index], 1):
            kept.append(index)
        places[index] = len(kept) - 1
    return kept, places


def select(values: Tensor, axis: int, places: list[int]) -> Tensor:
    """Pick `places` along `axis`, without a copy when they are consecutive."""
    first = places[0] if places else 0
    if places == list(range(first, first + len(places))):
        return values.narrow(axis, first, len(places))
    return values.index_select(axis, torch.tensor(places, device=values.device))


def intervals(times: Tensor) -> Tensor:
    """Return the time from each date's predecessor, the first from 0."""
    return torch.diff(times, prepend=times.new_zeros(1))
