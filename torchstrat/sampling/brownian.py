"""The classic constructions of a Brownian path, as rotations of its normalised increments."""

import math

import torch
from torch import Tensor


def cosines(lengths: Tensor, count: int) -> Tensor:
    """Return up to `count` principal components `(steps, count)` for steps of these `lengths`,
    from the Karhunen-Loève expansion. They are exact if the steps are even."""
    middles, orders = lengths.cumsum(0) - lengths / 2, lengths.new_ones(min(count, len(lengths)))
    frequencies = (orders.cumsum(0) - 0.5) * (math.pi / (lengths.sum() + lengths[-1] / 2))
    return torch.linalg.qr((middles[:, None] * frequencies).cos() * lengths.sqrt()[:, None]).Q
