"""A step that has a derivative."""

import math

import torch
from torch import Tensor


def smooth_step(x: Tensor) -> Tensor:
    """The logistic function, less the multiple of its second derivative that leaves its kernel
    with no variance. The bias is then of the fourth order in the width."""
    step = x.clamp(-30, 30).sigmoid()  # further out, subnormal numbers would be slow
    slope = torch.addcmul(step, step, step, value=-1)
    return torch.addcmul(step, slope, step - 0.5, value=math.pi**2 / 3)
