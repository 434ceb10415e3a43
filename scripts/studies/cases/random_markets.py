"""Random markets that are exact on their dates, and levels within them."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from studies.cases.differenced import Combination, Numbers
from studies.oracles.paths import Market
from torchstrat import finance as fi

Rng = np.random.Generator
MARKETS = ("flat", "close pillars", "no forward variance", "dividend", "Merton", "own", "local")


class OwnModel(fi.Model):
    """Black-Scholes, as a user would write it."""

    def __init__(self, spot: Tensor, vol: Tensor, rate: Tensor, dividend: Tensor) -> None:
        super().__init__(spot, rate)
        self.vol, self.dividend = vol, dividend

    def forward(self, normals: Tensor, times: Tensor) -> Tensor:
        steps = times.diff(prepend=times.new_zeros(1))
        drift = (self.rate - self.dividend - self.vol**2 / 2) * steps
        return self.spot * (drift + self.vol * steps.sqrt() * normals).cumsum(1).exp()


class OwnOption(fi.Option):
    """Pays `pay` of the prices `(draws, dates)` and of one number of its own."""

    def __init__(self, maturity: Any, dates: Any, pay: Callable, number: Tensor) -> None:
        super().__init__(maturity, dates)
        self.pay, self.number = pay, number

    def forward(self, prices: Tensor) -> Tensor:
        return self.pay(prices[:, :, 0], self.number)


class OwnCoupons(OwnOption):
    def cash_flows(self, prices: Tensor) -> Tensor:
        return self.pay(prices[:, :, 0], self.number)


class Draw:
    """Random terms. `numbers` gathers those that can be differentiated, and `own` the option's."""

    def __init__(self, rng: Rng, markets: tuple[str, ...] = MARKETS) -> None:
        self.rng, self.kind = rng, markets[rng.integers(len(markets))]
        self.maturity, self.side = self.between(0.05, 4), int(rng.choice([-1, 1]))
        self.first, self.put = self.maturity * rng.uniform(0.15, 0.85), self.side < 0
        self.spot, self.spread = self.between(1, 5000), self.between(0.05, 0.6)
        self.spread = min(self.spread, 0.25) if self.kind == "dividend" else self.spread
        self.vol, self.own = self.spread / math.sqrt(self.maturity), dict[str, float]()
        self.numbers: Numbers = {"spot": self.spot, "vol": self.vol, "today": 0.0}
        self.numbers |= {"rate": rng.uniform(0.005, 0.1), "dividend": rng.uniform(0, 0.06)}
        self.steps = {"spot": 0.02 * self.spot * self.spread, "vol": 0.01 * self.vol}
        self.extras = {"rate": 0.01 * self.spread / self.maturity, "today": 0.002 * self.first}
        self.times = [self.first, self.maturity]
        self.pillars, self.cash_time, self.places = np.array([self.maturity]), None, {}

    def between(self, low: float, high: float) -> float:
        return math.exp(self.rng.uniform(math.log(low), math.log(high)))

    def chance(self, chance: float) -> bool:
        return bool(self.rng.random() < chance)

    def level(self, name: str, side: int = 0, unit: float = 1.0) -> None:
        """Draw a price, in this `unit`: a third of the time, right next to the spot."""
        distance = self.between(1e-3, 0.1) if self.chance(0.3) else self.rng.uniform(0.1, 2)
        price = self.spot * math.exp((side or self.rng.choice([-1, 1])) * distance * self.spread)
        self.add(name, price / unit, self.steps["spot"] / unit)

    def add(self, name: str, value: float, step: float) -> None:
        self.numbers[name], self.own[name] = value, step

    def dates(self) -> list[float]:
        return [0.0] * self.chance(0.4) + self.times

    def lay_out_market(self, continuous: bool) -> None:
        """Under a continuous barrier, pillars and dividends are dates of the oracle's."""
        rng, end = self.rng, self.maturity
        if self.kind == "close pillars" or (self.kind == "Merton" and self.chance(0.3)):
            centre, gap = (
                rng.choice([*self.times, rng.uniform(0.1, 1) * end]),
                self.between(0.003, 0.1) * end,
            )
            pillars = (
                self.times if continuous else [centre - gap * rng.random(), centre + gap, 2 * end]
            )
            self._curve([0.0] * self.chance(0.3) + pillars, rng.uniform(0.5, 1.5, 4))
        elif self.kind == "no forward variance":
            start = self.first * rng.choice([1, rng.uniform(0.3, 1)])
            stop = end if start == self.first else rng.uniform(self.first, end)
            self._curve([start, stop] + [1.5 * end] * (stop < end), np.array([1.5, 0, 1.0]))
        elif self.kind == "dividend":
            date = rng.choice([0.0, *self.times])
            near = 0 if continuous or self.chance(0.5) else self.between(1e-3, 0.04)
            away = near * min(self.first, end - self.first) * (rng.choice([-1, 1]) if date else 1)
            self.cash_time = float(date + away)
            self.numbers["cash_amounts"] = self.spot * rng.uniform(0.005, 0.04)
            self.extras = {"cash_amounts": 1e-3 * self.spot} if self.chance(0.5) else self.extras
            self.extras |= (
                {"today": 0.02 * away} if "today" in self.extras and away > 0 == date else {}
            )
        if self.kind == "Merton":
            self.numbers["intensity"] = self.between(0.05, 1) / end
            self.jumps = self.spread * rng.uniform(-0.8, 0.3), self.spread * rng.uniform(0.2, 0.8)
            self.extras["intensity"] = 0.02 * self.numbers["intensity"]

    def model(self, n: Numbers) -> fi.Model:
        vol = fi.Curve(self.pillars, n["vol"]) if n["vol"].ndim else n["vol"]
        rates = n["rate"], n["dividend"]
        if self.kind == "Merton":
            return fi.Merton(n["spot"], vol, n["intensity"], *self.jumps, *rates)
        if self.kind == "own":
            return OwnModel(n["spot"], vol, *rates)
        if self.kind == "local":
            return fi.LocalVol(n["spot"], FlatSurface(vol), *rates, steps=2)
        cash = [] if self.cash_time is None else [(self.cash_time, n["cash_amounts"])]
        return fi.BlackScholes(n["spot"], vol, *rates, cash_dividends=cash)

    def market(self, n: Numbers) -> Market:
        cash = None if self.cash_time is None else (self.cash_time, n["cash_amounts"])
        jumps = (n["intensity"], *self.jumps) if self.kind == "Merton" else None
        vols, rates = np.atleast_1d(n["vol"]), (n["rate"], n["dividend"])
        return Market(n["spot"], vols, self.pillars, *rates, cash, jumps, n["today"])

    def forward_variances(self, n: Numbers) -> np.ndarray:
        """Return those between pillars, raised so that rounding makes none negative."""
        return np.diff(self.market(n).totals()) + 1e-13 * self.spread**2

    def combination(
        self, build: Callable, price: Callable, sides: Callable, size: float
    ) -> Combination:
        steps = dict(self.steps)
        for choices in (self.extras, self.own):
            name = str(self.rng.choice(list(choices)))
            steps[name] = choices[name]
        return Combination(self.numbers, build, price, sides, steps, self.places, size)

    def _curve(self, pillars: list[float], shares: np.ndarray) -> None:
        self.pillars = np.array(pillars)
        spans = np.diff(self.pillars, prepend=0)
        totals = np.cumsum(self.vol**2 * shares[: len(spans)] * spans)
        self.numbers["vol"] = np.sqrt((totals + 1e-300) / (self.pillars + 1e-299))
        self.places["vol"] = int(self.rng.integers(len(spans)))


class FlatSurface(torch.nn.Module):
    def __init__(self, vol: Tensor) -> None:
        super().__init__()
        self.vol = vol

    def forward(self, time: Tensor, prices: Tensor) -> Tensor:
        return self.vol + 0 * prices
