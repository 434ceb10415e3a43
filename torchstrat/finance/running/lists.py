"""The options and the models of a call, and their checks."""

from contextlib import AbstractContextManager
from functools import partial
from typing import Any

import torch

from torchstrat.finance.market.batch import batches_in
from torchstrat.finance.market.rows import naming, validated
from torchstrat.finance.models.base import Model
from torchstrat.finance.options.base import Option
from torchstrat.finance.options.on_assets import with_assets, without_assets
from torchstrat.runtime import checks

MOST_TRADES, MOST_SCENARIOS = 100_000, 10_000
_LISTS = (list, tuple, torch.nn.ModuleList)


class Lists:
    """Each of the two may have been given alone, or as a list."""

    def __init__(self, options: Any, models: Any) -> None:
        self.many_trades, self.many_models = (isinstance(x, _LISTS) for x in (options, models))
        self.options: list[Option] = _checked("option", options, Option, MOST_TRADES)
        self._given: list[Model] = _checked("model", models, Model, MOST_SCENARIOS)
        self.models = [x.resolved() for x in self._given]

    def has_batch(self) -> bool:
        """Say whether any of them holds one."""
        return bool(batches_in(*self.options, *self.models))

    def naming(self, trades: list[int]) -> AbstractContextManager[None]:
        """Put the place of the first of `trades` on an error in its terms."""
        return naming(f"option[{trades[0]}]" if self.many_trades else None)

    def naming_scenario(self, index: int) -> AbstractContextManager[None]:
        """Put the place of a model on an error that arises under it."""
        return naming(f"model[{index}]" if self.many_models else None)

    def validate(self) -> None:
        """Raise on the first bad term, and name its place."""
        for index, model in enumerate(self._given):
            with self.naming_scenario(index):
                validated(model, type(model).validate_terms)
        self.models = [x.resolved() for x in self._given]  # with any fits renewed
        assets = {model.assets for model in self.models}
        for index, option in enumerate(self.options):
            with self.naming([index]):
                validated(option, partial(_validate_option, assets))


def _validate_option(assets: set[int], option: Option) -> None:
    option.validate_terms()
    for count in assets:
        with_assets(*without_assets(option)).validate_assets(count)


def _checked(name: str, given: Any, kind: type, most: int) -> list[Any]:
    many = isinstance(given, _LISTS)
    items = list(given) if many else [given]
    checks.count(f"the number of {name}s", len(items), most=most)
    for index, item in enumerate(items):
        if not isinstance(item, kind):
            place = f"{name}[{index}]" if many else name
            raise TypeError(f"{place} must be a finance.{kind.__name__}, got {type(item).__name__}")
    return items
