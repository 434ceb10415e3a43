"""An option on an average of lognormal prices with cash dividends, pre-integrated.

Paying a dividend is selling a part of today's holding. So a price is the growth that it would have
without them, times what is still held. Along a direction x on which every increment rises, the
average crosses the strike once. With the holdings' logs taken as linear in x from there, the mean
over x is a sum of normal CDFs. What that leaves out is small, and is sampled beyond the root.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchstrat.finance.engines.base import Engine
from torchstrat.finance.engines.conditional import NO_DIRECTION, ConditionalEngine
from torchstrat.finance.market.dates import tail_sums
from torchstrat.finance.models.base import prices_today
from torchstrat.finance.numerics.root_finding import bracketed, reach
from torchstrat.finance.schemes.gaussian import GaussianLogReturns
from torchstrat.finance.simulation.conditioning import LognormalConditioning
from torchstrat.finance.simulation.simulation import Simulation
from torchstrat.finance.simulation.terms import Terms
from torchstrat.runtime.devices import cast, fetch
from torchstrat.runtime.hints import Function, Hinted
from torchstrat.runtime.precision import matmul
from torchstrat.sampling.normals import normal_cdf, normal_quantile

_COPIES = 8  # of a path, that each strike holds at once
_ROUNDING = 256  # epsilons of a price


class CashAverage(ConditionalEngine):
    """Maps normals to the price, with nearly all of one direction integrated out."""

    conditioning: LognormalConditioning
    follows_paths = False

    @classmethod
    def of(cls, terms: Terms, simulation: Simulation, like: Tensor) -> Engine | str:
        average = (
            None if simulation.bridged or not simulation.dates else terms.structure.average_terms()
        )
        if average is None or average.knocks or average.geometric or (average.weights < 0).any():
            return "the payoff is not a bare sum of prices on dates"
        self = cls(terms, simulation, like)
        if self._log_returns(terms) is None or not (weights := fetch(self._sum(terms)[0])).any():
            return "the model is not lognormal with cash dividends"
        tails = tail_sums(weights * fetch(prices_today(terms.model)))
        conditioning = LognormalConditioning.along(self._log_returns, terms, tails, tails[0].sign())
        if conditioning is None:
            return NO_DIRECTION
        conditioning.folds = False  # the part that is sampled needs the normals themselves
        self.conditioning, self.shape = conditioning, tuple(average.strike.shape)
        self.settle()
        return self

    def with_hints(self) -> Hinted:
        hints = super().with_hints()
        footprint = hints.footprint + _COPIES * self.dim * max(self.shape, default=1)
        return replace(
            hints, footprint=footprint, rows=None, magnitude=lambda x: _ROUNDING * x.abs()
        )

    def pricer(self, terms: Terms, like: Tensor, transform: Function | None = None) -> Function:
        average, split = terms.average(), self.conditioning.split(terms, like)
        log_returns, cash = terms.law.cash_log_returns(self.simulation.grid(terms))  # type: ignore[misc]
        weights, levels = (cast(x, like) for x in self._sum(terms))
        path = _Path(weights, *(cast(x, like) for x in (prices_today(terms.model), cash)))
        direction = cast(self.conditioning.direction, like)
        side, discount = cast(average.sides()[:, None], like), cast(terms.discount(), like)

        # Each growth's mean is known. Its weight at the centre cancels most of what still varies.
        with torch.no_grad():
            centre = split(like.new_zeros(1, self.dim))
            start = path.root(*centre, levels, torch.zeros_like(levels))
            control = path.on_line(*centre, start)[0]
            control = control * normal_cdf(
                side[..., None, None] * (centre[1] - start[:, None, None])
            )
        forwards = cast(log_returns.carry.exp()[:, :, None], like)

        def price(normals: Tensor) -> Tensor:
            logs, slopes = split(normals)
            root = path.root(logs, slopes, levels, start)
            if average.digital:  # the only price that is not stationary in the root
                step = path.newton_step(logs, slopes, levels, root)
                return normal_cdf(-side * (root - step).where(root.abs() < reach(root.dtype), root))
            held, rates = path.on_line(logs, slopes, root)
            x, at, tilts = matmul(normals, direction), root[:, None, None], slopes + rates
            chances = normal_cdf(side[..., None, None] * (tilts - at))
            means = held * (logs - rates * at + tilts.square() / 2).exp() * chances
            means = means - control * ((logs + slopes.square() / 2).exp() - forwards)
            # The rest is drawn where the option pays, however unlikely that is.
            pays, limit = normal_cdf(-side * root), reach(root.dtype)
            x = -side * normal_quantile(pays * normal_cdf(-side * x)).clamp(-limit, limit)
            growth, actual, _ = path.at(logs, slopes, x)
            rest = path.total(growth * (actual - held * (rates * (x[:, None, None] - at)).exp()))
            return side * (path.total(means) + (rest - levels) * pays)

        return lambda normals: (discount * price(normals)).T.reshape(len(normals), *self.shape)

    def _log_returns(self, terms: Terms) -> GaussianLogReturns | None:
        with_cash = terms.law.cash_log_returns(self.simulation.grid(terms))
        return with_cash and with_cash[0]

    def _sum(self, terms: Terms) -> tuple[Tensor, Tensor]:
        """Return the weights `(increments, assets)` of the prices, and the strikes `(strikes, 1)`
        less what is known today."""
        average, simulation, ends = terms.average(), self.simulation, self.simulation.layout.steps
        weights = fetch(average.weights)
        rows = [(0, *(1 + end for end in ends))[simulation.places[x]] for x in average.places]
        weights = weights.new_zeros(2 + ends[-1], weights.shape[1]).index_add(
            0, torch.tensor(rows, device="cpu"), weights
        )
        fixed = fetch(average.known) if isinstance(average.known, Tensor) else average.known
        fixed = fixed + (weights[0] * fetch(prices_today(terms.model))).sum()
        return weights[1:], fetch(average.strike).reshape(-1, 1) - fixed


class _Path(NamedTuple):
    """The average's `weights` and the `cash` that is paid, `(increments, assets)`, and the `spot`.
    Below, the log of the growth is `logs` + `slopes` x, for x `(strikes, draws)`."""

    weights: Tensor
    spot: Tensor
    cash: Tensor

    def at(self, logs: Tensor, slopes: Tensor, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the growth, the holdings and their slopes in x, each
        `(strikes, increments, assets, draws)`."""
        growth = torch.addcmul(logs, slopes, x[:, None, None]).exp()
        sold = self.cash[:, :, None] / growth
        held = (self.spot.reshape(-1, 1) - sold.cumsum(1)).relu()
        return growth, held, (sold * slopes).cumsum(1) * held.detach().sign()

    def on_line(self, logs: Tensor, slopes: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the holdings, and their logs' slopes. Those are capped, as holdings near 0."""
        _, held, rises = self.at(logs, slopes, x)
        return held, rises * slopes / (held * slopes + rises + torch.finfo(x.dtype).tiny ** 0.25)

    def total(self, prices: Tensor) -> Tensor:
        """Return the average `(strikes, draws)` of `prices` that are shaped like the holdings."""
        return matmul(self.weights.reshape(1, -1), prices.flatten(1, 2))[:, 0]

    def root(self, logs: Tensor, slopes: Tensor, levels: Tensor, start: Tensor) -> Tensor:
        """Return the x at which the average meets the `levels`, with no derivatives."""
        return bracketed(partial(self.newton_step, logs, slopes, levels), start, may_cycle=True)

    def newton_step(self, logs: Tensor, slopes: Tensor, levels: Tensor, x: Tensor) -> Tensor:
        """Return that on the log of the average over the `levels`."""
        (growth, held, rises), tiny = self.at(logs, slopes, x), torch.finfo(x.dtype).tiny ** 0.5
        total = self.total(growth * held) + (-levels).relu() + tiny
        rate = self.total(growth * torch.addcmul(rises, held, slopes)) / total
        return (total.log() - (levels.relu() + tiny).log()) / rate.detach().clamp(min=tiny)
