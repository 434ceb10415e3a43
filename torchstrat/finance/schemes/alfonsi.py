"""Alfonsi's second-order splitting of the Heston model, for ξ² ≤ 4κθ."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchstrat.finance.numerics.riccati import Dynamics
from torchstrat.finance.schemes.loop import Fields
from torchstrat.finance.schemes.quadratic_exponential import decayed
from torchstrat.finance.schemes.stochastic_variance import Moves
from torchstrat.runtime.devices import cast


class Prepared(NamedTuple):
    """Each is `(steps, 1)`. Half a step of the drift takes V to `inflow` + `decay` V, and the noise
    adds `kick` to its root. The log-return's mean is `level` + `first` V + `second` V'."""

    decay: Tensor
    inflow: Tensor
    kick: Tensor
    level: Tensor
    first: Tensor
    second: Tensor
    own: Tensor
    half: Tensor


def prepare(dynamics: Dynamics, lengths: Tensor, like: Tensor) -> Prepared:
    """Return that of steps with these `lengths` `(steps,)`, placed like `like`."""
    _, kappa, theta, xi, rho = dynamics
    inflow = (kappa * theta - xi * xi / 4).clamp(min=0) * decayed(kappa, lengths / 2)
    half = (rho * kappa / xi - 0.5) * lengths / 2
    columns = (
        *(torch.exp(-kappa * lengths / 2), inflow, xi * lengths.sqrt() / 2),
        *(-rho * kappa * theta / xi * lengths, half - rho / xi, half + rho / xi),
        *((1 - rho * rho) * lengths, lengths / 2),
    )
    return Prepared(*cast(torch.stack(columns), like)[:, :, None])


def step(constants: tuple[Tensor, Tensor], fields: Fields, kicks: Tensor) -> tuple[Fields, Fields]:
    """Step the `"variance"` `(draws,)`, given the `decay` and the `inflow`."""
    decay, inflow = constants
    root = (fields["variance"] * decay).add_(inflow).sqrt() + kicks
    return {"variance": (root.square() * decay).add_(inflow)}, {}


def moves(prepared: Prepared, before: Tensor, after: Tensor, coins: Tensor, whole: bool) -> Moves:
    """Return those of steps between these variances `(steps, draws)`. A coin's sign says whether
    the price's own noise comes before the variance's move or after it."""
    mean = (prepared.first * before).addcmul_(prepared.second, after).add_(prepared.level)
    variance = prepared.own * torch.where(coins > 0, before, after)
    return Moves(mean, variance, (before + after) * prepared.half if whole else None, after)
