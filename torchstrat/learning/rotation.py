"""Rotations that put the directions in which f varies most first."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchstrat.learning import brownian
from torchstrat.sampling.transform import LEADING

_ALL_LIMIT = 128  # up to this dim, rotating all directions costs no more than the leading ones
_EXACT_LIMIT = 192  # and up to this one, an eigensolver is cheap
_PRIOR_SHARE = 0.1  # of a Brownian path's covariance, where jumps hide what else matters
_ENOUGH_GRADIENTS = 2  # for each dimension
_LEADING, _CONCENTRATED = 4, 0.6  # directions, and the share of the gradients that they must hold
_DOMINATED = 0.95
_MOST_ACTIVE = 8  # directions that can count as holding all of f
_LEFT_OUT = 1e-3  # the share of the gradients that they may miss


def candidates(
    gradients: Tensor | None, weights: Tensor, leads: Tensor | None, has_jumps: bool
) -> list[Tensor]:
    """Return the rotations worth racing, the most promising first.

    Args:
        gradients: `(rows, dim)`, at the first rows of a sample with these `weights` `(draws, 1)`.
        leads: Directions that were found without gradients, and come first.
    """
    if gradients is None:
        if leads is None:
            return []
        evidence, own = leads[:, :1].T, leads
    else:
        evidence = gradients * weights[: len(gradients)].sqrt()
        own = principal_directions(evidence, leads)
    # Gradients that are many, of an f with no jumps, leave nothing for a classic basis to add.
    # Nor do they once the one plane that f jumps across is known.
    blind = gradients is None or (has_jumps and leads is None)
    sparse = len(evidence) < _ENOUGH_GRADIENTS * evidence.shape[1]
    classics = _classics(evidence, leads) if blind or sparse else []
    return (
        [classics[0], own, *classics[1:]]
        if classics and gradients is not None and blind
        else [own, *classics]
    )


def _classics(gradients: Tensor, leads: Tensor | None) -> list[Tensor]:
    """Return principal components, a Brownian bridge, and the gradients' own directions filled up
    with those components. They serve where gradients are too few, or blind to jumps."""
    gradients = gradients / gradients.norm().clamp(min=1e-300)
    layout, dim = brownian.likeliest_layout(gradients), gradients.shape[1]
    if layout is None:
        return []
    count = dim if dim <= _ALL_LIMIT else LEADING
    components, shares = brownian.classic(brownian.principal, layout, gradients, count)
    blend = torch.cat([gradients, (components * (_PRIOR_SHARE * shares).sqrt()).T])
    bridge = brownian.classic(brownian.bridge, layout, gradients, count)[0]
    return [principal_directions(blend, leads), components, bridge]


def active_directions(
    gradients: Tensor | None, normal: Tensor | None, has_jumps: bool
) -> Tensor | None:
    """Return a few directions `(dim, m)` outside which f does not vary, if it has such."""
    if has_jumps and normal is None:
        return None
    if gradients is None:
        return normal
    return holding(gradients, normal, _MOST_ACTIVE, _LEFT_OUT)


def holding(gradients: Tensor, first: Tensor | None, most: int, left_out: float) -> Tensor | None:
    """Return the fewest directions `(dim, m)`, after the `first`, that hold all but `left_out` of
    the `gradients` `(rows, dim)`; or None if that takes more than `most`."""
    gradients = evened(gradients)
    directions = principal_directions(gradients, first)[:, :most]
    held = (gradients @ directions).square().sum(0).cumsum(0) / gradients.square().sum()
    enough = (held > 1 - left_out).nonzero()
    return directions[:, : int(enough[0]) + 1] if len(enough) else None


class Spectrum(NamedTuple):
    """How the gradients of f lie.

    Attributes:
        flat: f levels off along every axis, as a function on the unit cube does.
        concentrated: A few directions hold most of them. If not, f is more like a sum over its
            coordinates, which suits Sobol points as it is.
        dominated: One direction holds nearly all, so its tails will be most of the error.
    """

    flat: bool = False
    concentrated: bool = True
    dominated: bool = False


def spectrum(points: Tensor, gradients: Tensor, directions: Tensor) -> Spectrum:
    """Describe weighted `gradients` `(rows, dim)` at `points`, given their leading `directions`."""
    gradients = gradients / gradients.abs().max()
    shares = (gradients @ directions[:, :_LEADING]).square().sum(0) / gradients.square().sum()
    return Spectrum(
        levels_off(points, gradients),
        bool(shares.sum() > _CONCENTRATED),
        bool(shares[0] > _DOMINATED),
    )


def evened(gradients: Tensor) -> Tensor:
    """Scale each row to length 1, for an f whose size varies too much to weigh by."""
    gradients = gradients / gradients.abs().amax(1, keepdim=True).clamp(min=1e-300)
    return torch.nn.functional.normalize(gradients, dim=1)


def spanned(means: Tensor, shares: Tensor) -> Tensor | None:
    """Return the directions `(dim, m)` in which the `means` `(components, dim)` lie apart from
    the origin, or None if they hardly do."""
    _, sizes, directions = torch.linalg.svd(means * shares[:, None] ** 0.25, full_matrices=False)
    return directions[sizes > 0.5].T if sizes[0] > 0.5 else None


def principal_directions(gradients: Tensor, first: Tensor | None = None) -> Tensor:
    """Return the eigenvectors `(dim, m)` of Σ g gᵀ over `gradients` `(draws, dim)`, largest first.

    Orthonormal columns `first` `(dim, k)` lead, and the rest are sought orthogonal to them.
    """
    dim = gradients.shape[1]
    count = dim if dim <= _ALL_LIMIT else LEADING
    if first is not None:
        gradients = gradients - gradients @ first @ first.T
    gradients = gradients / gradients.abs().max().clamp(min=1e-300)
    if dim <= _EXACT_LIMIT:
        vectors = torch.linalg.eigh(gradients.T @ gradients).eigenvectors
    else:  # two rounds of subspace iteration, in place of a cubic eigensolver
        basis = gradients[gradients.norm(dim=1).argsort(descending=True)[: count + 16]].T
        for _ in range(2):
            basis = torch.linalg.qr(gradients.T @ (gradients @ torch.linalg.qr(basis).Q)).Q
        reduced = gradients @ basis
        vectors = basis @ torch.linalg.eigh(reduced.T @ reduced).eigenvectors
    vectors = vectors.flip(1)[:, :count]
    return vectors if first is None else joined(first, vectors)[:, :count]


def joined(*directions: Tensor) -> Tensor:
    """Return orthonormal columns that span the given columns, in their order."""
    return torch.linalg.qr(torch.cat(directions, 1)).Q


def moment_directions(points: Tensor, values: Tensor) -> Tensor:
    """Return two directions `(dim, 2)` from values alone: the regression's, and the one along
    which what it leaves is largest. `points` is `(draws, dim)` and `values` `(draws,)`."""
    centred = values - values.mean()
    slope = centred @ points / len(points)
    left = (centred - points @ slope).abs()
    left = left - left.mean()
    bend = left @ points
    for _ in range(8):  # power iteration on E[left y yᵀ]
        bend = (left * (points @ torch.nn.functional.normalize(bend, dim=0))) @ points
    return joined(slope[:, None], bend[:, None])


def levels_off(points: Tensor, gradients: Tensor) -> bool:
    """Say whether each partial derivative fades as its own coordinate grows.

    Weighted by the squared derivative, y² averages 1 for a typical function and 1/3 for one that
    is smooth on the unit cube.
    """
    squares = (gradients / gradients.abs().max()).square()
    return bool((squares * points.square()).sum() < 0.7 * squares.sum())
