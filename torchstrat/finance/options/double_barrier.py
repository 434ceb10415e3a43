"""Two barriers around any option."""

from typing import Any

from torch import Tensor

from torchstrat.finance.market.numbers import hold, require
from torchstrat.finance.market.own_code import built_in
from torchstrat.finance.market.rows import validated
from torchstrat.finance.options.barrier import Barrier
from torchstrat.finance.options.base import Option
from torchstrat.finance.options.structure import Average
from torchstrat.runtime import checks


@built_in
class DoubleBarrier(Barrier):
    """Pays `option` only if the underlying does (in) or does not (out) reach either level.

    Args:
        option, monitoring, rebate: As for `Barrier`. The rebate is paid once.
        lower, upper: Numbers.
        kind: `"out"` or `"in"`.
    """

    lower: Tensor
    upper: Tensor

    def __init__(
        self, option: Option, lower: Any, upper: Any, kind: str, monitoring: Any, rebate: Any = 0
    ) -> None:
        self._hold_terms(option, monitoring, rebate)
        self.kind = checks.choice("kind", kind, ("out", "in"))
        hold(self, "lower", lower)
        hold(self, "upper", upper)
        validated(self, DoubleBarrier.validate_terms)

    def average_terms(self) -> Average | None:
        """Two nested knock-outs are the same trade, but two knock-ins or two rebates are not."""
        return super().average_terms() if self.kind == "out" and self.rebate is None else None

    def _levels(self) -> tuple[Tensor | None, Tensor | None]:
        return self.lower, self.upper

    def _validate_levels(self) -> None:
        require("lower", self.lower, *([0] if self.continuous else []), open_low=True)
        require("upper", self.upper)
        lower, upper = self.lower.item(), self.upper.item()
        if lower >= upper:
            raise ValueError(f"lower must be below upper, got lower={lower:g} and upper={upper:g}")
