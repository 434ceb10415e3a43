"""Random own payoffs under models that take time steps, with their prices in continuous time."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from studies.cases import processes
from studies.cases.differenced import Judged
from studies.cases.random_contracts import Own
from studies.oracles.diffusions import HestonNumbers, Strip, by_differences
from torchstrat import finance as fi

Rng = np.random.Generator
# Moves of the spot, the vol and the rate, and a resolution from 0, to the price. Finite differences
# give the delta and the gamma with it.
Oracle = Callable[[float, float, float, int], Any]
_SPOT, _BUMPS = 100.0, (0.1, 1e-3, 1e-3)
# An oracle's price has a rounding of about 1e-12, which those bumps magnify some 2,000 times.
_PRICE_SLACK, _GREEK_SLACK = 1e-10, 4e-9


class Stepped(NamedTuple):
    option: fi.Option
    model: fi.Model
    oracle: Oracle
    with_greeks: bool = False
    has_gamma: bool = True

    def truths(self, resolution: int) -> dict[str, float]:
        def at(axis: int = 0, move: float = 0.0) -> np.ndarray:
            return np.atleast_1d(self.oracle(*np.eye(3)[axis] * move, resolution))

        found = dict(zip(("price", "delta", "gamma"), at(), strict=False))
        for axis, name in enumerate(("delta", "vega", "rho") if self.with_greeks else ()):
            if name not in found:
                step = _BUMPS[axis] / (1 + resolution)
                down, up = (at(axis, x)[0] for x in (-step, step))
                found[name] = (up - down) / (2 * step)
                found.setdefault("gamma", (up - 2 * found["price"] + down) / step**2)
        found = {name: x for name, x in found.items() if name != "gamma" or self.has_gamma}
        return found if self.with_greeks else {"price": found["price"]}

    def judged(self, options: dict[str, Any]) -> Judged:
        """The gap between two resolutions of the oracle is its slack."""
        rough, truths = self.truths(0), self.truths(1)
        if self.with_greeks:
            found = dict(fi.greeks(self.option, self.model, which=list(truths), **options))
        else:
            found = {"price": fi.price(self.option, self.model, **options)}
        least = dict.fromkeys(truths, _GREEK_SLACK) | {"price": _PRICE_SLACK}
        return {
            name: (
                found[name],
                torch.tensor(x, dtype=torch.float64),
                abs(x - rough[name]) + least[name],
            )
            for name, x in truths.items()
        }


def own(trade: Strip, geometric: bool = False) -> fi.Option:
    def pay(prices: Tensor) -> Tensor:
        prices = prices[:, :, 0]
        level = prices.log().mean(1, keepdim=True).exp() if geometric else prices
        excess = trade.side * (level - trade.strike)
        paid = (excess > 0).to(excess.dtype) if trade.digital else excess.relu()
        if trade.barrier is None:
            return paid.mean(1)
        return paid[:, -1] * (prices > trade.barrier).all(1)

    return Own(trade.maturity, trade.dates, pay)


def _trade(rng: Rng, vol: float, barriers: bool = False, most_dates: int = 8) -> Strip:
    maturity, kind = math.exp(rng.uniform(math.log(0.1), math.log(4))), rng.random()
    deviation, dates = (
        vol * math.sqrt(maturity),
        int(rng.choice([1, rng.integers(1, most_dates + 1)])),
    )
    strike, side = _SPOT * math.exp(rng.uniform(-1.5, 1.5) * deviation), int(rng.choice([-1, 1]))
    if barriers and kind > 0.8:
        level = min(strike, _SPOT) * math.exp(-rng.uniform(0.3, 1.5) * deviation)
        return Strip(strike, maturity, dates, side, barrier=level)
    return Strip(strike, maturity, dates, side, digital=kind < 0.2)


def _local(trade: Strip, surface: Callable[[Tensor, Tensor], Tensor], rate: float) -> Stepped:
    def oracle(_: float, shift: float, move: float, resolution: int) -> np.ndarray:
        def vol(time: float, prices: np.ndarray) -> np.ndarray:
            return surface(torch.tensor(time), torch.from_numpy(prices)).numpy() + shift

        # Under a Dupire surface the order is only 1, so the sizes must lie far apart for their gap
        # to bound the error.
        return by_differences(trade, vol, _SPOT, rate + move, (160, 400)[resolution])

    return Stepped(own(trade), fi.LocalVol(_SPOT, surface, rate), oracle)


def power_law(rng: Rng) -> Stepped:
    vol, power, rate = rng.uniform(0.1, 0.5), rng.uniform(-1.5, 0.2), rng.uniform(0, 0.06)
    return _local(_trade(rng, vol, True), partial(processes.power_law, vol, power, _SPOT), rate)


def dupire(rng: Rng) -> Stepped:
    vol, rate = rng.uniform(0.12, 0.35), rng.uniform(0, 0.06)
    surface = partial(
        processes.dupire, vol, rng.uniform(0.4, 1.1), rng.uniform(-0.8, 0), _SPOT, rate
    )
    # The surface's curvature grows like 1/t, so the gamma diverges like log t.
    return _local(_trade(rng, vol, True), surface, rate)._replace(has_gamma=False)


def _transformed(rng: Rng, model: fi.Model, numbers: HestonNumbers, vol: float) -> Stepped:
    trade, geometric = _trade(rng, vol), bool(rng.random() < 0.4)

    def oracle(spot: float, root: float, rate: float, resolution: int) -> float:
        v0 = (math.sqrt(numbers.v0) + root) ** 2
        moved = numbers._replace(spot=_SPOT + spot, v0=v0, rate=numbers.rate + rate)
        return moved.price(trade, geometric, 10 + 4 * resolution)

    return Stepped(own(trade, geometric), model, oracle)


def _heston_numbers(rng: Rng, most_xi: float, most_kappa: float) -> HestonNumbers:
    v0, theta = rng.uniform(0.1, 0.4, 2) ** 2
    xi, kappa = np.exp(rng.uniform(np.log([0.2, 0.5]), np.log([most_xi, most_kappa])))
    return HestonNumbers(_SPOT, v0, kappa, theta, xi, rng.uniform(-0.9, 0), rng.uniform(0, 0.06))


def heston(rng: Rng) -> Stepped:
    numbers = _heston_numbers(rng, 4, 16)
    return _transformed(
        rng, fi.Heston(*numbers), numbers, (numbers.v0 * numbers.theta) ** 0.25 / 1.5
    )


def truncated_heston(rng: Rng) -> Stepped:
    n = _heston_numbers(rng, 0.8, 6)
    named = {"vol": n.v0**0.5, "kappa": n.kappa, "theta": n.theta, "xi": n.xi, "rho": n.rho}
    model = processes.TruncatedHeston(_SPOT, n.rate, 2, **named)
    return _transformed(rng, model, n, (n.v0 * n.theta) ** 0.25 / 1.5)


def stein_stein(rng: Rng) -> Stepped:
    vol, kappa, xi, rho, rate = rng.uniform([0.1, 0.5, 0.1, -0.8, 0], [0.4, 6, 0.5, 0, 0.06])
    model = processes.SteinStein(_SPOT, rate, 2, vol=vol, kappa=kappa, xi=xi, rho=rho)
    numbers = HestonNumbers(_SPOT, vol**2, 2 * kappa, xi**2 / (2 * kappa), 2 * xi, rho, rate)
    return _transformed(rng, model, numbers, (numbers.v0 * numbers.theta) ** 0.25 / 1.5)


def hybrid(rng: Rng) -> Stepped:
    vol, kappa, theta, xi, rho = rng.uniform([0.1, 0.05, 0, 0.005, -0.6], [0.4, 2, 0.08, 0.03, 0.6])
    rate, trade = rng.uniform(0, 0.06), _trade(rng, vol, most_dates=1)
    time, strike, side = trade.maturity, trade.strike, trade.side
    span, half = -np.expm1(-kappa * time * np.array([1, 2])) / (kappa * np.array([1, 2]))
    of_rate, across = (xi / kappa) ** 2 * (time - 2 * span + half), xi / kappa * (time - span)

    def oracle(spot: float, shift: float, move: float, _: int) -> float:
        bond = math.exp(of_rate / 2 - theta * time - (rate + move - theta) * span)
        deviation = math.sqrt(
            (vol + shift) ** 2 * time + of_rate + 2 * rho * (vol + shift) * across
        )
        d = math.log((_SPOT + spot) / bond / strike) / deviation - deviation / 2
        cash, asset = stats.norm.cdf(side * np.array([d, d + deviation]))
        return (
            bond * cash if trade.digital else side * ((_SPOT + spot) * asset - strike * bond * cash)
        )

    model = processes.Hybrid(_SPOT, rate, 2, vol=vol, kappa=kappa, theta=theta, xi=xi, rho=rho)
    return Stepped(own(trade), model, oracle)


def elastic(rng: Rng) -> Stepped:
    """The price is Schroder's (1989), from the noncentral chi-square law."""
    vol, power, rate = rng.uniform([0.15, 0, 0.005], [0.6, 0.8, 0.06])
    trade, gap = _trade(rng, vol, most_dates=1), 1 - power
    time, strike = trade.maturity, trade.strike

    def oracle(spot: float, shift: float, move: float, _: int) -> float:
        r, start = rate + move, _SPOT + spot
        clock = (vol + shift) ** 2 * -math.expm1(-2 * r * gap * time) / (2 * r * gap)
        discount = math.exp(-r * time)
        x, y = ((z / _SPOT) ** (2 * gap) / (gap**2 * clock) for z in (start, strike * discount))
        cash, asset = stats.ncx2.cdf(x, 1 / gap, y), stats.ncx2.sf(y, 2 + 1 / gap, x)
        cash, asset = (cash, asset) if trade.side > 0 else (1 - cash, 1 - asset)
        return (
            discount * cash
            if trade.digital
            else trade.side * (start * asset - strike * discount * cash)
        )

    return Stepped(own(trade), processes.Elastic(_SPOT, rate, 1, vol=vol, power=power), oracle)


def own_process(rng: Rng) -> Stepped:
    return (stein_stein, truncated_heston, hybrid, elastic)[rng.integers(4)](rng)


def _with_greeks(family: Callable[[Rng], Stepped], rng: Rng) -> Stepped:
    return family(rng)._replace(with_greeks=True)


STEPPING: dict[str, Callable[[Rng], Stepped]] = {
    "local vol, power law": power_law,
    "local vol, Dupire": dupire,
    "Heston": heston,
    "own process": own_process,
}
WITH_GREEKS = {name: partial(_with_greeks, family) for name, family in STEPPING.items()}
