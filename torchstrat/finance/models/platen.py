"""An explicit step of weak order 2 for one state and one factor (Kloeden and Platen, section 15.1).

It has Milstein's term, so paths on successive grids also lie much closer than Euler's do. The drift
at the predicted state is interpolated from the two supporting values, which saves a call.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchstrat.finance.market.capabilities import smooth_op

Coefficients = Callable[[Tensor], tuple[Tensor, Tensor]]  # states, to the drift and the diffusion
_LONGEST, _MOST = 2.0, 0.25  # in the log-price: the distance of a supporting value; a correction


def step(
    at: Coefficients, state: Tensor, length: Tensor, root: Tensor, known: Tensor, normals: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the state `(draws, 1)` after the step, and the diffusion before it.

    Args:
        root: That of the `length`.
        known: A part of the state's change that `at` leaves out of the drift.
    """
    drift, diffusion = at(state)
    mean, deviation = torch.addcmul(known, drift, length), diffusion[:, 0] * root
    drifts, diffusions = at(supports(state, mean, deviation))
    changes = (
        (drifts.view(2, -1, 1) - drift) * length,
        (diffusions.view(2, -1, 1) - diffusion[:, 0]) * root,
    )
    return _combined(state + mean, deviation, *changes, normals), diffusion


@smooth_op
def supports(state: Tensor, mean: Tensor, deviation: Tensor) -> Tensor:
    """Return the states `(2 draws, 1)` one `deviation` above and below the step's `mean`."""
    centre, reach = state + mean.clamp(-_LONGEST, _LONGEST), deviation.clamp(-_LONGEST, _LONGEST)
    return torch.cat([centre + reach, centre - reach])


@smooth_op
def _combined(
    mean: Tensor, deviation: Tensor, drifts: Tensor, vols: Tensor, normals: Tensor
) -> Tensor:
    """Where the coefficients explode, the corrections are held to a size that harms no step."""
    (drift_up, drift_down), (up, down) = (x.clamp(-_MOST, _MOST) for x in (drifts, vols))
    bend = up - down
    slope = torch.add(deviation, up + down + drift_up - drift_down, alpha=0.25)
    level = torch.add(mean, drift_up + drift_down - bend, alpha=0.25)
    return torch.addcmul(level, torch.addcmul(slope, bend, normals, value=0.25), normals)
