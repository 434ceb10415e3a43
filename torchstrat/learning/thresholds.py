"""Thresholds that rise towards the quantiles of f, as in the multilevel cross-entropy method
(Rubinstein and Kroese, 2004). Each is as far out as a weighted sample still has enough draws."""

from typing import NamedTuple

import torch
from torch import Tensor

_ENOUGH = 24  # effective draws above a threshold
_MARGIN, _NEAR = 2.0, 8.0  # times a tail's chance: where its threshold is put, and where it will do
_GUESS = 1 / 64  # of the median excess, by which a guess of the quantile may well be off


class Thresholds(NamedTuple):
    """Each field is `(tails,)`, on the host.

    Attributes:
        values: The thresholds.
        excesses: The median excess over them.
        reached: They lie just below their quantiles.
        guesses, scales: Of the quantiles, and about how far those may be off.
    """

    values: Tensor
    excesses: Tensor
    reached: Tensor
    guesses: Tensor
    scales: Tensor

    @classmethod
    def of(cls, values: Tensor, weights: Tensor, chances: Tensor) -> "Thresholds":
        """Read them off `values` `(draws, tails)` with `weights` `(draws,)`, for the quantiles that
        have these `chances` above them."""
        values, order = values.T.contiguous().sort(descending=True)
        totals, last = weights[order].cumsum(1), len(weights) - 1

        def place(chances: Tensor) -> Tensor:
            return torch.searchsorted(totals, chances[:, None].contiguous()).clamp(max=last)

        def at(places: Tensor) -> Tensor:
            return values.gather(1, places)[:, 0]

        enough = totals.square() >= _ENOUGH * weights[order].square().cumsum(1)
        first = enough.long().argmax(1, keepdim=True)
        places = place((_MARGIN * chances).minimum((1 + chances) / 2)).maximum(first)
        reached = totals.gather(1, first)[:, 0] <= _NEAR * chances
        # A threshold on the highest atom would leave nothing above it.
        highest = (values == values[:, :1]).sum(1, keepdim=True).clamp(max=last)
        places = places.maximum(highest * reached[:, None])
        above = (values > at(places)[:, None]).sum(1, keepdim=True)
        mass = totals.gather(1, (above - 1).clamp(min=0))[:, 0] * (above[:, 0] > 0)
        # The range would not do as a unit, as wide draws from a heavy tail make it enormous.
        spread = (at(places) - at(place(0 * chances + 0.5))).abs()
        least = 1e-9 * spread + 1e-12 * at(places).abs()
        excesses = (at(place(mass / 2)) - at(places)).maximum(least)
        excesses = excesses.where(excesses > 0, 1.0)
        return cls(at(places), excesses, reached, at(place(chances)), _GUESS * excesses)
