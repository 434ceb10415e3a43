"""Fitting the mixture in the few directions that f depends on, if it has such (Uribe, Papaioannou,
Marzouk and Straub, 2021). Otherwise most draws would go to learning that the rest do not matter."""

import torch
from torch import Tensor

from torchstrat.learning import jumps
from torchstrat.learning.evaluator import Evaluator
from torchstrat.learning.importance.chains import log_heights
from torchstrat.learning.rotation import principal_directions, random_mix
from torchstrat.learning.state import PilotState

_MOST_DIRECTIONS = 24  # as many as a component can give a scale of their own
_LEFT_OUT = 1e-5  # the share of the gradients that the directions may miss
_UNMOVED, _MOST = 1.0, 0.98  # in log height; and the share of chains, as some lie on a boundary
_SPARE_SEGMENTS = 16  # a hyperplane needs more points than dimensions
_CALLS = 8  # times the cost of this stage, that the budget must still allow


def reduce_dimension(f: Evaluator, state: PilotState) -> PilotState:
    """Rotate by the gradients at the chains. Keep to their span if it is small, and if fresh draws
    in all other directions leave the chains' heights as they were."""
    assert state.chains is not None
    points, outputs, logs, _ = chains = state.chains
    if f.dim == 1 or f.left() < _CALLS * len(points) or f.fragile:
        return state
    mix = random_mix(f, len(points), state.heights.square().mean(0)) * state.hard
    gradients = f.gradients(points, mix)
    if gradients is None and (gradients := _boundary_normal(f, state, points)) is None:
        return state
    # The size of f varies too much to weigh by.
    gradients = gradients / gradients.abs().amax(1, keepdim=True).clamp(min=1e-300)
    gradients = torch.nn.functional.normalize(gradients, dim=1)
    directions = principal_directions(gradients)
    state = state._replace(change=state.change._replace(directions=directions))
    shares = (gradients @ directions).square().sum(0).cumsum(0) / gradients.square().sum()
    basis = directions[:, : int((shares < 1 - _LEFT_OUT).sum()) + 1]
    if basis.shape[1] > min(_MOST_DIRECTIONS, f.dim - 1):
        return state
    reduced = state._replace(basis=basis, chains=chains._replace(points=points @ basis))
    found = log_heights(f, reduced, points @ basis).gather(1, outputs[:, None])[:, 0]
    return reduced if ((found - logs).abs() < _UNMOVED).double().mean() > _MOST else state


def _boundary_normal(f: Evaluator, state: PilotState, hits: Tensor) -> Tensor | None:
    """Return the normal `(1, dim)` of an event's boundary, if that is nearly a hyperplane."""
    count = f.dim + _SPARE_SEGMENTS
    if _CALLS * count * jumps.COST > f.left():
        return None
    ends = hits.repeat(count // len(hits) + 1, 1)[:count], f.normals(count, f.dim)
    _, found = jumps.locate_jumps(lambda x: log_heights(f, state, x).isfinite().double(), *ends, 0)
    normal = jumps.plane_normal(found)
    return None if normal is None else normal.T
