"""Exercise at any time on one asset, by Kolmogorov's backward equation.

Each implicit stage is a linear complementarity problem, which policy iteration solves exactly
(Howard, 1960; Reisinger and Witte, 2012). The best policy is then held still for derivatives.
"""

import math
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor

from torchstrat.finance.engines.kolmogorov import MarkovChain
from torchstrat.finance.engines.pde import GridEngine, wide_axis
from torchstrat.finance.engines.simulation import Simulation
from torchstrat.finance.engines.terms import Terms
from torchstrat.finance.market.capabilities import implements, runs_own_code
from torchstrat.finance.market.finite_differences import GAMMA, SECOND_STAGE, solved
from torchstrat.finance.models.base import discounts_of
from torchstrat.finance.models.protocols import Diffusing, Markov
from torchstrat.finance.options.protocols import ExercisedAnyTime
from torchstrat.runtime.devices import cast, fetch

_MOST_DRIFT = 16.0  # deviations; the alternative is a learned rule, so many nodes are worth it
_POINTS = 16  # over which the last payoff is averaged around a node
_MARGIN = 1e-12  # of the payoff, within which a node keeps its policy


class FreeBoundary(GridEngine):
    """The option's dates are all the ends of the time steps."""

    @classmethod
    def of(cls, terms: Terms, simulation: Simulation, like: Tensor) -> "FreeBoundary | None":
        option, model, *_ = terms
        if not (implements(option, ExercisedAnyTime) and option.is_on_every_step()):
            return None
        if implements(model, Markov):
            serves = model.path_builder().is_one_dimensional(terms.model.spot)
        else:
            serves = implements(model, Diffusing) and terms.model.assets == 1
        if not serves or (axis := wide_axis(terms, simulation, like, _MOST_DRIFT)) is None:
            return None
        self = cls(terms, simulation, like, axis)
        self.shape = tuple(self._payoff(terms, fetch(terms.model.spot).reshape(1)).shape[1:])
        return self

    def values(self, terms: Terms, chain: MarkovChain) -> Tensor:
        times = torch.nn.functional.pad(self.simulation.grid(terms).times, (1, 0))
        logs = fetch(discounts_of(terms.model, times, terms.today)).log()
        # What a payment grows to by maturity: at each step's start, and at its first stage.
        growths = (torch.stack([logs[:-1], logs[1:].lerp(logs[:-1], GAMMA)]) - logs[-1]).exp()
        paid, values = (
            self._payoff(terms, chain.prices).t().reshape(1, -1),
            self._last(terms, chain),
        )
        stops, outputs = paid > math.inf, len(values)
        steps = list(zip(chain.transitions, *growths, strict=True))
        after = growths.new_ones(())
        for (rates, drop), growth, earlier in reversed(steps):
            if drop is not None:  # the holder may exercise just before the dividend
                values = drop.of_values(values).maximum(after * paid.view_as(values))
            rates, right = rates.repeat(1, outputs), values.reshape(1, -1)
            stage, stops = _stage(rates, right, paid * earlier, stops)
            values, stops = _stage(rates, right.lerp(stage, SECOND_STAGE), paid * growth, stops)
            values, after = values.view(outputs, -1), growth
        return values[:, chain.middle].T.reshape(3, *self.shape)

    def expose(self, terms: Terms, normals: Tensor, watch: AbstractContextManager[Any]) -> Tensor:
        if implements(terms.model, Markov):
            prices = super().expose(terms, normals, watch)[:, 0]
        else:
            prices = cast(terms.model.spot.detach(), normals) * (normals[:, :1] / 8).exp()
        with watch:
            return terms.option.exercise_value(prices)  # type: ignore[operator]

    def _last(self, terms: Terms, chain: MarkovChain) -> Tensor:
        """Return the payoff `(outputs, nodes)`, averaged over a cell on either side of each node,
        so that the error is the same wherever a kink lies."""
        shares = (torch.arange(_POINTS, dtype=torch.float64, device="cpu") + 0.5) * 2 / _POINTS - 1
        cells = torch.gradient(chain.logs)[0].clamp(max=0.5)
        prices = chain.prices * (1 + shares[:, None] * cells)
        paid = self._payoff(terms, prices.flatten()).reshape(_POINTS, len(cells), -1).relu()
        return paid.permute(2, 1, 0) @ ((1 - shares.abs()) * 2 / _POINTS)

    def _payoff(self, terms: Terms, prices: Tensor) -> Tensor:
        prices = cast(prices, self._bench) if runs_own_code(terms.option) else prices
        return fetch(terms.option.exercise_value(prices[:, None]))  # type: ignore[operator]


def _stage(rates: Tensor, right: Tensor, paid: Tensor, stops: Tensor) -> tuple[Tensor, Tensor]:
    """Return the values `(1, nodes)` after one implicit stage, and where the holder `stops`. No
    mass crosses an end of the grid, so the outputs lie end to end as one system."""
    (down, up), known, worth = (
        rates.detach().numpy(),
        *(x.detach().numpy()[0] for x in (right, paid)),
    )
    policy, margin = stops.numpy()[0], _MARGIN * abs(worth)
    for _ in range(len(known)):
        values = _held(rates.detach(), right.detach(), paid.detach(), stops)
        found = values.numpy()[0]
        changes, gain = found[1:] - found[:-1], worth - known
        gain[1:] += down[1:] * (changes + worth[1:] - found[1:])
        gain[:-1] -= up[:-1] * (changes + found[:-1] - worth[:-1])
        better = (worth > 0) & (gain > margin * (1 + down + up) * (1 - 2.0 * policy))
        if (better == policy).all():
            break
        policy, stops = better, torch.from_numpy(better)[None]
    traced = torch.is_grad_enabled() and any(x.requires_grad for x in (rates, right, paid))
    return _held(rates, right, paid, stops) if traced else values, stops


def _held(rates: Tensor, right: Tensor, paid: Tensor, stops: Tensor) -> Tensor:
    return solved(rates.masked_fill(stops, 0), torch.where(stops, paid, right), False)
