"""Lists of options and of models: their checks, and the layout of their results."""

from typing import Any

import torch
from torch import Tensor

from torchstrat.estimate import Estimate
from torchstrat.finance.running.grouping import Grouping
from torchstrat.finance.running.lists import Lists
from torchstrat.integration.settings import Settings
from torchstrat.runtime.devices import send
from torchstrat.runtime.precision import plain_mode
from torchstrat.runtime.propagation import padded
from torchstrat.runtime.transforms import outside_transforms

_SHORT_RUN = 2**12  # evaluations, up to which fixed costs would outweigh the paths


class Book(Lists):
    """Checks every trade and every model, and then groups them, before any work is done.

    Args:
        warm: Whether a price has a warm start; None for Greeks.

    Attributes:
        hurried: The call is a step of a training loop, or as short as one.
    """

    def __init__(
        self, options: Any, models: Any, arguments: dict[str, Any], warm: bool | None = None
    ) -> None:
        super().__init__(options, models)
        with outside_transforms():
            self.settings = Settings(arguments, [*self.models, *self.options])
        self.hurried = warm is not None and (warm or self.settings.goal.evaluations <= _SHORT_RUN)
        with plain_mode(self.settings.like.device):
            self.validate()
            grouping = Grouping(self.options, self.models, self.settings, self.naming)
            self.groups = grouping.groups(self.hurried, greeks=warm is None)
        self.settings.progress.runs = self._drawn_from(0)

    def runs_from(self, index: int) -> int:
        """Return how many of the groups from `index` on need draws, if the time must be shared."""
        return self._drawn_from(index) if self.settings.goal.timed else 1

    def _drawn_from(self, index: int) -> int:
        return max(sum(not group.plans[0].engine.exact for group in self.groups[index:]), 1)

    def assembled(self, parts: list[list[Estimate]]) -> Estimate:
        """Join the estimates of each group and scenario, each `(its outputs, ...)`, into one."""
        flat = [part for row in parts for part in row]
        fields = [
            [[getattr(x, name) for x in row] for row in parts] for name in ("value", "stderr")
        ]
        value, stderr = (self._laid_out(field) for field in fields)
        return Estimate(
            value,
            stderr,
            evaluations=max(x.evaluations for x in flat),
            converged=all(x.converged for x in flat),
            method=", ".join(dict.fromkeys(x.method for x in flat)),
            dof=min(x.dof for x in flat),
            deviations=self._deviations(parts),
        )

    def _deviations(self, parts: list[list[Estimate]]) -> Tensor | None:
        """Runs have the same seed, so any draws that they share lie in the same replicate."""
        given = [x.deviations for row in parts for x in row if x.deviations is not None]
        if not given:
            return None
        count = max(x.shape[-1] for x in given)

        def own(x: Estimate) -> Tensor:
            none = given[0].new_zeros(*x.value.shape, 0)
            return padded(none if x.deviations is None else x.deviations, count)

        return self._laid_out([list(map(own, row)) for row in parts])

    def _laid_out(self, parts: list[list[Tensor]]) -> Tensor:
        if len({x.shape[1:] for row in parts for x in row}) > 1:
            raise ValueError("the models must have the same numbers of assets and of pillars")
        rows = [torch.stack(row) if len(row) > 1 else row[0][None] for row in parts]
        whole = rows[0] if len(rows) == 1 else torch.cat(rows, 1)
        if self.many_trades:
            owners = [x for group in self.groups for x in group.owners]
            order = torch.tensor(owners, device="cpu").argsort(stable=True)
            whole = whole.index_select(1, send(order, whole.device))
        elif not self.groups[0].has_axis:
            whole = whole[:, 0]
        return whole if self.many_models else whole[0]
