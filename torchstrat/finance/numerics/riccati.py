"""The moments of Heston's log-returns, from Riccati's equations (Heston, 1993).

The solution is written with exp(-dτ), so that its complex logarithm stays on the principal branch
(Albrecher, Mayer, Schoutens and Tistaert, 2007), and so that nothing divides by ξ.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

_SMALL = 1e-3  # below this, a series takes the place of a quotient that would cancel
_LEAST_KAPPA = 1e-12  # keeps a root away from 0, where it has no derivative


class Dynamics(NamedTuple):
    """dV = κ(θ - V) dt + ξ √V dW, and the correlation ρ of W with the price."""

    v0: Tensor
    kappa: Tensor
    theta: Tensor
    xi: Tensor
    rho: Tensor


def cumulant(dynamics: Dynamics, powers: Tensor, lengths: Tensor) -> Tensor:
    """Return ln E exp(Σ `powers` × log-returns), for a price with no carry.

    Both tensors are `(periods, ...)`, for periods of these `lengths` that follow each other from
    today. Real `powers` give infinity where the moment has exploded.
    """
    v0, kappa, theta, xi, rho = (x.reshape(()) for x in dynamics)
    kappa = kappa + _LEAST_KAPPA * (kappa == 0)
    level = slope = torch.zeros_like(powers[0] + 0j)
    finite = torch.ones_like(level, dtype=torch.bool)
    for power, length in zip(reversed(powers + 0j), reversed(lengths), strict=True):
        source, pull = power * (power - 1), kappa - rho * xi * power
        rate = (pull * pull - xi * xi * source).sqrt()
        # The stable root of the equation, by whichever formula does not cancel.
        reverts = pull.real >= 0
        larger = torch.where(reverts, pull + rate, pull - rate)
        root = torch.where(reverts, source / larger, larger / (xi * xi).clamp(min=1e-100))
        total = torch.where(reverts, larger, xi * xi * source / larger)
        span, decay = length * _decayed(rate * length), (-rate * length).exp()
        gap = (slope - root) * span
        divisor = decay + (total - slope * xi * xi) * span / 2
        level = level + root * length + gap * _log_ratio(gap * (xi * xi / 2), divisor)
        slope = (source * span + slope * (2 - total * span)) / (2 * divisor)
        if not powers.is_complex():  # the divisor must not have passed through 0
            turn = rate.imag * length / 2
            finite &= (turn.abs() < math.pi) & ((divisor * (1j * turn).exp()).real > 0)
    logs = kappa * theta * level + v0 * slope
    return logs if powers.is_complex() else logs.real.where(finite, torch.inf)


def _decayed(x: Tensor) -> Tensor:
    """Return (1 - exp(-x)) / x."""
    small = x.real.abs() + x.imag.abs() < _SMALL
    near, far = x * small, torch.where(small, 1, x)
    series = 1 - near * (1 / 2 - near * (1 / 6 - near * (1 / 24 - near / 120)))
    return torch.where(small, series, -(-far).expm1() / far)


def _log_ratio(x: Tensor, rest: Tensor) -> Tensor:
    """Return -ln(1 - x) / x, given the `rest` 1 - x."""
    small = x.real.abs() + x.imag.abs() < _SMALL
    near = x * small
    series = 1 + near * (1 / 2 + near * (1 / 3 + near * (1 / 4 + near / 5)))
    # On a CPU, these real ops are vectorised and take a sixth of the time of a complex logarithm.
    real, imag = rest.real.contiguous(), rest.imag.contiguous()
    log = torch.complex(torch.hypot(real, imag).log(), torch.atan2(imag, real))
    return torch.where(small, series, -log / torch.where(small, 1, x))
