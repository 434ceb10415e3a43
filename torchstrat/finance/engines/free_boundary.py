"""Exercise at any time on one asset, by Kolmogorov's backward equation.

Each implicit stage is a complementarity problem, which policy iteration solves (Howard, 1960;
Reisinger and Witte, 2012). The best policy is then held still for derivatives.

A boundary that jumped from node to node would make rho and vega converge unevenly. So the policy is
each node's distance s from the exercise region, in cells and at most 1. By smooth pasting, the
value there exceeds the payoff by u = g s² / c, where g is the cost of waiting for one stage and c
is the sum of the node's rates. That parabola, carried past the boundary, adds (1 - s)(g - c u / s)
/ 2 to the node's equation. The right s makes this term largest, as a policy should.
"""

from contextlib import AbstractContextManager
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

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
_TOLERANCE = 0.05  # of a cell; the value is stationary in the policy, so it errs by the square
_TINY = 1e-100  # keeps a ratio finite where there is no variance, or no cost of waiting

Array = TypeVar("Array", Tensor, np.ndarray)


class FreeBoundary(GridEngine):
    """The option's dates are all the ends of the time steps."""

    @classmethod
    def of(cls, terms: Terms, simulation: Simulation, like: Tensor) -> "FreeBoundary | None":
        option, model, *_ = terms
        if not (implements(option, ExercisedAnyTime) and option.is_on_every_step()):
            return None
        if implements(model, Markov):
            serves = model.equation().is_one_dimensional()
        else:
            serves = implements(model, Diffusing) and terms.model.assets == 1
        if not serves or (axis := wide_axis(terms, simulation, like, _MOST_DRIFT)) is None:
            return None
        self = cls(terms, simulation, like, axis)
        self.shape = tuple(self._payoff(terms, fetch(terms.model.spot).reshape(1)).shape[1:])
        return self

    def values(self, terms: Terms, chain: MarkovChain) -> Tensor:
        times = pad(self.simulation.grid(terms).times, (1, 0))
        logs = fetch(discounts_of(terms.model, times, terms.today)).log()
        # What a payment grows to by maturity: at each step's start, and at its first stage.
        growths = (torch.stack([logs[:-1], logs[1:].lerp(logs[:-1], GAMMA)]) - logs[-1]).exp()
        paid, values = (
            self._payoff(terms, chain.prices).t().reshape(1, -1),
            self._last(terms, chain),
        )
        policy, outputs = np.ones(paid.shape), len(values)
        changes = torch.cat([-pad(paid.diff(), (1, 0)), pad(paid.diff(), (0, 1))])
        steps = list(zip(chain.transitions, *growths, strict=True))
        after = growths.new_ones(())
        for (rates, drop), growth, earlier in reversed(steps):
            if drop is not None:  # the holder may exercise just before the dividend
                values = drop.of_values(values).maximum(after * paid.view_as(values))
            rates, right = rates.repeat(1, outputs), values.reshape(1, -1)
            first = paid * earlier
            cost = _least_nearby(first - after * paid - earlier * (rates * changes).sum(0))
            stage, policy = _stage(rates, right, first, cost, policy)
            right = right.lerp(stage, SECOND_STAGE)
            values, policy = _stage(rates, right, paid * growth, cost, policy)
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


def _least_nearby(costs: Tensor) -> Tensor:
    """Return the least of each node's cost `(1, nodes)` and its neighbours', and at least 0. A kink
    of the payoff has a large cost at one node, but no smooth pasting."""
    return (-max_pool1d(-costs, 3, 1, 1)).relu()


def _stage(
    rates: Tensor, right: Tensor, paid: Tensor, cost: Tensor, policy: np.ndarray
) -> tuple[Tensor, np.ndarray]:
    """Return the values `(1, nodes)` after one implicit stage, and the best policy, from a guess at
    it. No mass crosses an end of the grid, so the outputs lie end to end as one system."""
    tensors = rates, right, paid, cost
    # Small arrays are several times faster in numpy.
    moves, known, worth, loss = (x.detach().numpy() for x in tensors)
    (down, up), total = moves, moves.sum(0)
    start, margin = known - (1 + total) * worth, _MARGIN * (1 + total) * abs(worth)
    scale, curvature = loss + _TINY, 2 + 4 / (total + _TINY)
    for _ in range(len(total)):
        held, side = map(torch.from_numpy, _system(moves, known, worth, loss, policy))
        values = solved(held, side, False)
        found, gain = values.numpy(), start + np.copysign(margin, policy - 0.5)
        gain[:, 1:] += down[1:] * found[:, :-1]
        gain[:, :-1] += up[:-1] * found[:, 1:]
        # With u = g s² / c and its neighbours held still, a node's equation is a quadratic in s.
        constant = np.maximum(gain / scale + 0.5, 0)
        root = 2 * constant / (1 + np.sqrt(1 + curvature * constant))
        better = np.where(worth > 0, np.minimum(root, 1), 1)
        if abs(better - policy).max() < _TOLERANCE:
            break
        policy = better
    if torch.is_grad_enabled() and any(x.requires_grad for x in tensors):
        values = solved(*_system(*tensors, torch.from_numpy(policy)), False)
    return values, policy


def _system(
    rates: Array, right: Array, paid: Array, cost: Array, policy: Array
) -> tuple[Array, Array]:
    """Return the rates and the right side of a stage under this `policy`."""
    rest = (1 - policy) / 2
    waits = policy / (policy + _TINY + rates.sum(0) * rest)
    return rates * waits, paid + waits * (right + cost * rest - paid)
