"""Choosing among plans by the variance that they show on small Sobol designs."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchstrat.sampling.transform import Plan

REPLICATES = 4  # few and long: their parts supply the sample size
LEAST_SIZE = 32
_FINAL_LENGTH = 4  # times that of a heat
_MOST_STRETCHED = 3  # leading coordinates
_INTERLACED_LIMIT = 2  # in more dimensions these nets only pay at lengths out of reach
# Scores are log variances. These leads, either way, are too clear to need a final.
_CLEAR_LOSS, _CLEAR_WIN = 2.0, 3.0

# Plans and a size, to each one's terms (REPLICATES, size, outputs), or None if it is unusable.
Trials = Callable[[list[Plan], int], list[Tensor | None]]


class Course(NamedTuple):
    """What a race is run on.

    Attributes:
        tame: Stretches so many leading coordinates of a plan.
        horizon: Points a replicate in the run to come.
        flat: f levels off along every axis, as a function on the unit cube does.
        trusted: f has a guide, and is too costly to call for a final.
    """

    trials: Trials
    tame: Callable[[Plan, int], Plan]
    dim: int
    horizon: int
    flat: bool
    trusted: bool


def heat_size(evaluations: float, plans: int, trusted: bool) -> float:
    """Return the points a replicate that a race can give each plan within `evaluations`."""
    entries = plans + _MOST_STRETCHED + 2 + (0 if trusted else 2 * _FINAL_LENGTH)
    return evaluations / (REPLICATES * entries)


def race(course: Course, simplest: Plan, challengers: list[Plan], size: int) -> Plan:
    """Return the best challenger, with its tails tamed, if it clearly beats `simplest`.

    Args:
        size: Points a replicate in a heat.
    """

    def scores(plans: list[Plan], length: int = size) -> list[float]:
        results = course.trials(plans, length)
        return [math.inf if x is None else _projected(x, course.horizon) for x in results]

    # Stretching and interlacing gain with length, so a draw at this size is a win.
    growth = math.log(max(course.horizon / size, 1))
    credit = 0.2 * growth
    # Challengers start tamed: until then, their tails can hide their merit.
    counts = range(1, min(course.dim, _MOST_STRETCHED) + 1)
    tamed = [course.tame(plan, counts[-1] if plan.drift is not None else 1) for plan in challengers]
    simplest_score, *heats = scores([simplest, *tamed])
    leader = challengers[min(range(len(heats)), key=heats.__getitem__)]

    entries = [(course.tame(leader, count), credit * count**0.5) for count in counts]
    entries.append((leader._replace(drift=simplest.drift), 0.0))
    woven = course.dim <= _INTERLACED_LIMIT and course.flat and not simplest.jitter
    results = scores([plan for plan, _ in entries] + [simplest._replace(interlaced=True)] * woven)
    if woven and results[-1] - 2.5 * credit < simplest_score:
        simplest, simplest_score = simplest._replace(interlaced=True), results[-1] - 2.5 * credit
    best_score, best = min(
        ((score - bonus, plan) for score, (plan, bonus) in zip(results, entries, strict=False)),
        key=lambda pair: pair[0],
    )
    # On a flat f plain points speed up with length, and a rotation or a drift would end that.
    lead = simplest_score - best_score - course.flat * (0.1 + 0.7 * growth)
    if best_score == math.inf or lead < -_CLEAR_LOSS:
        return simplest
    if lead > _CLEAR_WIN or course.trusted:
        return best if lead > -credit else simplest
    final, simplest_final = scores([best, simplest], _FINAL_LENGTH * size)
    margin = 0.1 + 0.7 * growth if course.flat else -credit / 2
    return best if final + margin < simplest_final else simplest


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
