"""Range accruals, accumulators and target redemption notes on one Black-Scholes asset.

Each maps a market and its terms to the price, by a sum of digitals or a recursion on a grid. The
fixings are even, and each payment is made on its own date.
"""

from typing import NamedTuple

import numpy as np
from scipy.signal import fftconvolve
from scipy.special import ndtr


class Market(NamedTuple):
    spot: float
    vol: float
    rate: float
    dividend: float
    maturity: float
    dates: int

    def step(self) -> tuple[float, float, float]:
        """Return the mean and the deviation of one log-return, and its discount."""
        length = self.maturity / self.dates
        drift = self.rate - self.dividend - self.vol**2 / 2
        return drift * length, self.vol * length**0.5, np.exp(-self.rate * length)


def range_accrual(market: Market, low: float, high: float) -> float:
    """It pays 100 / dates on each date on which the price lies between the two levels."""
    (mean, deviation, discount), counts = market.step(), np.arange(1, market.dates + 1)
    below = [
        ndtr((np.log(x / market.spot) - mean * counts) / (deviation * counts**0.5))
        for x in (low, high)
    ]
    return 100 * float(((below[1] - below[0]) * discount**counts).mean())


def accumulator(market: Market, strike: float, barrier: float) -> float:
    """On each date until the price reaches the barrier, one share is bought at the strike; or two,
    if the price is below that. Both levels lie on the edges of cells."""
    (mean, deviation, discount), gap = market.step(), np.log(barrier / strike)

    def on_cells(between: int) -> float:
        width = gap / between
        reach = gap + 9 * market.vol * market.maturity**0.5 + abs(mean) * market.dates
        logs = np.log(barrier) - width * (np.arange(int(reach / width)) + 0.5)
        flows = (np.exp(logs) - strike) * (1 + (logs < np.log(strike)))
        half = int((9 * deviation + abs(mean)) / width)
        kernel = _density(width * np.arange(-half, half + 1), mean, deviation) * width * discount
        values = flows
        for _ in range(market.dates - 1):
            values = flows + fftconvolve(values, kernel, "same")
        return _density(logs - np.log(market.spot), mean, deviation) @ values * width * discount

    between = int(np.ceil(60 * gap / market.maturity**0.5 * market.dates**0.5))
    return (4 * on_cells(2 * between) - on_cells(between)) / 3


def target_redemption(market: Market, strike: float, target: float) -> float:
    """Each date pays the price less the strike, and twice that if it is a loss. The note ends, with
    no payment, on the date on which the gains would reach the target."""
    mean, deviation, discount = market.step()
    spread = 7 * market.vol * market.maturity**0.5 + abs(mean) * market.dates

    def on_cells(count: int) -> tuple[float, float]:
        width = target / (count - 0.5)
        lowest = int(strike * -np.expm1(-spread) / width)
        gains = np.arange(-lowest, count)  # in cells; any larger one ends the note
        prices = strike + width * gains
        flows = (prices - strike) * (1 + (gains < 0))

        def chances(starts: np.ndarray) -> np.ndarray:
            logs = np.log(prices / starts[:, None])
            return _density(logs, mean, deviation) * width / prices * discount

        totals = np.arange(count) + gains.clip(0)[:, None]
        moves, waiting = chances(prices), np.zeros((len(prices), count))
        for _ in range(market.dates):
            later = np.take_along_axis(waiting, totals.clip(max=count - 1), 1)
            values = (flows[:, None] + later) * (totals < count)
            waiting = moves @ values
        return width**2, float(chances(np.array([market.spot]))[0] @ values[:, 0])

    count = int(np.ceil(target / strike * 30 * (market.dates / market.maturity) ** 0.5)) + 8
    (coarse, first), (fine, second) = on_cells(count), on_cells(2 * count)
    return (coarse * second - fine * first) / (coarse - fine)


def _density(x: np.ndarray, mean: float, deviation: float) -> np.ndarray:
    return np.exp(-(((x - mean) / deviation) ** 2) / 2) / (deviation * (2 * np.pi) ** 0.5)
