"""Running one part of a batch, in which each problem stops at its own tolerance."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchstrat.estimate import Estimate, Summary
from torchstrat.estimators.doubt import doubt_in
from torchstrat.finance.batch.formulas import Formulas
from torchstrat.finance.batch.outputs import Outputs
from torchstrat.finance.batch.parts import Part, if_mappable
from torchstrat.finance.batch.sampling import BLOCKS, Sampling, Sums
from torchstrat.finance.market.own_code import runs_own_code
from torchstrat.finance.numerics.extrapolation import Measured, remainders
from torchstrat.finance.risk.risk_factors import SPOT, Entry, RiskFactors
from torchstrat.integration.settings import Settings
from torchstrat.runtime.hints import Hinted
from torchstrat.runtime.memory import power_of_two
from torchstrat.sampling.sobol import MAX_DIM, MAX_LENGTH

_FIRST_LENGTH, _LEAST_LENGTH = 2**9, 2**6  # of each problem's points: under a tolerance, and a time
_SLAB_NUMBERS = 2**23  # in the sums that are kept at once
_MOST_SINGLE = 2**14  # draws, up to which their error dwarfs the rounding of float32
_ROUNDING = 16  # epsilons
_MOST_EXTRAPOLATED = 64  # derivatives; more have no error bar, and keep the finest level's bias
_NEAR, _MOSTLY_BIAS = 3, 2  # times the tolerance, on the round before; and times the draws' error


class Results(NamedTuple):
    """Those of some problems, on the host. The first two are `(rows, 1 + entries, prices)`.

    Attributes:
        deviations: As in `Estimate`, on a further axis.
        evaluations, converged: `(rows,)`.
    """

    value: Tensor
    stderr: Tensor
    deviations: Tensor
    evaluations: Tensor
    converged: Tensor


class PartRun:
    """Estimates the price and the `entries` of each problem of a `part`.

    Attributes:
        refusal: Why the problems must be priced one by one instead, if they must.
        results: Those so far, with NaN for a problem that has not begun.
        doubts: The problems that too few draws stand behind, by their places.
    """

    def __init__(
        self, part: Part, factors: RiskFactors, entries: list[Entry], settings: Settings
    ) -> None:
        self.part, self.factors, self.entries, self._settings = part, factors, entries, settings
        self._goal, plan = settings.goal, part.plan
        shape = len(part.rows), 1 + len(entries), math.prod(plan.shape)
        blank = torch.full(shape, torch.nan, dtype=torch.float64, device="cpu")
        counts, self.doubts = torch.zeros(shape[0], dtype=torch.long, device="cpu"), list[int]()
        self._formulas = Formulas(part, factors, entries) if Formulas.serve(plan) else None
        self.method = self._formulas.method if self._formulas else "sobol"
        deviations = blank.new_zeros(*shape, 0 if self._formulas else BLOCKS)
        self.results = Results(blank, blank.clone(), deviations, counts, counts.bool())
        self.refusal: str | None = if_mappable(self._tried)

    def run(self, seconds: float, report: Callable[[float], None]) -> None:
        """Take about so many `seconds` at most, and `report` the share of the problems done."""
        places, start = torch.arange(len(self.part.rows), device="cpu"), self._goal.elapsed()
        if self._formulas:
            size = self._formulas.rows_at_once
        else:
            each = (
                BLOCKS
                * (self._paths.top + 1)
                * self._paths.outputs.count
                * self.results.value.shape[2]
            )
            size = max(_SLAB_NUMBERS // each, 1)
            if self._settings.like.is_cpu and not (self._goal.has_tolerance or self._goal.timed):
                size = min(size, max(8 * self._paths.draws_at_once // self._goal.evaluations, 1))
        for slab in places.split(size):
            done = (int(slab[-1]) + 1) / len(places)
            if self._formulas:
                self._solve(self._formulas, slab)
            else:
                self._sample(self._paths, slab, start + seconds * done)
            report(done)

    def _tried(self) -> str | None:
        first, plan = torch.zeros(1, dtype=torch.long, device="cpu"), self.part.plan
        if self.factors.moving(SPOT):
            plan.engine.require_derivatives()
        if self._formulas:
            self._formulas(first)
            return None
        if self._settings.method not in ("auto", "sobol") or self._goal.evaluations < _LEAST_LENGTH:
            return "only Sobol points take a batch"
        if isinstance(outputs := Outputs.on_paths(plan, self.factors, self.entries), str):
            return outputs
        short = self._goal.evaluations <= _MOST_SINGLE and not outputs.places
        own = runs_own_code(plan.terms.model) or runs_own_code(plan.terms.option)
        single = short and plan.simulation.stepped and not own
        self._paths = paths = Sampling(
            self.part, outputs, self._settings, Sampling.first_top(plan), single
        )
        if paths.dim > MAX_DIM or (paths.coupling and not paths.coupling.is_linear):
            return "its paths are too long, or its levels cannot be coupled"
        if not (paths.steps > 0).all():
            return "a number that must be differenced lies on the edge of its range"
        paths.sums(first, 0, BLOCKS, 1)
        return None

    def _solve(self, formulas: Formulas, places: Tensor) -> None:
        value, stderr = formulas(places)
        self._keep(places, value, stderr, self.results.deviations[places], 1, math.inf)

    def _sample(self, paths: Sampling, places: Tensor, deadline: float, spent: int = 0) -> None:
        """Double the points of each problem until it meets its goal. One whose bias stands in the
        way begins again on a finer level."""
        goal, plan = self._goal, self.part.plan
        most = power_of_two(min(goal.evaluations - spent, MAX_LENGTH))
        length = min(
            _LEAST_LENGTH if goal.timed else _FIRST_LENGTH if goal.has_tolerance else most, most
        )
        began, earlier = goal.elapsed(), torch.full((len(places),), math.inf, device="cpu")
        sums, finer = paths.sums(places, 0, length, length // BLOCKS), list[tuple[Tensor, int]]()
        while True:
            value, noise, stderr, deviations, doubted = self._estimates(paths, places, sums, length)
            excess = self._keep(places, value, stderr, deviations, spent + length, BLOCKS - 1)
            going = ~(((excess <= 1) & (earlier <= _NEAR)) | ~value.isfinite().flatten(1).all(1))
            if goal.has_tolerance and plan.refinement and paths.top < plan.refinement.finest:
                small = self._excess(places, value, _MOSTLY_BIAS * noise, BLOCKS - 1) <= 1
                stuck = going & (excess > 1) & small & ~doubted
                finer, going = [*finer, (places[stuck], spent + length)], going & ~stuck
            now = goal.elapsed()
            late = goal.timed and now + (now - began) * float(going.double().mean()) > deadline
            if length == most or late or not going.any():
                self.doubts += places[doubted & (excess > 1)].tolist()
                break
            places, earlier = places[going], excess[going]
            more = paths.sums(places, length, length, 2 * length // BLOCKS)
            halves = (x[going].unflatten(1, (-1, 2)).sum(2) for x in sums[:2])
            blocks = (torch.cat(x, 1) for x in zip(halves, more[:2], strict=True))
            sums, length = Sums(*blocks, sums.powers[going] + more.powers), 2 * length  # type: ignore[call-arg]
        stuck, spent = (
            torch.cat([places[:0], *(x for x, _ in finer)]),
            max([0, *(x for _, x in finer)]),
        )
        if len(stuck) and goal.evaluations - spent >= _FIRST_LENGTH and goal.elapsed() < deadline:
            paths = Sampling(
                self.part,
                paths.outputs,
                self._settings,
                paths.top + 1,
                paths.like.dtype != self._settings.like.dtype,
            )
            self._sample(paths, stuck, deadline, spent)

    def _estimates(
        self, paths: Sampling, places: Tensor, sums: Sums, length: int
    ) -> tuple[Tensor, ...]:
        """Return the values; the errors of the draws alone, and the whole errors; the deviations;
        and the problems `(places,)` that too few draws stand behind."""
        weights, first = sums.weights[:, :, None, None, None], 1 + len(self.entries)
        levels = torch.cat([sums.outputs[:, :, -1:], sums.outputs.diff(dim=2)], 2)
        means = levels.sum(1) / weights.sum(1)
        deviations = (
            (levels - means[:, None] * weights)
            / weights.sum(1, True)
            * (BLOCKS / (BLOCKS - 1)) ** 0.5
        )
        errors = deviations.square().sum(1).sqrt() * self._goal.allowance(BLOCKS - 1)
        value, noise = means[:, 0, :first], errors[:, 0, :first]
        stderr = paths.outputs.with_bias(means[:, 0], errors[:, 0])
        if paths.top and len(self.entries) <= _MOST_EXTRAPOLATED:
            tables = (
                x[:, 1:, :first].transpose(0, 1).flatten(1).nan_to_num(0.0, 0.0, 0.0).numpy()
                for x in (means, errors)
            )
            lacking = remainders(Measured(*tables, np.ones((paths.top, 1))), paths.top)  # type: ignore[call-arg]
            offset, error = (torch.from_numpy(x[-1]).view_as(value) for x in lacking)
            value, stderr = value + offset, stderr.hypot(error)
        epsilon = value.new_tensor(torch.finfo(paths.like.dtype).eps * _ROUNDING)
        if paths.like.dtype == torch.float32:  # a payoff is a small difference of prices
            epsilon = epsilon * (1 + 1 / paths.deviations[places, None, None])
        units = self.part.units(self.factors, self.entries, places)
        stderr = stderr.hypot(epsilon * (value.abs() + value[:, :1].abs() / units))
        unseen = self._unseen(sums.powers, value[:, 0], noise[:, 0], length)
        # What a price has not seen, its derivatives have not either.
        shares = (unseen / stderr[:, 0]).nan_to_num(0.0, 0.0)[:, None]
        stderr = stderr.hypot((stderr * shares).maximum(unseen[:, None] / units))
        stderr = stderr.where(value != 0, stderr.maximum(stderr[:, :1] / units))
        return value, noise, stderr, deviations[:, :, 0, :first].movedim(1, -1), unseen.any(1)

    def _unseen(self, powers: Tensor, prices: Tensor, noise: Tensor, length: int) -> Tensor:
        """Return what the error bars `(places, prices)` of the prices leave out."""
        terms = (powers[:, index].flatten() / length ** (index + 1) for index in range(3))
        height = float(self.part.columns.get(SPOT, self.part.plan.terms.model.spot).max())
        summary = Summary(prices.flatten(), noise.flatten().square(), *terms)
        doubt = (
            None
            if self.part.plan.engine.exact
            else doubt_in(summary, length, 0, Hinted(abs, height=height))
        )
        return torch.zeros_like(prices) if doubt is None else doubt.errors.view_as(prices)

    def _excess(self, places: Tensor, value: Tensor, stderr: Tensor, dof: float) -> Tensor:
        scales = value[:, :1].abs() / self.part.units(self.factors, self.entries, places)
        estimate = Estimate(value, stderr, 0, dof=dof)
        return self._goal.excesses(estimate, lambda _: scales.flatten()).flatten(1).amax(1)

    def _keep(
        self,
        places: Tensor,
        value: Tensor,
        stderr: Tensor,
        deviations: Tensor,
        evaluations: int,
        dof: float,
    ) -> Tensor:
        """Store some results, and return their half-widths over the tolerance, `(places,)`."""
        excess = self._excess(places, value, stderr, dof)
        met, counts = (
            (excess <= 1) | (not self._goal.has_tolerance),
            torch.full_like(places, evaluations),
        )
        for field, part in zip(self.results, (value, stderr, deviations, counts, met), strict=True):
            field[places] = part
        return excess
