"""Inputs of the kinds on which an integrator is confidently wrong, each with its right value.

The values are from closed forms and quadrature, to the digits shown.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

import torchstrat as ts
from studies.cases.random_contracts import Own
from torchstrat import finance as fi

BS = fi.BlackScholes


class Hard(NamedTuple):
    """`run(seed)` gives estimates by name. `truths` are text, whose last digit may be rounded."""

    run: Callable[[int], dict[str, ts.Estimate]]
    truths: dict[str, str]

    def errors(self, seed: int) -> dict[str, tuple[float, float]]:
        """Return each error beyond rounding in standard errors, and the relative standard error."""
        estimates, found = self.run(seed), {}
        for name, text in self.truths.items():
            value, stderr = (
                float(x.flatten()[0]) for x in (estimates[name].value, estimates[name].stderr)
            )
            digits, _, power = text.partition("e")
            slack = 10.0 ** (int(power or 0) - len(digits.partition(".")[2])) / 2
            excess = abs(value - float(text)) - slack
            found[name] = max(excess, 0) / max(stderr, 1e-300), stderr / abs(float(text))
        return found


def integral(f: Callable[[Tensor], Tensor], dim: int, truth: str, **goal: Any) -> Hard:
    return Hard(
        lambda s: {"value": ts.integrate(f, dim, seed=s, dtype=torch.float64, **goal)},
        {"value": truth},
    )


def risk(option: fi.Option, model: fi.Model, budget: int | None = None, **truths: str) -> Hard:
    which = None if "time_decay" not in truths else list(truths)
    return Hard(
        lambda s: fi.greeks(option, model, seed=s, which=which, max_evaluations=budget), truths
    )


def priced(option: fi.Option, model: fi.Model, truth: str) -> Hard:
    return Hard(lambda s: {"price": fi.price(option, model, seed=s)}, {"price": truth})


def two_peaks(y: Tensor) -> Tensor:
    return sum((-(y - m).square().sum(1) / 0.18).exp() for m in (3, -3))


def thin_shell(y: Tensor) -> Tensor:
    level = y[:, 0] - y[:, 1:].square().sum(1)
    return (level > 3.5) & (level < 3.52)


def own_call(maturity: float) -> fi.Option:
    return Own(maturity, 1, lambda prices: (prices[:, -1, 0] - 100).relu())


def own_best(maturity: float) -> fi.Option:
    return Own(maturity, 1, lambda prices: prices[:, -1].amax(1))


class BridgedCall(fi.Option):
    """A call times the chance of staying above 90, which needs the model's own `vol`."""

    def __init__(self, vol: Tensor) -> None:
        super().__init__(1)
        self.vol = vol

    def forward(self, prices: Tensor) -> Tensor:
        last = prices[:, -1, 0]
        room = (last / 90).log().relu() * math.log(100 / 90)
        return (last - 100).relu() * -torch.expm1(-2 * room / self.vol**2)


_SHARING = BS(100, 0.2, 0.03)
_OPPOSED = fi.Basket(100, 2, [0.5, 0.5]), BS([50, 100], [0.3, 0.4], 0.03, 0, -0.9)
_DEEP = fi.Basket(0, 0.25, [1, -1]), BS([200, 100], [0.15, 0.2], 0.03, 0, 0.9)
HARD = {
    "spread deep in the money": risk(*_DEEP, price="100.000000000", delta="1.000000000"),
    "the same, price alone": priced(*_DEEP, "100.000000000"),
    "geometric put deep in the money": risk(
        fi.Asian(115, 0.1, 12, put=True, average="geometric"),
        BS(100, 0.25, 0.03),
        price="14.847786",
        delta="-0.9958253",
    ),
    "basket of opposed assets": risk(*_OPPOSED, price="3.8169655", delta="0.0390125"),
    "that basket, price alone": priced(*_OPPOSED, "3.8169655"),
    "two peaks": integral(two_peaks, 2, "4.2847774e-5", rtol=1e-3),
    "two rare regions": integral(
        lambda y: (6.5 + y).prod(1) < 8, 2, "4.5015487e-7", max_evaluations=2**17
    ),
    "a barrier that no draw hits": priced(
        fi.Barrier(fi.European(2.37052, 0.9887), 1.69767, "down-out", 12),
        BS(2.502, 0.1547, 0.0671, 0.0578),
        "0.2244205594",
    ),
    "two heavy tails": integral(lambda y: (5 * y[:, 0]).cosh(), 1, "268337.29"),
    "best of two wild assets": priced(own_best(10), BS([1, 1], 1.5), "1.9992"),
    "a sharp peak": integral(
        lambda y: (-(y - 1).square().sum(1) / 0.08).exp(), 8, "4.6745867e-8", max_evaluations=2**17
    ),
    "a narrow paraboloid": integral(
        lambda y: y[:, 0] > 0.15 * y[:, 1:].square().sum(1) - 3.5,
        60,
        "9.9032624e-4",
        max_evaluations=2**17,
    ),
    "a thin shell": integral(thin_shell, 5, "2.2402549e-7", max_evaluations=2**20),
    "own call's delta": risk(own_call(1), BS(100, 0.2, 0.05), delta="0.63683065"),
    "own long call's gamma": risk(own_call(30), BS(100, 0.25, 0.05), gamma="5.9748101e-4"),
    "gamma at correlation 0.999": risk(
        own_best(1), BS([100, 100], 0.3, 0.05, 0, 0.999), gamma="0.29734733"
    ),
    "gamma at correlation 0.99999": risk(
        own_best(1), BS([100, 100], 0.3, 0.05, 0, 0.99999), gamma="2.97354"
    ),
    "a vol shared with the model": risk(BridgedCall(_SHARING.vol), _SHARING, vega="13.8259"),
    "Heston far past Feller's bound": risk(
        fi.European(100, 1),
        fi.Heston(100, 0.04, 0.5, 0.04, 1, -0.9, 0.05),
        budget=2**16,
        theta="20.3546",
        v0="53.6437",
        xi="-2.1505",
    ),
    "time decay with fixed dates": risk(
        fi.Asian(100, 1, 4, average="geometric"), BS(100, 0.2, 0.05), time_decay="-8.128102"
    ),
    "20 seconds to expiry": priced(fi.Digital(100, 20 / 31536000), BS(100, 0.2), "0.49997"),
}
