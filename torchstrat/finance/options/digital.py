"""The cash-or-nothing call and put."""

from typing import Any

from torchstrat.finance.market.own_code import built_in
from torchstrat.finance.options.struck import Struck
from torchstrat.finance.options.structure import Average, Vanilla


@built_in
class Digital(Struck):
    """Pays 1 if S_T is above `strike`, or below it if `put`. `strike` may be `(strikes,)`."""

    def __init__(self, strike: Any, maturity: Any, put: bool = False) -> None:
        super().__init__(strike, maturity, 1, put)

    def vanilla_terms(self) -> Vanilla:
        return Vanilla(self.strike, self.put, digital=True)

    def _average(self) -> Average:
        return super()._average()._replace(digital=True)
