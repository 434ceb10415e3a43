"""Random Americans, double barriers, lookbacks and notes; and random Bates and rough Bergomi models
and fitted surfaces. Their exact prices come from QuantLib where it has an engine."""

import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import torch
from scipy import stats

import torchstrat as ts
from studies.cases.differenced import Judged
from studies.cases.known import Derived
from studies.cases.random_contracts import Own
from studies.cases.random_processes import Rng, Stepped
from studies.oracles import notes as note_oracles
from studies.oracles import quantlib as quantlib_oracle
from studies.oracles.black_scholes import black
from torchstrat import finance as fi


class Market(NamedTuple):
    """A Black-Scholes market at a spot of 100, and a maturity in days."""

    vol: float
    rate: float
    dividend: float
    days: int

    @classmethod
    def drawn(cls, rng: Rng, most_days: int = 1800) -> "Market":
        """Return a random one."""
        vol, days = np.exp(rng.uniform(np.log([0.08, 20]), np.log([0.7, most_days])))
        return cls(vol, rng.uniform(0.005, 0.1), rng.uniform(0, 0.08), int(days))

    @property
    def maturity(self) -> float:
        """In years."""
        return self.days / 360

    def level(self, deviations: float) -> float:
        """Return the price so far from the spot."""
        return 100 * math.exp(deviations * self.vol * math.sqrt(self.maturity))

    def case(self, option: fi.Option, price: Callable[..., float], local: bool = False) -> Stepped:
        """`price` maps the four numbers of a market to the price. If `local`, the same market is
        given as a `LocalVol`, which takes time steps."""

        def oracle(spot: float, vol: float, rate: float, _: int) -> float:
            return price(100 + spot, self.vol + vol, self.rate + rate, self.dividend)

        kind, vol = (fi.LocalVol, lambda *_: self.vol) if local else (fi.BlackScholes, self.vol)
        return Stepped(option, kind(100, vol, self.rate, self.dividend), oracle, with_greeks=True)


def _vanilla(rng: Rng, market: Market, reach: float = 1.5) -> tuple[fi.Option, tuple[Any, ...]]:
    strike, put = market.level(rng.uniform(-reach, reach)), bool(rng.integers(2))
    return fi.European(strike, market.maturity, put), (strike, market.days, put)


def american(rng: Rng) -> Stepped:
    market = Market.drawn(rng)
    option, terms = _vanilla(rng, market)
    price = partial(quantlib_oracle.american, *terms)
    return market.case(fi.American(option), price, local=rng.random() < 0.3)


def american_with_cash(rng: Rng) -> Derived:
    market = Market.drawn(rng, 1080)
    # QuantLib's grid stops short of 0, so it errs where a dividend can be most of the price.
    market = market._replace(vol=min(market.vol, 0.5 / market.maturity**0.5))
    option, terms = _vanilla(rng, market)
    days = sorted(set(rng.integers(1, market.days, rng.integers(1, 5)).tolist()))
    paid = [(day, rng.uniform(0.2, 4)) for day in days]

    on_grid, steps = partial(quantlib_oracle.american_on_grid, *terms, paid), 8000
    rough, truth = (on_grid((steps, x), 100, market.vol, market.rate).NPV() for x in (800, 1600))
    # QuantLib exercises only on its steps, and so loses up to one step's interest on the strike.
    slack = abs(truth - rough) + market.rate * terms[0] * market.maturity / steps
    cash = {"cash_dividends": [(day / 360, amount) for day, amount in paid]}
    local = rng.random() < 0.3
    kind, vol = (fi.LocalVol, lambda *_: market.vol) if local else (fi.BlackScholes, market.vol)
    model = kind(100, vol, market.rate, **cash)
    return Derived(partial(fi.price, fi.American(option), model), truth, slack)


def _heston(rng: Rng) -> list[float]:
    return rng.uniform([0.01, 0.5, 0.01, 0.1, -0.9], [0.15, 5, 0.15, 1, 0.2]).tolist()


def american_under_heston(rng: Rng) -> Stepped:
    market, numbers = Market.drawn(rng, 720), _heston(rng)
    numbers[0] = numbers[2] * rng.uniform(0.5, 1.5)  # or QuantLib's grid may not hold v0
    strike = market._replace(vol=numbers[0] ** 0.5).level(rng.uniform(-1, 1))

    def oracle(*moves: Any) -> float:
        """QuantLib's error falls about as its steps, so two grids are extrapolated."""
        coarse, fine = (
            quantlib_oracle.heston_american(
                strike, market.days, size << moves[3], 100, market.rate, *numbers
            )
            for size in (50, 100)
        )
        return 2 * fine - coarse

    option = fi.American(fi.European(strike, market.maturity, put=True))
    return Stepped(option, fi.Heston(100, *numbers, market.rate), oracle)


def double_barrier(rng: Rng) -> Stepped:
    market, out, rebate = Market.drawn(rng), bool(rng.integers(2)), rng.choice([0, 3.0])
    below, above = np.exp(rng.uniform(math.log(0.05), math.log(2.5), 2))
    option, terms = _vanilla(rng, market, 0.9 * min(below, above))
    levels = market.level(-below), market.level(above)

    def price(*numbers: float) -> float:
        paid = rebate * note_oracles.double_rebate(market.maturity, *levels, out, *numbers)
        if out and below + above < 2:  # QuantLib's images then cancel, and leave their rounding
            strike, _, put = terms
            return paid + note_oracles.double_knock_out(
                strike, market.maturity, put, *levels, *numbers
            )
        return paid + quantlib_oracle.double_barrier(*terms, *levels, out, *numbers)

    barrier = fi.DoubleBarrier(option, *levels, "out" if out else "in", "continuous", float(rebate))
    return market.case(barrier, price, local=rng.random() < 0.3)


def double_barrier_on_dates(rng: Rng) -> Stepped:
    market, kind, dates = Market.drawn(rng), int(rng.integers(2)), int(rng.integers(1, 13))
    strike, *levels = map(market.level, rng.uniform([-1, -2.5, 0.4], [0.3, -0.4, 2.5]))
    terms = strike, market.maturity, dates, levels, float(rng.choice([0, 3.0]))
    call = fi.European(strike, market.maturity)
    option = fi.DoubleBarrier(call, *levels, ("out", "in")[kind], dates, terms[-1])
    return market.case(option, lambda *x: note_oracles.double_on_dates(*terms, *x)[kind])


def lookback(rng: Rng) -> Stepped:
    market, put = Market.drawn(rng), bool(rng.integers(2))
    strike = None if rng.integers(2) else market.level(rng.uniform(-1.5, 1.5))
    past = market.level(rng.uniform(0.1, 1.5) * (1 if put == (strike is None) else -1))
    price = partial(quantlib_oracle.lookback, strike, market.days, put, past)
    option = fi.Lookback(strike, market.maturity, "continuous", put, past)
    return market.case(option, price, local=rng.random() < 0.3)


def autocall(rng: Rng) -> Stepped:
    market, dates, every = Market.drawn(rng), int(rng.integers(2, 7)), int(rng.integers(1, 4))
    calls = [market.level(x) / 100 for x in np.linspace(*rng.uniform([0, -0.6], [0.6, 0]), dates)]
    coupon, levels = (
        rng.uniform(0.01, 0.05),
        [market.level(x) / 100 for x in rng.uniform(-1.8, -0.2, 2)],
    )
    option = fi.Autocall(
        market.maturity, dates, 100, coupon, *levels, calls, 100, True, dates * every
    )
    price = partial(note_oracles.autocall, market.maturity, calls, every, coupon, levels)
    return market.case(option, price)


def cliquet(rng: Rng) -> Stepped:
    market = Market.drawn(rng)
    local = [market.level(x) / 100 - 1 for x in rng.uniform([-1.5, 0.2], [-0.2, 1.5])]
    whole = (np.array(local) * rng.uniform(0, 1.8, 2)).tolist()
    option = fi.Cliquet(market.maturity, 2, *local, whole[0], global_cap=whole[1])
    return market.case(option, partial(note_oracles.capped_cliquet, market.maturity, local, whole))


def bates(rng: Rng) -> Stepped:
    """A European by transform, or as an own option on paths."""
    market, (v0, *numbers) = Market.drawn(rng), _heston(rng)
    numbers += rng.uniform([0.1, -0.3, 0.02], [3, 0.1, 0.3]).tolist()
    option, terms = _vanilla(rng, market._replace(vol=v0**0.5))
    own = Own(market.maturity, 1, option.forward) if rng.random() < 0.7 else option

    def oracle(spot: float, vol: float, rate: float, _: int) -> float:
        return quantlib_oracle.bates(
            *terms, 100 + spot, market.rate + rate, (v0**0.5 + vol) ** 2, *numbers
        )

    return Stepped(own, fi.Bates(100, v0, *numbers, market.rate), oracle, with_greeks=True)


def rough_bergomi(rng: Rng) -> Stepped:
    """The payoff's mean is made of the skew and the vol of vol, in which the steps' bias lies."""
    maturity, *numbers = rng.uniform(
        [0.1, 0.01, 0.05, 0.5, -0.95], [1.5, 0.09, 0.45, 2, 0]
    ).tolist()
    option = Own(maturity, 1, lambda s: (s[:, 0, 0].clamp(min=1e-30).log() + 1).square() - 1)
    price = note_oracles.rough_moment(maturity, *numbers)
    return Stepped(option, fi.RoughBergomi(1, *numbers), lambda *_: price)


def ssvi(rng: Rng, maturities: np.ndarray, logs: np.ndarray) -> np.ndarray:
    """Return random vols with no arbitrage (Gatheral and Jacquier), at these logs of strike over
    forward."""
    vol, eta, rho = rng.uniform([0.12, 0.3, -0.8], [0.45, 1.1, 0.1])
    total = vol**2 * maturities
    slope = logs * eta / np.sqrt(total * (1 + total))
    return vol * np.sqrt((1 + rho * slope + np.sqrt((slope + rho) ** 2 + 1 - rho**2)) / 2)


class OnQuote(NamedTuple):
    """A call on the quote `place`. Its price and its Greeks are Black's, within the fit's error."""

    option: fi.Option
    model: fi.Model
    place: int
    truths: dict[str, float]

    def judged(self, options: dict[str, Any]) -> Judged:
        """The fit may miss by a tenth of a basis point, and its derivatives by a thousandth."""
        found, judged = fi.greeks(self.option, self.model, which=self.truths, **options), {}
        for name, truth in self.truths.items():
            own = found[name][self.place] if name == "vega" else found[name]
            slack = 1e-5 * self.truths["vega"] if name == "price" else 1e-3 * abs(truth)
            judged[name] = own, torch.tensor(truth, dtype=torch.float64), slack
        return judged


def fitted_surface(rng: Rng, earliest: float = -4.5, latest: float = 1.5) -> OnQuote:
    """Each maturity has strikes of its own. An own option takes paths, with a control variate. The
    maturities' logs lie between `earliest` and `latest`."""
    times = np.exp(rng.uniform(earliest, latest, rng.integers(1, 6)))
    count = int(rng.integers(3, 12))
    rate, cash = fi.Curve([0.5, 2], rng.uniform(0, 0.06, 2)), rng.uniform(0, [1, 1.5])
    market = {"rate": rate, "cash_dividends": [tuple(cash)] * int(rng.integers(2))}
    maturities, known = times.repeat(count), fi.BlackScholes(100, 0.0, **market)
    forwards, discounts = (
        np.array([float(fi.price(kind(0, x), known)) for x in times]).repeat(count)
        for kind in (fi.European, fi.Digital)
    )
    forwards /= discounts
    places = np.tile(np.linspace(-2, 1.5, count), len(times)) + rng.uniform(
        -0.1, 0.1, len(forwards)
    )
    logs = places * 0.2 * np.sqrt(maturities)
    strikes, vols, i = forwards * np.exp(logs), ssvi(rng, maturities, logs), rng.integers(len(logs))
    deviation, call = vols[i] * maturities[i] ** 0.5, fi.European(strikes[i], maturities[i])
    d, asset = deviation / 2 - logs[i] / deviation, forwards[i] * discounts[i]
    truths = {
        "price": discounts[i] * float(black(torch.tensor(forwards[i]), deviation, strikes[i], 1)),
        "delta": stats.norm.cdf(d),
        "gamma": stats.norm.pdf(d) / (asset * deviation),
        "vega": asset * stats.norm.pdf(d) * maturities[i] ** 0.5,
    }
    option = Own(maturities[i], 1, call.forward) if rng.integers(2) else call
    return OnQuote(
        option, fi.LocalVol(100, fi.VolSurface(maturities, strikes, vols), **market), i, truths
    )


def noisy_quotes(rng: Rng) -> Derived:
    """One own option pays on all the strikes of a maturity, on plain paths. Its prices
    are Black's, within what the fit is seen to miss by on a grid."""
    times, count = np.exp(rng.uniform(-3, 1.3, rng.integers(2, 8))), int(rng.integers(17, 21))
    maturities, places = times.repeat(count), np.tile(np.linspace(-2.2, 1.6, count), len(times))
    logs = places * 0.2 * np.sqrt(maturities)
    vols = ssvi(rng, maturities, logs) + rng.uniform(0, 2e-3) * rng.normal(size=len(logs))
    with warnings.catch_warnings(action="ignore", category=ts.AccuracyWarning):
        model = fi.LocalVol(100, fi.VolSurface(maturities, 100 * np.exp(logs), vols))
    strikes, deviations = map(torch.tensor, (100 * np.exp(logs), vols * np.sqrt(maturities)))
    calls = fi.European(strikes[:count], times[0])
    truths = black(strikes.new_tensor(100), deviations[:count], strikes[:count], 1)
    on_grid = fi.price(calls, model)
    slack = (on_grid.value - truths).abs() + on_grid.stderr

    def price(**options: Any) -> ts.Estimate:
        with mock.patch("torchstrat.finance.controls.choice.LEAST_BUDGET", math.inf):
            return fi.price(Own(times[0], 1, calls.forward), model, **options)

    return Derived(price, truths, slack)


NOTES = {
    "American": american,
    "American, cash dividends": american_with_cash,
    "American under Heston": american_under_heston,
    "double barrier": double_barrier,
    "double barrier on dates": double_barrier_on_dates,
    "continuous lookback": lookback,
    "memory autocall": autocall,
    "capped cliquet": cliquet,
    "Bates": bates,
    "rough Bergomi": rough_bergomi,
    "fitted surface": fitted_surface,
    "quotes from minutes": partial(fitted_surface, earliest=-12.5, latest=-4),
    "noisy quotes, on paths": noisy_quotes,
}
