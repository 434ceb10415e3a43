"""An option on some of a model's assets."""

from collections.abc import Iterable
from typing import Any

from torch import Tensor

from torchstrat.finance.market.dates import select
from torchstrat.finance.market.numbers import replaced
from torchstrat.finance.market.own_code import built_in
from torchstrat.finance.options.base import Observed, Option
from torchstrat.finance.options.structure import structure_of
from torchstrat.finance.options.wrapper import Wrapper
from torchstrat.runtime import checks

Assets = tuple[int, ...]


@built_in
class OnAssets(Wrapper):
    """`option`, which sees only these of the model's `assets`, in this order.

    Its Greeks in the other assets are 0. A built-in model does not simulate those, so the option
    keeps any engine that it would have under a model of its own assets.

    Args:
        assets: Their places in the model, from 0: one, or a list.
    """

    def __init__(self, option: Option, assets: Any) -> None:
        super().__init__(option)
        given = assets.tolist() if hasattr(assets, "tolist") else assets
        given = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
        self.assets = tuple(checks.count("each of assets", x, least=0) for x in given)
        if not self.assets or len(set(self.assets)) < len(self.assets):
            raise ValueError(f"assets must list at least one asset, and none twice, got {assets!r}")

    def extra_repr(self) -> str:
        return f"assets={list(self.assets)}"

    # What follows is private.

    def seen_prices(self, prices: Tensor) -> Tensor:
        # The draws stay next to each other in memory, as a time loop lays them out.
        return select(prices.permute(1, 2, 0), 1, list(self.assets)).permute(2, 0, 1)

    def seen(self, observed: Observed) -> Observed:
        touch, shocks, count = observed.touch, observed.shocks, observed.prices.shape[2]
        if touch is not None:
            observed = observed._replace(touch=lambda x, y, z: touch(x, self.assets[y], z))
        if shocks is not None:
            shocks = select(shocks, 2, [*self.assets, *range(count, shocks.shape[2])])
        return super().seen(observed._replace(shocks=shocks))

    def exercise_value(self, prices: Tensor) -> Tensor:
        return super().exercise_value(select(prices, 1, list(self.assets)))

    def barrier_weights(self) -> None:
        return None

    def validate_assets(self, assets: int) -> None:
        if max(self.assets) >= assets:
            raise ValueError(
                f"assets must be places from 0 to {assets - 1}, as there are {assets} assets to "
                f"choose from, got {list(self.assets)}"
            )
        self.option.validate_assets(len(self.assets))


def without_assets(option: Option) -> tuple[Option, Assets | None]:
    """Take any `OnAssets` out of `option`, also from within a barrier or a right to exercise.
    Return what is left, and the assets that it sees; or None for all."""
    structure = structure_of(option)
    if (inner := structure.underlying()) is None:
        return option, None
    bare, assets = without_assets(inner)
    if not isinstance(structure, OnAssets):
        if assets is not None and isinstance(structure, Wrapper):
            return structure.around(bare), assets
        return option if assets is None else replaced(option, option=bare), assets
    if assets is not None:
        OnAssets(bare, assets).validate_assets(len(structure.assets))
    return bare, structure.assets if assets is None else tuple(structure.assets[x] for x in assets)


def with_assets(option: Option, assets: Assets | None) -> Option:
    """Undo that, for paths that hold all the assets."""
    return option if assets is None else OnAssets(option, assets)
