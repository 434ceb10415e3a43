"""Likelihood ratios for steps of log-prices (Glasserman, chapter 7).

The normals move with the model's numbers, so that the path stays put after some held steps. In
between, it may drift off. It is steered back at the even pace that would just get it there, and the
held step makes up the rest. Holding every step instead would give a score whose variance grows in
proportion to the steps (Fournié et al., 1999).
"""

import bisect

import torch
from torch import Tensor

from torchstrat.finance.market.dates import select
from torchstrat.finance.schemes.gaussian import LikelihoodRatio
from torchstrat.finance.schemes.increments import DEVIATIONS, Increment
from torchstrat.runtime.operations import smooth_op
from torchstrat.runtime.precision import matmul


@smooth_op
def shares(lengths: list[Tensor], held: set[int]) -> list[Tensor | None]:
    """Return each step's share of the time that is left, or None if it is `held`."""
    spans, targets = torch.stack(lengths).detach(), sorted(held)
    nexts = [targets[bisect.bisect_left(targets, step)] for step in range(len(spans))]
    ends = spans.cumsum(0)
    of_rest = spans / (select(ends, 0, nexts) - ends + spans)
    return [None if step in held else share for step, share in enumerate(of_rest)]


@smooth_op
def steered(
    logs: Tensor, increment: Increment, noise: Tensor, share: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    """Take a step from `logs` `(assets, draws)`, whose graph says how far they have drifted off.

    Return the next logs; the shift of the `noise`, which is 0 but for its graph; and the log
    `(draws,)` of the step's slope in the noise, if it is held.
    """
    (least, most), size = DEVIATIONS, increment.deviation.detach().abs()
    # A step that is too wild to weigh has ended at a price of 0.
    usable, after = (size > least) & (size < most), increment.added(logs, noise)
    increment = increment._replace(deviation=increment.deviation.where(usable, 1.0))
    if share is not None:
        shift = (_moved(logs) * -share / increment.deviation).where(usable, 0.0)
        moved = increment.added(logs, noise + shift)
        return moved.where(usable, after.detach()), shift, torch.zeros_like(logs[0])
    shift = (-_moved(after) / increment.slope(noise)).where(usable, 0.0)
    if increment.bend is not None:  # a second of Newton's steps gives second derivatives too
        miss = _moved(increment.added(logs, noise + shift))
        shift = shift - (miss / increment.slope(noise).detach()).where(usable, 0.0)
    return after, shift, increment.slope(noise + shift).abs().log().where(usable, 0.0).sum(0)


@smooth_op
def ratio(
    normals: Tensor, shifts: Tensor, log_slopes: Tensor, root: Tensor | None, held: int
) -> LikelihoodRatio:
    """Return that of all the steps, given the `shifts` `(steps, assets, draws)` of their correlated
    noise, and the sum `(draws,)` of the `log_slopes` of the `held` ones."""
    if root is not None:
        eye = torch.eye(len(root), dtype=root.dtype, device=root.device)
        inverse = torch.linalg.solve_triangular(root, eye, upper=False)
        shifts = matmul(inverse.expand(len(shifts), -1, -1), shifts)
        log_slopes = log_slopes + held * root.diagonal().abs().log().sum()
    moved = shifts.flatten(0, 1) + normals.T
    return LikelihoodRatio(moved.T, _moved(moved.square().sum(0) / -2 - log_slopes))


def _moved(values: Tensor) -> Tensor:
    return values - values.detach()
