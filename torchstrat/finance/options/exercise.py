"""Learning when to exercise, by regression on simulated paths (Longstaff and Schwartz).

Where the forwards are known, a hedge is fitted along with the value (Potters, Bouchaud and
Sestovic). Its gains have mean 0, so they bias nothing, and they take most of the noise out of both
the regressions and the price.
"""

import itertools
from typing import NamedTuple

import torch
from torch import Tensor

from torchstrat.finance.market.capabilities import smooth_op
from torchstrat.runtime.devices import cast, fetch
from torchstrat.runtime.precision import matmul

_REACH = 3.5  # deviations; beyond, the features stay as they are there
_DEGREES = ((1, 6), (2, 4), (3, 3), (8, 2))  # by the most assets that each serves
_MOST_HEDGED = 8  # assets
_RIDGE = 1e-9
_LEAST_GAIN = 1e-4  # of an average step's variance


class Fit(NamedTuple):
    """One date's rule, on the host. `holding` is `(features,)`; `hedge` `(features, assets)`."""

    centre: Tensor  # (assets + 3,): of the log-prices, the two highest or lowest, and the payoff
    spread: Tensor
    holding: Tensor
    hedge: Tensor | None


def learn(prices: Tensor, worth: Tensor, surprises: Tensor | None) -> list[Fit]:
    """Return a rule for each date but the last.

    Args:
        prices: `(draws, dates, assets)`.
        worth: What exercising pays, discounted, `(draws, dates)`.
        surprises: Each price over its forward from the date before, less 1, if that is known.
    """
    value, fits = worth[:, -1].relu(), []
    step_variance = prices[:, -1].clamp(min=1e-30).log().var(0) / worth.shape[1]
    for date in reversed(range(worth.shape[1] - 1)):
        state, now = _state(prices[:, date], worth[:, date]), worth[:, date]
        centre, spread = state.mean(0), state.std(0)
        # What does not vary, as on a date that is today, must not count when the spot is bumped.
        rounding = 100 * torch.finfo(state.dtype).eps * centre.abs()
        spread = torch.where(spread > rounding, spread, torch.inf)
        features, hedge = _features((state - centre) / spread), None
        if surprises is not None and prices.shape[2] <= _MOST_HEDGED:
            gains = (features[:, :, None] * surprises[:, date + 1, None]).flatten(1)
            # Over a step with next to no variance, noise alone would set a huge hedge.
            least = _LEAST_GAIN * features.square().sum(0)[:, None] * step_variance
            ridge = torch.cat([least.new_zeros(features.shape[1]), least.flatten()])
            hedge = _regress(torch.cat([features, gains], 1), value, ridge)[features.shape[1] :]
            value, hedge = (
                value - matmul(gains, cast(hedge, gains)),
                hedge.view(-1, prices.shape[2]),
            )
        chosen = (now > 0).to(now.dtype)
        holding = _regress(features * chosen[:, None], value * chosen)
        value = torch.where((now > 0) & (now > matmul(features, cast(holding, now))), now, value)
        fits.append(Fit(fetch(centre), fetch(spread), holding, hedge))
    return fits[::-1]


def follow(fits: list[Fit], prices: Tensor, worth: Tensor, surprises: Tensor | None) -> Tensor:
    """Return the discounted value `(draws,)` of following a rule. Arguments as for `learn`."""
    value = worth[:, -1].relu()
    for date, fit in reversed(list(enumerate(fits))):
        now = worth[:, date]
        features, exercises = _decide(fit, prices[:, date], now)
        if fit.hedge is not None and surprises is not None:
            value = value - (matmul(features, cast(fit.hedge, now)) * surprises[:, date + 1]).sum(1)
        value = torch.where(exercises, now, value)
    return value


@smooth_op
@torch.no_grad()
def _decide(fit: Fit, prices: Tensor, worth: Tensor) -> tuple[Tensor, Tensor]:
    """Return the features, and where to exercise. The holder is indifferent on the boundary, so a
    first derivative may leave the decisions as they are."""
    state = _state(prices, worth).sub_(cast(fit.centre, worth)).div_(cast(fit.spread, worth))
    features = _features(state)
    return features, (worth > 0) & (worth > matmul(features, cast(fit.holding, worth)))


def _state(prices: Tensor, worth: Tensor) -> Tensor:
    """Return the log-prices, how far the best and the worst stand from the next, and the payoff."""
    logs = prices.clamp(min=1e-30).log()
    if logs.shape[1] == 1:
        return torch.cat([logs, worth[:, None]], 1)
    if logs.shape[1] == 2:
        gaps = [(logs[:, 0] - logs[:, 1]).abs()] * 2
    else:
        ranked = logs.sort(1).values
        gaps = [ranked[:, -1] - ranked[:, -2], ranked[:, 1] - ranked[:, 0]]
    return torch.cat([logs, torch.stack([*gaps, worth], 1)], 1)


def _features(state: Tensor) -> Tensor:
    """Return polynomials `(draws, features)` in a standardised state."""
    *logs, worth = state.T.clamp(-_REACH, _REACH).contiguous()
    logs, gaps = (logs, []) if len(logs) == 1 else (logs[:-2], logs[-2:])
    degree = next((degree for most, degree in _DEGREES if len(logs) <= most), 1)
    terms: dict[tuple[int, ...], Tensor] = {(): torch.ones_like(worth)}
    for order in range(1, degree + 1):
        for key in itertools.combinations_with_replacement(range(len(logs)), order):
            terms[key] = terms[key[:-1]] * logs[key[-1]]
    found = [*terms.values(), state[:, -1], worth * worth]
    for gap in gaps[: 1 if len(logs) == 2 else 2]:
        near = (-1.5 * gap).exp()  # the value of waiting peaks where the lead is about to change
        found += [gap, gap * gap, gap * worth, near, near * worth, near * near]
    found += [worth * x for x in logs] if gaps else []
    return torch.stack(found).T


def _regress(features: Tensor, targets: Tensor, least_ridge: Tensor | None = None) -> Tensor:
    both = fetch(matmul(features.T, torch.cat([features, targets[:, None]], 1)))
    gram, moments = both[:, :-1], both[:, -1]
    ridge = max(_RIDGE, 100 * torch.finfo(features.dtype).eps) * gram.diagonal() + 1e-30
    ridge = ridge if least_ridge is None else ridge + fetch(least_ridge)
    return torch.linalg.solve(gram + ridge.diag(), moments)
