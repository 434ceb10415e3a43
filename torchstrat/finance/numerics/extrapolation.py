"""Extrapolation to continuous time, with its own error, from noisy differences between levels.

Richardson's extrapolation assumes an order of convergence, and exact data. Here the order is
unknown. The difference between levels l and l - 1 is taken to be 2^(-order l) times a Gaussian
process: a constant, plus terms of higher order, plus an irregular part. The result is the posterior
mean and deviation of the sum of all later differences, over all orders and amplitudes. This follows
Oates, Karvonen, Teckentrup, Strocchi and Niederer, Probabilistic Richardson extrapolation (2025).
"""

from functools import cache
from typing import NamedTuple

import numpy as np

# Prior weights. Euler's scheme has order 1, and Andersen's and the trapezoid rule 2. Boundaries
# and rough coefficients give anything from a half upwards. The lower the order, the more the
# remainder moves with it, so the low ones lie closer together.
_LOW_ORDERS = {0.5: 0.04, 0.625: 0.03, 0.75: 0.04, 0.875: 0.04, 1.0: 0.35, 1.125: 0.04}
_ORDERS = _LOW_ORDERS | {1.25: 0.06, 1.5: 0.1, 1.75: 0.08, 2.0: 0.22}
# Sizes, over the constant: of the higher orders at the first level, and of the irregular part.
_DEPARTURES = {(0.3, 0.01): 0.3, (1.5, 0.03): 0.3, (6, 0.1): 0.15, (0.5, 0.3): 0.15, (2, 1.5): 0.1}
# Lower orders come from a singular coefficient. They weigh so little that only precise and regular
# differences bring them in: this weight times the order squared, as a remainder goes like 1/order.
_SINGULAR_ORDERS, _SINGULAR_WEIGHT = (0.1, 0.15, 0.2, 0.25, 0.325, 0.4), 1e-3
_CORRELATION = 0.6  # of those departures, from one level to the next
_AMPLITUDES = 2.0 ** np.arange(-7, 3.5, 0.75)  # times one that the data suggest
_AMPLITUDE_POWER = 0.35  # at 0, differences that are lost in noise would pass for no bias at all
_LEVELS = 64  # past these, nothing is left to add
_LEAST_NOISE = 1e-6  # of a difference, which keeps the algebra well conditioned
_OUTPUTS_AT_ONCE = 256
_POOLING = 1.2  # the power of its draws with which the variance of a round falls


class Measured(NamedTuple):
    """The `differences` `(levels, outputs)` of each level from 1 onwards to the one before, their
    standard errors as `noise`, and the `draws` `(levels, 1)` behind them."""

    differences: np.ndarray
    noise: np.ndarray
    draws: np.ndarray

    def of(self, outputs: np.ndarray) -> "Measured":
        """Return those of some `outputs`."""
        return Measured(self.differences[:, outputs], self.noise[:, outputs], self.draws)

    def pooled(self, new: "Measured") -> "Measured":
        """Join an independent round, which may reach other levels. The weights ignore the noise
        that was seen, as that would favour low values."""
        count = max(len(self.draws), len(new.draws))
        old, new = (
            Measured(*(np.pad(y, ((0, count - len(y)), (0, 0))) for y in x)) for x in (self, new)
        )
        share = 1 - old.draws**_POOLING / (old.draws**_POOLING + new.draws**_POOLING)
        differences = old.differences + share * (new.differences - old.differences)
        noise = np.hypot((1 - share) * old.noise, share * new.noise)
        return Measured(differences, noise, old.draws + new.draws)

    def foreseen(self, differences: np.ndarray, draws: int) -> "Measured":
        """Return a round of `draws` that found these `differences`, with its likely noise."""
        levels = np.arange(len(differences))
        nearest = levels.clip(max=len(self.draws) - 1)
        spreads = self.noise * self.draws**0.5 + 1e-300
        decay = ((spreads[-1] / spreads[0]) ** (1 / max(len(spreads) - 1, 1))).clip(0.5, 0.9)
        noise = spreads[nearest] * decay ** (levels - nearest)[:, None] / draws**0.5
        return Measured(differences, noise, np.full((len(levels), 1), draws))


class Remainders(NamedTuple):
    """What must be added to each level's mean, and the `errors` of that, `(levels, outputs)`."""

    offsets: np.ndarray
    errors: np.ndarray


def remainders(measured: Measured, finest: int) -> Remainders:
    """Return those of the levels from 0 to `finest`."""
    differences, noise, _ = measured
    cuts = range(_OUTPUTS_AT_ONCE, differences.shape[1], _OUTPUTS_AT_ONCE)
    parts = zip(*(np.split(x.T, cuts) for x in (differences, noise)), strict=True)
    posteriors = zip(*(_posterior(x, y, finest) for x, y in parts), strict=True)
    return Remainders(*(np.concatenate(x).T for x in posteriors))


def _posterior(data: np.ndarray, noise: np.ndarray, finest: int) -> tuple[np.ndarray, np.ndarray]:
    """Axes are the outputs, the hypotheses, the amplitudes and then the levels."""
    weights, decays, among, across, of_remainders = _prior(data.shape[1], finest)
    unit = (np.abs(data) + noise).max(1, keepdims=True)
    data, noise = (x / np.where(unit > 0, unit, 1) for x in (data, noise))
    noise = np.maximum(noise, _LEAST_NOISE * np.abs(data) + 1e-12)
    # The kernel is diagonalised once, in units of the noise, and then serves every amplitude.
    values, vectors = np.linalg.eigh(among / (noise[:, :, None] * noise[:, None])[:, None])
    values = values.clip(min=1e-15 * values[..., -1:])
    seen = ((data / noise)[:, None, None] @ vectors)[:, :, 0]
    loadings = (across / noise[:, None, None]) @ vectors
    evident = ((np.abs(data) - 2 * noise)[:, None] / decays).max(2)
    squares = (np.maximum(evident, (noise[:, None] / decays).min(2))[..., None] * _AMPLITUDES) ** 2
    totals = 1 + squares[..., None] * values[:, :, None]
    logs = -(np.log(totals) + seen[:, :, None] ** 2 / totals).sum(3) / 2
    logs += np.log(weights)[:, None] + _AMPLITUDE_POWER / 2 * np.log(squares)
    shares = np.exp(logs - logs.max((1, 2), keepdims=True))
    shares = (shares / shares.sum((1, 2), keepdims=True))[..., None]
    gains, loadings = squares[..., None] / totals, loadings.swapaxes(2, 3)
    means = (gains * seen[:, :, None]) @ loadings
    variances = (squares[..., None] * (of_remainders[:, None] - gains @ loadings**2)).clip(min=0)
    mean = (shares * means).sum((1, 2))
    variance = (shares * (variances + (means - mean[:, None, None]) ** 2)).sum((1, 2))
    return unit * mean, unit * np.sqrt(variance)


@cache
def _prior(measured: int, finest: int) -> tuple[np.ndarray, ...]:
    """Return for each hypothesis: its weight; the decay of the `measured` differences; their
    covariance; theirs with each level's remainder; and the variances of those remainders."""
    levels, rows = np.arange(_LEVELS), []
    nearness, halves = _CORRELATION ** np.abs(levels - levels[:, None]), 0.5**levels
    sums = (levels >= np.arange(finest + 1)[:, None]).astype(float)
    hypotheses = {(x, y): _ORDERS[x] * _DEPARTURES[y] for x in _ORDERS for y in _DEPARTURES}
    hypotheses |= {(x, min(_DEPARTURES)): _SINGULAR_WEIGHT * x**2 for x in _SINGULAR_ORDERS}
    for (order, (higher, irregular)), weight in hypotheses.items():
        decay, departures = halves**order, higher**2 * np.outer(halves, halves) + irregular**2
        kernel = np.outer(decay, decay) * (1 + departures * nearness)
        across, first = sums @ kernel, slice(measured)
        parts = decay[first], kernel[first, first], across[:, first], (across * sums).sum(1)
        rows.append((weight, *parts))
    return tuple(np.array(column) for column in zip(*rows, strict=True))
