"""A book's prices and their derivatives, each with its error bar."""

import dataclasses
from collections.abc import Callable
from functools import partial

from torchstrat.estimate import Estimate
from torchstrat.finance.plan import Plan
from torchstrat.finance.risk.backward import refusing
from torchstrat.finance.risk.risk_factors import Greek, RiskFactors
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
