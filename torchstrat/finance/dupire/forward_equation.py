"""The prices of quoted options under a local volatility, by Dupire's forward equation.

It is solved on two grids, whose results are extrapolated. Derivatives in the volatility are carried
forward beside the law of the price.
"""

import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchstrat.finance.market.surface import Quotes
from torchstrat.finance.numerics.black import log_price
from torchstrat.finance.numerics.finite_differences import SECOND_STAGE, Axis, PriceGrid, solved
from torchstrat.finance.numerics.splines import Spline

_SPACING, _WIDTH = 0.035, 1.0  # of the coarser axis; its width is in deviations of the first quotes
_REACH, _MOST_REACH = 9.0, 24.0  # deviations beyond the last strike; and in the log-price
_STEPS, _LEAST_STEPS = 20, 6  # on the coarser grid: from today to a maturity; since the one before
_RICHARDSON = (-1 / 3, 4 / 3)
_TINY = 1e-4  # of a quote's price; below it, the error grows no more like a log


class Market(NamedTuple):
    """One asset on the host. Time is cut into spans with flat rates, and each maturity ends one.

    Attributes:
        spot: `(1,)`, after any dividend of today.
        carry: The growth `(spans,)` of the forward's log, before dividends.
        cash: The dividend `(spans,)` at the end of each.
    """

    spot: Tensor
    carry: Tensor
    cash: Tensor

    def forwards(self) -> Tensor:
        """Return those `(spans,)` at the end of each span."""
        growth = self.carry.cumsum(0).exp()
        return (self.spot - (self.cash / growth).cumsum(0)) * growth


# On each grid, the masses `(1 + derivatives, nodes)`; the further rows are their derivatives.
Laws = tuple[Tensor, ...]


class Slice(NamedTuple):
    """The `quotes` of one maturity, the `spline` that holds since the one before, and the `spans`
    in between. `slopes` `(quotes,)` are those of the quotes' log prices in their vols."""

    quotes: Quotes
    spline: Spline
    spans: range
    slopes: Tensor


class Dupire:
    """Gives the errors in vol of the `slices`, to first order in those errors.

    Args:
        ends: The times at which the spans end.
    """

    def __init__(self, slices: list[Slice], ends: list[float], market: Market) -> None:
        self.slices, self._lengths = slices, [y - x for x, y in itertools.pairwise([0, *ends])]
        centre, forwards = market.spot.log()[0], market.forwards().log()
        deviations = [x.quotes.vols * x.quotes.maturities.sqrt() for x in slices]
        logs = torch.cat([forwards, *(x.quotes.strikes.log() for x in slices)]) - centre
        width, largest = _WIDTH * float(deviations[0].min()), float(torch.cat(deviations).max())
        reaches = (float(x.max().relu()) + _REACH * largest + largest**2 for x in (-logs, logs))
        cells = (math.asinh(min(x, _MOST_REACH) / width) / _SPACING for x in reaches)
        axis = Axis(width, _SPACING, *map(math.ceil, cells))
        self._grids = [PriceGrid(axis.halved(level), centre) for level in range(2)]
        self._bases = [[x.spline.basis(y.logs[1:-1]) for y in self._grids] for x in slices]
        self._sides = [
            (x.quotes.strikes.log() >= forwards[x.spans[-1]]).double() * 2 - 1 for x in slices
        ]
        self._last = -1, list[Tensor]()

    def today(self, market: Market) -> Laws:
        """Return the laws at time 0."""
        return tuple(grid.at(market.spot, grid.starts())[None] for grid in self._grids)

    def advance(
        self, index: int, laws: Laws, values: Tensor, market: Market, derive: bool = False
    ) -> tuple[Tensor, Laws]:
        """Go through the slice `index`, whose spline has these `values`.

        Returns:
            Its errors `(quotes, 1 + derivatives)`, and the laws at its maturity. If asked to
            `derive`, the derivatives in the `values` come after those that the `laws` had.
        """
        (quotes, _, spans, slopes), sides = self.slices[index], self._sides[index]
        forward, deviations = market.forwards()[spans[-1]], quotes.vols * quotes.maturities.sqrt()
        logs = log_price(sides * (quotes.strikes / forward).log(), deviations)[0]
        units = _TINY * logs.exp() * (forward * quotes.strikes).sqrt()
        later, errors = [], torch.zeros((), dtype=torch.float64, device="cpu")
        for level, (payoffs, masses) in enumerate(zip(self._payoffs(index), laws, strict=True)):
            later.append(self._through(index, level, masses, values, market, derive))
            ratios = payoffs @ later[-1].T / units[:, None]
            misses = ratios[:, :1].asinh() - math.asinh(1 / _TINY)
            misses = torch.cat([misses, ratios[:, 1:] / (1 + ratios[:, :1] ** 2).sqrt()], 1)
            errors = errors + _RICHARDSON[level] * misses
        return errors / slopes[:, None], tuple(later)

    def errors(self, values: list[Tensor], market: Market, derive: bool = False) -> list[Tensor]:
        """Return those of each slice, as `advance` does."""
        laws, by_slice = self.today(market), []
        for index, spline_values in enumerate(values):
            errors, laws = self.advance(index, laws, spline_values, market, derive)
            by_slice.append(errors)
        return by_slice

    def _payoffs(self, index: int) -> list[Tensor]:
        """Return a slice's `(quotes, nodes)` on each grid. A fit asks for the same many times."""
        if self._last[0] != index:
            strikes, sides = self.slices[index].quotes.strikes, self._sides[index]
            self._last = index, [x.step_and_ramp(strikes, sides)[1] for x in self._grids]
        return self._last[1]

    def _through(
        self, index: int, level: int, masses: Tensor, values: Tensor, market: Market, derive: bool
    ) -> Tensor:
        grid, basis, spans = self._grids[level], self._bases[index][level], self.slices[index].spans
        variances, maturity = (2 * basis @ values).exp()[None], sum(self._lengths[: spans.stop])
        density = max(_STEPS / maturity, _LEAST_STEPS / sum(self._lengths[x] for x in spans))
        masses = torch.nn.functional.pad(masses, (0, 0, 0, derive * len(values)))
        for span in spans:
            steps = math.ceil(density * self._lengths[span] - 1e-6) << level
            step_variances = variances * (self._lengths[span] / steps)
            rates, flows = grid.rates(market.carry[span] / steps, step_variances)[0], None
            if derive:  # the rates are linear in the variance, wherever neither is held at 0
                flows = grid.rates(0 * step_variances, 2 * step_variances)[0] * rates.all(0)
                flows = flows[:, None] * torch.nn.functional.pad(basis.T, (1, 1))
            for _ in range(steps):
                stage = _stage(rates, masses, flows)
                masses = _stage(rates, masses.lerp(stage, SECOND_STAGE), flows)
            masses = grid.drop(market.cash[span]).of_masses(masses) if market.cash[span] else masses
        return masses


def _stage(rates: Tensor, right: Tensor, flows: Tensor | None) -> Tensor:
    """Take one implicit stage. `flows` `(2, values, nodes)` are the derivatives of the `rates` in
    the values that the last rows are derivatives in."""
    if flows is None:
        return solved(rates, right, True)
    masses = solved(rates, right[:1], True)
    (down, up), rest = flows * masses, right[1:].clone()
    tangents = rest[-len(down) :].sub_(down).sub_(up)
    tangents[:, :-1] += down[:, 1:]
    tangents[:, 1:] += up[:, :-1]
    return torch.cat([masses, solved(rates, rest, True)])
