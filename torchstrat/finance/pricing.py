"""`price` and `greeks`: check the book, pick each group's engine, and run it."""

import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import Any

from torchstrat.estimate import Estimate
from torchstrat.finance.batch.book import BatchBook
from torchstrat.finance.models.base import Model
from torchstrat.finance.options.base import Option
from torchstrat.finance.plan import Plan
from torchstrat.finance.risk.backward import traced_names, with_graph
from torchstrat.finance.risk.greeks import estimate_greeks
from torchstrat.finance.risk.jacobian import Source
from torchstrat.finance.risk.risk_factors import checked_which, choose
from torchstrat.finance.risk.table import Greeks
from torchstrat.finance.risk.tape import Tape
from torchstrat.finance.running.book import Book
from torchstrat.finance.running.levels import price_task, run_plans
from torchstrat.finance.running.lists import Lists
from torchstrat.finance.running.preparation import prepared
from torchstrat.finance.running.tasks import salvage
from torchstrat.finance.running.warm_start import WarmStart
from torchstrat.runtime.precision import plain_mode
from torchstrat.runtime.transforms import outside_transforms, untraced


@untraced
def price(
    option: Option | Sequence[Option],
    model: Model | Sequence[Model],
    *,
    warm_start: Estimate | None = None,
    **arguments: Any,
) -> Estimate:
    """Price `option` under `model`, by the best engine that the two allow.

    `value` is `()` or `(strikes,)`, in float64 unless told otherwise. It has first derivatives in
    any of the terms' tensors, by `backward`, forward mode or `torch.func`. Their
    memory is bounded, however many the draws.

    Args:
        option: One, or a list, which gives `(trades,)` with strike lists laid end to end.
        model: One, or a list, which adds a leading `(scenarios,)` axis. All get the same draws.
            If either holds a `Batch`, an axis of its problems comes before all the others.
        warm_start: An earlier result for the same trades. What it learned replaces the pilot.
        arguments: Those of `integrate`, such as `atol`, `max_seconds` and `seed`. Each trade has
            the tolerance and `max_evaluations` to itself; `max_seconds` is for the whole book.
    """
    if warm_start is not None and not isinstance(warm_start, Estimate):
        raise TypeError(f"warm_start must be an earlier result of price, got {warm_start!r}")

    def alone(option: Any, model: Any, arguments: dict[str, Any]) -> dict[str, Estimate]:
        return {"price": price_book(Book(option, model, arguments, warm=False))}

    if (lists := Lists(option, model)).has_batch():
        return BatchBook(lists, arguments, None, True, alone).results()["price"]
    return price_book(Book(option, model, arguments, warm=warm_start is not None), warm_start)


@untraced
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
    names = checked_which(which)

    def alone(option: Any, model: Any, arguments: dict[str, Any]) -> Greeks:
        return estimate_greeks(Book(option, model, arguments), partial(choose, which=names))

    if (lists := Lists(option, model)).has_batch():
        return Greeks(BatchBook(lists, arguments, names, False, alone).results())
    return alone(option, model, arguments)


def price_book(book: Book, warm_start: Estimate | None = None) -> Estimate:
    """Do the work of `price`."""
    earlier = warm_start.warm_starts if warm_start is not None else ()
    earlier = earlier if len(earlier) == len(book.groups) else (None,) * len(book.groups)
    parts: list[list[Estimate]] = []
    warm_starts = []
    with plain_mode(book.settings.like.device), salvage(book, parts, book.assembled):
        for index, start in enumerate(earlier):
            estimates, learned = _price_group(book, index, start and WarmStart.of(start))
            parts.append(estimates)
            warm_starts.append(learned and learned.plain())
        return dataclasses.replace(book.assembled(parts), warm_starts=tuple(warm_starts))


def _price_group(
    book: Book, index: int, earlier: WarmStart | None
) -> tuple[list[Estimate], WarmStart | None]:
    """Return the estimates of one group in each scenario, and what its run has learned."""
    group, settings = book.groups[index], book.settings
    traced = [traced_names(plan) for plan in group.plans]
    with book.naming(group.trades), outside_transforms():
        plans, spent = prepared(group, settings, any(traced))
        tape = _tape(plans, traced[0]) if book.hurried else None
        task_of, runs_left = tape.task if tape else price_task, book.runs_from(index)
        finished, ran = run_plans(plans, task_of, settings, spent, runs_left, earlier, any(traced))
    # A training loop asks for speed, and a named method or scenarios for the same points.
    rerun = not book.hurried and settings.method == "auto" and not book.many_models
    again = partial(settings.for_gradient, spent, finished.estimates[0].evaluations)
    sources = (Source(plan, finished.sampler, again if rerun else None, tape) for plan in ran)
    return list(map(with_graph, finished.estimates, plans, sources)), finished.warm_start


def _tape(plans: list[Plan], names: list[str]) -> Tape | None:
    """Return one where paths are costly, and are drawn once: for one process on fixed steps."""
    plan, *others = plans
    if others or not names or plan.engine.exact or plan.refinement:
        return None
    return Tape(plan, names) if plan.simulation.stepped else None
