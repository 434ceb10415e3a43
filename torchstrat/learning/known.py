"""The pilot of a short run on an f that knows its own directions. It takes a single call."""

import math

from torchstrat.learning.evaluator import Evaluator
from torchstrat.learning.exploration import effective_share
from torchstrat.sampling.transform import ChangeOfVariables, Transform

_SHORT = 1024  # evaluations of a pilot, within which it could not do better than those directions
_LEADING, _STRETCH = 4, 1.5  # directions that are inflated, which makes a 3σ event one of 2σ
_LEAST_SUPPORT = 4  # effective draws in a replicate, and so some 50 in the run


def try_known_directions(f: Evaluator) -> ChangeOfVariables | None:
    """Return them, inflated if some output is rare; or None if one is too rare for that."""
    short = f.effort.usual <= _SHORT and f.hints.rows is not None  # and its calls loop over time
    known = f.hints.construction() if f.hints.construction and short else None
    if known is None or f.left() < 2 * f.draws:
        return None
    stretch = known.new_full((min(known.shape[1], _LEADING),), _STRETCH)
    transform = Transform(ChangeOfVariables(known, stretch=stretch), f.dim, known)
    latent, ratios = transform.latent(f.sobol_normals(f.draws)[None], None)
    values, weights = f.explore(transform.points(latent)), ratios.product()
    assert weights is not None
    if not math.isfinite(values.sum()):
        return None
    heights, rough = f.heights(values, values.median(0).values), not f.hints.continuous
    centre = (values * weights).sum(0) / weights.sum()
    change = ChangeOfVariables(known, None, None, 0 * centre, centre, jitter=rough, skewed=rough)
    least = _LEAST_SUPPORT / f.effort.horizon
    if (effective_share(heights, weights) > 2 * least).all():
        return change
    inflated = effective_share(heights * weights, weights**0)
    return change._replace(stretch=stretch) if (inflated > least).all() else None
