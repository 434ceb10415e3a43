"""A run that needs a first look at f, which rank 0 takes alone, as it does the pilot."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import torch

from torchstrat.estimate import Estimate
from torchstrat.estimators.base import MAX_NUMBERS
from torchstrat.integration.run import Run, dim_of
from torchstrat.integration.runners import Aids
from torchstrat.integration.settings import Settings
from torchstrat.runtime import checks
from torchstrat.runtime.hints import Function, Hinted, describe
from torchstrat.runtime.integrand import Integrand
from torchstrat.runtime.memory import default_batch_size
from torchstrat.runtime.precision import plain_mode

T = TypeVar("T")

_LEAST_BUDGET = 1024  # evaluations, for each rank


class Preparation:
    """Checks the `arguments` of `integrate`, and shares the budget between the look and the run.

    Attributes:
        f: With its hints, its `dim` and its `passive`.
        evaluations: Those that the look has taken.
        run: That of `finish`.
    """

    def __init__(self, f: Function, dim: int | None, arguments: dict[str, Any]) -> None:
        self.f = dataclasses.replace(
            describe(f), dim=dim_of(f, dim), passive=getattr(f, "passive", 0)
        )
        dtype = checks.float_dtype(arguments.get("dtype"))
        self.settings, self.evaluations = Settings(arguments | {"dtype": dtype}, []), 0
        least = _LEAST_BUDGET * self.settings.ranks.size
        checks.count("max_evaluations", self.settings.goal.evaluations, least)
        checks.count("dim", self.f.dim, most=MAX_NUMBERS // _LEAST_BUDGET)

    def integrand(self, f: Function) -> Integrand:
        """Return `f`, which calls the one given, in batches that suit it."""
        device = self.settings.like.device
        return Integrand(
            f, self.settings.batch_size or default_batch_size(self.f.dim, device, self.f)
        )

    def look(self, work: Callable[[], T]) -> T:
        """Return on every rank what `work` gives on rank 0. Its tensors must be on the host."""
        ranks = self.settings.ranks
        with torch.no_grad(), plain_mode(self.settings.like.device), ranks.together():
            found, self.evaluations = ranks.first(
                None if ranks.rank else (work(), self.evaluations)
            )
        return found

    def finish(self, f: Hinted, aids: Aids, report: Callable[[Estimate], Estimate]) -> Estimate:
        """Spend what is left on the mean of `f`, and return what `report` makes of that."""

        def counted(mean: Estimate) -> Estimate:
            return dataclasses.replace(
                report(mean), evaluations=mean.evaluations + self.evaluations
            )

        arguments = self.settings.for_run(self.evaluations, 1)
        self.run = Run(f, None, aids._replace(report=counted), **arguments)
        return self.run.finish()
