"""Latin hypercubes of normals (McKay, Beckman and Conover, 1979)."""

import torch
from torch import Tensor

from torchstrat.sampling.normals import Stream, symmetric_to_normals


def latin_normals(stream: Stream, cubes: int, size: int, dim: int, dtype: torch.dtype) -> Tensor:
    """Return independent Latin hypercubes, `(cubes * size, dim)`, one after another."""
    cell = _permutations(stream, dim * cubes, size).to(dtype).view(dim, cubes * size)
    jitter = stream.uniforms(dim, cubes * size, dtype=dtype)
    return symmetric_to_normals(jitter.add_(cell, alpha=2).add_(1 - size).div_(size)).T


def _permutations(stream: Stream, count: int, size: int) -> Tensor:
    keys = stream.bits(count, size)
    if keys.device.type != "cpu":
        return keys.argsort(1)
    # With the index in the low bits, NumPy's SIMD sort does the work of a far slower argsort.
    mask = (1 << size.bit_length()) - 1
    keys.bitwise_and_(~mask).bitwise_or_(torch.arange(size, device=keys.device))
    keys.numpy().sort(axis=1)
    return keys.bitwise_and_(mask)
