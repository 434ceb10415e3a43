"""The worst-of autocallable note."""

from typing import Any

import torch
from torch import Tensor

from torchstrat.finance.market.capabilities import built_in
from torchstrat.finance.market.dates import joined, same_time
from torchstrat.finance.market.numbers import hold, require
from torchstrat.finance.options.base import Option
from torchstrat.finance.options.envelope import FAR, envelope_mean, last_reaching, mass
from torchstrat.runtime.devices import cast
from torchstrat.sampling.normals import normal_cdf

_LEVELS = ("coupon_level", "knock_in", "call_level")


@built_in
class Autocall(Option):
    """A note on w, the least of price / `reference` over the assets.

    On each date, while it is alive, it pays `notional` × `coupon` if w ≥ `coupon_level`; and if
    w ≥ `call_level` it also pays `notional` and ends. If never called, it pays at maturity
    `notional` if w ≥ `knock_in`, and `notional` × w if not.

    Args:
        dates: A count n, for times T/n … T, or a list of times.
        reference: A number, or `(assets,)` prices.
    """

    reference: Tensor
    coupon: Tensor
    coupon_level: Tensor
    knock_in: Tensor
    call_level: Tensor
    notional: Tensor

    def __init__(
        self,
        maturity: Any,
        dates: Any,
        reference: Any,
        coupon: Any,
        coupon_level: Any,
        knock_in: Any,
        call_level: Any = 1,
        notional: Any = 100,
    ) -> None:
        super().__init__(maturity, dates)
        hold(self, "reference", reference, most_axes=1)
        values = coupon, notional, coupon_level, knock_in, call_level
        for name, value in zip(("coupon", "notional", *_LEVELS), values, strict=True):
            hold(self, name, value)
        Autocall.validate_terms(self)

    def times(self) -> Tensor:
        """Return the dates, and the maturity if they end before it."""
        dates = super().times()
        return joined(dates if self._ends_early else dates[:-1], self.maturity)

    def cash_flows(self, prices: Tensor) -> Tensor:
        """Map `prices` `(draws, dates, assets)` to payments `(draws, dates)`."""
        coupon_level, knock_in, call_level = (cast(getattr(self, x), prices) for x in _LEVELS)
        worst, count = (prices / cast(self.reference, prices)).amin(2), len(self.schedule)
        called = (worst[:, :count] >= call_level).to(prices.dtype)
        calls = called.cumsum(1)
        coupons = (worst[:, :count] >= coupon_level) * cast(self.coupon, prices)
        flows = torch.nn.functional.pad(
            (called + coupons) * (calls == called), (0, self._ends_early)
        )
        redeemed = torch.where(worst[:, -1] >= knock_in, 1.0, worst[:, -1]) * (calls[:, -1] == 0)
        flows = torch.cat([flows[:, :-1], flows[:, -1:] + redeemed[:, None]], 1)
        return flows * cast(self.notional, prices)

    def value_on_line(self, logs: Tensor, slopes: Tensor, discounts: Tensor) -> Tensor:
        coupon_level, knock_in, call_level = (cast(getattr(self, x), logs) for x in _LEVELS)
        logs, count = logs - cast(self.reference, logs).log().reshape(-1, 1), len(self.schedule)
        # The worst asset is above a level from where the last of them reaches it.
        calls, coupons = (
            last_reaching(logs[:count], slopes[:count], level)
            for level in (call_level, coupon_level)
        )
        # The note is alive for x below these: before each date, and after them all.
        alive = [torch.full_like(calls[0], FAR)]
        for call in calls:
            alive.append(alive[-1].minimum(call))
        chances = normal_cdf(torch.stack(alive))
        paid = (chances[:-1] - normal_cdf(coupons)).relu() * cast(self.coupon, logs)
        value = ((paid - chances.diff(dim=0)) * discounts[:count, None]).sum(0)
        safe = last_reaching(logs[-1], slopes[-1], knock_in).minimum(alive[-1])
        loss = envelope_mean(logs[-1], slopes[-1], False, -alive[0], safe)
        return (value + discounts[-1] * (mass(safe, alive[-1]) + loss)) * cast(self.notional, logs)

    def validate_terms(self) -> None:
        super().validate_terms()
        self.require_dates()
        require("reference", self.reference, 0, open_low=True)
        for name in ("coupon", "notional"):
            require(name, getattr(self, name))
        for name in _LEVELS:
            require(name, getattr(self, name), 0)
        self._ends_early = int(not same_time(super().times()[-1].item(), self.maturity.item()))

    def validate_assets(self, assets: int) -> None:
        if self.reference.ndim and len(self.reference) != assets:
            raise ValueError(
                f"reference must be a number or have one entry for each of the model's {assets} "
                f"assets, got {len(self.reference)}"
            )
