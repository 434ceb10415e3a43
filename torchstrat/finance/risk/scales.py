"""The natural size of each Greek, to which its rounding and a relative tolerance refer."""

import math

import torch
from torch import Tensor

from torchstrat.finance.engines.base import Engine
from torchstrat.finance.risk.risk_factors import SPOT, Entry, RiskFactors
from torchstrat.runtime.devices import cast, fetch

ROUNDING, CANCELLING = 256, 16  # epsilons of a Greek, and of the terms that cancel in the price


class Scales:
    """The outputs are the price, the `entries`, and a check of each of the `checked` entries, each
    for so many `prices`. An output's scale is the price, over any spots that it is a derivative in.
    """

    def __init__(
        self, factors: RiskFactors, entries: list[Entry], checked: list[Entry], prices: int
    ) -> None:
        spots = {
            x: fetch(factors[x].numbers[SPOT]).flatten().tolist() for x in factors.moving(SPOT)
        }
        units = [
            math.prod(spots[key][index] for key, index in entry if key in spots)
            for entry in [(), *entries, *checked]
        ]
        self._units = torch.tensor(units, dtype=torch.float64, device="cpu")[:, None]
        self._prices, self._results = prices, (1 + len(entries)) * prices

    def magnitudes(self, engine: Engine, values: Tensor) -> Tensor:
        """Return the size of the terms that cancel in the `values` `(..., outputs)`."""
        prices, cancelling = values[..., : self._prices].abs(), engine.magnitude
        prices = prices if cancelling is None else prices.maximum(cast(cancelling, values))
        terms = prices
        if values.ndim == 2:  # a draw that pays next to nothing has terms of the usual size
            terms = prices.fmax(prices.where(prices > 0, torch.nan).nanmedian(0).values)
        sizes = CANCELLING * self._of(values, terms) + ROUNDING * values.abs()
        return torch.cat([prices, sizes[..., self._prices :]], -1)

    def tolerances(self, values: Tensor) -> Tensor:
        """Return what a relative tolerance refers to in `values` `(outputs,)` that are near 0. No
        check has to meet one."""
        scales = self._of(values, values[: self._prices].abs())
        scales[self._results :] = torch.finfo(values.dtype).max
        return scales

    def _of(self, values: Tensor, prices: Tensor) -> Tensor:
        units = cast(self._units[: values.shape[-1] // self._prices], values)
        return (prices[..., None, :] / units).flatten(-2)
