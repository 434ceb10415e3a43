"""Normals for the same Brownian path on each of several nested grids.

The first normals give the coarsest grid's increments. Each further block splits the steps of the
level before by a Brownian bridge, as in Lévy's construction. Paths on successive levels then lie
close together, so the differences of their payoffs have little variance (Giles, 2008).
"""

import bisect
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchstrat.finance.engines.construction import construction
from torchstrat.finance.engines.contract import Contract
from torchstrat.finance.market.capabilities import implements
from torchstrat.finance.market.dates import same_time
from torchstrat.finance.models.protocols import CoarsensNormals
from torchstrat.runtime.devices import cast, send
from torchstrat.sampling.transform import LEADING, ChangeOfVariables


class _Split(NamedTuple):
    """Each fine normal is `weights[0]` times the coarse normal `columns[0]`, plus `weights[1]`
    times the further normal `columns[1]`. Both are `(2, fine)`."""

    columns: Tensor
    weights: Tensor


class Coupling:
    """Couples the `contracts` of levels 0, 1, and so on, for normals like `like`.

    Attributes:
        is_linear: Each level's normals are a rotation of the first ones.
    """

    def __init__(self, contracts: list[Contract], like: Tensor) -> None:
        self._contracts, self._dims = contracts, [x.simulation.dim for x in contracts]
        self.dim = self._dims[-1]
        times = (x.simulation.normal_times(x.terms) for x in contracts)
        splits = (_split(*pair) for pair in itertools.pairwise(times))
        self._splits = [x and _Split(send(x[0], like.device), cast(x[1], like)) for x in splits]
        self.is_linear = all(self._splits) and not _has_own_way(contracts[0], contracts[-1])

    def __call__(self, normals: Tensor) -> Iterator[Tensor]:
        """Yield the normals `(draws, its dim)` of each level, the finest first."""
        rows = normals.T.contiguous()
        levels = [rows[: self._dims[0]]]
        for split, dim in zip(self._splits, self._dims[1:], strict=True):
            if split is None:  # a model that does not say what its normals are gets new ones
                levels.append(torch.cat([levels[-1], rows[len(levels[-1]) : dim]]))
            else:
                (coarse, further), weights = split.columns, split.weights[:, :, None].to(rows.dtype)
                found = levels[-1].index_select(0, coarse).mul_(weights[0])
                levels.append(found.addcmul_(rows.index_select(0, further), weights[1]))
        found = levels.pop().T
        for coarse, fine in reversed([*itertools.pairwise(self._contracts)]):
            following = levels.pop().T
            if _has_own_way(coarse, fine):
                following = _coarsened(found, fine, coarse)
            yield found
            found = following
        yield found.clone()  # a user's model may overwrite its normals


def lifted(change: ChangeOfVariables, contracts: list[Contract]) -> ChangeOfVariables | None:
    """Carry a `change` from the first of these levels to the last, if it is only a rotation, a
    drift and a stretch. The last level's own components follow its directions."""
    own, coarse = (
        construction(contracts[-1].simulation, contracts[-1].terms, contracts[-1].like),
        contracts[0].simulation,
    )
    if own is None or change.mixture is not None or coarse.passive:
        return None
    axes, drift = change.directions, change.drift
    axes = torch.eye(coarse.dim, dtype=torch.float64, device="cpu") if axes is None else axes
    coupling = Coupling(contracts, axes)
    if not coupling.is_linear:
        return None
    rows = axes.T[:LEADING] if drift is None else torch.cat([axes.T[:LEADING], drift[None]])
    rows = next(coupling(torch.nn.functional.pad(rows, (0, coupling.dim - coarse.dim))))
    axes, drift = (rows.T, None) if drift is None else (rows[:-1].T, rows[-1])
    rest = own / torch.arange(1, own.shape[1] + 1, device="cpu")
    rest = torch.linalg.svd(rest - axes @ (axes.T @ rest), full_matrices=False).U
    axes = torch.linalg.qr(torch.cat([axes, rest], 1)[:, : own.shape[1]]).Q
    return change._replace(directions=axes, drift=drift)


def _has_own_way(coarse: Contract, fine: Contract) -> bool:
    """Normals that belong to dates need it only where the finer level has more dates."""
    more = fine.simulation.dates > coarse.simulation.dates
    return more and implements(fine.terms.model, CoarsensNormals)


def _coarsened(normals: Tensor, fine: Contract, coarse: Contract) -> Tensor:
    grids, first = (
        [x.simulation.grid(x.terms) for x in (fine, coarse)],
        int(fine.simulation.bridged),
    )
    times = fine.simulation.times
    middles = [(x + y) / 2 for x, y in itertools.pairwise(times)]
    last = torch.tensor([bisect.bisect(middles, x) for x in coarse.simulation.times], device="cpu")
    found = fine.terms.model.coarser_normals(normals[:, first:], grids, send(last, normals.device))  # type: ignore[operator]
    return torch.cat([normals[:, :first], found], 1)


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
