"""Reductions of a step's values, shared among the ranks."""

import torch
from torch import Tensor

from torchstrat.estimate import Summary
from torchstrat.runtime.propagation import GROUPS
from torchstrat.runtime.ranks import Ranks


def weighted(values: Tensor, weights: Tensor | None) -> Tensor:
    """Return `values * weights`, where None stands for ones."""
    return values if weights is None else values * weights


def mean_and_variance(samples: Tensor) -> tuple[Tensor, Tensor]:
    """Return the mean of independent `samples` `(count, outputs)` and that mean's variance.

    Centring on one sample makes a constant come out exact.
    """
    origin = samples[0].detach()
    centred = samples - origin
    return origin + centred.mean(0), centred.detach().var(0) / len(samples)


def deviations_of(means: Tensor) -> Tensor:
    """Map replicates' `means` `(replicates, outputs)` to errors `(outputs, replicates)`, whose
    squares add up to the variance of their mean."""
    centred = means.detach() - means[0].detach()
    return (centred - centred.mean(0)).T / (len(means) * (len(means) - 1)) ** 0.5


def grouped(errors: Tensor, ranks: Ranks) -> Tensor:
    """The same from each draw's part `(draws, outputs)` in the error, dealt to groups in turn."""
    rows = torch.nn.functional.pad(errors.detach(), (0, 0, 0, -len(errors) % GROUPS))
    return ranks.sum(rows.unflatten(0, (-1, GROUPS)).sum(0)).T


def replicate_means(terms: Tensor, replicates: int, ranks: Ranks) -> Tensor:
    """Return all the replicates' means `(replicates, outputs)` from this rank's `terms`
    `(own replicates, size, outputs)`."""
    origin = terms[:, 0].detach()
    return gather_replicates(origin + (terms - origin[:, None]).mean(1), replicates, ranks)


def gather_replicates(own: Tensor, replicates: int, ranks: Ranks) -> Tensor:
    """Join the rows that the ranks hold, dealt in turn, into `(replicates, outputs)`."""
    if ranks.size == 1:
        return own
    rows = torch.arange(ranks.rank, replicates, ranks.size, device=own.device)
    return ranks.sum(own.new_zeros(replicates, own.shape[1]).index_copy(0, rows, own))


def summarise(
    mean: Tensor,
    variance: Tensor,
    values: Tensor,
    weights: Tensor | None,
    draws: int,
    ranks: Ranks,
) -> tuple[Summary, Tensor]:
    """Complete the summary of equally weighted draws, and estimate the plain variance."""
    values = values.detach()
    spread = (values - mean.detach()).square_()
    share = 1 / draws if weights is None else weights / draws
    *moments, plain_variance = ranks.sums([*power_sums(values * share), spread.mul_(share).sum(0)])
    return Summary(mean, variance, *moments), plain_variance


def power_sums(terms: Tensor) -> list[Tensor]:
    """Return Σ|t|, Σt² and Σ|t|³, each `(outputs,)`, overwriting `terms` `(draws, outputs)`."""
    squares = terms.abs_().square()
    return [terms.sum(0), squares.sum(0), squares.mul_(terms).sum(0)]
