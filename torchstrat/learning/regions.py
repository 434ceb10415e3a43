"""Telling apart the regions that the walkers stand in, and giving each a first normal.

No one way serves every f. Dips between walkers part narrow peaks, but not half-spaces that nearly
touch. Round clouds part those, while each has enough walkers. Probes along the axes find the many
regions of "any coordinate is large". The mixture that best predicts the walkers is taken.
"""

import math
from functools import partial

import torch
from torch import Tensor

from torchstrat.learning import components
from torchstrat.learning.chains import Look, Walkers
from torchstrat.learning.clustering import clouds, cut_into_cells
from torchstrat.sampling.mixture import Mixture
from torchstrat.sampling.normals import Stream

MOST_REGIONS = 256
_CELLS = 16  # that are compared for dips
_PAIRS = 6  # of walkers, on which two cells are compared
_DIP = 0.7  # in log height, that still counts as level ground
_MOST_PUSH = 1.5  # a little over √2, which restores the length of the mean of orthogonal points
_SPREAD = 1.25  # a deviation past which one normal may be straddling several regions
_LEAST_JUDGES = 32  # walkers, for a likelihood to mean anything
_RADII = (2.0, 2.7, 3.3, 3.9, 4.5, 5.1, 5.8, 6.6)
_FAINT = 12.0  # in log mass, below the heaviest axis
_LEAD = 0.5  # in log likelihood a walker, that fewer components need: they may straddle regions
_SOLID = 0.75  # the share of walkers whose centre must not be hollow
_IMPURE = 1.12  # makes up for the few walkers of other regions, which pull a centre inwards
_WIDTHS, _TRIES = (1.0, 0.5, 0.25, 0.12, 0.06, 0.03), 7  # of the balls, and the probes in each
_PROBES = 1 + len(_WIDTHS) * _TRIES
_FALL = 2.5  # in log height
_OUTLIERS = 0.02  # the share of walkers that no mixture is blamed for


def first_fit(crowd: Walkers, look: Look, stream: Stream, budget: float) -> list[Mixture]:
    """Return a component for each region. It takes `budget` evaluations at most, or three times
    that if probes along the axes are called for."""
    start = partial(started, look=look, stream=stream, budget=budget / 8)
    parted = start(_groups(crowd, by_dips(crowd, look, stream, budget / 2)))
    whole, apart = Mixture.joined(parted), crowd.independent()
    judges, dim = apart.arrived(), crowd.points.shape[1]
    compact = whole.scales.max().maximum(whole.rest.max()) < _SPREAD
    if judges.sum() < _LEAST_JUDGES or (compact and _solid(whole.means, crowd, look)):
        return parted
    # Akaike's rule: each fitted number flatters the likelihood by one.
    fitted = float(dim * whole.axes.any(1).sum(1).clamp(min=1).sum()) / int(judges.sum())
    rivals = [(_score(_logs(parted, apart)[judges]) - fitted - _LEAD, lambda: parted)]
    centres, logs = clouds(apart)
    if _solid(centres, crowd, look):
        rivals.append((_score(logs[judges]), lambda: start(_nearest(crowd, centres))))
    # Probes miss no region for want of a walker, which is worth a lead.
    if 2 * dim * len(_RADII) <= 2 * budget and (on_axes := _on_axes(crowd, look)):
        rivals.append((_score(_logs(on_axes, apart)[judges]) + _LEAD, lambda: on_axes))
    return max(rivals, key=lambda rival: rival[0])[1]()


def clustered(crowd: Walkers) -> list[Walkers]:
    """Return the walkers of each round cloud, the largest first."""
    return _nearest(crowd, clouds(crowd.independent())[0])


def _solid(centres: Tensor, crowd: Walkers, look: Look) -> bool:
    """Say whether most `centres` lie on f, and not in a hollow between their walkers."""
    nearest = torch.cdist(crowd.points, centres).argmin(1)
    lowest = crowd.heights.minimum(-crowd.highest(-crowd.heights.where(crowd.arrived(), math.inf)))
    heights = look(torch.cat([centres, _IMPURE * centres])).unflatten(0, (2, -1)).amax(0)
    return bool((heights[nearest, crowd.outputs] > lowest - _DIP).double().mean() > _SOLID)


def _nearest(crowd: Walkers, centres: Tensor) -> list[Walkers]:
    return _groups(crowd, torch.cdist(crowd.points, centres).argmin(1))


def _groups(crowd: Walkers, labels: Tensor) -> list[Walkers]:
    return [crowd.pick(labels == label) for label in labels.unique()]


def by_dips(walkers: Walkers, look: Look, stream: Stream, budget: float) -> Tensor:
    """Return a label `(walkers,)` for each separate region, numbered from 0.

    The walkers are cut into more cells than there should be regions. Each cell then joins the
    first larger one to which f leads without a dip.
    """
    points = walkers.points
    if points.shape[1] > _CELLS:  # the regions lie in a few directions; the rest is noise
        _, sizes, axes = torch.linalg.svd(points, full_matrices=False)
        signal = 1 - (sizes[_CELLS - 1 :][:1].sum() / sizes[:_CELLS]).square()
        points = points @ (axes[:_CELLS].T * signal.nan_to_num(0.0))
    labels = cut_into_cells(points, max(1, min(_CELLS, int((budget / _PAIRS) ** 0.5))))
    sizes = labels.bincount()
    joined = _joined(walkers, labels, sizes, look, stream).tolist() if len(sizes) > 1 else []
    leaders: list[int] = []
    region = torch.zeros_like(sizes)
    for cell in sizes.argsort(descending=True).tolist():
        region[cell] = next((i for i, x in enumerate(leaders) if joined[cell][x]), len(leaders))
        leaders += [cell] * int(region[cell] == len(leaders))
    return region[labels]


def started(groups: list[Walkers], look: Look, stream: Stream, budget: float) -> list[Mixture]:
    """Return a component for each group, with its share of the walkers."""
    parts, total = [], sum(len(x.points) for x in groups)
    for group in groups:
        own = group.pick(group.arrived())
        start = components.ball(own.points.mean(0), 1.0)
        if len(own.points) < components.LEAST_DRAWS and (budget := budget - _PROBES) >= 0:
            part = _probed(own, look, stream)
        else:
            part = components.fit(own.points, torch.ones_like(own.heights) / len(own.points), start)
        parts.append(part._replace(shares=part.shares * len(group.points) / total))
    return parts


def _probed(few: Walkers, look: Look, stream: Stream) -> Mixture:
    """Too few walkers show no shape. Take the widest ball in which f does not fall off, about
    their mean or, if that lies between peaks, about the highest of them."""
    top, mean = int(few.level().argmax()), few.points.mean(0)
    output, height = few.outputs[top], look(mean[None])[0, few.outputs[top]]
    hollow = bool(height < few.heights[top] - 2 * _FALL)
    centre, height = (few.points[top], few.heights[top]) if hollow else (mean, height)
    widths = centre.new_tensor(_WIDTHS)
    noise = stream.normals(len(widths), _TRIES, len(centre), dtype=centre.dtype)
    found = look((centre + widths[:, None, None] * noise).flatten(0, 1))[:, output]
    # A miss says that f has an edge, which is no reason to be narrow.
    falls = (
        (height - found).view(len(widths), -1).nan_to_num(math.nan, math.nan).nanmedian(1).values
    )
    level = [x for x, fall in zip(_WIDTHS, falls.tolist(), strict=True) if not fall > _FALL]
    return components.ball(centre, max(level, default=_WIDTHS[-1]))


def _on_axes(crowd: Walkers, look: Look) -> list[Mixture]:
    """From the middle of the walkers, move one coordinate at a time to where f has most mass."""
    base = crowd.points.median(0).values
    axes = torch.eye(len(base), dtype=base.dtype, device=base.device)
    rays = torch.cat([axes, -axes])[:, None]
    probes = base * (1 - rays.abs()) + rays * base.new_tensor(_RADII)[:, None]
    levels = look(probes.flatten(0, 1)) - probes.square().sum(2).view(-1, 1) / 2
    levels = (levels - levels.amax(0)).nan_to_num(-math.inf, neginf=-math.inf).amax(1)
    masses, places = levels.view(len(rays), -1).max(1)
    found = ((places > 0) & (masses > -_FAINT)).nonzero()[:, 0]
    if len(found) > MOST_REGIONS:
        return []
    pairs = zip(probes[found, places[found]], masses[found].softmax(0), strict=True)
    return [components.ball(centre, 1.0)._replace(shares=share[None]) for centre, share in pairs]


def _logs(parts: list[Mixture], crowd: Walkers) -> Tensor:
    covers = components.widened(Mixture.joined(parts), math.inf)
    return covers.log_ratios(crowd.points).logsumexp(1)


def _score(logs: Tensor) -> float:
    return float(logs.sort().values[int(_OUTLIERS * len(logs)) :].mean())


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
