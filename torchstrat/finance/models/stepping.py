"""Time grids for models that take steps between their dates."""

import itertools
import math

import torch
from torch import Tensor

from torchstrat.finance.market.dates import MOST_DATES, intervals, select
from torchstrat.finance.models.base import Grid
from torchstrat.runtime import checks
from torchstrat.runtime.devices import cast


def checked_steps(steps: int | None) -> int | None:
    """Return the argument `steps`, if it is None or a count."""
    return None if steps is None else checks.count("steps", steps, most=MOST_DATES)


def step_counts(times: list[float], steps: int) -> tuple[int, ...]:
    """Return the steps up to each date, for about `steps` in all and at least one a date."""
    spans = (end - start for start, end in itertools.pairwise([0.0, *times]))
    return tuple(max(1, math.ceil(span * steps / times[-1] - 1e-3)) for span in spans)


def step_lengths(grid: Grid) -> Tensor:
    """Return the length `(steps,)` of each step."""
    counts = grid.layout.steps
    date = [index for index, count in enumerate(counts) for _ in range(count)]
    return select(
        intervals(grid.times) / cast(torch.tensor(counts, device="cpu"), grid.times), 0, date
    )


def step_ends(grid: Grid) -> list[int]:
    """Return the step that each date ends on."""
    return [end - 1 for end in itertools.accumulate(grid.layout.steps)]


def even_times(horizon: Tensor, steps: int) -> Tensor:
    """Return `steps` evenly spaced times that end on `horizon`."""
    return torch.arange(1, steps + 1, dtype=horizon.dtype, device=horizon.device) / steps * horizon
