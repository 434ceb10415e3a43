"""Fitting a positive local volatility to quotes, one maturity after the other.

As in Andreasen and Huge, Volatility interpolation (2011), there is an unknown for each quote, and
the prices come from a forward equation, so they have no arbitrage.
"""

import bisect
import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchstrat.finance.dupire.forward_equation import Dupire, Laws, Market, Slice
from torchstrat.finance.dupire.smile_loss import Loss
from torchstrat.finance.market.surface import Quotes
from torchstrat.finance.numerics.black import log_price
from torchstrat.finance.numerics.splines import Spline

_POINT = 1e-4  # of vol; the loss is in these basis points
_CLOSEST, _MOST_NODES = 0.08, 64  # deviations between two nodes; nodes of a maturity
_FURTHEST = 6.5  # deviations from the forward, where a price is about 1e-11 of it
_MOST_STEPS = 40
_LONGEST, _SETTLED = 1.0, 1e-4  # a step in the log vol; a gain in the loss, and in its log
_NEAR = 0.2  # in the log vol
_MET = 0.05 * _POINT
_NOTICED, _NAMED = 5 * _POINT, 12  # a miss that is warned of; quotes in that warning
_NUDGE, _WIDE_NUDGE = 1e-7, 1e-3  # relative, of first differences; in deviations, of second ones


class SurfaceFit:
    """The local volatility that gives these `quotes` back in this `market`.

    Args:
        ends: The times at which the market's spans end.
        earlier: A fit to nearby numbers, which the search starts from.
    """

    def __init__(
        self, quotes: Quotes, ends: list[float], market: Market, earlier: "SurfaceFit | None"
    ) -> None:
        self.quotes, self.ends, self.market = quotes, ends, market
        slices, self._too_far, self._losses = _slices(quotes, ends, market)
        self._dupire, self._slopes = Dupire(slices, ends, market), dict[str, Tensor]()
        self._fitted = Quotes(*map(torch.cat, zip(*(x.quotes for x in slices), strict=True)))
        laws, self._values, errors = self._dupire.today(market), [], []
        for index, (smile, loss) in enumerate(zip(slices, self._losses, strict=True)):
            fit = earlier and self._fit(index, laws, earlier.logs_at(smile))
            # Only a fit that meets its quotes is the same from any start.
            met = fit and fit[1].abs().max() < _MET
            values, misses, laws = fit if fit and met else self._fit(index, laws, loss.start)
            self._values.append(values)
            errors.append(misses)
        self._errors = torch.cat(errors)

    def is_for(self, quotes: Quotes, ends: list[float], market: Market) -> bool:
        """Say whether these are the numbers that it was fitted to."""
        pairs = zip((*quotes, *market), (*self.quotes, *self.market), strict=True)
        return ends == self.ends and all(torch.equal(x, y) for x, y in pairs)

    def distance(self, quotes: Quotes, market: Market) -> float:
        """Return the largest relative move of a vol or of the last forward; or infinity, if the
        `quotes` lie elsewhere or have moved too far for this fit to be a good start."""
        if not all(map(torch.equal, quotes[:2], self.quotes[:2])):
            return math.inf
        now, then = (
            torch.cat([x.vols, y.forwards()[-1:]])
            for x, y in ((quotes, market), (self.quotes, self.market))
        )
        move = float((now / then).log().abs().max())
        return move if move < _NEAR else math.inf

    def logs_at(self, smile: Slice) -> np.ndarray:
        """Return the log of its local volatility at the nodes of another fit's `smile`."""
        maturities = [float(x.quotes.maturities[0]) for x in self._dupire.slices]
        index = bisect.bisect_left(maturities[:-1], float(smile.quotes.maturities[0]))
        basis = self._dupire.slices[index].spline.basis(smile.spline.edges[1:-1])
        return (basis @ self._values[index]).numpy()

    def complaint(self) -> str | None:
        """Name the quotes that are not met, if there are any."""
        order = self._errors.abs().argsort(descending=True)
        missed = [
            f"maturity {self._fitted.maturities[i]:g} and strike {self._fitted.strikes[i]:g} "
            f"({self._errors[i] / _POINT:+.0f} basis points of vol)"
            for i in order[self._errors[order].abs() > _NOTICED]
        ]
        missed += [
            f"maturity {x:g} and strike {y:g} (too far out to fit)" for x, y in self._too_far
        ]
        if not missed:
            return None
        more = f"; and {len(missed) - _NAMED} more" * (len(missed) > _NAMED)
        return (
            f"the local volatility cannot meet {len(missed)} of the {len(self.quotes.vols)} quotes,"
            f" as happens at or near an arbitrage: {'; '.join(missed[:_NAMED])}{more}"
        )

    def pieces(self, vols: Tensor, market: Market) -> dict[float, Tensor]:
        """Return each maturity's `Spline.pieces`, for flat `vols` and a `market` near its own. They
        follow by the implicit function theorem: the spot to second order, and the rest to first."""
        values, errors = torch.cat(self._values), []
        if _moves(change := self._fitted.vols - vols[self._fitted.places]):
            errors.append(change)
        for name, now, fitted in zip(Market._fields, market, self.market, strict=True):
            if _moves(change := now - fitted):
                errors.append(self._slope(name) @ change)
                errors += [self._curvature * change.square() / 2] if name == "spot" else []
        values = values - self._inverse @ sum(errors) if errors else values
        parts = zip(self._dupire.slices, self._split(values), strict=True)
        return {float(x.quotes.maturities[0]): x.spline.pieces(now) for x, now in parts}

    def _fit(self, index: int, laws: Laws, start: np.ndarray) -> tuple[Tensor, Tensor, Laws]:
        """Take Gauss-Newton steps, and halve any that does not lower the loss. The Jacobian costs
        many times what the errors do, so it is kept while the values stay near."""
        loss = self._losses[index]

        def at(values: np.ndarray, derive: bool) -> tuple[np.ndarray, Laws]:
            trial = torch.from_numpy(values)
            errors, after = self._dupire.advance(index, laws, trial, self.market, derive)
            return errors.numpy() / _POINT, tuple(x[:1] for x in after)

        values, longest = start, _LONGEST
        (errors, after), derived = at(values, True), values
        for _ in range(_MOST_STEPS):
            step, now = loss.step(values, errors), loss(values, errors[:, 0])
            step *= min(1, longest / max(abs(step).max(), 1e-300))
            if now - loss(values + step, errors[:, 0] + errors[:, 1:] @ step) < _SETTLED * (
                1 + now
            ):
                break
            tried = at(values + step, False)
            if better := loss(values + step, tried[0][:, 0]) < now:
                values, errors[:, :1], after = values + step, *tried
            if abs(values - derived).max() > _NEAR * better:
                (errors, after), derived = at(values, True), values
            else:
                longest = min(2 * longest, _LONGEST) if better else abs(step).max() / 2
        return torch.from_numpy(values), torch.from_numpy(errors[:, 0] * _POINT), after

    @cached_property
    @torch.no_grad()
    def _inverse(self) -> Tensor:
        """The fall `(values, quotes)` of the values that makes up for a rise of the errors."""
        inverse = np.zeros((sum(map(len, self._values)), len(self._errors)))
        rows = columns = 0
        jacobians = self._dupire.errors(self._values, self.market, derive=True)
        for loss, errors in zip(self._losses, jacobians, strict=True):
            earlier, columns = errors[:, 1 : 1 + rows].numpy(), columns + len(errors)
            left = -earlier @ inverse[:rows, :columns]
            left[:, -len(errors) :] += np.eye(len(errors))
            block = loss.inverse(
                errors[:, 0].numpy() / _POINT, errors[:, 1 + rows :].numpy() / _POINT
            )
            inverse[rows : rows + len(block), :columns], rows = (
                block @ left / _POINT,
                rows + len(block),
            )
        return torch.from_numpy(inverse)

    @torch.no_grad()
    def _slope(self, name: str) -> Tensor:
        """Return the derivatives `(quotes, numbers)` of the errors in one field of the market."""
        if name not in self._slopes:
            fitted, unit = getattr(self.market, name), 1 if name == "carry" else self.market.spot
            markets = (
                self.market._replace(**{name: x})
                for x in fitted + (_NUDGE * unit + 0 * fitted).diag()
            )
            moved = torch.stack([self._errors_at(torch.cat(self._values), x) for x in markets], 1)
            self._slopes[name] = (moved - self._errors[:, None]) / (_NUDGE * unit)
        return self._slopes[name]

    @cached_property
    @torch.no_grad()
    def _curvature(self) -> Tensor:
        """The second derivative `(quotes,)` of the errors in the spot, as the values follow it."""
        (spot, *rest), first = self.market, self._fitted
        nudge = _WIDE_NUDGE * spot * first.vols[0] * first.maturities[0].sqrt()
        values, change = torch.cat(self._values), -self._inverse @ self._slope("spot")[:, 0]
        up, down = (
            self._errors_at(values + x * change, Market(spot + x, *rest)) for x in (nudge, -nudge)
        )
        return (up + down - 2 * self._errors) / nudge**2

    def _errors_at(self, values: Tensor, market: Market) -> Tensor:
        return torch.cat(self._dupire.errors(self._split(values), market))[:, 0]

    def _split(self, values: Tensor) -> list[Tensor]:
        return list(values.split([len(x) for x in self._values]))


def _slices(
    quotes: Quotes, ends: list[float], market: Market
) -> tuple[list[Slice], list[tuple[float, float]], list[Loss]]:
    """Return the quotes that can be fitted; the maturities and strikes of the others; and the
    losses."""
    slices, too_far, losses, first = [], [], [], 0
    middles = [(x + y) / 2 for x, y in zip(ends, ends[1:], strict=False)]
    for smile in quotes.by_maturity():
        last, root = bisect.bisect(middles, smile.maturities[0]), smile.maturities[0].sqrt()
        depths = (smile.strikes / market.forwards()[last]).log().abs()
        near = depths < _FURTHEST * smile.vols * root
        too_far += [(float(root**2), x) for x in smile.strikes[~near].tolist()]
        if near.any():
            smile, depths = Quotes(*(x[near] for x in smile)), depths[near]
            deviation, logs = float(smile.vols[depths.argmin()] * root), smile.strikes.log()
            nodes = _thinned(logs.tolist(), _CLOSEST * deviation)
            spline = Spline.through(logs[nodes])
            slopes = log_price(depths, smile.vols * root)[1] * root
            slices.append(Slice(smile, spline, range(first, last + 1), slopes))
            losses.append(Loss(spline, smile.vols[nodes].log().numpy(), deviation))
            first = last + 1
    if not slices:
        raise ValueError(
            f"the strikes of vol all lie over {_FURTHEST:g} deviations from the forward, at a spot "
            f"of {float(market.spot):g}; give them as prices"
        )
    return slices, too_far, losses


def _thinned(logs: list[float], gap: float) -> list[int]:
    """Return those of the increasing `logs` that are to be nodes, at least `gap` apart."""
    kept = [0]
    for index, log in enumerate(logs):
        kept += [index] * (log - logs[kept[-1]] >= gap)
    return kept if len(kept) <= _MOST_NODES else _thinned(logs, 1.2 * gap)


def _moves(change: Tensor) -> bool:
    return change.requires_grad or bool(change.any())
