"""Closed forms for one lognormal asset: geometric averages, and continuous barriers."""

import torch
from torch import Tensor

from torchstrat.finance.engines import black
from torchstrat.finance.engines.base import Exact
from torchstrat.finance.engines.simulation import Simulation
from torchstrat.finance.engines.terms import Terms
from torchstrat.finance.market.capabilities import implements
from torchstrat.finance.models.base import prices_today
from torchstrat.finance.options.protocols import Average, Averaged, Knock
from torchstrat.runtime.devices import fetch
from torchstrat.sampling.normals import normal_cdf

_MOST_EXPONENT = 300.0  # of a reflection's weight, which a tiny vol sends out of range


def average_of(terms: Terms) -> Average | None:
    """Return the option's average, if it has one."""
    return terms.option.average_terms() if implements(terms.option, Averaged) else None


class OneAsset(Exact):
    """An exact engine for one lognormal asset."""

    def __init__(self, terms: Terms, simulation: Simulation) -> None:
        super().__init__(terms)
        self.simulation = simulation

    @staticmethod
    def serves(simulation: Simulation, terms: Terms) -> bool:
        """Say whether the model is of that kind, and every step has some variance."""
        log_returns = simulation.log_returns(terms) if terms.model.assets == 1 else None
        return log_returns is not None and bool((log_returns.deviations > 0).all())

    def market(self, terms: Terms) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return the log of the spot `()`; the means and variances `(dates,)` of the increments of
        the log-price; and the discount `()` of the maturity."""
        log_returns = self.simulation.log_returns(terms)
        assert log_returns is not None
        means = fetch(log_returns.means()[:, 0])
        discount = fetch(terms.discount())
        steps = (
            torch.diff(means, prepend=means.new_zeros(1)),
            fetch(log_returns.step_variances()[:, 0]),
        )
        return fetch(terms.model.spot).log().reshape(()), *steps, discount

    def average(self, terms: Terms) -> tuple[Average, black.Payout]:
        """Return the option's average, and what it pays with its strikes as `(strikes,)`."""
        average = average_of(terms)
        assert average is not None
        side = average.sides() if isinstance(average.put, Tensor) else 1.0 - 2 * average.put
        return average, black.Payout(fetch(average.strike).reshape(-1), side, average.digital)


def pays_on_last_price(simulation: Simulation, terms: Terms, average: Average) -> bool:
    """Say whether `average` is just the price on the last date."""
    single = [simulation.places[place] for place in average.places] == [simulation.dates]
    # A basket's weight may be 1, and still be differentiated.
    weighted = terms.option.barrier_weights() is not None
    plain = single and not isinstance(average.known, Tensor) and not weighted
    return plain and average.weights.flatten().tolist() == [1]


def touched_today(knock: Knock, spot: Tensor) -> bool:
    """Say whether today's price is at or past the barrier."""
    return spot.item() >= knock.level.item() if knock.up else spot.item() <= knock.level.item()


class GeometricFormula(OneAsset):
    """A geometric average is itself lognormal."""

    exact = "closed form"

    @classmethod
    def of(cls, terms: Terms, simulation: Simulation, like: Tensor) -> "GeometricFormula | None":
        average = average_of(terms)
        if average is None or average.knocks or not average.geometric:
            return None
        log_returns = simulation.log_returns(terms)
        if log_returns is None or terms.model.assets > 1 or not log_returns.deviations.any():
            return None
        return cls(terms, simulation)

    def rows(self, terms: Terms) -> Tensor:
        (start, means, variances, discount), (average, payout) = (
            self.market(terms),
            self.average(terms),
        )
        weights = fetch(average.weights[:, 0])
        places = torch.tensor(
            [self.simulation.places[place] for place in average.places], device="cpu"
        )
        tails = (
            weights.new_zeros(len(means) + 1)
            .index_add(0, places, weights)
            .flip(0)
            .cumsum(0)
            .flip(0)
        )
        known = fetch(average.known) if isinstance(average.known, Tensor) else average.known
        variance = tails[1:].square() @ variances
        found = black.parts(
            known + tails[0] * start + tails[1:] @ means + variance / 2, variance, payout
        )
        if terms is self.terms:
            self.magnitude = 2 * discount * black.cancelling(found, variance, payout)
        return (discount * black.worth(found, payout)).reshape(1, *average.strike.shape)


class ReflectionFormula(OneAsset):
    """One continuous barrier under flat rates and vol, by the method of images."""

    exact = "closed form"

    @classmethod
    def of(cls, terms: Terms, simulation: Simulation, like: Tensor) -> "ReflectionFormula | None":
        average = average_of(terms) if simulation.bridged and simulation.dates == 1 else None
        if (
            average is None
            or len(average.knocks) != 1
            or not pays_on_last_price(simulation, terms, average)
        ):
            return None
        if not cls.serves(simulation, terms):
            return None
        self, knock = cls(terms, simulation), average.knocks[0]
        start, mean, variance, discount = self.market(terms)
        speed = mean.square() - 2 * discount.log() * variance
        gap = (fetch(knock.level).log() - start).abs()
        if gap * (mean.abs() + speed.abs().sqrt()) > _MOST_EXPONENT * variance:
            return None
        return self if speed > 1e-8 * variance or knock.rebate is None or not knock.out else None

    def rows(self, terms: Terms) -> Tensor:
        (start, mean, variance, discount), (average, payout) = (
            self.market(terms),
            self.average(terms),
        )
        (knock,), forward = average.knocks, start + mean + variance / 2
        wall, far = fetch(knock.level).log().reshape(()), black.UNBOUNDED
        rebate = 0.0 if knock.rebate is None else fetch(knock.rebate)
        whole = black.parts(forward, variance, payout)
        if touched_today(knock, self.terms.model.spot):
            value = (
                0 * whole.chance + rebate if knock.out else discount * black.worth(whole, payout)
            )
            found = whole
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
            found = black.Parts(*(x + weight * y for x, y in zip(direct, mirrored, strict=True)))
            if knock.rebate is not None:
                side = 1 if knock.up else -1
                value = value + rebate * _rebate(
                    knock.out, side * gap, side * mean, variance, discount
                )
        if terms is self.terms:
            self.magnitude = 16 * (
                discount * black.cancelling(found, variance, payout) + value.abs()
            )
        return value.reshape(1, *average.strike.shape)

    def require_derivatives(self) -> None:
        require_off_barriers(self.simulation, self.terms)


def require_off_barriers(simulation: Simulation, terms: Terms) -> None:
    """Raise if today's price sits on a barrier that is monitored today."""
    average = average_of(terms)
    for knock in average.knocks if average else ():
        if knock.places is None or any(simulation.places[place] == 0 for place in knock.places):
            weights, spot = terms.option.barrier_weights(), fetch(prices_today(terms.model))
            if (spot if weights is None else fetch(weights) * spot).sum() == fetch(knock.level):
                raise ValueError(
                    "the spot is on a barrier monitored today, where the price has no derivative"
                )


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
