"""Calls and puts on baskets and spreads."""

from typing import Any

from torch import Tensor

from torchstrat.finance.market.numbers import hold, require
from torchstrat.finance.market.own_code import built_in
from torchstrat.finance.market.rows import validated
from torchstrat.finance.options.struck import Struck
from torchstrat.finance.options.structure import Average


@built_in
class Basket(Struck):
    """A call or put on Σ `weights` × S_T. `weights` is `(assets,)`; negative ones make a spread."""

    weights: Tensor

    def __init__(self, strike: Any, maturity: Any, weights: Any, put: bool = False) -> None:
        super().__init__(strike, maturity, 1, put)
        hold(self, "weights", weights, most_axes=1)
        validated(self, Basket.validate_terms)

    def barrier_weights(self) -> Tensor:
        return self.weights.reshape(-1)

    def validate_terms(self) -> None:
        super().validate_terms()
        require("weights", self.weights)

    def validate_assets(self, assets: int) -> None:
        if self.weights.numel() != assets:
            raise ValueError(
                f"weights must have one entry for each of the model's {assets} assets, "
                f"got {self.weights.numel()}"
            )

    def _average(self) -> Average:
        return Average(self.weights.reshape(1, -1), [0], self.strike, self.put)
