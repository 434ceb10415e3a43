"""What is known of a price with early exercise, besides its own draws."""

from typing import NamedTuple

from torchstrat.adjustment import Adjustment
from torchstrat.estimate import Estimate
from torchstrat.finance.exercise.duality import Gap
from torchstrat.finance.exercise.training import Learned
from torchstrat.runtime.devices import cast

_PLAINLY = 3  # standard errors
_RULE = "the learned exercise rule may be further than that from the best one"


class Exercise(NamedTuple):
    """What is known of a trade with early exercise before its run.

    Attributes:
        lower_bound: A price that its own cannot be below.
        learned: The rules, and how they were learned: for each level, or once for all.
        gap: How far `(prices,)` the best rules may lie above those.
    """

    lower_bound: Estimate | None = None
    learned: tuple[Learned, ...] = ()
    gap: Gap | None = None

    def on(self, level: int) -> Learned | None:
        """Return what has been learned for this `level`."""
        return self.learned[min(level, len(self.learned) - 1)] if self.learned else None

    def gap_adjustment(self) -> Adjustment | None:
        """The best rule's price lies within the gap above the learned one's, and usually in the
        lower half. The 95% interval then reaches up to the dual bound."""
        if self.gap is None:
            return None
        third = self.gap.value / 3
        return Adjustment.of(third.hypot(self.gap.stderr).hypot(self.gap.unseen), third, _RULE)

    def bounded(self, estimate: Estimate) -> Estimate:
        """Raise the prices, which are the first outputs, to the lower bound, whose own error then
        counts too. A bound that is the noisier of the two must lie plainly above, and as it may
        have missed a rare loss, the interval then holds both. Then allow for the gap's share of
        each price."""
        if self.lower_bound is not None:
            bound = self.lower_bound
            least, error = (cast(x, estimate.value).flatten() for x in (bound.value, bound.stderr))
            prices, errors = estimate.value[: len(least)], estimate.stderr[: len(least)]
            raised = least - _PLAINLY * error * (error > errors) > prices
            excess = (error.square() - errors.square()).relu().sqrt()
            rises = (least - prices).where(raised, 0.0)
            excess = excess.hypot(rises / 2 * (error > errors))
            estimate = Adjustment.of(excess.where(raised, 0.0), rises).applied(estimate)
        if self.gap is None:
            return estimate
        shares = cast(self.gap.share / 2, estimate.value)
        return Adjustment.of(shares * estimate.value[: len(shares)]).applied(estimate)
