"""Random Americans and Bermudans. Their exact prices come from QuantLib, or from a convolution on a
fine grid."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import fft, optimize

from studies.cases.differenced import Judged
from studies.cases.known import Derived
from studies.cases.processes import Lognormal
from studies.cases.random_contracts import Own
from studies.cases.random_notes import Market
from studies.cases.random_processes import Rng
from studies.oracles import quantlib as quantlib_oracle
from torchstrat import finance as fi

_QUANTLIB = 2e-7  # of the strike, to which its Americans are right


class WithSlack(NamedTuple):
    """Each of the `truths` is a Greek's value, and how far that may be off."""

    option: fi.Option
    model: fi.Model
    truths: dict[str, tuple[float, float]]

    def judged(self, options: dict[str, Any]) -> Judged:
        """Return each Greek with its truth."""
        found = fi.greeks(self.option, self.model, which=self.truths, **options)
        return {
            name: (found[name], torch.tensor(truth, dtype=torch.float64), slack)
            for name, (truth, slack) in self.truths.items()
        }


def convolved(
    strike: float, put: bool, dates: int, market: Market, jumps: tuple[float, ...] = (0, 0, 0)
) -> float:
    """Return a Bermudan's price at a spot of 100. A call is a put under the share's measure."""
    (vol, rate, dividend, _), (intensity, mean, std), spot = market, jumps, 100.0
    if not put:
        assert not intensity
        spot, strike, rate, dividend = strike, spot, dividend, rate
    years, size = market.maturity, 2**15
    reach = 12 * math.sqrt((vol**2 + intensity * (mean**2 + std**2)) * years) + vol**2 * years
    logs = (np.arange(size) / size - 0.5) * 2 * (reach + 0.2 * years + 6 * (std + abs(mean)))
    waves = 2 * np.pi * fft.rfftfreq(size, logs[1] - logs[0])
    drift = rate - dividend - vol**2 / 2 - intensity * math.expm1(mean + std**2 / 2)
    exponent = 1j * waves * drift - (vol * waves) ** 2 / 2 - rate
    exponent += intensity * np.expm1(1j * waves * mean - (std * waves) ** 2 / 2)
    step, paid = np.exp(exponent * years / dates), np.maximum(strike - spot * np.exp(logs), 0)
    values = 0 * paid
    for _ in range(dates):
        values = fft.irfft(fft.rfft(np.maximum(values, paid)) * step)
    return values[size // 2]


def same_market(rng: Rng, spot: float, market: Market) -> fi.Model:
    """Return Black-Scholes, or another model whose numbers make it the same."""
    vol, *rates, _ = market
    return (
        fi.BlackScholes(spot, vol, *rates),
        fi.LocalVol(spot, lambda *_: vol, *rates),
        fi.Merton(spot, vol, 0, 0, 0.1, *rates),
        fi.Heston(spot, vol**2, 1, vol**2, 0, 0, *rates),
    )[rng.integers(4)]


def any_carry(rng: Rng) -> Derived:
    """The strike lies near the spot or near the forward, which may be 200 deviations apart."""
    market = Market.drawn(rng)._replace(vol=math.exp(rng.uniform(math.log(1e-3), math.log(0.08))))
    carry = (market.rate - market.dividend) * market.maturity * rng.integers(2)
    strike, put = market.level(rng.uniform(-1, 1) ** 3) * math.exp(carry), bool(rng.integers(2))
    truth = quantlib_oracle.american(strike, market.days, put, 100, *market[:3])
    option = fi.American(fi.European(strike, market.maturity, put))
    return Derived(partial(fi.price, option, same_market(rng, 100, market)), truth, 1e-5)


def near_the_boundary(rng: Rng) -> WithSlack:
    """A put's spot lies from 0.003 to 0.3 deviations above or below where it is exercised."""
    market = Market.drawn(rng)
    market = market._replace(dividend=market.rate * rng.uniform(0, 0.8))

    def price(spot: float) -> float:
        return quantlib_oracle.american(100, market.days, True, spot, *market[:3])

    boundary = optimize.bisect(lambda x: price(x) - (100 - x) - 1e-9, 1e-3, 100, xtol=1e-4)
    distance = boundary * (market.level(math.exp(rng.uniform(-5.8, -1.2))) / 100 - 1)
    option = fi.American(fi.European(100, market.maturity, put=True))
    if rng.random() < 0.2:  # QuantLib counts a tiny premium as none, so its boundary lies too high
        spot = boundary * market.level(-0.01) / 100 - distance
        truths = {"price": (100 - spot, 1e-12), "delta": (-1.0, 1e-12), "gamma": (0.0, 1e-12)}
        return WithSlack(option, same_market(rng, spot, market), truths)
    spot, step = boundary + distance, min(distance, boundary * (market.level(0.01) / 100 - 1)) / 2
    middle, deltas, gammas = price(spot), [], []
    for own in (step, 1.5 * step):
        low, high = price(spot - own), price(spot + own)
        deltas.append((high - low) / (2 * own))
        gammas.append((high - 2 * middle + low) / own**2)
    truths = {
        "price": (middle, 100 * _QUANTLIB),
        "delta": (deltas[0], abs(deltas[1] - deltas[0]) + 1e-5),
        "gamma": (gammas[0], abs(gammas[1] - gammas[0]) + 1e-3 * gammas[0]),
    }
    return WithSlack(option, same_market(rng, spot, market), truths)


def own_payoff(rng: Rng) -> Derived:
    """With no dividend, a capped call and a digital are both exercised at the first touch."""
    market = Market.drawn(rng)._replace(dividend=0.0)
    strike, level = sorted(map(market.level, rng.uniform([-1, 0.02], [0, 2])))
    pay, terms = (
        (lambda s: (s[:, 0, 0] - strike).clamp(0, level - strike)),
        (strike, level - strike),
    )
    if rng.random() < 0.3:
        pay, terms = (lambda s: (s[:, 0, 0] >= level).to(s.dtype)), (2 * level, 1.0)
    truth = quantlib_oracle.barrier(
        terms[0], market.days, False, level, "up-out", terms[1], 100, *market[:3]
    )
    option = fi.American(Own(market.maturity, 1, pay))
    return Derived(partial(fi.price, option, same_market(rng, 100, market)), truth, 1e-10)


def with_jumps(rng: Rng) -> Derived:
    """A put under Merton, or under Bates with a still variance."""
    market, jumps = Market.drawn(rng, 1080), rng.uniform([0.1, -0.4, 0.02], [5, 0.1, 0.3]).tolist()
    (vol, *rates, _), strike = market, market.level(rng.uniform(-1.5, 1))
    few, some, many = (convolved(strike, True, x, market, tuple(jumps)) for x in (128, 256, 512))
    truth = max(2 * many - some, strike - 100)
    model: fi.Model = fi.Merton(100, vol, *jumps, *rates)
    if rng.random() < 0.3:
        model = fi.Bates(100, vol**2, 1, vol**2, 0, 0, *jumps, *rates)
    option = fi.American(fi.European(strike, market.maturity, put=True))
    return Derived(partial(fi.price, option, model), truth, abs(2 * many - 3 * some + few) + 1e-6)


def _sampled(rng: Rng, market: Market, model: fi.Model, american: bool) -> Derived:
    """An option on the geometric mean of the `model`'s assets, which follows the `market`."""
    strike, put = market.level(rng.uniform(-2.5, 2.5)), bool(rng.integers(2))
    side, dates = 1 - 2 * put, int(rng.integers(2, 17))
    own = Own(market.maturity, 1, lambda s: (side * (s[:, 0].log().mean(1).exp() - strike)).relu())
    option = fi.American(own) if american else fi.Bermudan(own, dates)
    if american:
        truth = quantlib_oracle.american(strike, market.days, put, 100, *market[:3])
    else:
        truth = convolved(strike, put, dates, market)
    return Derived(
        partial(fi.price, option, model), truth, _QUANTLIB * strike * american + 1e-6 * truth
    )


def many_assets(rng: Rng, most: int = 30, american: bool = False) -> Derived:
    market, assets = Market.drawn(rng), int(rng.integers(2, most + 1))
    vols, dividends = market.vol * rng.uniform(0.5, 1.5, assets), rng.uniform(0, 0.08, assets)
    correlation = rng.uniform(0, 0.9)
    variance = ((1 - correlation) * (vols @ vols) + correlation * vols.sum() ** 2) / assets**2
    dividend = dividends.mean() + (np.square(vols).mean() - variance) / 2
    model = fi.BlackScholes([100] * assets, vols, market.rate, dividends, correlation)
    return _sampled(rng, market._replace(vol=variance**0.5, dividend=dividend), model, american)


def other_models(rng: Rng) -> Derived:
    """An own `Model`, rough Bergomi with no vol of vol, or Merton with no jumps."""
    market, kind = Market.drawn(rng)._replace(dividend=0.0), rng.integers(3)
    model = (
        Lognormal(100, market.rate, market.vol),
        fi.RoughBergomi(100, market.vol**2, 0.1, 0, -0.7, market.rate),
        fi.Merton(100, market.vol, 1e-12, 0, 0, market.rate),
    )[kind]
    return _sampled(rng, market, model, kind < 2 and rng.random() < 0.3)


EXERCISE = {
    "American, any carry": any_carry,
    "American, near the boundary": near_the_boundary,
    "American, own payoff": own_payoff,
    "American, jumps": with_jumps,
    "Bermudan on up to 30 assets": many_assets,
    "American on up to 5 assets": partial(many_assets, most=5, american=True),
    "either, under other models": other_models,
}
