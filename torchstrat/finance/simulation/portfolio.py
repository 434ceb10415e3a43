"""A portfolio of calls that replicates a payoff, as in Breeden and Litzenberger (1978)."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchstrat.finance.market.dates import tail_sums
from torchstrat.finance.numerics import black
from torchstrat.runtime.devices import cast
from torchstrat.runtime.operations import smooth_op
from torchstrat.runtime.precision import matmul

_LEAST_PRICE = 1e-30  # a price can reach 0
_NUMBERS = 2**23  # that are held at once


class Portfolio(NamedTuple):
    """`cash` plus calls on some underlyings, all paid at maturity. Its tensors are on the host.

    Attributes:
        powers: `(underlyings, 1 + dates)`. An underlying is the product of today's price and the
            simulated ones, to these powers.
        strikes: `(underlyings, calls)`, increasing. Infinite ones only fill up a row.
        amounts: `(underlyings, calls, outputs)`.
        cash: `(outputs,)`.
    """

    powers: Tensor
    strikes: Tensor
    amounts: Tensor
    cash: Tensor

    def calls(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return each call's underlying and strike `(calls,)`, and `(calls, outputs)` amounts."""
        held = self.strikes.isfinite()
        return held.nonzero()[:, 0], self.strikes[held], self.amounts[held]

    def pick(self, chosen: Tensor) -> "Portfolio":
        """Return the part on the `chosen` underlyings, with all the cash."""
        return Portfolio(self.powers[chosen], self.strikes[chosen], self.amounts[chosen], self.cash)

    def tails(self) -> Tensor:
        """Return each underlying's power of the spot and of each period's growth, like `powers`."""
        return tail_sums(self.powers, 1)

    def edges(self, spot: Tensor) -> tuple[Tensor, Tensor]:
        """Return the log-strikes `(calls,)`, in units of their underlyings if prices stayed at the
        `spot`; and those units."""
        underlyings, strikes, _ = self.calls()
        logs = self.tails()[underlyings, 0] * spot.log()
        return strikes.log() - logs, logs.exp()

    def paid(self, today: Tensor, prices: Tensor) -> Tensor:
        """Map the price `today` and the simulated `prices` `(draws, dates)` to the payments
        `(draws, outputs)`."""
        powers = self.powers[:, 1:]
        if self.powers[:, 0].any():  # only then do the payments have kinks in the spot itself
            today = cast(today, prices).reshape(1, 1).expand(len(prices), 1)
            powers, prices = self.powers, torch.cat([today, prices], 1)
        logs = matmul(cast(powers, prices), prices.clamp(min=_LEAST_PRICE).log().T)
        return self.summed(logs.exp()) + cast(self.cash, logs)

    def on_line(self, spot: Tensor, logs: Tensor, slopes: Tensor) -> Tensor:
        """Return the mean payments `(draws, outputs)` over a standard normal x, for log-returns
        of `logs` + `slopes` x, each `(dates, draws)`. No underlying may hold today's price."""
        underlyings, strikes, amounts = self.calls()
        powers = cast(self.powers[underlyings, 1:], logs)
        variances = matmul(powers, slopes).square()
        forwards = matmul(powers, logs + cast(spot, logs).log()) + variances / 2
        payout = black.Payout(cast(strikes, logs)[:, None], 1.0, False)
        calls = black.worth(black.parts(forwards, variances, payout), payout)
        return matmul(calls.T, cast(amounts, logs), plus=cast(self.cash, logs))

    def summed(self, levels: Tensor) -> Tensor:
        """Map `levels` `(underlyings, draws)` to the calls' payments `(draws, outputs)`."""
        paid = self.amounts * self.strikes.nan_to_num(posinf=0.0)[:, :, None]
        lines = torch.cat([self.amounts, -paid], 2).cumsum(1)
        lines = torch.nn.functional.pad(lines, (0, 0, 1, 0))
        size = max(_NUMBERS // (levels.shape[1] * lines.shape[2]), 1)
        parts = (cast(x, levels).split(size) for x in (self.strikes, lines, levels))
        return sum(x.sum(0) for x in map(_broken_lines, *parts))  # type: ignore[return-value]


@smooth_op  # it has kinks but no jumps, and the clamp of the prices has already shown kinks
def _broken_lines(knots: Tensor, lines: Tensor, levels: Tensor) -> Tensor:
    """Each of the `lines` `(underlyings, knots + 1, 2 outputs)` holds slopes and intercepts."""
    pieces = torch.searchsorted(knots, levels.detach().contiguous())
    slopes, intercepts = lines.gather(1, pieces[:, :, None].expand(-1, -1, lines.shape[2])).chunk(
        2, 2
    )
    return torch.addcmul(intercepts, slopes, levels[:, :, None])
