"""The pilot run, which learns a change of variables for Sobol points from evaluations of f.

Its draws are not used in the estimate, so nothing that it learns can bias the result.
"""

import torch
from torch import Tensor

from torchstrat.learning.drift import fit_drift
from torchstrat.learning.evaluator import Evaluator
from torchstrat.learning.exploration import explore, search
from torchstrat.learning.far_parts import probe_far_parts
from torchstrat.learning.importance.ascent import climb
from torchstrat.learning.importance.chains import run_chains, start_chains
from torchstrat.learning.importance.clustering import cluster
from torchstrat.learning.importance.cross_entropy import cross_entropy
from torchstrat.learning.importance.defensive_mixture import add_defensive_components
from torchstrat.learning.importance.reach import probe_tails
from torchstrat.learning.importance.subspace import reduce_dimension
from torchstrat.learning.jumps import detect_far_jumps, detect_jumps
from torchstrat.learning.known import try_known_directions
from torchstrat.learning.mixed_outputs import inflate_for_hard
from torchstrat.learning.ridge import find_ridge
from torchstrat.learning.rotation import differentiate, rotate
from torchstrat.learning.selection import select
from torchstrat.learning.state import PilotState, Stage
from torchstrat.sampling.transform import ChangeOfVariables

IMPORTANCE_SAMPLING: list[Stage] = [
    start_chains,
    climb,
    run_chains,
    reduce_dimension,
    cluster,
    cross_entropy,
    add_defensive_components,
    probe_tails,
]
VARIANCE_REDUCTION: list[Stage] = [
    fit_drift,
    differentiate,
    detect_jumps,
    rotate,
    find_ridge,
    detect_far_jumps,
    select,
    probe_far_parts,
]

_LEAST_FOR_A_MIXTURE = 512  # evaluations: a few steps of the chains, and one of cross-entropy


def learn(f: Evaluator, drift: Tensor | None) -> ChangeOfVariables:
    """Return the best change of variables. A `drift` `(dim,)` that is given stays as it is."""
    if drift is None and (known := try_known_directions(f)) is not None:
        return known
    state = explore(f, drift)
    if (inflated := inflate_for_hard(f, state)) is not None:
        return inflated
    state = search(f, state)
    if not state.hard.any():
        reduced = _reduce_variance(f, state)
        if not reduced.hard.any() or not _affords_mixture(f):
            return reduced.change
        # The trial has had many more draws than the first look, and has met a spike.
        state = search(f, state._replace(hard=reduced.hard))
    if not _affords_mixture(f):
        change = _reduce_variance(f, state).change
        if change is not state.change or f.hints.low_dimension:
            return change
        return change._replace(unreached=torch.where(state.hard, torch.inf, 0 * state.median))
    fitted = _run(IMPORTANCE_SAMPLING, f, state)
    return (_reduce_variance(f, state) if fitted.mixture is None else fitted).change


def _affords_mixture(f: Evaluator) -> bool:
    return f.left() >= f.draws + _LEAST_FOR_A_MIXTURE


def _reduce_variance(f: Evaluator, state: PilotState) -> PilotState:
    possible = state.heights[: f.draws].any() and f.left() >= 2 * f.draws
    return _run(VARIANCE_REDUCTION, f, state) if possible else state


def _run(schedule: list[Stage], f: Evaluator, state: PilotState) -> PilotState:
    for stage in schedule:
        state = stage(f, state)
    return state
