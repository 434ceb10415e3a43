"""Random losses, with their exact quantiles and expected shortfalls."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import integrate, signal, stats

import torchstrat as ts
from studies.cases.known import Derived

Rng = np.random.Generator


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


TAILS = {
    "`quantile`": partial(tail, shortfall=False),
    "`expected_shortfall`": partial(tail, shortfall=True),
    "either, with atoms": defaults,
    "either, with heavy tails": worst_claim,
}
