"""Refining an engine that needs no draws, and extrapolating its results to continuous time."""

import math
from collections.abc import Callable

import numpy as np
import torch

from torchstrat.adjustment import Adjustment
from torchstrat.estimate import Estimate
from torchstrat.finance.engines.base import Exact
from torchstrat.finance.numerics.extrapolation import Measured, remainders
from torchstrat.finance.plan import Plan
from torchstrat.finance.running.tasks import Task
from torchstrat.finance.simulation.refinement import TOO_FEW_STEPS
from torchstrat.integration.goal import Goal
from torchstrat.runtime.devices import fetch

_LEAST_LEVEL = 3  # three differences show an order, and whether it holds
_MOST_STEPS, _SPARE_LEVELS = 768, 1  # a goal may also ask for so many levels above the usual one
_NEXT_LEVEL = 4  # times as long as the one before, as it has twice the steps and twice the nodes
_WELL_WITHIN = 0.25  # of a tolerance, which leaves the rest of it to any draws


def usual_level(plan: Plan) -> int:
    """Return the level at which a plan's exact engine stops, if no goal says otherwise."""
    assert plan.refinement is not None
    usual = plan.engine.usual_level if isinstance(plan.engine, Exact) else math.inf
    affordable = plan.refinement.level_with(_MOST_STEPS, _LEAST_LEVEL)
    return int(min(usual, affordable, plan.refinement.finest))


@torch.no_grad()
def extrapolated(
    task: Callable[[int], Task], plan: Plan, goal: Goal, seconds: float
) -> tuple[int, Adjustment]:
    """Go up the levels until the `goal` is met, or the `seconds` would run out. Return the last
    level, and what it lacks."""
    assert plan.refinement is not None
    finest, steered = usual_level(plan), goal.has_tolerance or goal.timed
    least = min(_LEAST_LEVEL, finest) if steered else finest
    if steered:
        finest = plan.refinement.level_with(_MOST_STEPS, finest + _SPARE_LEVELS)
        finest = min(finest, plan.refinement.finest)
    values, now = list[np.ndarray](), goal.elapsed()
    end = now + seconds
    for level in range(finest + 1):
        on_level = task(level)
        values.append(fetch(on_level.f(on_level.engine.origin())[0]).reshape(-1).numpy())
        before, now = now, goal.elapsed()
        if level < least:
            continue
        lack = _lack(np.nan_to_num(values), on_level.checks)
        estimate = lack.applied(Estimate(torch.from_numpy(values[-1]), 0 * lack.error, 1))
        late = now + _NEXT_LEVEL * (now - before) > end
        if late or goal.excess(estimate, on_level.f.tolerance_scale) < _WELL_WITHIN:
            break
    return level, lack


def _lack(values: np.ndarray, checks: int) -> Adjustment:
    differences, count = np.diff(values, axis=0), len(values) - 1
    differences[:, differences.shape[1] - checks :] = 0
    measured = Measured(differences, 1e-14 * np.abs(values[1:]), np.ones((count, 1)))
    offset, error = (torch.from_numpy(x[-1]) for x in remainders(measured, count))
    # These engines have order 2. If it fails, a coefficient jumps somewhere within a cell, and the
    # levels can look regular and yet converge on the wrong side of that cell.
    doubt = (offset - torch.from_numpy(differences[-1]) / 3) / 2
    return Adjustment.of(error.maximum(doubt.abs()), offset, TOO_FEW_STEPS)
