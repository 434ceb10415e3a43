"""Random streams, and the map from random bits to normals."""

import math

import numpy as np
import torch
from torch import Tensor

from torchstrat.runtime import checks
from torchstrat.runtime.devices import CPU
from torchstrat.runtime.transforms import outside_transforms

_CHUNK = 2**19  # numbers converted at a time on the CPU, so that they stay in cache


def integer_dtype(dtype: torch.dtype) -> torch.dtype:
    """Return the signed integer type as wide as `dtype`."""
    return torch.int32 if dtype == torch.float32 else torch.int64


def bits_to_symmetric(bits: Tensor, out: Tensor) -> Tensor:
    """Map signed integers, in order, onto the open interval (-1, 1)."""
    below_one = 1 - torch.finfo(out.dtype).eps / 2
    return out.copy_(bits).mul_(below_one / 2 ** (8 * bits.element_size() - 1))


def symmetric_to_normals(levels: Tensor) -> Tensor:
    """Map [-1, 1] onto finite standard normals, in place."""
    below_one = 1 - torch.finfo(levels.dtype).eps / 2
    return levels.clamp_(-below_one, below_one).erfinv_().mul_(math.sqrt(2))


def bits_to_normals(bits: Tensor, out: Tensor) -> Tensor:
    """Map signed integers, in order, onto finite standard normals."""
    return bits_to_symmetric(bits, out).erfinv_().mul_(math.sqrt(2))


def seed_or_drawn(seed: int | None) -> int:
    """Return a `seed`, checked; or one from torch's generator, which `torch.manual_seed` fixes."""
    if seed is not None:
        return checks.count("seed", seed, least=0)
    with outside_transforms():
        return int(torch.randint(2**63 - 1, (), device="cpu"))


class Stream:
    """Random numbers that depend only on a seed and a key, such as (purpose, step, rank).

    An estimator therefore has no generator to save or roll back, only counters. On the CPU,
    NumPy's SFC64 supplies the bits: it is several times faster than torch's Mersenne twister,
    which would also keep only 32 bits of the key.
    """

    def __init__(self, seed: int, key: tuple[int, ...], device: torch.device = CPU) -> None:
        sequence = np.random.SeedSequence(seed, spawn_key=key)
        self.device = device
        self._host = np.random.SFC64(sequence)
        self._generator: torch.Generator | None = None
        if device.type not in ("cpu", "meta"):
            self._generator = torch.Generator(device).manual_seed(self.seed())

    def seed(self) -> int:
        """Return a seed for another stream."""
        return int(self._host.random_raw()) >> 1

    def bits(self, *shape: int, dtype: torch.dtype = torch.int64) -> Tensor:
        """Return integers with every bit random."""
        if self.device.type != "cpu":
            empty = torch.empty(shape, dtype=dtype, device=self.device)
            limits = torch.iinfo(dtype)
            return empty.random_(limits.min, limits.max, generator=self._generator)
        size = math.prod(shape)
        raw = self._host.random_raw(size * dtype.itemsize // 8 + 1)
        return torch.from_numpy(raw.view(f"i{dtype.itemsize}")[:size].reshape(shape))

    def uniforms(self, *shape: int, dtype: torch.dtype) -> Tensor:
        """Return uniforms on (-1, 1)."""
        out = torch.empty(shape, dtype=dtype, device=self.device)
        bits = self.bits(*shape, dtype=integer_dtype(dtype))
        return bits_to_symmetric(bits, out)

    def normals(self, *shape: int, dtype: torch.dtype) -> Tensor:
        """Return independent standard normals."""
        if self.device.type != "cpu":
            return torch.randn(shape, generator=self._generator, dtype=dtype, device=self.device)
        if math.prod(shape) <= _CHUNK:  # converted where they lie, which halves the memory touched
            bits = self.bits(*shape, dtype=integer_dtype(dtype))
            return bits_to_normals(bits, bits.view(dtype))
        out = torch.empty(shape, dtype=dtype, device=self.device)
        for chunk in out.view(-1).split(_CHUNK):
            bits_to_normals(self.bits(len(chunk), dtype=integer_dtype(dtype)), chunk)
        return out


def normal_cdf(x: Tensor) -> Tensor:
    """The normal CDF, accurate in the lower tail, where `torch.special.ndtr` returns 0."""
    return torch.erfc(x * -math.sqrt(0.5)) * 0.5


def normal_pdf(x: Tensor) -> Tensor:
    """The normal density."""
    return torch.exp(-0.5 * x * x) / math.sqrt(2 * math.pi)


def normal_quantile(level: Tensor) -> Tensor:
    """The inverse of the normal CDF. MPS has no kernel for it, so there it runs on the host."""
    if level.device.type == "mps":
        return torch.special.ndtri(level.cpu()).to(level.device)
    return torch.special.ndtri(level)


def drift_weights(along: Tensor, drift: Tensor) -> Tensor:
    """The Cameron-Martin weights `(draws,)`, given `along` = unshifted points @ drift."""
    return torch.exp(-0.5 * drift.square().sum() - along.to(drift.dtype))
