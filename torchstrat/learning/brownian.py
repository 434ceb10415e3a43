"""The classic bases for Brownian paths, for an f that has not said how its normals are laid out."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchstrat.runtime.devices import CPU

_LEAST_DATES, _MOST_ASSETS = 4, 8
_JUDGED = 12  # leading directions, by whose share of the gradients a layout is chosen
_CLEAR = 1.02  # the factor by which a layout must beat a simpler one
_F64 = torch.float64


class Layout(NamedTuple):
    """Normals as the increments of `assets` motions over `dates`."""

    dates: int
    assets: int
    time_major: bool


def principal(dates: int, count: int) -> Tensor:
    """Return the first principal components `(dates, count)` of a random walk, as increments."""
    times = torch.arange(dates, dtype=_F64, device=CPU)[:, None] + 0.5
    waves = torch.cos(times * (times[:count, 0] * math.pi / (dates + 0.5)))
    return waves / waves.norm(dim=0)


def bridge(dates: int, count: int) -> Tensor:
    """Return the first directions `(dates, count)` of the Brownian bridge: the end, then ever
    finer midpoints."""
    columns = torch.zeros(dates, count, dtype=_F64, device=CPU)
    columns[:, 0], spans = 1, [(0, dates)]
    for column in range(1, count):
        start, end = spans.pop(0)
        middle = (start + end) // 2
        columns[start:middle, column], columns[middle:end, column] = end - middle, start - middle
        spans += [span for span in ((start, middle), (middle, end)) if span[1] - span[0] > 1]
    return columns / columns.norm(dim=0)


def likeliest_layout(gradients: Tensor) -> Layout | None:
    """Return the layout whose leading components hold the most of `gradients` `(draws, dim)`."""
    best, record = None, 0.0
    for layout in _layouts(gradients.shape[1]):
        share = float(
            (gradients @ classic(principal, layout, gradients, _JUDGED)[0]).square().sum()
        )
        if share > _CLEAR * record:
            best, record = layout, share
    return best


def classic(
    build: Callable[[int, int], Tensor], layout: Layout, gradients: Tensor, count: int
) -> tuple[Tensor, Tensor]:
    """Return up to `count` directions `(dim, count)` of `principal` or `bridge` in this layout,
    and the share `(count,)` of a path's variance that each should hold. The assets are combined
    and ranked as `gradients` suggest."""
    dates, assets, time_major = layout
    grid = gradients.unflatten(1, (dates, assets) if time_major else (assets, dates))
    across = (grid if time_major else grid.mT).flatten(0, 1)
    sizes, mixes = torch.linalg.eigh(across.T @ across)
    sizes = sizes.clamp(min=0) + sizes.mean() / 16  # a jump may depend on what no gradient shows
    waves = build(dates, min(dates, count))
    orders = torch.arange(waves.shape[1], dtype=_F64, device=CPU)
    shares = ((2 * orders[:, None] + 1) ** -2 * sizes).flatten()
    order = shares.argsort(descending=True, stable=True)[:count]
    columns = waves[:, None, order // assets] * mixes[:, order % assets]
    columns = columns if time_major else columns.transpose(0, 1)
    return columns.flatten(0, 1), shares[order] / shares.sum()


def _layouts(dim: int) -> Iterator[Layout]:
    for assets, time_major in itertools.product(range(1, _MOST_ASSETS + 1), (True, False)):
        if dim % assets == 0 and dim // assets >= _LEAST_DATES and (time_major or assets > 1):
            yield Layout(dim // assets, assets, time_major)
