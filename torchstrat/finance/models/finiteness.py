"""Finding which method of a process turned NaN or infinite, and where."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchstrat.finance.market.capabilities import smooth_op
from torchstrat.finance.models import euler, platen
from torchstrat.finance.models.clock import Clock

if TYPE_CHECKING:
    from torchstrat.finance.models.solver import Move, Solver


@smooth_op
@torch.no_grad()
def require_finite(
    solver: "Solver",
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
    moves = solver.moves(normals[row, None], clock, None if start is None else start[row, None])
    found = next((x for move in moves for x in _complaints(solver, move) if x), None)
    raise ValueError(found or f"{type(solver.process).__name__}.diffusion is not finite")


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


def _complaints(solver: "Solver", move: "Move") -> Iterator[str | None]:
    """Go through what a step of one draw has called, in order."""
    process, now, state = solver.process, move.clock, move.before
    if not solver.own_step:
        yield solver.complaint_at(now.time, state)
    if solver.is_second_order(state.shape[1]):
        drift, diffusion = solver.coefficients(now.time, state)
        points = platen.supports(state, drift * now.length + now.carry, diffusion[:, 0] * now.root)
        yield from (solver.complaint_at(now.time, x[None]) for x in points)
    yield not_finite(process, "step", move.after, now.start, state)
    if move.prices is not None:
        yield not_finite(process, "prices", move.prices, now.start + now.length, move.after)
    for at in (state, move.after) if solver.discounts else ():
        yield not_finite(process, "short_rate", solver.short_rate(now.time, at), now.time, at)
