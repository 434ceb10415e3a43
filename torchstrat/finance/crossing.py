"""Where a monotone sum of exponentials crosses a level."""

import torch
from torch import Tensor

from torchstrat.runtime.precision import matmul

_FIXED_STEPS = {False: 8, True: 40}  # by whether signs are mixed, where nothing may be read back
_MOST_STEPS = 60


def reach(dtype: torch.dtype) -> float:
    """Return the |x| beyond which a normal has no mass that `dtype` can hold."""
    return 37.0 if dtype == torch.float64 else 12.0


def single_crossing(logs: Tensor, slopes: Tensor, ratio: Tensor) -> Tensor:
    """Solve exp(logs + slopes x) = ratio, elementwise. A ratio ≤ 0 is passed at -∞."""
    limit = reach(logs.dtype)
    target = ratio.clamp(min=torch.finfo(logs.dtype).tiny ** 0.5).log()
    return ((target - logs) / slopes).clamp(-limit, limit)


def crossing(
    amounts: Tensor,
    logs: Tensor,
    slopes: Tensor,
    levels: Tensor,
    start: Tensor,
    mixed: bool,
    order: int = 1,
) -> Tensor:
    """Solve Σ amounts exp(logs + slopes x) = level, for a sum that increases with x.

    Args:
        amounts: `(terms,)`; `mixed` says whether some are negative.
        logs: `(terms, draws)`.
        slopes: `(terms, draws)` or `(terms, 1)`.
        levels: `(levels, 1)`.
        start: A first guess `(levels, 1)`.

    Returns:
        x `(levels, draws)`, with its derivatives up to `order`.
    """
    if len(amounts) == 1:
        return single_crossing(logs, slopes, levels / amounts)
    limit, tiny = reach(logs.dtype), torch.finfo(logs.dtype).tiny ** 0.5
    # Newton's method on the log of gains over losses, which is almost linear in x.
    sides = torch.stack([amounts.relu(), (-amounts).relu()]) if mixed else amounts[None]
    gained, lost = (-levels).relu() + tiny, levels.relu() + tiny
    shared = slopes.shape[1] == 1
    rows = torch.cat([sides, sides * slopes.T]) if shared else sides

    def newton_step(x: Tensor) -> Tensor:
        terms = torch.addcmul(logs, slopes, x[:, None]).exp_()
        sums = matmul(rows, terms).unbind(1)
        if not shared:
            sums += matmul(rows, terms * slopes).unbind(1)
        gains = sums[0] + gained
        losses = sums[1] + lost if mixed else lost
        rate = sums[2] / gains - sums[3] / losses if mixed else sums[1] / gains
        return (gains.log() - losses.log()) / rate.detach().clamp(min=tiny)

    needs_graph = torch.is_grad_enabled() and any(
        x.requires_grad for x in (rows, logs, slopes, levels)
    )
    can_read = logs.device.type == "cpu" and not torch.compiler.is_compiling()
    # A last step of δ leaves an error near δ², and a price is stationary in its strike's root.
    tolerance = 1e-3
    with torch.no_grad():
        x, low, high = start, start.new_full((), -2 * limit), start.new_full((), 2 * limit)
        for _ in range(_MOST_STEPS if can_read else _FIXED_STEPS[mixed]):
            step = newton_step(x)
            new = (x - step).clamp_(-limit, limit)
            if mixed:  # with both signs the log is not convex, and Newton alone could cycle
                low, high = torch.where(step < 0, x, low), torch.where(step > 0, x, high)
                stuck = ((new <= low) | (new >= high)) & ((new - x).abs() > tolerance)
                new = torch.where(stuck, (low + high) / 2, new)
            moved, x = (new - x).abs_(), new
            if can_read and moved.max() < tolerance:
                break
        else:
            x = torch.where(moved < tolerance, x, torch.nan)  # fail loudly, not quietly
    for _ in range(order if needs_graph else 0):
        x = torch.where(x.abs() < limit, x - newton_step(x), x)
    return x
