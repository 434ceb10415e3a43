"""Merton's jumps: a Poisson number of normal jumps in the log-price.

An interval takes two normals. One gives the number of its jumps, and the other their total size.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchstrat.runtime.devices import cast, fetch, together
from torchstrat.runtime.operations import smooth_op
from torchstrat.runtime.transforms import all_rows, anywhere, has_graph
from torchstrat.sampling.normals import normal_cdf

JUMP_RANGES = (
    ("intensity", 0.0, math.inf),
    ("jump_mean", -math.inf, math.inf),
    ("jump_std", 0.0, math.inf),
)
_MOST_JUMPS = 10_000  # expected over the life of a trade


class Jumps(NamedTuple):
    """Their `intensity` a year, and the `mean` and `std` of one. Below, `lengths` `(intervals,)`
    are in years, and normals are `(intervals, draws)`."""

    intensity: Tensor
    mean: Tensor
    std: Tensor

    def compensator(self) -> Tensor:
        """Return the drift that they would add to the price."""
        return self.intensity * (self.mean + self.std * self.std / 2).expm1()

    def expected(self, lengths: Tensor) -> Tensor:
        """Return the mean number in each interval."""
        return torch.mul(*together(self.intensity, lengths))

    def totals(self, lengths: Tensor, sizes: Tensor, levels: Tensor) -> Tensor:
        """Return the sum of each interval's jumps."""
        counts, mean, std = self.counts(lengths, levels), *(cast(x, sizes) for x in self[1:])
        return torch.addcmul(counts * mean, counts.sqrt() * sizes, std)

    @smooth_op  # `probability_ratio` carries the derivative in the intensity
    def counts(self, lengths: Tensor, levels: Tensor) -> Tensor:
        """Return the number in each interval, by inverting its law."""
        expected = fetch(self.expected(lengths).detach())[:, None]
        counts = torch.arange(
            1, _count_limit(float(all_rows(expected).max())), device="cpu"
        ).double()
        # The chance of at least so many is the regularised gamma function, exact in the far tail.
        edges = -torch.special.ndtri(torch.special.gammainc(counts, expected))
        edges, levels = cast(edges, levels), levels.detach()
        if any(all_rows(x) is not x for x in (edges, levels)):  # a search would copy, and warn
            return (levels[..., None] > edges[:, None]).sum(-1).to(levels.dtype)
        numbers = torch.searchsorted(edges, levels.contiguous())
        return numbers.to(levels.dtype)

    def most(self, horizon: float) -> int:
        """Return a number of jumps that has no chance by `horizon`, or raise if it is too large."""
        expected = all_rows(self.intensity).max().item() * horizon
        if expected > _MOST_JUMPS:
            raise ValueError(
                f"intensity × maturity must be at most {_MOST_JUMPS:,}, got {expected:g}; so many "
                "jumps act as a diffusion, so add their variance to the model's"
            )
        return _count_limit(expected)

    def probability_ratio(self, lengths: Tensor, levels: Tensor) -> Tensor | None:
        """Return ones `(draws,)` that carry the derivatives of the counts' chance, if any."""
        expected = self.expected(lengths)
        if not has_graph(expected):
            return None
        logs = expected.clamp(min=torch.finfo(expected.dtype).tiny).log()
        density = (self.counts(lengths, levels) * cast(logs, levels)[:, None]).sum(0)
        density = density - cast(expected.sum(), levels)
        return (density - density.detach()).exp()

    def irregular(self) -> tuple[str, float]:
        """At an intensity of 0 no path jumps, so none shows the derivative in it."""
        return "intensity", 0.0 if anywhere(self.intensity == 0) else math.inf

    def coarser(self, blocks: Tensor, lengths: list[Tensor], last: Tensor) -> Tensor:
        """Map normals `(kinds, intervals, draws)` on the first of the `lengths` to those on the
        second, whose intervals end on the intervals `last`. The last two kinds are the sizes' and
        the counts', and the others are Brownian. An interval gets all the jumps of its parts."""
        (*noises, sizes, levels), first = blocks, torch.cat([last.new_zeros(1), last[:-1] + 1])
        fine, coarse = (cast(self.expected(x).detach(), sizes)[:, None] for x in lengths)
        counts, spans = self.counts(lengths[0], levels), cast(lengths[0].detach(), sizes)[:, None]

        def merged(values: Tensor, weights: Tensor) -> Tensor:
            a, b = (weights[x] + 1e-20 for x in (first, last))
            pair = (a.sqrt() * values[first] + b.sqrt() * values[last]) / (a + b).sqrt()
            return pair.where((first != last)[:, None], values[last])

        # Where a normal lies among those that give its count is uniform, whatever that count.
        above, at = (_at_least(counts + x, fine) for x in (1, 0))
        share = ((normal_cdf(-levels) - above) / (at - above)).nan_to_num(0.5).clamp(1e-6, 1 - 1e-6)
        total = counts[last] + counts[first] * (first != last)[:, None]
        above, at = (_at_least(total + x, coarse) for x in (1, 0))
        chance = above.lerp(at, share[last]).clamp(min=torch.finfo(share.dtype).tiny)
        levels = -torch.special.ndtri(chance).clamp(max=8)
        return torch.stack([*(merged(x, spans) for x in noises), merged(sizes, counts), levels])


def _at_least(counts: Tensor, expected: Tensor) -> Tensor:
    """Return the chance of so many jumps or more."""
    return torch.special.gammainc(counts.clamp(min=1), expected).where(counts > 0, 1.0)


def _count_limit(expected: float) -> int:
    """Return a count that has no chance in float64."""
    return math.ceil(expected + 10 * math.sqrt(expected) + 25)
