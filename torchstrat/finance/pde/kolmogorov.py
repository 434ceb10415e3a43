"""A one-dimensional process on a grid, as the Markov chain that Kolmogorov's equations give."""

import itertools
import math
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstrat.finance.models.base import Model, prices_today
from torchstrat.finance.models.law import law_of
from torchstrat.finance.models.process import process_of
from torchstrat.finance.numerics.finite_differences import Axis, PriceGrid, Transition, advanced
from torchstrat.finance.schemes.equation import Equation
from torchstrat.finance.schemes.grid import Grid
from torchstrat.finance.simulation.simulation import Simulation
from torchstrat.finance.simulation.terms import Terms
from torchstrat.runtime.bounds import checked_on_host
from torchstrat.runtime.devices import cast, fetch
from torchstrat.runtime.transforms import mapped

_SPACING, _USUAL_STEPS = 0.2, 8  # of level 0; more steps than these call for smaller cells
_WIDTH = 0.5  # deviations of the log-price, within which the nodes are about even
_FIRST_REACH, _GROWTH = 10.0, 2.5  # deviations, and a factor
_MOST_REACHES = (24.0, 60.0)  # in the log-price: below, and above, where the forward's share lies
LEAK = 1e-11  # the share of the mass, or of the forward, that may reach an end
_MOST_DRIFT = 2.0  # deviations; past this the mass leaves the small cells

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
        if (process := process_of(model)) is None:
            moments = law_of(model).step_moments(grid)
            assert moments is not None
            self._carry, self._variances, cash = moments
            self.start = fetch(prices_today(model)).log().reshape(())
            self.counts = (1,) * len(cash)
        else:
            self._equation = equation = process.equation()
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
        coefficients = read_coefficients(
            self._equation, times, self._states(logs), self._like, shifts
        )
        variances = coefficients[1:, 0].square().sum(0) * lengths[:, None]
        growths = torch.addcmul(variances / 2 - moves, coefficients[0, 0], lengths[:, None])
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
            Transition(step, None if cash is None else self.drop(cash))
            for step, cash in zip(rates, diffusion.cash, strict=True)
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
        table = fetch(mapped(at, rows, max(_NUMBERS[like.is_cpu] // len(states), 1)))
    if not math.isfinite(table.sum().item()):
        time, *_, node = table.isfinite().logical_not().nonzero()[0]
        raise ValueError(equation.complaint_at(times[time], states[node, None] + rows[time, 1:]))
    return table.permute(1, 2, 0, 3)


def axis_for(terms: Terms, simulation: Simulation, like: Tensor) -> Axis | str:
    """Return an axis for level 0, or the reason why a grid does not serve these paths."""
    if not simulation.one_dimensional:
        return "the process is not one-dimensional"
    return wide_axis(Diffusion(terms.model, simulation.grid(terms), like), _MOST_DRIFT)


def wide_axis(diffusion: Diffusion, most: float, whole: bool = False) -> Axis | str:
    """Return an axis for level 0 whose ends a `diffusion` does not reach, unless it drifts by more
    than the `most` deviations. A `whole` one also holds the tails of jumps or a stochastic vol."""
    start = diffusion.start
    growths, variances = (x[:, 0].cumsum(0) for x in diffusion.moments(start[None]))
    first, last = variances[[diffusion.counts[0] - 1, -1]].sqrt().tolist()
    paid = sum(float(x) for x in diffusion.cash if x is not None) / math.exp(start)
    drift = (growths - variances / 2).abs().max().item() + paid
    if not first or drift > most * last:
        return "the drift outruns the noise"
    # Nodes move where the drift is strong. Early on, the value then changes over a short distance.
    width = first if diffusion.shifts.any() else _WIDTH * math.sqrt(first * last)
    steps = _USUAL_STEPS if whole else len(variances)  # or jumps and factors ask for those steps
    spacing = _SPACING * math.sqrt(min(max(_USUAL_STEPS / steps, 1 / 8), 1))
    spacing /= max(drift / (_MOST_DRIFT * last), 1)
    reaches = [min(math.inf if whole else _FIRST_REACH * last, _MOST_REACHES[0])] * 2
    while True:
        axis = Axis(width, spacing, *(math.ceil(math.asinh(x / width) / spacing) for x in reaches))
        chain = MarkovChain(diffusion, axis.halved(1))
        masses = advanced(chain.starts(), chain.transitions)
        shares = masses[1].abs() * chain.prices / start.exp()
        leaks, high = (masses[1, 0].abs(), shares[-1]), chain.logs > start + reaches[1] / 2
        # A price that falls that far counts as 0. Under a strict local martingale, what rises that
        # far is lost at infinity, and leaves nothing on the way. Otherwise it holds a real share.
        if reaches[1] == _MOST_REACHES[1] and min(leaks[1], shares[high][:-1].sum()) > LEAK:
            return "the upper tail is too heavy for a grid"
        wider = [
            min(reach * _GROWTH, limit) if leak > LEAK else reach
            for reach, leak, limit in zip(reaches, leaks, _MOST_REACHES, strict=True)
        ]
        if wider == reaches:
            diffusion.require_early(chain.logs)
            return axis
        reaches = wider


def masses_on_dates(chain: MarkovChain) -> Iterator[Tensor]:
    """Yield the masses `(3, nodes)` on each date."""
    masses = chain.starts()
    for steps in chain.periods():
        yield chain.without_top(masses := advanced(masses, steps))
