"""An option and a model, taken together."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchstrat.finance.market.batch import batches_in
from torchstrat.finance.market.dates import Schedule, joined, plus
from torchstrat.finance.market.numbers import copied
from torchstrat.finance.market.own_code import runs_own_code
from torchstrat.finance.models.base import Model, discounts_of
from torchstrat.finance.models.law import Law, Traits, law_of, traits_of
from torchstrat.finance.models.process import Process, has_short_rate, process_of
from torchstrat.finance.options.base import Discounting, Option
from torchstrat.finance.options.on_assets import Assets, with_assets, without_assets
from torchstrat.finance.options.structure import (
    Average,
    EarlyExercise,
    Structure,
    payment_times,
    structure_of,
)
from torchstrat.finance.schemes.equation import Equation
from torchstrat.finance.schemes.grid import Scores
from torchstrat.runtime.devices import cast
from torchstrat.runtime.integrand import unless_refused


class Terms(NamedTuple):
    """An option and a model.

    Attributes:
        whole: If the `model` holds only some assets of another: that other, and those assets.
        today, scores, memo, price_only, tables: As in `Grid`.
        rules: They take the place of the simulation's own.
        prepared: If it is a dict, the tensors never change, and schemes keep their work there.
        watched: Their ops are being watched, so the paths call the coefficients and use no table.
    """

    option: Option
    model: Model
    today: Tensor | None = None
    scores: list[Scores] | None = None
    rules: Any = None
    memo: dict[str, Any] | None = None
    prepared: dict[Any, Any] | None = None
    watched: bool = False
    price_only: bool = False
    tables: list[Tensor] | None = None
    whole: tuple[Model, Assets] | None = None

    @classmethod
    def on_assets(cls, option: Option, model: Model, assets: Assets | None) -> "Terms":
        """Return those of an `option` that sees only these `assets`, of a model that can
        leave out the others. The tensors must never change."""
        if assets is None:
            return cls(option, model, prepared={})
        part = law_of(model).on_assets(assets)
        assert isinstance(part, Model)
        return cls(option, part, prepared={}, whole=(model, assets))

    @property
    def given_model(self) -> Model:
        """The model with all its assets, whose numbers the Greeks are in."""
        return self.model if self.whole is None else self.whole[0]

    @property
    def law(self) -> Law:
        """What the model states."""
        return law_of(self.model)

    @property
    def traits(self) -> Traits:
        """Those of the model."""
        return traits_of(self.model)

    @property
    def process(self) -> Process | None:
        """The model, if it takes time steps."""
        return process_of(self.model)

    @property
    def structure(self) -> Structure:
        """What the option states."""
        return structure_of(self.option)

    @property
    def exercise(self) -> EarlyExercise | None:
        """The option's right to exercise early."""
        return self.structure.early_exercise()

    @property
    def is_american(self) -> bool:
        """Whether that right holds at any time."""
        return self.exercise is not None and self.exercise.any_time

    @property
    def exercises_on_prices(self) -> bool:
        """Whether there is such a right, and it pays on the day's prices alone."""
        return self.exercise is not None and not self.exercise.remembers

    def exercise_value(self, prices: Tensor) -> Tensor:
        """Return that of an option which has such a right."""
        assert self.exercise is not None
        return self.exercise.exercise_value(prices)

    def average(self) -> Average:
        """Return the terms of an option that is known to pay on one."""
        average = self.structure.average_terms()
        assert average is not None
        return average

    def bind(self, values: Mapping[str, Tensor], today: Tensor | None = None) -> "Terms":
        """Return a copy with other `values`, by name, and `today` as in `Grid`. It runs op by op,
        even where the user has compiled it."""

        def substituted(name: str, owner: nn.Module, tensor: Tensor) -> Tensor:
            value = cast(values[name], tensor) if name in values else tensor
            if today is not None and isinstance(owner, Option) and name.endswith(".maturity"):
                return value - cast(today, value)
            return value

        option, moves = self.option, any(name.startswith("option.") for name in values)
        if moves or today is not None or runs_own_code(option):
            option = copied(option, substituted, "option.")
        for module in option.modules() if today is not None else ():
            if isinstance(module, Schedule):
                module.today = today
        model = copied(self.given_model, substituted, "model.")
        return Terms.on_assets(option, model, self.whole and self.whole[1])._replace(today=today)

    def with_spot(self, spot: Tensor) -> "Terms":
        """Return them with another `spot`."""
        old = self.model.spot
        return self._replace(model=copied(self.model, lambda _, __, x: spot if x is old else x))

    def discounts(self, times: Tensor) -> Tensor:
        """Return the factors `(dates,)` of what falls due at `times`, and is delayed as the payment
        at maturity is."""
        return discounts_of(self.model, plus(times, self.structure.payment_lag()), self.today)

    def discount(self) -> Tensor:
        """Return that `()` of the maturity."""
        return self.discounts(self.option.maturity)[0]

    def discounting(self, like: Tensor) -> Discounting:
        """Return that of the model's `rate`, for an option to apply its own lags to."""
        return Discounting(lambda times: cast(discounts_of(self.model, times, self.today), like))

    def equation(self) -> Equation:
        """Return that of a model which is a process."""
        assert self.process is not None
        return self.process.equation()


def validate(option: Any, model: Any) -> None:
    """Raise unless `option` and `model` are valid, and make sense together."""
    for name, value, kind in (("option", option, Option), ("model", model, Model)):
        if not isinstance(value, kind):
            raise TypeError(f"{name} must be a finance.{kind.__name__}, got {type(value).__name__}")
        if batches_in(value):
            raise TypeError(f"{name} cannot hold a Batch here; price and greeks take one")
        value.validate_terms()
    with_assets(*without_assets(option)).validate_assets(model.assets)


def needed_times(terms: Terms) -> Tensor:
    """Return the option's times; and those of its payments, if the paths must discount them."""
    times = terms.option.times()
    return joined(times, payment_times(terms.option)) if has_short_rate(terms.model) else times


def runs_unknown_code(terms: Terms) -> bool:
    """Say whether pricing `terms` calls a user's method, module or function."""
    return not terms.traits.continuous or runs_own_code(terms.option) or runs_own_code(terms.model)


def reads_spot(terms: Terms, like: Tensor) -> bool:
    """Say whether the coefficients depend on the spot, besides the state. They may, if they take it
    out of torch."""
    if terms.traits.fitted or terms.process is None:
        return terms.traits.fitted
    leaf, state = terms.model.spot.detach().requires_grad_(), terms.equation().initial(like)
    equation = terms.with_spot(leaf).equation()
    with torch.enable_grad():
        coefficients = unless_refused(equation.coefficients, like.new_ones(()), state)
    return isinstance(coefficients, str) or any(x.requires_grad for x in coefficients)
