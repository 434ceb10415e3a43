"""Random payoffs that a user might write, with several kinks and jumps, and their exact Greeks."""

import math

import numpy as np
import torch
from torch import Tensor

from studies.cases.random_contracts import Case, Draw, Families, Own, Rng, pay_at_strike
from studies.oracles import black_scholes as oracles
from studies.oracles.black_scholes import Market


def _legs(d: Draw, legs: list[tuple[float, float, int, bool]]) -> Case:
    """Each leg is an amount, a strike, a side, and whether it is digital."""

    def pay(prices: Tensor) -> Tensor:
        return torch.stack([x * pay_at_strike(*terms, prices) for x, *terms in legs]).sum(0)

    def oracle(m: Market, _: int) -> Tensor:
        parts = [x * oracles.vanilla(m, strike, d.time, *kind) for x, strike, *kind in legs]
        return torch.stack(parts).sum()

    size = sum(abs(x) * (1 if digital else d.spot + strike) for x, strike, _, digital in legs)
    return d.case(Own(d.time, 1, pay), oracle, size)


def _window(d: Draw) -> tuple[float, float]:
    """Return two levels that are 0.05 to 3 deviations apart."""
    low = float(d.prices())
    return low, low * math.exp(d.between(0.05, 3) * float(d.market.vol) * math.sqrt(d.time))


def portfolio(rng: Rng) -> Case:
    """Two to four calls, puts and digitals, long and short."""
    d, legs = Draw(rng), []
    for _ in range(rng.integers(2, 5)):
        digital = bool(rng.random() < 0.4)
        amount = rng.uniform(-1, 1) * (0.1 * d.spot if digital else 1)
        legs.append((float(amount), float(d.prices()), int(rng.choice([-1, 1])), digital))
    return _legs(d, legs)


def butterfly(rng: Rng) -> Case:
    d = Draw(rng)
    low, high = _window(d)
    strikes = zip((1.0, -2.0, 1.0), (low, (low + high) / 2, high), strict=True)
    return _legs(d, [(x, strike, d.side, False) for x, strike in strikes])


def corridor(rng: Rng) -> Case:
    d = Draw(rng)
    low, high = _window(d)
    return _legs(d, [(1.0, low, d.side, True), (-1.0, high, d.side, True)])


def power(rng: Rng) -> Case:
    """An option on a power of the price, from -2 to 3."""
    d, exponent = Draw(rng), rng.uniform(0.5, 2) * rng.choice([-1, 1.5])
    exponent = float(np.clip(exponent, *np.array([-3, 3]) / float(d.market.vol) / d.time**0.5))
    strike = (float(d.prices()) / d.spot) ** exponent

    def oracle(m: Market, _: int) -> Tensor:
        deviation = abs(exponent) * m.vol * math.sqrt(d.time)
        logs = exponent * ((m.spot / d.spot).log() + m.drift() * d.time) + deviation**2 / 2
        return m.discount(d.time) * oracles.black(logs.exp(), deviation, strike, d.side)

    option = Own(
        d.time, 1, lambda s: (d.side * ((s[:, 0, 0] / d.spot) ** exponent - strike)).relu()
    )
    return d.case(option, oracle, 1 + strike * d.put)


def forward_start(rng: Rng) -> Case:
    """The strike is set half way, as a share of the price then."""
    d = Draw(rng)
    share, half = float(d.prices(0.5)) / d.spot, d.time / 2

    def oracle(m: Market, _: int) -> Tensor:
        unit = oracles.vanilla(m._replace(spot=torch.ones_like(m.spot)), share, half, d.side)
        return m.spot * (-m.dividend * half).exp() * unit

    option = Own(d.time, 2, lambda s: (d.side * (s[:, 1, 0] - share * s[:, 0, 0])).relu())
    return d.case(option, oracle, d.spot * (1 + share * d.put))


def knock_out(rng: Rng) -> Case:
    d, dates = Draw(rng), int(rng.integers(1, 13))
    level, up = d.barrier()
    strike = d.spot * (float(d.prices()) / d.spot) ** 0.5

    def pay(prices: Tensor) -> Tensor:
        alive = (prices < level if up else prices > level).flatten(1).all(1)
        return alive * pay_at_strike(strike, d.side, False, prices)

    def oracle(m: Market, nodes: int) -> Tensor:
        return oracles.knock_out(m, strike, d.time, d.side, level, up, dates, nodes)

    return d.case(Own(d.time, dates, pay), oracle, d.spot + strike * d.put)


def triggered(rng: Rng) -> Case:
    """A call, put or digital on one asset, paid only if another ends beyond a level."""
    d, digital, beyond = Draw(rng, 2), bool(rng.random() < 0.5), int(rng.choice([-1, 1]))
    strike, level = d.prices().tolist()

    def pay(prices: Tensor) -> Tensor:
        return pay_at_strike(strike, d.side, digital, prices) * (
            beyond * (prices[:, 0, 1] - level) > 0
        )

    def oracle(m: Market, nodes: int) -> Tensor:
        w, second, forward, own = oracles.given_second(m, d.time, level, nodes)
        chance = oracles.cdf(d.side * ((forward / strike).log() / own - own / 2))
        paid = chance if digital else oracles.black(forward, own, strike, d.side)
        return (w * (beyond * (second - level) > 0)) @ paid

    return d.case(Own(d.time, 1, pay), oracle, 1 if digital else d.spot + strike)


PAYOFFS: Families = {
    "calls, puts and digitals": portfolio,
    "butterfly": butterfly,
    "corridor": corridor,
    "power": power,
    "forward start": forward_start,
    "knock-out": knock_out,
    "triggered by another asset": triggered,
}
