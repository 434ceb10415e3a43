"""Keeping the graph of a short run, so that `backward` need not go through its paths again."""

import dataclasses
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import saved_tensors_hooks

from torchstrat.estimators.base import Estimator
from torchstrat.finance.plan import Plan
from torchstrat.finance.risk.differences import weighted_sum
from torchstrat.finance.risk.risk_factors import factors_of_tensors
from torchstrat.finance.running.levels import price_task
from torchstrat.finance.running.tasks import Task
from torchstrat.runtime.devices import cast, fetch
from torchstrat.runtime.hints import Function
from torchstrat.runtime.memory import free_bytes

_FREE_SHARE = 8  # the graph may take one part in so many of the free memory


class Tape:
    """Records the pathwise derivatives of a price in the tensors `names`, for as long as they fit
    in memory and autograd can follow them."""

    def __init__(self, plan: Plan, names: list[str]) -> None:
        self.names, self._plan = names, plan
        self._factors = factors_of_tensors(plan, names)
        self._allowance = _Allowance(free_bytes(plan.like.device) / _FREE_SHARE)
        self._leaves = {key: x.zeros().requires_grad_() for key, x in self._factors.items()}
        self._batches: list[tuple[Tensor, Tensor]] | None = []
        self._prices: Tensor | None = None

    def task(self, index: int, plan: Plan) -> Task:
        """Return the task of the price, with the draws of its estimate recorded."""
        task = price_task(index, plan)
        return task._replace(
            f=dataclasses.replace(task.f, recorded=partial(self._recorded, task.f))
        )

    @torch.enable_grad()
    def pull(self, cotangents: Tensor, sampler: Estimator[Any]) -> Tensor | None:
        """Map `cotangents` `(count, prices)` to this rank's part of the gradients
        `(count, numbers)`, if it has recorded just the points that the `sampler` would replay."""
        if self._batches:
            recorded, values = map(torch.cat, zip(*self._batches, strict=True))
            points, weights = map(torch.cat, zip(*sampler.replay(), strict=True))
            self._prices = weighted_sum(weights, values) if torch.equal(points, recorded) else None
        self._batches = None
        if self._prices is None:
            return None
        leaves, rows = list(self._leaves.values()), []
        for row in cast(cotangents, self._prices):
            gradients = torch.autograd.grad(
                self._prices @ row, leaves, retain_graph=True, materialize_grads=True
            )
            rows.append(torch.cat([*map(fetch, gradients)]))
        return torch.stack(rows)

    @cached_property
    def _pricer(self) -> Function:
        plan = self._plan
        return plan.engine.pricer(plan.terms.bind(self._factors.moved(self._leaves)), plan.like)

    def _recorded(self, f: Function, points: Tensor) -> Tensor:
        if self._batches is None:
            return f(points)
        try:
            with torch.enable_grad(), saved_tensors_hooks(self._allowance, lambda x: x):
                values = self._pricer(points.clone())
        except (RuntimeError, TypeError, MemoryError):  # a real fault recurs without the graph
            values = None
        if values is None or not values.requires_grad:
            self._batches = None
            return f(points) if values is None else values
        self._batches.append((points, values))
        return values.detach()


class _Allowance:
    """Counts what a graph saves. The graph holds on to it, so it must not hold the graph."""

    def __init__(self, size: float) -> None:
        self._left = size

    def __call__(self, tensor: Tensor) -> Tensor:
        self._left -= tensor.nbytes
        if self._left < 0:
            raise MemoryError
        return tensor.detach()
