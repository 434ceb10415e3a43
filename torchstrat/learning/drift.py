"""The drift that minimises the second moment of importance sampling (Jourdain and Lelong)."""

import torch
from torch import Tensor

_FULL_SPACE = 32  # up to here the sample pins down every coordinate of the drift


def effective_size(shares: Tensor) -> float:
    """Return how many equal weights the non-negative `shares` `(draws,)` are worth."""
    return float(torch.nan_to_num(shares.sum().square() / shares.square().sum()))


def second_moment_drift(points: Tensor, importance: Tensor, start: Tensor) -> Tensor:
    """Minimise |ν|²/2 + ln Σ importance exp(-ν·y), which is convex, by Newton's method.

    Args:
        points: The sample y, `(draws, dim)`.
        importance: f² times the likelihood ratio of the sample, `(draws,)`.
        start: The drift `(dim,)` that the sample was drawn with. In many dimensions the result
            lies in the span of this and the first step, since the rest would be noise.
    """
    logs, dim, shrink, basis = importance.log(), points.shape[1], 1.0, None
    if dim > _FULL_SPACE:
        shares = (logs - points @ start).softmax(0)
        step = shares @ points - start
        noise = dim / effective_size(shares)
        shrink = max(0.1, 1 - 0.5 * noise / max(float(step @ step), 1e-30))
        basis = torch.linalg.qr(torch.stack([step, start], 1) if start.any() else step[:, None]).Q
    reduced = points if basis is None else points @ basis
    drift = start if basis is None else start @ basis
    for _ in range(20):
        shares = (logs - reduced @ drift).softmax(0)
        mean = shares @ reduced
        centred = reduced - mean
        hessian = centred.T @ (shares[:, None] * centred)
        hessian.diagonal().add_(1)
        step = torch.linalg.solve(hessian, mean - drift)
        length = float(step.norm())
        drift = drift + step / max(1.0, length)
        if length < 1e-2:
            break
    return start.lerp(drift if basis is None else basis @ drift, shrink)
