"""Black-Scholes prices by closed forms and quadrature, sharing no code with the library.

They are written in torch, so that autograd gives their Greeks. `nodes` sets each rule's size.
"""

import math
from functools import cache
from typing import NamedTuple

import torch
from scipy.special import roots_legendre
from torch import Tensor

REACH = 11.0  # deviations that a quadrature covers


class Market(NamedTuple):
    spot: Tensor
    vol: Tensor
    rate: Tensor
    dividend: Tensor
    correlation: float = 0.0

    def drift(self) -> Tensor:
        return self.rate - self.dividend - self.vol**2 / 2

    def discount(self, time: float) -> Tensor:
        return torch.exp(-self.rate * time)


def cdf(x: Tensor) -> Tensor:
    return torch.erfc(-x / math.sqrt(2)) / 2


def pdf(x: Tensor) -> Tensor:
    return torch.exp(-x * x / 2) / math.sqrt(2 * math.pi)


@cache
def _legendre(nodes: int) -> tuple[Tensor, Tensor]:
    x, w = roots_legendre(nodes)
    return torch.from_numpy((x + 1) / 2), torch.from_numpy(w / 2)


def rule(edges: list, nodes: int) -> tuple[Tensor, Tensor]:
    """Return Gauss-Legendre nodes and weights, `nodes` of them between each two `edges`."""
    x, w = _legendre(nodes)
    edges = torch.stack([torch.as_tensor(e, dtype=x.dtype).reshape(()) for e in edges])[:, None]
    return (edges[:-1] + edges.diff(dim=0) * x).flatten(), (edges.diff(dim=0) * w).flatten()


def black(forward: Tensor, deviation: Tensor, strike: Tensor | float, side: int) -> Tensor:
    """Return the undiscounted call (`side` 1) or put (-1). The strike may be negative."""
    strike = torch.as_tensor(strike, dtype=forward.dtype)
    d = (forward.log() - strike.clamp(min=1e-200).log()) / deviation + deviation / 2
    return side * (forward * cdf(side * d) - strike * cdf(side * (d - deviation)))


def vanilla(m: Market, strike: float, time: float, side: int, digital: bool = False) -> Tensor:
    deviation, median = m.vol * math.sqrt(time), m.spot * (m.drift() * time).exp()
    if digital:
        return m.discount(time) * cdf(side * (median / strike).log() / deviation)
    return m.discount(time) * black(median * (deviation**2 / 2).exp(), deviation, strike, side)


def geometric_asian(m: Market, strike: float, time: float, count: int, side: int) -> Tensor:
    variance = m.vol**2 * time * (count + 1) * (2 * count + 1) / (6 * count**2)
    forward = m.spot * (m.drift() * time * (count + 1) / (2 * count) + variance / 2).exp()
    return m.discount(time) * black(forward, variance.sqrt(), strike, side)


def given_second(m: Market, time: float, cut: float | None, nodes: int) -> tuple[Tensor, ...]:
    """Return weights, the second price, and the first's forward and deviation given it."""
    deviations, logs = m.vol * math.sqrt(time), m.spot.log() + m.drift() * time
    low, high = -REACH - 3, REACH + 3
    middle = 0.0 if cut is None or cut <= 0 else (math.log(cut) - logs[1]) / deviations[1]
    middle = torch.as_tensor(middle, dtype=logs.dtype).clamp(low + 1, high - 1)
    # Panels shrink towards the cut, where the integrand bends or fades out.
    shares = [2.0**-k for k in range(14, 4, -1)] + [k / 16 for k in range(1, 17)]
    edges = [middle + (low - middle) * x for x in reversed(shares)] + [middle]
    z, w = rule(edges + [middle + (high - middle) * x for x in shares], nodes // 4)
    own = deviations[0] * math.sqrt(1 - m.correlation**2)
    forward = (logs[0] + m.correlation * deviations[0] * z + own**2 / 2).exp()
    return w * pdf(z) * m.discount(time), (logs[1] + deviations[1] * z).exp(), forward, own


def basket(m: Market, strike: float, time: float, weights: list, side: int, nodes: int) -> Tensor:
    """The first weight must be positive."""
    w, second, forward, own = given_second(m, time, strike / weights[1], nodes)
    return w @ black(weights[0] * forward, own, strike - weights[1] * second, side)


def rainbow(m: Market, strike: float, time: float, best: bool, side: int, nodes: int) -> Tensor:
    w, second, forward, own = given_second(m, time, strike, nodes)
    money = (side * (second - strike)).relu()
    beyond = black(forward, own, strike + side * money, side)
    return w @ (
        money + beyond if best == (side > 0) else black(forward, own, strike, side) - beyond
    )


def _range(m: Market, time: float) -> tuple[float, float]:
    """Return log-prices that no path leaves."""
    start, deviation = float(m.spot.detach().log()), float(m.vol.detach()) * math.sqrt(time)
    move = float(m.drift().detach()) * time
    return start + min(move, 0) - REACH * deviation, start + max(move, 0) + (
        REACH + deviation
    ) * deviation


def _backwards(
    m: Market,
    time: float,
    dates: int,
    x: Tensor,
    w: Tensor,
    last: Tensor,
    flows: Tensor | float = 0.0,
    alive: Tensor | float = 1.0,
) -> Tensor:
    """Carry values on the nodes `x` back from the last date to today."""
    step = time / dates
    deviation = m.vol * math.sqrt(step)

    def kernel(start: Tensor) -> Tensor:
        return pdf((x - start - m.drift() * step) / deviation) * (w * m.discount(step) / deviation)

    between = kernel(x[:, None]) if dates > 1 else None
    for _ in range(dates - 1):
        last = flows + alive * (between @ last)
    return kernel(m.spot.log()) @ last


def _edges(low: float, high: float, *cuts: float) -> list[float]:
    return sorted({low, (low + high) / 2, high, *(x for x in cuts if low < x < high)})


def knock_out(
    m: Market, strike: float, time: float, side: int, level: float, up: bool, dates: int, nodes: int
) -> Tensor:
    low, high = _range(m, time)
    low, high = (low, min(high, math.log(level))) if up else (max(low, math.log(level)), high)
    x, w = rule(_edges(low, max(low + 1e-9, high), math.log(strike)), nodes)
    return _backwards(m, time, dates, x, w, (side * (x.exp() - strike)).relu())


def continuous_knock_out(
    m: Market,
    strike: float,
    time: float,
    side: int,
    level: float,
    up: bool,
    rebate: float,
    nodes: int,
) -> Tensor:
    """The payoff against the density of the paths that survive, and the rebate against that of
    the first touch."""
    low, high = _range(m, time)
    low, high = (low, math.log(level)) if up else (math.log(level), high)
    x, w = rule(_edges(low, high, math.log(strike)), nodes)
    start, variance = m.spot.log(), m.vol**2 * time
    gap = math.log(level) - start
    survives = -torch.expm1(-2 * gap * (math.log(level) - x) / variance)
    density = pdf((x - start - m.drift() * time) / variance.sqrt()) / variance.sqrt()
    paid = m.discount(time) * (w * density * survives) @ (side * (x.exp() - strike)).relu()
    t, w = rule([0, *(time * 4.0**-k for k in range(12, -1, -1))], nodes // 2)
    spread = m.vol * t.sqrt()
    first = gap.abs() / (spread * t) * pdf((gap - m.drift() * t) / spread)
    return paid + rebate * (w * first) @ torch.exp(-m.rate * t)


def mean_extreme(m: Market, time: float, dates: int, side: int) -> Tensor:
    """Return the mean of the highest (`side` 1) or lowest price, today's included, by Spitzer."""
    times = time * torch.arange(1, dates + 1, dtype=torch.float64) / dates
    forwards = ((m.rate - m.dividend) * times).exp()
    steps = 1 + side * black(forwards, m.vol * times.sqrt(), 1.0, side)
    means = [torch.ones_like(m.spot)]
    for n in range(1, dates + 1):
        means.append(steps[:n] @ torch.stack(means[::-1]) / n)
    return m.spot * means[-1]


def autocall(m: Market, time: float, dates: int, terms: dict[str, float], nodes: int) -> Tensor:
    """On one asset, with a notional of 100."""
    levels = [
        math.log(terms["reference"] * terms[x]) for x in ("coupon_level", "knock_in", "call_level")
    ]
    x, w = rule(_edges(*_range(m, time), *levels), nodes)
    alive, flows = (x < levels[2]).double(), terms["coupon"] * (x >= levels[0]).double()
    flows = flows + 1 - alive
    redeemed = torch.where(x >= levels[1], 1.0, x.exp() / terms["reference"])
    return 100 * _backwards(m, time, dates, x, w, flows + alive * redeemed, flows, alive)


def with_cash(
    m: Market, strike: float, time: float, side: int, when: float, amount: float, nodes: int
) -> Tensor:
    centre, deviation = m.spot.log() + m.drift() * when, m.vol * math.sqrt(when)
    ruin = ((math.log(amount) - centre) / deviation).clamp(-REACH, REACH)
    shares = [0.0] + [2.0**-k for k in range(14, 3, -1)] + [k / 8 for k in range(1, 9)]
    z, w = rule([ruin + (REACH + 4 - ruin) * x for x in shares], nodes // 2)
    left = m._replace(spot=((centre + deviation * z).exp() - amount).clamp(min=1e-100))
    ruined = cdf(ruin) * strike * (side < 0) * m.discount(time)
    return ruined + m.discount(when) * (w * pdf(z)) @ vanilla(left, strike, time - when, side)


def merton(
    m: Market, strike: float, time: float, side: int, digital: bool, jumps: tuple[float, ...]
) -> Tensor:
    intensity, mean, std = jumps
    counts = torch.arange(120, dtype=torch.float64)
    chances = (counts * math.log(intensity * time) - intensity * time - (counts + 1).lgamma()).exp()
    size = mean + std**2 / 2
    spot = m.spot * (counts * size - intensity * time * math.expm1(size)).exp()
    given = m._replace(spot=spot, vol=(m.vol**2 + counts * std**2 / time).sqrt())
    return chances @ vanilla(given, strike, time, side, digital)
