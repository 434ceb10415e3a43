"""Derivatives of many values in a few numbers, or of a few in many, by reverse mode alone.

Forward mode keeps its levels in a global, so two threads cannot use it at once. Differentiating a
backward pass in its incoming gradient gives the same, one number at a time for all the values.
"""

import itertools
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from torchstrat.finance.market.dates import select
from torchstrat.runtime.devices import cast, together
from torchstrat.runtime.transforms import mapped

_PASSES_AT_ONCE = 16

LeafPlace = tuple[int, int]  # a leaf, and a place in it
Request = tuple[LeafPlace, ...]  # one entry for a first derivative, and two for a second


def derivatives(values: Tensor, leaves: list[Tensor], requests: Sequence[Request]) -> Tensor:
    """Return the derivatives `(requests, count)` of `values` `(count,)` in the flat `leaves`."""
    if not values.requires_grad or not requests:
        return values.new_zeros(len(requests), len(values))
    passes = 1 + len({request[0] for request in requests if len(request) == 2})
    if len(values) * passes > len(requests) + passes + 1:
        incoming = torch.ones_like(values, requires_grad=True)
        totals = _of_one(values, leaves, requests, keep=True, incoming=incoming)
        return _jacobian(totals, [incoming], values)
    if passes > 1:
        columns = [_of_one(value, leaves, requests, keep=False) for value in values]
        return torch.stack([_stacked(column, values).detach() for column in columns], 1)
    starts = [0, *itertools.accumulate(map(len, leaves))]
    places = [starts[leaf] + place for ((leaf, place),) in requests]
    return select(_jacobian(values.unbind(), leaves, values).T, 0, places)


def _jacobian(values: Sequence[Tensor], leaves: list[Tensor], like: Tensor) -> Tensor:
    """Return the gradients `(values, places)` of scalars in all the `leaves`, end to end.

    A device takes several passes at once, since its cost is that of launching their ops."""

    def row(gradients: Sequence[Tensor]) -> Tensor:
        return cast(torch.cat(together(*gradients)), like)

    if like.is_cpu or len(values) == 1 or not (stacked := _stacked(values, like)).requires_grad:
        return torch.stack([row(_gradients(value, leaves)) for value in values])
    gradients = partial(torch.autograd.grad, retain_graph=True, materialize_grads=True)
    eye = torch.eye(len(values), dtype=like.dtype, device=like.device)
    return mapped(lambda x: row(gradients(stacked, leaves, x)), eye, _PASSES_AT_ONCE)


def _of_one(
    value: Tensor,
    leaves: list[Tensor],
    requests: Sequence[Request],
    keep: bool,
    incoming: Tensor | None = None,
) -> list[Tensor]:
    first = _gradients(value, leaves, keep, incoming)
    outers = {request[0] for request in requests if len(request) == 2}
    again = dict(enumerate(first))
    if outers and not keep:  # a graph is built only on the way to the leaves that need one
        few = sorted({leaf for leaf, _ in outers})
        again = dict(zip(few, _gradients(value, [leaves[x] for x in few], True), strict=True))
    rows: dict[LeafPlace, dict[int, Tensor]] = {}
    for outer in outers:
        inner = sorted({x[1][0] for x in requests if len(x) == 2 and x[0] == outer})
        second = _gradients(again[outer[0]][outer[1]], [leaves[leaf] for leaf in inner], keep)
        rows[outer] = dict(zip(inner, second, strict=True))
    return [(first if len(x) == 1 else rows[x[0]])[x[-1][0]][x[-1][1]] for x in requests]


def _gradients(
    value: Tensor, leaves: list[Tensor], keep: bool = False, incoming: Tensor | None = None
) -> Sequence[Tensor]:
    gradients: Sequence[Tensor | None] = [None] * len(leaves)
    if value.requires_grad:
        if incoming is not None:
            value = value @ incoming  # as `grad_outputs`, it would import torch's symbolic shapes
        gradients = torch.autograd.grad(
            value, leaves, retain_graph=True, create_graph=keep, allow_unused=True
        )
    return [
        torch.zeros_like(leaf) if x is None else x
        for x, leaf in zip(gradients, leaves, strict=True)
    ]


def _stacked(entries: Sequence[Tensor], like: Tensor) -> Tensor:
    return cast(torch.stack(together(*entries)), like)
