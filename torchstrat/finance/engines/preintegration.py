"""An option on an average, with one normal integrated out in closed form.

Along a direction on which every price rises, the average is Σ aₖ exp(lₖ + cₖx) and crosses the
strike once. Each barrier keeps a half-line of x. What is left is a sum of normal CDFs, which has
less variance than the payoff and no jumps, so autograd's first derivatives are right.
"""

import copy
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchstrat.finance.engines.base import Engine, require_off_barriers
from torchstrat.finance.engines.conditional import NO_DIRECTION, ConditionalEngine, workbench
from torchstrat.finance.market.dates import select
from torchstrat.finance.models.base import prices_today
from torchstrat.finance.numerics.paying_range import (
    barrier_edge,
    paying_range,
    released,
    twice_chance,
)
from torchstrat.finance.numerics.root_finding import Series, newton, reach, root
from torchstrat.finance.options.structure import Average
from torchstrat.finance.simulation.conditioning import conditioning_along
from torchstrat.finance.simulation.simulation import Simulation
from torchstrat.finance.simulation.terms import Terms
from torchstrat.runtime.devices import cast, fetch, together
from torchstrat.runtime.hints import Function, Hinted
from torchstrat.runtime.precision import matmul
from torchstrat.runtime.transforms import anywhere, has_graph
from torchstrat.sampling.normals import normal_cdf, normal_pdf

_AIMS = 3  # iterations of turning the direction towards the average's gradient on the strike
_AIMED = 0.01  # the change in the terms' shares at which the turning stops
_WILD = 0.25  # a term's variance given x, past which it must cancel before it is summed
_COPIES = 4  # of the terms, that each strike holds at once


class Sum(NamedTuple):
    """The average less the strike is Σ `amounts` exp(log-returns) - `levels`. For a geometric
    average there is one amount, and `powers` `(1, terms)` first combines the log-returns."""

    amounts: Tensor
    levels: Tensor
    powers: Tensor | None

    def to(self, like: Tensor) -> "Sum":
        """Return these numbers like `like`."""
        powers = None if self.powers is None else cast(self.powers, like)
        return Sum(cast(self.amounts, like), cast(self.levels, like), powers)


class Preintegration(ConditionalEngine):
    """Maps normals to the price given all but one of their directions.

    Attributes:
        rows: The simulated date of each fixing after today.
        side: 1 for a call and -1 for a put, `(strikes or 1, 1)`.
        start: The roots `(strikes, 1)` at the origin.
        control: Coefficients `(strikes, terms, 1)` of the terms as control variates, or None.
        within_reach: The roots are near enough for a series to find them.
    """

    def __init__(
        self, terms: Terms, simulation: Simulation, like: Tensor, average: Average
    ) -> None:
        super().__init__(terms, simulation, like)
        places = [simulation.places[place] for place in average.places]
        self._today = [index for index, place in enumerate(places) if not place]
        self._later = [index for index, place in enumerate(places) if place]
        self.rows = [place - 1 for place in places if place]
        self._watched = [
            [simulation.places[x] for x in knock.places or ()] for knock in average.knocks
        ]
        self.mixed = bool((average.weights < 0).any())
        self.side, self.shape = average.sides()[:, None], tuple(average.strike.shape)
        self.control: Tensor | None = None
        self._wild = False

    @classmethod
    def of(cls, terms: Terms, simulation: Simulation, like: Tensor) -> Engine | str:
        average = None if simulation.bridged else terms.structure.average_terms()
        if average is None or any(knock.rebate is not None for knock in average.knocks):
            return "the payoff is not an average on dates, with no rebate"
        self = cls(terms, simulation, like, average)
        if not self.rows or not self._aim(average):
            return NO_DIRECTION
        # The limits of x may switch between dates, a kink that autograd's gamma would miss.
        dates = {place for places in self._watched for place in places if place}
        one_date = len(dates | ({self.rows[0] + 1} if average.digital else set())) <= 1
        self.smooth_in_spot = one_date and self.conditioning.scales_with_spot
        self.smooth = self.smooth_in_spot and terms.traits.smooth
        self.settle()
        return self

    def with_hints(self) -> Hinted:
        hints, terms = super().with_hints(), len(self.rows) * self.terms.model.assets
        footprint = hints.footprint + _COPIES * terms * len(self.start)
        return replace(
            hints,
            footprint=footprint,
            rows=hints.rows and min(hints.rows, max(2**25 // footprint, 256)),
        )

    @torch.no_grad()
    def retuned(self, terms: Terms) -> Engine:
        twin, like = copy.copy(self), workbench(terms, self.like)
        twin.within_reach = False  # the series works in place, which `torch.vmap` cannot
        if not self._shared:  # with no control, a first guess matters too little for a further path
            return twin
        whole = self.sum_of(terms, terms.average()).to(like)
        centre = self.conditioning.split(terms, like)(like.new_zeros(1, self.dim))
        logs, slopes = self.averaged(whole, *centre)
        twin.start = fetch(
            root(whole.amounts, logs, slopes, whole.levels, 0 * whole.levels, self.mixed)
        )
        twin._tune(terms, whole, fetch(slopes))
        return twin

    def require_derivatives(self) -> None:
        require_off_barriers(self.simulation, self.terms)

    def sum_of(self, terms: Terms, average: Average) -> Sum:
        """Return the average in terms of the log-returns, where its numbers are."""
        history = average.known if isinstance(average.known, Tensor) else None
        weights, spot, strikes = together(
            average.weights, prices_today(terms.model), average.strike
        )
        past = average.known if history is None else cast(history, spot)
        strikes, later = strikes.reshape(-1, 1), select(weights, 0, self._later)
        if average.geometric:
            return Sum(
                (past + weights.sum() * spot.log()).exp().reshape(1), strikes, later.reshape(1, -1)
            )
        fixed = past + (select(weights, 0, self._today) * spot).sum()
        return Sum((later * spot).flatten(), strikes - fixed, None)

    def averaged(self, whole: Sum, logs: Tensor, slopes: Tensor) -> tuple[Tensor, Tensor]:
        """Return the logs and slopes of the terms of the average, `(terms, draws or 1)`."""
        logs, slopes = (select(x, 0, self.rows).flatten(0, 1) for x in (logs, slopes))
        if whole.powers is None:
            return logs, slopes
        return matmul(whole.powers, logs), matmul(whole.powers, slopes)

    def solver(self, whole: Sum, like: Tensor) -> "Solver":
        """Return what finds the x at which the average meets each strike."""
        quick = self._shared and not self.mixed and self.within_reach
        return Solver(whole.to(like), cast(self.start, like), self.mixed, quick)

    def pricer(self, terms: Terms, like: Tensor, transform: Function | None = None) -> Function:
        average, option, model = terms.average(), terms.option, terms.model
        split, whole = self.conditioning.split(terms, like, transform), self.sum_of(terms, average)
        solve, side = self.solver(whole, like), cast(self.side, like)
        discount = cast(terms.discount(), whole.amounts)
        amounts, levels = discount * whole.amounts[None], cast(discount * whole.levels, like)
        weights, watched = option.barrier_weights(), cast(prices_today(model), like).reshape(-1)
        watched = (
            watched if weights is None or not average.knocks else watched * cast(weights, like)
        )
        control = control_mean = None
        if self.control is not None:
            log_returns = self.simulation.log_returns(terms)
            assert log_returns is not None
            control = cast(self.control[:, :, 0], amounts) * amounts
            control_mean = cast(
                control
                @ cast(select(log_returns.carry, 0, self.rows), control).exp().reshape(-1, 1),
                like,
            )
            control = cast(2 * self.control if self._wild else control, like)
        amounts, discount = cast(amounts / 2, like), cast(discount, like)

        def price(normals: Tensor) -> Tensor:
            paths, tilts = split(normals)
            logs, slopes = self.averaged(solve.whole, paths, tilts)
            edges = [
                (x.up == x.out, barrier_edge(x.level, x.up, at, watched, paths, tilts, self.mixed))
                for x, at in zip(average.knocks, self._watched, strict=True)
            ]
            shared = slopes.shape[1] == 1 and len(logs) > 1
            growth = (logs if shared else torch.addcmul(logs, slopes, slopes, value=0.5)).exp()
            near, far = paying_range(solve(logs, slopes, growth), average.put is True, edges)
            twice = twice_chance(near, far, side)
            if average.digital:
                value = twice * (discount / 2)
            else:
                # With one slope for all draws, its factor goes on the amounts instead.
                factors = (slopes.T.square() / 2).exp() if shared else 1.0
                parts = twice_chance(
                    near[:, None], None if far is None else far[:, None], side[:, None], slopes
                )
                if self._wild and control is not None:
                    parts = parts - control
                parts = parts * growth if has_graph(parts, growth) else parts.mul_(growth)
                value = torch.addcmul(
                    matmul(amounts * factors, parts)[:, 0], levels, twice, value=-0.5
                )
                if control is not None and control_mean is not None:
                    value = value + (
                        control_mean
                        if self._wild
                        else matmul(control * -factors, growth, plus=control_mean)
                    )
                value = value if average.put is False else value * side
            if (portfolio := self.simulation.control) is not None:
                hedge = portfolio.on_line(prices_today(model), paths[:, 0], tilts[:, 0])
                value = value - discount * hedge.T
            return self.simulation.weighted(terms, normals, value.T if self.shape else value[0])

        return price

    def _aim(self, average: Average) -> bool:
        """Choose the direction: the average's gradient at the likeliest point on the strike."""
        simulation, terms, like = self.simulation, self.terms, workbench(self.terms, self.like)
        whole = self.sum_of(terms, average).to(like)
        signs = fetch(average.weights).sum(0).sign()
        shares = whole.amounts if whole.powers is None else whole.powers[0]
        start, log_returns = torch.zeros_like(whole.levels), simulation.log_returns(terms)
        for _ in range(_AIMS if len(whole.amounts) > 1 and log_returns is not None else 1):
            shares = fetch(shares / shares.abs().sum()).nan_to_num().view(len(self.rows), -1)
            pull = shares.new_zeros(simulation.dates, len(signs))
            pull.index_add_(0, torch.tensor(self.rows, device="cpu"), shares)
            conditioning = conditioning_along(simulation, terms, pull, signs, like)
            if conditioning is None:
                return False
            logs, slopes = self.averaged(
                whole, *conditioning.split(terms, like)(like.new_zeros(1, self.dim))
            )
            start = root(whole.amounts, logs, slopes, whole.levels, start, self.mixed)
            middle = start.flatten().sort().values[(len(start) - 1) // 2]
            aimed = shares.flatten()
            shares = whole.amounts * (logs + slopes * middle.clamp(-4, 4)).exp()[:, 0]
            if (fetch(shares / shares.abs().sum()) - aimed).abs().sum() < _AIMED:
                break
        assert conditioning is not None
        self.conditioning, self.start = conditioning, fetch(start)
        self._shared = log_returns is not None and len(whole.amounts) > 1
        self.within_reach = bool((self.start.abs() < reach(torch.float32)).all())
        self._tune(terms, whole, fetch(slopes))
        return True

    def _tune(self, terms: Terms, whole: Sum, slopes: Tensor) -> None:
        """Find the `magnitude` and the `control`, given the `start`."""
        average, log_returns = terms.average(), self.simulation.log_returns(terms)
        amounts, chance = fetch(whole.amounts), normal_cdf(-self.side * self.start)[:, 0]
        if average.digital:
            self.magnitude = 4 * (chance + normal_pdf(self.start[:, 0]) / slopes.abs().max())
        else:
            self.magnitude = 2 * chance * (fetch(whole.levels)[:, 0].abs() + amounts.abs().sum())
        if len(amounts) == 1 or average.knocks or average.digital or log_returns is None:
            return
        # Each term's mean is known. Its chance of exercise at the centre is the coefficient with
        # which it cancels the first-order variation of the price.
        control = normal_cdf(self.side[:, None] * (slopes - released(self.start)[:, None]))
        # A term that still varies wildly has a heavy tail. Cancel that instead, by parity.
        variances = select(fetch(log_returns.variances()), 0, self.rows).reshape(-1, 1)
        left = variances - slopes.square()
        in_tail = (self.side[:, None] * amounts[:, None] > 0).double()
        self.control, self._wild = torch.where(left > 1, in_tail, control), anywhere(left > _WILD)


class Solver:
    """Finds x `(strikes, draws)`; if `quick`, by a series wherever that is accurate enough."""

    def __init__(self, whole: Sum, start: Tensor, mixed: bool, quick: bool) -> None:
        self.whole, self._start, self._mixed, self._quick = whole, start, mixed, quick
        self._series: Series | None = None

    def __call__(
        self, logs: Tensor, slopes: Tensor, growth: Tensor, polish: bool = False
    ) -> Tensor:
        """`growth` is exp(`logs`). A price is stationary in x; anything else needs a `polish`."""
        (amounts, levels, _), start = self.whole, self._start
        if self._quick and not logs.is_meta:
            with torch.no_grad():
                self._series = self._series or Series(amounts, slopes, levels, start)
                start, accurate = self._series(growth)
            if accurate and polish:
                return newton(amounts, logs, slopes, levels, start)
            # Second derivatives need x's own, but the pilot's gradient in the normals does not.
            if accurate and not has_graph(amounts, slopes, levels):
                return start
        return released(root(amounts, logs, slopes, levels, start, self._mixed, polish=polish))
