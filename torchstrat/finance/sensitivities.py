"""Greeks, each with its error bar."""

import dataclasses
from typing import Any

import torch
from torch import Tensor

from torchstrat.estimate import Estimate, warn
from torchstrat.finance.base import Model, Option
from torchstrat.finance.black_scholes import BlackScholes
from torchstrat.finance.contract import Contract
from torchstrat.finance.heston import Heston
from torchstrat.finance.routes import choose_route, probe
from torchstrat.integration.run import Run
from torchstrat.runtime.precision import plain_mode

_NAMES = {"spot": "delta", "vol": "vega", "rate": "rho", "rho": "correlation"}
_BUMP = 0.02  # of the first date's deviation: the relative bias of gamma is near its square over 6
_ROUNDING = 256  # epsilons lost in a derivative, which matters when the replicates agree exactly


def greeks(option: Option, model: Model, **arguments: Any) -> dict[str, Estimate]:
    """Return the price and its derivatives in the model's numbers, from the same points.

    The keys are `"price"`, `"delta"` and `"gamma"` (spot), `"vega"` (vol; under Heston √v0),
    `"rho"` (rate), `"correlation"` (under Heston, its `rho`), and the model's other numbers by
    their own names. Values are per unit change. Their shape is the price's, followed by
    `(assets,)` for a number that each of several assets has.

    Args:
        arguments: Those of `integrate`. A tolerance applies to every Greek.

    Raises:
        ValueError: If no valid derivative can be had.
    """
    contract = Contract(option, model, arguments)
    with plain_mode(contract.like.device):
        sums = _Sums(contract)
        try:
            return sums.split(Run(contract.f, None, sums, **contract.arguments).finish())
        except BaseException as error:
            if isinstance(vars(error).get("estimate"), Estimate):
                vars(error)["estimate"] = sums.split(vars(error)["estimate"])
            raise


class _Sums:
    """Maps a batch of points and weights to the weighted sums of all the Greeks, in one vector."""

    def __init__(self, contract: Contract) -> None:
        self.contract, self.model = contract, contract.payoff.model
        self.leaves = self._leaves()
        self.spot = self.leaves["model.spot"]
        self.route = choose_route(contract, self.leaves)
        self.shapes: dict[str, torch.Size] = {}
        smooth = contract.smooth
        self.closed_gamma = smooth is not None and not smooth.barriers and self.spot.numel() > 1
        self.bumps = None if self.route.twice else self._bumps()

    def __call__(self, points: Tensor, weights: Tensor) -> Tensor:
        with torch.enable_grad():
            total = self._total(points, weights)
            first = _jacobian(total, list(self.leaves.values()))
        parts = {"price": total}
        for name, derivative in zip(self.leaves, first, strict=True):
            name = name.removeprefix("model.")
            parts[_NAMES.get(name, name)] = derivative
        gamma = self._gamma(total, points, weights)
        parts["gamma"] = gamma.reshape(parts["delta"].shape)
        if isinstance(self.model, Heston):
            parts["vega"] = 2 * self.model.v0.sqrt() * parts["v0"]
        self.shapes = {name: part.shape for name, part in parts.items()}
        return torch.cat([part.detach().flatten().to(weights) for part in parts.values()])

    def split(self, estimate: Estimate) -> dict[str, Estimate]:
        """Return the estimate of the whole vector by name."""
        sizes = [shape.numel() for shape in self.shapes.values()]
        rounding = _ROUNDING * torch.finfo(estimate.value.dtype).eps * estimate.value
        values, errors = estimate.value.split(sizes), estimate.stderr.hypot(rounding).split(sizes)
        result = {}
        for (name, shape), value, error in zip(self.shapes.items(), values, errors, strict=True):
            if not (value.isfinite() & error.isfinite()).all():
                raise ValueError(f"{name} is not finite at these parameters")
            result[name] = dataclasses.replace(
                estimate, value=value.view(shape), stderr=error.view(shape)
            )
        return result

    def _leaves(self) -> dict[str, Tensor]:
        model, assets = self.model, self.model.assets
        leaves = {
            name: copy
            for name, (_, copy) in self.contract.tensors.items()
            if name.startswith("model.") and "._" not in name
        }
        if type(model) is BlackScholes:
            for name in ("spot", "vol", "dividend") if assets > 1 else ():
                leaves[f"model.{name}"] = getattr(model, name).expand(assets).clone()
                setattr(model, name, leaves[f"model.{name}"])
            if model._singular_root is not None:
                del leaves["model.correlation"]
                warn("the correlation is singular, so the price has no derivative in it")
        return {name: leaf.requires_grad_() for name, leaf in leaves.items()}

    def _total(self, points: Tensor, weights: Tensor) -> Tensor:
        return (self.route.f(points).movedim(0, -1) * weights).sum(-1)

    def _gamma(self, total: Tensor, points: Tensor, weights: Tensor) -> Tensor:
        smooth, count = self.contract.smooth, self.spot.numel()
        if smooth is not None and self.closed_gamma:
            return (smooth.basket_gamma(points) * weights).sum(-1)
        with torch.enable_grad():
            if self.bumps is None:
                (delta,) = _jacobian(total, [self.spot], create_graph=True)
                return (
                    _jacobian(delta.reshape(-1, count), [self.spot])[0]
                    .view(-1, count, count)
                    .diagonal(0, 1, 2)
                )
            # Delta has jumps here, which autograd would miss. Its difference quotient does not.
            columns, saved = [], self.spot.detach().clone()
            for asset, bump in enumerate(self.bumps.diag()):
                sides = []
                for sign in (1, -1):
                    self.spot.data.copy_(saved + sign * bump.view_as(saved))
                    (side,) = _jacobian(self._total(points, weights), [self.spot])
                    sides.append(side.reshape(-1, count)[:, asset])
                columns.append((sides[0] - sides[1]) / (2 * bump[asset]))
            self.spot.data.copy_(saved)
        return torch.stack(columns, 1)

    @torch.no_grad()
    def _bumps(self) -> Tensor:
        spot, payoff = self.spot.reshape(-1), self.contract.payoff
        prices = payoff._simulate(probe(self.contract, 256))
        spread = prices[:, 0].std(0) if prices.shape[1] else torch.zeros_like(spot)
        bumps = torch.maximum(_BUMP * spread.to(spot), 1e-5 * spot)
        for barrier, places in getattr(self.contract.smooth, "barriers", ()):
            if 0 in places:  # the bump must not carry today's price across the barrier
                weights = barrier._underlying()
                weights = torch.ones_like(spot) if weights is None else weights.to(spot)
                gap = (weights @ spot - barrier.level).abs()
                if gap == 0:
                    raise ValueError(
                        "the spot is on a barrier monitored today, where the price jumps"
                    )
                bumps = torch.minimum(bumps, gap / (2 * weights.abs()))
        return bumps


def _jacobian(outputs: Tensor, leaves: list[Tensor], create_graph: bool = False) -> list[Tensor]:
    """Return the derivative in each leaf, of shape `outputs.shape + leaf.shape`."""
    if not outputs.requires_grad:
        return [leaf.new_zeros(outputs.shape + leaf.shape) for leaf in leaves]
    rows = [
        torch.autograd.grad(
            x, leaves, retain_graph=True, create_graph=create_graph, materialize_grads=True
        )
        for x in outputs.flatten()
    ]
    return [
        torch.stack(column).view(outputs.shape + leaf.shape)
        for column, leaf in zip(zip(*rows, strict=True), leaves, strict=True)
    ]
