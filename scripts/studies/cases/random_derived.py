"""The sweep beyond the mean, with its random failure probabilities and functions of estimates."""

import math
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy import integrate, stats
from torch import distributions as laws

import torchstrat as ts
from studies.cases.known import Derived
from studies.cases.random_evidences import EVIDENCES
from studies.cases.random_losses import TAILS
from studies.oracles.black_scholes import black
from torchstrat import finance as fi

Rng = np.random.Generator


def _pair(rng: Rng) -> tuple[Any, Any]:
    """Return a law for the library, from torch or from SciPy, and SciPy's."""
    a, b = rng.uniform(0.7, 3, 2)
    x, y = torch.tensor([a, b])
    pairs = [
        (laws.LogNormal(x, y / 4), stats.lognorm(b / 4, scale=math.exp(a))),
        (laws.Weibull(x, y), stats.weibull_min(b, scale=a)),
        (laws.Gumbel(x, y), stats.gumbel_r(a, b)),
        (laws.Gamma(x, y), stats.gamma(a, scale=1 / b)),
        (laws.Pareto(x, y), stats.pareto(b, scale=a)),
        (laws.Laplace(x, y), stats.laplace(a, b)),
    ]
    own, exact = pairs[rng.integers(len(pairs))]
    return own if rng.random() < 0.7 else exact, exact


def failure(rng: Rng) -> Derived:
    """A load of any law exceeds a lognormal resistance, which is a product of several factors."""
    (own, load), count, spread = _pair(rng), int(rng.integers(1, 6)), rng.uniform(0.03, 0.3)
    median = load.isf(10 ** rng.uniform(-10, -3))
    factor = laws.LogNormal(*torch.tensor([0, spread / count**0.5], dtype=torch.float64))
    f = ts.with_inputs(lambda x: x[:, 0] > median * x[:, 1:].prod(1), [own, *[factor] * count])
    z = np.linspace(-12, 12, 24001)
    truth = integrate.simpson(stats.norm.pdf(z) * load.sf(median * np.exp(spread * z)), x=z)
    return Derived(partial(ts.integrate, f), truth, 1e-7 * truth)


def ratio(rng: Rng) -> Derived:
    """A mean under an exponential tilt, or a variance, from outputs that share their draws."""
    dim, method = int(rng.integers(1, 20)), rng.choice(["auto", "plain", "latin", "stratified"])
    a, b = rng.normal(size=(2, dim)) / dim**0.5 * 0.7

    def f(y: Any) -> Any:
        tilt, x = (y @ y.new_tensor(a)).exp(), y @ y.new_tensor(b)
        return torch.stack([tilt, tilt * x, tilt * x * x], 1)

    def run(**options: Any) -> ts.Estimate:
        found = ts.integrate(f, dim, method=str(method), **options)
        return found.map(lambda m: torch.stack([m[1] / m[0], m[2] / m[0] - (m[1] / m[0]) ** 2]))

    return Derived(run, [a @ b, b @ b], 1e-13)


class Call(fi.Option):
    """A call on a geometric average, which the library does not know to be one."""

    def __init__(self, strike: float, dates: int) -> None:
        super().__init__(1, dates)
        self.level = strike

    def forward(self, prices: Any) -> Any:
        return (prices[:, :, 0].log().mean(1).exp() - self.level).relu()


def difference(rng: Rng) -> Derived:
    """Of two close scenarios, and of two close trades."""
    dates, vol, strike, bump = int(rng.integers(1, 13)), *rng.uniform([0.1, 85, -4], [0.5, 115, -1])
    strikes, spots = (strike, strike * (1 + 10**bump)), (100, 100 * (1 + 10**bump))
    book, models = [Call(x, dates) for x in strikes], [fi.BlackScholes(x, vol) for x in spots]
    variance = vol**2 * (dates + 1) * (2 * dates + 1) / (6 * dates**2)
    forwards = np.array(spots)[:, None] * math.exp(
        variance / 2 - vol**2 * (dates + 1) / (4 * dates)
    )
    exact = black(torch.tensor(forwards), variance**0.5, torch.tensor(strikes), 1)

    def run(**options: Any) -> ts.Estimate:
        return fi.price(book, models, **options).map(lambda x: x.flatten()[1:3] - x[0, 0])

    return Derived(run, exact.flatten()[1:3] - exact[0, 0], 1e-13)


DERIVED = {
    **EVIDENCES,
    "`with_inputs`: failure": failure,
    **TAILS,
    "`map`: ratios": ratio,
    "`map`: differences": difference,
}
