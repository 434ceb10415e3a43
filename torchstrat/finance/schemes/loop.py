"""The time loop. Every scheme runs through it."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

# Tensors by name. The draws are on the last axis, so that each op runs along them.
Fields = dict[str, Tensor]
# Maps what was prepared for a step, the state and the step's normals to the next state, and to the
# step's parts of any totals.
StepFunction = Callable[[Any, Fields, Tensor], tuple[Fields, Fields]]


def simulate(
    step: StepFunction, prepared: Iterable[Any], state: Fields, noise: Tensor, counts: Iterable[int]
) -> list[Fields]:
    """Return the state on each date, with the totals since the date before.

    Args:
        prepared, noise: Each has an entry for every step.
        counts: The steps up to each date from the one before.
    """
    steps, dates = zip(prepared, noise.unbind(), strict=True), []
    for count in counts:
        totals: Fields = {}
        for constants, normals in itertools.islice(steps, count):
            state, parts = step(constants, state, normals)
            totals = {name: totals[name] + x for name, x in parts.items()} if totals else parts
        dates.append(state | totals)
    return dates


def stacked(dates: Sequence[Fields], name: str) -> Tensor:
    """Return one field of all the `dates`, on a first axis."""
    return torch.stack([date[name] for date in dates])


def by_step(normals: Tensor, steps: int) -> Tensor:
    """Lay out `normals` `(draws, steps × factors)` for the loop, as `(steps, factors, draws)`."""
    return normals.T.contiguous().unflatten(0, (steps, -1))
