"""Steps on the set of orthonormal frames."""

import math

import torch
from torch import Tensor

FIRST_ANGLE = 0.15
_LARGEST_ANGLE = 0.5


def cosine_frame(dim: int, count: int) -> Tensor:
    """Return `(dim, count)` orthonormal cosines. The first is the paper's constant start."""
    position = (torch.arange(dim, dtype=torch.float64, device="cpu")[:, None] + 0.5) / dim
    frame = torch.cos(math.pi * position * torch.arange(count, device="cpu"))
    return frame / frame.norm(dim=0)


def retract(matrix: Tensor) -> Tensor:
    """Return the nearest orthonormal frame, U Vᵀ. U alone would flip signs and spin the frame."""
    on_host = matrix.device.type == "mps"  # which has no SVD
    u, _, vh = torch.linalg.svd(matrix.cpu() if on_host else matrix, full_matrices=False)
    return (u @ vh).to(matrix.device)


def largest_angle(old: Tensor, new: Tensor) -> Tensor:
    """Return the largest angle between matching unit columns."""
    apart = torch.linalg.vector_norm(new - old, dim=0)
    return torch.atan2(apart, torch.linalg.vector_norm(new + old, dim=0)).amax().mul_(2)


def self_tuned_move(
    gradient: Tensor, previous: Tensor, angles: Tensor, least: Tensor
) -> tuple[Tensor, Tensor]:
    """Normalise each column of `gradient`, and adapt its step from the `previous` one.

    A step grows while successive gradients agree, and shrinks, a little faster, when they do
    not. Only their directions are used, so the scale of f does not matter.

    Returns:
        The unit gradients, and the new angles `(columns,)`, no smaller than `least`.
    """
    unit = (gradient / torch.linalg.vector_norm(gradient, dim=0)).nan_to_num_(0.0, 0.0, 0.0)
    agreement = torch.linalg.vecdot(unit, previous, dim=0)
    factor = torch.nn.functional.leaky_relu(agreement.mul_(0.4), 1.75).exp_()
    return unit, factor.mul_(angles).clamp_(min=least).clamp_(max=_LARGEST_ANGLE)
