"""How a payoff may be differentiated.

Autograd through a payoff is right only if the payoff is continuous. So a pre-integrated payoff
is used where there is one; any other is probed for jumps and for breaks in its graph; and one
that fails is handled by likelihood ratios under Black-Scholes, or refused.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchstrat.finance.barrier import Barrier
from torchstrat.finance.black_scholes import BlackScholes
from torchstrat.finance.contract import Contract
from torchstrat.finance.dates import intervals
from torchstrat.finance.options import Digital
from torchstrat.finance.payoff import Payoff
from torchstrat.learning.allocation import output_weights
from torchstrat.learning.jumps import locate_jumps
from torchstrat.runtime.integrand import Integrand
from torchstrat.runtime.memory import default_batch_size
from torchstrat.runtime.precision import matmul
from torchstrat.sampling.normals import Stream


class Route(NamedTuple):
    """A function of normals whose autograd derivatives have the price's as their mean: the first
    ones always, and the second ones if `twice`."""

    f: Callable[[Tensor], Tensor]
    twice: bool


def choose_route(contract: Contract, leaves: dict[str, Tensor]) -> Route:
    """Return a valid route for derivatives in `leaves`, or raise and say why there is none."""
    payoff, model = contract.payoff, contract.payoff.model
    singular = getattr(model, "_singular_root", None) is not None
    if singular and "model.correlation" in leaves:
        raise ValueError("the price has no derivative in a singular correlation; detach it")
    if contract.smooth is not None:
        return Route(contract.smooth, contract.smooth.twice_differentiable)
    normals = probe(contract, min(4096, max(64, 2**19 // payoff.dim)))
    fault = _jump(payoff, normals) or _broken_graph(payoff, normals[:256], leaves)
    if fault is None:
        return Route(payoff, False)
    if type(model) is not BlackScholes:
        obstacle = "this model has no likelihood to use instead"
    elif singular or not (model.vol > 0).all():
        obstacle = "the model has no density, as a vol is 0 or the correlation is singular"
    elif 0 in payoff._places:
        obstacle = "a likelihood ratio cannot cover the price at time 0"
    elif any(name.startswith("option.") for name in leaves):
        obstacle = "a likelihood ratio cannot cover the option's own numbers"
    else:
        return Route(partial(_likelihood_ratio, payoff, model), True)
    raise ValueError(
        f"no valid derivative can be had: {fault}, and {obstacle}. "
        "Smooth the payoff, or bump the price with a fixed seed."
    )


def probe(contract: Contract, draws: int) -> Tensor:
    """Return fixed normals `(draws, dim)`, as precise as the payoff's own tensors allow."""
    like, single = (
        contract.like,
        any(x.dtype == torch.float32 for _, x in contract.tensors.values()),
    )
    dtype = like.dtype if single else torch.float64
    return Stream(0, ()).normals(draws, contract.payoff.dim, dtype=dtype).to(like.device)


@torch.no_grad()
def _jump(payoff: Payoff, normals: Tensor) -> str | None:
    if not payoff._simulate(normals[:64]).diff(dim=0).any():
        return None  # nothing is random
    if isinstance(payoff.option, Digital | Barrier):
        return "the payoff jumps and cannot be pre-integrated"
    f = Integrand(payoff, default_batch_size(payoff.dim, normals.device))
    starts, ends = (1.5 * normals).chunk(2)  # wide, to reach jumps in the tails
    ends[:, payoff.dim - payoff.passive :] = starts[:, payoff.dim - payoff.passive :]
    scales = output_weights(f.explore(torch.cat([starts, ends])).var(0)).sqrt()
    least = max(1e-6, 1e4 * torch.finfo(normals.dtype).eps)
    _, found = locate_jumps(
        lambda points: f.explore(points) * scales, starts, ends, least, rounds=9
    )
    return "the payoff jumps" if len(found) else None


def _broken_graph(payoff: Payoff, normals: Tensor, leaves: dict[str, Tensor]) -> str | None:
    """Compare autograd with a difference quotient in each leaf, path by path."""
    try:
        with torch.enable_grad():
            values = payoff(normals)
    except (RuntimeError, TypeError):
        return "autograd cannot follow the payoff"
    for name, leaf in leaves.items():
        epsilon = max(torch.finfo(x.dtype).eps for x in (leaf, values))
        saved = leaf.detach().clone()
        bump = epsilon**0.5 * (saved.abs() + 0.1)
        leaf.data += bump
        with torch.no_grad():
            change = payoff(normals) - values
        leaf.data.copy_(saved)
        gradient = None
        if values.requires_grad:
            with torch.enable_grad():
                total = (values * change.sign()).sum()
                (gradient,) = torch.autograd.grad(total, leaf, retain_graph=True, allow_unused=True)
        predicted = 0.0 if gradient is None else (gradient * bump).sum()
        slack = 0.02 * change.abs().sum() + 1000 * epsilon * values.detach().abs().sum()
        if not abs(change.abs().sum() - predicted) <= slack:
            return f"autograd does not see how the payoff changes with {name}"
    return None


def _likelihood_ratio(payoff: Payoff, model: BlackScholes, normals: Tensor) -> Tensor:
    """Hold the paths still, and let their density carry the derivatives."""
    with torch.no_grad():
        prices = payoff._simulate(normals)
    times = payoff._times()
    centred = (prices / model.spot.to(prices)).log() - model._mean(times).to(prices)
    scale = (intervals(times).sqrt()[:, None] * model.vol).to(prices)
    shocks = torch.diff(centred, dim=1, prepend=torch.zeros_like(centred[:, :1])) / scale
    volume = scale.expand(shocks.shape[1:]).log().sum()
    root = model._root()
    if root is not None:
        shocks = matmul(shocks, torch.linalg.inv(root).T.to(prices))
        volume = volume + len(times) * root.diagonal().log().sum().to(prices)
    density = -0.5 * shocks.square().sum((1, 2)) - volume
    ratio, values = (density - density.detach()).exp(), payoff._pay(prices)
    return values * (ratio[:, None] if values.ndim == 2 else ratio)
