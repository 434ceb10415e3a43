"""The log of the mean of exp(f).

The normals are first carried to where exp(f) has its mass, by Laplace's approximation. What is left
is an ordinary integrand of a size near 1, for the usual pilot and estimators.
"""

import dataclasses
import math
from typing import Any

import torch
from torch import Tensor

from torchstrat.estimate import Estimate
from torchstrat.integration.preparation import Preparation
from torchstrat.integration.runners import Aids
from torchstrat.learning.evaluator import MOST_NUMBERS, Effort, Evaluator
from torchstrat.learning.exploration import widen_draws
from torchstrat.learning.importance.laplace import MOST_DIM, NOTHING, modes
from torchstrat.runtime.devices import cast, fetch, widen
from torchstrat.runtime.hints import Function, Hinted
from torchstrat.runtime.integrand import as_tensor
from torchstrat.runtime.memory import power_of_two
from torchstrat.runtime.precision import matmul
from torchstrat.sampling.mixture import Mixture
from torchstrat.sampling.normals import Stream

_SHARE, _MOST_EFFORT = 1 / 4, 2**17  # of the budget, and evaluations: for finding the modes
_DRAWS = 512  # of each sample
_MORE_MASS = 0.5  # in the log, by which the modes must hold more than plain draws have found
_STREAM = (1, 1, 1, 3)  # no estimator's key is so long


def integrate_logs(f: Function, dim: int | None, arguments: dict[str, Any]) -> Estimate:
    """Do the work of `integrate` with `log=True`."""
    job = Preparation(f, dim, arguments)
    mixture, level, epsilon = job.look(lambda: _locate(job))
    like, carried = job.settings.like, _Carried(job.f, mixture, job.settings.like)
    level = widen(level, like.device)
    # Rounding in a log is an error in proportion to the value.
    rounding = (level.abs() + 1) * epsilon / torch.finfo(like.dtype).eps

    def scaled(normals: Tensor) -> Tensor:
        logs = carried(normals)
        return (logs - level.view(logs.shape[1:])).exp()

    def report(mean: Estimate) -> Estimate:
        value = mean.value.relu()
        stderr = (mean.stderr / value).nan_to_num(torch.inf, torch.inf)
        log = cast(value.to(level.dtype).log() + level.view_as(value), value)
        return dataclasses.replace(mean, value=log, stderr=stderr)

    hints = Hinted(
        scaled,
        job.f.dim + carried.selects,
        job.f.passive,
        footprint=job.f.footprint + (0 if mixture is None else 3 * mixture.means.numel()),
        rows=job.f.rows,
        magnitude=lambda x: cast(rounding, x) * x.abs(),
    )
    return job.finish(hints, Aids(), report)


class _Carried:
    """Maps normals to draws of a `mixture`, and gives f there plus the log of their weight. With
    several components, one more normal comes first and `selects` one."""

    def __init__(self, f: Hinted, mixture: Mixture | None, like: Tensor) -> None:
        self._f, self._mixture = f, mixture and Mixture(*(widen(x, like.device) for x in mixture))
        self.selects = int(mixture is not None and len(mixture.shares) > 1)
        if mixture is not None:
            self._edges = widen(torch.special.ndtri(mixture.shares.cumsum(0)[:-1]), like.device)

    def __call__(self, normals: Tensor) -> Tensor:
        if self._mixture is None:
            return widen(as_tensor(self._f(normals)), normals.device)
        shares, means, axes, scales, _ = self._mixture
        active = means.shape[1] + self.selects
        latent = normals[:, self.selects : active].to(means.dtype)
        each = matmul(latent * scales[:, None], axes.mT) + means[:, None]
        points, densities = each[0], -latent.square().sum(1) / 2 - scales[0].log().sum()
        if self.selects:
            labels = torch.bucketize(
                normals[:, 0].detach().to(means.dtype).contiguous(), self._edges
            )
            points = each.take_along_dim(labels[None, :, None], 0)[0]
            distances = (matmul(points - means[:, None], axes) / scales[:, None]).square().sum(2)
            volumes = shares.log() - scales.log().sum(1)
            densities = (volumes[:, None] - distances / 2).logsumexp(0)
        logs = as_tensor(self._f(torch.cat([points.to(normals.dtype), normals[:, active:]], 1)))
        weights = -points.square().sum(1) / 2 - densities
        if logs.shape[:1] != weights.shape:
            return logs  # the caller says what is wrong with it
        return widen(logs, normals.device) + weights.view(-1, *[1] * (logs.ndim - 1))


def _locate(job: Preparation) -> tuple[Mixture | None, Tensor, float]:
    """Return the modes, if they serve better than plain draws; about the log of each output's mean;
    and the epsilon of f's dtype."""
    f, settings, stream = job.f, job.settings, Stream(job.settings.seed, _STREAM)
    most = int(min(_SHARE * settings.goal.evaluations, _MOST_EFFORT))
    draws = max(power_of_two(min(_DRAWS, most / 8, MOST_NUMBERS / f.dim)), 16)

    def evaluator(logs: Function, dim: int) -> Evaluator:
        def finite(points: Tensor) -> Tensor:
            found = as_tensor(logs(points))
            return found.clamp(min=NOTHING) if found.is_floating_point() else found

        effort = Effort(most, most - draws, 0)
        return Evaluator(job.integrand(finite), dim, f.passive, settings.like, stream, effort)

    own = evaluator(f, f.dim)
    points = torch.cat([own.normals(draws, own.dim), widen_draws(own.normals(draws, own.dim))])
    logs = own.explore(points, draws)
    mixture = modes(own, points, logs, lambda: job.is_past(_SHARE)) if own.dim <= MOST_DIM else None
    job.evaluations, (level, share) = own.integrand.evaluations, _weighed(logs[:draws])
    if mixture is not None:
        carried = _Carried(f, mixture, settings.like)
        trial = evaluator(carried, f.dim + carried.selects)
        found, job.evaluations = (
            _weighed(trial.values(trial.normals(draws, trial.dim))),
            job.evaluations + draws,
        )
        better = found[1].min() > share.min() or (found[0] > level + _MORE_MASS).any()
        mixture, level = (mixture, found[0]) if better else (None, level)
    # An event that only wide draws have hit is left for the pilot to find.
    highest = logs.nan_to_num(NOTHING).amax(0)
    level = level.where(level > NOTHING / 2, highest.where(highest > NOTHING / 2, 0.0))
    return mixture, fetch(level), own.integrand.epsilon


def _weighed(logs: Tensor) -> tuple[Tensor, Tensor]:
    """Return the log of each output's mean, and the effective share of the draws behind it."""
    total, hit = logs.logsumexp(0), (logs > NOTHING / 2).any(0)
    return total - math.log(len(logs)), hit / (2 * (logs - total)).exp().sum(0) / len(logs)
