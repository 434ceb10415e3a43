"""One Newton step from each of many hits, which finds the narrow peaks of an f with gradients.

A narrow peak can hold as much as a broad one, and yet a Markov chain would leave its slope at once.
"""

import torch
from torch import Tensor

from torchstrat.learning.evaluator import MOST_NUMBERS, Evaluator
from torchstrat.learning.importance.chains import log_heights
from torchstrat.learning.state import Chains, PilotState

_SHARE, _COST = 0.2, 3  # of the budget; and evaluations a start
_FIRST_STARTS = 32  # they show whether f has gradients at all
_PROBE, _LONGEST = 0.1, 6.0  # lengths: of the step that measures the curvature, and of the ascent
_STEP = 0.125  # of a chain on a peak, which a longer one would leave


def climb(f: Evaluator, state: PilotState) -> PilotState:
    """Move the last quarter of the chains to the peaks that the steps lead to."""
    assert state.chains is not None
    count, logs = len(state.chains.points) // 4, state.heights[:, state.hard].log()
    rows = logs.isfinite().any(1).nonzero()[:, 0]
    most = int(min(_SHARE * f.left() / _COST, MOST_NUMBERS / f.dim))
    rows = rows[f.uniforms(len(rows)).argsort()[:most]]
    points, logs = state.points[rows], logs[rows]
    outputs = (f.uniforms(*logs.shape) * logs.isfinite()).argmax(1, keepdim=True)
    mix = torch.zeros_like(state.heights[rows]).scatter_(1, state.hard.nonzero()[outputs, 0], 1)
    usable = len(rows) > count and not f.fragile and f.hints.surrogate is None
    if not usable or f.gradients(points[:_FIRST_STARTS], mix[:_FIRST_STARTS]) is None:
        return state
    points = _newton_step(f, state, points, outputs, mix)
    logs = log_heights(f, state, points)
    if not logs.isfinite().any(0).all():
        return state
    pairs = zip(state.chains, _on_peaks(points, logs, count), strict=True)
    return state._replace(chains=Chains(*(torch.cat([x[:-count], y]) for x, y in pairs)))


def _newton_step(
    f: Evaluator, state: PilotState, points: Tensor, outputs: Tensor, mix: Tensor
) -> Tensor:
    """Move each of the `points` along its gradient, to the peak of one of the hard `outputs`
    `(draws, 1)` times the normal density. The `mix` picks the same one among all of f's."""
    # Unless f stands on a level, heights are taken from 0. From the median, all that lies far below
    # it would look flat, and a narrow peak shows first where the broad ones have died away.
    on_a_level = state.plain.values.abs().amin(0) > state.median.abs() / 2
    state = state._replace(median=state.median * on_a_level)
    found = f.values_and_gradients(points, mix)
    assert found is not None
    logs = f.heights(found[0], state.median)[:, state.hard].log().gather(1, outputs)
    gradients = found[1] / logs.exp()  # those of the log height, up to their signs
    along = torch.nn.functional.normalize(gradients, dim=1).nan_to_num(0.0)
    rise = log_heights(f, state, points + _PROBE * along).gather(1, outputs) - logs
    slopes = gradients.norm(dim=1, keepdim=True) * rise.sign()
    curvatures = (2 * (slopes * _PROBE - rise) / _PROBE**2).clamp(min=0)
    lengths = (slopes - (points * along).sum(1, keepdim=True)) / (curvatures + 1)
    return points + lengths.nan_to_num(0.0).clamp(-_LONGEST, _LONGEST) * along


def _on_peaks(points: Tensor, logs: Tensor, count: int) -> Chains:
    """Return `count` chains, spread evenly over the upper log heights `(draws, outputs)`. Each peak
    has a height of its own, so one that few points reached is not lost."""
    turn = torch.arange(count, device=logs.device)
    outputs = turn % logs.shape[1]
    known = logs.nan_to_num(neginf=torch.nan)[:, outputs]
    targets = logs.amax(0)[outputs].lerp(known.nanmedian(0).values, turn.to(known) / count)
    rows = (known - targets).abs().nan_to_num(torch.inf).argmin(0)
    return Chains(points[rows], outputs, logs[rows, outputs], logs.new_full((count,), _STEP))
