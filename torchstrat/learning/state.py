"""What the pilot's stages hand to each other. All tensors are float64, on the host."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from torchstrat.learning.evaluator import Evaluator
from torchstrat.sampling.mixture import Mixture
from torchstrat.sampling.transform import ChangeOfVariables


class Sample(NamedTuple):
    """`points` `(draws, dim)`, f's `values` `(draws, outputs)`, and `weights` `(draws, 1)`."""

    points: Tensor
    values: Tensor
    weights: Tensor


class Chains(NamedTuple):
    """Markov chains at `points` `(chains, dim)`. Each follows one of the hard `outputs`, and has a
    `log_height` there and a `step` length; these are `(chains,)`."""

    points: Tensor
    outputs: Tensor
    log_heights: Tensor
    steps: Tensor

    def pick(self, which: Tensor) -> "Chains":
        """Return some of the chains."""
        return Chains(*(field[which] for field in self))


class PilotState(NamedTuple):
    """A point's height is how far f lies from its median there, or 0 if that is only rounding.

    Attributes:
        change: The best change of variables so far, and in the end the result.
        plain: The draws from the normal itself, or around a drift that the user gave.
        median: Theirs, `(outputs,)`.
        points, heights: Those draws and the wider ones, `(draws, dim)` and `(draws, outputs)`.
        hard: The outputs `(outputs,)` that few plain draws would carry.
        squares: The mean squared heights `(outputs,)` that plain and wide draws give together.
        drift: One that may lower the variance, `(dim,)`.
        gradients: Of a random mix of the outputs, `(rows, dim)`.
        flat: f levels off along every axis, as a function on the unit cube does.
        ridge: Even on the wide draws, f depends on so many first directions alone; 0 if on more.
        normal: That `(dim, 1)` of the one surface across which f jumps.
        chains: They sample the hard outputs, in the coordinates of `basis`.
        basis: The few directions `(dim, m)` that the hard outputs depend on, if they have such.
        mixture: Its components lie in the coordinates of `basis` too.
        means: The hard outputs' mean heights `(hard outputs,)`, as that mixture found them.
    """

    change: ChangeOfVariables
    plain: Sample
    median: Tensor
    points: Tensor
    heights: Tensor
    hard: Tensor
    squares: Tensor | None = None
    drift: Tensor | None = None
    gradients: Tensor | None = None
    flat: bool = False
    ridge: int = 0
    normal: Tensor | None = None
    chains: Chains | None = None
    basis: Tensor | None = None
    mixture: Mixture | None = None
    means: Tensor | None = None


Stage = Callable[[Evaluator, PilotState], PilotState]
