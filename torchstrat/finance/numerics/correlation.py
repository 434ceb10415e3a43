"""Correlation matrices: their checks and their roots."""

import torch
from torch import Tensor

from torchstrat.finance.market.dates import select
from torchstrat.finance.market.numbers import require
from torchstrat.runtime.precision import wide_dtype

SINGULAR = ("correlation", "the correlation is singular, so the price has no derivative in it")
_ZERO = 1e-10  # an eigenvalue that counts as 0


def full_matrix(correlation: Tensor, assets: int) -> Tensor:
    """Return `(assets, assets)` from one number for all pairs, or from a matrix."""
    eye = torch.eye(assets, dtype=wide_dtype(correlation.device), device=correlation.device)
    return eye + (1 - eye) * (
        (correlation + correlation.T) / 2 if correlation.ndim else correlation
    )


def singular_root(correlation: Tensor, assets: int) -> Tensor | None:
    """Raise unless `correlation` is valid. Return a root if it has no Cholesky factor."""
    given = correlation.detach().cpu()
    slack = 100 * torch.finfo(given.dtype).eps
    if not (given.abs() <= 1 + slack).all():
        require("correlation", given, -1 - slack, 1 + slack)
    if given.shape not in ((), (assets, assets)):
        raise ValueError(
            f"correlation must be a number or a {assets} × {assets} matrix, as the model has "
            f"{assets} assets, got shape {tuple(given.shape)}"
        )
    matrix = full_matrix(given, assets)
    if given.ndim and (matrix - given).abs().max() > slack:
        raise ValueError("correlation must be symmetric, with ones on its diagonal")
    values, vectors = torch.linalg.eigh(matrix)
    if values[0] < -slack * assets:
        raise ValueError(
            "correlation must be positive semi-definite, but its smallest eigenvalue is "
            f"{values[0]:.4g}"
        )
    if values[0] >= _ZERO:
        return None
    return (vectors * torch.where(values > _ZERO, values, 0.0).sqrt()).flip(1).to(correlation)


def is_singular(correlation: Tensor, assets: int) -> Tensor:
    """Say whether it has no Cholesky factor, or is not valid at all."""
    return torch.linalg.eigvalsh(full_matrix(correlation.cpu(), assets))[0] < _ZERO


def coherence(variances: Tensor, ends: list[int]) -> Tensor:
    """Return the factor `(dates, assets, assets)` on the correlation of each date's increments.

    It is below 1 where volatilities change shape within a date's interval. `variances`
    `(intervals, assets)` are those of intervals with flat volatilities, and each date `ends` on
    one.
    """
    deviations = variances.clamp(min=1e-300).sqrt()
    totals = (deviations[:, :, None] * deviations[:, None]).cumsum(0)[ends]
    overlap = torch.diff(totals, dim=0, prepend=torch.zeros_like(totals[:1]))
    sizes = overlap.diagonal(0, 1, 2).clamp(min=1e-300).sqrt()
    eye = torch.eye(variances.shape[1], dtype=sizes.dtype, device=sizes.device)
    return eye + (1 - eye) * (overlap / sizes[:, :, None] / sizes[:, None])


def of_some(correlation: Tensor | None, assets: tuple[int, ...]) -> Tensor | None:
    """Return that of some `assets`."""
    if correlation is None or not correlation.ndim or not assets[1:]:
        return correlation if assets[1:] else None
    return select(select(correlation, 0, list(assets)), 1, list(assets))
