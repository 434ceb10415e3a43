"""An option under a model, as a function of standard normals."""

import torch
from torch import Tensor, nn

from torchstrat.finance.base import Layout, Model, Option
from torchstrat.finance.black_scholes import BlackScholes
from torchstrat.finance.dates import merge, select
from torchstrat.runtime.integrand import Foldable, Function
from torchstrat.runtime.precision import matmul

_FOLD_LIMIT = 96  # past this dim, dense loadings cost more than they save


class Payoff(nn.Module, Foldable):
    """The discounted payoff: maps normals `(draws, dim)` to `(draws,)` or `(draws, strikes)`.

    It computes in the dtype and on the device of the normals.

    Attributes:
        dim: The number of normals in a draw.
        passive: How many of the last ones are coins; pass it on to the estimator.
    """

    def __init__(self, option: Option, model: Model) -> None:
        super().__init__()
        for name, value, kind in (("option", option, Option), ("model", model, Model)):
            if not isinstance(value, kind):
                raise TypeError(
                    f"{name} must be a finance.{kind.__name__}, got {type(value).__name__}"
                )
            value._check()
        option._check_assets(model.assets)
        self.option, self.model = option, model
        # Place 0 of the grid is today, and the model simulates the rest.
        times = [0.0, *option.times().tolist()]
        kept, places = merge(times)
        self._kept, self._places = [index - 1 for index in kept[1:]], places[1:]
        self._layout = model._layout([times[i] for i in kept[1:]]) if self._kept else Layout(1)
        self.dim, self.passive = self._layout.dim, self._layout.passive

    def forward(self, normals: Tensor) -> Tensor:
        """Return the discounted payoff of each row of `normals` `(draws, dim)`."""
        if normals.ndim != 2 or normals.shape[1] != self.dim:
            raise ValueError(
                f"this payoff takes normals of shape (draws, {self.dim}), got "
                f"{tuple(normals.shape)}; give the estimator dim=payoff.dim"
            )
        return self._pay(self._simulate(normals))

    def _fold(self, transform: Function, like: Tensor) -> Function | None:
        """Black-Scholes log-returns are linear in the normals, so one product does it all."""
        model = self.model
        if type(self) is not Payoff or type(model) is not BlackScholes:
            return None
        if not self._kept or self.dim > _FOLD_LIMIT or _altered(self) or _altered(model):
            return None
        times = self._times().to(model.vol.device)
        basis = torch.eye(self.dim + 1, self.dim, dtype=like.dtype, device=like.device)
        images = model._response(transform(basis), times)  # the last is the origin's
        loadings = (images[:-1] - images[-1]).flatten(1)
        offset = (images[-1] + model._mean(times).to(like)).flatten()
        return lambda latent: self._pay(
            model._grown(matmul(latent, loadings, plus=offset).view(-1, *images.shape[1:]))
        )

    def _times(self) -> Tensor:
        """Return the simulated times `(dates,)`: positive and increasing."""
        return select(self.option.times(), 0, self._kept)

    def _simulate(self, normals: Tensor) -> Tensor:
        shape = (len(normals), len(self._kept), self.model.assets)
        if not self._kept:
            return normals.new_empty(shape)
        prices = self.model._prices(normals, self._times(), self._layout)
        if prices.shape != shape and (*prices.shape, 1) != shape:
            raise ValueError(
                f"{type(self.model).__name__} must return prices of shape (draws, dates, assets) "
                f"= {shape}, got {tuple(prices.shape)}"
            )
        return prices.reshape(shape)

    def _pay(self, prices: Tensor) -> Tensor:
        if 0 in self._places:
            today = self.model.spot.to(prices).expand(len(prices), 1, prices.shape[2])
            prices = select(torch.cat([today, prices], 1), 1, self._places)
        else:
            prices = select(prices, 1, [place - 1 for place in self._places])
        return self.option(prices) * self.model._discount(self.option.maturity).to(prices)


def _altered(module: nn.Module) -> bool:
    """Say whether calling `module` may do other than its class's `forward`."""
    hooks = module._forward_hooks, module._forward_pre_hooks, module._backward_hooks
    return any(hooks) or "forward" in vars(module)
