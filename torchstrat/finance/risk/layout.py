"""Which derivatives a run estimates, and how its outputs become Greeks by name."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchstrat.estimate import Estimate
from torchstrat.finance.market.dates import select
from torchstrat.finance.options.on_assets import Assets
from torchstrat.finance.plan import Plan
from torchstrat.finance.risk.risk_factors import Greek, RiskFactors, places_that_move
from torchstrat.runtime.devices import send


class GreekLayout:
    """A derivative in an asset that a price does not depend on is exactly 0.

    Args:
        assets: Those that each price depends on, if they are fewer than the plan's.

    Attributes:
        entries: Those of the `greeks` that some price depends on.
    """

    def __init__(
        self,
        plan: Plan,
        factors: RiskFactors,
        greeks: dict[str, Greek],
        assets: list[Assets] | None,
    ) -> None:
        self._shapes = {"price": (), **{name: greek.shape for name, greek in greeks.items()}}
        self._prices, whole = math.prod(plan.shape), plan.terms.whole
        entries = [entry for greek in greeks.values() for entry in greek.entries]
        seen: Sequence[Assets | None] = assets or [whole and whole[1]]
        places = {x: places_that_move(plan, factors, x) for x in set(seen)}
        rows = [[places[x].issuperset(entry) for x in seen] for entry in [(), *entries]]
        self._depends = torch.tensor(rows, device="cpu")
        self.entries = [entry for entry, row in zip(entries, rows[1:], strict=True) if any(row)]

    def by_name(self, estimate: Estimate, strict: bool) -> dict[str, Estimate]:
        """Return each Greek `(prices, ...)`. If `strict`, raise if one is not finite."""
        sizes = [math.prod(shape) for shape in self._shapes.values()]
        value, stderr = self._spread(estimate.value), self._spread(estimate.stderr)
        finite = (value.isfinite() & ~stderr.isnan()).flatten(1).all(1).cpu().split(sizes)
        fields = {"value": value, "stderr": stderr}
        if estimate.deviations is not None:
            fields["deviations"] = self._spread(estimate.deviations)
        parts, greeks = {name: x.split(sizes) for name, x in fields.items()}, {}
        for index, (name, shape) in enumerate(self._shapes.items()):
            if strict and not finite[index].all():
                raise ValueError(f"{name} is not finite at these parameters")
            own = {key: x[index].transpose(0, 1) for key, x in parts.items()}
            shaped: dict[str, Any] = {
                key: x.reshape(len(x), *shape, *x.shape[2:]) for key, x in own.items()
            }
            greeks[name] = dataclasses.replace(estimate, **shaped)
        return greeks

    def _spread(self, outputs: Tensor) -> Tensor:
        """Map `outputs` `(rows × prices, ...)` to `(1 + all the entries, prices, ...)`."""
        rows = outputs.unflatten(0, (-1, self._prices))[: 1 + len(self.entries)]
        if self._depends.all():
            return rows
        rows = select(rows, 0, (self._depends.any(1).cumsum(0) - 1).tolist())
        depends = send(self._depends, rows.device)
        return rows.where(depends.view(*depends.shape, *[1] * (rows.ndim - 2)), 0.0)
