"""Whether f is a ridge function: one that depends on a few directions alone.

Sobol points integrate such a function so well that a faint part of it can outweigh their error. If
that part lies far out in a further direction, only the wide draws meet it.
"""

from torch import Tensor

from torchstrat.learning.candidates import FEW
from torchstrat.learning.evaluator import Evaluator
from torchstrat.learning.rotation import UNSEEN, gradients_at, principal_directions, random_mix
from torchstrat.learning.state import PilotState

_UNMOVED = 1e-3  # the share of f by which the error of a direction may change it


def find_ridge(f: Evaluator, state: PilotState) -> PilotState:
    """Count the directions, if they are few. Those that only the wide draws show come last."""
    directions, gradients = state.change.directions, state.gradients
    if directions is None or f.hints.low_dimension:
        return state
    count = 1 if gradients is None else _rank(gradients, directions)
    while count <= min(FEW, f.dim - 1):
        if (moved := _moved(f, state, directions[:, :count])) is None:
            break
        if not len(moved):
            return state._replace(change=state.change._replace(directions=directions), ridge=count)
        mix = random_mix(f, len(moved), state.plain.values.var(0))
        if f.fragile or len(moved) > f.left() or (far := gradients_at(f, moved, mix)) is None:
            break
        directions = principal_directions(far, directions[:, :count])
        count = max(count + 1, _rank(far, directions))
    return state


def _rank(gradients: Tensor, directions: Tensor) -> int:
    """Return how many of the first `directions` hold all the `gradients`."""
    sizes = (gradients @ directions).norm(dim=0)
    return 1 + int((sizes >= UNSEEN * sizes.max()).nonzero().max())


def _moved(f: Evaluator, state: PilotState, directions: Tensor) -> Tensor | None:
    """Return the wide draws at which f differs from its value at their projection on the
    `directions`, or None if that cannot be afforded."""
    wide, heights = (x[f.draws :] for x in (state.points, state.heights))
    if not 0 < len(wide) <= f.left():
        return None
    found = f.heights(f.explore(wide @ directions @ directions.T), state.median)
    return wide[((found - heights).abs() > _UNMOVED * (heights + state.plain.values.std(0))).any(1)]
