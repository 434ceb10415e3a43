"""A mixture proposal for an f that plain draws would miss, built in stages.

Walkers find the regions, each region gets a normal, and rounds of draws fit it: in the few
directions that f depends on, if it has such.
"""

from torch import Tensor

from torchstrat.learning import components, regions, rounds, subspace, walkers
from torchstrat.learning.allocation import output_weights
from torchstrat.learning.scouting import Scouted, heights_of, rounding_of
from torchstrat.learning.survey import Survey
from torchstrat.learning.walkers import TRIES

LEAST_BUDGET = 512
_WALKING_SHARE = 0.45  # of the budget
_WALKERS = (32, 512)
_WALKING_ROUNDS = 32
_FEW = 4  # dimensions, in which a subspace would save nothing


def propose(survey: Survey, scouted: Scouted) -> rounds.Proposal | None:
    """Fit the hard outputs, with at most the evaluations that `survey` has left. Return None
    if all that they hold is lost in rounding."""

    def look(points: Tensor) -> Tensor:
        return heights_of(survey, survey.explore(points), scouted.common)[:, scouted.hard].log()

    budget = _WALKING_SHARE * survey.left() / len(TRIES)
    count = int(min(max(budget / _WALKING_ROUNDS, _WALKERS[0]), _WALKERS[1], 2**20 / survey.dim))
    heights = scouted.heights[:, scouted.hard].log()
    crowd = walkers.recruit(scouted.points, heights, count, survey.stream)
    crowd = walkers.relax(crowd, look, survey.stream, int(min(budget / count, 2 * _WALKING_ROUNDS)))
    floors = rounding_of(survey, scouted.common, scouted.common)[scouted.hard]
    space = None
    if survey.dim > _FEW and survey.left() > 8 * count and not survey.fragile:
        scales = output_weights(scouted.heights.square().mean(0)).sqrt() * scouted.hard
        space = subspace.find(crowd, survey.gradients(crowd.points, scales), look, survey.stream)
    crowd, seen = (crowd, look) if space is None else (space.crowd, space.look)
    fitted = regions.first_fit(crowd, seen, survey.stream, survey.left() / 4)
    found = rounds.refined(fitted, crowd, seen, survey, floors.log())
    if found is None or space is None:
        return found
    return found._replace(regions=components.lifted(found.regions, space.basis))
