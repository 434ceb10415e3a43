"""A diffusion in one price, as a Markov chain on a grid.

Space is discretised by central differences in the price, which keep its forward exact, on nodes
that gather around the spot (Tavella and Randall, 2000). Time takes Alexander's (1977) two-stage
implicit steps. They have order 2, and damp what a kink or a barrier leaves behind.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

GAMMA = 1 - 0.5**0.5  # the share of a step that each stage takes implicitly
SECOND_STAGE = (1 - GAMMA) / GAMMA  # it starts from the first one's change, times this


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


class Drop(NamedTuple):
    """A cash dividend. Each node's price falls to among the nodes `places`, which interpolate
    there with these `weights`. Both are `(nodes, 4)`."""

    places: Tensor
    weights: Tensor

    def of_masses(self, masses: Tensor) -> Tensor:
        """Map `masses` `(rows, nodes)` just before it to those just after."""
        parts = (masses[:, :, None] * self.weights).flatten(1)
        return torch.zeros_like(masses).index_add(1, self.places.flatten(), parts)

    def of_values(self, values: Tensor) -> Tensor:
        """Map `values` `(rows, nodes)` just after it to those just before."""
        return (values[:, self.places] * self.weights).sum(2)


class Transition(NamedTuple):
    """One time step: a stage's `rates` `(2, nodes)` of moving down and up, and then any `drop`."""

    rates: Tensor
    drop: Drop | None = None


class PriceGrid:
    """The nodes of an `axis` around the log-price `centre`. Its ends absorb.

    Results are found for the three middle nodes, so the spot's derivatives need no more than a
    parabola through them.

    Args:
        logs: The nodes, if some of them have been moved.

    Attributes:
        logs, prices: Those `(nodes,)` of the nodes.
        middle: The three middle nodes.
    """

    def __init__(self, axis: Axis, centre: Tensor | float, logs: Tensor | None = None) -> None:
        self._axis, self.logs = axis, centre + axis.offsets() if logs is None else logs
        self.prices, self.middle = self.logs.exp(), slice(axis.below - 1, axis.below + 2)

    def starts(self) -> Tensor:
        """Return the masses `(3, nodes)` of the middle nodes."""
        masses = self.prices.new_zeros(3, len(self.prices))
        masses[:, self.middle] = torch.eye(3, device="cpu")
        return masses

    def at(self, spot: Tensor, values: Tensor) -> Tensor:
        """Interpolate `values` `(3, ...)`, one for each middle node."""
        return parabola(self.prices[self.middle], values, spot)

    def rates(self, growths: Tensor, variances: Tensor) -> Tensor:
        """Return those `(steps, 2, nodes)` of steps in which the forward's log grows by `growths`,
        and the log-price has these `variances` `(steps, nodes - 2)` at the inner nodes."""
        gaps = self.logs.diff()
        return moving_rates(growths, variances, -(-gaps[:-1]).expm1(), gaps[1:].expm1())

    def drop(self, amount: Tensor) -> Drop:
        """Return that of a dividend of this `amount`, by Lagrange's cubics."""
        after, four = (self.prices - amount).maximum(self.prices[0]), torch.eye(4, device="cpu") > 0
        first = (torch.searchsorted(self.prices, after.detach()) - 2).clamp(0, len(after) - 4)
        places = first[:, None] + torch.arange(4, device="cpu")
        near = self.prices[places]
        gaps = (near[:, :, None] - near[:, None]).masked_fill(four, 1)
        a, b, c, d = ((after[:, None] - near)[:, None] / gaps).masked_fill(four, 1).unbind(2)
        return Drop(places, a * b * c * d)

    def step_and_ramp(self, levels: Tensor, sides: Tensor) -> tuple[Tensor, Tensor]:
        """Return a digital and a call or put `(levels, nodes)`, averaged over a cell on either side
        of the level. The error is then the same wherever it lies between two nodes."""
        centre, (width, spacing, *_) = self.prices[self._axis.below], self._axis
        inside = levels.detach().clamp(self.prices[0], self.prices[-1])
        cells = (inside * spacing * ((inside / centre).log().square() + width**2).sqrt())[:, None]
        excess = sides[:, None] * (self.prices - levels[:, None])
        above = (excess > 0).double()
        near = (1 - excess * (2 * above - 1) / cells).relu()
        step = above + (0.5 - above) * near.square()
        return step, excess * above + cells * near**3 / 6


def parabola(nodes: Tensor, values: Tensor, point: Tensor) -> Tensor:
    """Interpolate `values` `(3, ...)` on `nodes` `(3,)`."""
    low, middle, high = nodes.tolist()
    left = (values[1] - values[0]) / (middle - low)
    right = (values[2] - values[1]) / (high - middle)
    return values[1] + (point - middle) * (left + (right - left) * ((point - low) / (high - low)))


def moving_rates(drifts: Tensor, variances: Tensor, below: Tensor, above: Tensor) -> Tensor:
    """Return a stage's rates `(steps, 2, ..., nodes)` of moving down and up, given each step's
    `drifts` and `variances` `(steps, ..., nodes - 2)` at the inner nodes, and the gaps there."""
    falls, rises = drifts * above, drifts * -below
    # Where the drift would make a rate negative, the variance is raised to keep it at 0.
    variances = variances.maximum(falls.maximum(rises))
    down = (variances - falls) * (GAMMA / (below * (below + above)))
    up = (variances - rises) * (GAMMA / (above * (below + above)))
    return torch.nn.functional.pad(torch.stack([down, up], 1), (1, 1))


def generated(rates: Tensor, values: Tensor) -> Tensor:
    """Apply the generator with these `rates` `(2, ..., nodes)` to `values` `(..., nodes)`."""
    changes, pad = values.diff(), torch.nn.functional.pad
    return rates[1] * pad(changes, (0, 1)) - rates[0] * pad(changes, (1, 0))


def advanced(masses: Tensor, steps: Iterable[Transition]) -> Tensor:
    """Return `masses` `(starts, nodes)` after these `steps`."""
    for rates, drop in steps:
        stage = solved(rates, masses, True)
        masses = solved(rates, masses.lerp(stage, SECOND_STAGE), True)
        masses = masses if drop is None else drop.of_masses(masses)
    return masses


def solved(rates: Tensor, right: Tensor, transposed: bool) -> Tensor:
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
        solution, ctx.transposed = solved(rates, right, transposed), transposed
        ctx.save_for_backward(rates, solution)
        return solution

    @staticmethod
    def backward(ctx: Any, *incoming: Tensor) -> tuple[Tensor | None, ...]:
        rates, solution = ctx.saved_tensors
        adjoint = solved(rates, incoming[0], not ctx.transposed)
        if not ctx.needs_input_grad[0]:
            return None, adjoint, None
        masses, values = (solution, adjoint) if ctx.transposed else (adjoint, solution)
        changes, pad = values.diff(), torch.nn.functional.pad
        down, up = (masses[:, 1:] * changes).sum(0), (masses[:, :-1] * changes).sum(0)
        return torch.stack([pad(-down, (1, 0)), pad(up, (0, 1))]), adjoint, None
