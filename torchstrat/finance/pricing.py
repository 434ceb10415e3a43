"""Prices, with a backward pass."""

import dataclasses
from typing import Any

import torch
from torch import Tensor

from torchstrat.estimate import Estimate
from torchstrat.estimators.base import Estimator
from torchstrat.finance.base import Model, Option
from torchstrat.finance.contract import Contract
from torchstrat.finance.routes import choose_route, probe
from torchstrat.integration.run import Run
from torchstrat.runtime.precision import plain_mode


def price(option: Option, model: Model, **arguments: Any) -> Estimate:
    """Price `option` under `model`, integrating one normal exactly where the contract allows.

    `value` is `()` or `(strikes,)`, in float64 unless told otherwise. `value.backward()` gives
    valid first derivatives in any number that requires grad, in constant memory, or raises.

    Args:
        arguments: Those of `integrate`, such as `atol`, `max_seconds` and `seed`.
    """
    contract = Contract(option, model, arguments)
    run = Run(contract.f, **contract.arguments)
    estimate = run.finish()
    if not torch.is_grad_enabled():
        return estimate
    names = [name for name, (original, _) in contract.tensors.items() if original.requires_grad]
    # The copies need no gradient, so any graph here comes from a tensor that was not copied.
    stray = (
        contract.payoff(probe(contract, 1).to(contract.like)) if contract.smooth is None else None
    )
    inputs = (contract.tensors[name][0] for name in names)
    value = _Replay.apply(estimate.value, (contract, run.sampler, names), stray, *inputs)
    return dataclasses.replace(estimate, value=value)


class _Replay(torch.autograd.Function):
    """Keeps no graph. Backward draws the points again, and differentiates batch by batch."""

    @staticmethod
    def forward(ctx: Any, value: Tensor, job: Any, stray: Any, *inputs: Tensor) -> Tensor:
        ctx.job = job
        return value.clone()

    @staticmethod
    def backward(ctx: Any, *incoming: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError("price gives first derivatives only; finance.greeks gives gamma")
        if ctx.needs_input_grad[2]:
            raise RuntimeError(
                "the payoff uses a tensor that requires grad but is not an attribute of the "
                "option or the model; make it one, so that price can differentiate in it"
            )
        contract, sampler, names = ctx.job
        return None, None, None, *_gradients(contract, sampler, names, incoming[0])


def _gradients(
    contract: Contract, sampler: Estimator, names: list[str], incoming: Tensor
) -> list[Tensor]:
    leaves = {name: contract.tensors[name][1].requires_grad_() for name in names}
    totals = [torch.zeros_like(leaf) for leaf in leaves.values()]
    with plain_mode(sampler.device), sampler._ranks.together():
        route = choose_route(contract, leaves)
        for points, weights in sampler._replay():
            with torch.enable_grad():
                total = (route.f(points).movedim(0, -1) * weights).sum(-1)
            if total.requires_grad:
                parts = torch.autograd.grad(
                    total, list(leaves.values()), incoming, materialize_grads=True
                )
                totals = [a + b for a, b in zip(totals, parts, strict=True)]
        totals = [sampler._ranks.sum(total) for total in totals]
    for name, total in zip(names, totals, strict=True):
        if not total.isfinite().all():
            raise ValueError(f"the price has no finite derivative in {name} at these parameters")
    return [total.to(contract.tensors[name][0]) for name, total in zip(names, totals, strict=True)]
