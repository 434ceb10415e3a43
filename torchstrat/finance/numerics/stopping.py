"""The value of following an exercise rule."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstrat.finance.numerics.regression import NUMBERS, Opportunities, Rule
from torchstrat.finance.numerics.smoothing import smooth_step
from torchstrat.runtime.operations import smooth_op


def follow(rule: Rule | None, paths: Opportunities, width: float = 0.0) -> Tensor:
    """Return the discounted value `(draws,)` of following a `rule`.

    With a `width`, as a share of the rule's margins, exercise is left to chance where the choice is
    that close. The value then has a pathwise derivative, which sees the paths that change sides.
    """
    paid = paths.paid() * paths.discounts
    paid = paid if paths.flows is None else paid + paths.flows.cumsum(0)
    if rule is None:
        return paid[0]
    chances, amounts = _decisions(
        rule.like(paid), paths.on(slice(-1)), paths.shocks is not None, width
    )
    running = pad((1 - chances).cumprod(0), (0, 0, 1, 0), value=1.0)
    value = (running * pad(chances, (0, 0, 0, 1), value=1.0) * paid).sum(0)
    if amounts is None or paths.shocks is None:
        return value
    held = running[1:] * paths.discounts[:-1]
    held = held if paths.alive is None else held * paths.alive[:-1]
    return value - (held * (amounts * paths.shocks).sum(2)).sum(0)


@smooth_op
def _decisions(
    rule: Rule, paths: Opportunities, hedged: bool, width: float
) -> tuple[Tensor, Tensor | None]:
    """Return the chances `(dates, draws)` of exercise, and any amounts to hold of the shocks."""
    worth, waiting, amounts = paths.worth, list[Tensor](), list[Tensor | None]()
    size = max(NUMBERS[worth.is_cpu] // (worth.shape[1] * rule.waiting.shape[1]), 1)
    for start in range(0, len(worth), size):
        dates = slice(start, start + size)
        with torch.set_grad_enabled(torch.is_grad_enabled() and width > 0):
            variables, order = paths.variables(dates)
        value, held, gradient = rule.on(dates).values(
            variables.detach(), hedged, variables.requires_grad
        )
        if gradient is not None:  # far cheaper than a graph of the ridge functions
            value = value + ((variables - variables.detach()) * gradient).sum(2)
        if held is not None and order is not None:
            held, ranked = held.tensor_split([-order.shape[2]], 2)
            held.scatter_add_(2, order, ranked)
        waiting, amounts = [*waiting, value], [*amounts, held]
    hedge = torch.cat(amounts) if hedged else None  # type: ignore[arg-type]
    if not width:
        return paths.exercises(torch.cat(waiting)).to(worth.dtype), hedge
    scales = (rule.margins * width).clamp(min=1e-12)
    chances = smooth_step((worth - torch.cat(waiting)) / scales)
    allowed = (worth.relu() / scales).tanh() if paths.alive is None else 1
    return chances * allowed, hedge
