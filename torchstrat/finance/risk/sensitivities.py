"""A plan's Greeks as one integrand, so that the pilot, tolerances and warnings see them all."""

import copy
import dataclasses
import math
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstrat.adjustment import Adjustment
from torchstrat.estimate import Estimate, warn
from torchstrat.estimators.replicated import Reducer
from torchstrat.finance.options.on_assets import Assets
from torchstrat.finance.plan import Plan
from torchstrat.finance.risk.analytic import Analytic
from torchstrat.finance.risk.comparison import cheapest
from torchstrat.finance.risk.differences import Check, Derivatives, weighted_sum
from torchstrat.finance.risk.layout import GreekLayout
from torchstrat.finance.risk.methods import DerivativeMethod
from torchstrat.finance.risk.risk_factors import Greek, RiskFactors
from torchstrat.finance.risk.scales import Scales
from torchstrat.finance.risk.unseen import Unseen
from torchstrat.finance.running.tasks import Task
from torchstrat.integration.goal import Goal
from torchstrat.runtime.devices import cast, send
from torchstrat.runtime.hints import Hinted
from torchstrat.runtime.memory import power_of_two

_MOST_BY_ROW = 32  # derivatives that are taken row by row; more are taken of sums
_LONG_PATH = 16  # normals
_SHORT = 512  # points of one asset, up to which a call's fixed cost outweighs them
_SHORT_ON_DEVICE = 2**18  # the same, as the numbers that one op sees
_MOST_ANALYTIC = 512
_MOSTLY = 3  # times the error of the draws
_QUARTERS = 3  # of the training paths, whose rules are compared with the one in use
_CHECK_SHARE = 8  # one point in so many measures the bias of the smoothing, or of a fit
_WIDER = 3  # smoothing than a price's, as a derivative's differences between levels are noisier
_GRAPH_STEPS = 2**19  # normals of each asset, in one batch
_WORK = {False: 4, True: 8}  # times that of a price, by whether the payoff is smoothed
_GRAPH_COST = 12  # times the memory of a price


class Sensitivities:
    """The outputs are the price, each entry of each of the `greeks`, and then the checks of the
    entries' bias from finite differences, smoothing, a learned rule or a fit.
    Each is there for all the prices.

    Args:
        assets: Those that each price depends on, if they are fewer than the plan's.
        narrowing: As for `DerivativeMethod`.
    """

    def __init__(
        self,
        plan: Plan,
        factors: RiskFactors,
        greeks: dict[str, Greek],
        goal: Goal,
        assets: list[Assets] | None = None,
        narrowing: float = 1.0,
    ) -> None:
        self.plan, self.factors, self.greeks, self.goal = plan, factors, greeks, goal
        self.method = DerivativeMethod(plan, factors, scored=True, narrowing=narrowing)
        self.engine = self.method.engine
        self.prices = math.prod(plan.shape)
        self._layout = GreekLayout(plan, factors, greeks, assets)
        self.entries = self._layout.entries
        self._by_row = self._differentiates_twice()
        self.derivatives = cheapest(self.method, self.entries, goal.evaluations, self._by_row)
        self.method = self.derivatives.method
        of_rules = [*map(Check, range(len(self.entries)))] * _QUARTERS * bool(plan.training)
        of_fit = [Check(x, 1, -1) for x in range(len(self.entries)) if plan.fit_error is not None]
        self._smoothed = [*map(Check, self.derivatives.direct)] * bool(self.method.width)
        self._checks = self.derivatives.checks + of_rules + of_fit + self._smoothed
        checked = [self.entries[x.entry] for x in self._checks]
        self._scales = Scales(factors, self.entries, checked, self.prices)
        self._unseen = Unseen(self.method, self.entries)
        self._rival: Derivatives | None = None
        self._known = plan.control and Sensitivities(
            plan.control.plan, factors, greeks, goal, assets
        )

    def task(self, plan: Plan) -> Task:
        """Return what to estimate for `plan`, which is its own or its control variate, on any
        time grid."""
        if self._known and plan.engine.exact:
            return self._known.task(plan)
        outputs = self
        if plan is not self.plan:
            outputs = copy.copy(self)
            outputs._rival = None
            outputs.plan, outputs.method = plan, self.method.on(plan)
            outputs.engine, outputs.derivatives = (
                outputs.method.engine,
                self.derivatives.on(outputs.method),
            )
        checks = len(self._checks) * self.prices
        work = _WORK[bool(self.method.width)] if self.entries else 1
        return outputs._task()._replace(
            checks=checks,
            work=work,
            units=self._unseen.rare_moves,
            smoothing=_WIDER if self.entries else 1,
            joined=bool(self.method.differenced) and self.method.jumps_in_many_dimensions,
        )

    def _task(self) -> Task:
        engine, count, checks = self.engine, len(self.entries), len(self._checks)
        with torch.no_grad():
            price = engine.with_hints()
        hints = dataclasses.replace(
            price,
            f=self.rows,
            continuous=bool(price.continuous) and engine.smooth_in_spot,
            low_dimension=True,
            surrogate=price,
            footprint=_GRAPH_COST * price.footprint + 8 * (count + checks) * self.prices,
            fold=None,
            single=price.single and bool(self.method.width),
            magnitude=partial(self._scales.magnitudes, engine),
            tolerance_scale=self._scales.tolerances,
            least_error=None if engine.exact else self._unseen.least_errors,
            nonzero_outputs=self.prices,
        )
        gammas_only = all(len(x) == 1 or x[0][0] == x[1][0] == "delta" for x in self.entries)
        direct = gammas_only and not checks and 0 < count <= _MOST_ANALYTIC
        if direct and Analytic.serves(engine, count):
            return Task(engine, self._analytic(hints, price), self.prices)
        if engine.exact:
            return Task(engine, hints, self.prices)
        reducer = Reducer(self.sums, self._most_shared(loops=bool(price.rows)))
        if self.plan.refinement and not self.method.traits.continuous:  # a user's graph is large
            steps = engine.dim / self.plan.terms.model.assets
            hints = dataclasses.replace(hints, rows=power_of_two(max(_GRAPH_STEPS / steps, 1024)))
        if not self._by_row or count > _MOST_BY_ROW or checks:
            # The pilot then sees the price alone. A difference would pass for a rare event.
            hints = dataclasses.replace(
                hints,
                f=price.f,
                low_dimension=price.low_dimension,
                surrogate=None,
                continuous=False,
            )
            return Task(engine, hints, self.prices, reducer)
        # Rows take a pass for each number, and sums one for each price. But sums go one replicate
        # at a time, which only the CPU does not mind.
        long = engine.dim >= _LONG_PATH or self.plan.simulation.stepped
        long = long and engine.like.is_cpu and engine.chain is None
        return Task(
            engine, hints, self.prices, reducer if long and count >= 3 * self.prices else None
        )

    def _most_shared(self, loops: bool) -> int:
        """Return the points of a replicate up to which several should share a call. That saves the
        calls' fixed cost, but each further sum may take a backward pass over all the points."""
        engine, assets = self.engine, self.plan.terms.model.assets
        bumps_only = not self.derivatives.uses_autograd
        if not (self._by_row or bumps_only):
            return 0
        if not engine.like.is_cpu:
            return _SHORT_ON_DEVICE // (assets if loops else engine.dim)
        if bumps_only:
            return 4 * _SHORT
        return _SHORT // assets**2 if loops and len(self.entries) <= _MOST_BY_ROW else 0

    def rows(self, normals: Tensor) -> Tensor:
        """Return all the outputs `(draws, outputs)`."""
        table = self.derivatives(normals, torch.ravel)
        return table.unflatten(1, (-1, self.prices)).transpose(0, 1).flatten(1)

    def sums(self, points: Tensor, weights: Tensor) -> Tensor:
        """Return the weighted sums, as a `Reducer` does."""
        table = self.derivatives(points, partial(weighted_sum, weights))
        if self._smoothed and self.plan.simulation.width:  # levels compare no checks
            table = pad(table, (0, 0, 0, 1 + len(self.entries) + len(self._checks) - len(table)))
        else:
            checks = *self._rule_checks(points, weights), *self._fit_checks(points, weights)
            table = torch.cat([table, *checks])
            if self._smoothed:
                points, weights = _first(points, weights, _CHECK_SHARE)
                biases = self.derivatives.smoothing_bias(points, partial(weighted_sum, weights))
                table = torch.cat([table, biases])
        rows = table.unflatten(1, (-1, self.prices)).transpose(0, 1).flatten(1)
        return rows if weights.ndim == 2 else rows[0]

    def _rule_checks(self, points: Tensor, weights: Tensor) -> list[Tensor]:
        """A derivative feels a rule's error at first order, where the price does at second order.
        Rules from quarters of the paths err twice as much, which a few of the points show."""
        if self.plan.training is None or not self.entries:
            return []
        points, weights = _first(points, weights, 4 * (4 if self._smoothed else 1))
        reduce, entries = partial(weighted_sum, weights), slice(1, 1 + len(self.entries))
        in_use, *others = (
            self.derivatives(points, reduce, quarter)[entries]
            for quarter in (None, *range(_QUARTERS))
        )
        return [(x - in_use) / (2 * _QUARTERS) ** 0.5 for x in others]

    def _fit_checks(self, points: Tensor, weights: Tensor) -> list[Tensor]:
        """A fitted model follows its numbers only as well as it was fitted."""
        if self.plan.fit_error is None or not self.entries:
            return []
        if self._rival is None:
            self._rival = self.derivatives.on(self.method.on(self.plan.rival() or self.plan))
        points, weights = _first(points, weights, _CHECK_SHARE)
        reduce = partial(weighted_sum, weights)
        gaps = self._rival(points, reduce) - self.derivatives(points, reduce)
        return [gaps[1 : 1 + len(self.entries)]]

    def split(self, estimate: Estimate, strict: bool) -> dict[str, Estimate]:
        """Return the estimate by name, each `(the price's outputs, ...)`. If `strict`, complain
        of what is not finite, or too biased for the goal."""
        if self._checks:
            estimate, goal = self._with_bias(estimate), self.goal
            watched = strict and estimate.converged and goal.has_tolerance
            if watched and goal.excess(estimate, self._scales.tolerances) > 1:
                warn("the bias of finite differences or of an exercise rule exceeds the tolerance")
                estimate = dataclasses.replace(estimate, converged=False)
        if any(rough := [False, *self.derivatives.rough]):
            errors = torch.zeros_like(estimate.stderr, device="cpu").view(-1, self.prices)
            errors[: len(rough)][rough] = torch.inf
            estimate = Adjustment.of(errors, doubtful=True).applied(estimate)
        return self._layout.by_name(estimate, strict)

    def is_mostly_bias(self, estimate: Estimate) -> bool:
        """Say whether the checks make up most of some error bar."""
        return bool((self._with_bias(estimate).stderr > _MOSTLY * estimate.stderr).any())

    def _with_bias(self, estimate: Estimate) -> Estimate:
        value, stderr = (x.view(-1, self.prices) for x in (estimate.value, estimate.stderr))
        first, table = 1 + len(self.entries), torch.tensor(self._checks, device="cpu").T
        of_value, of_noise, magnified = cast(table[1:, :, None], value)
        squares, noises = value[first:].square(), stderr[first:].square()
        biases = of_value * squares + of_noise * noises
        biases = biases + magnified.square() * (squares - 9 * noises).clamp(min=0)
        rows = send(table[0].long() + 1, value.device)
        biases = biases.nan_to_num(0.0, torch.inf).clamp(min=0)
        variance = torch.zeros_like(stderr).index_add(0, rows, biases)
        if gap := self.plan.exercise.gap:
            variance[1:first] += cast(gap.unseen / self._unseen.rare_moves[1:, None], value) ** 2
        if gap and self.plan.terms.is_american:
            # Second derivatives jump to 0 at the boundary. If a first step can reach it, even the
            # finest level gives a blend of the two sides.
            second = cast(torch.tensor([len(x) == 2 for x in self.entries], device="cpu"), value)
            odds = cast((gap.at_once / (1 - gap.at_once)).clamp(max=1), value)
            variance[1:first] += (value[1:first] * second[:, None] * odds).square()
        return Adjustment.of(variance.sqrt().flatten()).applied(estimate)

    def _differentiates_twice(self) -> bool:
        """Row by row needs a backward pass that can itself be differentiated, as few ops lack."""
        if self.engine.continuous:
            return True
        keys = [key for key in self.factors if key not in self.method.differenced]
        normals = cast(self.plan.probe(2 * len(keys) + 4), self.engine.like)
        try:
            Derivatives(self.method, [((key, 0),) for key in keys], 0)(normals, torch.ravel)
        except RuntimeError:
            return False
        return True

    def _analytic(self, hints: Hinted, price: Hinted) -> Hinted:
        leaves = {key: factor.zeros().requires_grad_() for key, factor in self.factors.items()}
        keys, engine = list(leaves), self.engine
        requests = [tuple((keys.index(key), index) for key, index in x) for x in self.entries]
        analytic = Analytic(engine, lambda: self.method.terms(leaves), [*leaves.values()], requests)  # type: ignore[arg-type]
        return dataclasses.replace(
            hints,
            f=analytic.folded(None, engine.like),
            fold=analytic.folded if price.fold else None,
            footprint=2 * price.footprint + 8 * len(requests) * self.prices,
        )


def task_among(scenarios: list[Sensitivities], index: int, plan: Plan) -> Task:
    """Return the task of one of the `scenarios`, as `run_plans` asks for it."""
    return scenarios[index].task(plan)


def _first(points: Tensor, weights: Tensor, share: int) -> tuple[Tensor, Tensor]:
    """Return one in so many of the points, with their weights. Short sums that share a call keep
    all of theirs, since fewer would take as long."""
    sums, least = (1, 1) if weights.ndim == 1 else (weights.shape[1], _SHORT)
    count = min(sums * max(len(points) // sums // share, least), len(points))
    return points[:count], weights[:count] * (len(points) / count)
