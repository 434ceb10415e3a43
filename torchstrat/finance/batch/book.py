"""A call whose terms hold batches: its checks, its parts, and the layout of its results."""

import math
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchstrat.estimate import Estimate, Step, warn
from torchstrat.finance.batch.gradients import PartJacobian
from torchstrat.finance.batch.parts import Declined, Part, Problems, parts_of
from torchstrat.finance.batch.run import PartRun
from torchstrat.finance.batch.sampling import BLOCKS
from torchstrat.finance.market.batch import batches_in, common_length
from torchstrat.finance.market.rows import naming_row
from torchstrat.finance.models.base import Model
from torchstrat.finance.options.base import Option
from torchstrat.finance.plan import plans_of
from torchstrat.finance.risk.backward import differentiable
from torchstrat.finance.risk.jacobian import Estimated
from torchstrat.finance.risk.layout import GreekLayout
from torchstrat.finance.risk.risk_factors import choose
from torchstrat.finance.risk.table import Greeks
from torchstrat.finance.running.grouping import Group
from torchstrat.finance.running.lists import Lists
from torchstrat.finance.running.preparation import prepared
from torchstrat.integration.run import keep_estimate
from torchstrat.integration.settings import Settings
from torchstrat.runtime.devices import cast, send
from torchstrat.runtime.precision import plain_mode
from torchstrat.runtime.propagation import padded
from torchstrat.runtime.transforms import is_traced, outside_transforms

Named = dict[str, Estimate]  # the price and each Greek
Piece = tuple[Tensor, Named]  # some rows, and their results `(rows, prices, ...)`
Alone = Callable[[list[Option], Model, dict[str, Any]], Named]  # of a book with no batch

_LEAST_DRAWS = 2**12  # of a problem by default, however many share the usual budget
_NAMED = 8  # rows, in a warning


class BatchBook:
    """Prices each trade under each model, over all the problems.

    Args:
        which: The Greeks wanted, as for `greeks`.
        prices_only: No Greeks are wanted, and the prices get a graph.
        alone: Gives the results of one problem.
    """

    def __init__(
        self,
        book: Lists,
        arguments: dict[str, Any],
        which: list[str] | None,
        prices_only: bool,
        alone: Alone,
    ) -> None:
        self._book, self._which, self._prices_only, self._alone = book, which, prices_only, alone
        self._length = common_length(batches_in(*book.options, *book.models))
        with outside_transforms():
            self.settings = Settings(arguments, [*book.models, *book.options])
        if (goal := self.settings.goal).is_default:  # the problems then share the budget
            self.settings.set_budget(max(goal.evaluations // self._length, _LEAST_DRAWS))
        self._total, self._done = self._length * len(book.options) * len(book.models), 0
        self._doubted, self._missed = list[int](), list[int]()  # rows

    def results(self) -> Named:
        """Return them, each with a leading axis of the problems."""
        book, pieces = self._book, list[list[list[Piece]]]()
        with plain_mode(self.settings.like.device), closing(self.settings.progress):
            book.validate()
            try:
                for scenario, model in enumerate(book.models):
                    pieces.append([])
                    for trade, option in enumerate(book.options):
                        pieces[-1].append([])
                        with book.naming_scenario(scenario), book.naming([trade]):
                            self._estimate(option, model, pieces[-1][-1])
            except BaseException as error:
                vars(error).pop("estimate", None)
                with suppress(Exception):  # the error in hand matters more than its salvage
                    keep_estimate(error, self._so_far(pieces))
                raise
            results = self._assembled(pieces)
        self._complain()
        zero, price = torch.zeros_like(results["price"].value.flatten()), results["price"]
        for callback in self.settings.callbacks:
            flat = replace(
                price,
                value=price.value.detach().flatten(),
                stderr=price.stderr.flatten(),
                deviations=None,
            )
            callback(Step(0, flat.value, flat.stderr, flat, zero, zero))
        return results

    def _so_far(self, pieces: list[list[list[Piece]]]) -> Estimate | Greeks:
        """Return the results of the scenarios that have got as far as the first."""
        begun = [[trade for trade in row if trade] for row in pieces]
        named = self._assembled([row for row in begun if len(row) == len(begun[0])])
        named = {name: replace(x, converged=False) for name, x in named.items()}
        return named["price"] if self._prices_only else Greeks(named)

    def _estimate(self, option: Option, model: Model, pieces: list[Piece]) -> None:
        """Add the results of one trade under one model to `pieces`."""
        problems = Problems(option, model, batches_in(option, model), self._length)
        left = list[int]()
        with outside_transforms():
            parts = list(
                parts_of(problems, torch.arange(self._length, device="cpu"), self.settings.like)
            )
            self._has_axis = bool(parts[0].plan.shape)
        for part in parts:
            failed = part.rows if isinstance(part, Declined) else self._run(problems, part, pieces)
            left += failed.tolist()
        for row in sorted(left):
            arguments = self.settings.for_problem(row, 1 / (self._total - self._done or 1))
            option, model = problems.on_row(row)
            with naming_row(row):
                named = self._alone([option], model, arguments)
            pieces.append(
                (torch.tensor([row], device="cpu"), {x: y[None] for x, y in named.items()})
            )
            self._done += 1
            self._show(named["price"][0], 0)

    def _run(self, problems: Problems, part: Part, pieces: list[Piece]) -> Tensor:
        """Add the results of a `part` to `pieces`, and return the rows that are left."""
        settings, plan = self.settings, part.plan
        with outside_transforms(), torch.no_grad():
            factors, greeks = choose(plan, [] if self._prices_only else self._which)
            layout = GreekLayout(plan, factors, greeks, None)
            run = PartRun(part, factors, layout.entries, settings)
            if run.refusal is not None:
                return part.rows
            seconds = settings.seconds(1) * len(part.rows) / (self._total - self._done)
            try:
                run.run(seconds, partial(self._report, run))
            finally:
                good = run.results.value.isfinite().flatten(1).all(1)
                pieces.append((part.rows[good], self._named(run, layout, good)))
        self._done += int(good.sum())
        self._doubted += part.rows[run.doubts].tolist()
        self._missed += part.rows[good & ~run.results.converged].tolist()
        if self._prices_only:
            rows, price = pieces[-1][0], pieces[-1][1]["price"]
            some = replace(part, rows=rows, columns=part.values(good.nonzero()[:, 0]))
            pieces[-1][1]["price"] = replace(price, value=self._with_graph(problems, some, price))
        return part.rows[~good]

    def _with_graph(self, problems: Problems, part: Part, price: Estimate) -> Tensor:
        originals = part.plan.snapshot.originals | {x: y.values for x, y in part.sources.items()}
        names = {id(x): name for name, x in reversed(originals.items()) if is_traced(x)}
        settings = partial(
            self.settings.for_replay,
            max(price.evaluations, _LEAST_DRAWS * (price.method != "sobol")),
        )

        def alone(row: int, names: list[str]) -> Tensor:
            snapshot, _ = problems.snapshot(row, self.settings.like)
            with naming_row(row):
                plans, _ = prepared(Group([0], plans_of([snapshot]), [0], False), settings(), True)
                return Estimated(plans[0], settings(), names).whole()

        inputs = {name: originals[name] for name in names.values()}
        jacobian_of = partial(PartJacobian, part, settings, alone)
        return differentiable(price.value.flatten(), part.plan, inputs, jacobian_of).view_as(
            price.value
        )

    def _named(self, run: PartRun, layout: GreekLayout, good: Tensor) -> Named:
        value, stderr, deviations, evaluations, converged = (x[good] for x in run.results)
        stderr = stderr.hypot(torch.finfo(self.settings.like.dtype).eps * value)
        # The layout takes the outputs first.
        value, stderr, deviations = (
            cast(x.flatten(1, 2).transpose(0, 1), self.settings.like)
            for x in (value, stderr, deviations)
        )
        exact = run.method != "sobol"
        whole = Estimate(
            value,
            stderr,
            max(evaluations.tolist(), default=0),
            bool(converged.all()) and not run.doubts,
            run.method,
            math.inf if exact else BLOCKS - 1,
            (),
            None if exact else deviations,
        )
        return {
            name: replace(
                x,
                value=x.value.movedim(-1, 0),
                stderr=x.stderr.movedim(-1, 0),
                deviations=None if x.deviations is None else x.deviations.movedim(-2, 0),
            )
            for name, x in layout.by_name(whole, strict=False).items()
        }

    def _complain(self) -> None:
        if rows := sorted({*self._doubted}):
            warn(
                f"too few draws stand behind {len(rows)} of the problems, such as rows "
                f"{rows[:_NAMED]}, so their error bars are widened. "
                "Use more draws, or price them alone."
            )
        if rows := sorted({*self._missed}):
            warn(
                f"{len(rows)} of the problems did not meet the tolerance, such as rows "
                f"{rows[:_NAMED]}; raise max_evaluations or max_seconds"
            )

    def _report(self, run: PartRun, share: float) -> None:
        results, last = run.results, round(share * len(run.part.rows)) - 1
        estimate = Estimate(
            results.value[last, 0, 0], results.stderr[last, 0, 0], int(results.evaluations[last])
        )
        self._show(estimate, last + 1)

    def _show(self, latest: Estimate, more: int) -> None:
        self.settings.progress.update(
            latest, (self._done + more) / self._total, self.settings.goal.own_seconds()
        )

    def _assembled(self, pieces: list[list[list[Piece]]]) -> Named:
        """Join those of each scenario and trade."""
        every = [named for row in pieces for trade in row for _, named in trade]
        names = [name for name in every[0] if all(name in x for x in every)]
        return {name: self._joined(pieces, name, [x[name] for x in every]) for name in names}

    def _joined(
        self, pieces: list[list[list[Piece]]], name: str, every: list[Estimate]
    ) -> Estimate:
        width = max((x.deviations.shape[-1] for x in every if x.deviations is not None), default=0)

        def deviations(x: Estimate) -> Tensor:
            return padded(
                x.stderr.new_zeros(*x.value.shape, 0)
                if x.deviations is None
                else cast(x.deviations, x.stderr),
                width,
            )

        def laid_out(field: Callable[[Estimate], Tensor]) -> Tensor:
            scenarios = [
                torch.cat([self._in_order(x, name, field) for x in row], 1) for row in pieces
            ]
            if len({x.shape for x in scenarios}) > 1:
                raise ValueError("the models must have the same numbers of assets and of pillars")
            whole = torch.stack(scenarios, 1)
            whole = whole if self._book.many_trades or self._has_axis else whole[:, :, 0]
            return whole if self._book.many_models else whole[:, 0]

        return Estimate(
            laid_out(lambda x: x.value),
            laid_out(lambda x: x.stderr),
            evaluations=max(x.evaluations for x in every),
            converged=all(x.converged for x in every),
            method=", ".join(dict.fromkeys(x.method for x in every)),
            dof=min(x.dof for x in every),
            deviations=laid_out(deviations) if width else None,
        )

    def _in_order(
        self, pieces: list[Piece], name: str, field: Callable[[Estimate], Tensor]
    ) -> Tensor:
        """Return one field `(problems, prices, ...)`, with NaN for those that have not begun."""
        parts = torch.cat([field(named[name]) for _, named in pieces])
        rows = send(torch.cat([rows for rows, _ in pieces]), parts.device)
        return parts.new_full((self._length, *parts.shape[1:]), torch.nan).index_copy(
            0, rows, parts
        )
