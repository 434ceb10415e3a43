"""Markov chains that carry scattered hits to where |f| times the normal density has its mass.

They take preconditioned Crank-Nicolson steps, which keep the normal law in any dimension (Cotter,
Roberts, Stuart and White, 2013). No chain is dropped for a better one, so no region is lost.
"""

import torch
from torch import Tensor

from torchstrat.learning.evaluator import MOST_NUMBERS, Evaluator
from torchstrat.learning.state import Chains, PilotState

_SHARE = 0.45  # of the budget
_CHAINS = (32, 512)  # fewer cannot show a region's shape, and more cost too much to cluster
_STEPS = 64  # that each chain should be able to take
_FIRST_STEP, _LONGEST_STEP = 0.5, 0.9  # a step of 1 would forget the point
_ADAPTATION = (1.5, 0.75)  # of a step, if taken and if not: 40% are then taken
_CHECK_EVERY, _MOST_GAIN = 8, 5.0  # steps; and the change that one chain can count for
_STILL_GAIN, _STILL_GROWTH = 0.15, 1.03  # between checks: in log density, and in variance
_ARRIVED = 6.0  # deviations of the log density, between chains that sample the same output


def log_heights(f: Evaluator, state: PilotState, points: Tensor) -> Tensor:
    """Return those `(draws, hard outputs)` at `points`, in the coordinates of the state's basis.
    The other directions get fresh normals."""
    if (basis := state.basis) is not None:
        noise = f.normals(len(points), f.dim)
        points = noise.addmm_(points - noise @ basis, basis.T)
    return f.heights(f.explore(points), state.median)[:, state.hard].log()


def start_chains(f: Evaluator, state: PilotState) -> PilotState:
    """Start the chains on hits. The outputs take turns; half of each one's chains start at its best
    hits, and half at any."""
    count = max(_SHARE * f.left() / _STEPS, _CHAINS[0])
    turn = torch.arange(int(min(count, _CHAINS[1], MOST_NUMBERS / 2 / f.dim)), device="cpu")
    points, logs = state.points, state.heights[:, state.hard].log()
    density = logs - points.square().sum(1, keepdim=True) / 2
    luck = f.uniforms(*logs.shape) * logs.isfinite()
    outputs, rank = turn % logs.shape[1], turn // logs.shape[1]
    orders = torch.stack([density, luck]).argsort(1, descending=True)
    rows = orders[rank % 2, rank // 2 % logs.isfinite().sum(0)[outputs], outputs]
    steps = points.new_full(turn.shape, _FIRST_STEP)
    return state._replace(chains=Chains(points[rows], outputs, logs[rows, outputs], steps))


def run_chains(f: Evaluator, state: PilotState) -> PilotState:
    """Step until the chains have stopped climbing and spreading, or have had their share."""
    assert state.chains is not None
    earlier = chains = state.chains
    axes, factors = None, torch.ones_like(chains.points[0])
    for index in range(1, int(min(_SHARE * f.left() / len(chains.points), 2 * _STEPS)) + 1):
        points, outputs, logs, steps = chains
        lengths, start = steps[:, None] * factors, points if axes is None else points @ axes
        tried = f.normals(*points.shape).mul_(lengths).addcmul_((1 - lengths**2).sqrt(), start)
        tried = tried if axes is None else tried @ axes.T
        found = log_heights(f, state, tried).gather(1, outputs[:, None])[:, 0]
        moved = found - logs > f.uniforms(len(logs)).log()
        steps = (steps * torch.where(moved, *_ADAPTATION)).clamp(max=_LONGEST_STEP)
        points = tried.where(moved[:, None], points)
        chains = Chains(points, outputs, found.where(moved, logs), steps)
        if index % _CHECK_EVERY == 0:
            gain = (
                (log_density(chains) - log_density(earlier)).clamp(-_MOST_GAIN, _MOST_GAIN).mean()
            )
            growth = chains.points.var(0).sum() / earlier.points.var(0).sum()
            if gain < _STILL_GAIN and growth < _STILL_GROWTH and index > _CHECK_EVERY:
                break
            earlier, (axes, factors) = chains, _preconditioner(chains.points)
    return state._replace(chains=chains)


def log_density(chains: Chains) -> Tensor:
    """Return the log `(chains,)` of height times the normal density, up to a constant."""
    return chains.log_heights - chains.points.square().sum(1) / 2


def highest(chains: Chains, values: Tensor) -> Tensor:
    """Return for each chain the highest of the `values` `(chains,)` among those of its output."""
    return torch.where(chains.outputs[:, None] == chains.outputs, values, -torch.inf).amax(1)


def arrived(chains: Chains) -> Tensor:
    """Say which chains lie no further below the best of their output than chance would allow."""
    density, deviation = log_density(chains), (1 + chains.points.shape[1] / 2) ** 0.5
    return density > highest(chains, density) - _ARRIVED * deviation


def _preconditioner(points: Tensor) -> tuple[Tensor | None, Tensor]:
    """Return axes, and factors that shorten the steps along those in which the `points` are thin.
    Or an event's thinnest condition would set the pace in all directions."""
    count, dim = points.shape
    if not 1 < dim < count:
        return None, points.new_ones(dim)
    variances, axes = torch.linalg.eigh(points.T.cov())
    wide = variances[-1 - dim // 4].clamp(1e-300, 1.0)
    chance = (dim / (dim + count)) ** 2  # few points make some axes thin by chance
    return axes, ((variances / wide).clamp(0, 1) * (1 - chance) + chance).sqrt()
