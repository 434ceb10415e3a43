"""Random contracts, each with its exact price and Greeks."""

import math
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from studies.oracles import black_scholes as oracles
from studies.oracles.black_scholes import Market
from torchstrat import finance as fi

Rng = np.random.Generator
GREEKS = ("price", "delta", "gamma", "vega", "rho")
_NODES = (100, 200, 400, 800, 1600)  # a quadrature is refined until two in a row agree
_ROUNDING = 1e-12  # of the spot, or of the notional


class Case(NamedTuple):
    option: fi.Option
    model: fi.Model
    market: Market
    oracle: Callable[[Market, int], Tensor]
    size: float  # of the terms that cancel in the price

    def truths(self) -> dict[str, tuple[Tensor, Tensor]]:
        """Return each exact value, and how far rounding and the quadrature may leave it off."""
        spot, spread = self.market.spot, self.market.vol * self.option.maturity.sqrt()
        units = {"delta": spot * spread.clamp(max=1), "gamma": (spot * spread.clamp(max=1)) ** 2}
        for coarse, fine in pairwise(map(self._greeks, _NODES)):
            gaps = {name: (x - coarse[name]).abs() for name, x in fine.items()}
            rounding = {
                name: _ROUNDING * (x.abs() + self.size / units.get(name, 0.1))
                for name, x in fine.items()
            }
            if all((gaps[name] <= rounding[name]).all() for name in fine):
                break
        return {name: (x, gaps[name] + rounding[name]) for name, x in fine.items()}

    def _greeks(self, nodes: int) -> dict[str, Tensor]:
        leaves = [x.clone().requires_grad_() for x in self.market[:3]]
        price = self.oracle(Market(*leaves, *self.market[3:]), nodes).reshape(())
        price = price + 0 * sum(x.square().sum() for x in leaves)
        delta, vega, rho = torch.autograd.grad(price, leaves, create_graph=True)
        rows = [torch.autograd.grad(x, leaves[0], retain_graph=True)[0] for x in delta.flatten()]
        gamma = torch.stack(rows).reshape(len(rows), -1).diagonal().view_as(delta)
        return dict(
            zip(GREEKS, (x.detach() for x in (price, delta, gamma, vega, rho)), strict=True)
        )


class Own(fi.Option):
    """A user's option, which the library knows nothing about."""

    def __init__(self, maturity: float, dates: int, pay: Callable[[Tensor], Tensor]) -> None:
        super().__init__(maturity, dates)
        self.pay = pay

    def forward(self, prices: Tensor) -> Tensor:
        return self.pay(prices)


class Draw:
    """A random market and maturity, with ways to draw levels in it."""

    def __init__(self, rng: Rng, assets: int = 1) -> None:
        self.rng, shape = rng, () if assets == 1 else (assets,)
        spot = self.between(1, 5000) * np.exp(rng.uniform(-0.7, 0.7, shape) * (assets > 1))
        numbers = (
            spot,
            rng.uniform(0.05, 0.9, shape),
            rng.uniform(-0.01, 0.1),
            rng.uniform(0, 0.06, shape),
        )
        tensors = (torch.tensor(x, dtype=torch.float64) for x in numbers)
        self.market = Market(*tensors, rng.uniform(-0.95, 0.95))
        self.time, self.side = self.between(1 / 52, 8), int(rng.choice([-1, 1]))
        self.put, self.spot = self.side < 0, float(np.max(spot))
        self.model = fi.BlackScholes(
            *self.market[:4], self.market.correlation if assets > 1 else None
        )

    def between(self, low: float, high: float) -> float:
        return math.exp(self.rng.uniform(math.log(low), math.log(high)))

    def prices(self, share: float = 1.0) -> Tensor:
        """Return prices up to five deviations out, at `share` of the maturity."""
        m, time = self.market, share * self.time
        z = torch.from_numpy(self.rng.normal(size=m.spot.shape or (1,)))
        z = z / z.norm() * self.rng.uniform(0, 5)
        if len(z) > 1:
            z[1] = m.correlation * z[0] + math.sqrt(1 - m.correlation**2) * z[1]
        return m.spot * (m.drift() * time + m.vol * math.sqrt(time) * z).exp()

    def barrier(self) -> tuple[float, bool]:
        up, distance = self.rng.random() < 0.5, self.rng.uniform(0.05, 5)
        move = distance * float(self.market.vol) * math.sqrt(self.time)
        return self.spot * math.exp(move if up else -move), up

    def case(
        self, option: fi.Option, oracle: Callable, size: float, model: fi.Model | None = None
    ) -> Case:
        return Case(option, model or self.model, self.market, oracle, size)

    def flat_surface(self, steps: int) -> fi.Model:
        """Return the same market as a local volatility, whose steps then have no bias."""
        spot, vol, rate, dividend, _ = self.market
        return fi.LocalVol(spot, lambda time, prices: float(vol), rate, dividend, steps)


def geometric_asian(rng: Rng, own: bool = False) -> Case:
    d, count = Draw(rng), int(rng.integers(2, 25))
    strike = float(d.prices(0.4))
    option = fi.Asian(strike, d.time, count, d.put, "geometric")
    if own:
        option = Own(
            d.time, count, lambda s: (d.side * (s.log().mean((1, 2)).exp() - strike)).relu()
        )
    oracle = partial(oracles.geometric_asian, strike=strike, time=d.time, count=count, side=d.side)
    return d.case(option, lambda m, _: oracle(m), d.spot + strike * d.put)


def barrier(rng: Rng, local: bool = False) -> Case:
    d, dates = Draw(rng), int(rng.integers(2, 21))
    (level, up), strike, out = d.barrier(), float(d.prices()), rng.random() < 0.5
    if local:  # its sampled engine is tried where the payoff is seldom nothing
        level, strike = d.spot * (level / d.spot) ** 0.4, d.spot * (strike / d.spot) ** 0.3
    kind = f"{'up' if up else 'down'}-{'out' if out else 'in'}"

    def oracle(m: Market, nodes: int) -> Tensor:
        knocked = oracles.knock_out(m, strike, d.time, d.side, level, up, dates, nodes)
        return knocked if out else oracles.vanilla(m, strike, d.time, d.side) - knocked

    option = fi.Barrier(fi.European(strike, d.time, d.put), level, kind, dates)
    return d.case(option, oracle, d.spot + strike * d.put, d.flat_surface(dates) if local else None)


def basket(rng: Rng, sign: int = 1, own: bool = False) -> Case:
    d, weights = Draw(rng, 2), [rng.uniform(0.2, 1), sign * rng.uniform(0.2, 1)]
    strike = float(d.prices() @ torch.tensor(weights, dtype=torch.float64))
    option = fi.Basket(strike, d.time, weights, d.put)
    if own:
        option = Own(
            d.time, 1, lambda s: (d.side * (s[:, 0] @ s.new_tensor(weights) - strike)).relu()
        )
    return d.case(
        option,
        lambda m, n: oracles.basket(m, strike, d.time, weights, d.side, n),
        d.spot + abs(strike),
    )


def vanilla(rng: Rng, digital: bool, own: bool = False, local: bool = False) -> Case:
    d = Draw(rng)
    strike = float(d.prices())
    option = (fi.Digital if digital else fi.European)(strike, d.time, d.put)
    if own:
        option = Own(d.time, 1, partial(pay_at_strike, strike, d.side, digital))
    size, model = 1 if digital else d.spot + strike * d.put, d.flat_surface(4) if local else None
    return d.case(
        option, lambda m, _: oracles.vanilla(m, strike, d.time, d.side, digital), size, model
    )


def pay_at_strike(strike: float, side: int, digital: bool, prices: Tensor) -> Tensor:
    excess = side * (prices[:, -1, 0] - strike)
    return (excess > 0).to(prices.dtype) if digital else excess.relu()


def rainbow(rng: Rng, own: bool = False) -> Case:
    d, best = Draw(rng, 2), rng.random() < 0.5
    extreme = torch.amax if best else torch.amin
    strike = float(extreme(d.prices()))
    option = fi.Rainbow(strike, d.time, "best" if best else "worst", d.put)
    if own:
        option = Own(d.time, 1, lambda s: (d.side * (extreme(s[:, 0], 1) - strike)).relu())
    return d.case(
        option, lambda m, n: oracles.rainbow(m, strike, d.time, best, d.side, n), d.spot + strike
    )


def continuous_barrier(rng: Rng) -> Case:
    """Half have a curve that is flat, which takes them to the engine of bridges."""
    d = Draw(rng)
    (level, up), strike, rebate = d.barrier(), float(d.prices()), d.spot * rng.choice([0, 0.03])
    kind, (spot, vol, rate, dividend, _) = "up-out" if up else "down-out", d.market
    option = fi.Barrier(
        fi.European(strike, d.time, d.put), level, kind, "continuous", float(rebate)
    )
    curve = fi.Curve([d.time / 3, 2 * d.time], [dividend] * 2)
    model = fi.BlackScholes(spot, vol, rate, curve) if rng.random() < 0.5 else None

    def oracle(m: Market, nodes: int) -> Tensor:
        return oracles.continuous_knock_out(m, strike, d.time, d.side, level, up, rebate, nodes)

    return d.case(option, oracle, d.spot + strike * d.put, model)


def lookback(rng: Rng) -> Case:
    d, dates = Draw(rng), int(rng.integers(1, 40))

    def oracle(m: Market, _: int) -> Tensor:
        extreme = oracles.mean_extreme(m, d.time, dates, -d.side) * m.discount(d.time)
        return d.side * (m.spot * (-m.dividend * d.time).exp() - extreme)

    option = fi.Lookback(None, d.time, np.linspace(0, d.time, dates + 1), d.put)
    return d.case(option, oracle, 10 * d.spot)


def cliquet(rng: Rng) -> Case:
    """With no global floor, it is a strip of call spreads."""
    d, periods = Draw(rng), int(rng.integers(2, 25))
    step = d.time / periods
    floor, cap = np.sort(np.expm1(rng.uniform(-2.5, 2.5, 2) * float(d.market.vol) * step**0.5))

    def oracle(m: Market, _: int) -> Tensor:
        forward, deviation = ((m.rate - m.dividend) * step).exp(), m.vol * step**0.5
        low, high = (oracles.black(forward, deviation, 1 + x, 1) for x in (floor, cap))
        return 100 * periods * (floor + low - high) * m.discount(d.time)

    return d.case(fi.Cliquet(d.time, periods, floor, cap, -math.inf), oracle, 100 * periods)


def autocall(rng: Rng) -> Case:
    d, dates = Draw(rng), int(rng.integers(2, 13))
    spread = float(d.market.vol) * math.sqrt(d.time)
    levels = np.exp(spread * np.array([rng.uniform(-2, 0), rng.uniform(-3, 0), rng.uniform(0, 1)]))
    terms = dict(zip(("coupon_level", "knock_in", "call_level"), levels, strict=True))
    terms |= {"reference": d.spot * math.exp(spread * rng.uniform(-1, 1)), "coupon": 0.02}
    option = fi.Autocall(d.time, dates, **terms)
    return d.case(option, lambda m, n: oracles.autocall(m, d.time, dates, terms, n), 100)


def cash_dividend(rng: Rng) -> Case:
    d = Draw(rng)
    strike, when, amount = (
        float(d.prices()),
        d.time * rng.uniform(0.1, 0.9),
        d.spot * rng.uniform(0.005, 0.08),
    )
    model = fi.BlackScholes(*d.market[:4], cash_dividends=[(when, amount)])

    def oracle(m: Market, nodes: int) -> Tensor:
        return oracles.with_cash(m, strike, d.time, d.side, when, amount, nodes)

    return d.case(fi.European(strike, d.time, d.put), oracle, d.spot + strike * d.put, model)


def merton(rng: Rng) -> Case:
    """Own options, so that the jumps are sampled."""
    d, digital = Draw(rng), rng.random() < 0.5
    jumps = d.between(0.1, 3), rng.uniform(-0.2, 0.1), rng.uniform(0.05, 0.3)
    strike, (spot, vol, rate, dividend, _) = float(d.prices()), d.market
    option = Own(d.time, int(rng.integers(1, 3)), partial(pay_at_strike, strike, d.side, digital))
    oracle = partial(
        oracles.merton, strike=strike, time=d.time, side=d.side, digital=digital, jumps=jumps
    )
    size = 1 if digital else d.spot + strike * d.put
    return d.case(
        option, lambda m, _: oracle(m), size, fi.Merton(spot, vol, *jumps, rate, dividend)
    )


Families = dict[str, Callable[[Rng], Case]]
CONTRACTS: Families = {
    "geometric Asian": geometric_asian,
    "barrier on dates": barrier,
    "basket": basket,
    "spread": partial(basket, sign=-1),
    "digital": partial(vanilla, digital=True),
    "own call or put": partial(vanilla, digital=False, own=True),
    "own digital": partial(vanilla, digital=True, own=True),
    "own geometric Asian": partial(geometric_asian, own=True),
    "own spread": partial(basket, sign=-1, own=True),
    "own best or worst": partial(rainbow, own=True),
}
TRADES: Families = {
    "continuous barrier": continuous_barrier,
    "lookback": lookback,
    "rainbow": rainbow,
    "cliquet": cliquet,
    "autocall": autocall,
    "cash dividend": cash_dividend,
    "own under Merton": merton,
    "digital under LocalVol": partial(vanilla, digital=True, local=True),
    "barrier under LocalVol": partial(barrier, local=True),
}
