"""Five trades under models that take time steps, with their prices in continuous time."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from studies.cases import processes
from studies.cases.random_processes import own
from studies.oracles.diffusions import HestonNumbers, Strip, by_differences
from torchstrat import finance as fi

SPOT = 100.0
NAMES = ("power-law-puts", "power-law-barrier", "dupire-calls", "heston-asian", "heston-cliquet")
Surface = Callable[[Tensor, Tensor], Tensor]


class Case(NamedTuple):
    """`option` under `model`, or under the same equation as a user's `process`. Its `price` is
    found without the library, to within `blur`. `strip` holds its terms, unless it is a cliquet."""

    option: fi.Option
    model: fi.Model
    process: fi.Process
    strip: Strip | None
    price: float
    blur: float


def case(name: str, terms: int = 0) -> Case:
    """Return one of `NAMES`. Any `terms` but 0 seed a random change of up to 30% in each number."""
    rng = np.random.default_rng([terms, NAMES.index(name)])

    def near(*numbers: float) -> list[float]:
        return [x * (1 + bool(terms) * rng.uniform(-0.3, 0.3)) for x in numbers]

    if name == "heston-cliquet":
        maturity, periods, floor, cap = near(2, 8, -0.05, 0.05)
        numbers = HestonNumbers(SPOT, *near(0.04, 2, 0.04, 0.5, -0.7, 0.02))
        cliquet = fi.Cliquet(maturity, round(periods), floor, cap, global_floor=-10)
        price = partial(numbers.cliquet, maturity, round(periods), floor, cap)
        return _under_heston(cliquet, None, numbers, price)
    if name == "heston-asian":
        gap, maturity, dates = near(100, 2, 8)
        strip = Strip(SPOT + (gap - 100) / 3, maturity, round(dates), 1)
        numbers = HestonNumbers(SPOT, *near(0.04, 1.5, 0.05, 0.9, -0.7, 0.03))
        return _under_heston(own(strip, True), strip, numbers, partial(numbers.price, strip, True))
    if name == "dupire-calls":
        gap, maturity, dates, vol, eta, rho, rate = near(10, 1, 4, 0.2, 1, -0.7, 0.03)
        strip = Strip(SPOT + gap, maturity, round(dates), 1)
        surface = partial(processes.dupire, vol, min(eta, 1), rho, SPOT, rate)
        return _under_surface(own(strip), strip, surface, rate)
    vol, power, rate = near(0.25, -0.7, 0.03)
    surface = partial(processes.power_law, vol, power, SPOT)
    if name == "power-law-puts":
        gap, maturity, dates = near(5, 2, 4)
        strip = Strip(SPOT - gap, maturity, round(dates), -1)
        return _under_surface(own(strip), strip, surface, rate)
    gap, maturity, dates = near(15, 1, 8)
    strip = Strip(SPOT, maturity, round(dates), 1, barrier=SPOT - gap)
    barrier = fi.Barrier(fi.European(SPOT, maturity), strip.barrier, "down-out", strip.dates)
    return _under_surface(barrier, strip, surface, rate)


def _under_surface(option: fi.Option, strip: Strip, surface: Surface, rate: float) -> Case:
    def vol(time: float, prices: np.ndarray) -> np.ndarray:
        return surface(torch.tensor(time, dtype=torch.float64), torch.from_numpy(prices)).numpy()

    rough, price = (by_differences(strip, vol, SPOT, rate, size)[0] for size in (480, 720))
    models = fi.LocalVol(SPOT, surface, rate), processes.LogPrice(SPOT, rate, surface)
    return Case(option, *models, strip, price, abs(price - rough))


def _under_heston(
    option: fi.Option, strip: Strip | None, n: HestonNumbers, price: Callable[[int], float]
) -> Case:
    named = {"vol": math.sqrt(n.v0), "kappa": n.kappa, "theta": n.theta, "xi": n.xi, "rho": n.rho}
    process = processes.TruncatedHeston(SPOT, n.rate, 2, **named)
    return Case(option, fi.Heston(*n), process, strip, price(14), abs(price(14) - price(10)))
