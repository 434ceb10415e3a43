"""The volatility that a time step takes under a fitted surface: a harmonic mean over its reach.

A surface that meets real quotes has bumps that are narrower than a step. A diffusion hurries across
a high bump, but an Euler step that starts on one keeps its volatility throughout, and overshoots.
So a step gets the normal law that the diffusion takes, on average, just that step's time to reach
(Skorokhod's embedding, as in the EMCEL scheme of Ankirchner, Kruse and Urusov). That time is the
step's variance times a mean of 1/vol², which is weighted by a Brownian motion's local time. As the
steps shrink, this is Euler's scheme.
"""

from functools import partial

import torch
from torch import Tensor

from torchstrat.finance.models.splines import SplineSurface, hermite_table, logs_and_slopes
from torchstrat.sampling.normals import normal_cdf, normal_pdf

_POINTS, _REACH = 32, 3.2  # of the mean's quadrature; deviations, past which it has no weight left
_BEYOND = (0.15, 0.4, 1.0)  # shares of that reach, at which nodes lie beyond the spline's ends
_BISECTIONS, _NEWTON_STEPS = 7, 2  # two of the second give two derivatives
_LEAST_RISE = 0.5  # the time to reach a law grows at least like its deviation
_LEEWAY, _MOST_BEND = 0.1, 1.0  # in the log vol: beyond the bisection's ends; beyond the spline's
_MOST_STEPS = 128  # of the coarsest grid, which leaves five finer levels


def step_tables(surface: SplineSurface, times: Tensor, lengths: Tensor) -> tuple[Tensor, list[int]]:
    """Return tables like the `surface`'s, and which of them each step takes.

    Args:
        times, lengths: Those `(steps,)` of the steps, on the host. Alike steps share a table.
    """
    periods = (surface.switches <= times.detach()[:, None]).sum(1)
    kinds = lengths.detach().log().round(decimals=8).tolist()
    if lengths.requires_grad:  # steps of one length need not move alike
        kinds = list(range(len(kinds)))
    keys = list(zip(periods.tolist(), kinds, strict=True))
    steps = {key: step for step, key in enumerate(keys)}
    chosen, places = list(steps.values()), {key: place for place, key in enumerate(steps)}
    tables = surface.table[periods[chosen]].transpose(0, 1)
    roots = lengths[chosen].sqrt().repeat_interleave(tables.shape[2])[:, None]
    found = _averaged(tables.flatten(1, 2), roots).unflatten(1, tables.shape[1:3])
    return found.transpose(0, 1), [places[key] for key in keys]


@torch.no_grad()
def resolving_steps(surface: SplineSurface, horizon: float) -> int:
    """Return how many steps up to `horizon` begin to follow the bumps of a `surface` on the host.

    On longer steps the bias hardly changes from level to level, and so would pass for none. Over
    one of these, the vol changes by about its own size.
    """
    table = surface.table.transpose(0, 1).flatten(1, 2)
    edges = table[0]
    gaps = edges.diff()[:, :, None] * edges.new_tensor([0.25, 0.75])
    logs, slopes = logs_and_slopes(table, (edges[:, :-1, None] + gaps).flatten(1))
    pieces = gaps.flatten(1) > 0
    rates = (slopes.square() * pieces).sum(1) / ((-2 * logs).exp() * pieces).sum(1)
    ends = torch.cat([edges.new_zeros(1), surface.switches, edges.new_full((1,), horizon)])
    counts = ends.clamp(max=horizon).diff() @ rates.view(len(ends) - 1, -1)
    return min(round(float(counts.max())), _MOST_STEPS)


def _averaged(table: Tensor, roots: Tensor) -> Tensor:
    """Map a `table` `(5, rows, pieces)` of log vols to that of steps whose lengths have these
    `roots` `(rows, 1)`. It has twice the pieces, so it holds the spline itself at length 0."""
    with torch.no_grad():
        nodes = _nodes(table, roots)
        embedding = partial(_embedding, table, nodes, roots, *_quadrature())
        own, own_slopes = logs_and_slopes(table, nodes)
        low, high = (x.expand_as(own) for x in own.aminmax(dim=1, keepdim=True))
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            late = embedding(middle)[0] > 0
            low, high = low.where(late, middle), middle.where(late, high)
        logs = (low + high) / 2
    for _ in range(_NEWTON_STEPS):
        excess, rise, slopes = embedding(logs)
        logs = (logs - excess / rise).clamp(low - _LEEWAY, high + _LEEWAY)
    # Beside a spike the slopes can be so steep that a cubic would overshoot.
    most = _bends(nodes, own, own_slopes).abs() + _MOST_BEND
    return hermite_table(nodes, logs, _bends(nodes, logs, slopes / rise).clamp(-most, most))


def _bends(nodes: Tensor, values: Tensor, slopes: Tensor) -> Tensor:
    """Return how much more each piece would rise at the slope of its start, and at that of its end,
    than it does, `(2, rows, pieces)`."""
    return torch.stack([slopes[:, :-1], slopes[:, 1:]]) * nodes.diff() - values.diff()


def _nodes(table: Tensor, roots: Tensor) -> Tensor:
    """Return the edges, the middles of the pieces, and a few points beyond, `(rows, nodes)`."""
    edges, beyond = table[0], _REACH * roots * roots.new_tensor(_BEYOND)
    below = edges[:, :1] - beyond * table[-1, :, :1].exp()
    above = edges[:, -1:] + beyond * table[-1, :, -1:].exp()
    return torch.cat([below, edges, (edges[:, 1:] + edges[:, :-1]) / 2, above], 1).sort(1).values


def _embedding(
    table: Tensor, nodes: Tensor, roots: Tensor, places: Tensor, weights: Tensor, logs: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """For steps from the `nodes` with these `logs` of their vols, return half the log of the time
    that they take over their length; its slope in the `logs`; and minus its slope in the nodes."""
    moves = (logs.exp() * roots)[:, :, None] * places
    found = logs_and_slopes(table, (nodes[:, :, None] + moves).flatten(1))
    inverses = (-2 * found[0].view_as(moves)).exp() * weights
    total, slopes = inverses.sum(2), inverses * found[1].view_as(moves)
    rise = 1 - (slopes * moves).sum(2) / total
    return logs + total.log() / 2, rise.clamp(min=_LEAST_RISE), slopes.sum(2) / total


def _quadrature() -> tuple[Tensor, Tensor]:
    """Return points, in deviations, and the share of its time that a Brownian motion spends near
    each. They gather at 0, where that local time has a kink."""
    even = torch.linspace(1 - _POINTS, _POINTS - 1, _POINTS, dtype=torch.float64, device="cpu")
    gaps = (even / _POINTS).abs().sqrt()
    places = _REACH * gaps**3
    weights = gaps * (normal_pdf(places) - places * normal_cdf(-places))
    return places.copysign(even), weights / weights.sum()
