"""The best or the worst of several prices exp(logs + slopes x), along a standard normal x."""

import torch
from torch import Tensor

from torchstrat.finance.numerics.black import mass

FAR = 30.0  # an x beyond which there is no mass
_PARALLEL = 1e-7  # slopes this close count as this far apart


def reaching(logs: Tensor, slopes: Tensor, level: Tensor) -> Tensor:
    """Return the x at which each price reaches `level`. One of 0 or less is passed at once."""
    return ((level.clamp(min=1e-30).log() - logs) / slopes).clamp(-FAR, FAR)


def last_reaching(logs: Tensor, slopes: Tensor, level: Tensor) -> Tensor:
    """Return the x from which all the assets, on the axis before the draws, are above `level`."""
    roots = torch.addcdiv(level.clamp(min=1e-30).log() / slopes, logs, slopes, value=-1)
    return roots.amax(-2).clamp(-FAR, FAR)


def envelope_mean(logs: Tensor, slopes: Tensor, best: bool, low: Tensor, high: Tensor) -> Tensor:
    """Return the mean of the best or the worst price, counting only x from `low` to `high`.

    `logs` and `slopes` are `(assets, draws or 1)`; the limits, and the result, `(..., draws)`.
    """
    order = torch.arange(len(logs), device=logs.device)
    tie = (order[:, None] - order).sign()[:, :, None].to(logs.dtype)
    gaps = slopes[:, None] - slopes
    gaps = torch.where(gaps.abs() < _PARALLEL, _PARALLEL * (tie + (tie == 0)), gaps)
    meetings = ((logs - logs[:, None]) / gaps).clamp(-FAR, FAR)
    # A price leads from where it overtakes those it outgrows, until one that outgrows it passes.
    gains = (gaps > 0) == best
    starts = torch.where(gains & (tie != 0), meetings, -FAR).amax(1)
    ends = torch.where(~gains & (tie != 0), meetings, FAR).amin(1)
    chances = mass(
        starts.maximum(low[..., None, :]) - slopes, ends.minimum(high[..., None, :]) - slopes
    )
    return (torch.addcmul(logs, slopes, slopes, value=0.5).exp() * chances).sum(-2)
