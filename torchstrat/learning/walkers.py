"""Moving scattered hits to where their regions hold their mass, and telling the regions apart.

Walkers take Crank-Nicolson steps, which keep the normal law, and accept them by the height of f.
None is ever dropped for a better one, so a region that was hit once is not lost.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchstrat.sampling.normals import Stream

Look = Callable[[Tensor], Tensor]  # points (draws, dim), to log heights (draws, outputs)

TRIES = (0.6, 1.7)  # of its own step, that a walker tries in a round
MOST_REGIONS = 16
_CLEAR_GAIN = 2.0  # in log height; below it, the longer step is preferred to the higher point
_CHECK_EVERY = 4  # rounds
_PAIRS = 6  # of walkers, on which two cells are compared
_DIP = 0.7  # in log height, that still counts as level ground
_MOST_PUSH = 1.5  # a little over √2, which restores the length of the mean of orthogonal points


class Walkers(NamedTuple):
    """Their `points` `(walkers, dim)`; and `(walkers,)`: the output that each follows, its log
    height there, and the length of its steps."""

    points: Tensor
    outputs: Tensor
    heights: Tensor
    steps: Tensor

    def level(self) -> Tensor:
        """Return the log of height times the normal density."""
        return self.heights - self.points.square().sum(1) / 2


def recruit(points: Tensor, heights: Tensor, count: int, stream: Stream) -> Walkers:
    """Start `count` walkers on hits, given log `heights` `(draws, outputs)`. The outputs take
    turns; half of each one's walkers start at its best hits, and half at any."""
    level = heights - points.square().sum(1, keepdim=True) / 2
    luck = stream.uniforms(*level.shape, dtype=level.dtype).masked_fill(level.isinf(), -torch.inf)
    turn = torch.arange(count, device=points.device)
    outputs, rank = turn % level.shape[1], turn // level.shape[1]
    orders = torch.stack([level, luck]).argsort(1, descending=True)
    rows = orders[rank % 2, rank // 2 % level.isfinite().sum(0)[outputs], outputs]
    return Walkers(points[rows], outputs, heights[rows, outputs], points.new_full((count,), 0.5))


def relax(walkers: Walkers, look: Look, stream: Stream, rounds: int) -> Walkers:
    """Walk for at most `rounds`, or until the walkers have stopped climbing."""
    earlier = walkers.level()
    for index in range(1, rounds + 1):
        walkers = _step(walkers, look, stream)
        if index % _CHECK_EVERY == 0:
            gain = (walkers.level() - earlier).clamp(-5, 5)
            if gain.mean() < 0.15 and index > _CHECK_EVERY:
                break
            earlier = walkers.level()
    return walkers


def _step(walkers: Walkers, look: Look, stream: Stream) -> Walkers:
    points, outputs, heights, steps = walkers
    rows = torch.arange(len(points), device=points.device)
    lengths = (steps * steps.new_tensor(TRIES)[:, None]).clamp(max=0.95)
    noise = stream.normals(len(TRIES), *points.shape, dtype=points.dtype)
    tried = noise.mul_(lengths[..., None]).addcmul_((1 - lengths**2).sqrt()[..., None], points)
    found = look(tried.flatten(0, 1)).unflatten(0, lengths.shape)[:, rows, outputs]
    gain = found - heights
    accepted = gain > stream.uniforms(*gain.shape, dtype=gain.dtype).abs().log()
    best = torch.where(accepted, gain.clamp(min=_CLEAR_GAIN) + lengths, -1.0).argmax(0)
    moved = accepted.any(0)
    return Walkers(
        torch.where(moved[:, None], tried[best, rows], points),
        outputs,
        torch.where(moved, found[best, rows], heights),
        torch.where(moved, 1.2 * lengths[best, rows], 0.7 * steps).clamp(max=0.8),
    )


def regions(walkers: Walkers, look: Look, stream: Stream, budget: float) -> Tensor:
    """Return a label `(walkers,)` for each separate region, numbered from 0.

    The walkers are cut into more cells than there should be regions. Each cell then joins the
    first larger one to which f leads without a dip.
    """
    points = walkers.points
    if points.shape[1] > MOST_REGIONS:  # the regions lie in a few directions; the rest is noise
        _, sizes, axes = torch.linalg.svd(points, full_matrices=False)
        signal = 1 - (sizes[MOST_REGIONS - 1 :][:1].sum() / sizes[:MOST_REGIONS]).square()
        points = points @ (axes[:MOST_REGIONS].T * signal.nan_to_num(0.0))
    labels = _cells(points, max(1, min(MOST_REGIONS, int((budget / _PAIRS) ** 0.5))))
    sizes = labels.bincount()
    joined = _joined(walkers, labels, sizes, look, stream).tolist() if len(sizes) > 1 else []
    leaders: list[int] = []
    region = torch.zeros_like(sizes)
    for cell in sizes.argsort(descending=True).tolist():
        region[cell] = next((i for i, x in enumerate(leaders) if joined[cell][x]), len(leaders))
        leaders += [cell] * int(region[cell] == len(leaders))
    return region[labels]


def _cells(points: Tensor, count: int) -> Tensor:
    """Run k-means from seeds that are far apart, so that a small cloud gets its own."""
    seeds, distance = [], points.norm(dim=1)
    for _ in range(count):
        seeds.append(points[distance.argmax()])
        gap = (points - seeds[-1]).norm(dim=1)
        distance = gap if len(seeds) == 1 else distance.minimum(gap)
    centres = torch.stack(seeds)
    for _ in range(6):
        labels = torch.cdist(points, centres).argmin(1).unique(return_inverse=True)[1]
        members = torch.nn.functional.one_hot(labels).to(points.dtype)
        centres = (members / members.sum(0)).T @ points
    return labels


def _joined(walkers: Walkers, labels: Tensor, sizes: Tensor, look: Look, stream: Stream) -> Tensor:
    """Say for each pair of cells whether f is as high between their walkers as at them: halfway,
    or halfway round, for a region that bends about the origin."""
    cells = torch.triu_indices(len(sizes), len(sizes), 1, device=labels.device)
    luck = stream.uniforms(*cells.shape, _PAIRS, dtype=walkers.points.dtype).abs()
    rank = (sizes.cumsum(0) - sizes)[cells, None] + (luck * sizes[cells, None]).long()
    pairs = labels.argsort(stable=True)[rank].flatten(1)
    ends = walkers.points[pairs]
    middle = ends.mean(0)
    push = (ends.norm(dim=2).amax(0) / middle.norm(dim=1)).clamp(1, _MOST_PUSH)
    found = look(torch.cat([middle, middle * push[:, None]])).unflatten(0, (2, -1))
    rows = torch.arange(len(middle), device=labels.device)
    level = found[:, rows, walkers.outputs[pairs]].mean(1).amax(0)
    # Walkers of different outputs may be far apart on ground that only rises, so they must be near.
    alike = walkers.outputs[pairs[0]] == walkers.outputs[pairs[1]]
    near = (ends[0].norm(dim=1) - ends[1].norm(dim=1)).abs() < 1.5
    passed = (level > walkers.heights[pairs].mean(0) - _DIP) & (alike | near)
    joined = torch.eye(len(sizes), dtype=torch.bool, device=labels.device)
    joined[cells[0], cells[1]] = passed.view(-1, _PAIRS).sum(1) >= 2 * _PAIRS / 3
    return joined | joined.T
