"""The differences between levels, on the same Brownian path.

The first normals give the coarsest grid's increments. Each further block splits the steps of the
level before by a Brownian bridge, as in Lévy's construction. Paths on successive levels then lie
close together, so the differences of their payoffs have little variance (Giles, 2008).
"""

import bisect
import dataclasses
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchstrat.finance.market.dates import same_time
from torchstrat.finance.models.law import has_jumps
from torchstrat.finance.plan import Plan
from torchstrat.finance.running.stacking import Part
from torchstrat.finance.running.tasks import Task
from torchstrat.finance.simulation.construction import construction
from torchstrat.runtime.devices import cast, send
from torchstrat.runtime.hints import Hinted
from torchstrat.sampling.transform import LEADING, ChangeOfVariables


class _Split(NamedTuple):
    """Each fine normal is `weights[0]` times the coarse normal `columns[0]`, plus `weights[1]`
    times the further normal `columns[1]`. Both are `(2, fine)`."""

    columns: Tensor
    weights: Tensor


class Coupling:
    """Couples the `plans` of levels 0, 1, and so on, for normals like `like`.

    Attributes:
        is_linear: Each level's normals are a rotation of the first ones.
    """

    def __init__(self, plans: list[Plan], like: Tensor) -> None:
        self._plans, self._dims = plans, [x.simulation.dim for x in plans]
        self.dim = self._dims[-1]
        times = (x.simulation.normal_times(x.terms) for x in plans)
        splits = (_split(*pair) for pair in itertools.pairwise(times))
        self._splits = [x and _Split(send(x[0], like.device), cast(x[1], like)) for x in splits]
        self.is_linear = all(self._splits) and not _has_own_way(plans[0], plans[-1])

    def __call__(self, normals: Tensor) -> Iterator[Tensor]:
        """Yield the normals `(draws, its dim)` of each level, the finest first."""
        rows = normals.T.contiguous()
        levels = [rows[: self._dims[0]]]
        for split, dim in zip(self._splits, self._dims[1:], strict=True):
            if split is None:  # a model that does not say what its normals are gets new ones
                levels.append(torch.cat([levels[-1], rows[len(levels[-1]) : dim]]))
            else:
                (coarse, further), weights = split.columns, split.weights[:, :, None].to(rows.dtype)
                fine_normals = levels[-1].index_select(0, coarse).mul_(weights[0])
                levels.append(fine_normals.addcmul_(rows.index_select(0, further), weights[1]))
        fine_normals = levels.pop().T
        for coarse, fine in reversed([*itertools.pairwise(self._plans)]):
            following = levels.pop().T
            if _has_own_way(coarse, fine):
                following = _coarsened(fine_normals, fine, coarse)
            yield fine_normals
            fine_normals = following
        yield fine_normals.clone()  # a user's model may overwrite its normals


def lifted(change: ChangeOfVariables, plans: list[Plan]) -> ChangeOfVariables | None:
    """Carry a `change` from the first of these levels to the last, if it is only a rotation, a
    drift and a stretch. The last level's own components follow its directions."""
    components = construction(plans[-1].simulation, plans[-1].terms, plans[-1].like)
    coarse = plans[0].simulation
    if components is None or change.mixture is not None or coarse.passive:
        return None
    axes, drift = change.directions, change.drift
    axes = torch.eye(coarse.dim, dtype=torch.float64, device="cpu") if axes is None else axes
    coupling = Coupling(plans, axes)
    if not coupling.is_linear:
        return None
    rows = axes.T[:LEADING] if drift is None else torch.cat([axes.T[:LEADING], drift[None]])
    rows = next(coupling(torch.nn.functional.pad(rows, (0, coupling.dim - coarse.dim))))
    axes, drift = (rows.T, None) if drift is None else (rows[:-1].T, rows[-1])
    rest = components / torch.arange(1, components.shape[1] + 1, device="cpu")
    rest = torch.linalg.svd(rest - axes @ (axes.T @ rest), full_matrices=False).U
    axes = torch.linalg.qr(torch.cat([axes, rest], 1)[:, : components.shape[1]]).Q
    return change._replace(directions=axes, drift=drift)


def _has_own_way(coarse: Plan, fine: Plan) -> bool:
    """Normals that belong to dates need it only where the finer level has more dates."""
    more = fine.simulation.dates > coarse.simulation.dates
    return more and has_jumps(fine.terms.model)


def _coarsened(normals: Tensor, fine: Plan, coarse: Plan) -> Tensor:
    grids = fine.simulation.grid(fine.terms), coarse.simulation.grid(coarse.terms)
    first = int(fine.simulation.bridged)
    times = fine.simulation.times
    middles = [(x + y) / 2 for x, y in itertools.pairwise(times)]
    last = torch.tensor([bisect.bisect(middles, x) for x in coarse.simulation.times], device="cpu")
    coarser = fine.terms.law.coarser_normals(normals[:, first:], grids, send(last, normals.device))
    return torch.cat([normals[:, :first], coarser], 1)


def _split(
    coarse: list[tuple[int, float]] | None, fine: list[tuple[int, float]] | None
) -> _Split | None:
    """Return None unless each coarse increment is made of one or two fine ones."""
    if coarse is None or fine is None:
        return None
    waiting: dict[int, list[tuple[int, float]]] = {}
    for column, (factor, end) in reversed(list(enumerate(fine))):
        waiting.setdefault(factor, []).append((column, end))
    entries, starts, further = {}, dict[int, float](), len(coarse)
    for column, (factor, end) in enumerate(coarse):
        parts, start = waiting.get(factor, []), starts.get(factor, 0.0)
        starts[factor] = end
        if parts and same_time(parts[-1][1], end):
            entries[parts.pop()[0]] = column, 0, 1.0, 0.0
        elif len(parts) > 1 and same_time(parts[-2][1], end):
            (first, middle), (second, _) = parts.pop(), parts.pop()
            a, b = (((x - y) / (end - start)) ** 0.5 for x, y in ((middle, start), (end, middle)))
            entries[first], entries[second] = (column, further, a, b), (column, further, b, -a)
            further += 1
    if len(entries) != len(fine) or further != len(fine):
        return None
    table = torch.tensor(
        [entries[x] for x in range(len(fine))], dtype=torch.float64, device="cpu"
    ).T
    return _Split(table[:2].long(), table[2:])


def differences_of(tasks: list[Task], coupling: Coupling) -> Part:
    """Return the integrand for `tasks` on levels 0, 1 and so on. Its outputs are each result of
    level 1 less that of level 0, then the same for level 2, and so on.

    Where a payoff jumps, a few paths that cross on one level alone would make nearly all the noise.
    The tasks are smoothed where they can be, which changes the bias by a small share of itself.
    """
    functions = [task.f for task in tasks]

    def differences(by_level: list[Tensor]) -> Tensor:
        return torch.cat([x - y for y, x in itertools.pairwise(reversed(by_level))], -1)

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
