"""Histograms of f's tails, from which quantiles and shortfalls are read in constant memory."""

import dataclasses

import torch
from torch import Tensor

from torchstrat.estimate import Estimate
from torchstrat.estimators.doubt import unseen_share
from torchstrat.runtime.devices import cast, fetch, widen
from torchstrat.sampling.strata import group_sums

_BINS, _ALL_BINS = (512, 4096), 2**14  # of one tail, the fewest and the most; and of all together
_REACH = 11.0  # the bins end at the sinh of this, in scales
_FEW_DRAWS = 25  # that give a relative error of a fifth
_REACHES = (3.0, 7.0)  # standard errors of a tail's chance, at which the quantile is read again


class Histogram:
    """Each tail's bins gather around a guess of its quantile. A bin holds the chance of lying in
    it, and the first two moments there, so an atom that has a bin to itself is found exactly.

    Args:
        chances: Of lying above each quantile, `(tails,)`.
        centres, scales: The guesses, and about how far they may be off, `(tails,)`.
    """

    def __init__(self, chances: Tensor, centres: Tensor, scales: Tensor, like: Tensor) -> None:
        self._chances, self._centres, self._scales, self._like = chances, centres, scales, like
        self._count = (
            min(max(_ALL_BINS // len(chances), _BINS[0]), _BINS[1]) | 1
        )  # one is in the middle
        places = torch.linspace(-_REACH, _REACH, self._count, dtype=torch.float64, device="cpu")
        self._middles = ((places - places.flip(0)) / 2).sinh()
        self._placed = [widen(x, like.device) for x in (centres, scales, self._middles)]

    def sums(self, values: Tensor, weights: Tensor) -> Tensor:
        """Return the moments `(3 × tails × bins,)` of `values` `(draws, tails)`."""
        (centres, scales, middles), last = self._placed, self._count - 1
        scaled = ((values - centres) / scales).clamp(min=middles[0])
        bins = ((scaled.asinh() / _REACH + 1) * (last / 2)).round().clamp(0, last).long()
        offsets, weights = scaled - middles[bins], cast(weights, scaled)[:, None].expand_as(scaled)
        bins = (bins + self._count * torch.arange(len(centres), device=bins.device)).flatten()
        moments = torch.stack([weights, weights * offsets, weights * offsets**2]).flatten(1)
        size = len(centres) * self._count
        labels = (bins + size * torch.arange(3, device=bins.device)[:, None]).flatten()
        return group_sums(moments.flatten(), labels, 3 * size, ordered=False)

    def quantiles(self, mean: Estimate) -> Estimate:
        """Return them `(tails,)`, given the `mean` of the `sums`. The error is Woodruff's (1952):
        how far a quantile moves with the error of the chance above it."""
        table, deviations = self._tables(mean)
        found, blur, bins = self._read(table, self._chances)
        # It falls if the chance from its bin on is less, and rises if that above its bin is more.
        errors, beyond = ((deviations[0] * self._from(bins + x)[:, :, None]).sum(1) for x in (0, 1))
        widths = []
        for reach in _REACHES:  # the further one shows a neighbouring atom
            moves = reach * errors.norm(dim=1), -reach * beyond.norm(dim=1)
            low, high = (self._read(table, self._chances + x)[0] for x in moves)
            widths.append((high - found).maximum(found - low) / reach)
        stderr = torch.maximum(*widths).hypot(blur)
        return self._estimate(mean, found, stderr, errors)

    def shortfalls(self, mean: Estimate) -> Estimate:
        """Return the means of the tails: the quantile, plus the mean excess over it divided by the
        chance (Rockafellar and Uryasev, 2000). The quantile's own error cancels to first order."""
        table, deviations = self._tables(mean)
        found, blur, bins = self._read(table, self._chances)
        excess = self._excesses(table, deviations, found, bins) / self._chances[:, None]
        blur = blur * (table[0].gather(1, bins[:, None])[:, 0] / self._chances).clamp(0, 1)
        # On an atom the excess is sure, and the doubt is in which atom it is.
        doubt = self.quantiles(mean).stderr
        doubt = fetch(doubt) / self._scales * (excess[:, 1:] == 0).all(1)
        stderr = excess[:, 1:].square().sum(1).sqrt().hypot(blur).hypot(doubt)
        return self._estimate(mean, found + excess[:, 0], stderr, excess[:, 1:])

    def doubts(self, mean: Estimate, shortfall: bool) -> Tensor:
        """Return the errors `(tails,)` that are left out where a tail's chance, or with `shortfall`
        its excess, rests on a few draws."""
        table, deviations = self._tables(mean)
        found, _, bins = self._read(table, self._chances)
        totals, sizes = (deviations[0] * self._from(bins + 1)[:, :, None]).sum(1), self._chances
        if shortfall:
            excess = self._excesses(table, deviations, found, bins)
            totals, sizes = excess[:, 1:], excess[:, 0]
        draws = (sizes / totals.norm(dim=1)).square()
        errors = fetch((self.shortfalls if shortfall else self.quantiles)(mean).stderr)
        return (errors * draws.sqrt() * unseen_share(draws)).where(draws < _FEW_DRAWS, 0.0)

    def _excesses(self, table: Tensor, deviations: Tensor, found: Tensor, bins: Tensor) -> Tensor:
        """Return the mean excess over the quantiles `found`, and then its deviations."""
        moments, gaps = torch.cat([table[..., None], deviations], 3), self._middles - found[:, None]
        return ((moments[0] * gaps[..., None] + moments[1]) * self._from(bins + 1)[..., None]).sum(
            1
        )

    def _tables(self, mean: Estimate) -> tuple[Tensor, Tensor]:
        """Return the moments `(3, tails, bins)`, and their deviations on one more axis."""
        table = fetch(mean.value).view(3, len(self._chances), -1)
        if mean.deviations is None:
            return table, torch.zeros_like(table)[..., None]
        return table, fetch(mean.deviations).unflatten(0, table.shape)

    def _from(self, bins: Tensor) -> Tensor:
        return torch.arange(self._count, device="cpu") >= bins[:, None]

    def _read(self, table: Tensor, chances: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the mean of the highest bin that has more than these `chances` in it and above
        it, in scales; how far the quantile may lie from that; and the bin."""
        totals = table[0].flip(1).cumsum(1).flip(1)
        reached = (totals > chances[:, None]) & (table[0] > 0)
        order = torch.arange(self._count, device="cpu")
        lowest = order.where(table[0] > 0, self._count - 1).amin(1, keepdim=True)
        bins = order.where(reached, lowest).amax(1)
        mass, first, second = table.gather(2, bins[None, :, None].expand(3, -1, 1))[:, :, 0]
        offset, below = first / mass, (totals.gather(1, bins[:, None])[:, 0] - chances) / mass
        deviation = (second / mass - offset**2).relu().sqrt()
        # In a bin that holds much of the law, the quantile can be far out (Cantelli's inequality).
        furthest = deviation / (below * (1 - below)).clamp(min=1e-30).sqrt()
        furthest = furthest.minimum(torch.gradient(self._middles)[0][bins])
        return self._middles[bins] + offset, deviation.maximum(furthest / _REACHES[0]), bins

    def _estimate(self, mean: Estimate, found: Tensor, stderr: Tensor, errors: Tensor) -> Estimate:
        value, like = self._centres + self._scales * found, self._like
        rounding = torch.finfo(like.dtype).eps * (
            self._centres.abs() + self._scales * (found.abs() + 1)
        )
        stderr = cast((self._scales * stderr).hypot(4 * rounding), like)
        deviations = widen(errors, like.device)
        return dataclasses.replace(
            mean, value=cast(value, like), stderr=stderr, deviations=deviations
        )
