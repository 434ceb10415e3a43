"""A scheme of weak order 2 for log-prices, whose steps are read from tables.

The coefficients are evaluated once, on a grid, whether they are fitted, a user's function or a
network. Each asset's noise touches only its own state, so the scheme needs no Lévy areas (Talay).
"""

import bisect
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchstrat.finance.market.dates import select
from torchstrat.finance.schemes import absorption, tables
from torchstrat.finance.schemes.embedding import step_laws
from torchstrat.finance.schemes.equation import Equation
from torchstrat.finance.schemes.gaussian import GaussianIncrements
from torchstrat.finance.schemes.grid import Grid, TableSize
from torchstrat.finance.schemes.increments import Increment
from torchstrat.finance.schemes.log_euler import Constants, LogEuler, Prepared
from torchstrat.finance.schemes.timeline import Timeline
from torchstrat.runtime.bounds import checked_on_host
from torchstrat.runtime.devices import cast, fetch, send, widen
from torchstrat.runtime.integrand import unless_refused
from torchstrat.runtime.operations import smooth_op
from torchstrat.runtime.transforms import mapped

_WIDTH, _LEAST_WIDTH = 1.5, 1e-4  # deviations of the last log-price; and in the log-price
_MOST_TABLES = 256  # steps × assets of the coarsest grid, past which steps in a row share one
# A price in float32 reads constants from so many cells, at a third of the cost of a spline. That
# errs by less than its rounding, but leaves no derivative.
_SMALL_CELLS, _LEAST_SPLIT = 1024, 4
# The fewest cells are taken that hold the variance to this share, where the paths go.
_CELLS, _MOST_MISS, _CHECKED_TIMES = (64, 128, 256, 512), 1e-4, 16
_SAMPLES = 3  # of the coefficients in each cell
# Samples whose laws are worked out at once, on the CPU and elsewhere. Eight times as many are read.
_NUMBERS = {True: 2**14, False: 2**21}


class Tabulated(LogEuler):
    """The logs are counted from the tables' centres, so that float32 holds them well."""

    def prepare(self, grid: Grid, like: Tensor) -> Prepared:
        timeline, groups, origin, axis, parts = self.laws(grid, like)
        cells = axis.cells
        if grid.price_only and like.dtype == torch.float32 and not torch.is_grad_enabled():
            # An odd count puts the spot, where every path starts, in the middle of a cell.
            cells = max(_SMALL_CELLS, _LEAST_SPLIT * cells) | 1
            parts = [tables.sampled(x.float(), cells) for x in parts]
        pieces = [table for x in parts for table in x.movedim(2, 0).to(like.dtype).contiguous()]
        both = [*zip(tables.Axis.of(cast(axis.widths, like), cells).unbound(), pieces, strict=True)]
        scales = origin[:, 0].neg().exp()
        cash = [x if x is None else cast(x, scales) * scales for x in timeline.cash]
        times = timeline._replace(cash=cash).to(like).steps()
        floor = like.new_full((), 2 * absorption.depth_of(like))
        steps = [Constants(x, floor, both[y]) for x, y in zip(times, groups, strict=True)]
        initial, root = self.equation.initial(origin).T - origin, self.equation.root()
        root = root if root is None else cast(root, like)
        return Prepared(steps, root, cast(origin, like), cast(initial, like))

    def laws(self, grid: Grid, like: Tensor) -> "_Laws":
        """Return the steps' tables, which are the same in every dtype and for any purpose."""
        asked = grid.for_own_code(like.new_empty(0))
        return grid._replace(price_only=False).once(self._laws, asked)

    def placed(self, normals: Tensor, grid: Grid) -> Tensor:
        return normals

    def increment(self, constants: Constants, logs: Tensor) -> Increment:
        (axis, pieces), carry = constants.table, constants.now.carry
        level, deviation, bend = axis.read(pieces, logs)
        return Increment(level if carry is None else level + carry, deviation, bend)

    def absorbed(self, constants: Constants, before: Tensor, after: Tensor) -> Tensor:
        """The tables hold at any price, and one that counts as 0 lies too far down to come back."""
        return after

    @smooth_op
    def prices(self, prepared: Prepared, logs: Tensor) -> Tensor:
        least = math.exp(absorption.depth_of(logs))
        if logs.requires_grad:
            return torch.threshold(logs.exp(), least, 0.0) * prepared.origin.exp()
        return torch.threshold_(logs.exp(), least, 0.0).mul_(prepared.origin.exp())

    def gaussian_increments(self, normals: Tensor, grid: Grid) -> GaussianIncrements | None:
        return None

    def _laws(self, grid: Grid, like: Tensor) -> "_Laws":
        timeline, size = self.equation.timeline(grid), grid.layout.table
        assert size is not None
        groups = _groups(timeline, grid, self.process.all_knots())
        numbers = torch.tensor([size.centres, size.widths], dtype=torch.float64, device="cpu")
        origin, widths = widen(numbers[:, :, None], like.device)
        lasts = list({group: step for step, group in enumerate(groups)}.values())
        narrowing = widen(select(_narrowing(timeline), 0, lasts), like.device)
        laws = _Laws(timeline, groups, origin, tables.Axis.of(widths * narrowing, size.cells), [])
        return laws._replace(parts=grid.tables or list(_tables(self.equation, laws, grid, like)))


class _Laws(NamedTuple):
    """Each step's table is one of the `groups`. The tables have their centres at the `origin`
    `(assets, 1)`, and one `axis` each. They come in `parts` `(3, 3, tables, assets, cells)`."""

    timeline: Timeline
    groups: list[int]
    origin: Tensor
    axis: tables.Axis
    parts: list[Tensor]


@torch.no_grad()
def table_size(equation: Equation, grid: Grid, like: Tensor) -> TableSize | None:
    """Return the tables for the steps of `grid`, or None if the coefficients cannot be had at every
    price. Paths then call them only where they land."""
    size = unless_refused(_table_size, equation, grid, like) if equation.is_local() else None
    return size if isinstance(size, TableSize) and math.isfinite(sum(size.widths)) else None


def _table_size(equation: Equation, grid: Grid, like: Tensor) -> TableSize:
    timeline, initial = equation.timeline(grid).to(like), equation.initial(like).T
    cells, changing = equation.resolution()
    stride = math.ceil(len(timeline.time) * len(initial) / _MOST_TABLES) if changing else 0
    lengths, carry = timeline.length[:, None], 0 if timeline.carry is None else timeline.carry
    with checked_on_host(like):
        drifts, vols = _read(equation, timeline.time, initial)[..., 0]
        spreads = (vols.square() * lengths).cumsum(0).sqrt()
        shifts = (drifts * lengths + carry).cumsum(0).abs()
        widths = (_WIDTH * spreads + shifts).clamp(min=_LEAST_WIDTH)[..., None]
        widths, misses = widths[-1], _misses(equation, timeline, widths)
        points = initial + tables.Axis.of(widths, max(cells, _CELLS[0])).points(_SAMPLES)
        nan_or_zero = _read(equation, timeline.time[:: max(stride, 1)], points).square().sum() * 0
    columns = fetch(torch.cat([initial, widths + nan_or_zero, misses], 1)).T.tolist()
    centres, spans, *errors = columns
    enough = (x for x, y in zip(_CELLS, errors, strict=False) if max(y) < _MOST_MISS)
    return TableSize(tuple(centres), tuple(spans), max(cells, next(enough, _CELLS[-1])), stride)


def _misses(equation: Equation, timeline: Timeline, widths: Tensor) -> Tensor:
    """Return the relative errors `(assets, choices)` of the variance on all cells but the
    most, on average over some steps, and over log-prices within about the `widths` by then."""
    some = slice(None, None, math.ceil(len(widths) / _CHECKED_TIMES))
    count, initial = _CELLS[-1] * _SAMPLES, equation.initial(widths).T
    axis = tables.Axis.of(widths[-1] * _narrowing(timeline)[some], count)
    vols = _read(equation, timeline.time[some], initial + (points := axis.points()))[1]
    inverses = vols.square().clamp(1e-12, 1e12).reciprocal()
    weights = (-2 * points.abs() / widths[some]).exp() * (points.abs() + axis.widths).square()
    weights = weights / weights.sum(-1, keepdim=True).clamp(min=1e-30)

    def miss(cells: int) -> Tensor:
        means = inverses.unflatten(-1, (cells, -1)).mean(-1)
        fitted = tables.sampled(tables.spline(tables.control_points(means, count // cells)), count)
        return ((fitted[0] / inverses - 1).abs().clamp(max=1) * weights).sum(-1).mean(0)

    return torch.stack([miss(cells) for cells in _CELLS[:-1]], 1)


def _narrowing(timeline: Timeline) -> Tensor:
    """Return each step's share `(steps, 1, 1)` of the last one's width. Early paths lie close to
    the spot, and so does the detail of a short maturity's smile."""
    ends = (timeline.start + timeline.length - timeline.start[0]).detach()
    return (ends / ends[-1]).sqrt()[:, None, None]


def _groups(timeline: Timeline, grid: Grid, knots: tuple[float, ...]) -> list[int]:
    """Return each step's table. Steps that share one are alike in length, with no knot between."""
    assert grid.layout.table is not None and grid.layout.nodes is not None
    stride, lengths = grid.layout.table.stride, timeline.length.detach()
    middles = (timeline.start + lengths / 2).tolist()
    kinds = lengths.log().round(decimals=8).tolist()
    # Steps of one length move alike with the dates only if they lie between the same two.
    anchors = grid.layout.nodes.after if timeline.length.requires_grad else [0] * len(kinds)
    places: dict[tuple[float, ...], int] = {}
    return [
        places.setdefault(
            (stride and step // stride, bisect.bisect(knots, middle), *rest), len(places)
        )
        for step, (middle, *rest) in enumerate(zip(middles, kinds, anchors, strict=True))
    ]


def _tables(equation: Equation, laws: _Laws, grid: Grid, like: Tensor) -> Iterator[Tensor]:
    """Yield the parts of the `laws`. Each table takes the mean coefficients of its steps, at the
    two Gauss points of each."""
    (timeline, groups, origin, whole, _), size = laws, grid.layout.table
    assert size is not None
    members: list[list[int]] = [[] for _ in range(max(groups) + 1)]
    for step, group in enumerate(groups):
        members[group] += [step] if size.stride or not members[group] else []
    shares = [0.5 - 12**-0.5, 0.5 + 12**-0.5] if size.stride else [0.5]
    times = timeline.start + timeline.length * timeline.length.new_tensor(shares)[:, None]
    samples = len(origin) * size.cells * _SAMPLES * max(size.stride, 1)
    count = max(_NUMBERS[like.is_cpu] // samples, 1)
    carry = timeline.length.new_zeros(len(groups), 1) if timeline.carry is None else timeline.carry
    index = send(torch.tensor(groups, device="cpu"), carry.device)
    means = carry.new_zeros(len(members), carry.shape[1]).index_add(0, index, carry)
    leads = widen(
        means / cast(torch.tensor(groups, device="cpu").bincount(), means)[:, None] / 2, like.device
    )
    for first in range(0, len(members), count):
        part = members[first : first + count]
        steps = [step for sharing in part for step in sharing]
        owners = send(
            torch.tensor([i for i, sharing in enumerate(part) for _ in sharing], device="cpu"),
            like.device,
        )
        parts = torch.cat([timeline.length.new_full((len(x),), 1 / len(x)) for x in part])
        lengths = widen(select(timeline.length, 0, steps) * parts, like.device)[:, None, None]
        axis = tables.Axis.of(whole.widths[first : first + count], size.cells)
        points = cast(origin + axis.points(_SAMPLES), like)[owners].repeat(len(shares), 1, 1)
        read = _read(equation, cast(select(times, 1, steps).flatten(), like), points)
        drifts, vols = widen(read, like.device).unflatten(1, (len(shares), -1))
        variances = vols.square().mean(0)
        euler = torch.stack([drifts.mean(0) + variances / 2, variances]) * lengths
        if len(steps) > len(part):
            euler = torch.zeros_like(euler[:, : len(part)]).index_add(1, owners, euler)
        lead = leads[first : first + count, :, None]
        yield step_laws(euler[0], euler[1], lead, axis, exact=not grid.layout.refined)


def _read(equation: Equation, times: Tensor, logs: Tensor) -> Tensor:
    """Return the drifts and the volatilities `(2, times, assets, points)` at `logs`, which are
    `(times, assets, points)` or the same at all times."""

    def at(row: Tensor) -> Tensor:
        return torch.stack(equation.local_coefficients(row[0], row[1:].view(shape).clone()))

    shape = logs.shape[-2:]
    rows = torch.cat([times[:, None], logs.flatten(-2).expand(len(times), -1)], 1)
    return mapped(at, rows, max(8 * _NUMBERS[logs.is_cpu] // rows.shape[1], 1)).transpose(0, 1)
