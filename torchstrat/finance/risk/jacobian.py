"""Products with the Jacobian of a plan's prices, for `backward` and forward mode."""

import dataclasses
import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchstrat.estimate import Estimate
from torchstrat.estimators.base import Estimator
from torchstrat.finance.plan import Plan
from torchstrat.finance.risk.derivatives import derivatives
from torchstrat.finance.risk.differences import Derivatives, weighted_sum
from torchstrat.finance.risk.methods import DerivativeMethod
from torchstrat.finance.risk.risk_factors import RiskFactors, factors_of_tensors, greek_of
from torchstrat.finance.risk.sensitivities import Sensitivities, task_among
from torchstrat.finance.risk.tape import Tape
from torchstrat.finance.running.exact_levels import usual_level
from torchstrat.finance.running.levels import run_plans
from torchstrat.integration.settings import Settings
from torchstrat.runtime.devices import cast, fetch
from torchstrat.runtime.memory import Batcher

_GRAPH_COST = 4  # times the memory of a price
_NARROWINGS, _PLAINLY = (1, 1 / 8, 1 / 64), 3  # factors on the steps; and standard errors
_FEW = 32  # derivatives of all the prices together

OfBatch = Callable[[Tensor, Tensor], Tensor]  # points and their weights, to a weighted sum


class Source(NamedTuple):
    """The run behind a price.

    Attributes:
        plan: The plan on the time grid of that run.
        sampler: It can draw the run's points again; None if there were none.
        settings: Those of a like run, if derivatives may have one of their own.
        tape: The graph of the run, if it was kept.
    """

    plan: Plan
    sampler: Estimator[Any] | None
    settings: Callable[[], Settings] | None = None
    tape: Tape | None = None


class Jacobian:
    """The derivatives `(prices, numbers)` in the tensors `names`, flattened and laid end to end.

    Its products take and give tensors on the host.
    """

    def __init__(self, plan: Plan, names: list[str]) -> None:
        self.factors, self.device = factors_of_tensors(plan, names), plan.like.device
        self.sizes = [factor.size for factor in self.factors.values()]
        self.shape = math.prod(plan.shape), sum(self.sizes)

    @staticmethod
    def of(plan: Plan, source: Source, names: list[str]) -> "Jacobian":
        """Return the kind that suits its size."""
        jacobian = Jacobian(plan, names)
        formula = plan.engine.exact and plan.refinement is None
        if not (source.settings is None or formula or math.prod(jacobian.shape) > _FEW):
            return Estimated(plan, source.settings(), names)
        jacobian = Replayed(source.plan, source.sampler, names, source.tape)
        if plan.control is None:
            return jacobian
        control = plan.control.plan
        control = control.at(usual_level(control) if control.refinement else 0)
        return Summed(plan, names, [jacobian, Replayed(control, None, names)])

    def pull(self, cotangents: Tensor) -> Tensor:
        """Map `cotangents` `(count, prices)` to gradients `(count, numbers)`."""
        return cotangents @ self.whole()

    def push(self, tangents: Tensor) -> Tensor:
        """Map `tangents` `(count, numbers)` to changes `(count, prices)`."""
        return tangents @ self.whole().T

    def whole(self) -> Tensor:
        """Return the matrix."""
        raise NotImplementedError


class Estimated(Jacobian):
    """It comes from a run of its own, as Greeks do. Points that were chosen for the price can
    leave several times the error in its derivatives."""

    def __init__(self, plan: Plan, settings: Settings, names: list[str]) -> None:
        super().__init__(plan, names)
        estimates: dict[str, Estimate] = {}
        # The derivative in a level lives on few paths. Sampling for it would cost the others.
        for owner in ("model.", "option."):
            if factors := factors_of_tensors(plan, [x for x in names if x.startswith(owner)]):
                estimates |= _least_biased(plan, factors, settings)
        self._matrix = torch.cat(
            [fetch(estimates[x].value).reshape(self.shape[0], -1) for x in names], 1
        )

    def whole(self) -> Tensor:
        return self._matrix


def _least_biased(plan: Plan, factors: RiskFactors, settings: Settings) -> dict[str, Estimate]:
    """A gradient has no error bar to show the bias of a finite difference. So while a run finds
    that to outweigh its noise, another takes shorter steps. Its noisier result counts only where
    it plainly differs, as in Lepski's method, and that noise is less than the bias."""
    greeks, best = {name: greek_of(name, factors) for name in factors}, dict[str, Estimate]()
    for narrowing in _NARROWINGS:
        outputs = Sensitivities(plan, factors, greeks, settings.goal, None, narrowing)
        run = _best_run(outputs, settings)
        estimates = outputs.split(run, strict=True)
        best = {name: _unless_refuted(best.get(name, x), x) for name, x in estimates.items()}
        if not (outputs.derivatives.checks and outputs.is_mostly_bias(run)):
            break
    return best


def _unless_refuted(wide: Estimate, narrow: Estimate) -> Estimate:
    holds = (wide.value - narrow.value).abs() <= _PLAINLY * narrow.stderr
    holds |= wide.stderr < narrow.stderr
    return dataclasses.replace(wide, value=wide.value.where(holds, narrow.value))


def _best_run(outputs: Sensitivities, settings: Settings) -> Estimate:
    """A short trial of sorted paths may choose otherwise than it does for `greeks`. So both kinds
    of points get a whole run, and each derivative comes from the more precise."""
    runs: list[Estimate] = []
    task_of, spent = partial(task_among, [outputs]), outputs.derivatives.spent
    for sorts in (False, True) if outputs.engine.chain else (False,):
        settings.sorts = sorts
        run = run_plans([outputs.plan], task_of, settings, spent, 1)[0]
        runs += run.estimates * (not runs or run.warm_start is not None)  # or it is in doubt
    values = runs[0].value.where(runs[0].stderr <= runs[-1].stderr, runs[-1].value)
    return dataclasses.replace(
        runs[0], value=values, stderr=runs[0].stderr.minimum(runs[-1].stderr)
    )


class Summed(Jacobian):
    """That of a price which is the sum of `parts`: what was sampled, and its control variate."""

    def __init__(self, plan: Plan, names: list[str], parts: list[Jacobian]) -> None:
        super().__init__(plan, names)
        self._parts = parts

    def pull(self, cotangents: Tensor) -> Tensor:
        return torch.add(*(x.pull(cotangents) for x in self._parts))

    def push(self, tangents: Tensor) -> Tensor:
        return torch.add(*(x.push(tangents) for x in self._parts))

    def whole(self) -> Tensor:
        return torch.add(*(x.whole() for x in self._parts))


class Replayed(Jacobian):
    """It is not formed. Each product is one pass over the price's points, in constant memory."""

    def __init__(
        self,
        plan: Plan,
        sampler: Estimator[Any] | None,
        names: list[str],
        tape: Tape | None = None,
    ) -> None:
        super().__init__(plan, names)
        self._sampler, self._method = sampler, DerivativeMethod(plan, self.factors)
        pathwise = not (self._method.by_likelihood or self._method.differenced)
        self._tape = tape if tape and pathwise and tape.names == names else None
        differenced = torch.tensor([x in self._method.differenced for x in names], device="cpu")
        self._differenced = differenced.repeat_interleave(torch.tensor(self.sizes, device="cpu"))

    def pull(self, cotangents: Tensor) -> Tensor:
        gradients = cotangents.new_zeros(len(cotangents), self.shape[1])
        if not self._differenced.all():
            kept = None if self._tape is None else partial(self._tape.pull, cotangents)
            gradients = self._mean(partial(self._gradients, cotangents), kept)
        if self._differenced.any():
            gradients[:, self._differenced] = cotangents @ self._differences.T
        for name, part in zip(self.factors, gradients.split(self.sizes, 1), strict=True):
            _require_finite(part, name)
        return gradients

    def push(self, tangents: Tensor) -> Tensor:
        changes = tangents.new_zeros(len(tangents), self.shape[0])
        if not self._differenced.all():
            changes = self._mean(partial(self._slopes, tangents))
        if self._differenced.any():
            changes = changes + tangents[:, self._differenced] @ self._differences
        _require_finite(changes, " or ".join(self.factors))
        return changes

    def whole(self) -> Tensor:
        """Return the matrix, by whichever product takes fewer passes."""
        eye = torch.eye(min(self.shape), dtype=torch.float64, device="cpu")
        return self.pull(eye) if len(eye) == self.shape[0] else self.push(eye).T

    @cached_property
    def _differences(self) -> Tensor:
        """The derivatives `(differenced numbers, prices)`."""
        keys = [key for key in self.factors if key in self._method.differenced]
        entries = [entry for key in keys for entry in greek_of(key, self.factors).entries]
        budget = 0 if self._sampler is None else self._sampler.pool.evaluations
        rows = Derivatives(self._method, entries, budget)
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
            key: cast(part, factor.numbers[key])
            for (key, factor), part in zip(
                self.factors.items(), flat.split(self.sizes), strict=True
            )
            if key not in self._method.differenced
        }
        return weighted_sum(weights, self._method(shifts, points.clone()))

    def _mean(
        self, of_batch: OfBatch, kept: Callable[[Any], Tensor | None] | None = None
    ) -> Tensor:
        """What is `kept` maps the sampler to this rank's part of the mean, if it has that."""
        engine, sampler = self._method.engine, self._sampler
        if engine.exact or sampler is None:
            return fetch(of_batch(engine.origin(), engine.like.new_ones(1)))
        with sampler.ranks.together():
            if kept and (taped := kept(sampler)) is not None:
                return fetch(sampler.ranks.sum(taped))
            hints = engine.with_hints()
            hints = dataclasses.replace(hints, footprint=_GRAPH_COST * hints.footprint)
            batches = Batcher(sampler.batch_rows(hints))
            total: Any = sum(
                part
                for points, weights in sampler.replay()
                for part in batches.sums(
                    of_batch, cast(points[:, : engine.dim], engine.like), weights
                )
            )
            return fetch(sampler.ranks.sum(total))


def _require_finite(slopes: Tensor, name: str) -> None:
    if not slopes.isfinite().all():
        raise ValueError(f"the price has no finite derivative in {name} at these parameters")
