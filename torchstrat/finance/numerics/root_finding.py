"""Where a monotone sum of exponentials crosses a level."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchstrat.runtime.precision import matmul
from torchstrat.runtime.transforms import anywhere, has_graph

_BLIND_STEPS = {False: 8, True: 40}  # by whether signs are mixed, where nothing may be read back
_MOST_STEPS = 60
_SERIES_ERROR = 1e-11  # the mean squared error in x, and so the relative bias of a price


def reach(dtype: torch.dtype) -> float:
    """Return the |x| beyond which a normal has no mass that `dtype` can hold."""
    return 37.0 if dtype == torch.float64 else 12.0


def single_root(logs: Tensor, slopes: Tensor, ratio: Tensor) -> Tensor:
    """Solve exp(logs + slopes x) = ratio, elementwise. A ratio ≤ 0 is passed at -∞."""
    limit = reach(logs.dtype)
    target = ratio.clamp(min=torch.finfo(logs.dtype).tiny ** 0.5).log()
    return ((target - logs) / slopes).clamp(-limit, limit)


class Series:
    """Solves Σ amounts growth exp(slopes x) = level in one pass, for positive terms.

    Around a `start`, the log of the sum is the cumulant function of the slopes. Its first three
    terms are inverted as a series, which leaves an error of the fourth order in the step.

    Args:
        amounts: `(terms,)`.
        slopes: `(terms, 1)`.
        levels, start: `(levels, 1)`, the levels positive.
    """

    def __init__(self, amounts: Tensor, slopes: Tensor, levels: Tensor, start: Tensor) -> None:
        shares = amounts * (start * slopes.T).exp() / levels
        self._start, self._centre = start, shares @ slopes / shares.sum(1, keepdim=True)
        gaps = slopes.T - self._centre
        self._rows = torch.cat([shares, shares * gaps, shares * gaps**2 / 2, shares * gaps**3 / 6])

    def __call__(self, growth: Tensor) -> tuple[Tensor, bool]:
        """Return x `(levels, draws)` for `growth` `(terms, draws)`, and whether it is accurate."""
        sums = matmul(self._rows, growth).unflatten(0, (4, -1))
        first, second, third = sums[1:].div_(sums[0])
        rate = first + self._centre
        step = sums[0].log_().div_(rate)  # minus Newton's
        second.addcmul_(first, first, value=-0.5)
        third.addcmul_(first, torch.addcmul(second, first, first, value=1 / 6), value=-1)
        bend = second.div_(rate).mul_(step)
        cubic = third.div_(rate).mul_(step).mul_(step)
        error = torch.linalg.vector_norm(bend.pow(3).mul_(step)) * (32 / step.numel() ** 0.5)
        if not error**2 < _SERIES_ERROR:
            return self._start - step.nan_to_num_(0.0, 0.0, 0.0), False
        factor = torch.addcmul(bend, bend, bend, value=2).sub_(cubic).add_(1)
        return torch.addcmul(self._start, step, factor, value=-1), True


def newton(amounts: Tensor, logs: Tensor, slopes: Tensor, levels: Tensor, x: Tensor) -> Tensor:
    """Take one step from an x that is already close. Arguments as for `root`."""
    rows = torch.stack([amounts, amounts * slopes[:, 0]])
    total, rate = matmul(rows, torch.addcmul(logs, slopes, x[:, None]).exp_()).unbind(1)
    return torch.addcdiv(x, levels - total, rate)


def root(
    amounts: Tensor,
    logs: Tensor,
    slopes: Tensor,
    levels: Tensor,
    start: Tensor,
    mixed: bool,
    order: int = 1,
    polish: bool = False,
) -> Tensor:
    """Solve Σ amounts exp(logs + slopes x) = level, for a sum that increases with x.

    Args:
        amounts: `(terms,)`; `mixed` says whether some are negative.
        logs: `(terms, draws)`.
        slopes: `(terms, draws)` or `(terms, 1)`.
        levels: `(levels, 1)`.
        start: A first guess `(levels, 1)` or `(levels, draws)`.
        polish: Take one more step, as is done anyway where there are derivatives.

    Returns:
        x `(levels, draws)`, with its derivatives up to `order`.
    """
    if len(amounts) == 1:
        return single_root(logs, slopes, levels / amounts)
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

    needs_graph = torch.is_grad_enabled() and has_graph(rows, logs, slopes, levels)
    x = bracketed(newton_step, start, mixed)
    for _ in range(order if needs_graph else polish):
        x = torch.where(x.abs() < limit, x - newton_step(x), x)
    return x


@torch.no_grad()
def bracketed(newton_step: Callable[[Tensor], Tensor], start: Tensor, may_cycle: bool) -> Tensor:
    """Subtract Newton's steps from `start` until they are small. Where they `may_cycle`, as the
    function is not convex, bisection takes over."""
    can_read, limit = not start.is_meta and not torch.compiler.is_compiling(), reach(start.dtype)
    # A last step of δ leaves an error near δ², and a price is stationary in its strike's root.
    tolerance, x = 1e-3, start.clamp(-limit, limit)
    low, high = start.new_full((), -2 * limit), start.new_full((), 2 * limit)
    for index in range(_MOST_STEPS if can_read else _BLIND_STEPS[may_cycle]):
        step = newton_step(x)
        new = (x - step).clamp(-limit, limit)
        if may_cycle:
            low, high = torch.where(step < 0, x, low), torch.where(step > 0, x, high)
            stuck = ((new <= low) | (new >= high)) & ((new - x).abs() > tolerance)
            new = torch.where(stuck, (low + high) / 2, new)
        moved, x = (new - x).abs_(), new
        # A read stalls an accelerator, so there it is made on every other step from the fourth.
        if (
            can_read
            and (x.is_cpu or (index > 1 and index % 2))
            and not anywhere(moved >= tolerance)
        ):
            return x
    return torch.where(moved < tolerance, x, torch.nan)  # fail loudly, not quietly
