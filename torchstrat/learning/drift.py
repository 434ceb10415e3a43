"""The drift that minimises the second moment of importance sampling on a sample (Jourdain and
Lelong, Robust adaptive importance sampling for normal random vectors, 2009)."""

import torch
from torch import Tensor

from torchstrat.learning.allocation import effective_size, output_weights
from torchstrat.learning.evaluator import Evaluator
from torchstrat.learning.state import PilotState

_FULL_SPACE = 32  # dimensions, up to which the sample pins down every coordinate of the drift
_LEAST_SHRINKAGE = 0.1  # a drift that is mostly noise still shows a direction
_NEWTON_STEPS, _CONVERGED = 20, 1e-2  # the sample's own noise is larger than such a step


def fit_drift(f: Evaluator, state: PilotState) -> PilotState:
    """Find the drift that suits all outputs alike, unless one was given."""
    if state.change.drift is not None:
        return state._replace(drift=state.change.drift)
    assert state.change.baseline is not None
    excess = state.plain.values - state.change.baseline
    squares = excess.square() @ output_weights(excess.var(0))
    if not squares.any():
        return state
    return state._replace(drift=second_moment_drift(state.plain.points, squares))


def second_moment_drift(points: Tensor, squares: Tensor) -> Tensor:
    """Minimise |ν|²/2 + ln Σ `squares` exp(-ν·y), which is convex, by Newton's method.

    The `points` y are `(draws, dim)`. In many dimensions the result lies along their weighted
    mean, since the rest would be noise, and it is shrunk by that mean's own noise.
    """
    logs, dim, shrinkage, basis = squares.log(), points.shape[1], 1.0, None
    if dim > _FULL_SPACE:
        mean = logs.softmax(0) @ points
        noise = dim / effective_size(squares) / float(mean @ mean)
        shrinkage, basis = max(_LEAST_SHRINKAGE, 1 - noise / 2), mean[:, None] / mean.norm()
        points = points @ basis
    drift = torch.zeros_like(points[0])
    for _ in range(_NEWTON_STEPS):
        shares = (logs - points @ drift).softmax(0)
        centred = points - shares @ points
        hessian = centred.T @ (shares[:, None] * centred) + torch.ones_like(drift).diag()
        step = torch.linalg.solve(hessian, shares @ points - drift)
        drift = drift + step / step.norm().clamp(min=1)
        if step.norm() < _CONVERGED:
            break
    return shrinkage * (drift if basis is None else basis @ drift)
