"""Own options that jump on many dates, with their exact Greeks."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from studies.cases.differenced import Judged
from studies.oracles import accruals
from studies.oracles.accruals import Market
from torchstrat import finance as fi

Rng = np.random.Generator
GREEKS = ("delta", "gamma", "vega")
_ORACLE = 2e-4  # the share of a Greek's natural size by which a recursion may be off


def range_accrual(prices: Tensor, low: float, high: float) -> Tensor:
    return ((prices > low) & (prices < high)).to(prices.dtype) * (100 / prices.shape[1])


def accumulator(prices: Tensor, strike: float, barrier: float) -> Tensor:
    alive = (prices >= barrier).cumsum(1) == 0
    return alive * (prices - strike) * (1 + (prices < strike))


def target_redemption(prices: Tensor, strike: float, target: float) -> Tensor:
    gains = (prices - strike).relu()
    return (gains.cumsum(1) < target) * (gains - 2 * (strike - prices).relu())


class Flows(fi.Option):
    """A user's option with these `flows` of the one asset's prices."""

    def __init__(self, maturity: float, dates: int, flows: Callable[[Tensor], Tensor]) -> None:
        super().__init__(maturity, dates)
        self.flows = flows

    def cash_flows(self, prices: Tensor) -> Tensor:
        return self.flows(prices[:, :, 0])


class Jumping(NamedTuple):
    """One of those `flows` with its `terms`. The oracle has the same name."""

    flows: Callable[..., Tensor]
    market: Market
    terms: tuple[float, float]

    def paid(self, prices: Tensor) -> Tensor:
        return self.flows(prices, *self.terms)

    def trade(self) -> tuple[fi.Option, fi.Model]:
        return Flows(*self.market[4:], self.paid), fi.BlackScholes(*self.market[:4])

    def truths(self) -> dict[str, float]:
        oracle, market = getattr(accruals, self.flows.__name__), self.market

        def price(spot: float = 0.0, vol: float = 0.0) -> float:
            moved = market._replace(spot=market.spot + spot, vol=market.vol + vol)
            return oracle(moved, *self.terms)

        step = 1e-2 * market.spot * market.step()[1]
        down, middle, up = price(-step), price(), price(step)
        return {
            "price": middle,
            "delta": (up - down) / (2 * step),
            "gamma": (up - 2 * middle + down) / step**2,
            "vega": (price(vol=1e-4) - price(vol=-1e-4)) / 2e-4,
        }

    def judged(self, options: dict[str, Any]) -> Judged:
        greeks, truths = fi.greeks(*self.trade(), which=GREEKS, **options), self.truths()
        exact = self.flows is range_accrual
        return {
            name: (greeks[name], torch.tensor(x), abs(x) * (1e-5 if exact else _ORACLE))
            for name, x in truths.items()
        }


def _market(rng: Rng, counts: list[int]) -> Market:
    numbers = rng.uniform([0.1, 0, 0, 0.5], [0.45, 0.06, 0.04, 2]).tolist()
    return Market(100.0, *numbers, int(rng.choice(counts)))


def random_range_accrual(rng: Rng) -> Jumping:
    low = rng.uniform(75, 105)
    return Jumping(range_accrual, _market(rng, [12, 52, 126, 252]), (low, low + rng.uniform(8, 40)))


def random_accumulator(rng: Rng) -> Jumping:
    terms = rng.uniform(80, 97), rng.uniform(102, 115)
    return Jumping(accumulator, _market(rng, [12, 52, 126, 252]), terms)


def random_target_redemption(rng: Rng) -> Jumping:
    terms = rng.uniform(90, 100), rng.uniform(15, 40)
    return Jumping(target_redemption, _market(rng, [6, 12, 24, 52]), terms)


JUMPS = {
    "range accrual": random_range_accrual,
    "accumulator": random_accumulator,
    "target redemption": random_target_redemption,
}
LISTED = {
    "range accrual": Jumping(range_accrual, Market(100, 0.2, 0.03, 0, 1, 252), (90, 110)),
    "accumulator": Jumping(accumulator, Market(100, 0.25, 0.03, 0.01, 1, 252), (90, 105)),
    "target redemption": Jumping(target_redemption, Market(100, 0.15, 0.02, 0.01, 1, 52), (95, 30)),
}
