"""The changes of variables that the pilot tries, each with a prior score.

One is variance inflation: the leading coordinates are drawn wider than the normal. The weighted
integrand then vanishes in the tails, which Sobol points reward (Ouyang, Wang and He, 2024). That
also bounds the weights of a drift, and carries a short run out to a far strike.
"""

import math
from statistics import NormalDist

import torch
from torch import Tensor

from torchstrat.learning.evaluator import Evaluator
from torchstrat.learning.state import PilotState
from torchstrat.sampling.transform import ChangeOfVariables

FEW = 3  # dimensions, in which all the tails end up mattering
_SHORT_PATH = 32  # dimensions, up to which a smooth price's first two tails do
_LEADING, _CONCENTRATED = 4, 0.6  # directions, and the share of the gradients that merits rotating
_DOMINATED = 0.95  # the share in one direction past which its tails are most of the error
_WORTH_A_DRIFT = 0.15  # the length below which a drift changes nothing
# Log variances that a trial is too short to show: of a rotation; and for each e-fold from the trial
# to the run, of plain points on a flat f, and of inflating one coordinate.
_ROTATION_GAIN, _FLAT_GAIN, _INFLATION_GAIN = 0.8, 0.7, 0.2
_LEAST_STRETCH = 1.3  # enough to make an exponential's tail vanish within a short run's reach
_MOST_PENALTY = 8.0  # the factor that a drift may add to the largest weight
_REPLICATES, _LEAST_DRAWS = 8, 4096  # of the run, which sets how far it reaches
_FAR = (6.0, 8.0)  # deviations with 1e-9 of the mass beyond; and 1e-15, for up to two dimensions


def candidates(
    f: Evaluator, state: PilotState, growth: float
) -> list[tuple[ChangeOfVariables, float]]:
    """Return them, the simplest first. `growth` is the log of the run's length over the trial's."""
    rotated, plain = state.change, state.change._replace(directions=None)
    flat = state.flat and not plain.skewed and not f.hints.low_dimension
    found = [(plain, -_FLAT_GAIN * growth * flat)]
    shares = state.median.new_ones(1)
    if state.gradients is not None and rotated.directions is not None:
        squares = (state.gradients @ rotated.directions[:, :_LEADING]).square().sum(0)
        shares = squares / state.gradients.square().sum()
    concentrated = f.hints.low_dimension or bool(shares.sum() > _CONCENTRATED)
    prior = -_ROTATION_GAIN * (concentrated and not flat)
    if rotated.directions is not None and (f.dim > FEW or f.fragile):
        found.append((rotated, prior))
    if f.fragile:
        return found
    if f.dim <= FEW or state.ridge:
        # A trial favours leaving a coordinate out just when that hides a far part of f.
        # Only a pre-integrated price, or its Greeks, is sure to have one that does nothing.
        least = 1 if f.hints.surrogate_low_dimension else state.ridge or f.dim
        most = f.dim if f.dim <= FEW else least
        gains = {count: count**0.5 for count in range(least, most + 1)}
    else:
        # In a long run on a long path, the many small directions hold the error, and inflation's
        # weights only add to it.
        usual = -0.5 if f.dim > _SHORT_PATH else 0.5 * f.hints.low_dimension
        dominated = bool(shares[0] > _DOMINATED) and not plain.skewed
        gains = {1: 0.5 if dominated else usual, 2: usual}
    tried: list[tuple[ChangeOfVariables, int, Tensor | None]] = [(rotated, x, None) for x in gains]
    if plain.drift is None and state.drift is not None and state.drift.norm() > _WORTH_A_DRIFT:
        tried += [(rotated, count, state.drift) for count in [*gains][-2:]]
    tried += [(plain, f.dim, None)] * (1 < f.dim <= FEW and not f.hints.low_dimension)
    credit = _INFLATION_GAIN * growth
    return found + [(inflated(f, state, *x), prior - credit * gains[x[1]]) for x in tried]


def inflated(
    f: Evaluator, state: PilotState, change: ChangeOfVariables, count: int, drift: Tensor | None
) -> ChangeOfVariables:
    """Stretch the first `count` coordinates until the run will reach the points at which f was
    seen to vary. Of a `drift` `(dim,)`, add the part within those coordinates."""
    hits, axes = state.points[state.heights.any(1)], change.directions
    axes = torch.eye(f.dim, count, dtype=hits.dtype, device=hits.device) if axes is None else axes
    axes, far = axes[:, :count], _FAR[f.dim <= 2]
    shift = axes.new_zeros(axes.shape[1]) if drift is None else drift @ axes
    reach = -NormalDist().inv_cdf(1 / max(_REPLICATES * f.effort.horizon, _LEAST_DRAWS))
    stretch = ((hits @ axes).clamp(-far, far) - shift).abs().amax(0) / reach
    bounded = math.sqrt(1 + float(shift @ shift) / (2 * math.log(_MOST_PENALTY)))
    change = change._replace(stretch=stretch.clamp(min=max(_LEAST_STRETCH, bounded)))
    return change if drift is None else change._replace(drift=axes @ shift, rare=True)
