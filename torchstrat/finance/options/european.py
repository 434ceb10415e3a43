"""The European call and put."""

from typing import Any

from torchstrat.finance.market.own_code import built_in
from torchstrat.finance.options.struck import Struck
from torchstrat.finance.options.structure import Vanilla


@built_in
class European(Struck):
    """Pays max(S_T - strike, 0), or the reverse if `put`. `strike` may be `(strikes,)`."""

    def __init__(self, strike: Any, maturity: Any, put: bool = False) -> None:
        super().__init__(strike, maturity, 1, put)

    def vanilla_terms(self) -> Vanilla:
        return Vanilla(self.strike, self.put, digital=False)
