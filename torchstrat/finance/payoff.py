"""An option under a model, and a model alone, as functions of standard normals."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torchstrat.finance.engines.plain import plain_hints
from torchstrat.finance.exercise.training import USUAL_DRAWS, Training
from torchstrat.finance.market.batch import refuse_batches
from torchstrat.finance.market.dates import Schedule
from torchstrat.finance.market.numbers import as_numbers
from torchstrat.finance.market.own_code import altered
from torchstrat.finance.models.base import Model, prices_today
from torchstrat.finance.options.base import Option
from torchstrat.finance.options.on_assets import with_assets, without_assets
from torchstrat.finance.simulation.simulation import Simulation
from torchstrat.finance.simulation.terms import Terms, validate
from torchstrat.runtime.hints import Hinted, ProvidesHints
from torchstrat.runtime.precision import plain_mode, wide_dtype


class Payoff(nn.Module, ProvidesHints):
    """The discounted payoff: maps normals `(draws, dim)` to `(draws,)` or `(draws, strikes)`.

    It computes in the dtype and on the device of the normals. A `Bermudan` learns its rule here,
    once.

    Attributes:
        dim: The number of normals in a draw.
        passive: How many of the last ones are coins; pass it on to the estimator.
    """

    def __init__(self, option: Option, model: Model) -> None:
        super().__init__()
        refuse_batches("Payoff", option, model)
        validate(option, model)
        self.option, self.model = option, model
        self._simulation = Simulation.of(self._terms())
        self.dim, self.passive = self._simulation.dim, self._simulation.passive
        self._hints = plain_hints(self._simulation, self._terms(), torch.clone, model.spot)
        if (terms := self._terms()).exercise is not None:
            device = model.spot.device
            with plain_mode(device):
                like = torch.empty(0, dtype=wide_dtype(device), device=device)
                training = Training.of(terms, self._simulation, 0, USUAL_DRAWS, like)
                self._simulation = replace(training.simulation, rules=training.rules(terms))

    def forward(self, normals: Tensor) -> Tensor:
        """Return the discounted payoff of each row of `normals` `(draws, dim)`."""
        _require_dim("payoff", normals, self.dim)
        return self._simulation.value(self._terms(), normals)

    def with_hints(self) -> Hinted:
        hints = replace(self._hints, f=self)
        if type(self).forward is not Payoff.forward or any(map(altered, self.modules())):
            return replace(hints, continuous=None, everywhere=False)
        return hints

    def _terms(self) -> Terms:
        return Terms(with_assets(*without_assets(self.option)), self.model.resolved())


class Paths(nn.Module):
    """Maps normals `(draws, dim)` to the model's prices `(draws, dates, assets)`.

    Gradients flow along the paths, so they leave out how Merton's `intensity` changes the number
    of jumps.

    Args:
        times: `(dates,)`, increasing; 0 gives today's prices.

    Attributes:
        dim, passive: As for `Payoff`.
    """

    def __init__(self, model: Model, times: Any) -> None:
        super().__init__()
        refuse_batches("Paths", model, times)
        times = as_numbers("times", times)
        if times.ndim > 1 or not times.numel():
            raise ValueError(f"times must be a list of times, got shape {tuple(times.shape)}")
        times = times if times.ndim else times.reshape(1)
        self.dates = Option(
            times.detach().max().clamp(min=0).nan_to_num(), Schedule("times", times)
        )
        validate(self.dates, model)
        self.model = model
        self._simulation = Simulation.of(Terms(self.dates, model.resolved()))
        self.dim, self.passive = self._simulation.dim, self._simulation.passive

    def forward(self, normals: Tensor) -> Tensor:
        """Return the prices on each row of `normals` `(draws, dim)`."""
        _require_dim("paths", normals, self.dim)
        model = self.model.resolved()
        prices = self._simulation.simulate(Terms(self.dates, model), normals)
        return self._simulation.on_option_dates(prices, prices_today(model))


def _require_dim(name: str, normals: Tensor, dim: int) -> None:
    if normals.ndim != 2 or normals.shape[1] != dim:
        raise ValueError(
            f"this {name} takes normals of shape (draws, {dim}), got "
            f"{tuple(normals.shape)}; give the estimator dim={name}.dim"
        )
