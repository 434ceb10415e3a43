"""Cutting a batch into the parts whose problems can share a plan."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchstrat.finance.engines.vanilla import has_closed_forms
from torchstrat.finance.market.batch import Batch
from torchstrat.finance.market.dates import Schedule, joined, ranks_of
from torchstrat.finance.market.grids import step_counts
from torchstrat.finance.market.rows import bare_rows, extreme_rows, naming_row, with_rows
from torchstrat.finance.models.base import Model, prices_today
from torchstrat.finance.options.base import Option
from torchstrat.finance.options.structure import structure_of
from torchstrat.finance.plan import Plan, plans_of
from torchstrat.finance.risk.risk_factors import SPOT, TODAY, Entry, RiskFactors
from torchstrat.finance.simulation.refinement import Refinement
from torchstrat.finance.simulation.snapshot import Snapshot
from torchstrat.finance.simulation.terms import Terms, needed_times, validate
from torchstrat.runtime.devices import cast, fetch, send
from torchstrat.runtime.transforms import bare
from torchstrat.sampling.normals import Stream

Values = dict[str, Tensor]  # numbers, by the names that a `Snapshot` gives them

_ROWS_AT_ONCE = 2**12


class Problems(NamedTuple):
    """An `option` and a `model` that hold these `batches`, of this `length`."""

    option: Option
    model: Model
    batches: list[Batch]
    length: int

    def on_row(self, row: int) -> tuple[Option, Model]:
        """Return one problem, whose numbers keep their graph."""
        rows = {x: x.values[row] for x in self.batches}
        return with_rows(self.option, rows), with_rows(self.model, rows)

    def snapshot(self, row: int, like: Tensor) -> tuple[Snapshot, dict[str, Batch]]:
        """Return that of one problem, and the batch that each of its numbers comes from."""
        rows = bare_rows(self.batches, row)
        option, model = with_rows(self.option, rows), with_rows(self.model, rows)
        with naming_row(row):
            validate(option, model)
        snapshot, sources = (
            Snapshot(option, model, like, hurried=True),
            {id(y): x for x, y in rows.items()},
        )
        return snapshot, {
            x: sources[id(y)] for x, y in snapshot.originals.items() if id(y) in sources
        }


@dataclass(frozen=True)
class Part:
    """Some `rows` of a batch, and the `plan` of one of them.

    Attributes:
        sources: The batch behind each number that has one.
        columns: The numbers `(rows, ...)` of each problem.
    """

    rows: Tensor
    plan: Plan
    sources: dict[str, Batch]
    columns: Values

    @classmethod
    def of(cls, problems: Problems, rows: Tensor, row: int, like: Tensor) -> "Part":
        """Return one with the plan of this `row`."""
        snapshot, sources = problems.snapshot(row, like)
        # Under vmap, an op in place cannot give a common number a value for each row.
        columns = {
            name: x.expand(len(rows))
            for name, x in snapshot.numbers.items()
            if not x.ndim and name.count(".") == 1 and not name.endswith("maturity")
        }
        for name, batch in sources.items():
            columns[name] = cast(rows_at(bare(batch.values), rows), snapshot.numbers[name])
        with naming_row(row):
            return cls(rows, plans_of([snapshot])[0], sources, columns)

    def values(self, places: Tensor) -> Values:
        """Return the numbers of the problems at these `places` among its rows."""
        return {name: rows_at(x, places) for name, x in self.columns.items()}

    def terms(self, plan: Plan, factors: RiskFactors, values: Values, shifts: Values) -> Terms:
        """Return those of one problem after some `shifts`, on the time grid of `plan`. A table of
        steps would have to be made for each problem, so the paths use none."""
        moved = values | factors.at(values).moved(shifts)
        return plan.terms.bind(moved, moved.pop(TODAY, None))._replace(watched=True)

    def units(self, factors: RiskFactors, entries: list[Entry], places: Tensor) -> Tensor:
        """Return what the price is divided by in each of the `entries`, `(places, 1 + entries, 1)`:
        a spot for each derivative in it."""
        spots = self.columns.get(SPOT, self.plan.snapshot.numbers[SPOT][None])
        spots = fetch(rows_at(spots, places) if SPOT in self.columns else spots)
        in_spot = factors.moving(SPOT)
        orders = [sum(key in in_spot for key, _ in x) for x in [(), *entries]]
        sizes = spots.reshape(len(spots), -1).mean(1).expand(len(places))
        return (sizes[:, None] ** sizes.new_tensor(orders))[:, :, None]

    def mapped(self, function: Callable[[Values], Tensor]) -> Tensor:
        """Return `function` of each problem's numbers, on the host."""
        work = torch.vmap(function)
        places = torch.arange(len(self.rows), device="cpu").split(_ROWS_AT_ONCE)
        return torch.cat([work(self.values(x)).cpu() for x in places])


class Declined(NamedTuple):
    """Some `rows` to be priced one by one, for this `reason`; and the first one's `plan`."""

    rows: Tensor
    plan: Plan
    reason: str


def rows_at(values: Tensor, places: Tensor) -> Tensor:
    """Return the rows of `values` at `places`, which are on the host."""
    return values.index_select(0, send(places, values.device))


def if_mappable(work: Callable[[], Any]) -> Any:
    """Return what `work` gives; or the reason, if it does what `torch.vmap` cannot, such as
    reading a number. Any other fault recurs when the problems are priced alone."""
    try:
        return work()
    except (RuntimeError, TypeError, ValueError) as error:
        return f"it cannot be mapped over the problems: {error}"


@torch.no_grad()
def parts_of(problems: Problems, rows: Tensor, like: Tensor) -> Iterator[Part | Declined]:
    """Yield parts that make up these `rows`."""
    part = Part.of(problems, rows, int(rows[0]), like)
    keys = _refusal(part.plan) or if_mappable(lambda: part.mapped(partial(_key, part)))
    if isinstance(keys, str):
        yield Declined(rows, part.plan, keys)
        return
    _, owners, counts = keys.unique(return_inverse=True, return_counts=True)
    if len(counts) == 1:
        yield _on_finest_grid(problems, part, like)
        return
    for some in rows[owners.argsort(stable=True)].split(counts.tolist()):
        yield from parts_of(problems, some, like)


def _refusal(plan: Plan) -> str | None:
    if plan.terms.exercise is not None or plan.terms.traits.fitted:
        return "an exercise rule, or a fit to quotes, belongs to one problem"
    if plan.engine.exact and not plan.engine.takes_batches:
        return f"its engine is exact, by {plan.engine.exact}, and takes no batch"
    return None


def _key(part: Part, values: Values) -> Tensor:
    """Return a number that two problems share only if one plan serves both."""
    terms, facts = part.plan.terms.bind(values), [values[x] == 0 for x in part.sources]
    facts += [*terms.law.regime(), *part.plan.engine.regime(terms), *_order_of_times(terms)]
    parts = (structure_of(x) for x in terms.option.modules() if isinstance(x, Option))
    facts += [fact for x in parts for fact in x.regime()]
    if average := terms.structure.average_terms():
        weights, spot = terms.option.barrier_weights(), fetch(prices_today(terms.model))
        watched = (spot if weights is None else fetch(weights) * spot).sum()
        facts += [(fetch(x.level) - watched).sign() for x in average.knocks]
        facts += [average.weights.sign(), average.strike > 0]
    flat = torch.cat([fetch(x).flatten() for x in facts])
    return (flat * Stream(0, ()).normals(len(flat), dtype=flat.dtype)).sum()


def _order_of_times(terms: Terms) -> list[Tensor]:
    """Return the order of all the dates and knots, which of them are one, and any fixed steps."""
    options = [x for x in terms.option.modules() if isinstance(x, Option)]
    lists = [y(x.maturity) for x in options for y in x.children() if isinstance(y, Schedule)]
    fixed = torch.tensor([0, *terms.law.all_knots()], dtype=torch.float64, device="cpu")
    needed = fetch(needed_times(terms))
    times = torch.cat(
        [fixed, needed, *(fetch(joined(x)) for x in (*lists, *(x.maturity for x in options)))]
    )
    ranks = ranks_of(times)
    if terms.process is None or not terms.process.steps or not len(needed):
        return [ranks]
    spans = torch.cat([fixed, needed]).minimum(needed[-1]).sort().values.diff()
    return [ranks, step_counts(spans, terms.process.steps / needed[-1]).nan_to_num()]


def _on_finest_grid(problems: Problems, part: Part, like: Tensor) -> Part | Declined:
    """Give a part in continuous time the plan of the problem that needs the most steps, among those
    with the least or the greatest of a number."""
    moving = [
        x
        for name, x in part.columns.items()
        if name in part.sources and (name.startswith("model.") or name.endswith("maturity"))
    ]
    if part.plan.refinement is None or not moving or is_formula(part.plan):
        return part
    table = torch.cat([fetch(x).reshape(len(x), -1) for x in moving], 1)
    rows = part.rows[extreme_rows(table)].tolist()
    grids = [Refinement([problems.snapshot(x, like)[0].terms], like) for x in rows]
    if any(x.has_events for x in grids):
        return Declined(part.rows, part.plan, "the coefficients jump at times that no knot names")
    steps = [x.steps(0) for x in grids]
    return Part.of(problems, part.rows, rows[steps.index(max(steps))], like)


def is_formula(plan: Plan) -> bool:
    """Say whether the option is a call, a put or a digital, with a closed form or a transform."""
    vanilla = plan.terms.structure.vanilla_terms()
    live = vanilla and plan.terms.option.maturity > 0 and (vanilla.strike > 0).all()
    return bool(live) and has_closed_forms(plan.terms.model)
