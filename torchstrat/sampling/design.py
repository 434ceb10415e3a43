"""Replicated Sobol points under a plan, batch by batch."""

from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from torchstrat.runtime.integrand import Foldable, Integrand
from torchstrat.runtime.memory import Collector
from torchstrat.sampling.normals import Stream
from torchstrat.sampling.sobol import Sobol
from torchstrat.sampling.transform import Plan, Transform, Weights

_JITTER = 0.1  # its length: a jump moves past a few points even of a short sequence
_JITTERED = 4  # after a rotation, jumps can line up with the leading axes only
_WORTH_FOLDING = 2**19  # numbers in a step


def power_of_two(limit: float) -> int:
    """Return the largest power of two up to `limit`, and at least 1."""
    return 1 << max(int(limit).bit_length() - 1, 0)


class Design:
    """The points of `sobol` under `plan`, followed by `passive` plain normals.

    Any block can be built again, the same, from `seed`.
    """

    def __init__(self, sobol: Sobol, plan: Plan, passive: int, seed: int) -> None:
        self.sobol, self.passive, self.seed = sobol, passive, seed
        self._like = torch.empty(0, dtype=sobol.dtype, device=sobol.device)
        self.transform = Transform(plan, sobol.dim, self._like)
        self._jitter = None
        if plan.jitter:
            jitter = Stream(seed, ()).normals(sobol.replicates, 1, sobol.dim, dtype=torch.float64)
            moved = sobol.dim if plan.directions is None else min(sobol.dim, _JITTERED)
            jitter[..., moved:] = 0
            self._jitter = (
                (jitter * (_JITTER / max(moved, _JITTERED) ** 0.5)).to(sobol.dtype).to(sobol.device)
            )

    def block(self, replicates: range, start: int, size: int) -> tuple[Tensor, Weights]:
        """Return the points `(len(replicates) * size, dim)` and their weights."""
        latent, weights = self._latent(replicates, start, size)
        points = self.transform.points(latent)
        if self.passive:
            stream = Stream(self.seed, (replicates[0], start), points.device)
            plain = stream.normals(len(points), self.passive, dtype=points.dtype)
            points = torch.cat([points, plain], 1)
        return points, weights

    def evaluate(
        self, f: Integrand, replicates: range, start: int, size: int
    ) -> tuple[Tensor, Weights]:
        """Return f `(len(replicates) * size, outputs)`, replicate by replicate, with weights."""
        folded = None
        numbers = len(replicates) * size * self.sobol.dim
        worthwhile = not self.passive and numbers >= _WORTH_FOLDING
        if worthwhile and isinstance(f.f, Foldable) and f.f.dim == self.sobol.dim:
            folded = f.f._fold(self.transform.points, self._like)
        values, *ratios = (Collector(len(replicates) * size) for _ in range(3))
        for block in blocks(replicates, start, size, f.batch_size):
            points, weights = self.block(*block) if folded is None else self._latent(*block)
            f.batch(values, points, partial(self._points, *block), folded)
            del points  # so that the next block can take its memory
            for ratio, weight in zip(ratios, weights, strict=True):
                if weight is not None:
                    ratio.add(weight)
        joined = (None if w is None else r.joined() for r, w in zip(ratios, weights, strict=True))
        return values.joined(), Weights(*joined)

    def _points(self, replicates: range, start: int, size: int) -> Tensor:
        return self.block(replicates, start, size)[0]

    def _latent(self, replicates: range, start: int, size: int) -> tuple[Tensor, Weights]:
        which = slice(replicates.start, replicates.stop, replicates.step)
        jitter = None if self._jitter is None else self._jitter[which]
        return self.transform.latent(self.sobol.normals(which, start, size), jitter)


def blocks(replicates: range, start: int, size: int, rows: int) -> Iterator[tuple[range, int, int]]:
    """Cut `size` points of each replicate into aligned blocks of at most `rows` rows."""
    whole = size == power_of_two(size) and start % size == 0
    together = max(1, rows // size) if whole else 1
    for first in range(0, len(replicates), together):
        at = start
        while at < start + size:
            length = power_of_two(min(rows, start + size - at, at & -at or size))
            yield replicates[first : first + together], at, length
            at += length
