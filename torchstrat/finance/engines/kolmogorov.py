"""The law of a one-dimensional process, from Kolmogorov's forward equation on a grid.

Space is discretised by central differences in the price, which keep its forward exact, on nodes
that gather around the spot (Tavella and Randall, 2000). Time takes Alexander's (1977) two-stage
implicit steps. They have order 2, and damp what a barrier leaves behind.
"""

import math
from collections.abc import Iterator
from contextlib import nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchstrat.finance.models.base import Grid
from torchstrat.finance.models.paths import PathBuilder
from torchstrat.runtime.bounds import CheckedOnHost
from torchstrat.runtime.devices import cast, fetch
from torchstrat.runtime.transforms import mapped

GAMMA = 1 - 0.5**0.5  # the share of a step that each stage takes implicitly
_NUMBERS = {True: 2**15, False: 2**22}  # coefficients read at once, on the CPU and elsewhere


class Axis(NamedTuple):
    """Nodes at `width` sinh(j `spacing`) from today's log-price, for j from -`below` to `above`."""

    width: float
    spacing: float
    below: int
    above: int

    def halved(self, times: int) -> "Axis":
        """Return the axis with every cell halved so many `times`."""
        return Axis(self.width, self.spacing / 2**times, self.below << times, self.above << times)

    def offsets(self) -> Tensor:
        """Return the nodes `(nodes,)`."""
        places = torch.arange(-self.below, self.above + 1, dtype=torch.float64, device="cpu")
        return self.width * (places * self.spacing).sinh()


class MarkovChain:
    """The Markov chain on the nodes of an `axis` that approaches a process. Its ends absorb.

    It is followed from the three nodes around the spot, so the spot's derivatives need no more than
    a parabola through their results.

    Args:
        like: The coefficients are read on states like this. All else is on the host.

    Attributes:
        prices: Those `(nodes,)` of the nodes.
    """

    def __init__(self, builder: PathBuilder, grid: Grid, axis: Axis, like: Tensor) -> None:
        self._axis, self._steps = axis, grid.layout.steps
        self._start = fetch(builder.initial(torch.empty(0, dtype=torch.float64, device="cpu")))[
            0, 0
        ]
        logs = self._start.detach() + axis.offsets()
        self.prices, clock = logs.exp(), builder.clock(grid, logs)
        drifts, vols = coefficients(builder, clock.time, logs[1:-1], like)
        variances = vols.square() * clock.length[:, None]
        growths = torch.addcmul(clock.carry[:, None] + variances / 2, drifts, clock.length[:, None])
        self._bands = _bands(logs.diff(), growths, variances)

    def starts(self) -> Tensor:
        """Return the masses `(3, nodes)` of today."""
        masses = self.prices.new_zeros(3, len(self.prices))
        masses[:, self._axis.below - 1 : self._axis.below + 2] = torch.eye(3, device="cpu")
        return masses

    def periods(self) -> Iterator[tuple[Tensor, ...]]:
        """Yield the steps up to each date, for `advanced`."""
        return (x.unbind() for x in self._bands.split(self._steps))

    def at_spot(self, values: Tensor) -> Tensor:
        """Interpolate `values` `(3, ...)`, one for each start."""
        low, middle, high = self.prices[self._axis.below - 1 : self._axis.below + 2].tolist()
        left, right = (
            (values[1] - values[0]) / (middle - low),
            (values[2] - values[1]) / (high - middle),
        )
        spot = self._start.exp()
        return values[1] + (spot - middle) * (left + (right - left) * ((spot - low) / (high - low)))

    def step_and_ramp(self, levels: Tensor, sides: Tensor) -> tuple[Tensor, Tensor]:
        """Return a digital and a call or put `(levels, nodes)`, averaged over a cell on either side
        of the level. The error is then the same wherever it lies between two nodes."""
        centre, (width, spacing, *_) = self.prices[self._axis.below], self._axis
        known = levels.detach().clamp(self.prices[0], self.prices[-1])
        cells = (known * spacing * ((known / centre).log().square() + width**2).sqrt())[:, None]
        excess = sides[:, None] * (self.prices - levels[:, None])
        above = (excess > 0).double()
        near = (1 - excess * (2 * above - 1) / cells).relu()
        step = above + (0.5 - above) * near.square()
        return step, excess * above + cells * near**3 / 6


def advanced(masses: Tensor, steps: tuple[Tensor, ...]) -> Tensor:
    """Return `masses` `(starts, nodes)` after these `steps`."""
    for bands in steps:
        stage = _solved(bands, masses, True)
        masses = _solved(bands, masses.lerp(stage, (1 - GAMMA) / GAMMA), True)
    return masses


def coefficients(builder: PathBuilder, times: Tensor, logs: Tensor, like: Tensor) -> Tensor:
    """Return the drift and the volatility `(2, times, nodes)` on the host, if they are finite."""
    states, placed = cast(logs, like)[:, None], cast(times, like)

    def at(time: Tensor) -> Tensor:
        drift, diffusion = builder.coefficients(time, states.clone())
        return torch.stack([drift[:, 0], diffusion[:, 0, 0]])

    with nullcontext() if like.is_cpu else CheckedOnHost():
        found = fetch(mapped(at, placed, max(_NUMBERS[like.is_cpu] // len(logs), 1)))
    if not math.isfinite(found.sum().item()):
        time, _, node = found.isfinite().logical_not().nonzero()[0]
        raise ValueError(builder.complaint_at(placed[time], states[node, None]))
    return found.transpose(0, 1)


def _bands(gaps: Tensor, growths: Tensor, variances: Tensor) -> Tensor:
    """Return each stage's matrix `(steps, 2, nodes)`, as its rates of moving down and up."""
    below, above = -(-gaps[:-1]).expm1(), gaps[1:].expm1()
    falls, rises = growths * above, growths * -below
    # Where the drift would make a rate negative, the variance is raised to keep it at 0.
    variances = variances.maximum(falls.maximum(rises))
    down = (variances - falls) * (GAMMA / (below * (below + above)))
    up = (variances - rises) * (GAMMA / (above * (below + above)))
    return torch.nn.functional.pad(torch.stack([down, up], 1), (1, 1))


def _solved(rates: Tensor, right: Tensor, transposed: bool) -> Tensor:
    """Solve (I - L) x = `right` for each of its rows, where L is the generator with these `rates`
    `(2, nodes)`, or its transpose."""
    if torch.is_grad_enabled() and (rates.requires_grad or right.requires_grad):
        return _Solve.apply(rates, right, transposed)
    from scipy.linalg.lapack import dgtsv

    down, up = -rates.detach().numpy()
    lower, upper = (up[:-1], down[1:]) if transposed else (down[1:], up[:-1])
    return torch.from_numpy(dgtsv(lower, 1 - down - up, upper, right.detach().numpy().T)[3].T)


class _Solve(torch.autograd.Function):
    """Its derivative is another solve, so it can be differentiated again."""

    @staticmethod
    def forward(ctx: Any, rates: Tensor, right: Tensor, transposed: bool) -> Tensor:
        found, ctx.transposed = _solved(rates, right, transposed), transposed
        ctx.save_for_backward(rates, found)
        return found

    @staticmethod
    def backward(ctx: Any, *incoming: Tensor) -> tuple[Tensor | None, ...]:
        rates, found = ctx.saved_tensors
        adjoint = _solved(rates, incoming[0], not ctx.transposed)
        if not ctx.needs_input_grad[0]:
            return None, adjoint, None
        masses, values = (found, adjoint) if ctx.transposed else (adjoint, found)
        changes, pad = values.diff(), torch.nn.functional.pad
        down, up = (masses[:, 1:] * changes).sum(0), (masses[:, :-1] * changes).sum(0)
        return torch.stack([pad(-down, (1, 0)), pad(up, (0, 1))]), adjoint, None
