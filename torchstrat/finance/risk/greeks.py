"""`greeks`: the price and its derivatives, each with its error bar."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from torchstrat.estimate import Estimate
from torchstrat.finance.models.base import Model
from torchstrat.finance.options.base import Option
from torchstrat.finance.plan import Plan
from torchstrat.finance.risk.backward import refusing
from torchstrat.finance.risk.risk_factors import Greek, RiskFactors, checked_which, choose
from torchstrat.finance.risk.sensitivities import Sensitivities, task_among
from torchstrat.finance.risk.table import Greeks
from torchstrat.finance.running.book import Book
from torchstrat.finance.running.levels import run_plans
from torchstrat.finance.running.preparation import prepared
from torchstrat.finance.running.tasks import salvage
from torchstrat.runtime.precision import plain_mode
from torchstrat.runtime.transforms import is_transformed, outside_transforms

_CONSTANT = (
    "the values of greeks cannot be differentiated; name the higher Greek in which, or "
    "differentiate price"
)


def greeks(
    option: Option | Sequence[Option],
    model: Model | Sequence[Model],
    *,
    which: Sequence[str] | None = None,
    **arguments: Any,
) -> Greeks:
    """Return the price and its derivatives in the model's numbers, from the same points.

    The result is a dict of estimates. Its usual keys are `"price"`, `"delta"` and `"gamma"` (spot),
    `"vega"` (vol; under Heston √v0), `"rho"` (rate), `"correlation"` (under Heston, its `rho`), and
    the model's other numbers by their own names, or as `"model.<name>"` if a Greek has that name.
    Values are per unit change. Their shape is the
    price's, followed by `(assets,)` or `(pillars,)` for a number that has several entries.

    Args:
        option, model: As for `price`.
        which: The Greeks wanted, if not the usual ones; only they are paid for. It may also name
            `"time_decay"`, `"vanna"`, `"volga"` and `"cross_gamma"`. The price always comes.
        arguments: Those of `integrate`. A tolerance applies to every Greek.

    Raises:
        ValueError: If no valid derivative can be had.
    """
    select = partial(choose, which=checked_which(which))
    return estimate_greeks(Book(option, model, arguments), select)


def estimate_greeks(
    book: Book, select: Callable[[Plan], tuple[RiskFactors, dict[str, Greek]]]
) -> Greeks:
    """Estimate the Greeks that `select` gives for each plan."""
    settings, ready = book.settings, []
    with outside_transforms(), plain_mode(settings.like.device):
        for group in book.groups:
            with book.naming(group.trades):
                plans, spent = prepared(group, settings, derivatives=True)
                row = []
                for index, plan in enumerate(plans):
                    with book.naming_scenario(index):
                        row.append(Sensitivities(plan, *select(plan), settings.goal, group.assets))
                ready.append((spent + max(x.derivatives.spent for x in row), row))
        rows, parts = [row for _, row in ready], list[list[Estimate]]()
        with salvage(book, parts, partial(_assembled, book, rows, strict=False)):
            for index, (group, (spent, row)) in enumerate(zip(book.groups, ready, strict=True)):
                with book.naming(group.trades):
                    task_of, left = partial(task_among, row), book.runs_from(index)
                    finished = run_plans([x.plan for x in row], task_of, settings, spent, left)[0]
                    parts.append(finished.estimates)
        results = _assembled(book, rows, parts)
    # A transform would take a constant's derivative to be 0, and say nothing.
    inputs = [x for row in rows for each in row for x in each.plan.snapshot.originals.values()]
    inputs = list(filter(is_transformed, inputs))
    for name, greek in results.items() if inputs else ():
        results[name] = dataclasses.replace(greek, value=refusing(greek.value, inputs, _CONSTANT))
    return results


def _assembled(
    book: Book, rows: list[list[Sensitivities]], parts: list[list[Estimate]], strict: bool = True
) -> Greeks:
    named = [
        [x.split(estimate, strict) for x, estimate in zip(row, estimates, strict=True)]
        for row, estimates in zip(rows, parts, strict=True)
    ]
    # Models of different kinds have only some Greeks in common.
    names = [name for name in named[0][0] if all(name in x for row in named for x in row)]
    return Greeks(
        {name: book.assembled([[x[name] for x in row] for row in named]) for name in names}
    )
