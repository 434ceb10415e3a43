"""Telling apart the regions that the chains stand in, and giving each a first normal.

No one way serves every f. The hill-valley test (Ursem, 1999) parts narrow peaks, but not
half-spaces that nearly touch. Expectation-maximisation parts those, while each has enough chains.
Probes along the axes find the many regions of "any coordinate is large". The mixture that best
predicts the chains is taken.
"""

import math

import torch
from torch import Tensor

from torchstrat.learning.evaluator import Evaluator
from torchstrat.learning.importance import components
from torchstrat.learning.importance.chains import arrived, highest, log_heights
from torchstrat.learning.importance.partition import gaussian_clusters, k_means, leaders
from torchstrat.learning.state import Chains, PilotState
from torchstrat.sampling.mixture import Mixture

MOST_COMPONENTS = 256  # each costs a product with every draw
_VALLEY_SHARE, _AXES_SHARE = 1 / 8, 1 / 2  # of the budget
_CELLS, _PAIRS = 16, 6  # that are tested for valleys; and the pairs of chains in each test
_VALLEY = 0.7  # in log height: a fall by half
_MOST_PUSH = 1.5  # a little over √2, which restores the length of the mean of orthogonal points
_COMPACT = 1.25  # a deviation past which one normal may be straddling several regions
_LEAST_CHAINS = 32  # for a likelihood to mean anything
_NEAR = 1.5  # in distance from the origin, for chains of different outputs to share a region
_RADII = (2.0, 2.7, 3.3, 3.9, 4.5, 5.1, 5.8, 6.6)  # of the probes: tails from 2e-2 to 2e-11
_FAINT = 12.0  # in log mass, below the heaviest axis
_LEAD = 0.5  # in log likelihood a chain, that fewer components need: they may straddle regions
_SOLID = 0.75  # the share of chains whose centre must not be hollow
_IMPURE = 1.12  # makes up for the few chains of other regions, which pull a centre inwards
_OUTLIERS = 0.02  # the share of chains that no mixture is blamed for


def cluster(f: Evaluator, state: PilotState) -> PilotState:
    """Start the mixture with a component for each region."""
    assert state.chains is not None
    chains, budget = state.chains, f.left()
    best = components_of(chains, _hill_valley(f, state, chains))
    points = chains.points[arrived(chains)]
    compact = best.scales.max().maximum(best.rest.max()) < _COMPACT
    if len(points) < _LEAST_CHAINS or (compact and _solid(f, state, chains, best.means)):
        return state._replace(mixture=best)
    # Akaike's criterion: each fitted number flatters the likelihood by one.
    fitted = float(points.shape[1] * best.axes.any(1).sum(1).clamp(min=1).sum()) / len(points)
    score = _score(_log_ratios(best, points)) - fitted - _LEAD
    centres, labels, logs = gaussian_clusters(chains.points, arrived(chains))
    if _score(logs[arrived(chains)]) > score and _solid(f, state, chains, centres):
        best, score = components_of(chains, labels), _score(logs[arrived(chains)])
    if 2 * points.shape[1] * len(_RADII) <= _AXES_SHARE * budget and (
        axial := _on_axes(f, state, chains)
    ):
        # Probes miss no region for want of a chain, which is worth a lead.
        best = axial if _score(_log_ratios(axial, points)) + _LEAD > score else best
    return state._replace(mixture=best)


def components_of(chains: Chains, labels: Tensor) -> Mixture:
    """Return a normal for the chains of each of the `labels` `(chains,)`."""
    parts = []
    for label in labels.unique():
        own = chains.pick(labels == label)
        own = own.pick(arrived(own))
        start = components.ball(own.points.mean(0), 1.0)
        part = components.fit(own.points, torch.ones_like(own.steps) / len(own.steps), start)
        parts.append(part._replace(shares=(labels == label).double().mean()[None]))
    return Mixture.joined(parts)


def _hill_valley(f: Evaluator, state: PilotState, chains: Chains) -> Tensor:
    """Label the chains by region. They are cut into more cells than there should be regions, and
    each cell joins the first larger one to which f leads without a valley."""
    affordable = int((_VALLEY_SHARE * f.left() / _PAIRS) ** 0.5)
    labels = k_means(chains.points, max(1, min(_CELLS, affordable)))
    sizes = labels.bincount()
    cells = torch.triu_indices(len(sizes), len(sizes), 1, device=labels.device)
    if len(sizes) == 1:
        return labels
    ranks = (f.uniforms(*cells.shape, _PAIRS) * sizes[cells, None]).long()
    pairs = labels.argsort(stable=True)[(sizes.cumsum(0) - sizes)[cells, None] + ranks].flatten(1)
    # Try halfway between two chains, and halfway round, for a region that bends about the origin.
    ends, outputs = chains.points[pairs], chains.outputs[pairs]
    middle = ends.mean(0)
    push = (ends.norm(dim=2).amax(0) / middle.norm(dim=1)).clamp(1, _MOST_PUSH)
    found = log_heights(f, state, torch.cat([middle, middle * push[:, None]])).unflatten(0, (2, -1))
    level = found[:, torch.arange(len(middle), device=labels.device), outputs].mean(1).amax(0)
    near = (outputs[0] == outputs[1]) | (ends.norm(dim=2).diff(dim=0)[0].abs() < _NEAR)
    passed = (level > chains.log_heights[pairs].mean(0) - _VALLEY) & near
    joined = torch.eye(len(sizes), dtype=torch.bool, device=labels.device)
    joined[cells[0], cells[1]] = passed.view(-1, _PAIRS).sum(1) >= 2 * _PAIRS / 3
    order = sizes.argsort(descending=True)
    return leaders((joined | joined.T)[order][:, order])[order.argsort()][labels]


def _solid(f: Evaluator, state: PilotState, chains: Chains, centres: Tensor) -> bool:
    """Say whether most `centres` lie on f, and not in a hollow between their chains."""
    nearest, logs = torch.cdist(chains.points, centres).argmin(1), chains.log_heights
    lowest = logs.minimum(-highest(chains, -logs.where(arrived(chains), math.inf)))
    found = log_heights(f, state, torch.cat([centres, _IMPURE * centres])).unflatten(0, (2, -1))
    return bool(
        (found.amax(0)[nearest, chains.outputs] > lowest - _VALLEY).double().mean() > _SOLID
    )


def _on_axes(f: Evaluator, state: PilotState, chains: Chains) -> Mixture | None:
    """From the middle of the chains, move one coordinate at a time to where f has most mass."""
    base = chains.points.median(0).values
    axes = torch.eye(len(base), dtype=base.dtype, device=base.device)
    rays = torch.cat([axes, -axes])[:, None]
    probes = base * (1 - rays.abs()) + rays * base.new_tensor(_RADII)[:, None]
    logs = log_heights(f, state, probes.flatten(0, 1)) - probes.square().sum(2).view(-1, 1) / 2
    logs = (logs - logs.amax(0)).nan_to_num(-math.inf, neginf=-math.inf).amax(1)
    masses, places = logs.view(len(rays), -1).max(1)
    found = ((places > 0) & (masses > -_FAINT)).nonzero()[:, 0]
    if not 0 < len(found) <= MOST_COMPONENTS:
        return None
    unit = Mixture.centred(masses[found].softmax(0), base.new_ones(len(found)), len(base))
    return unit._replace(means=probes[found, places[found]])


def _log_ratios(mixture: Mixture, points: Tensor) -> Tensor:
    return components.widened(mixture, math.inf).log_ratios(points).logsumexp(1)


def _score(logs: Tensor) -> float:
    return float(logs.sort().values[int(_OUTLIERS * len(logs)) :].mean())
