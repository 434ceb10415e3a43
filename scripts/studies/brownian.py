"""The classic constructions of a Brownian path, for the peers."""

import math

import torch
from torch import Tensor

_F64 = torch.float64


def principal(dates: int, count: int) -> Tensor:
    """Return the first principal components `(dates, count)` of a random walk, as increments."""
    times = torch.arange(dates, dtype=_F64)[:, None] + 0.5
    waves = torch.cos(times * (times[:count, 0] * math.pi / (dates + 0.5)))
    return waves / waves.norm(dim=0)


def bridge(dates: int, count: int) -> Tensor:
    """Return the first directions `(dates, count)` of the Brownian bridge: the end, then ever
    finer midpoints."""
    columns = torch.zeros(dates, count, dtype=_F64)
    columns[:, 0], spans = 1, [(0, dates)]
    for column in range(1, count):
        start, end = spans.pop(0)
        middle = (start + end) // 2
        columns[start:middle, column], columns[middle:end, column] = end - middle, start - middle
        spans += [span for span in ((start, middle), (middle, end)) if span[1] - span[0] > 1]
    return columns / columns.norm(dim=0)
