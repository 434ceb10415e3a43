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
from torchstrat.estimators.doubt import beyond_error, widened
from torchstrat.integration.gradient import Traced
from torchstrat.integration.preparation import Preparation
from torchstrat.integration.runners import Aids
from torchstrat.learning.evaluator import MOST_NUMBERS, Effort, Evaluator
from torchstrat.learning.exploration import widen_draws
from torchstrat.learning.importance.heavy_tails import with_tails
from torchstrat.learning.importance.laplace import MOST_DIM, NOTHING, modes
from torchstrat.learning.importance.reach import PROBES, rays_to, share_beyond
from torchstrat.runtime.devices import cast, fetch, widen
from torchstrat.runtime.hints import Function, Hinted
from torchstrat.runtime.integrand import as_tensor
from torchstrat.runtime.memory import power_of_two
from torchstrat.runtime.transforms import outside_transforms
from torchstrat.sampling.normals import Stream
from torchstrat.sampling.transport import Transport

_SHARE, _MOST_EFFORT = 1 / 4, 2**17  # of the budget, and evaluations: for finding the modes
_DRAWS = 512  # of each sample
_MORE_MASS = 0.5  # in the log, by which the modes must hold more than plain draws have found
_ROUNDING, _FAR = 4, 24.0  # epsilons of a log; deviations beyond the modes
_WIDE = 1.1  # deviations; a mode that is narrower has tails no heavier than the normal near it
_STREAM = (1, 1, 1, 3)  # no estimator's key is so long


def integrate_logs(traced: Traced, arguments: dict[str, Any]) -> Estimate:
    """Do the work of `integrate` with `log=True`."""
    with outside_transforms():
        job = Preparation(traced.f, None, arguments)
        transport, level, epsilon, beyond = job.look(lambda: _locate(job))
    like, carried = job.settings.like, _Carried(job.f, transport, job.settings.like)
    level = widen(level, like.device)
    # Rounding in a log is an error in proportion to the value.
    rounding = _ROUNDING * (level.abs() + 1) * epsilon / torch.finfo(like.dtype).eps
    scaled = _Scaled(carried, level, like.dtype)

    def report(mean: Estimate) -> Estimate:
        value = mean.value.relu()
        stderr = (mean.stderr / value).nan_to_num(torch.inf, torch.inf)
        log = cast(value.to(level.dtype).log() + level.view_as(value), value)
        return dataclasses.replace(mean, value=log, stderr=stderr)

    hints = Hinted(
        scaled,
        carried.dim,
        job.f.passive,
        footprint=job.f.footprint + (0 if transport is None else 3 * transport.means.numel()),
        rows=job.f.rows,
        magnitude=lambda x: cast(rounding, x) * x.abs(),
    )
    with outside_transforms():
        found = job.finish(hints, Aids(), report)
    mean = cast((found.value.to(level.dtype) - level.view_as(found.value)).exp(), found.value)
    cut = job.settings.ranks.sum((scaled.cut_off.exp() > mean.flatten()).to(mean.dtype))
    beyond = beyond.masked_fill(fetch(cut) > 0, math.inf)
    change = traced.mean(0 * mean, hints, job.run.sampler) / mean.where(mean > 0, 1)
    found = dataclasses.replace(found, value=found.value + change)
    return widened(found, beyond_error(beyond, found))


class _Carried:
    """Maps normals to the points of a `transport`, and gives f there plus their log weight."""

    def __init__(self, f: Hinted, transport: Transport | None, like: Tensor) -> None:
        self._f, self._transport = (
            f,
            transport and Transport(*(widen(x, like.device) for x in transport)),
        )
        self._radius = _radius(transport) if transport else math.inf
        self.dim = f.dim + bool(transport and transport.selects())

    def __call__(self, normals: Tensor) -> Tensor:
        if self._transport is None:
            return widen(as_tensor(self._f(normals)), normals.device)
        active = self.dim - self._f.passive
        points, weights = self._transport(widen(normals[:, :active], normals.device))
        # Heavy tails reach where the normal has no mass, and where f need not be finite.
        near = points.detach().norm(dim=1, keepdim=True) < self._radius
        points = torch.cat([(points * near).to(normals.dtype), normals[:, active:]], 1)
        logs = widen(as_tensor(self._f(points)), normals.device)
        return logs + weights.where(near[:, 0], -math.inf).view(-1, *[1] * (logs.ndim - 1))


class _Scaled:
    """Gives exp(`logs` - `level`), capped so that a cube stays finite in the `dtype`.

    Draws at the cap lie on a peak that the level missed, and would pass for draws that agree.

    Attributes:
        cut_off: `(outputs,)`, about the log of the most mass that a capped point stood for.
    """

    def __init__(self, logs: _Carried, level: Tensor, dtype: torch.dtype) -> None:
        self._logs, self._level, self._cap = logs, level, math.log(torch.finfo(dtype).max) / 4
        self.cut_off = torch.full_like(level, -math.inf)

    def __call__(self, normals: Tensor) -> Tensor:
        logs = self._logs(normals)
        logs = logs - self._level.view(logs.shape[1:])
        capped = logs.isfinite() & (logs > self._cap)
        # A draw is rare if it is far from the usual radius, and a probe if far from the origin.
        squares = normals.detach().square().sum(1, keepdim=True)
        rarity = squares.minimum((squares - normals.shape[1]).abs()) / 2
        masses = logs.detach().where(capped, -math.inf).view(len(logs), -1) - rarity
        self.cut_off = self.cut_off.maximum(masses.amax(0))
        return logs.masked_fill(capped, self._cap).exp()


def _radius(transport: Transport) -> float:
    return float(transport.means.norm(dim=1).max()) + 2 * transport.means.shape[1] ** 0.5 + _FAR


def _beyond(f: Evaluator, transport: Transport) -> Tensor:
    """Return the share `(outputs,)` that lies past the radius, along the widest axes."""
    order = transport.scales.flatten().argsort(descending=True)
    axes = transport.axes.mT.flatten(0, 1)[order]
    points = rays_to(torch.stack([axes, -axes], 1).flatten(0, 1) * _radius(transport))
    points = points + transport.means[order[0] // f.dim]
    return share_beyond(points, f.explore(points.flatten(0, 1)))


def _locate(job: Preparation) -> tuple[Transport | None, Tensor, float, Tensor]:
    """Return the modes, if they serve better than plain draws; about the log of each output's mean;
    the epsilon of f's dtype; and the share of each mean that the draws cannot reach."""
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
    # Where f is flat on its support, as an event's log is, the usual pilot does far better.
    highest = logs.nan_to_num(NOTHING).amax(0)
    varies = ((logs > NOTHING) & (logs < highest)).any() and own.dim <= MOST_DIM

    def late() -> bool:
        """Half of the evaluations are kept for the tails."""
        return settings.goal.is_past(_SHARE) or own.left() < most / 2

    transport = modes(own, points, logs, late) if varies else None
    beyond = torch.zeros_like(highest)
    if transport is not None and own.left() >= PROBES and transport.scales.max() >= _WIDE:
        beyond = _beyond(own, transport)
    transport = transport and with_tails(own, transport)
    job.evaluations, (level, share) = own.integrand.evaluations, _weighed(logs[:draws])
    if transport is not None:
        carried = _Carried(f, transport, settings.like)
        trial = evaluator(carried, carried.dim)
        found, job.evaluations = (
            _weighed(trial.values(trial.normals(draws, trial.dim))),
            job.evaluations + draws,
        )
        better = found[1].min() > share.min() or (found[0] > level + _MORE_MASS).any()
        transport, level = (transport, found[0]) if better else (None, level)
    # An event that only wide draws have hit is left for the pilot to find.
    level = level.where(level > NOTHING / 2, highest.where(highest > NOTHING / 2, 0.0))
    return transport, fetch(level), own.integrand.epsilon, beyond


def _weighed(logs: Tensor) -> tuple[Tensor, Tensor]:
    """Return the log of each output's mean, and the effective share of the draws behind it."""
    total, hit = logs.logsumexp(0), (logs > NOTHING / 2).any(0)
    return total - math.log(len(logs)), hit / (2 * (logs - total)).exp().sum(0) / len(logs)
