"""Sobol points for each problem of a batch."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstrat.sampling.normals import Stream
from torchstrat.sampling.sobol import Sobol
from torchstrat.sampling.transform import ChangeOfVariables, Transform

_STRETCH, _STRETCHED = 1.3, 2  # of the leading directions
_STREAM = (1, 1, 1, 3)  # no estimator's key is so long


class Points:
    """All the problems share one scrambled sequence, along these `directions`. Each shifts it at
    random, so their errors are independent.

    Args:
        length: The most points that a problem may take, a power of two.
        smooth: The integrand is, so Sobol points gain from wider tails on the first directions.
    """

    def __init__(
        self,
        seed: int,
        dim: int,
        directions: Tensor | None,
        length: int,
        like: Tensor,
        smooth: bool,
    ) -> None:
        stream, stretch = Stream(seed, _STREAM), None
        if directions is not None:
            directions = pad(directions, (0, 0, 0, dim - len(directions)))
        if directions is not None and smooth:
            stretch = directions.new_full((min(directions.shape[1], _STRETCHED),), _STRETCH)
        self._keys = stream.bits(dim).numpy().view(np.uint64)
        self._sobol = Sobol(stream, 1, dim, length, like.device, like.dtype)
        self._transform = Transform(ChangeOfVariables(directions, stretch=stretch), dim, like)

    def __call__(self, rows: Tensor, start: int, size: int) -> tuple[Tensor, Tensor]:
        """Return points `start` to `start + size` of some `rows`, `(rows × size, dim)`, and their
        weights."""
        normals = self._sobol.normals(slice(None), start, size, self._shifts(rows))
        latent, weights = self._transform.latent(normals, None)
        ratio = weights.product()
        ratio = latent.new_ones(len(latent)) if ratio is None else ratio[:, 0]
        return self._transform.points(latent, by_column=True), ratio

    def _shifts(self, rows: Tensor) -> Tensor:
        """They depend on a row's number alone, by Steele, Lea and Flood's SplitMix."""
        words = self._keys + rows.numpy().astype(np.uint64)[:, None] * np.uint64(0x9E3779B97F4A7C15)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            words = (words ^ (words >> np.uint64(shift))) * np.uint64(factor)
        return torch.from_numpy(words.view(np.int64))
