"""Defensive importance sampling, in which a share of plain draws bounds every weight (Hesterberg,
1995; Owen and Zhou, 2000)."""

import torch
from torch import Tensor

from torchstrat.learning.allocation import round_counts
from torchstrat.learning.evaluator import Evaluator
from torchstrat.learning.importance.components import widened
from torchstrat.learning.state import PilotState
from torchstrat.runtime.memory import power_of_two
from torchstrat.sampling.mixture import Mixture

_SLOTS, _SLOTS_A_COMPONENT = 128, 16  # shares are whole slots, so that each gets a net of points
_DEFENSIVE = 16  # one draw in so many is plain, and one is wide
_EASY_OUTPUTS = 4  # times the plain draws, if some output lives on them
_CLOSE, _COVER_SHARE = 1.15, 0.3  # widens a fit against its noise; and that of the unit-wide copy
_SHARE_POWER = 0.7  # a small region's error does not shrink with its mass alone
_NEAREST, _AT_ORIGIN = 2.0, 0.5  # distances: that wide draws reach at least; that needs no rotation


def add_defensive_components(f: Evaluator, state: PilotState) -> PilotState:
    """Make the mixture, in all coordinates and with bounded weights, the change of variables."""
    if state.mixture is None:
        return state
    mixture = state.mixture if state.basis is None else _lifted(state.mixture, state.basis)
    directions = state.change.directions
    if directions is None:  # lead with those in which the regions lie
        rows = mixture.means * mixture.shares[:, None] ** 0.25
        _, sizes, axes = torch.linalg.svd(rows, full_matrices=False)
        directions = axes[sizes > _AT_ORIGIN].T if sizes[0] > _AT_ORIGIN else None
    nearest = max(float(mixture.means.norm(dim=1).min()), _NEAREST)
    width = 1.0 if f.fragile else (1 + nearest**2 / f.dim) ** 0.5
    plain = _EASY_OUTPUTS if (state.heights.any(0) & ~state.hard).any() else 1
    change = state.change._replace(
        directions=directions, baseline=state.median, centre=state.median
    )
    return state._replace(change=change._replace(mixture=defensive_mixture(mixture, plain, width)))


def defensive_mixture(regions: Mixture, plain: int, width: float) -> Mixture:
    """Give each of the `regions` a close fit and a copy no narrower than the normal. Add `plain`
    sixteenths of plain draws, and one of draws of this `width`, for regions that were missed."""
    wanted = torch.cat([x * regions.shares**_SHARE_POWER for x in (1 - _COVER_SHARE, _COVER_SHARE)])
    total = max(_SLOTS, power_of_two(_SLOTS_A_COMPONENT * len(wanted)))
    slots = wanted.new_tensor([plain, 1]) * (total // _DEFENSIVE)
    counts = round_counts(wanted, total - int(slots.sum()) - len(wanted)) + 1
    centred = Mixture.centred(slots, slots.new_tensor([1.0, width]), regions.means.shape[1])
    whole = Mixture.joined([widened(regions, _CLOSE), widened(regions, torch.inf), centred])
    return whole._replace(shares=torch.cat([counts.to(slots.dtype), slots]) / total)


def _lifted(mixture: Mixture, basis: Tensor) -> Mixture:
    """Take a `mixture` from the coordinates of `basis` `(dim, m)` to all; the new are standard."""
    excess = mixture.scales.square() - mixture.rest[:, None].square()
    eye = torch.eye(basis.shape[1], dtype=basis.dtype, device=basis.device)
    covariance = (mixture.axes * excess[:, None]) @ mixture.axes.mT
    values, vectors = torch.linalg.eigh(covariance + mixture.rest[:, None, None] ** 2 * eye)
    ones = torch.ones_like(mixture.rest)
    return Mixture(mixture.shares, mixture.means @ basis.T, basis @ vectors, values.sqrt(), ones)
