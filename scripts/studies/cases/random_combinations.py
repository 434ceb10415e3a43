"""Random trades, wrapped and nested, under random markets that are exact on their dates."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from studies.cases.differenced import Combination, Numbers
from studies.cases.random_markets import MARKETS, Draw, OwnCoupons, OwnOption, Rng
from studies.cases.random_two_assets import on_two_assets
from studies.oracles import trades as oracle
from studies.oracles.black_scholes import black
from torchstrat import finance as fi


class Core(NamedTuple):
    """An option without its barriers, for the library and for the oracle."""

    option: Callable[[Numbers], fi.Option]
    trade: Callable[[Numbers], oracle.Trade]


def vanilla(d: Draw, digital: bool) -> Core:
    d.level("strike")
    kind, own, end = fi.Digital if digital else fi.European, d.chance(0.3), d.maturity

    def pay(prices: Tensor, strike: Tensor) -> Tensor:
        excess = d.side * (prices[:, -1] - strike)
        return (excess > 0).double() if digital else torch.where(excess > 0, excess, 0)

    def trade(n: Numbers) -> oracle.Trade:
        paid = oracle.vanilla(n["strike"], d.side, digital)
        return oracle.at_maturity(lambda path: paid(path[end]), [n["strike"]])

    return Core(
        lambda n: OwnOption(end, 1, pay, n["strike"]) if own else kind(n["strike"], end, d.put),
        trade,
    )


def asian(d: Draw) -> Core:
    d.level("strike")
    dates, past, geometric = d.dates(), [d.spot * 1.02] * d.chance(0.3), d.chance(0.4)
    weights, continuous = (
        dict.fromkeys(dates, 1 / (len(dates) + len(past))),
        not past and d.chance(0.25) and d.kind == "local",
    )
    if continuous:  # on fixed steps, that is the trapezoid rule
        spans = d.first, d.maturity, d.maturity - d.first
        weights = {t: x / 2 / d.maturity for t, x in zip([0.0, *d.times], spans, strict=True)}
        del d.extras["today"]  # the average then runs on, which the oracle's weights do not follow
    average, known = (
        "geometric" if geometric else "arithmetic",
        (d.spot * 1.02, 1 - sum(weights.values())),
    )
    return Core(
        lambda n: fi.Asian(n["strike"], d.maturity, dates, d.put, average, past, continuous),
        lambda n: oracle.asian(n["strike"], d.side, weights, known, geometric),
    )


def lookback(d: Draw) -> Core:
    dates, floating = d.dates(), d.chance(0.3)
    d.level("strike")

    def pay(prices: Tensor, strike: Tensor) -> Tensor:
        if floating:
            return (d.side * (prices[:, -1:] - prices)).amax(1)
        return (d.side * (prices - strike)).amax(1).relu()

    def trade(n: Numbers) -> oracle.Trade:
        return oracle.lookback(None if floating else n["strike"], d.side, dates)

    if floating:
        del d.own["strike"]
    if d.chance(0.3):
        return Core(lambda n: OwnOption(d.maturity, dates, pay, n["strike"]), trade)
    return Core(
        lambda n: fi.Lookback(None if floating else n["strike"], d.maturity, dates, d.put), trade
    )


def cliquet(d: Draw) -> Core:
    names, ranges = ("floor", "cap", "global_floor"), ((-1, -0.1), (0.1, 1), (-0.5, 0.05))
    for name, limits in zip(names, ranges, strict=True):
        d.add(name, d.spread * d.rng.uniform(*limits), 0.005 * d.spread)
    return Core(
        lambda n: fi.Cliquet(d.maturity, d.times, *(n[x] for x in names)),
        lambda n: oracle.cliquet(*(n[x] for x in names), d.times),
    )


def autocall(d: Draw) -> Core:
    names, dates = ("coupon_level", "knock_in", "call_level"), d.dates()
    for name, side in zip(names, (-1, -1, 1), strict=True):
        d.level(name, side, d.spot)
    d.add("coupon", 0.03, 0.01)
    return Core(
        lambda n: fi.Autocall(d.maturity, dates, d.spot, n["coupon"], *(n[x] for x in names)),
        lambda n: oracle.autocall(n["coupon"], [n[x] * d.spot for x in names], d.spot, dates),
    )


def coupons(d: Draw) -> Core:
    d.level("strike")
    dates = d.dates()
    return Core(
        lambda n: OwnCoupons(d.maturity, dates, lambda s, k: (s > k).double(), n["strike"]),
        lambda n: oracle.coupons(n["strike"], dates),
    )


def bermudan(d: Draw) -> Core:
    digital, dates = d.chance(0.25), d.dates()
    inner = vanilla(d, digital)

    def trade(n: Numbers) -> oracle.Trade:
        return inner.trade(n)._replace(
            exercise=(oracle.vanilla(n["strike"], d.side, digital), dates)
        )

    return Core(lambda n: fi.Bermudan(inner.option(n), dates), trade)


CORES = {
    "call or put": partial(vanilla, digital=False),
    "digital": partial(vanilla, digital=True),
    "Asian": asian,
    "lookback": lookback,
    "cliquet": cliquet,
    "autocall": autocall,
    "own coupons": coupons,
}


def on_one_asset(
    rng: Rng, draw_core: Any = None, barriers: int = 0, continuous: bool = False
) -> Combination:
    exact = ("flat", "close pillars", "dividend", "local") if continuous else MARKETS
    d, walls = Draw(rng, exact), []
    core = (draw_core or list(CORES.values())[rng.integers(len(CORES)) * d.chance(0.75)])(d)
    count = barriers or int(not d.own)  # so that the option has a number
    for index, always in enumerate(rng.permutation([continuous] + [False] * (count - 1))[:count]):
        up, out, dates = d.chance(0.5), d.chance(0.65), [x for x in d.dates() if d.chance(0.7)]
        d.level(f"level {index}", 1 if up else -1)
        if d.chance(0.5):
            d.add(f"rebate {index}", 0.2 * d.spot * d.spread, d.steps["spot"])
        walls.append((index, up, out, None if always else dates or d.times))
    d.lay_out_market(continuous)

    def build(n: Numbers) -> tuple[fi.Option, fi.Model]:
        option = core.option(n)
        for i, up, out, dates in walls:
            kind = f"{'up' if up else 'down'}-{'out' if out else 'in'}"
            option = fi.Barrier(
                option, n[f"level {i}"], kind, dates or "continuous", n.get(f"rebate {i}", 0)
            )
        return option, d.model(n)

    def trade(n: Numbers) -> oracle.Trade:
        levels = [oracle.Level(n[f"level {i}"], *x, n.get(f"rebate {i}", 0)) for i, *x in walls]
        return oracle.behind(core.trade(n), levels) if walls else core.trade(n)

    def sides(n: Numbers) -> list[float]:
        m, variances = d.market(n), d.forward_variances(n)
        return [*(x - m.opening() for x in trade(n).levels), *variances, n.get("cash_amounts", 0)]

    def price(n: Numbers, nodes: int, tolerance: float) -> float:
        return oracle.price(trade(n), d.market(n), d.times, nodes, tolerance)

    size = abs(price(d.numbers, 10, 1e-6))
    if size < 1e-12:  # these terms can never pay
        return on_one_asset(rng, draw_core, barriers, continuous)
    return d.combination(build, price, sides, 10 * max(size, 0.01 * min(d.spot, 1)))


def continuous_average(rng: Rng) -> Combination:
    """The log of a geometric average is normal, with moments that are integrals over time."""
    d = Draw(rng, ("flat", "close pillars", "no forward variance"))
    d.level("strike")
    d.lay_out_market(False)
    del d.extras["today"]
    end, dates = d.maturity, d.dates()

    def build(n: Numbers) -> tuple[fi.Option, fi.Model]:
        return fi.Asian(n["strike"], end, dates, d.put, "geometric", continuous=True), d.model(n)

    def price(n: Numbers, nodes: int, tolerance: float) -> float:
        market, edges = d.market(n), np.unique(np.clip([0, *d.pillars, end], 0, end))
        pieces = np.array([market.variance(*x) for x in itertools.pairwise(edges)])
        left, right = 1 - edges[:-1] / end, 1 - edges[1:] / end  # of the average, still to come
        variance = pieces @ (left**2 + left * right + right**2) / 3
        mean = (n["rate"] - n["dividend"]) * end / 2 - pieces @ (left + right) / 4
        forward = n["spot"] * np.exp(mean + variance / 2)
        paid = black(torch.tensor(forward), variance**0.5, n["strike"], d.side)
        return market.discount(end) * paid.item()

    def sides(n: Numbers) -> list[float]:
        return [*d.forward_variances(n)]

    return d.combination(build, price, sides, d.spot)


COMBINATIONS: dict[str, Callable[[Rng], Combination]] = {
    **{name: partial(on_one_asset, draw_core=core) for name, core in CORES.items()},
    "Bermudan": partial(on_one_asset, draw_core=bermudan),
    "behind a barrier": partial(on_one_asset, barriers=1),
    "behind a continuous barrier": partial(on_one_asset, barriers=1, continuous=True),
    "nested barriers": partial(on_one_asset, barriers=2),
    "nested, one continuous": partial(on_one_asset, barriers=2, continuous=True),
    "two assets": on_two_assets,
    "continuous average": continuous_average,
}
