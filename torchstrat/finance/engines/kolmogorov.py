"""A one-dimensional process on a grid, as the Markov chain that Kolmogorov's equations give."""

import itertools
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchstrat.finance.market.capabilities import implements
from torchstrat.finance.market.finite_differences import Axis, PriceGrid, Transition
from torchstrat.finance.models.base import Model
from torchstrat.finance.models.protocols import Diffusing
from torchstrat.finance.simulation.equation import Equation
from torchstrat.finance.simulation.grid import Grid
from torchstrat.runtime.bounds import checked_on_host
from torchstrat.runtime.devices import cast, fetch
from torchstrat.runtime.transforms import mapped

_EARLY = 1e-5  # of the first step
_NUMBERS = {True: 2**15, False: 2**22}  # coefficients read at once, on the CPU and elsewhere


class Diffusion:
    """The one log-price of a `model`, on the time steps of a `grid`.

    Args:
        like: The coefficients are read on states like this. All else is on the host.

    Attributes:
        start: Today's log-price.
        counts: The steps up to each date.
        cash: The dividend `(1,)` at the end of each step, if any.
    """

    def __init__(self, model: Model, grid: Grid, like: Tensor) -> None:
        host, self._like = torch.empty(0, dtype=torch.float64, device="cpu"), like
        self._equation: Equation | None = None
        if implements(model, Diffusing):
            self._carry, self._variances, self.cash = model.step_moments(grid)
            self.start = fetch(model.prices_today()).log().reshape(())
            self.counts = (1,) * len(self.cash)
        else:
            self._equation = equation = model.equation()  # type: ignore[operator]
            self.start = equation.initial(host)[0, 0]
            self._timeline = equation.timeline(grid).to(host)
            self.counts, self.cash = grid.layout.steps, self._timeline.cash

    def moments(self, logs: Tensor) -> tuple[Tensor, Tensor]:
        """Return the growth of the forward's log, and the log-price's variance, `(steps, nodes)`
        each, in steps from these `logs`."""
        if self._equation is None:
            return fetch(self._carry), fetch(self._variances).expand(-1, len(logs))
        lengths = self._timeline.length[:, None]
        found = read_coefficients(self._equation, self._timeline.time, logs[:, None], self._like)
        drifts, vols = found[:, 0]
        variances = vols.square() * lengths
        growths, carry = torch.addcmul(variances / 2, drifts, lengths), self._timeline.carry
        return growths if carry is None else growths + carry, variances

    def require_early(self, logs: Tensor) -> None:
        """Raise unless the coefficients are finite at times that only finer grids read."""
        if self._equation is not None:
            times = _EARLY * self._timeline.length[:1]
            read_coefficients(self._equation, times, logs[:, None], self._like)


class MarkovChain(PriceGrid):
    """The Markov chain on the nodes of an `axis` that approaches a `diffusion`.

    Attributes:
        transitions: One for each time step.
    """

    def __init__(self, diffusion: Diffusion, axis: Axis) -> None:
        super().__init__(axis, diffusion.start.detach())
        self._start, self._steps = diffusion.start, diffusion.counts
        rates = self.rates(*diffusion.moments(self.logs[1:-1]))
        self.transitions = [
            Transition(own, None if cash is None else self.drop(fetch(cash)))
            for own, cash in zip(rates, diffusion.cash, strict=True)
        ]

    def periods(self) -> Iterator[list[Transition]]:
        """Yield the steps up to each date."""
        steps = iter(self.transitions)
        return ([*itertools.islice(steps, count)] for count in self._steps)

    def at_spot(self, values: Tensor) -> Tensor:
        """Interpolate `values` `(3, ...)`, one for each middle node."""
        return self.at(self._start.exp(), values)


def read_coefficients(equation: Equation, times: Tensor, states: Tensor, like: Tensor) -> Tensor:
    """Return those `(1 + factors, states, times, nodes)` at `states` `(nodes, states)`, on the
    host: the drift, and then the diffusion. Raise if any is not finite."""
    states, times = cast(states, like), cast(times, like)

    def at(time: Tensor) -> Tensor:
        drift, diffusion = equation.coefficients(time, states.clone())
        return torch.cat([drift.T[None], diffusion.permute(2, 1, 0)])

    with checked_on_host(like):
        found = fetch(mapped(at, times, max(_NUMBERS[like.is_cpu] // len(states), 1)))
    if not math.isfinite(found.sum().item()):
        time, *_, node = found.isfinite().logical_not().nonzero()[0]
        raise ValueError(equation.complaint_at(times[time], states[node, None]))
    return found.permute(1, 2, 0, 3)
