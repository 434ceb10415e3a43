"""A one-dimensional process on a grid, as the Markov chain that Kolmogorov's equations give."""

import itertools
import math
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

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
        moving: The nodes move with the forward.
        factor: The value at which a second state is held, if the model has one.

    Attributes:
        start: Today's log-price.
        counts: The steps up to each date.
        shifts: How far `(1 + steps,)` the nodes have moved, today and after each step.
        cash: The dividend `(1,)` at the end of each step, if any, in terms of today's nodes.
    """

    def __init__(
        self,
        model: Model,
        grid: Grid,
        like: Tensor,
        moving: bool = False,
        factor: float | None = None,
    ) -> None:
        host, self._like = torch.empty(0, dtype=torch.float64, device="cpu"), like
        self._equation: Equation | None = None
        self._factor = host.new_tensor([] if factor is None else [factor])
        if implements(model, Diffusing):
            self._carry, self._variances, cash = model.step_moments(grid)
            self.start = fetch(model.prices_today()).log().reshape(())
            self.counts = (1,) * len(cash)
        else:
            self._equation = equation = model.equation()  # type: ignore[operator]
            self.start = equation.initial(host)[0, 0]
            self._timeline = equation.timeline(grid).to(host)
            self.counts, cash = grid.layout.steps, self._timeline.cash
        self.shifts = host.new_zeros(1 + len(cash))
        if moving:
            self.shifts = pad(self.moments(self.start[None])[0][:, 0].detach().cumsum(0), (1, 0))
        pairs = zip(cash, (-self.shifts[1:]).exp().tolist(), strict=True)
        self.cash = [x if x is None else fetch(x) * scale for x, scale in pairs]

    def moments(self, logs: Tensor) -> tuple[Tensor, Tensor]:
        """Return the growth of the forward's log beyond that of the nodes, and the log-price's
        variance, `(steps, nodes)` each, in steps from the nodes that are at these `logs` today."""
        moves = self.shifts.diff()[:, None]
        if self._equation is None:
            return fetch(self._carry) - moves, fetch(self._variances).expand(-1, len(logs))
        (_, times, lengths, carry, _), shifts = self._timeline, self.shifts[1:] - moves[:, 0] / 2
        found = read_coefficients(self._equation, times, self._states(logs), self._like, shifts)
        variances = found[1:, 0].square().sum(0) * lengths[:, None]
        growths = torch.addcmul(variances / 2 - moves, found[0, 0], lengths[:, None])
        return growths if carry is None else growths + carry, variances

    def require_early(self, logs: Tensor) -> None:
        """Raise unless the coefficients are finite at times that only finer grids read."""
        if self._equation is not None:
            times = _EARLY * self._timeline.length[:1]
            read_coefficients(self._equation, times, self._states(logs), self._like)

    def _states(self, logs: Tensor) -> Tensor:
        return torch.cat([logs[:, None], self._factor.expand(len(logs), -1)], 1)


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
            Transition(own, None if cash is None else self.drop(cash))
            for own, cash in zip(rates, diffusion.cash, strict=True)
        ]

    def periods(self) -> Iterator[list[Transition]]:
        """Yield the steps up to each date."""
        steps = iter(self.transitions)
        return ([*itertools.islice(steps, count)] for count in self._steps)

    def without_top(self, masses: Tensor) -> Tensor:
        """Leave out of `masses` `(rows, nodes)` the highest node, which stands for infinity. Only a
        strict local martingale gets there with any of its forward, and loses it."""
        return pad(masses[:, :-1], (0, 1))

    def at_spot(self, values: Tensor) -> Tensor:
        """Interpolate `values` `(3, ...)`, one for each middle node."""
        return self.at(self._start.exp(), values)


def read_coefficients(
    equation: Equation, times: Tensor, states: Tensor, like: Tensor, shifts: Tensor | None = None
) -> Tensor:
    """Return those `(1 + factors, states, times, nodes)` at `states` `(nodes, states)`, on the
    host: the drift, and then the diffusion. Raise if any is not finite. Any `shifts` `(times,)` are
    added to the first state."""
    states, times = cast(states, like), cast(times, like)
    shifts = torch.zeros_like(times) if shifts is None else cast(shifts, like)
    rows = pad(torch.stack([times, shifts], 1), (0, states.shape[1] - 1))

    def at(row: Tensor) -> Tensor:
        drift, diffusion = equation.coefficients(row[0], states + row[1:])
        return torch.cat([drift.T[None], diffusion.permute(2, 1, 0)])

    with checked_on_host(like):
        found = fetch(mapped(at, rows, max(_NUMBERS[like.is_cpu] // len(states), 1)))
    if not math.isfinite(found.sum().item()):
        time, *_, node = found.isfinite().logical_not().nonzero()[0]
        raise ValueError(equation.complaint_at(times[time], states[node, None] + rows[time, 1:]))
    return found.permute(1, 2, 0, 3)
