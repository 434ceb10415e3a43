"""The rotation that puts the directions in which f varies most first.

They are the eigenvectors of E[∇f ∇fᵀ], which span the active subspace (Constantine, Dow and Wang,
2014). Xiao and Wang (2019) pair them with Sobol points.
"""

import torch
from torch import Tensor

from torchstrat.learning import stein
from torchstrat.learning.allocation import output_weights
from torchstrat.learning.candidates import FEW
from torchstrat.learning.evaluator import MOST_NUMBERS, Evaluator
from torchstrat.learning.state import PilotState
from torchstrat.runtime.devices import cast
from torchstrat.sampling.brownian import bridge
from torchstrat.sampling.normals import drift_weights
from torchstrat.sampling.transform import LEADING

_ALL_LIMIT = 128  # up to this dim, rotating all directions costs no more than the leading ones
_EXACT_LIMIT = 192  # and up to this one, an eigensolver is cheap
_SPARE_DIRECTIONS = 16  # of subspace iteration (Halko, Martinsson and Tropp, 2011)
_DIFFERENCES_SHARE, _LEAST_DIFFERENCES = 1 / 4, 4  # of the usual effort; and the points worth it
_STEP_POWER = 0.4  # of f's epsilon, near the root that is best for a forward difference
_OUTLIER = 30  # times a large gradient, past which a difference has crossed a jump
# Weighted by the squared derivative, y² averages 1 for a typical f and 1/3 for a flat one.
_FLAT = 0.7
UNSEEN = 1e-5  # of the largest; a direction with less of the gradients is only rounding


def differentiate(f: Evaluator, state: PilotState, draws: int = 0) -> PilotState:
    """Take gradients around the drift, by autograd or else by finite differences, on a sample or on
    more `draws`."""
    normals, drift = f.sobol_normals(max(f.draws, draws)), state.drift
    drift = torch.zeros_like(normals[0]) if drift is None else drift
    points, weights = normals + drift, drift_weights(normals @ drift, drift)[:, None]
    mix = random_mix(f, len(points), state.plain.values.var(0))
    if (gradients := gradients_at(f, points, mix)) is None:
        return state
    gradients = gradients * weights[: len(gradients)].sqrt()
    gradients = gradients / gradients.abs().max()
    flat = (gradients * points[: len(gradients)]).square().sum() < _FLAT * gradients.square().sum()
    return state._replace(gradients=gradients, flat=bool(flat))


def rotate(f: Evaluator, state: PilotState) -> PilotState:
    """Set the directions: the normal of a jump, and then those of the gradients. With neither,
    take them from f's values. Gradients miss what f does at other jumps, so there any directions
    that it knows of are taken instead."""
    directions, (points, values, weights) = state.normal, state.plain
    jumps = state.change.skewed and state.normal is None and f.dim > FEW
    if jumps and f.hints.construction and (known := f.hints.construction()) is not None:
        directions = cast(known, points)
    elif state.gradients is not None:
        directions = principal_directions(state.gradients, state.normal)
    elif directions is None and f.dim > 1:
        directions = stein.directions(*stein.updated(None, points, weights[:, 0], values)[:2])
    return state._replace(change=state.change._replace(directions=directions))


def gradients_at(f: Evaluator, points: Tensor, mix: Tensor) -> Tensor | None:
    """Return those of the outputs times `mix`: by autograd, or else at some of the first `points`
    by finite differences."""
    gradients = f.gradients(points, mix)
    return _differences(f, points, mix) if gradients is None else gradients


def random_mix(f: Evaluator, draws: int, variances: Tensor) -> Tensor:
    """Return factors `(draws, outputs)` of random sign, under which all outputs count alike."""
    return f.normals(draws, len(variances)).sign() * output_weights(variances).sqrt()


def principal_directions(gradients: Tensor, first: Tensor | None = None) -> Tensor:
    """Return the eigenvectors `(dim, m)` of Σ g gᵀ over `gradients` `(draws, dim)`, largest first.

    Orthonormal columns `first` `(dim, k)` lead, and the rest are sought orthogonal to them.
    """
    dim = gradients.shape[1]
    count = dim if dim <= _ALL_LIMIT else LEADING
    gradients = gradients if first is None else gradients - gradients @ first @ first.T
    if dim <= _EXACT_LIMIT:
        vectors = torch.linalg.eigh(gradients.T @ gradients).eigenvectors
    else:  # subspace iteration, in place of a cubic eigensolver
        longest = gradients.norm(dim=1).argsort(descending=True)[: count + _SPARE_DIRECTIONS]
        basis = gradients[longest].T
        for _ in range(2):
            basis = torch.linalg.qr(gradients.T @ (gradients @ torch.linalg.qr(basis).Q)).Q
        reduced = gradients @ basis
        vectors = basis @ torch.linalg.eigh(reduced.T @ reduced).eigenvectors
    vectors = vectors.flip(1)[:, :count]
    sizes = (gradients @ vectors).norm(dim=0)
    found = [] if first is None else [first]
    found.append(vectors[:, sizes > UNSEEN * sizes[0]])
    if sum(x.shape[1] for x in found) < count:
        found.append(_bridge_beside(torch.cat(found, 1), count))
    return torch.linalg.qr(torch.cat(found, 1)[:, :count]).Q


def _bridge_beside(known: Tensor, count: int) -> Tensor:
    """f may jump along directions that its gradients never take. If the coordinates are steps in
    time, a Brownian bridge orders those well, and if not, it is as good as any order."""
    rest = bridge(len(known), count)
    rest = rest - known @ (known.T @ rest)
    kept = torch.linalg.qr(rest).R.diagonal().abs() > UNSEEN
    return torch.cat([rest[:, kept], rest[:, ~kept]], 1)


def _differences(f: Evaluator, points: Tensor, mix: Tensor) -> Tensor | None:
    budget = min(_DIFFERENCES_SHARE * min(f.effort.usual, f.left()), 4 * MOST_NUMBERS / f.dim)
    count = min(int(budget / (f.dim + 1)), len(points))
    if count < _LEAST_DIFFERENCES or f.passive:
        return None
    step = f.integrand.epsilon**_STEP_POWER
    moves = step * torch.eye(f.dim + 1, f.dim, dtype=points.dtype, device=points.device)
    values = f.values((points[:count, None] + moves).flatten(0, 1)).unflatten(0, (count, -1))
    slopes = ((values[:, :-1] - values[:, -1:]) * mix[:count, None]).sum(2) / step
    sizes = slopes.norm(dim=1, keepdim=True)
    slopes = slopes * (sizes <= _OUTLIER * sizes.quantile(0.9))
    return slopes if slopes.any() else None
