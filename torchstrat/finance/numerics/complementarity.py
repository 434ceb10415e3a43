"""One implicit stage of Kolmogorov's backward equation, with the right to exercise.

That is a complementarity problem, which policy iteration solves (Howard, 1960; Reisinger and Witte,
2012). The best policy is then held still for derivatives.

A boundary that jumped from node to node would make rho and vega converge unevenly. So the policy is
each node's distance s from the exercise region, in cells and at most 1. By smooth pasting, the
value there exceeds the payoff by u = g s² / c, where g is the cost of waiting for one stage and c
is the sum of the node's rates. That parabola, carried past the boundary, adds (1 - s)(g - c u / s)
/ 2 to the node's equation. The right s makes this term largest, as a policy should.
"""

from typing import TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import max_pool1d

from torchstrat.finance.numerics.finite_differences import solved

_MARGIN = 1e-12  # of the payoff, within which a node keeps its policy
_TOLERANCE = 0.05  # of a cell; the value is stationary in the policy, so it errs by the square
_TINY = 1e-100  # keeps a ratio finite where there is no variance, or no cost of waiting

Array = TypeVar("Array", Tensor, np.ndarray)


def best_stage(
    rates: Tensor, right: Tensor, paid: Tensor, cost: Tensor, policy: np.ndarray
) -> tuple[Tensor, np.ndarray]:
    """Return the values after one stage, and the best policy, from a guess at it.

    Args:
        rates: `(2, ..., nodes)`. No mass crosses an end, so all the rows make one system.
        right: The right side of the equation, `(..., nodes)`.
        paid: What exercise pays.
        cost: What waiting for one stage loses against that.
        policy: `(1, all the nodes)`.
    """
    shape, rates = right.shape, rates.reshape(2, -1)
    right, paid, cost = (x.expand(shape).reshape(1, -1) for x in (right, paid, cost))
    # A kink of the payoff has a large cost at one node, but no smooth pasting.
    tensors = rates, right, paid, (-max_pool1d(-cost, 3, 1, 1)).relu()
    # Small arrays are several times faster in numpy.
    moves, sides, worth, loss = (x.detach().numpy() for x in tensors)
    (down, up), total = moves, moves.sum(0)
    start, margin = sides - (1 + total) * worth, _MARGIN * (1 + total) * abs(worth)
    scale, curvature = loss + _TINY, 2 + 4 / (total + _TINY)
    for _ in range(len(total)):
        held, side = map(torch.from_numpy, _system(moves, sides, worth, loss, policy))
        values = solved(held, side, False)
        solution, gain = values.numpy(), start + np.copysign(margin, policy - 0.5)
        gain[:, 1:] += down[1:] * solution[:, :-1]
        gain[:, :-1] += up[:-1] * solution[:, 1:]
        # With u = g s² / c and its neighbours held still, a node's equation is a quadratic in s.
        constant = np.maximum(gain / scale + 0.5, 0)
        root = 2 * constant / (1 + np.sqrt(1 + curvature * constant))
        better = np.where(worth > 0, np.minimum(root, 1), 1)
        if abs(better - policy).max() < _TOLERANCE:
            break
        policy = better
    if torch.is_grad_enabled() and any(x.requires_grad for x in tensors):
        values = solved(*_system(*tensors, torch.from_numpy(policy)), False)
    return values.view(shape), policy


def _system(
    rates: Array, right: Array, paid: Array, cost: Array, policy: Array
) -> tuple[Array, Array]:
    """Return the rates and the right side of a stage under this `policy`."""
    rest = (1 - policy) / 2
    waits = policy / (policy + _TINY + rates.sum(0) * rest)
    return rates * waits, paid + waits * (right + cost * rest - paid)
