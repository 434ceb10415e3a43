"""Sorted paths: the paper's stratification, carried through time (array-RQMC).

All paths advance together. Before each step they are ranked by a key, and the path of rank i gets
point i of a freshly scrambled net. Each point is normal whatever came before, so every path is a
valid one; and paths that are alike get normals that are spread evenly. See L'Ecuyer, Lécot and
Tuffin (2008).
"""

from collections.abc import Callable, Generator
from typing import NamedTuple

import torch
from torch import Tensor

from torchstrat.runtime.devices import send
from torchstrat.sampling.normals import Stream
from torchstrat.sampling.sobol import Sobol

# Is sent each step's normals (draws, width), and yields the keys (draws,) to sort by after it.
Walk = Generator[Tensor | None, Tensor, None]
_NETS_AT_ONCE = 2**18  # numbers
_TIE_GROUPS = 16  # into which paths with one key are dealt at random


class Chain(NamedTuple):
    """Paths of `steps` steps, each of which takes the next `width` normals of a point."""

    steps: int
    width: int
    start: Callable[[Tensor], Walk]  # given an empty tensor (draws, 0) like the points


def sorted_normals(
    chain: Chain, stream: Stream, replicates: int, size: int, like: Tensor
) -> Tensor:
    """Return points `(replicates * size, steps * width)`. `stream` is on the host."""
    steps, width, rows = chain.steps, chain.width, replicates * size
    points = like.new_empty(steps, replicates, size, width)
    walk = chain.start(like.new_empty(rows, 0))
    keys, group = next(walk), max(1, _NETS_AT_ONCE // (rows * width))
    for first in range(0, steps, group):
        count = min(group, steps - first)
        # In their natural order, Sobol points make a net with the rank as one more coordinate.
        sobol = Sobol(stream, count * replicates, width, size, like.device, like.dtype)
        nets = sobol.normals(slice(None), 0, size).view(count, replicates, size, width)
        for normals, net in zip(points[first : first + count], nets, strict=True):
            if keys is None:
                normals.copy_(net)
            else:
                # Paths that tie would otherwise keep their ranks, and with them the same points of
                # each net. Those are functions of each other.
                ties = stream.bits(size).bitwise_and_(_TIE_GROUPS - 1)
                order = _order(keys.view(replicates, size), ties)
                normals.scatter_(1, order[..., None].expand_as(net), net)
            keys = walk.send(normals.view(rows, width))
    return points.view(steps, rows, width).transpose(0, 1).flatten(1)


def _order(keys: Tensor, ties: Tensor) -> Tensor:
    """Return what sorts `keys` `(replicates, size)`, and equal ones by `ties` `(size,)`."""
    if keys.device.type != "cpu":
        first = send(ties, keys.device).argsort(stable=True)
        return first[keys.index_select(1, first).argsort(dim=1, stable=True)]
    # With the index in the low bits, NumPy's SIMD sort does the work of a far slower argsort.
    span = 1 << (keys.shape[1] - 1).bit_length()
    low = torch.arange(keys.shape[1], device=keys.device).add_(ties, alpha=span)
    packed = keys.double().nan_to_num().view(torch.int64)
    packed.bitwise_and_(-span * _TIE_GROUPS).bitwise_or_(low)
    packed.view(torch.float64).numpy().sort(axis=1)
    return packed.bitwise_and_(span - 1)
