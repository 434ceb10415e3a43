"""A price as a node of torch's autograd, in reverse and forward mode and under `torch.func`."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.autograd import Function, forward_ad

from torchstrat.estimate import Estimate
from torchstrat.finance.market.own_code import runs_own_code
from torchstrat.finance.plan import Plan
from torchstrat.finance.risk.jacobian import Jacobian, Source
from torchstrat.finance.simulation.terms import runs_unknown_code
from torchstrat.integration.continuity import Strays
from torchstrat.runtime.devices import cast, fetch
from torchstrat.runtime.precision import plain_mode
from torchstrat.runtime.transforms import hides_batch, is_traced, outside_transforms

_FIRST_ONLY = (
    "price gives first derivatives only; finance.greeks gives gamma, cross_gamma, vanna and volga"
)
_STRAY = (
    "the payoff uses a tensor that is being differentiated but is not an attribute of the option "
    "or the model; make it one, so that price can differentiate in it, or detach it"
)


def traced_names(plan: Plan) -> list[str]:
    """Return one name for each of the plan's originals whose derivative may be asked for."""
    names = {id(x): name for name, x in reversed(plan.snapshot.originals.items()) if is_traced(x)}
    return list(names.values())


def with_graph(estimate: Estimate, plan: Plan, source: Source) -> Estimate:
    """Return `estimate` with a value that can be differentiated in the plan's originals."""
    inputs = {x: plan.snapshot.originals[x] for x in traced_names(plan)}
    value = differentiable(estimate.value, plan, inputs, partial(Jacobian.of, plan, source))
    return dataclasses.replace(estimate, value=value)


def differentiable(
    value: Tensor,
    plan: Plan,
    inputs: dict[str, Tensor],
    jacobian_of: Callable[[list[str]], Jacobian],
) -> Tensor:
    """Return `value` with derivatives in the `inputs`, given the Jacobian in any of their names."""
    if inputs:
        value = _Price.apply(
            _Job(plan.like.device, jacobian_of, list(inputs)), value, *inputs.values()
        )
    return refusing(value, _strays(plan), _STRAY)


def refusing(value: Tensor, inputs: Sequence[Tensor], reason: str) -> Tensor:
    """Return `value`, whose derivative in any of `inputs` raises an error with this `reason`."""
    return value + cast(_Refusal.apply(reason, *inputs), value) if inputs else value


def _strays(plan: Plan) -> list[Tensor]:
    """Return traced tensors that the terms use, though they do not hold them."""
    engine = plan.engine
    if not runs_unknown_code(plan.terms):
        return []
    with outside_transforms():
        terms = plan.terms.bind({})
        with Strays() as strays:  # the copies are not traced, so whatever is was not copied
            if not plan.simulation.outlined:
                engine.pricer(terms, engine.like)(engine.origin())
            else:
                outline = plan.simulation.outline(terms, plan.plain.origin())
                if runs_own_code(terms.option):
                    plan.simulation.pay(terms, outline)
    return strays.tensors


class _Job:
    """What a price's derivatives are worked out from. `names` are those of the traced tensors."""

    def __init__(
        self, device: torch.device, jacobian_of: Callable[[list[str]], Jacobian], names: list[str]
    ) -> None:
        self._device, self._jacobian_of, self._names = device, jacobian_of, names
        self._jacobians: dict[tuple[int, ...], Jacobian] = {}

    def jacobian(self, wanted: Sequence[int]) -> Jacobian:
        """Return the Jacobian in the tensors at the places `wanted`."""
        if (key := tuple(wanted)) not in self._jacobians:
            with outside_transforms(), plain_mode(self._device), torch.no_grad():
                self._jacobians[key] = self._jacobian_of([self._names[index] for index in key])
        return self._jacobians[key]


class _Price(Function):
    """Keeps no graph. A derivative draws the points again, and goes through them batch by batch."""

    @staticmethod
    def forward(job: _Job, value: Tensor, *inputs: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        # Their numbers are never read, so an optimiser may change them before `backward`.
        ctx.job, ctx.like, ctx.inputs = inputs[0], inputs[1], inputs[2:]
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, *incoming: Tensor) -> tuple[Tensor | None, ...]:
        wanted = [i for i, needed in enumerate(ctx.needs_input_grad[2:]) if needed]
        gradients: list[Tensor | None] = [None] * len(ctx.inputs)
        if wanted and incoming[0] is not None:
            flat = _Product.apply(ctx.job.jacobian(wanted), True, fetch(incoming[0]))
            parts = refusing(flat, ctx.inputs, _FIRST_ONLY).split(
                [ctx.inputs[index].numel() for index in wanted]
            )
            for index, part in zip(wanted, parts, strict=True):
                gradients[index] = cast(part, ctx.inputs[index]).reshape(ctx.inputs[index].shape)
        return None, None, *gradients

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> Tensor:
        given = {i: fetch(x).reshape(-1) for i, x in enumerate(tangents[2:]) if x is not None}
        if not given:
            return torch.zeros_like(ctx.like)
        change = _Product.apply(ctx.job.jacobian(list(given)), False, torch.cat([*given.values()]))
        primals = [forward_ad.unpack_dual(x).primal for x in ctx.inputs]
        return cast(refusing(change, primals, _FIRST_ONLY), ctx.like)

    @staticmethod
    def vmap(info: Any, in_dims: Any, *inputs: Any) -> Any:
        raise RuntimeError(
            "price cannot be mapped over its terms; put them in a finance.Batch instead"
        )


class _Product(Function):
    """Multiplies vectors `(..., size)` by a Jacobian, or by its transpose. That is linear, so each
    of its own rules is another product."""

    @staticmethod
    def forward(jacobian: Jacobian, transposed: bool, vectors: Tensor) -> Tensor:
        multiply, size = jacobian.pull if transposed else jacobian.push, vectors.shape[-1]
        hidden = hides_batch(vectors)
        with outside_transforms(), plain_mode(jacobian.device):
            if not hidden:
                return multiply(vectors.reshape(-1, size)).reshape(*vectors.shape[:-1], -1)
            matrix = jacobian.whole()
        return vectors @ (matrix if transposed else matrix.T)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.jacobian, ctx.transposed, _ = inputs

    @staticmethod
    def backward(ctx: Any, *incoming: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, _Product.apply(ctx.jacobian, not ctx.transposed, incoming[0])

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        return _Product.apply(ctx.jacobian, ctx.transposed, tangents[2])

    @staticmethod
    def vmap(info: Any, in_dims: Any, *inputs: Any) -> tuple[Tensor, int]:
        return _Product.apply(*inputs[:2], inputs[2].movedim(in_dims[2], 0)), 0


class _Refusal(Function):
    """A zero that depends on some tensors, and raises if it is differentiated in them."""

    generate_vmap_rule = True

    @staticmethod
    def forward(reason: str, *inputs: Tensor) -> Tensor:
        return torch.zeros((), dtype=torch.float64, device="cpu")

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.reason = inputs[0]

    @staticmethod
    def backward(ctx: Any, *incoming: Tensor) -> Any:
        raise RuntimeError(ctx.reason)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Any:
        raise RuntimeError(ctx.reason)
