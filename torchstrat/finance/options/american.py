"""Early exercise at any time."""

from collections.abc import Sequence

from torch import Tensor

from torchstrat.finance.market.capabilities import built_in, implements
from torchstrat.finance.market.dates import TOLERANCE, joined
from torchstrat.finance.market.grids import MovingNodes, Nodes, anchors_of
from torchstrat.finance.market.numbers import copied
from torchstrat.finance.options.base import Option
from torchstrat.finance.options.bermudan import Bermudan
from torchstrat.finance.options.protocols import Continuous

_DATES = 64  # on which a learned rule may exercise


@built_in
class American(Bermudan):
    """The right to take `option`'s payoff at any time, also just before a cash dividend.

    On one asset under `BlackScholes` or `LocalVol` it is priced by finite differences. Elsewhere it
    is a `Bermudan` on 64 dates, whose error bar reaches up to a bound on the American's price.

    Args:
        option: A `European`, `Basket` or `Rainbow`, or your own with one date.
    """

    def __init__(self, option: Option) -> None:
        super().__init__(option, _DATES)
        self._nodes: MovingNodes | None = None
        self._refinable = True
        if implements(option, Continuous) and not option.payoff_is_continuous():
            raise ValueError(
                "option cannot have a payoff that jumps, which is taken at the first touch of its "
                "strike; price that as the rebate of a continuous Barrier"
            )

    def times(self) -> Tensor:
        """Return today and the times `(dates,)` at which exercise is tried."""
        times = super().times()
        if self._nodes is not None:
            times = self._nodes(joined(self.maturity), self.schedule.today)
        return joined(times.new_zeros(1), times)

    def on_nodes(self, nodes: Nodes) -> "American | None":
        maturity = self.maturity.item()
        if not (self._refinable and maturity):
            return None
        found = copied(self)
        found._nodes = MovingNodes.up_to(maturity, nodes)
        return found

    def is_on_every_step(self) -> bool:
        return self._refinable and self._nodes is not None

    def on_fixed_dates(self, dividends: Sequence[float]) -> "American":
        maturity, found = self.maturity.item(), copied(self)
        if maturity:
            knots = [x - 4 * TOLERANCE * max(x, 1) for x in dividends]
            knots = [x for x in knots if 0 < x < maturity]
            ends = anchors_of(super().times().tolist(), knots)[1:]
            found._nodes = MovingNodes.up_to(maturity, Nodes(tuple(ends), tuple(knots)))
        found._refinable = False
        return found
