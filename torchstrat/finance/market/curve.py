"""Term structures of rates, yields and volatilities."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from torchstrat.finance.market.batch import Batch
from torchstrat.finance.market.dates import intervals, select
from torchstrat.finance.market.numbers import Numbers, hold, require
from torchstrat.finance.market.own_code import built_in
from torchstrat.finance.market.rows import validated
from torchstrat.runtime import checks
from torchstrat.runtime.devices import fetch, together

MOST_PILLARS = 10_000
_LITTLE_VARIANCE = 1e-3  # of the usual; a path's slope in the curve is then 30 times the usual
_ROUNDING = 16  # epsilons of the total variance


@built_in
class Curve(Numbers):
    """Zero rates, or implied volatilities, at some pillars.

    Rate × time and vol² × time are linear between the pillars, from 0 at time 0, and the last
    slope goes on.

    Args:
        times: `(pillars,)`, increasing, in years. One at time 0 counts only if it is alone.
        values: `(pillars,)`. Each gets its own Greek.
    """

    times: Tensor
    values: Tensor

    def __init__(self, times: Any, values: Any) -> None:
        super().__init__()
        hold(self, "times", times, most_axes=1)
        hold(self, "values", values, most_axes=1)
        validated(self, lambda curve: curve.validate("values"))

    def validate(self, name: str, power: int = 1) -> None:
        """Raise unless this can be the curve `name`; with a `power` of 2, one of volatilities."""
        if self.times.ndim != 1 or self.values.shape != self.times.shape:
            raise ValueError(
                "times and values must be lists of one length, got shapes "
                f"{tuple(self.times.shape)} and {tuple(self.values.shape)}"
            )
        checks.count("the number of times", len(self.times), most=MOST_PILLARS)
        require("times", self.times, 0)
        require(name, self.values, 0 if power == 2 else -torch.inf)
        times, values = self.times.tolist(), self.values.tolist()
        if times != sorted(set(times)):
            raise ValueError(f"times must be strictly increasing pillars, got {times}")
        self._first = int(times[0] == 0)
        totals = [value**2 * time for time, value in zip(times, values, strict=True)]
        for i in range(1, len(times) if power == 2 else 0):
            if totals[i] < totals[i - 1] * (1 - 1e-12):
                raise ValueError(
                    f"{name} has a total variance that falls between the pillars {times[i - 1]:g} "
                    f"and {times[i]:g}, from {totals[i - 1]:.4g} to {totals[i]:.4g}"
                )

    def knots(self) -> Tensor:
        """Return the pillars after time 0."""
        return self.times[1:] if self._first else self.times

    def integral(self, times: Tensor, power: int = 1, root: bool = False) -> Tensor:
        """Return value^`power` × time at `times` `(dates,)`; or the integral of the `root` of its
        slope, which is the forward vol."""
        pillars, values, times = together(self.knots(), self.values, times)
        if not len(pillars):
            return values ** (power - root) * times
        totals = values[self._first :] ** power * pillars
        slopes = intervals(totals) / intervals(pillars)
        if root:
            slopes = slopes.clamp(min=1e-300).sqrt()
            totals = (slopes * intervals(pillars)).cumsum(0)
        interval = torch.searchsorted(pillars, times.contiguous()).clamp(max=len(pillars) - 1)
        return totals[interval] + slopes[interval] * (times - pillars[interval])


Term = Tensor | Curve | nn.ModuleList  # flat, a curve, or one curve for each asset


def hold_term(module: nn.Module, name: str, value: Any, most_axes: int = 0) -> None:
    """Store a number or a curve on `module`; with `most_axes=1`, also one of them an asset."""
    if most_axes and isinstance(value, list | tuple) and any(isinstance(x, Curve) for x in value):
        value = nn.ModuleList(x if isinstance(x, Curve) else Curve([1], [x]) for x in value)
    if isinstance(value, Curve) or (most_axes and isinstance(value, nn.ModuleList)):
        module.add_module(name, value)
    else:
        hold(module, name, value, most_axes)


def curves_of(term: Term) -> list[Curve]:
    """Return the curves in `term`: none, if it is flat."""
    return [] if isinstance(term, Tensor) else [term] if isinstance(term, Curve) else list(term)  # type: ignore[arg-type]


def length_of(term: Term) -> int | None:
    """Return the number of assets that `term` lists, or None if it serves them all."""
    if isinstance(term, Batch):
        return length_of(term.values[0])
    return None if isinstance(term, Curve) or getattr(term, "ndim", 1) == 0 else len(term)


def validate_term(name: str, term: Term, power: int = 1) -> None:
    """Raise unless `term` holds rates or, with a `power` of 2, volatilities."""
    if isinstance(term, Tensor):
        require(name, term, 0 if power == 2 else -torch.inf)
    for curve in curves_of(term):
        curve.validate(name, power)


def accrued(
    term: Term, times: Tensor, today: Tensor | None, power: int = 1, root: bool = False
) -> Tensor:
    """Return the integral of a rate, of a variance or of its `root`, over `times` `(dates,)` from
    today, as `(dates, 1 or assets)`. Pillars stay put when `today` moves."""
    if isinstance(term, Tensor):
        term, times = together(term, times)
        return times[:, None] * (term if power == 1 or root else term * term)
    if today is not None:
        today, times = together(today, times)
        both = accrued(term, torch.cat([today.reshape(1), times + today]), None, power, root)
        return both[1:] - both[0]
    return torch.stack(
        together(*(curve.integral(times, power, root) for curve in curves_of(term))), 1
    )


def forward_rate(term: Term, time: Tensor) -> Tensor:
    """Return the instantaneous forward rate of a number or a curve, just after the 0-dim `time`."""
    if isinstance(term, Tensor):
        return term
    start = together(time.detach().reshape(1))[0]
    span = torch.finfo(start.dtype).eps ** 0.5
    return accrued(term, torch.cat([start, start + span]), None).diff(dim=0)[0].squeeze(0) / span


def step_variances(vol: Term, times: Tensor, today: Tensor | None) -> Tensor:
    """Return the variance `(dates, 1 or assets)` up to each of `times` from the one before."""
    totals = accrued(vol, times, today, power=2)
    return torch.diff(totals, dim=0, prepend=torch.zeros_like(totals[:1]))


def step_deviations(vol: Term, times: Tensor, today: Tensor | None) -> Tensor:
    """Return the roots of `step_variances`. Where a curve has none but for rounding, they are 0
    and no gradient flows."""
    if isinstance(vol, Tensor):
        vol, spans = together(vol, intervals(times))
        return spans.sqrt()[:, None] * vol
    variances = step_variances(vol, times, today)
    rounding = _ROUNDING * torch.finfo(variances.dtype).eps * variances.detach().cumsum(0)
    return variances.clamp(min=1e-300).sqrt() * (variances > rounding + 1e-200)


def first_without_variance(vol: Term) -> float:
    """Return the time from which a curve in `vol` first has next to no forward variance, or
    infinity. A path moves with the root of that variance, whose slope is then unbounded."""
    first = math.inf
    for curve in curves_of(vol):
        times = fetch(curve.knots().detach()) if len(curve.knots()) else curve.times.new_ones(1)
        totals, spans = fetch(curve.integral(times, 2).detach()), intervals(times)
        flat = intervals(totals) / spans <= _LITTLE_VARIANCE * (totals / times).max()
        first = min([first, *(times - spans)[flat].tolist()])
    return first


def of_assets(term: Any, assets: tuple[int, ...]) -> Any:
    """Return the part of a tensor or a list of modules that belongs to these `assets`. What serves
    all of them is returned as it is, and what serves one has no axis."""
    if isinstance(term, nn.ModuleList):
        return nn.ModuleList(term[x] for x in assets) if assets[1:] else term[assets[0]]
    if isinstance(term, Tensor) and term.numel() > 1:
        return select(term, 0, list(assets)).squeeze(0)
    return term
