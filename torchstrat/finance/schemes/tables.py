"""Splines over each asset's log-price, as tables `(..., assets, cells)`."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchstrat.runtime.devices import cast, send

_REACH = 24.0  # in the log-price, beyond which the coefficients are taken to be flat


class Axis(NamedTuple):
    """Cells that are even in y / (1 + |y|), where y is a distance from the centre over the `widths`
    `(..., assets, 1)`. They cover the whole line, and finding one takes no logarithm."""

    widths: Tensor
    cells: int
    # Half of the cells, its reciprocal, and the widths over it. As tensors, they can be compiled.
    constants: tuple[Tensor, Tensor, Tensor]

    @classmethod
    def of(cls, widths: Tensor, cells: int) -> "Axis":
        """Return the one with these `widths` and `cells`."""
        half = widths.new_full((), cells / 2)
        return cls(widths, cells, (half, half.reciprocal(), widths / half))

    def unbound(self) -> list["Axis"]:
        """Return one for each entry of the widths' first axis."""
        half, slope, least = self.constants
        pairs = zip(self.widths, least, strict=True)
        return [Axis(widths, self.cells, (half, slope, x)) for widths, x in pairs]

    def points(self, each: int = 1) -> Tensor:
        """Return so many even points in `each` cell, as distances `(assets, each × cells)`."""
        count = each * self.cells
        levels = torch.arange(1 - count, count, 2, device="cpu").double() / count
        return (cast(levels / (1 - levels.abs()), self.widths) * self.widths).clamp(-_REACH, _REACH)

    def read(self, pieces: Tensor, distances: Tensor) -> Tensor:
        """Return the polynomials `(terms, ..., cells)` at `distances` `(..., draws)`."""
        half, slope, least = self.constants
        places = torch.addcdiv(half, distances, torch.addcmul(least, distances.abs(), slope))
        cells = places.detach().long().clamp_(0, self.cells - 1)
        terms = pieces.gather(-1, cells.expand(*pieces.shape[:-1], -1))
        if len(terms) == 1:
            return terms[0]
        (square, slope, level), shares = terms.unbind(), places - cells.to(places.dtype)
        return torch.addcmul(level, torch.addcmul(slope, square, shares), shares)


def sampled(pieces: Tensor, cells: int) -> Tensor:
    """Return splines `(3, ...)` as constants `(1, ..., cells)`, on so many smaller `cells`."""
    places = torch.arange(cells, dtype=torch.float64, device="cpu").add(0.5) * pieces.shape[-1]
    square, slope, level = pieces.index_select(-1, send((places / cells).long(), pieces.device))
    shares = cast((places / cells).frac(), pieces)
    return torch.addcmul(level, torch.addcmul(slope, square, shares), shares)[None]


def control_points(values: Tensor, samples: int = 1) -> Tensor:
    """Return those of the quadratic B-spline that has these `values`, as means of so many even
    `samples` in each cell. Its error is cubic in the cells."""
    return values - _padded(values).diff(2) * (1 / 8 + (1 - samples**-2) / 24)


def spline(points: Tensor) -> Tensor:
    """Return the coefficients `(3, ...)` in each cell, the highest power first. The spline lies
    within its control `points`, and has a continuous slope, as second derivatives need."""
    before, middle, after = _padded(points).unfold(-1, points.shape[-1], 1).unbind(-2)
    return torch.stack([(before + after) / 2 - middle, middle - before, (before + middle) / 2])


def _padded(values: Tensor) -> Tensor:
    return torch.cat([values[..., :1], values, values[..., -1:]], -1)
