"""The problems of a batch that need draws: their sums over blocks of points."""

import itertools
import math
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchstrat.finance.batch.outputs import Outputs, Shifts
from torchstrat.finance.batch.parts import Part, Values
from torchstrat.finance.batch.points import Points
from torchstrat.finance.market.own_code import runs_own_code
from torchstrat.finance.plan import Plan
from torchstrat.finance.running.coupling import Coupling
from torchstrat.finance.simulation.construction import construction
from torchstrat.finance.simulation.refinement import LEAST_LEVELS
from torchstrat.integration.settings import Settings
from torchstrat.runtime.devices import cast, fetch
from torchstrat.runtime.hints import Hinted
from torchstrat.runtime.memory import Batcher, default_batch_size, power_of_two
from torchstrat.sampling.sobol import MAX_LENGTH

BLOCKS = 16  # of a problem's points, whose spread gives its error bar
_CPU_DRAWS, _CPU_NUMBERS = 2**15, 2**21  # in one call
_GRAPH_COST = 8  # times the memory of a price
_SPREAD_DRAWS = 32
_FIRST_STEPS = 64  # up to which a fourth level is taken


class Sums(NamedTuple):
    """Weighted sums over the points of some problems, on the host.

    Attributes:
        outputs: `(rows, blocks, levels, outputs, prices)`.
        weights: `(rows, blocks)`.
        powers: Of the finest level's terms, as in `Summary`, `(rows, 3, prices)`.
    """

    outputs: Tensor
    weights: Tensor
    powers: Tensor


class Sampling:
    """Samples the problems of a `part`, on the levels up to `top` if it is in continuous time.

    Attributes:
        draws_at_once: The most that fit in one call.
    """

    def __init__(
        self, part: Part, outputs: Outputs, settings: Settings, top: int, single: bool
    ) -> None:
        plan, like = part.plan, settings.like
        self.part, self.outputs, self.top, self._settings = part, outputs, top, settings
        self._plans = [plan.at(level) for level in range(top + 1)]
        self.like = like.float() if single else like
        self.coupling = Coupling(self._plans, self.like) if top else None
        self.dim = self._plans[-1].simulation.dim
        hints = self._plans[-1].engine.with_hints()
        footprint = hints.footprint * (_GRAPH_COST if outputs.entries else 1)
        most = min(_CPU_DRAWS, _CPU_NUMBERS // self.dim, 64 * _CPU_NUMBERS // footprint)
        if not like.is_cpu:
            footprint = footprint * self.like.itemsize // 8  # a batch is sized for float64
            most = default_batch_size(self.dim, like.device, Hinted(hints, footprint=footprint))
        self.draws_at_once = settings.ranks.first(power_of_two(settings.batch_size or most))

    @staticmethod
    def first_top(plan: Plan) -> int:
        """Return the finest level to begin with."""
        if plan.refinement is None:
            return 0
        return min(
            LEAST_LEVELS + (plan.refinement.steps(LEAST_LEVELS + 1) <= _FIRST_STEPS),
            plan.refinement.finest,
        )

    @cached_property
    def deviations(self) -> Tensor:
        """The standard deviation `(rows,)` of each problem's last log-price, roughly."""
        plan, normals = (
            self.part.plan,
            cast(self.part.plan.probe(_SPREAD_DRAWS), self._settings.like),
        )

        def deviation(values: Values) -> Tensor:
            terms = plan.terms.bind(values)._replace(watched=True)
            # A row's own copy of the normals can take its numbers in place.
            own = normals + cast(0 * next(iter(values.values())).sum(), normals)
            prices = plan.simulation.simulate(terms, own)[:, -1]
            return prices.maximum(1e-3 * prices.mean(0)).log().std(0).mean()

        return fetch(self.part.mapped(deviation)).nan_to_num(1.0).clamp(min=1e-6)

    @cached_property
    def steps(self) -> Tensor:
        """Those `(rows, places)` of the finite differences."""
        if not self.outputs.places:
            return torch.empty(len(self.part.rows), 0, device="cpu")
        return torch.vmap(partial(self.outputs.steps, self.part.plan))(
            self.part.columns, self.deviations
        )

    def sums(self, places: Tensor, start: int, length: int, block: int) -> Sums:
        """Return those over points `start` to `start + length` of the problems at these `places`,
        in blocks of this size."""
        size, ranks = min(length, self.draws_at_once), self._settings.ranks
        groups, prices = max(size // block, 1), math.prod(self.part.plan.shape)
        shapes = (
            (length // block, self.top + 1, self.outputs.count, prices),
            (length // block,),
            (3, prices),
        )
        total = Sums(
            *(torch.zeros(len(places), *x, dtype=torch.float64, device="cpu") for x in shapes)
        )
        count = self.draws_at_once // size
        calls = itertools.product(range(0, len(places), count), range(0, length, size))
        problems = Batcher(count)
        with ranks.together():
            for first, offset in itertools.islice(calls, ranks.rank, None, ranks.size):
                some = places[first:][:count]
                blocks = slice(offset // block, offset // block + groups)
                call = partial(self._call, some, start + offset, size, groups)
                for rows, (outputs, weights, powers) in problems.run(len(some), call):
                    total.outputs[first:][rows, blocks] += outputs
                    total.weights[first:][rows, blocks] += weights
                    total.powers[first:][rows] += powers
            return Sums(*ranks.sums(list(total)))

    @cached_property
    def _points(self) -> Points:
        plan = self.part.plan
        directions = construction(plan.simulation, plan.terms, plan.like)
        length = power_of_two(min(self._settings.goal.evaluations, MAX_LENGTH))
        return Points(
            self._settings.seed, self.dim, directions, length, self.like, plan.engine.smooth
        )

    def _call(self, places: Tensor, start: int, size: int, groups: int, rows: slice) -> Sums:
        """Take these `rows` of the problems, each once for each of its `groups` of points."""
        places = places[rows]
        points, weights = self._points(self.part.rows[places], start, size)
        mapped, powers = places.repeat_interleave(groups), list[Tensor]()
        values, weights = self.part.values(mapped), weights.view(len(mapped), -1, 1)

        def priced(plan: Plan, normals: Tensor, shifts: Shifts) -> Tensor:
            def pay(values: Values, shifts: Shifts, normals: Tensor) -> Tensor:
                terms = self.part.terms(plan, self.outputs.factors, values, shifts)
                return plan.engine.retuned(terms).pricer(terms, normals)(normals)

            normals = normals.clone() if runs_own_code(plan.terms.model) else normals
            paid = torch.vmap(pay)(values, shifts, normals.unflatten(0, (len(mapped), -1)))
            terms = paid.reshape(*weights.shape[:2], -1) * weights
            if not powers:
                sizes = terms.detach().abs().view(len(places), size, -1)
                powers.append(torch.stack([x.sum(1) for x in (sizes, sizes**2, sizes**3)], 1))
            return terms.sum(1)

        levels = zip(
            reversed(self._plans), self.coupling(points) if self.coupling else [points], strict=True
        )
        results = [self.outputs(partial(priced, *x), self.steps[mapped]) for x in levels]
        outputs = torch.stack(results[::-1], 1).unflatten(0, (len(places), groups))
        return Sums(outputs, fetch(weights.sum(1)).view(-1, groups), fetch(powers[0]))
