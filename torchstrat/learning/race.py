"""Choosing among plans by the variance that they show on small Sobol designs."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchstrat.sampling.transform import Plan

REPLICATES = 4  # few and long: their parts supply the sample size
LEAST_SIZE = 32
_ENTRIES = 15  # the cost of a whole race, in heats
_STRETCH, _MOST_STRETCHED = 1.3, 3  # a factor, on so many leading coordinates
_INTERLACED_LIMIT = 2  # in more dimensions these nets only pay at lengths out of reach

# A plan and a size, to terms (REPLICATES, size, outputs), or None if the plan is unusable.
Trial = Callable[[Plan, int], Tensor | None]


def heat_size(evaluations: int) -> float:
    """Return the points a replicate that a race can give each plan within `evaluations`."""
    return evaluations / (REPLICATES * _ENTRIES)


def race(trial: Trial, plans: list[Plan], dim: int, size: int, horizon: int, flat: bool) -> Plan:
    """Return the best of at most four `plans` and their refinements. `plans[0]` is the simplest,
    and stays unless it is clearly beaten.

    Args:
        size: Points a replicate in a heat. The final has four times as many.
        horizon: Points a replicate in the run to come.
        flat: f levels off along every axis, as a function on the unit cube does.
    """

    def score(plan: Plan, length: int) -> float:
        terms = trial(plan, length)
        return math.inf if terms is None else _projected(terms, horizon)

    scores = [score(plan, size) for plan in plans]
    # The challenger is refined first: until its tails are tamed, they can hide its merit.
    challengers = list(zip(scores, plans, strict=True))[1:] or [(scores[0], plans[0])]
    best_score, best = min(challengers, key=lambda pair: pair[0])
    # Both refinements gain with length, so a draw at this size is a win.
    credit = 0.2 * math.log(max(horizon / size, 1))
    if best.directions is not None or dim <= 3:
        base = best
        for count in range(1, min(dim, _MOST_STRETCHED) + 1):
            stretch = torch.full((count,), _STRETCH, dtype=torch.float64, device="cpu")
            plan = base._replace(stretch=stretch)
            result = score(plan, size) - credit * count**0.5
            if result < best_score:
                best_score, best = result, plan
    simplest, simplest_score = plans[0], scores[0]
    if dim <= _INTERLACED_LIMIT and not simplest.jitter and len(plans) < 4:
        plan = simplest._replace(interlaced=True)
        result = score(plan, size) - 2.5 * flat * credit
        if result < simplest_score:
            simplest, simplest_score = plan, result
    # On such an f plain points speed up with length, and a rotation or a drift would end that.
    margin = 0.1 + flat * 0.7 * math.log(max(horizon / size, 1))
    if best is plans[0] or simplest_score < best_score + margin - 2:
        return simplest
    if best_score + margin < simplest_score - 4:
        return best
    return best if score(best, 4 * size) + margin < score(simplest, 4 * size) else simplest


def _projected(terms: Tensor, horizon: int) -> float:
    """Return the log variance to expect at `horizon`, averaged over the outputs that vary.

    Errors of Sobol points are heavy-tailed, so a few replicates give a poor variance. Mean absolute
    errors, over their halves, quarters and so on, are steadier.
    """
    size = terms.shape[1]
    parts = (terms - terms[:1, :1]).unflatten(1, (LEAST_SIZE, -1)).mean(2)
    mean, errors = parts.mean((0, 1)), []
    for _ in range(5):
        errors.append((parts - mean).abs().mean((0, 1)))
        parts = parts.unflatten(1, (-1, 2)).mean(2)
    varies = errors[0] > 0
    if not varies.any():
        return math.inf  # it has seen nothing of f, which is no merit
    logs = 2 * torch.stack(errors).clamp(min=1e-150).log()
    level = logs[2:].mean(0)
    rate = ((logs[:2].mean(0) - level) / (2.5 * math.log(2))).clamp(1, 4)
    # The measured rate is noisy, so only a third of its effect is believed.
    projected = level - rate * math.log(max(horizon / size, 1)) / 3
    return float(projected[varies].mean().nan_to_num(math.inf))
