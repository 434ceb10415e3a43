"""Payments in another currency."""

from typing import Any

from torch import Tensor

from torchstrat.finance.market.curve import hold_term, length_of, validate_term
from torchstrat.finance.market.numbers import Numbers, hold, replaced, require
from torchstrat.finance.market.own_code import built_in, is_own_code
from torchstrat.finance.market.rows import validated
from torchstrat.finance.models.base import DividendModel, Model


@built_in
class Quanto(Model):
    """The assets of `model`, for a trade that pays one for one in another currency.

    Each asset's drift falls by `correlation` × its vol × `fx_vol`. The exchange rate is the price
    of the asset's currency in the one that is paid. The Greeks are the model's, with `"rho"` in
    this `rate`; and `"asset_rate"`, `"fx_vol"` and `"fx_correlation"`.

    Args:
        model: A built-in one, in the assets' own currency. Any fit to quotes is made there.
        rate: That of the currency that is paid: a number or a `Curve`.
        fx_vol, correlation: A number, or `(assets,)`.
    """

    model: DividendModel
    fx_vol: Tensor
    correlation: Tensor

    def __init__(self, model: Model, rate: Any, fx_vol: Any, correlation: Any) -> None:
        Numbers.__init__(self)
        if not isinstance(model, DividendModel) or is_own_code(model):
            raise TypeError(
                f"model must be a built-in one, and no Quanto, got {type(model).__name__}; your "
                "own does not say what its vol is, so change its drift yourself"
            )
        self.model = model
        hold_term(self, "rate", rate)
        hold(self, "fx_vol", fx_vol, most_axes=1)
        hold(self, "correlation", correlation, most_axes=1)
        validated(self, Quanto.validate_terms)

    @property
    def spot(self) -> Tensor:  # type: ignore[override]
        """The model's."""
        return self.model.spot

    @property
    def assets(self) -> int:
        """The number of assets."""
        return self.model.assets

    def forward(self, normals: Tensor, times: Tensor) -> Tensor:
        """As the model's, with the drift of the currency that is paid."""
        return self.resolved()(normals, times)

    def resolved(self) -> Model:
        twin = replaced(self.model, is_quanto=True)
        delattr(twin, "rate")
        hold_term(twin, "rate", self.rate)
        hold_term(twin, "asset_rate", self.model.rate)
        hold(twin, "fx_vol", self.fx_vol, most_axes=1)
        hold(twin, "fx_correlation", self.correlation, most_axes=1)
        return twin

    def validate_terms(self) -> None:
        self.model.validate_terms()
        validate_term("rate", self.rate)
        require("fx_vol", self.fx_vol, 0)
        require("correlation", self.correlation, -1, 1)
        for name in ("fx_vol", "correlation"):
            if (count := length_of(getattr(self, name))) not in (None, self.assets):
                raise ValueError(
                    f"{name} must be a number or have one entry for each of the {self.assets} "
                    f"assets, got {count}"
                )
