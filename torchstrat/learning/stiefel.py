"""Steps on the set of orthonormal frames."""

import math

import torch
from torch import Tensor

FIRST_ANGLE = 0.15
_LARGEST_ANGLE = 0.5
_SMALLEST_ANGLE = 1e-5


def cosine_frame(dim: int, count: int) -> Tensor:
    """Return `(dim, count)` orthonormal cosines. The first is the paper's constant start."""
    position = (torch.arange(dim, dtype=torch.float64, device="cpu")[:, None] + 0.5) / dim
    frame = torch.cos(math.pi * position * torch.arange(count, device="cpu"))
    return frame / frame.norm(dim=0)


def retract(matrix: Tensor) -> Tensor:
    """Return the nearest orthonormal frame, U Vᵀ. U alone would flip signs and spin the frame."""
    u, _, vh = torch.linalg.svd(matrix, full_matrices=False)
    return u @ vh


def largest_angle(old: Tensor, new: Tensor) -> Tensor:
    """Return the largest angle between matching unit columns."""
    return 2 * ((new - old).norm(dim=0).amax() / 2).clamp(max=1).asin()


def self_tuned_move(gradient: Tensor, previous: Tensor, angles: Tensor) -> tuple[Tensor, Tensor]:
    """Normalise each column of `gradient`, and adapt its step from the `previous` one.

    A step grows while successive gradients agree and shrinks when they do not. Only directions
    of gradients are used, so the scale of f does not matter.

    Returns:
        The unit gradients and the new angles `(columns,)`.
    """
    unit = (gradient / gradient.norm(dim=0)).nan_to_num(0.0, 0.0, 0.0)
    agreement = (unit * previous).sum(0)
    factor = torch.exp(torch.where(agreement > 0, 0.4, 0.7) * agreement)
    return unit, (angles * factor).clamp(_SMALLEST_ANGLE, _LARGEST_ANGLE)
