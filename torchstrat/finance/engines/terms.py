"""An option and a model, taken together."""

from typing import Any, NamedTuple

from torch import Tensor

from torchstrat.finance.market.capabilities import implements
from torchstrat.finance.market.dates import joined
from torchstrat.finance.models.base import Model, Scores, discounts_of
from torchstrat.finance.models.paths import PathBuilder
from torchstrat.finance.models.protocols import Markov
from torchstrat.finance.options.base import Option


class Terms(NamedTuple):
    """An option and a model, with `today`, `scores` and `memo` as in `Grid`. A `rule` takes the
    place of the simulation's own."""

    option: Option
    model: Model
    today: Tensor | None = None
    scores: list[Scores] | None = None
    rule: Any = None
    memo: dict[str, Any] | None = None

    def discount(self) -> Tensor:
        """Return the discount factor `()` of the maturity."""
        return discounts_of(self.model, self.option.maturity, self.today)[0]

    def path_builder(self, refined: bool = False) -> PathBuilder:
        """Return that of a model which is a process."""
        assert implements(self.model, Markov)
        return self.model.path_builder(refined)


def validate(option: Any, model: Any) -> None:
    """Raise unless `option` and `model` are valid, and make sense together."""
    for name, value, kind in (("option", option, Option), ("model", model, Model)):
        if not isinstance(value, kind):
            raise TypeError(f"{name} must be a finance.{kind.__name__}, got {type(value).__name__}")
        value.validate_terms()
    option.validate_assets(model.assets)


def needed_times(terms: Terms) -> Tensor:
    """Return the option's times; and its maturity, if the paths must discount up to it."""
    times = terms.option.times()
    return joined(times, terms.option.maturity) if has_short_rate(terms.model) else times


def has_short_rate(model: Model) -> bool:
    """Say whether `model` discounts along its paths."""
    return implements(model, Markov) and model.overrides("short_rate")
