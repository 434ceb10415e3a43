"""Replicated Sobol points under a change of variables, batch by batch."""

import copy
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchstrat.runtime.devices import cast
from torchstrat.runtime.hints import Function
from torchstrat.runtime.integrand import Integrand
from torchstrat.runtime.memory import Collector, power_of_two
from torchstrat.runtime.precision import wide_dtype
from torchstrat.sampling.mixture import Sampler
from torchstrat.sampling.normals import Stream
from torchstrat.sampling.sobol import Sobol
from torchstrat.sampling.transform import ChangeOfVariables, Transform, Weights

_JITTER = 0.1  # its length: a jump moves past a few points even of a short sequence
_JITTERED = 4  # after a rotation, jumps can line up with the leading axes only
_NEAR_ORIGIN = 0.01  # at the origin itself, prices may tie
_WORTH_FOLDING = 2**19  # numbers in a step


class Block(NamedTuple):
    """Points `start` to `start + size` of some replicates."""

    replicates: range
    start: int
    size: int

    @property
    def rows(self) -> int:
        """The number of points."""
        return len(self.replicates) * self.size

    def cut(self, rows: int) -> "tuple[Block, list[Block]]":
        """Return a first block of at most `rows` rows, aligned as Sobol points need, and the
        blocks that are left, in order."""
        replicates, start, size = self
        length = power_of_two(min(rows, size, start & -start or size))
        count = max(1, rows // size) if length == size else 1
        left = [
            Block(replicates[:count], start + length, size - length),
            Block(replicates[count:], start, size),
        ]
        return Block(replicates[:count], start, length), [x for x in left if x.rows]

    def parts(self, rows: int) -> "Iterator[Block]":
        """Yield blocks of at most `rows` rows that make up this one, in order."""
        left = [self]
        while left:
            block, left[:1] = left[0].cut(rows)
            yield block


class Batch(NamedTuple):
    """A part of a cubature rule.

    Attributes:
        points: `(draws, dim)`.
        weights: `(draws,)`.
        mass: This part's share `()` of a total whose mean is 1, and whose error scales the sum.
        draws: How many of the points are random.
    """

    points: Tensor
    weights: Tensor
    mass: Tensor
    draws: int


def sobol_width(change: ChangeOfVariables, dim: int) -> int:
    """Return the Sobol coordinates that `change` takes for points of `dim` active coordinates."""
    return dim + (change.mixture is not None)


class Design:
    """The points of `sobol` under `change`, followed by `passive` plain normals.

    Any block can be built again, the same, from `seed`. Rotated points may be laid out `by_column`.
    """

    def __init__(
        self,
        sobol: Sobol,
        change: ChangeOfVariables,
        passive: int,
        seed: int,
        by_column: bool = False,
    ) -> None:
        self._by_column = by_column
        self.sobol, self.passive, self.seed = sobol, passive, seed
        self._like = torch.empty(0, dtype=sobol.dtype, device=sobol.device)
        dim = sobol.dim - (change.mixture is not None)
        self.transform = Transform(change, dim, self._like)
        self._mixture = None if change.mixture is None else Sampler(change.mixture, sobol.device)
        self._on_a_level = change.baseline is not None and bool(change.baseline.any())
        self._jitter = None
        self._shifts: Tensor | None = None
        if change.jitter and not sobol.joined:
            jitter = Stream(seed, ()).normals(sobol.replicates, 1, dim, dtype=torch.float64)
            moved = dim if change.directions is None else min(dim, _JITTERED)
            self._jitter = cast(
                jitter[..., :moved] * (_JITTER / max(moved, _JITTERED) ** 0.5), self._like
            )

    def shifted(self, stream: Stream, copies: int) -> "Design":
        """Return it with its one sequence as so many `copies`, each with a fresh digital shift.
        That costs far less than a new scramble."""
        twin = copy.copy(self)
        vars(twin).update(seed=stream.seed(), _shifts=stream.bits(copies, self.sobol.dim))
        return twin

    def block(self, block: Block) -> tuple[Tensor, Weights]:
        """Return the points `(block.rows, dim)` and their weights."""
        selector, latent, weights = self._latent(block)
        points = self.transform.points(latent, self._by_column)
        if self._mixture is not None:
            points, ratio = self._mixture(selector, points)
            weights = weights._replace(drift=ratio)
        if self.passive:
            stream = Stream(self.seed, (block.replicates[0], block.start), points.device)
            plain = stream.normals(len(points), self.passive, dtype=points.dtype)
            points = torch.cat([points, plain], 1)
        return points, weights

    def cubature(self, whole: Block, rows: int) -> Iterator[Batch]:
        """Yield an unbiased rule on the points of `whole`, in batches of at most `rows`.

        It serves functions whose levels the pilot does not know, such as a derivative. In place of
        the centre, each replicate is corrected by the others' mass, which is independent of it. In
        place of the baseline, a last point near the origin makes up for the error of the weights.
        """
        factors, missing, start = self._corrections(whole, rows), 0.0, 0
        for block in whole.parts(rows):
            points, ratios = self.block(block)
            ones = points.new_ones(block.rows, 1, dtype=wide_dtype(points.device))
            product, latent = (
                (ones if x is None else x)[:, 0] / whole.rows
                for x in (ratios.product(), ratios.latent)
            )
            own = factors[start // whole.size :][: len(block.replicates), None]
            weights = (product.view(len(own), -1) * own).flatten()
            yield Batch(points, weights, latent.sum(), block.rows)
            missing, start = missing + (latent - product).sum(), start + block.rows  # type: ignore[assignment]
        if self._on_a_level and ratios.drift is not None:
            last = torch.as_tensor(missing).reshape(1)
            yield Batch(torch.full_like(points[:1], _NEAR_ORIGIN), last, 0 * last[0], 0)

    def _corrections(self, whole: Block, rows: int) -> Tensor:
        """Return the factor `(replicates,)` on each replicate's weights."""
        count, device, start = len(whole.replicates), self._like.device, 0
        masses = torch.zeros(count, dtype=wide_dtype(device), device=device)
        for block in whole.parts(rows):
            if count == 1 or (latent := self._latent(block)[2].latent) is None:
                return torch.ones_like(masses)
            sums = latent.view(len(block.replicates), -1).sum(1) / whole.size
            masses[start // whole.size :][: len(sums)] += sums
            start += block.rows
        errors = (1 - masses) / (masses.sum() - masses)
        return 1 + errors.sum() - errors

    def evaluate(self, f: Integrand, whole: Block) -> tuple[Tensor, Weights]:
        """Return f `(whole.rows, outputs)`, replicate by replicate, with weights."""
        folded = self._folded(f, whole)
        values, *ratios = (Collector(whole.rows) for _ in range(3))
        left = [whole]
        while left:
            block, after = left[0].cut(f.batches.rows)
            try:
                part, weights = self._values(f, block, folded)
            except torch.OutOfMemoryError as error:
                f.batches.shrink(block.rows, error)
                continue
            left[:1] = after
            f.keep(values, part, partial(self._points, block))
            for ratio, weight in zip(ratios, weights, strict=True):
                if weight is not None:
                    ratio.add(weight)
        joined = (None if w is None else r.joined() for r, w in zip(ratios, weights, strict=True))
        return values.joined(), Weights(*joined)

    def _folded(self, f: Integrand, whole: Block) -> Function | None:
        affine = not self.passive and self._mixture is None and f.f.dim == self.sobol.dim
        if f.f.fold is None or not affine or whole.rows * f.f.dim < _WORTH_FOLDING:
            return None
        return f.f.fold(self.transform.points, self._like)

    def _values(
        self, f: Integrand, block: Block, folded: Function | None
    ) -> tuple[Tensor, Weights]:
        points, weights = self.block(block) if folded is None else self._latent(block)[1:]
        return f.evaluate(points, folded), weights

    def _points(self, block: Block) -> Tensor:
        return self.block(block)[0]

    def _latent(self, block: Block) -> tuple[Tensor, Tensor, Weights]:
        which = slice(block.replicates.start, block.replicates.stop, block.replicates.step)
        normals = self.sobol.normals(which, block.start, block.size, self._shifts)
        selector = normals.view(-1, normals.shape[2])[:, 0]
        if self._mixture is not None:
            normals = normals[..., 1:].contiguous()
        jitter = None if self._jitter is None else self._jitter[which]
        return selector, *self.transform.latent(normals, jitter)
