"""`price`: check the book, pick each group's engine, and run it."""

import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import Any

from torchstrat.estimate import Estimate
from torchstrat.finance.engines.book import Book
from torchstrat.finance.engines.controls import prepare_controls
from torchstrat.finance.engines.early_exercise import prepare_exercise
from torchstrat.finance.engines.levels import price_task, run_contracts
from torchstrat.finance.engines.running import salvage
from torchstrat.finance.models.base import Model
from torchstrat.finance.options.base import Option
from torchstrat.finance.risk.backward import with_graph
from torchstrat.finance.risk.jacobian import Source
from torchstrat.runtime.precision import plain_mode
from torchstrat.runtime.transforms import is_traced, outside_transforms

# Times the price's. A gradient has no error bar, so it is kept within the one that `greeks` gives
# for the same budget, which varies threefold with the luck of the pilot.
_GRADIENT_DRAWS = 2.25
_SHORT_RUN = 2**12  # evaluations, up to which a second pilot would cost as much as the price


def price(
    option: Option | Sequence[Option],
    model: Model | Sequence[Model],
    *,
    warm_start: Estimate | None = None,
    **arguments: Any,
) -> Estimate:
    """Price `option` under `model`, by the best engine that the two allow.

    `value` is `()` or `(strikes,)`, in float64 unless told otherwise. It has first derivatives in
    any of the terms' tensors, by `backward`, forward mode or `torch.func`, in constant memory.

    Args:
        option: One, or a list, which gives `(trades,)` with strike lists laid end to end.
        model: One, or a list, which adds a leading `(scenarios,)` axis. All get the same draws.
        warm_start: An earlier result for the same trades. What it learned replaces the pilot.
        arguments: Those of `integrate`, such as `atol`, `max_seconds` and `seed`. Each trade has
            the tolerance and `max_evaluations` to itself; `max_seconds` is for the whole book.
    """
    if warm_start is not None and not isinstance(warm_start, Estimate):
        raise TypeError(f"warm_start must be an earlier result of price, got {warm_start!r}")
    book = Book(option, model, arguments)
    settings, groups = book.settings, book.groups
    known = warm_start.warm_starts if warm_start is not None else ()
    known = known if len(known) == len(groups) else (None,) * len(groups)
    parts: list[list[Estimate]] = []
    warm_starts = []
    with plain_mode(settings.like.device), salvage(book, parts, book.assembled):
        for index, (group, earlier) in enumerate(zip(groups, known, strict=True)):
            traced = any(is_traced(x) for each in group.contracts for x in each.originals.values())
            with book.naming(group.trades), outside_transforms():
                spent = prepare_exercise(group, settings) + prepare_controls(
                    group.contracts, settings
                )
                finished, contracts = run_contracts(
                    group.contracts,
                    price_task,
                    settings,
                    spent,
                    book.runs_from(index),
                    earlier,
                    traced,
                )
            warm_starts.append(finished.warm_start)
            # A training loop asks for speed, and a named method or scenarios for the same points.
            training = warm_start is not None or settings.goal.evaluations <= _SHORT_RUN
            rerun = not training and settings.method == "auto" and not book.many_models
            budget = int(_GRADIENT_DRAWS * max(finished.estimates[0].evaluations - spent, 2))
            again = partial(settings.silent, budget)
            triples = zip(finished.estimates, group.contracts, contracts, strict=True)
            parts.append(
                [
                    with_graph(
                        estimate, contract, Source(ran, finished.sampler, again if rerun else None)
                    )
                    for estimate, contract, ran in triples
                ]
            )
        return dataclasses.replace(book.assembled(parts), warm_starts=tuple(warm_starts))
