"""A closed form for one continuous barrier on one lognormal asset."""

from torch import Tensor

from torchstrat.finance.engines.base import Engine, Solution, require_off_barriers
from torchstrat.finance.engines.one_asset import (
    NOT_LOGNORMAL,
    OneAsset,
    barrier_terms,
    touched_today,
)
from torchstrat.finance.numerics import black
from torchstrat.finance.simulation.simulation import Simulation
from torchstrat.finance.simulation.terms import Terms
from torchstrat.runtime.devices import fetch
from torchstrat.sampling.normals import normal_cdf

_MOST_EXPONENT = 300.0  # of a reflection's weight, which a tiny vol sends out of range


class ReflectionFormula(OneAsset):
    """One continuous barrier under flat rates and vol, by the method of images."""

    exact, takes_batches = "closed form", True

    @classmethod
    def of(cls, terms: Terms, simulation: Simulation, like: Tensor) -> Engine | str:
        bridged = simulation.bridged and simulation.dates == 1
        if not (bridged and (average := barrier_terms(simulation, terms))) or average.knocks[1:]:
            return "the payoff is not one price behind one continuous barrier, on flat curves"
        if not cls.serves(simulation, terms):
            return NOT_LOGNORMAL
        self = cls(terms, simulation, like)
        overflows, lacks_rebate = self.regime(terms)
        if overflows:
            return "the vol is so small that the image's weight would overflow"
        return "the rate is too far below 0 for the rebate's formula" if lacks_rebate else self

    def regime(self, terms: Terms) -> list[Tensor]:
        (start, mean, variance, discount), knock = self.market(terms), terms.average().knocks[0]
        speed = mean.square() - 2 * discount.log() * variance
        gap = (fetch(knock.level).log() - start).abs()
        overflows = gap * (mean.abs() + speed.abs().sqrt()) > _MOST_EXPONENT * variance
        return [overflows, ~(speed > 1e-8 * variance) & (knock.rebate is not None and knock.out)]

    def solve(self, terms: Terms) -> Solution:
        start, mean, variance, discount = self.market(terms)
        average, payout = self.average(terms)
        (knock,), forward = average.knocks, start + mean + variance / 2
        wall, far = fetch(knock.level).log().reshape(()), black.UNBOUNDED
        rebate = 0.0 if knock.rebate is None else fetch(knock.rebate)
        whole = black.parts(forward, variance, payout)
        if touched_today(self.terms.average().knocks[0], self.terms.model.spot):
            value = (
                0 * whole.chance + rebate if knock.out else discount * black.worth(whole, payout)
            )
            parts = whole
        else:
            gap = wall - start
            alive, gone = ((-far, wall), (wall, far))[:: 1 if knock.up else -1]
            weight = (2 * mean * gap / variance).exp()
            mirrored = black.parts(forward + 2 * gap, variance, payout, *alive)
            direct = black.parts(forward, variance, payout, *(alive if knock.out else gone))
            sign = -1 if knock.out else 1
            value = discount * (
                black.worth(direct, payout) + sign * weight * black.worth(mirrored, payout)
            )
            parts = black.Parts(*(x + weight * y for x, y in zip(direct, mirrored, strict=True)))
            if knock.rebate is not None:
                side = 1 if knock.up else -1
                value = value + rebate * _rebate(
                    knock.out, side * gap, side * mean, variance, discount
                )
        magnitude = 16 * (discount * black.cancelling(parts, variance, payout) + value.abs())
        return Solution(value.reshape(1, *average.strike.shape), magnitude)

    def require_derivatives(self) -> None:
        require_off_barriers(self.simulation, self.terms)


def _rebate(out: bool, gap: Tensor, mean: Tensor, variance: Tensor, discount: Tensor) -> Tensor:
    """Return the value of 1 paid at the touch of a barrier `gap` above, or else at maturity."""
    deviation = variance.sqrt()
    if not out:
        mirrored = (2 * mean * gap / variance).exp() * normal_cdf((-gap - mean) / deviation)
        return discount * (normal_cdf((gap - mean) / deviation) - mirrored)
    speed = (mean.square() - 2 * discount.log() * variance).sqrt()
    early, late = (
        (gap * (mean + x) / variance).exp() * normal_cdf((-gap - x) / deviation)
        for x in (-speed, speed)
    )
    return early + late
