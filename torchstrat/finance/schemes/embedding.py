"""The law of a log-price's time step, over the log-price that it starts from.

A step gets the law that the diffusion takes, on average, just that step's time to reach. That is
Skorokhod's embedding, as in the EMCEL scheme of Ankirchner, Kruse and Urusov. It follows bumps of
the volatility that are narrower than the step, which an Euler step would overshoot. The law is also
skewed, so that on its way there the price is, on average, where it began. That gives weak order 2.

By Itô's formula, a martingale price that ends at exp(m) times its start spends a mean time of
2 (exp(m - y) - 1) dy / vol(y)² near each log-return y from 0 to m.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchstrat.finance.schemes.increments import REACH, Increment, skewed
from torchstrat.finance.schemes.tables import Axis, control_points, spline
from torchstrat.runtime.devices import cast

# Of a step. A wilder one only takes a few steps more to end at a price of 0.
_VARIANCES, _MOST_GROWTH = (1e-24, 4.0), 4.0
_MOST_BEND = 0.8  # a sharper one would need more points for its mean
_NEWTON_STEPS = 3  # more gain nothing, even beside the spike of an arbitrage
_ENDS, _ON_THE_WAY, _FINE = 8, 3, 16  # points: over a step's law, up to each, and for its mean
# Gauss's nodes and weights, for a standard normal and for a uniform on [0, 1].
_HERMITE = {
    count: np.stack(np.polynomial.hermite_e.hermegauss(count)) / [[1], [math.tau**0.5]]
    for count in (_ENDS, _ON_THE_WAY, _FINE)
}
_LEGENDRE = (np.stack(np.polynomial.legendre.leggauss(_ON_THE_WAY)) + [[1], [0]]) / 2


def step_laws(growths: Tensor, variances: Tensor, leads: Tensor, axis: Axis, exact: bool) -> Tensor:
    """Return the splines `(3, 3, ..., cells)` of the fields of each step's `Increment`.

    Args:
        growths, variances: Those of the price and of its log that Euler's scheme gives each step,
            at some even samples in each cell, `(..., cells × samples)`.
        leads: Half of the carry, `(..., 1)`. The laws leave the carry out, but start from there, as
            in Strang's splitting.
        exact: The derivatives must be those of these very tables. Otherwise the last of Newton's
            steps gives them, in a third of the memory and with an error that falls with the steps.
    """
    inverses = variances.clamp(*_VARIANCES).reciprocal().unflatten(-1, (axis.cells, -1))
    samples, means = inverses.shape[-1], inverses.mean(-1)
    growths = (growths.view_as(inverses) * inverses).mean(-1) / means
    growths = control_points(growths.clamp(-_MOST_GROWTH, _MOST_GROWTH), samples)
    times = spline(control_points(means, samples).maximum(means / 2))
    base, starts = means.rsqrt(), axis.points()
    logs = bends = torch.zeros_like(base)
    for left in reversed(range(_NEWTON_STEPS)):
        with torch.set_grad_enabled(torch.is_grad_enabled() and (exact or not left)):
            logs, bends = _newton(times, axis, starts, base, logs, bends, exact)
    deviations = base * logs.exp()
    law = _splines(torch.stack([_level(deviations, bends), deviations, bends]))
    return _splines(_with_drift(law, spline(growths), axis, starts + leads))


def _newton(
    times: Tensor,
    axis: Axis,
    starts: Tensor,
    base: Tensor,
    logs: Tensor,
    bends: Tensor,
    exact: bool,
) -> tuple[Tensor, Tensor]:
    """Improve the `logs` of the deviations over their `base`, and the `bends`. The mean time, in
    steps, should be 1, and the mean return on the way, the `lean`, should be 0."""
    (nodes, weights), deviations = _hermite(_ENDS, base), base * logs.exp()
    moves = skewed(nodes, bends[..., None, :]) * deviations[..., None, :]
    tilted = moves.exp() * weights
    total = tilted.sum(-2, keepdim=True)
    ends = moves - total.log()
    shares, masses = (x.view(-1, *[1] * ends.ndim) for x in cast(torch.from_numpy(_LEGENDRE), base))
    way = ends * shares
    places = (way + starts[..., None, :]).movedim(0, -3)
    spent = axis.read(times, places.flatten(-3)).view(places.shape).movedim(-3, 0)
    spent = spent * (ends * (2 * masses))
    spent = torch.stack([spent, spent * way.expm1()])
    each = (spent * (ends - way).expm1()).sum(1)
    time, lean = (each * weights).sum(-2)
    lean = lean / time
    with torch.set_grad_enabled(torch.is_grad_enabled() and exact):
        roots = ((bends[..., None, :] * nodes).square() + 1).sqrt()
        bent = deviations[..., None, :] * (REACH * nodes**2) / (roots * (1 + roots))
        changes = torch.stack([moves, bent])  # of the ends, with the logs and with the bends
        changes = changes - (changes * tilted).sum(-2, keepdim=True) / total
        rises = (each + spent.sum(1)) * weights  # of both sums, with each end
        of_time, of_lean = (rises[:, None] * changes).sum(-2) / time
        (by_log, by_bend), of_lean = of_time, of_lean - lean * of_time
        by_log = by_log.clamp(min=1)
        slope = (of_lean[1] - of_lean[0] * by_bend / by_log).maximum(deviations / 8)
    better = bends - (lean - of_lean[0] * time.log() / by_log) / slope
    better = better.clamp(-_MOST_BEND, _MOST_BEND)
    return logs - ((time.log() + by_bend * (better - bends)) / by_log).clamp(-1, 1), better


def _level(deviations: Tensor, bends: Tensor) -> Tensor:
    """Return the level with which the price is a martingale."""
    nodes, weights = _hermite(_FINE, deviations)
    moves = skewed(nodes, bends[..., None, :]) * deviations[..., None, :]
    return -(moves.exp() * weights).sum(-2).log()


def _with_drift(law: Tensor, growths: Tensor, axis: Axis, starts: Tensor) -> Tensor:
    """Return the fields of a step that also grows, by the trapezoid rule. Both are splines."""
    nodes, weights = _hermite(_ON_THE_WAY, law)
    first = axis.read(growths, starts)
    level, deviation, bend = axis.read(law, starts + first / 2)
    increment = Increment(*(x[..., None, :] for x in (level, deviation, bend)))
    ends = increment.added((starts + first)[..., None, :], nodes)
    last = axis.read(growths, ends.flatten(-2)).view_as(ends) * weights
    spread = (deviation + (last * nodes).sum(-2) / 2).maximum(deviation / 4)
    return torch.stack([level + (first + last.sum(-2)) / 2, spread, bend])


def _splines(fields: Tensor) -> Tensor:
    """Return those of an `Increment`'s `fields`, with a deviation that stays positive."""
    level, deviation, bend = control_points(fields)
    return spline(torch.stack([level, deviation.maximum(fields[1] / 2), bend]))


def _hermite(count: int, like: Tensor) -> Tensor:
    """Return the nodes and the weights, `(2, count, 1)`."""
    return cast(torch.from_numpy(_HERMITE[count]), like)[..., None]
