"""An option and a model, taken together."""

from typing import Any, NamedTuple

from torch import Tensor

from torchstrat.finance.market.capabilities import implements
from torchstrat.finance.market.dates import joined
from torchstrat.finance.models.base import Model, discounts_of
from torchstrat.finance.models.protocols import Markov
from torchstrat.finance.options.base import Option
from torchstrat.finance.simulation.equation import Equation
from torchstrat.finance.simulation.grid import Scores


class Terms(NamedTuple):
    """An option and a model.

    Attributes:
        today, scores, memo, price_only: As in `Grid`.
        rule: It takes the place of the simulation's own.
        prepared: If it is a dict, the tensors never change, and schemes keep their work there.
        watched: Their ops are being watched, so the paths call the coefficients and use no table.
    """

    option: Option
    model: Model
    today: Tensor | None = None
    scores: list[Scores] | None = None
    rule: Any = None
    memo: dict[str, Any] | None = None
    prepared: dict[Any, Any] | None = None
    watched: bool = False
    price_only: bool = False

    def discount(self) -> Tensor:
        """Return the discount factor `()` of the maturity."""
        return discounts_of(self.model, self.option.maturity, self.today)[0]

    def equation(self) -> Equation:
        """Return that of a model which is a process."""
        assert implements(self.model, Markov)
        return self.model.equation()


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
