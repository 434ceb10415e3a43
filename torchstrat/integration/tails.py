"""Quantiles and expected shortfalls.

The usual pilot learns where f exceeds a threshold just below each quantile. The run then fills a
histogram on its points.
"""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchstrat.estimate import Estimate
from torchstrat.estimators.adaptive_sobol import AdaptiveSobol
from torchstrat.estimators.doubt import FEW_DRAWS, beyond_error, widened
from torchstrat.estimators.replicated import Reducer
from torchstrat.integration.histogram import Histogram
from torchstrat.integration.preparation import Preparation
from torchstrat.integration.runners import Aids
from torchstrat.learning.evaluator import MOST_NUMBERS, Effort
from torchstrat.learning.exploration import HARD_SHARE
from torchstrat.learning.thresholds import Thresholds
from torchstrat.runtime import checks
from torchstrat.runtime.devices import cast, fetch, widen
from torchstrat.runtime.hints import Function, Hinted
from torchstrat.runtime.integrand import as_tensor
from torchstrat.runtime.memory import power_of_two
from torchstrat.runtime.transforms import untraced
from torchstrat.sampling.transform import ChangeOfVariables

_MOST_TAILS = 1024  # levels times outputs
_SHARE = 1 / 2  # of the budget, at most, for reaching the tails
_DRAWS, _EFFORT, _PILOT_SHARE = 2**13, 2**15, 1 / 5  # of a sample; of a pilot, also of the budget
_SHORT_HORIZON = 16  # points of a replicate
_USUAL_SHARE = 1 / 4  # of a pilot's effort, where the tail is not rare
_MOST_ROUNDS = 16


@untraced
def quantile(f: Function, dim: int | None = None, *, level: Any, **arguments: Any) -> Estimate:
    """Estimate the least value that f(Y) stays at or below with a probability of `level`.

    If f is a loss, that is its value at risk. The result has the shape of `level`, followed by that
    of a row of `f`.

    Args:
        f, dim, arguments: As for `integrate`.
        level: A number or `(levels,)`, strictly between 0 and 1.
    """
    return _Tails(Preparation(f, dim, arguments), level, False).estimate()


@untraced
def expected_shortfall(
    f: Function, dim: int | None = None, *, level: Any, **arguments: Any
) -> Estimate:
    """Estimate the mean of f(Y) above its `quantile`, with the same arguments and shapes.

    That is the mean of the highest 1 - `level` of the outcomes. So an atom at the quantile counts
    for as much as it takes to make up that share.
    """
    return _Tails(Preparation(f, dim, arguments), level, True).estimate()


class _Found(NamedTuple):
    """The `shape` of a row of f; the last `thresholds`; and the `change` that was learned for
    those of the `target`."""

    shape: tuple[int, ...]
    thresholds: Thresholds
    change: ChangeOfVariables | None
    target: Thresholds


class _Tails:
    """There is a tail for each level and output. A low quantile is a high one of -f."""

    def __init__(self, job: Preparation, level: Any, shortfall: bool) -> None:
        self._job, self._shortfall, self._levels = job, shortfall, checks.array("level", level)
        levels = self._levels.reshape(-1)
        if self._levels.ndim > 1 or not len(levels) or not ((levels > 0) & (levels < 1)).all():
            raise ValueError(
                f"level must be a number or a list, strictly between 0 and 1, got {level!r}"
            )
        upper = (levels >= 0.5) | shortfall
        self._signs = widen(upper.double() * 2 - 1, job.settings.like.device)
        self._chances = torch.where(upper, 1 - levels, levels)

    def estimate(self) -> Estimate:
        """Reach the tails, and spend the rest of the budget in them."""
        job, like = self._job, self._job.settings.like
        row, thresholds, change, target = job.look(self._reach)
        shape, outputs = (*self._levels.shape, *row), len(thresholds.values) // len(self._chances)
        chances, f = self._chances.repeat_interleave(outputs), job.integrand(job.f)
        histogram = Histogram(chances, thresholds.guesses, thresholds.scales, like)
        signs = self._signs.repeat_interleave(outputs)

        def sums(points: Tensor, weights: Tensor) -> Tensor:
            values = f(points)
            f.check()
            return histogram.sums(self._signed(values), weights)

        def report(mean: Estimate) -> Estimate:
            if mean.deviations is not None:
                self._latest = mean
            found = histogram.shortfalls(mean) if self._shortfall else histogram.quantiles(mean)
            assert found.deviations is not None
            value, stderr = (
                (found.value * cast(signs, like) + 0).view(shape),
                found.stderr.view(shape),
            )
            deviations = (found.deviations * signs[:, None]).view(*shape, -1)
            return dataclasses.replace(found, value=value, stderr=stderr, deviations=deviations)

        aids = Aids(Reducer(sums, audited=False), change=change, final=change is not None)
        found = job.finish(self._excess(target), aids, report)
        errors = histogram.doubts(self._latest, self._shortfall)
        unseen = ~thresholds.reached & (chances * found.evaluations < FEW_DRAWS)
        errors = errors.masked_fill(unseen, torch.inf)
        if change is not None and change.unreached is not None:
            errors = errors + change.unreached * target.excesses / chances
        return widened(found, beyond_error(errors, found))

    def _reach(self) -> _Found:
        """Raise the thresholds, and learn to sample beyond them, until they are in place."""
        job, settings, like = self._job, self._job.settings, self._job.settings.like
        budget, f = settings.goal.evaluations, job.integrand(job.f)
        draws = power_of_two(max(min(_DRAWS, budget / 16, 4 * MOST_NUMBERS / job.f.dim), 64))
        most = int(min(_EFFORT, _PILOT_SHARE * budget))
        # For a long run the pilot may settle for wider draws, which would not raise a threshold.
        rare = self._chances.min() < HARD_SHARE
        horizon = _SHORT_HORIZON if rare else power_of_two(min(budget, 2**20) / 16)
        sampler = AdaptiveSobol(
            job.f.dim,
            draws=draws,
            passive=job.f.passive,
            batch_size=f.batches.rows,
            seed=settings.seed + 2**64,
            device=like.device,
            dtype=like.dtype,
        )

        def sampled() -> Thresholds:
            points, weights = sampler.sample()
            values = fetch(self._signed(f(points)))
            f.check()
            job.evaluations = f.evaluations + spent
            checks.count("levels × outputs", values.shape[1], most=_MOST_TAILS)
            chances = self._chances.repeat_interleave(values.shape[1] // len(self._chances))
            return Thresholds.of(values, fetch(weights), chances)

        spent, change = 0, None
        target = thresholds = sampled()
        for _ in range(_MOST_ROUNDS if settings.method in ("auto", "sobol") else 0):
            room = int(min(most, _SHARE * budget - job.evaluations - draws))
            if room < most / 2 or (change and settings.goal.is_past(_SHARE)):
                break
            target = thresholds
            sampler.relearn(self._excess(target), Effort(int(_USUAL_SHARE * room), room, horizon))
            spent, change = spent + sampler.pool.evaluations, sampler.change
            thresholds = sampled()
            rose = (thresholds.values > target.values) & ~target.reached
            if not rose.any():
                break
        assert f.shape is not None
        return _Found(f.shape, thresholds, change, target)

    def _signed(self, values: Tensor) -> Tensor:
        """Map f `(draws,)` or `(draws, outputs)` to `(draws, tails)`."""
        values = widen(values, self._signs.device).reshape(len(values), 1, -1)
        return (values * self._signs[:, None]).flatten(1)

    def _excess(self, thresholds: Thresholds) -> Hinted:
        """Return what the pilot is to sample. It is continuous and has gradients wherever f does.
        A quantile needs its draws near the threshold, and a shortfall by their excess."""
        f, device = self._job.f, self._signs.device
        levels, sizes = (widen(x, device) for x in (thresholds.values, thresholds.excesses))

        def excess(f: Function, points: Tensor) -> Tensor:
            values = self._signed(as_tensor(f(points)))
            found = ((values - levels) / sizes).relu()
            return (found if self._shortfall else found.tanh()) + 0 * values  # which keeps a NaN

        shared = {x: getattr(f, x) for x in ("continuous", "everywhere", "construction", "rows")}
        shared |= {
            "footprint": f.footprint + 8 * len(levels),
            "strict": partial(excess, f.strict or f),
        }
        return Hinted(partial(excess, f), f.dim, f.passive, **shared)
