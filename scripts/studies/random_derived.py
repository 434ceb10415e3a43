"""Random evidences, failure probabilities, tails and functions of estimates, with exact values."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import integrate, signal, special, stats
from torch import distributions as laws

import torchstrat as ts
from studies.differenced import Judged
from torchstrat import finance as fi

Rng = np.random.Generator


class Derived(NamedTuple):
    """`run` takes the arguments of `integrate`. The `truth` may be off by its `slack`."""

    run: Callable[..., ts.Estimate]
    truth: Any
    slack: Any = 1e-10

    def judged(self, options: dict[str, Any]) -> Judged:
        """Return the estimate, the truth and the slack."""
        truth, slack = (torch.as_tensor(x, dtype=torch.float64) for x in self[1:])
        return {"value": (self.run(dtype=torch.float64, **options), truth, slack)}


def _regression(rng: Rng, dim: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """Return correlated regressors, observations, the prior's covariance and the noise."""
    count, noise, rho = (
        int(rng.integers(100, 600)),
        10 ** rng.uniform(-1.3, 0.3),
        rng.uniform(0, 0.97),
    )
    distances = abs(np.subtract.outer(*[np.arange(dim)] * 2))
    inputs = rng.normal(size=(count, dim)) @ np.linalg.cholesky(rho**distances).T
    weights = rng.normal(size=dim) * rng.uniform(0.5, 4)
    return (
        inputs,
        inputs @ weights + noise * rng.normal(size=count),
        rng.uniform(0, 0.6) ** distances,
        noise,
    )


def _squares(inputs: np.ndarray, observed: np.ndarray, weights: Any) -> Any:
    return (weights @ weights.new_tensor(inputs.T) - weights.new_tensor(observed)).square().sum(1)


def evidence(rng: Rng) -> Derived:
    """A linear regression. One in three is written in NumPy, and so has no gradients."""
    inputs, observed, prior, noise = _regression(rng, int(rng.integers(5, 31)))
    count, opaque = len(observed), rng.random() < 1 / 3

    def likelihood(weights: Any) -> Any:
        squares = _squares(inputs, observed, weights)
        logs = squares / (-2 * noise**2) - count * math.log(2 * math.pi * noise**2) / 2
        return logs.detach().cpu().numpy() if opaque else logs

    f = ts.with_inputs(likelihood, stats.multivariate_normal(0 * prior[0], prior))
    marginal = stats.multivariate_normal(cov=inputs @ prior @ inputs.T + noise**2 * np.eye(count))
    return Derived(partial(ts.integrate, f, log=True), marginal.logpdf(observed), 1e-7)


def evidence_with_unknown_noise(rng: Rng) -> Derived:
    """The noise has an inverse gamma prior, so the posterior is Student's."""
    inputs, observed, prior, _ = _regression(rng, int(rng.integers(2, 21)))
    count, (shape, scale) = int(rng.integers(15, 100)), rng.uniform(1, 4, 2)
    inputs, observed = inputs[:count], observed[:count]

    def likelihood(x: Any) -> Any:
        squares = _squares(inputs, observed, x[:, 1:] * x[:, :1].sqrt())
        return squares / (-2 * x[:, 0]) - count * (2 * math.pi * x[:, 0]).log() / 2

    weights = laws.MultivariateNormal(torch.tensor(0 * prior[0]), torch.tensor(prior))
    f = ts.with_inputs(likelihood, [laws.InverseGamma(*torch.tensor([shape, scale])), weights])
    spread = scale / shape * (inputs @ prior @ inputs.T + np.eye(count))
    truth = stats.multivariate_t(shape=spread, df=2 * shape).logpdf(observed)
    return Derived(partial(ts.integrate, f, log=True), truth, 1e-8)


def evidence_with_modes(rng: Rng) -> Derived:
    """Two or three narrow normal peaks, on a level of any size."""
    dim, count, level = int(rng.integers(1, 11)), int(rng.integers(2, 4)), rng.normal() * 1e3
    centres, width = rng.normal(size=(count, dim)), 10 ** rng.uniform(-2, -0.5)
    offsets = level + (centres**2).sum(1) / 2 + rng.normal(size=count)

    def f(y: Any) -> Any:
        distances = (y[:, None] - y.new_tensor(centres)).square().sum(2)
        return (y.new_tensor(offsets) - distances / (2 * width**2)).logsumexp(1)

    masses = offsets - (centres**2).sum(1) / (2 + 2 * width**2) - dim / 2 * math.log(1 + width**-2)
    return Derived(partial(ts.integrate, f, dim, log=True), special.logsumexp(masses))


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


def skewed_evidence(rng: Rng) -> Derived:
    """Along each of a few oblique axes, the posterior has a wall, a kink, a skew or heavy tails."""
    shapes = (
        lambda x: 10 * torch.nn.functional.logsigmoid(x),
        lambda x: -x.abs(),
        lambda x: 2 * x - x.clamp(max=20).exp(),
        lambda x: -2 * (x * x / 3).log1p(),
        lambda x: (x.clamp(min=1e-30).log() - x).where(x > 0, -math.inf),
    )
    count, grid = int(rng.integers(1, 7)), torch.linspace(-9, 9, 2**20, dtype=torch.float64)
    axes = torch.tensor(np.linalg.qr(rng.normal(size=(count + rng.integers(8), count)))[0])
    kinds, centres = rng.integers(len(shapes), size=count), rng.uniform(-2.5, 2.5, count)
    widths = 10 ** rng.uniform(-2.3, -0.5, count) * rng.choice([-1, 1], count)

    def along(index: int, z: Any) -> Any:
        return shapes[kinds[index]]((z - centres[index]) / widths[index])

    def f(y: Any) -> Any:
        return sum(along(*x) for x in enumerate((y @ axes.to(y)).T))

    def exact(z: Any) -> float:
        level = math.log((z[1] - z[0]) / math.sqrt(2 * math.pi))
        return sum(float((along(i, z) - z * z / 2).logsumexp(0)) + level for i in range(count))

    truth = exact(grid)
    slack = abs(truth - exact(grid[::2])) + 1e-9
    return Derived(partial(ts.integrate, f, len(axes), log=True), truth, slack)


def failure(rng: Rng) -> Derived:
    """A load of any law exceeds a lognormal resistance, which is a product of several factors."""
    (own, load), count, spread = _pair(rng), int(rng.integers(1, 6)), rng.uniform(0.03, 0.3)
    median = load.isf(10 ** rng.uniform(-10, -3))
    factor = laws.LogNormal(*torch.tensor([0, spread / count**0.5], dtype=torch.float64))
    f = ts.with_inputs(lambda x: x[:, 0] > median * x[:, 1:].prod(1), [own, *[factor] * count])
    z = np.linspace(-12, 12, 24001)
    truth = integrate.simpson(stats.norm.pdf(z) * load.sf(median * np.exp(spread * z)), x=z)
    return Derived(partial(ts.integrate, f), truth, 1e-7 * truth)


class Loss(NamedTuple):
    """A sum of independent terms. `parts` maps normals `(draws, dim)` to them, and `axes` turns the
    normals first, so that no term has an axis of its own."""

    parts: Callable[[Any], Any]
    axes: Any

    def __call__(self, y: Any) -> Any:
        return self.parts(y @ self.axes.to(y)).sum(1)

    def exact(self, level: float, cells: int = 2**16) -> tuple[float, float]:
        """Return the quantile and the shortfall, by convolving the terms' laws on a lattice."""
        z = np.linspace(-9, 9, 8 * cells + 1)
        chances = stats.norm.pdf(z) * (z[1] - z[0])
        values = self.parts(torch.tensor(z)[:, None].expand(-1, len(self.axes))).numpy().T
        lows, near = values.min(1), abs(z) < 5.5
        mean = values @ chances
        top = (mean - lows).sum() + 1.5 * np.linalg.norm(values[:, near].max(1) - mean)
        gap, law = top / cells, np.ones(1)
        for places in (values - lows[:, None]) / gap:
            cell, share = np.divmod(places.clip(max=cells + 1), 1)  # which keeps each term's mean
            own = sum(
                np.bincount(cell.astype(int) + k, chances * x, cells + 3)
                for k, x in enumerate([1 - share, share])
            )
            law = signal.fftconvolve(law, own)[:cells]
        points = lows.sum() + gap * np.arange(cells)
        found = np.interp(level, np.maximum.accumulate(law.cumsum()), points + gap / 2)
        return found, found + (mean.sum() - found + law @ (found - points).clip(min=0)) / (
            1 - level
        )


def loss(rng: Rng, kind: str) -> Loss:
    """Return `"lognormals"`, a `"quadratic form"`, or an `"option book"` on independent assets."""
    dim = int(rng.integers(2, 13))
    a, b, c = torch.tensor(rng.uniform(0.2, 1, (3, dim)))

    def book(z: Any) -> Any:
        """Short calls and puts, with a month left, less a hedge."""
        logs = (b * 0.15).to(z) * z
        d = (logs - 0.2 * (c.to(z) - 0.6)) / 0.08
        strikes = (0.2 * (c.to(z) - 0.6)).exp()
        calls = logs.exp() * torch.special.ndtr(d + 0.04) - strikes * torch.special.ndtr(d - 0.04)
        return 100 * a.to(z) * (calls - 0.2 * logs.exp())

    parts = {
        "lognormals": lambda z: a.to(z) * (0.6 * b.to(z) * z).exp(),
        "quadratic form": lambda z: a.to(z) ** 2 * (z + b.to(z)).square(),
        "option book": book,
    }
    return Loss(parts[kind], torch.tensor(np.linalg.qr(rng.normal(size=(dim, dim)))[0]))


LOSSES = ("lognormals", "quadratic form", "option book")


def tail(rng: Rng, shortfall: bool) -> Derived:
    f = loss(rng, LOSSES[rng.integers(3)])
    levels = 1 - 10 ** rng.uniform(-4.3, -1, rng.integers(1, 3))
    rough, truths = (np.array([f.exact(x, n)[shortfall] for x in levels]) for n in (2**14, 2**15))
    estimator = ts.expected_shortfall if shortfall else ts.quantile
    return Derived(partial(estimator, f, len(f.axes), level=levels), truths, abs(rough - truths))


def worst_claim(rng: Rng) -> Derived:
    """The largest of a few claims, in any unit. Their law has heavy tails, or is bounded."""
    count, shape, unit = int(rng.integers(1, 7)), rng.uniform(1.3, 4), 10 ** rng.uniform(-6, 6)
    kind = (stats.pareto, stats.t, stats.lognorm, stats.loglaplace, stats.powerlaw)[rng.integers(5)]
    law, chance = kind(shape, unit * rng.choice([0, 100]), unit), 10 ** rng.uniform(-5, -1)
    f, shortfall = ts.with_inputs(lambda x: x.amax(1), [law] * count), bool(rng.integers(2))

    def beyond(depth: float) -> float:
        """Return the loss that is passed with the chance times exp(-`depth`)."""
        return law.isf(-math.expm1(math.log1p(-chance * math.exp(-depth)) / count))

    truth, slack = beyond(0), 1e-10 * unit
    if shortfall:
        truth, slack = integrate.quad(lambda x: beyond(x) * math.exp(-x), 0, 120, epsabs=0)
    estimator = ts.expected_shortfall if shortfall else ts.quantile
    return Derived(partial(estimator, f, level=1 - chance), truth, slack + 1e-10 * abs(truth))


def defaults(rng: Rng) -> Derived:
    """The number of defaults in Vasicek's model, which is all atoms."""
    names, rho, chance = int(rng.integers(5, 40)), rng.uniform(0.1, 0.6), 10 ** rng.uniform(-3, -1)
    edge, level, z = (
        stats.norm.ppf(chance),
        1 - 10 ** rng.uniform(-4, -1.5),
        np.linspace(-9, 9, 3601),
    )
    given = stats.norm.cdf((edge - rho**0.5 * z) / (1 - rho) ** 0.5)
    counts = np.arange(names + 1)
    law = integrate.simpson(stats.binom.pmf(counts[:, None], names, given) * stats.norm.pdf(z), x=z)
    found, shortfall = np.searchsorted(law.cumsum(), level), bool(rng.integers(2))

    def f(y: Any) -> Any:
        return (rho**0.5 * y[:, :1] + (1 - rho) ** 0.5 * y[:, 1:] < edge).sum(1)

    estimator = ts.expected_shortfall if shortfall else ts.quantile
    truth = found + shortfall * law @ (counts - found).clip(min=0) / (1 - level)
    return Derived(partial(estimator, f, names + 1, level=level), float(truth))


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
    d = np.log(forwards / strikes) / variance**0.5 + variance**0.5 / 2
    exact = forwards * stats.norm.cdf(d) - np.array(strikes) * stats.norm.cdf(d - variance**0.5)

    def run(**options: Any) -> ts.Estimate:
        return fi.price(book, models, **options).map(lambda x: x.flatten()[1:3] - x[0, 0])

    return Derived(run, exact.flatten()[1:3] - exact[0, 0], 1e-13)


DERIVED = {
    "log: linear regression": evidence,
    "log: unknown noise": evidence_with_unknown_noise,
    "log: several modes": evidence_with_modes,
    "log: walls and skews": skewed_evidence,
    "`with_inputs`: failure": failure,
    "`quantile`": partial(tail, shortfall=False),
    "`expected_shortfall`": partial(tail, shortfall=True),
    "either, with atoms": defaults,
    "either, with heavy tails": worst_claim,
    "`map`: ratios": ratio,
    "`map`: differences": difference,
}
