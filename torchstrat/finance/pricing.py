"""`price`: check the book, pick each group's engine, and run it."""

import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import Any

from torchstrat.estimate import Estimate
from torchstrat.finance.engines.book import Book, Group
from torchstrat.finance.engines.controls import prepare_controls
from torchstrat.finance.engines.early_exercise import prepare_exercise
from torchstrat.finance.engines.levels import price_task, run_contracts
from torchstrat.finance.engines.running import salvage
from torchstrat.finance.models.base import Model
from torchstrat.finance.options.base import Option
from torchstrat.finance.risk.backward import traced_names, with_graph
from torchstrat.finance.risk.jacobian import Source
from torchstrat.finance.risk.tape import Tape
from torchstrat.runtime.precision import plain_mode
from torchstrat.runtime.transforms import outside_transforms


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
        warm_start: An earlier result for the same trades. What it learned replaces the pilot.
        arguments: Those of `integrate`, such as `atol`, `max_seconds` and `seed`. Each trade has
            the tolerance and `max_evaluations` to itself; `max_seconds` is for the whole book.
    """
    if warm_start is not None and not isinstance(warm_start, Estimate):
        raise TypeError(f"warm_start must be an earlier result of price, got {warm_start!r}")
    return price_book(Book(option, model, arguments, warm=warm_start is not None), warm_start)


def price_book(book: Book, warm_start: Estimate | None = None) -> Estimate:
    """Do the work of `price`."""
    settings, groups = book.settings, book.groups
    known = warm_start.warm_starts if warm_start is not None else ()
    known = known if len(known) == len(groups) else (None,) * len(groups)
    parts: list[list[Estimate]] = []
    warm_starts = []
    with plain_mode(settings.like.device), salvage(book, parts, book.assembled):
        for index, (group, earlier) in enumerate(zip(groups, known, strict=True)):
            traced = [traced_names(contract) for contract in group.contracts]
            with book.naming(group.trades), outside_transforms():
                spent = prepare_exercise(group, settings)
                spent += prepare_controls(group.contracts, settings, any(traced))
                tape = _tape(group, traced[0]) if book.training else None
                finished, contracts = run_contracts(
                    group.contracts,
                    tape.task if tape else price_task,
                    settings,
                    spent,
                    book.runs_from(index),
                    earlier,
                    any(traced),
                )
            warm_starts.append(finished.warm_start)
            # A training loop asks for speed, and a named method or scenarios for the same points.
            rerun = not book.training and settings.method == "auto" and not book.many_models
            again = partial(settings.for_gradient, spent, finished.estimates[0].evaluations)
            triples = zip(finished.estimates, group.contracts, contracts, strict=True)
            parts.append(
                [
                    with_graph(
                        estimate,
                        contract,
                        Source(ran, finished.sampler, again if rerun else None, tape),
                    )
                    for estimate, contract, ran in triples
                ]
            )
        return dataclasses.replace(book.assembled(parts), warm_starts=tuple(warm_starts))


def _tape(group: Group, names: list[str]) -> Tape | None:
    """Return one where paths are costly, and are drawn once: for one process on fixed steps."""
    contract, *others = group.contracts
    if others or not names or contract.engine.exact or contract.refinement:
        return None
    return Tape(contract, names) if contract.simulation.stepped else None
