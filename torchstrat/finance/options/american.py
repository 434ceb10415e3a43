"""Early exercise at any time."""

from torch import Tensor

from torchstrat.finance.market.dates import joined
from torchstrat.finance.market.grids import Nodes
from torchstrat.finance.market.numbers import copied
from torchstrat.finance.market.own_code import built_in
from torchstrat.finance.market.rows import read_first
from torchstrat.finance.options.base import Option
from torchstrat.finance.options.bermudan import Bermudan
from torchstrat.finance.options.structure import structure_of

_DATES = 64  # of a `Payoff`, whose grid is fixed


@built_in
class American(Bermudan):
    """The right to take `option`'s payoff at any time, also just before a cash dividend.

    On one asset it is priced by finite differences, with jumps and a stochastic volatility too.
    Elsewhere, Bermudans on more and more dates are extrapolated. A model's `steps` have no effect.

    Args:
        option: A `European`, `Basket` or `Rainbow`, or your own with one date.
    """

    any_time = True

    def __init__(self, option: Option) -> None:
        super().__init__(option, _DATES)
        if read_first(option, lambda x: structure_of(x).payoff_is_continuous()) is False:
            raise ValueError(
                "option cannot have a payoff that jumps, which is taken at the first touch of its "
                "strike; price that as the rebate of a continuous Barrier"
            )

    def times(self) -> Tensor:
        """Return the times `(dates,)` at which exercise is tried."""
        if self._nodes is None:
            return joined(self.maturity.new_zeros(1), super().times())
        # Today is their limit. As a date, it would give every grid a kink near the boundary.
        return self._nodes(joined(self.maturity), self.schedule.today)

    def on_nodes(self, nodes: Nodes) -> "American | None":
        maturity = self.maturity.item()
        if not maturity:
            return None
        return copied(self).take_nodes(maturity, nodes)
