"""Mixtures of normals, as proposals whose weights are bounded."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchstrat.runtime.devices import fetch, widen
from torchstrat.runtime.precision import matmul


class Mixture(NamedTuple):
    """Each component has deviation `scales` along its orthonormal `axes`, and `rest` elsewhere.

    Shapes: `shares` and `rest` `(components,)`, `means` `(components, dim)`, `axes`
    `(components, dim, rank)` and `scales` `(components, rank)`. An unused axis is 0, with the
    scale of the rest.
    """

    shares: Tensor
    means: Tensor
    axes: Tensor
    scales: Tensor
    rest: Tensor

    @classmethod
    def joined(cls, parts: "list[Mixture]") -> "Mixture":
        """Return the components of all `parts`, with their shares as they are."""
        rank = max(1, *(part.scales.shape[1] for part in parts))
        padded = []
        for part in parts:
            missing = rank - part.scales.shape[1]
            scales = torch.cat([part.scales, part.rest[:, None].expand(-1, missing)], 1)
            axes = torch.nn.functional.pad(part.axes, (0, missing))
            padded.append(part._replace(axes=axes, scales=scales))
        return cls(*map(torch.cat, zip(*padded, strict=True)))

    @classmethod
    def centred(cls, shares: Tensor, rest: Tensor, dim: int) -> "Mixture":
        """Return centred components, each with one deviation in all directions."""
        means = rest.new_zeros(len(rest), dim)
        return cls(shares, means, means[:, :, None], rest[:, None], rest)

    def pick(self, which: Tensor | list[int]) -> "Mixture":
        """Return some of the components."""
        return Mixture(*(field[which] for field in self))

    def place(self, normals: Tensor, labels: Tensor) -> Tensor:
        """Map `normals` `(draws, dim)` to draws of the components `labels` `(draws,)`."""
        count, _, rank = self.axes.shape
        if normals.is_cpu:  # where reading the counts costs no wait
            order, sizes = labels.argsort(), labels.bincount(minlength=count).tolist()
            parts = zip(normals.index_select(0, order).split(sizes), *self[1:], strict=True)
            placed = [
                (mean + rest * x).addmm_(x @ axes, (axes * (scales - rest)).T)
                for x, mean, axes, scales, rest in parts
            ]
            return torch.empty_like(normals).index_copy_(0, order, torch.cat(placed))
        own = (labels[:, None] == torch.arange(count, device=labels.device)).to(normals.dtype)
        axes = self.axes.transpose(0, 1).flatten(1)
        along = matmul(normals, axes).unflatten(1, (count, rank)) * (
            self.scales - self.rest[:, None]
        )
        points = torch.addcmul(self.means[labels], normals, self.rest[labels, None])
        return matmul(along.mul_(own[:, :, None]).flatten(1), axes.T, plus=points)

    def log_ratios(self, points: Tensor) -> Tensor:
        """Return ln(share × density ÷ the standard normal's), `(draws, components)`."""
        dim, rank = self.axes.shape[1:]
        # The draws lie next to each other in memory, so that each op runs along them.
        centres = -(self.means[:, :, None] * self.axes).sum(1).view(-1, 1)
        along = matmul(self.axes.mT.flatten(0, 1), points.T, plus=centres).square_()
        bends = (self.rest[:, None] ** -2 - self.scales**-2)[:, None] / 2
        found = matmul(bends, along.unflatten(0, (len(bends), rank)))[:, 0]
        volume, pull = self.scales.log().sum(1) + (dim - rank) * self.rest.log(), self.rest**-2
        level = self.shares.log() - volume - pull * self.means.square().sum(1) / 2
        found.add_(matmul(self.means * pull[:, None], points.T, plus=level[:, None]))
        return found.addcmul_((1 - pull[:, None]) / 2, points.square().sum(1)).T


class Sampler:
    """Draws from `mixture` on `device`. One more normal picks the component, so that with shares
    in 128ths, each component gets a whole net of a Sobol sequence."""

    def __init__(self, mixture: Mixture, device: torch.device) -> None:
        levels = fetch(mixture.shares).cumsum(0)[:-1]
        self._edges = widen(torch.special.ndtri(levels), device)
        self._mixture = Mixture(*(widen(field, device) for field in mixture))

    def __call__(self, selector: Tensor, normals: Tensor) -> tuple[Tensor, Tensor]:
        """Return points like `normals` `(draws, dim)`, and their weights `(draws, 1)`."""
        wide = self._edges.dtype
        labels = torch.bucketize(selector.to(wide).contiguous(), self._edges)
        points = self._mixture.place(normals.to(wide), labels)
        weights = self._mixture.log_ratios(points).logsumexp(1, keepdim=True).neg_().exp_()
        return points.to(normals.dtype), weights
