"""The tables of a process's steps as linear functions of its numbers.

Working out the tables costs as much as thousands of paths. With their derivatives taken once, a
batch's backward pass ends at the tables.
"""

import itertools
from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from torchstrat.finance.plan import Plan
from torchstrat.finance.risk.risk_factors import SPOT, TODAY, Place, RiskFactors, places_that_move
from torchstrat.finance.simulation.terms import reads_spot
from torchstrat.runtime.devices import cast, fetch

_NUDGE = 1e-7  # of a number's size, or of 1
_MOST_PASSES, _MOST_NUMBERS = 96, 2**25  # more would cost more time than they save, or much memory


class LinearTables(NamedTuple):
    """Each asset's tables depend on its own numbers alone, so one pass moves a number of each.

    Attributes:
        tables: Today's, end to end, `(3, 3, tables, assets, cells)`.
        slopes: Their derivatives in each pass, on a further first axis.
        places: For each pass and asset, the place that is moved, if any.
        moving: The risk factors that the tables depend on.
    """

    tables: Tensor
    slopes: Tensor
    places: list[list[Place | None]]
    moving: set[str]

    @classmethod
    @torch.no_grad()
    def of(cls, plan: Plan, factors: RiskFactors, keys: list[str]) -> "LinearTables | None":
        """Return them in the risk factors `keys`, if the steps are tabulated and it is worth it."""
        simulation, like = plan.simulation, plan.like
        timed = any(factors[key].is_time() for key in keys) or set(keys) & {*factors.moving(TODAY)}
        if (
            timed
            or like.dtype != torch.float64
            or not (parts := simulation.tables(plan.terms, like))
        ):
            return None
        tables, passes, slopes = torch.cat(parts, 2), _passes(plan, factors, keys), []
        if len(passes) > min(_MOST_PASSES, _MOST_NUMBERS / tables.numel()):
            return None
        for places in passes:
            shifts, nudges = {key: factors[key].zeros() for key in keys}, [1.0] * len(places)
            for asset, (key, index) in ((i, x) for i, x in enumerate(places) if x):
                size = max(factors[key].magnitudes()[index], 1)
                shifts[key][index] = nudges[asset] = _NUDGE * size
            moved = torch.cat(simulation.tables(factors.bound(plan, shifts), like) or [], 2)
            slopes.append((moved - tables) / tables.new_tensor(nudges)[:, None])
        changed = [x.any(-1).flatten(0, -2).any(0).tolist() for x in slopes]
        pairs = zip(itertools.chain(*passes), itertools.chain(*changed), strict=True)
        moving = {place[0] for place, moves in pairs if place and moves}
        return cls(tables, torch.stack(slopes or [0 * tables]), passes, moving)

    def at(self, shifts: Mapping[str, Tensor]) -> list[Tensor]:
        """Return the tables after these `shifts`."""
        if not self.moving:
            return [self.tables]
        zero = self.tables.new_zeros((), device="cpu")
        moves = [fetch(shifts[x[0]][x[1]]) if x else zero for x in itertools.chain(*self.places)]
        weights = cast(torch.stack(moves), self.tables).view(len(self.places), 1, 1, 1, -1, 1)
        return [self.tables + (weights * self.slopes).sum(0)]


def _passes(plan: Plan, factors: RiskFactors, keys: list[str]) -> list[list[Place | None]]:
    """Return for each pass the place that moves each asset. One that moves several goes alone."""
    terms = plan.terms
    assets = terms.whole[1] if terms.whole else range(terms.model.assets)
    idle = [] if reads_spot(terms, plan.like) else factors.moving(SPOT)
    wanted = set(keys) - set(idle)
    by_asset = [
        sorted(x for x in places_that_move(plan, factors, (asset,)) if x[0] in wanted)
        for asset in assets
    ]
    counts = Counter(itertools.chain(*by_asset))
    common = [[x if x in own else None for own in by_asset] for x in counts if counts[x] > 1]
    alone = ([x for x in own if counts[x] == 1] for own in by_asset)
    return common + list(map(list, itertools.zip_longest(*alone)))
