"""Learning when to exercise, by regression on simulated paths (Longstaff and Schwartz).

Where changes of mean 0 are known, a hedge in them is fitted along with the value (Potters, Bouchaud
and Sestovic). Its gains have mean 0, so they bias nothing, and they take most of the noise out of
both the regressions and the price.
"""

import itertools
from typing import NamedTuple

import torch
from torch import Tensor

from torchstrat.finance.market.capabilities import smooth_op
from torchstrat.runtime.devices import cast, fetch
from torchstrat.runtime.precision import matmul

_REACH = 3.5  # deviations; beyond, the features stay as they are there
_DEGREES = ((1, 6), (2, 4), (3, 3), (8, 2))  # by the most variables that each serves
_MOST_HEDGED = 8  # shocks
_CENTRES, _MOST_LOCAL = (-0.6, 0.0, 0.6), 3  # of radial basis functions; and the states with them
_PATHS_A_TERM = 16  # of a hedge
_RIDGE = 1e-9
_LEAST_GAIN = 1e-4  # of an average step's variance


class Fit(NamedTuple):
    """One date's rule, on the host. Its amounts are in the money of that date.

    Attributes:
        centre, spread: Of the variables that the features are made of.
        holding: The value of waiting `(features,)`, fitted where exercise pays.
        hedge: `(features, shocks)`.
        waiting: The value of waiting, fitted on all the paths.
    """

    centre: Tensor
    spread: Tensor
    holding: Tensor
    hedge: Tensor | None
    waiting: Tensor


class Chances(NamedTuple):
    """The chances to exercise on some paths.

    Attributes:
        prices: `(draws, dates, assets)`.
        states: `(draws, dates, states)`, if the model has a state besides its prices.
        worth: What exercising pays, `(draws, dates)`.
        discounts: `(dates,)` or `(draws, dates)`.
        surprises: Changes of mean 0 since the date before, `(draws, dates, shocks)`, if known.
    """

    prices: Tensor
    states: Tensor | None
    worth: Tensor
    discounts: Tensor
    surprises: Tensor | None

    def variables(self, date: int) -> Tensor:
        """Return what a rule looks at on this `date`."""
        states = None if self.states is None else self.states[:, date]
        return _variables(self.prices[:, date], states, self.worth[:, date])

    def carried_back(self, value: Tensor, date: int) -> Tensor:
        """Discount a `value` `(draws,)` from the next date to this one."""
        return value * (self.discounts[..., date + 1] / self.discounts[..., date])


def learn(paths: Chances) -> list[Fit]:
    """Return a rule for each date but the last."""
    value, fits, surprises = paths.worth[:, -1].relu(), [], paths.surprises
    hedged = surprises is not None and surprises.shape[2] <= _MOST_HEDGED
    for date in reversed(range(paths.worth.shape[1] - 1)):
        value, state, now = (
            paths.carried_back(value, date),
            paths.variables(date),
            paths.worth[:, date],
        )
        centre, spread = state.mean(0), state.std(0)
        # What does not vary, as on a date that is today, must not count when the spot is bumped.
        rounding = 100 * torch.finfo(state.dtype).eps * centre.abs()
        spread = torch.where(spread > rounding, spread, torch.inf)
        features, hedge = _features((state - centre) / spread, paths.prices.shape[2]), None
        if surprises is not None and hedged and _can_fit(features, surprises):
            gains = (features[:, :, None] * surprises[:, date + 1, None]).flatten(1)
            # Over a step with next to no variance, noise alone would set a huge hedge.
            least = _LEAST_GAIN * features.square().sum(0)[:, None] * surprises.var(0).mean(0)
            ridge = torch.cat([least.new_zeros(features.shape[1]), least.flatten()])
            hedge = _regress(torch.cat([features, gains], 1), value, ridge)[features.shape[1] :]
            value = value - matmul(gains, cast(hedge, gains))
            hedge = hedge.view(-1, surprises.shape[2])
        chosen = (now > 0).to(now.dtype)
        holding = _regress(features * chosen[:, None], value * chosen)
        waiting = _regress(features, value)
        value = torch.where((now > 0) & (now > matmul(features, cast(holding, now))), now, value)
        fits.append(Fit(fetch(centre), fetch(spread), holding, hedge, waiting))
    return fits[::-1]


def _can_fit(features: Tensor, surprises: Tensor) -> bool:
    """A hedge that is fitted to too few paths adds noise, which then grows from date to date."""
    return len(features) >= _PATHS_A_TERM * features.shape[1] * surprises.shape[2]


def follow(fits: list[Fit], paths: Chances) -> Tensor:
    """Return the discounted value `(draws,)` of following a rule."""
    value = paths.worth[:, -1].relu()
    for date, fit in reversed(list(enumerate(fits))):
        value, (features, exercises) = paths.carried_back(value, date), decide(fit, paths, date)
        if fit.hedge is not None and paths.surprises is not None:
            amounts = matmul(features, cast(fit.hedge, value))
            value = value - (amounts * paths.surprises[:, date + 1]).sum(1)
        value = torch.where(exercises, paths.worth[:, date], value)
    return value * paths.discounts[..., 0]


@smooth_op
@torch.no_grad()
def decide(fit: Fit, paths: Chances, date: int) -> tuple[Tensor, Tensor]:
    """Return the features, and where to exercise. The holder is indifferent on the boundary, so a
    first derivative may leave the decisions as they are."""
    worth = paths.worth[:, date]
    state = paths.variables(date).sub_(cast(fit.centre, worth)).div_(cast(fit.spread, worth))
    features = _features(state, paths.prices.shape[2])
    return features, (worth > 0) & (worth > matmul(features, cast(fit.holding, worth)))


def _variables(prices: Tensor, states: Tensor | None, worth: Tensor) -> Tensor:
    """Return the state, which is by default the log-prices; how far the best and the worst price
    stand from the next; and the payoff."""
    logs = prices.clamp(min=1e-30).log()
    states = logs if states is None else states
    if logs.shape[1] == 1:
        return torch.cat([states, worth[:, None]], 1)
    if logs.shape[1] == 2:
        gaps = [(logs[:, 0] - logs[:, 1]).abs()] * 2
    else:
        ranked = logs.sort(1).values
        gaps = [ranked[:, -1] - ranked[:, -2], ranked[:, 1] - ranked[:, 0]]
    return torch.cat([states, torch.stack([*gaps, worth], 1)], 1)


def _features(state: Tensor, assets: int) -> Tensor:
    """Return polynomials `(draws, features)` in a standardised state."""
    *logs, worth = state.T.clamp(-_REACH, _REACH).contiguous()
    logs, gaps = (logs, []) if assets == 1 else (logs[:-2], logs[-2:])
    degree = next((degree for most, degree in _DEGREES if len(logs) <= most), 1)
    terms: dict[tuple[int, ...], Tensor] = {(): torch.ones_like(worth)}
    for order in range(1, degree + 1):
        for key in itertools.combinations_with_replacement(range(len(logs)), order):
            terms[key] = terms[key[:-1]] * logs[key[-1]]
    found = [*terms.values(), state[:, -1], worth * worth]
    for gap in gaps[: 1 if assets == 2 else 2]:
        near = (-1.5 * gap).exp()  # the value of waiting peaks where the lead is about to change
        found += [gap, gap * gap, gap * worth, near, near * worth, near * near]
    found += [worth * x for x in logs] if len(logs) > 1 else []
    if assets == 1 and 1 < len(logs) <= _MOST_LOCAL:
        # Where the vol is low, the value bends more sharply than a polynomial can.
        others = [terms[()], *(y for x in logs[1:] for y in (x, (-2 * x.clamp(min=-1.5)).exp()))]
        found += [(-2 * (logs[0] - centre) ** 2).exp() * x for centre in _CENTRES for x in others]
    return torch.stack(found).T


def _regress(features: Tensor, targets: Tensor, least_ridge: Tensor | None = None) -> Tensor:
    both = fetch(matmul(features.T, torch.cat([features, targets[:, None]], 1)))
    gram, moments = both[:, :-1], both[:, -1]
    ridge = max(_RIDGE, 100 * torch.finfo(features.dtype).eps) * gram.diagonal() + 1e-30
    ridge = ridge if least_ridge is None else ridge + fetch(least_ridge)
    return torch.linalg.solve(gram + ridge.diag(), moments)
