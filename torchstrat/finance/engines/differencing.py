"""The differences between a task's results on successive levels, as one integrand."""

import dataclasses
import itertools

import torch
from torch import Tensor

from torchstrat.finance.engines.coupling import Coupling
from torchstrat.finance.engines.running import Task
from torchstrat.finance.engines.stacking import Part
from torchstrat.runtime.hints import Hinted
from torchstrat.sampling.transform import ChangeOfVariables


def differences_of(tasks: list[Task], coupling: Coupling) -> Part:
    """Return the integrand for `tasks` on levels 0, 1 and so on. Its outputs are each result of
    level 1 less that of level 0, then the same for level 2, and so on.

    Where a payoff jumps, a few paths that cross on one level alone would make nearly all the noise.
    Smoothing the jumps removes that, and changes the bias by a small share of itself.
    """
    functions = [(task.smoothed and task.smoothed()) or task.f for task in tasks]

    def differences(found: list[Tensor]) -> Tensor:
        return torch.cat([x - y for y, x in itertools.pairwise(reversed(found))], -1)

    def rows(normals: Tensor) -> Tensor:
        pairs = zip(reversed(functions), coupling(normals), strict=True)
        return differences([f(x).reshape(len(x), -1) for f, x in pairs])

    def sums(points: Tensor, weights: Tensor) -> Tensor:
        pairs = zip(reversed(tasks), coupling(points), strict=True)
        return differences([task.reducer.sums(x, weights) for task, x in pairs])  # type: ignore[union-attr]

    finest = tasks[-1].f
    footprint = finest.footprint + 4 * coupling.dim
    f = Hinted(rows, coupling.dim, 0, finest.continuous, footprint=footprint, rows=finest.rows)
    return f, 0, tasks[0].reducer and tasks[0].reducer._replace(sums=sums, audited=False)


def extended(
    change: ChangeOfVariables, f: Hinted, active: int, most: int
) -> tuple[ChangeOfVariables, Hinted]:
    """Apply a `change` that was learned for the first `active` normals of `f` to all of them.

    At most `most` get Sobol points. A mixture would rescale the further ones, so it leaves them
    passive.
    """
    width = active if change.mixture is not None else min(f.dim, most)

    def padded(vectors: Tensor | None) -> Tensor | None:
        if vectors is None:
            return None
        return torch.cat([vectors, vectors.new_zeros(width - active, *vectors.shape[1:])])

    directions, drift = padded(change.directions), padded(change.drift)
    change = change._replace(directions=directions, drift=drift, baseline=None, centre=None)
    return change, dataclasses.replace(f, passive=f.dim - width)
