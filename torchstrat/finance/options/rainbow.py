"""Options on the best or the worst of several assets."""

from typing import Any

import torch
from torch import Tensor

from torchstrat.finance.market.numbers import flag, hold
from torchstrat.finance.market.own_code import built_in
from torchstrat.finance.market.rows import validated
from torchstrat.finance.numerics.envelope import FAR, envelope_mean, reaching
from torchstrat.finance.options.base import Option
from torchstrat.finance.options.struck import excess_over, require_strikes
from torchstrat.finance.options.structure import Structure
from torchstrat.runtime import checks
from torchstrat.runtime.devices import cast
from torchstrat.sampling.normals import normal_cdf


@built_in
class Rainbow(Option, Structure):
    """A call or put on the best or the worst price at `maturity`.

    Args:
        strike: A number or `(strikes,)`.
        kind: `"best"` or `"worst"`.
    """

    strike: Tensor

    def __init__(self, strike: Any, maturity: Any, kind: str, put: bool = False) -> None:
        super().__init__(maturity)
        hold(self, "strike", strike, most_axes=1)
        self.kind, self.put = checks.choice("kind", kind, ("best", "worst")), flag("put", put)
        validated(self, Rainbow.validate_terms)

    def forward(self, prices: Tensor) -> Tensor:
        """Map `prices` `(draws, 1, assets)` to payoffs, `(draws,)` or `(draws, strikes)`."""
        level = prices[:, 0].amax(1) if self.kind == "best" else prices[:, 0].amin(1)
        return excess_over(level, self.strike, self.put).relu()

    def value_on_line(self, logs: Tensor, slopes: Tensor, discounts: Tensor) -> Tensor:
        best, strike = self.kind == "best", cast(self.strike, logs).reshape(-1, 1)
        roots = reaching(logs, slopes, strike[:, None])
        root = roots.amin(1) if best else roots.amax(1)
        side = -1 if self.put else 1
        limits = (
            (torch.full_like(root, -FAR), root) if self.put else (root, torch.full_like(root, FAR))
        )
        level = envelope_mean(logs[0], slopes[0], best, *limits)
        value = side * discounts[-1] * (level - strike * normal_cdf(-side * root))
        return value.T if self.strike.ndim else value[0]

    def payoff_is_continuous(self) -> bool:
        return True

    def validate_terms(self) -> None:
        super().validate_terms()
        require_strikes(self.strike)
