"""Choosing among plans by the variance that they show on small Sobol designs."""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchstrat.sampling.transform import ChangeOfVariables

REPLICATES = 4  # few and long: their parts supply the sample size
LEAST_SIZE = 32
FEW = 3  # dimensions in which the tails always end up mattering
_FINAL_LENGTH = 4  # times that of a heat
_REFINEMENTS = 4  # plans, at most
_INTERLACED_LIMIT = 2  # in more dimensions these nets only pay at lengths out of reach
_TAIL_SHARE = 0.3  # of the whole error, past which the tails are worth taming
# Scores are log variances.
_DOUBT = 0.25  # the lead that a less promising plan needs, as heats are noisy
_ROTATION_GAIN = 0.8  # what a rotation is expected to add to its lead by the horizon
_CLEAR = 1.5  # a lead, either way, that needs no final

# Plans and a size, to each one's terms (REPLICATES, size, outputs), or None if it is unusable.
Trials = Callable[[list[ChangeOfVariables], int], list[Tensor | None]]


class Course(NamedTuple):
    """What a race is run on.

    Attributes:
        tame: Stretches so many leading coordinates of a plan.
        tail_errors: Gives the errors `(2, outputs)` that a replicate's outermost points would
            leave along a plan's first two coordinates.
        horizon: Points a replicate in the run to come.
        flat: f levels off along every axis, as a function on the unit cube does.
        concentrated: Its gradients lie in a few directions, so a rotation should suit it.
        trusted: f has a guide, and is too costly to call for a final.
    """

    trials: Trials
    tame: Callable[[ChangeOfVariables, int], ChangeOfVariables]
    tail_errors: Callable[[ChangeOfVariables], Tensor]
    dim: int
    horizon: int
    flat: bool
    concentrated: bool
    trusted: bool


class Result(NamedTuple):
    """A plan, its score, and the error `(outputs,)` to expect of a replicate at the horizon."""

    plan: ChangeOfVariables
    score: float
    errors: Tensor | None = None


def heat_size(evaluations: float, plans: int, trusted: bool) -> float:
    """Return the points a replicate that a race can give each plan within `evaluations`."""
    return evaluations / (
        REPLICATES * (plans + _REFINEMENTS + (0 if trusted else 2 * _FINAL_LENGTH))
    )


def race(
    course: Course,
    simplest: ChangeOfVariables,
    challengers: list[ChangeOfVariables],
    drift: Tensor | None,
    size: int,
) -> ChangeOfVariables:
    """Return the best of the rotated `challengers`, refined, unless `simplest` beats it.

    Args:
        challengers: The most promising first.
        drift: One to try on the best of them.
        size: Points a replicate in a heat.
    """
    # Stretching and interlacing gain with length, so a draw at this size is a win.
    growth = math.log(max(course.horizon / size, 1))
    woven = course.dim <= _INTERLACED_LIMIT and course.flat and not simplest.jitter
    entries = [simplest, simplest._replace(interlaced=True)][: 1 + woven]
    # Challengers start tamed: until then, their tails hide their merit.
    heats = _run(course, entries + [course.tame(plan, 1) for plan in challengers], size)
    plain = _best(heats[: len(entries)], [0.0, -0.5 * growth])
    untamed = [
        x._replace(plan=plan) for x, plan in zip(heats[len(entries) :], challengers, strict=True)
    ]
    leader = _best(untamed, [0.0] + [_DOUBT] * len(challengers))
    tails = cache(partial(course.tail_errors, leader.plan))
    best = _refined(course, leader, tails, drift, size, growth)
    # On a flat f plain points speed up with length, and a rotation or a drift would end that.
    # On any other it is the rotation that gains, and more than a short run shows.
    margin = 0.1 + 0.7 * growth if course.flat else -_ROTATION_GAIN * course.concentrated
    margin -= 0.0 if course.flat else _unseen(plain, best.plan, tails)
    lead = plain.score - best.score - margin
    if abs(lead) < _CLEAR and not course.trusted:
        final, plain_final = _run(course, [best.plan, plain.plan], _FINAL_LENGTH * size)
        credit = 0.15 * growth * (best.plan.stretch is not None and course.dim <= FEW)
        lead = (lead + 2 * (plain_final.score - final.score - margin + credit)) / 3
    return best.plan if best.score < math.inf and lead > 0 else plain.plan


def _unseen(plain: Result, rival: ChangeOfVariables, tails: Callable[[], Tensor]) -> float:
    """Return how much a plan's score owes to missing the tails that its tamed `rival` reaches."""
    if plain.errors is None or rival.stretch is None:
        return 0.0
    missed = tails() / plain.errors
    return 2 * math.log(max(float(missed.max()), 1.0))


def _refined(
    course: Course,
    leader: Result,
    tails: Callable[[], Tensor],
    drift: Tensor | None,
    size: int,
    growth: float,
) -> Result:
    """Settle how many of the leader's tails to tame, and whether to add the drift.

    A stretch's weights multiply all of f's noise, so where that is large it only costs.
    """
    if leader.errors is None:  # f fails where a stretch leads
        return _run(course, [leader.plan], size)[0]
    if course.dim <= FEW:
        counts = list(range(1, course.dim + 1))
        handicaps = [-0.2 * growth * count**0.5 for count in counts]
    else:
        matter = (tails() > _TAIL_SHARE * leader.errors).any(1).tolist()
        if not matter[0]:
            return leader
        counts, handicaps = [1, 2], [0.0, -_ROTATION_GAIN if matter[-1] else _ROTATION_GAIN]
    plans = [course.tame(leader.plan, count) for count in counts]
    if drift is not None:
        plans += [course.tame(leader.plan._replace(drift=drift), count) for count in counts[-2:]]
        handicaps += handicaps[-2:]
    first = leader._replace(plan=plans[0])  # it has run already
    return _best([first, *(_run(course, plans[1:], size) if plans[1:] else [])], handicaps)


def _best(results: list[Result], handicaps: list[float]) -> Result:
    weighed = (x._replace(score=x.score + y) for x, y in zip(results, handicaps, strict=False))
    return min(weighed, key=lambda result: result.score)


def _run(course: Course, plans: list[ChangeOfVariables], size: int) -> list[Result]:
    trials = zip(plans, course.trials(plans, size), strict=True)
    return [Result(x, math.inf) if y is None else _judged(x, y, course.horizon) for x, y in trials]


def _judged(plan: ChangeOfVariables, terms: Tensor, horizon: int) -> Result:
    """Score by the log variance to expect at `horizon`, averaged over the outputs that vary.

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
        return Result(plan, math.inf)  # it has seen nothing of f, which is no merit
    logs = 2 * torch.stack(errors).clamp(min=1e-150).log()
    level = logs[2:].mean(0)  # that of a quarter of the size
    rate = ((logs[:2].mean(0) - level) / (2.5 * math.log(2))).clamp(1, 4)
    # The measured rate is noisy, so only a third of its effect on the ranking is believed.
    score = level - rate * math.log(max(horizon / size, 1)) / 3
    expected = (level - rate * math.log(max(4 * horizon / size, 1))).div(2).exp()
    return Result(
        plan,
        float(score[varies].mean().nan_to_num(math.inf)),
        torch.where(varies, expected, math.inf),
    )
