"""Fitting E[V | price] under a stochastic local vol, by Guyon and Henry-Labordère's particles.

The paths are stepped together. After each step their variances are regressed on their log-prices,
which gives the leverage of the next.
"""

import itertools
import math
from functools import cached_property
from typing import Any
from weakref import WeakValueDictionary

import torch
from torch import Tensor

from torchstrat.finance.market.grids import Nodes, anchors_of
from torchstrat.finance.market.numbers import copied
from torchstrat.finance.schemes import tables
from torchstrat.finance.schemes.grid import Grid
from torchstrat.finance.schemes.leverage import (
    LEAST_RATIO,
    Levered,
    Ratios,
    mean_totals,
    with_ratios,
)
from torchstrat.finance.schemes.tabulated import table_size
from torchstrat.runtime.devices import CPU, fetch
from torchstrat.runtime.memory import power_of_two
from torchstrat.runtime.precision import plain_mode
from torchstrat.runtime.transforms import bare, outside_transforms
from torchstrat.sampling.brownian import cosines
from torchstrat.sampling.normals import Stream
from torchstrat.sampling.sobol import Sobol
from torchstrat.sampling.transform import LEADING, ChangeOfVariables, Transform

_PARTICLES, _SLOPE_PARTICLES, _MOST_NUMBERS = 2**16, 2**12, 2**25
_STEPS, _YEARLY_STEPS, _LEAST_STEPS = 12, 16, 3  # of the rough grid: from today; between two knots
_CELLS, _WIDTH = 24, 2.0  # of the regression; half of them lie within so many deviations
_STIFFNESS = 2.0  # particles that a difference between two cells is worth
_NUDGE = 1e-2  # of a number's size; over a far shorter move, a few particles swamp the rest
_UNMOVED = ("times", "maturities", "strikes")

# The fits that some model still holds. A scenario is built beside its base.
_LIVING: WeakValueDictionary[int, "LeverageFit"] = WeakValueDictionary()


class LeverageFit:
    """That of a `model` of one asset, in its own currency, up to its last quote."""

    def __init__(self, model: Any) -> None:
        self._model, self._numbers = model, _numbers_of(model)
        self._ratios = _fitted(model, _PARTICLES, False)
        self._slopes: dict[tuple[str, bool], Tensor] = {}
        self._unmoved: dict[bool, Tensor] = {}

    @classmethod
    def of(cls, model: Any) -> "LeverageFit":
        """Return a living fit to the model's numbers, or else a new one."""
        with outside_transforms(), plain_mode(CPU), torch.no_grad():
            model = copied(model, lambda _, __, x: fetch(bare(x)).clone())
            model.keep_fit()
            fit = next((x for x in list(_LIVING.values()) if x.is_for(model)), None) or cls(model)
        _LIVING[id(fit)] = fit
        return fit

    def is_for(self, model: Any) -> bool:
        """Say whether these are the numbers that it was fitted to."""
        numbers = _numbers_of(model)
        return numbers.keys() == self._numbers.keys() and all(
            torch.equal(x, self._numbers[name]) for name, x in numbers.items()
        )

    def ratios(self, model: Any, rough: bool) -> Ratios:
        """Return those of a `model` near its own, which follow its spot to second order and its
        other numbers to first. `rough` ones differ from the others by about their error."""
        ratios = self._rough if rough else self._ratios
        for name, now in _numbers_of(model).items():
            change = now - self._numbers[name]
            if not name.endswith(_UNMOVED) and (change.requires_grad or change.any()):
                change = torch.cat([change, change.square() / 2]) if name == "spot" else change
                ratios = ratios._replace(points=ratios.points + self._slope(name, rough) @ change)
        return ratios

    @cached_property
    def _rough(self) -> Ratios:
        return self._near(self._model, _PARTICLES // 2, True)

    def _slope(self, name: str, rough: bool) -> Tensor:
        """Return the derivatives `(times, cells, numbers)` of the points, on common particles."""
        if (name, rough) not in self._slopes:
            number = self._numbers[name]
            nudges = _NUDGE * number.abs().clamp(min=0.1)
            nudges = nudges.where((name != "rho") | (number < 0), -nudges)  # it must stay in range
            ups = [self._moved(name, x, rough) for x in nudges.diag()]
            if name == "spot":
                up, down = ups[0], self._moved(name, -nudges, rough)
                ups, nudges = [(up - down) / 2, up + down], torch.cat([nudges, nudges.square()])
            self._slopes[name, rough] = torch.stack(ups, 2) / nudges
        return self._slopes[name, rough]

    def _moved(self, name: str, change: Tensor, rough: bool) -> Tensor:
        with outside_transforms(), torch.no_grad():
            model = copied(self._model, lambda x, _, y: y + change.view_as(y) if x == name else y)
            if torch.equal(_numbers_of(model)[name], self._numbers[name]):  # there is no quote
                return 0 * self._ratios.points
            if rough not in self._unmoved:
                self._unmoved[rough] = self._near(self._model, _SLOPE_PARTICLES, rough).points
            return self._near(model, _SLOPE_PARTICLES, rough).points - self._unmoved[rough]

    def _near(self, model: Any, count: int, rough: bool) -> Ratios:
        with outside_transforms(), plain_mode(CPU), torch.no_grad():
            return _fitted(model, count, rough, self._ratios).at(self._ratios.times)


def _numbers_of(model: Any) -> dict[str, Tensor]:
    tensors = itertools.chain(
        model.named_parameters(remove_duplicate=False), model.named_buffers(remove_duplicate=False)
    )
    return {name: fetch(x).flatten().nan_to_num(0.0) for name, x in tensors}


def _fitted(model: Any, count: int, rough: bool, cells: Ratios | None = None) -> Ratios:
    """Step about `count` particles. `rough` ones have other draws and half the steps. The ratios
    are on the `cells` of others, if those are given."""
    grid, scheme = _grid(model, 1 if rough else 2), Levered(model.equation())
    timeline = scheme.equation.timeline(grid)
    totals = mean_totals(model.variance_dynamics(), timeline.start, timeline.length)
    noise = _noise(timeline.length, count, int(rough))
    times = torch.cat([timeline.start[:1], timeline.start + timeline.length])
    fields, given = (
        scheme.start(scheme.equation.initial(noise), noise.shape[2]),
        cells and cells.at(times),
    )
    rows, points = list[tuple[Tensor, Tensor, Tensor]](), times.new_ones(1, _CELLS)
    for index, constants in enumerate([*scheme.unlevered(grid, noise), None]):
        logs, variances = fields["state"].chunk(2)
        living = logs > logs.median() - 10  # a dividend may have taken a price to 0
        spread = _WIDTH * logs[living].std() if index else _WIDTH * totals[0].sum().sqrt()
        centre, width = logs[living].mean().reshape(1, 1), spread.reshape(1, 1) + 1e-9
        if given is not None:
            centre, width = given.centres[index, None], given.widths[index, None]
        if index:
            points = _regressed(
                (logs - centre)[0] / width[0], variances[0] / variances.mean(), points
            )
        rows.append((centre, width, points))
        if constants is not None:
            pieces = Ratios(times, centre, width, points).pieces(totals[index])
            levered = with_ratios(constants, centre, tables.Axis.of(width, _CELLS), pieces)
            fields = scheme.step(levered, fields, noise[index])[0]
    return Ratios(times, *map(torch.cat, zip(*rows, strict=True)))


def _regressed(distances: Tensor, values: Tensor, earlier: Tensor) -> Tensor:
    """Return the control points `(1, cells)` of the least-squares spline of `values` on `distances`
    in widths. The `earlier` spline weighs them, so that small ratios are as precise as large."""
    places = (distances / (1 + distances.abs()) + 1) * (_CELLS / 2)
    cells = places.long().clamp_(0, _CELLS - 1)
    shares = places - cells
    basis = torch.stack(
        [(1 - shares).square() / 2, 0.5 + shares * (1 - shares), shares.square() / 2]
    )
    weighted = basis / earlier[0].clamp(min=10 * LEAST_RATIO).index_select(0, cells)
    products = (weighted[:, None] * torch.cat([basis, values[None]])).flatten(0, 1)
    sums = products.new_zeros(len(products), _CELLS).index_add_(1, cells, products).view(3, 4, -1)
    # Each cell's three basis functions, among those of all the control points.
    eye = torch.eye(_CELLS, dtype=sums.dtype, device="cpu")
    owners = eye[
        (torch.arange(_CELLS, device="cpu") + torch.arange(-1, 2, device="cpu")[:, None]).clamp(
            0, _CELLS - 1
        )
    ]
    gram = torch.einsum("abc,aci,bcj->ij", sums[:, :3], owners, owners)
    gram = gram + _STIFFNESS * eye.diff(dim=0).T @ eye.diff(dim=0)
    return torch.linalg.solve(gram, torch.einsum("ac,aci->i", sums[:, 3], owners))[None]


def _grid(model: Any, fineness: int) -> Grid:
    horizon, knots, ends = (
        float(model.vol.quotes().maturities[-1]),
        model.all_knots(),
        list[float](),
    )
    for start, end in itertools.pairwise(anchors_of([horizon], knots)):
        count = (
            max(math.ceil((end - start) * max(_STEPS / end, _YEARLY_STEPS)), _LEAST_STEPS)
            * fineness
        )
        ends += [start + (end - start) * (x + 1) / count for x in range(count)]
    times = torch.tensor([horizon], dtype=torch.float64, device="cpu")
    grid = Grid(times, model.path_layout([horizon], Nodes(tuple(ends), knots)), dtype=times.dtype)
    size = table_size(model.equation().local(), grid, times)
    return grid._replace(layout=grid.layout._replace(table=size))


def _noise(lengths: Tensor, count: int, seed: int) -> Tensor:
    """Return Sobol points on the motions' principal components, `(steps, 2, particles)`."""
    dim = 2 * len(lengths)
    count = min(count, power_of_two(_MOST_NUMBERS / dim))
    eye = torch.eye(2, dtype=lengths.dtype, device="cpu")
    directions = torch.kron(cosines(lengths, LEADING // 2).contiguous(), eye)
    latent = Sobol(Stream(seed, ()), 1, dim, count, CPU, lengths.dtype).normals(
        slice(None), 0, count
    )
    points = Transform(ChangeOfVariables(directions), dim, lengths).points(
        latent[0], by_column=True
    )
    return points.T.unflatten(0, (-1, 2))
