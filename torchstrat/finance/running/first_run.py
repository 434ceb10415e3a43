"""The short run on the coarsest grid, which shows where to sample and how large the error will be.

A process's layout of times and factors gives good directions with no pilot. A pilot can find much
that is better only if f is smooth, or is concentrated on few paths.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchstrat.estimate import Estimate
from torchstrat.finance.running.stacking import Stack
from torchstrat.integration.run import Run
from torchstrat.integration.runners import Aids
from torchstrat.learning.jumps import COST, locate_jumps
from torchstrat.runtime.devices import cast, fetch
from torchstrat.runtime.hints import Hinted
from torchstrat.sampling.normals import Stream
from torchstrat.sampling.transform import ChangeOfVariables

_RARE_GROWTH = 4  # of the run, if it found too little
_CONCENTRATED = 1.0  # the variance of f over its squared mean; a call at the money has 2
_SEGMENTS, _JUMP = 32, 0.1  # that look for a jump; and its least size, in deviations of f
_SMOOTH = 1.5  # a rate that Sobol points do not reach across a jump


class FirstRun(NamedTuple):
    """Its tensors are on the host.

    Attributes:
        plain_variance: That `(outputs,)` of one draw, or 0 if it is not known.
        change: The change of variables, if it took Sobol points.
        smooth: f is known or seen to have no jumps, so a long run may gain far more than this one.
        doubted: Too few draws stand behind the estimate.
        spent: All the evaluations that it took.
    """

    estimate: Estimate
    plain_variance: Tensor
    change: ChangeOfVariables | None
    smooth: bool
    doubted: bool
    spent: int

    def rates(self) -> Tensor:
        """Return the powers `(outputs,)` of the draws with which the variances should fall.

        Sobol points have gained a power of their length on Monte Carlo's rate so far. Their gain
        slows as they reach the rougher parts of f, so half of that power is counted on.
        """
        estimate = self.estimate
        gains = self.plain_variance / estimate.evaluations / estimate.stderr.square()
        length = max(estimate.evaluations / (estimate.dof + 1), 2)
        return 1 + (gains.log() / math.log(length) / 2).nan_to_num(0.0, 1.0, 0.0).clamp(0.1, 1)


def first_run(
    stack: Stack,
    directions: Tensor | None,
    draws: int,
    most: float,
    arguments: Callable[[int], dict[str, Any]],
    may_learn: bool,
) -> FirstRun:
    """Run on `draws`, and again while that is not good enough and the `most` evaluations allow.

    Args:
        directions: Those that are known, `(dim, m)`.
        arguments: Gives those of a run on so many fresh draws.
        may_learn: Whether f is worth a pilot. What a control variate leaves is not.
    """
    constructed = None
    if not may_learn or not (directions is None or _is_smooth(stack)):
        constructed = _run(stack, ChangeOfVariables(directions), arguments(draws), 0)
        spread = constructed.plain_variance > _CONCENTRATED * constructed.estimate.value.square()
        if not (constructed.doubted or (may_learn and (constructed.smooth or spread.any()))):
            return constructed
    change = None if may_learn else ChangeOfVariables(directions)
    learned = constructed
    if constructed is None or (may_learn and 2 * draws <= most):
        learned = _run(stack, change, arguments(draws), constructed.spent if constructed else 0)
    assert learned is not None
    if learned.doubted and learned.spent + _RARE_GROWTH * draws <= most:
        return _run(stack, change, arguments(_RARE_GROWTH * draws), learned.spent)
    if constructed is None or constructed.doubted or learned.doubted or constructed.smooth:
        return learned
    ratios = (constructed.estimate.stderr / learned.estimate.stderr).log().nan_to_num(0.0, 0.0, 0.0)
    return constructed._replace(spent=learned.spent) if ratios.mean() < 0 else learned


def jump_sizes(f: Hinted, run: FirstRun, like: Tensor, budget: float) -> tuple[Tensor, int]:
    """Return about how far each output `(outputs,)` of f jumps, which is 0 if no random segment
    crosses a jump; and the evaluations, at most `budget`, that this took."""
    count, deviations = min(_SEGMENTS, int(budget / COST)), run.plain_variance.sqrt()
    if f.continuous or not count or not deviations.any():
        return 0 * deviations, 0
    starts, ends = cast(Stream(0, ()).normals(2, count, f.dim, dtype=torch.float64), like)
    ends[:, f.dim - f.passive :] = starts[:, f.dim - f.passive :]
    scales = cast(deviations.reciprocal().nan_to_num(0.0, 0.0), like)
    crossed, _ = locate_jumps(lambda x: f(x).reshape(len(x), -1) * scales, starts, ends, _JUMP)
    return 2 * deviations * bool(crossed.any()), count * COST


def _run(
    stack: Stack, change: ChangeOfVariables | None, arguments: dict[str, Any], spent: int
) -> FirstRun:
    run = Run(stack.f, None, Aids(stack.reducer, change=change), **arguments)
    estimate, plain = run.finish(quiet=True), run.sampler.pool.plain_variance
    value, stderr = estimate.value.reshape(-1), estimate.stderr.reshape(-1)
    plain = 0 * value if plain is None or stack.reducer else plain.reshape(-1)
    value, stderr, plain = fetch(torch.stack([value, stderr, plain]))
    learned = getattr(run.sampler, "change", None)
    if change is not None and learned is not None and not (stack.f.continuous or stack.reducer):
        learned = learned._replace(jitter=True, skewed=True, centre=value, baseline=0 * value)
    estimate = dataclasses.replace(estimate, value=value, stderr=stderr, deviations=None)
    first = FirstRun(estimate, plain, learned, False, run.doubted, spent + estimate.evaluations)
    return first._replace(smooth=_is_smooth(stack) or bool(first.rates().mean() > _SMOOTH))


def _is_smooth(stack: Stack) -> bool:
    """Say whether f is known to be; or gives only sums, which cannot show that it is not."""
    return bool(stack.f.continuous or stack.f.low_dimension or stack.reducer)
