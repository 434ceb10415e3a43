"""The problems of a batch that need no draws."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchstrat.finance.batch.outputs import Outputs, Shifts
from torchstrat.finance.batch.parts import Part, Values, is_formula, rows_at
from torchstrat.finance.engines.base import Exact
from torchstrat.finance.engines.vanilla import VanillaFormula, is_mixture
from torchstrat.finance.models.law import has_jumps, log_moments
from torchstrat.finance.numerics.fourier import Claims, Inversion
from torchstrat.finance.options.vanillas import Vanillas
from torchstrat.finance.plan import Plan
from torchstrat.finance.risk.risk_factors import Entry, RiskFactors
from torchstrat.finance.risk.scales import CANCELLING, ROUNDING
from torchstrat.finance.simulation.terms import Terms
from torchstrat.runtime.devices import fetch

_ROWS = {"transform": 2**8, "closed form": 2**13}  # prices at once on the CPU, which stay in cache
_ON_DEVICE = 16  # times as many

# Maps shifts to the prices `(rows, 1 or 2, prices)`, the second coarser; and to their magnitudes.
Solver = Callable[[Shifts], tuple[Tensor, Tensor]]


class Formulas:
    """Solves the problems of a `part`."""

    def __init__(self, part: Part, factors: RiskFactors, entries: list[Entry]) -> None:
        self.part, self.outputs = part, Outputs(factors, entries, set(), lambda _: True)
        plan = part.plan
        self._vanilla = is_formula(plan)
        by_transform = self._vanilla and not is_mixture(plan.terms.model)
        self.method = "transform" if by_transform else "closed form"
        self._solver = self._transform if by_transform else self._closed_form
        rows = _ROWS[self.method] * (1 if plan.like.is_cpu else _ON_DEVICE)
        self.rows_at_once = max(rows // math.prod(plan.shape), 1)

    @staticmethod
    def serve(plan: Plan) -> bool:
        """Say whether the plan needs no draws."""
        return is_formula(plan) or isinstance(plan.engine, Exact)

    def __call__(self, places: Tensor) -> tuple[Tensor, Tensor]:
        """Return the outputs and their errors, `(places, outputs, prices)`."""
        values, magnitudes = self.part.values(places), list[Tensor]()
        solve = self._solver(values)

        def priced(shifts: Shifts) -> Tensor:
            rows, magnitude = solve(shifts)
            magnitudes.append(magnitude.detach())
            gaps.append((rows[:, 0] - rows[:, -1]).detach().abs())
            return rows[:, 0]

        gaps = list[Tensor]()
        results = self.outputs(priced, torch.empty(len(places), 0, device="cpu"))
        epsilon, units = (
            torch.finfo(results.dtype).eps,
            self.part.units(self.outputs.factors, self.outputs.entries, places),
        )
        of_price = gaps[0].hypot(epsilon * magnitudes[0])[:, None]
        errors = CANCELLING * of_price / units + ROUNDING * epsilon * results.abs()
        return results, torch.cat([of_price, errors[:, 1:]], 1)

    def _terms(self, values: Values, shifts: Shifts) -> Terms:
        terms = self.part.terms(self.part.plan, self.outputs.factors, values, shifts)
        return terms._replace(option=Vanillas([terms.option])) if self._vanilla else terms

    def _closed_form(self, values: Values) -> Solver:
        plan = self.part.plan

        def solve(values: Values, shifts: Shifts) -> tuple[Tensor, Tensor]:
            terms = self._terms(values, shifts)
            engine = (
                VanillaFormula(terms, plan.simulation, plan.like) if self._vanilla else plan.engine
            )
            assert isinstance(engine, Exact)
            rows, magnitude = engine.solve(terms)
            assert magnitude is not None
            return rows.reshape(len(rows), -1), magnitude.reshape(-1)

        return partial(torch.vmap(solve), values)

    def _transform(self, values: Values) -> Solver:
        """Each problem is one underlying of a single inversion."""
        plan, vanilla = self.part.plan, self.part.plan.terms.structure.vanilla_terms()
        assert vanilla is not None

        def market(values: Values, shifts: Shifts) -> tuple[Tensor, Tensor]:
            terms = self._terms(values, shifts)
            spot, discounts = (
                fetch(terms.model.spot),
                terms.discounts(terms.option.maturity),
            )
            return (fetch(terms.option.get_buffer("strike")) / spot).log(), fetch(discounts) * (
                1 if vanilla.digital else spot
            )

        def moments(values: Values, shifts: Shifts, powers: Tensor) -> Tensor:
            terms = self._terms(values, shifts)
            times = fetch(terms.option.maturity)[:1, None]
            return log_moments(terms.model, powers[None], times, terms.today)

        def cumulant(shifts: Shifts, powers: Tensor, rows: Tensor) -> Tensor:
            own = [{x: rows_at(y, rows) for x, y in each.items()} for each in (values, shifts)]
            return torch.vmap(moments)(own[0], own[1], powers)

        edges = torch.vmap(market)(values, {})[0]
        owners = torch.arange(len(edges), device="cpu").repeat_interleave(edges.shape[1])
        sides, digital = (
            torch.full_like(edges, 1 - 2 * vanilla.put),
            torch.full_like(owners, vanilla.digital).bool(),
        )
        claims = Claims(owners, edges.flatten(), sides.flatten(), digital)
        inversion = Inversion(
            partial(cumulant, {}), len(edges), claims, plan.like, has_jumps(plan.terms.model)
        )

        def solve(shifts: Shifts) -> tuple[Tensor, Tensor]:
            moved, units = torch.vmap(market)(values, shifts)
            rows = (
                inversion(partial(cumulant, shifts), moved.flatten()) if shifts else inversion.rows
            )
            return (rows.view(2, *edges.shape) * units).transpose(
                0, 1
            ), inversion.magnitude.view_as(edges) * units

        return solve
