"""The classic constructions of a Brownian path, as rotations of its normalised increments."""

import math
from collections import deque

import numpy as np
import torch
from torch import Tensor


def cosines(lengths: Tensor, count: int) -> Tensor:
    """Return up to `count` principal components `(steps, count)` for steps of these `lengths`,
    from the Karhunen-Loève expansion. They are exact if the steps are even."""
    middles, orders = lengths.cumsum(0) - lengths / 2, lengths.new_ones(min(count, len(lengths)))
    frequencies = (orders.cumsum(0) - 0.5) * (math.pi / (lengths.sum() + lengths[-1] / 2))
    return torch.linalg.qr((middles[:, None] * frequencies).cos() * lengths.sqrt()[:, None]).Q


def bridge(steps: int, count: int) -> Tensor:
    """Return the first `count` directions `(steps, count)` of the Brownian bridge on even steps:
    the end, and then ever finer midpoints."""
    columns, spans = np.zeros((steps, count)), deque([(0, steps)])
    columns[:, 0] = 1
    for column in columns.T[1:]:
        start, end = spans.popleft()
        middle = (start + end) // 2
        column[start:middle], column[middle:end] = end - middle, start - middle
        spans.extend(x for x in ((start, middle), (middle, end)) if x[1] - x[0] > 1)
    return torch.from_numpy(columns / np.linalg.norm(columns, axis=0))
