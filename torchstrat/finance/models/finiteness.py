"""Finding which method of a process turned NaN or infinite, and where."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchstrat.finance.market.capabilities import smooth_op
from torchstrat.finance.models import euler, platen
from torchstrat.finance.models.clock import Clock

if TYPE_CHECKING:
    from torchstrat.finance.models.paths import Move, PathBuilder


@smooth_op
@torch.no_grad()
def require_finite(
    builder: "PathBuilder",
    results: list[Tensor],
    normals: Tensor,
    clock: Clock,
    start: Tensor | None,
) -> None:
    """Raise unless the `results` `(draws, ...)` of these paths are finite.

    One check serves all the steps. Only if it fails is a path taken again to find why.
    """
    if normals.is_meta or torch.compiler.is_compiling():
        return
    fine = sum(x.reshape(len(x), -1).sum(1) for x in results).isfinite()  # type: ignore[union-attr]
    if fine.all():
        return
    row = int(fine.logical_not().nonzero()[0])
    moves = builder.moves(normals[row, None], clock, None if start is None else start[row, None])
    found = next((x for move in moves for x in _complaints(builder, move) if x), None)
    raise ValueError(found or f"{type(builder.process).__name__}.diffusion is not finite")


def not_finite(process: Any, method: str, values: Tensor, *at: Tensor) -> str | None:
    """Return the message for `values` that `method` gave at a time and a state, unless they are
    finite."""
    if values.isfinite().all():
        return None
    return (
        f"{type(process).__name__}.{method} gave {values.flatten().tolist()} "
        f"{euler.place(*at)}; it must be finite wherever a step can land, so clamp what goes "
        "under a root or a log"
    )


def _complaints(builder: "PathBuilder", move: "Move") -> Iterator[str | None]:
    """Go through what a step of one draw has called, in order."""
    process, now, state = builder.process, move.clock, move.before
    if not builder.own_step:
        yield builder.complaint_at(now.time, state)
    if builder.is_second_order(state.shape[1]):
        drift, diffusion = builder.coefficients(now.time, state)
        points = platen.supports(state, drift * now.length + now.carry, diffusion[:, 0] * now.root)
        yield from (builder.complaint_at(now.time, x[None]) for x in points)
    yield not_finite(process, "step", move.after, now.start, state)
    if move.prices is not None:
        yield not_finite(process, "prices", move.prices, now.start + now.length, move.after)
    for at in (state, move.after) if builder.discounts else ():
        yield not_finite(process, "short_rate", builder.short_rate(now.time, at), now.time, at)
