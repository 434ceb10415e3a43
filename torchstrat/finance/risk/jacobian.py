"""Products with the Jacobian of a contract's prices, on the run's own points drawn again."""

import dataclasses
import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from torchstrat.estimators.base import Estimator
from torchstrat.finance.engines.contract import Contract
from torchstrat.finance.risk.derivatives import derivatives
from torchstrat.finance.risk.differences import Derivatives, weighted_sum
from torchstrat.finance.risk.knobs import greek_of, knobs_of_tensors
from torchstrat.finance.risk.routes import Route
from torchstrat.runtime.devices import cast, fetch
from torchstrat.runtime.memory import Batcher

_GRAPH_COST = 4  # times the memory of a price

OfBatch = Callable[[Tensor, Tensor], Tensor]  # points and their weights, to a weighted sum


class Jacobian:
    """The derivatives `(prices, numbers)` in the tensors `names`, flattened and laid end to end.

    It is not formed. Each product is one pass over the points, in constant memory, and its
    arguments and results are on the host.
    """

    def __init__(
        self, contract: Contract, sampler: Estimator[Any] | None, names: list[str]
    ) -> None:
        self._sampler, self._knobs = sampler, knobs_of_tensors(contract, names)
        self._route, self.device = Route(contract, self._knobs), contract.like.device
        self._sizes = [knob.size for knob in self._knobs.values()]
        differenced = torch.tensor([x in self._route.differenced for x in names], device="cpu")
        self._differenced = differenced.repeat_interleave(torch.tensor(self._sizes, device="cpu"))
        self.shape = math.prod(self._route.engine.shape), sum(self._sizes)

    def pull(self, cotangents: Tensor) -> Tensor:
        """Map `cotangents` `(count, prices)` to gradients `(count, numbers)`."""
        found = cotangents.new_zeros(len(cotangents), self.shape[1])
        if not self._differenced.all():
            found = self._mean(partial(self._gradients, cotangents))
        if self._differenced.any():
            found[:, self._differenced] = cotangents @ self._differences.T
        for name, part in zip(self._knobs, found.split(self._sizes, 1), strict=True):
            _require_finite(part, name)
        return found

    def push(self, tangents: Tensor) -> Tensor:
        """Map `tangents` `(count, numbers)` to changes `(count, prices)`."""
        found = tangents.new_zeros(len(tangents), self.shape[0])
        if not self._differenced.all():
            found = self._mean(partial(self._slopes, tangents))
        if self._differenced.any():
            found = found + tangents[:, self._differenced] @ self._differences
        _require_finite(found, " or ".join(self._knobs))
        return found

    def whole(self) -> Tensor:
        """Return the matrix, by whichever product takes fewer passes."""
        eye = torch.eye(min(self.shape), dtype=torch.float64, device="cpu")
        return self.pull(eye) if len(eye) == self.shape[0] else self.push(eye).T

    @cached_property
    def _differences(self) -> Tensor:
        """The derivatives `(differenced numbers, prices)`."""
        keys = [key for key in self._knobs if key in self._route.differenced]
        entries = [entry for key in keys for entry in greek_of(key, self._knobs).entries]
        budget = 0 if self._sampler is None else self._sampler.pool.evaluations
        rows = Derivatives(self._route, entries, budget)
        return self._mean(lambda x, weights: rows(x, partial(weighted_sum, weights)))[
            1 : 1 + len(entries)
        ]

    def _gradients(self, cotangents: Tensor, points: Tensor, weights: Tensor) -> Tensor:
        with torch.enable_grad():
            flat = cotangents.new_zeros(self.shape[1], requires_grad=True)
            prices = self._prices(flat, points, weights)
            if not prices.requires_grad:
                return flat.new_zeros(len(cotangents), len(flat))
            totals = (cast(cotangents, prices) * prices).sum(1)
            passes = partial(torch.autograd.grad, retain_graph=True, materialize_grads=True)
            return torch.stack([passes(total, flat)[0] for total in totals])

    def _slopes(self, tangents: Tensor, points: Tensor, weights: Tensor) -> Tensor:
        with torch.enable_grad():
            steps = tangents.new_zeros(len(tangents), requires_grad=True)
            prices = self._prices(steps @ tangents, points, weights)
            requests = [((0, index),) for index in range(len(steps))]
            try:
                return derivatives(prices, [steps], requests)
            except RuntimeError:  # an op whose backward pass cannot be differentiated
                return torch.cat([derivatives(x, [steps], requests) for x in prices.split(1)], 1)

    def _prices(self, flat: Tensor, points: Tensor, weights: Tensor) -> Tensor:
        shifts = {
            key: cast(part, knob.numbers[key])
            for (key, knob), part in zip(self._knobs.items(), flat.split(self._sizes), strict=True)
            if key not in self._route.differenced
        }
        return weighted_sum(weights, self._route(shifts, points.clone()))

    def _mean(self, of_batch: OfBatch) -> Tensor:
        engine, sampler = self._route.engine, self._sampler
        if engine.exact or sampler is None:
            return fetch(of_batch(engine.origin(), engine.like.new_ones(1)))
        with sampler.ranks.together():
            hints = engine.informed()
            hints = dataclasses.replace(hints, footprint=_GRAPH_COST * hints.footprint)
            batches = Batcher(sampler.batch_rows(hints))
            total: Any = sum(
                part
                for points, weights in sampler.replay()
                for part in batches.sums(of_batch, points[:, : engine.dim], weights)
            )
            return fetch(sampler.ranks.sum(total))


def _require_finite(found: Tensor, name: str) -> None:
    if not found.isfinite().all():
        raise ValueError(f"the price has no finite derivative in {name} at these parameters")
