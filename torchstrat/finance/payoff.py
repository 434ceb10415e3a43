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
from torchstrat.finance.schemes.grid import Trajectory
from torchstrat.finance.simulation.simulation import Simulation
from torchstrat.finance.simulation.terms import Terms, validate
from torchstrat.runtime.devices import cast
from torchstrat.runtime.hints import Function, Hinted, ProvidesHints
from torchstrat.runtime.precision import matmul, plain_mode, wide_dtype

_FOLD_LIMIT = 128  # past this dim, dense loadings cost more than they save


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
        return replace(hints, fold=self._folded)

    def _terms(self) -> Terms:
        return Terms(with_assets(*without_assets(self.option)), self.model.resolved())

    def _folded(self, transform: Function, like: Tensor) -> Function | None:
        """Return the payoff after an affine `transform`, if one product can do both."""
        simulation, terms, dim = self._simulation, self._terms(), self.dim
        log_returns = (
            None if simulation.bridged or dim > _FOLD_LIMIT else simulation.log_returns(terms)
        )
        if log_returns is None or log_returns.deviations.numel() != dim:
            return None
        basis = torch.eye(dim + 1, dim, dtype=like.dtype, device=like.device)
        images = log_returns.response(transform(basis))  # the last is the origin's
        loadings, spot = (images[:-1] - images[-1]).flatten(1), cast(self.model.spot, like)
        offset = (images[-1] + cast(log_returns.means(), like)).flatten()

        def value(latent: Tensor) -> Tensor:
            growth = matmul(latent, loadings, plus=offset).exp_().view(-1, *images.shape[1:])
            prices = growth * spot if growth.requires_grad else growth.mul_(spot)
            return simulation.pay(terms, Trajectory(prices))

        return value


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
