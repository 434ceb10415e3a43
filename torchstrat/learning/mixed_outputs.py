"""Hard outputs beside ordinary ones, such as the far strikes of a smile.

A mixture for the hard ones would cost the others most of what a rotation gains. So they are first
offered variance inflation along the main direction of the ordinary ones, and a sample checks it.
"""

from torchstrat.learning.candidates import inflated
from torchstrat.learning.evaluator import MOST_NUMBERS, Evaluator
from torchstrat.learning.exploration import HARD_SHARE, effective_share
from torchstrat.learning.jumps import detect_jumps
from torchstrat.learning.rotation import differentiate, rotate
from torchstrat.learning.state import PilotState
from torchstrat.runtime.memory import power_of_two
from torchstrat.sampling.transform import ChangeOfVariables, Transform

_LEAST_ORDINARY = 2  # outputs
_GRADIENT_SHARE = 1 / 4  # of the usual effort, which no trial takes here
_CHECK_DRAWS = (512, 2048)
# Effective draws of an output in one replicate: of plain points, so that no part of it lies far out
# of the run's reach; and under the inflation. The last are those in the check itself.
_LEAST_PLAIN, _LEAST_INFLATED, _LEAST_CHECKED = 1 / 4, 3, 2
_SPIKE = 16  # times the check's second moment, past which the wide draws have met something else


def inflate_for_hard(f: Evaluator, state: PilotState) -> ChangeOfVariables | None:
    """Return a rotation with its first coordinate inflated, if that reaches every output."""
    points, values, weights = state.plain
    ordinary = effective_share(state.heights[: f.draws], weights) >= HARD_SHARE
    if not state.hard.any() or ordinary.sum() < _LEAST_ORDINARY or f.fragile:
        return None
    if (squares := state.squares) is None or f.left() < 2 * (f.draws + _CHECK_DRAWS[0]):
        return None
    state = state._replace(plain=state.plain._replace(values=values * ordinary))
    draws = power_of_two(
        min(_GRADIENT_SHARE * f.effort.usual, 8 * f.dim + 256, MOST_NUMBERS / f.dim)
    )
    state = rotate(f, detect_jumps(f, differentiate(f, state, draws)))
    if state.change.directions is None:
        return None
    change = inflated(f, state, state.change, 1, None)._replace(rare=True)
    room = max(f.effort.usual - f.integrand.evaluations, _CHECK_DRAWS[0])
    draws = power_of_two(min(room, f.left(), _CHECK_DRAWS[1], MOST_NUMBERS / f.dim))
    transform = Transform(change, f.dim, points)
    latent, ratios = transform.latent(f.sobol_normals(draws)[None], None)
    heights, weights = f.heights(f.explore(transform.points(latent)), state.median), ratios.latent  # type: ignore[assignment]
    shares, horizon = effective_share(heights * weights, weights**0), f.effort.horizon
    reached = shares >= max(_LEAST_INFLATED / horizon, _LEAST_CHECKED / draws)
    reached &= ~ordinary | (shares >= HARD_SHARE)
    reached &= effective_share(heights, weights) >= _LEAST_PLAIN / horizon
    reached &= squares <= _SPIKE * (heights.square() * weights).mean(0)
    return change if (reached | ~state.heights.any(0)).all() else None
