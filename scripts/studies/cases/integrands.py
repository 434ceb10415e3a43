"""Integrands outside finance whose expectations are known."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import integrate, special, stats
from torch import Tensor


class Known(NamedTuple):
    """A function of `dim` standard normals and its expectation."""

    f: Callable[[Tensor], Any]
    dim: int
    value: float


def keister(dim: int) -> Known:
    """Keister's cos|y/√2|, without its factor π^(dim/2)."""
    value = stats.chi(dim).expect(lambda r: math.cos(r / math.sqrt(2)), epsabs=1e-14, epsrel=1e-13)
    return Known(lambda y: (y.norm(dim=1) / math.sqrt(2)).cos(), dim, value)


def genz(family: str, dim: int) -> Known:
    """One of Genz's six families on the unit cube, reached through the normal CDF."""
    difficulty = {
        "oscillatory": 9.0,
        "product peak": 7.25,
        "corner peak": 1.85,
        "gaussian": 7.03,
        "continuous": 20.4,
        "discontinuous": 4.3,
    }[family]
    rng = np.random.default_rng(dim)
    c, w = rng.uniform(0.1, 1, dim), rng.uniform(0.2, 0.8, dim)
    c *= difficulty / c.sum()
    if family == "oscillatory":
        value = math.cos(2 * math.pi * w[0] + c.sum() / 2) * np.prod(np.sinc(c / (2 * math.pi)))
    elif family == "product peak":
        value = np.prod((np.arctan(c * (1 - w)) + np.arctan(c * w)) / c)
    elif family == "corner peak":  # (1 + s)^-(dim + 1) is a Laplace transform of the gamma law
        value = integrate.quad(
            lambda t: stats.gamma.pdf(t, dim + 1) * np.prod(special.exprel(-c * t)),
            0,
            10 * dim + 60,
            epsabs=0,
            epsrel=1e-13,
        )[0]
    elif family == "gaussian":
        value = np.prod(
            (special.erf(c * (1 - w)) + special.erf(c * w)) * math.sqrt(math.pi) / (2 * c)
        )
    elif family == "continuous":
        value = np.prod((2 - np.exp(-c * w) - np.exp(-c * (1 - w))) / c)
    else:
        value = np.prod(np.expm1(c * np.concatenate([w[:2], np.ones(dim - 2)])) / c)

    def f(y: Tensor) -> Tensor:
        x, a, u = torch.erfc(-y / math.sqrt(2)) / 2, y.new_tensor(c), y.new_tensor(w)
        if family == "oscillatory":
            return torch.cos(2 * math.pi * u[0] + x @ a)
        if family == "product peak":
            return (1 + (a * (x - u)) ** 2).prod(1).reciprocal()
        if family == "corner peak":
            return (1 + x @ a) ** -(dim + 1)
        if family == "gaussian":
            return torch.exp(-((x - u) ** 2) @ a**2)
        if family == "continuous":
            return torch.exp(-(x - u).abs() @ a)
        return torch.exp(x @ a) * (x[:, :2] < u[:2]).all(1)

    return Known(f, dim, float(value))


def orthant(dim: int) -> Known:
    """The chance that `dim - 1` normals with correlation 1/2 are all positive."""
    return Known(lambda y: (y[:, 1:] + y[:, :1] > 0).all(1), dim, 1 / dim)


def half_space(dim: int, level: float) -> Known:
    """The chance that an oblique coordinate passes `level`."""
    normal = np.random.default_rng(dim).normal(size=dim)
    normal /= np.linalg.norm(normal)
    return Known(lambda y: y @ y.new_tensor(normal) > level, dim, float(stats.norm.sf(level)))


def first_coordinate(dim: int, level: float) -> Known:
    """The chance that the first coordinate passes `level`."""
    return Known(lambda y: y[:, 0] > level, dim, float(stats.norm.sf(level)))


def network(dim: int, width: int = 32) -> Known:
    """A ReLU network with one hidden layer and random weights."""
    rng = np.random.default_rng(dim)
    inner, bias, outer = (
        rng.normal(size=(dim, width)) / math.sqrt(dim),
        *rng.normal(size=(2, width)),
    )
    scale = np.linalg.norm(inner, axis=0)
    value = outer @ (bias * stats.norm.cdf(bias / scale) + scale * stats.norm.pdf(bias / scale))
    return Known(
        lambda y: (y @ y.new_tensor(inner) + y.new_tensor(bias)).relu() @ y.new_tensor(outer),
        dim,
        float(value),
    )


def in_numpy(dim: int) -> Known:
    """A damped wave written in NumPy, which autograd cannot follow."""
    a = 1 / np.arange(1, dim + 1)

    def f(y: Tensor) -> np.ndarray:
        x = y.cpu().numpy()
        return np.cos(x @ a.astype(x.dtype)) + x[:, -1] ** 2

    return Known(f, dim, math.exp(-a @ a / 2) + 1)


def lognormal(dim: int, sigma: float) -> Known:
    """exp(σ Z - σ²/2) for the normalised sum Z: heavy-tailed as σ grows."""
    return Known(lambda y: (y.sum(1) * (sigma / math.sqrt(dim)) - sigma**2 / 2).exp(), dim, 1.0)


def general_suite() -> dict[str, Known]:
    """The integrands on which `auto` is compared with plain Sobol points."""
    return {
        "Keister": keister(9),
        "Genz oscillatory": genz("oscillatory", 10),
        "Genz product peak": genz("product peak", 2),
        "Genz corner peak": genz("corner peak", 5),
        "Genz Gaussian": genz("gaussian", 4),
        "Genz continuous": genz("continuous", 20),
        "Genz discontinuous": genz("discontinuous", 8),
        "orthant": orthant(10),
        "rare event, 3e-7": half_space(50, 5.0),
        "ReLU network": network(100),
        "NumPy wave": in_numpy(30),
        "lognormal": lognormal(500, 1.0),
    }
