"""The backward pass of a price."""

import dataclasses
from typing import Any

import torch
from torch import Tensor

from torchstrat.estimate import Estimate
from torchstrat.estimators.base import Estimator
from torchstrat.finance.engines.contract import Contract
from torchstrat.finance.market.offering import is_own_code
from torchstrat.finance.models.offers import traits_of
from torchstrat.finance.risk.routes import Route
from torchstrat.runtime.devices import cast
from torchstrat.runtime.memory import Batcher
from torchstrat.runtime.precision import plain_mode

_GRAPH_COST = 4  # times the memory of a price


def with_graph(estimate: Estimate, contract: Contract, sampler: Estimator[Any] | None) -> Estimate:
    """Return `estimate` with a value that can be differentiated in the contract's originals."""
    if not torch.is_grad_enabled():
        return estimate
    names = [name for name, original in contract.originals.items() if original.requires_grad]
    stray, engine, (option, model, *_) = None, contract.engine, contract.terms
    modules = (*option.modules(), *model.modules())
    if traits_of(model).continuous is None or any(map(is_own_code, modules)):
        # The copies need no gradient, so any graph here comes from a tensor that was not copied.
        stray = engine.pricer(contract.bind({}), engine.like)(engine.origin())
    if not names and (stray is None or not stray.requires_grad):
        return estimate
    inputs = (contract.originals[name] for name in names)
    value = _Replay.apply(estimate.value, (contract, sampler, names), stray, *inputs)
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
        with plain_mode(contract.like.device):
            totals = _gradients(contract, sampler, names, incoming[0])
        for name, total in zip(names, totals, strict=True):
            if not total.isfinite().all():
                raise ValueError(
                    f"the price has no finite derivative in {name} at these parameters"
                )
        originals = (contract.originals[name] for name in names)
        return None, None, None, *map(cast, totals, originals)


def _gradients(
    contract: Contract, sampler: Estimator[Any] | None, names: list[str], incoming: Tensor
) -> list[Tensor]:
    route = Route(contract, set(names))
    leaves = {name: contract.numbers[name].detach().requires_grad_() for name in names}
    totals, engine = [torch.zeros_like(leaf) for leaf in leaves.values()], route.engine

    def of_batch(points: Tensor, weights: Tensor) -> list[Tensor]:
        with torch.enable_grad():
            values = route(leaves, points[:, : engine.dim])[: len(weights)].reshape(
                len(weights), -1
            )
            total = (values * cast(weights, values)[:, None]).sum(0) @ cast(incoming, values)
        if not total.requires_grad:
            return [torch.zeros_like(leaf) for leaf in leaves.values()]
        return list(torch.autograd.grad(total, list(leaves.values()), materialize_grads=True))

    if engine.exact or sampler is None:
        return of_batch(engine.origin(), engine.like.new_ones(1))
    with sampler.ranks.together():
        hints = engine.informed()
        hints = dataclasses.replace(hints, footprint=_GRAPH_COST * hints.footprint)
        batches = Batcher(sampler.batch_rows(hints))
        for points, weights in sampler.replay():
            for parts in batches.sums(of_batch, points, weights):
                totals = [a + b for a, b in zip(totals, parts, strict=True)]
        return [sampler.ranks.sum(total) for total in totals]
