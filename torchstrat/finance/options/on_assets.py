"""An option on some of a model's assets."""

from collections.abc import Iterable
from typing import Any

from torch import Tensor

from torchstrat.finance.market.dates import select
from torchstrat.finance.market.grids import Nodes
from torchstrat.finance.market.numbers import replaced
from torchstrat.finance.market.own_code import built_in
from torchstrat.finance.options.base import Observed, Option, Payments
from torchstrat.finance.options.structure import Structure, payments_of, pays_once, structure_of
from torchstrat.runtime import checks

Assets = tuple[int, ...]


@built_in
class OnAssets(Option, Structure):
    """`option`, which sees only these of the model's `assets`, in this order.

    Its Greeks in the other assets are 0. A built-in model does not simulate those, so the option
    keeps any engine that it would have under a model of its own assets.

    Args:
        assets: Their places in the model, from 0: one, or a list.
    """

    def __init__(self, option: Option, assets: Any) -> None:
        if not isinstance(option, Option):
            raise TypeError(f"option must be a finance.Option, got {option!r}")
        super().__init__(option.maturity, 1)
        given = assets.tolist() if hasattr(assets, "tolist") else assets
        given = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
        self.option, self.can_be_smoothed = option, structure_of(option).can_be_smoothed
        self.assets = tuple(checks.count("each of assets", x, least=0) for x in given)
        if not self.assets or len(set(self.assets)) < len(self.assets):
            raise ValueError(f"assets must list at least one asset, and none twice, got {assets!r}")

    def extra_repr(self) -> str:
        return f"assets={list(self.assets)}"

    def times(self) -> Tensor:
        """Return the option's."""
        return self.option.times()

    def forward(self, prices: Tensor) -> Tensor:
        """Map all the model's `prices` `(draws, dates, assets)` to the option's payoffs."""
        return self.option(self._seen(prices))

    def cash_flows(self, prices: Tensor) -> Tensor:
        """Map all the model's `prices` `(draws, dates, assets)` to the option's cash flows."""
        return self.option.cash_flows(self._seen(prices))

    # What follows is private.

    def underlying(self) -> Option:
        return self.option

    def needs_paths(self) -> bool:
        return not pays_once(self.option)

    def settle_paths(self, observed: Observed) -> Payments:
        return payments_of(self.option, observed._replace(prices=self._seen(observed.prices)))

    def smooth_value(self, observed: Observed, width: float) -> Tensor:
        seen = observed._replace(prices=self._seen(observed.prices))
        return structure_of(self.option).smooth_value(seen, width)

    def monitors_continuously(self) -> bool:
        return structure_of(self.option).monitors_continuously()

    def payoff_is_continuous(self) -> bool | None:
        return structure_of(self.option).payoff_is_continuous()

    def on_nodes(self, nodes: Nodes) -> Option | None:
        inner = structure_of(self.option).on_nodes(nodes)
        return None if inner is None else replaced(self, option=inner)

    def validate_terms(self) -> None:
        self.option.validate_terms()

    def validate_assets(self, assets: int) -> None:
        if max(self.assets) >= assets:
            raise ValueError(
                f"assets must be places from 0 to {assets - 1}, as there are {assets} assets to "
                f"choose from, got {list(self.assets)}"
            )
        self.option.validate_assets(len(self.assets))

    def _seen(self, prices: Tensor) -> Tensor:
        # The draws stay next to each other in memory, as a time loop lays them out.
        return select(prices.permute(1, 2, 0), 1, list(self.assets)).permute(2, 0, 1)


def without_assets(option: Option) -> tuple[Option, Assets | None]:
    """Take any `OnAssets` out of `option`, also from within a barrier or a right to exercise.
    Return what is left, and the assets that it sees; or None for all."""
    structure = structure_of(option)
    if (inner := structure.underlying()) is None:
        return option, None
    bare, assets = without_assets(inner)
    if not isinstance(structure, OnAssets):
        return option if assets is None else replaced(option, option=bare), assets
    if assets is not None:
        OnAssets(bare, assets).validate_assets(len(structure.assets))
    return bare, structure.assets if assets is None else tuple(structure.assets[x] for x in assets)


def with_assets(option: Option, assets: Assets | None) -> Option:
    """Undo that, for paths that hold all the assets. An exercise rule then sees them all."""
    if assets is None:
        return option
    structure = structure_of(option)
    if structure.early_exercise() is None or (inner := structure.underlying()) is None:
        return OnAssets(option, assets)
    return replaced(option, option=OnAssets(inner, assets))
