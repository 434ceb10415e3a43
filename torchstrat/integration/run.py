"""The run behind `integrate`: choose a runner, and step until the goal is met."""

import dataclasses
from functools import cached_property
from typing import Any

import torch

from torchstrat.estimate import Estimate, warn
from torchstrat.estimators.base import Common
from torchstrat.estimators.doubt import Doubt, widened
from torchstrat.integration.goal import Goal
from torchstrat.integration.ledger import Ledger
from torchstrat.integration.pacing import LEAST_BUDGET
from torchstrat.integration.runners import (
    EQUAL_STEPS,
    Aids,
    EqualSteps,
    Runner,
    SortedRunner,
)
from torchstrat.integration.sobol_runner import SobolRunner
from torchstrat.monitoring.progress import Progress
from torchstrat.runtime import checks
from torchstrat.runtime.hints import Function, describe
from torchstrat.runtime.precision import resolve_device
from torchstrat.runtime.ranks import Ranks
from torchstrat.sampling.sobol import MAX_DIM

METHODS = ("auto", "sobol", *EQUAL_STEPS)
_PATIENCE = 2**20  # evaluations spent on a met tolerance that too few draws stand behind
_NEAR = 3  # times the tolerance, that the step before the last must have been within


class Run:
    """One call of `integrate`. Afterwards, `sampler` holds what was learned, and `doubted` says
    whether too few draws stand behind the result."""

    def __init__(
        self,
        f: Function,
        dim: int | None = None,
        aids: Aids | None = None,
        /,
        *,
        method: str = "auto",
        atol: float | None = None,
        rtol: float | None = None,
        max_evaluations: int | None = None,
        max_seconds: float | None = None,
        callbacks: Any = (),
        progress: bool | Progress | None = None,
        **common: Any,
    ) -> None:
        self.ranks = Ranks(common.get("process_group"), resolve_device(common.get("device")))
        self.goal = Goal(atol, rtol, max_evaluations, max_seconds, self.ranks)
        dim = dim_of(f, dim)
        shared = Common(passive=getattr(f, "passive", 0), **common)  # type: ignore[typeddict-item]
        aids = aids or Aids()
        self._runner = self._choose(method, dim, shared, aids)
        self.sampler = self._runner.sampler
        self.sampler.joins_others = aids.reducer is None
        if not isinstance(progress, Progress):
            progress = Progress(progress if self.ranks.rank == 0 else False)
        self._ledger = Ledger(
            describe(f),
            self.goal,
            self.sampler,
            listed(callbacks),
            progress,
            aids.adjustment,
            aids.report,
        )

    @cached_property
    def doubt(self) -> Doubt | None:
        """What the error bars leave out at the goal. The first reading does the run."""
        ledger = self._ledger
        try:
            with torch.no_grad(), self.ranks.together():
                for _ in self._runner.stages(ledger):
                    if self._met():
                        break
        except BaseException as error:
            if ledger.latest is not None:
                keep_estimate(error, dataclasses.replace(ledger.latest, converged=False))
            ledger.progress.close()
            raise
        return self._doubt()

    def finish(self, quiet: bool = False) -> Estimate:
        """Run to the goal, and unless `quiet`, widen the error bars that are in doubt and warn."""
        ledger, doubt = self._ledger, self.doubt
        ledger.progress.finish_run()
        assert ledger.latest is not None and ledger.mean is not None
        self.doubted = doubt is not None
        excess = self.goal.excess(ledger.latest, ledger.f.tolerance_scale)
        missed = self.goal.has_tolerance and excess > 1
        if missed and not quiet and ledger.adjustment is not None and ledger.excess < excess:
            warn(ledger.adjustment.complaint(excess))
        elif missed and not quiet:
            warn(
                f"the budget ran out with the interval {excess:.3g} times as wide as the "
                "tolerance; raise max_evaluations or max_seconds"
            )
        if doubt and not quiet:
            return ledger.result(widened(ledger.mean, doubt))
        return dataclasses.replace(ledger.latest, converged=not missed)

    def _doubt(self) -> Doubt | None:
        ledger = self._ledger
        doubt, adjustment = ledger.estimator.doubt(ledger.f), ledger.adjustment
        if doubt and adjustment and ledger.latest and adjustment.outweighs(ledger.latest):
            return None
        return doubt

    def _choose(self, method: str, dim: int, common: Common, aids: Aids) -> Runner:
        checks.choice("method", method, METHODS)
        goal, ranks = self.goal, self.ranks.size
        if method == "auto":
            method = "sobol" if dim - common["passive"] <= MAX_DIM else "latin"
            method = method if goal.evaluations >= LEAST_BUDGET * ranks else "plain"
        if method != "plain":
            name = f"max_evaluations with method={method!r}"
            checks.count(name, goal.evaluations, LEAST_BUDGET * ranks)
        if aids.chain is not None:
            return SortedRunner(aids.chain, goal, ranks, common)
        if method == "sobol":
            return SobolRunner(dim, goal, ranks, common, aids)
        return EqualSteps(method, dim, goal, ranks, common, aids.reducer)

    def _met(self) -> bool:
        """One small error bar may be luck, so the one before it must have been near too."""
        ledger = self._ledger
        if not (ledger.excess <= 1 and ledger.earlier_excess <= _NEAR):
            return False
        return ledger.spent() >= _PATIENCE or self._doubt() is None


def dim_of(f: Function, dim: int | None) -> int:
    """Return the `dim` that is given, or else that of `f`."""
    if dim is None and not hasattr(f, "dim"):
        raise TypeError("dim is needed, since f has no dim attribute")
    return checks.count("dim", getattr(f, "dim", None) if dim is None else dim)


def listed(callbacks: Any) -> list[Any]:
    """Return one callback, or any number of them, as a list."""
    found = [callbacks] if callable(callbacks) else list(callbacks)
    if not all(map(callable, found)):
        raise TypeError(f"callbacks must be functions of a Step, got {callbacks!r}")
    return found


def keep_estimate(error: BaseException, estimate: Any) -> None:
    """Attach the `estimate` so far to the `error` that ends a run."""
    if "estimate" not in vars(error):
        error.add_note(f"The estimate so far, kept as .estimate: {estimate}")
    vars(error)["estimate"] = estimate
