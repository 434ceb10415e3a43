"""Random Bayesian evidences, with their exact logs."""

import math
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy import special, stats
from torch import distributions as laws

import torchstrat as ts
from studies.cases.known import Derived

Rng = np.random.Generator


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


EVIDENCES = {
    "log: linear regression": evidence,
    "log: unknown noise": evidence_with_unknown_noise,
    "log: several modes": evidence_with_modes,
    "log: walls and skews": skewed_evidence,
}
