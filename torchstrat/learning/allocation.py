"""How many draws each stratum gets."""

import torch
from torch import Tensor

DEFENSIVE_SHARE = 0.05
LEAST_DRAWS = 2  # the fewest that give a variance
_PRIOR = 1000  # draws that the average variance is worth after a single hit


def round_counts(shares: Tensor, draws: int) -> Tensor:
    """Split `draws` in proportion to `shares` by the paper's cumulative rounding (eq. 4)."""
    total = shares.cumsum(0)
    # The nudge keeps rounding from moving a draw when a product should be whole.
    ends = total.mul_((draws + 1e-6) / total[-1]).long()
    ends[-1].fill_(draws)  # an assignment would wait for an upload
    return torch.diff(ends, prepend=ends.new_zeros(1))


def optimal_shares(probabilities: Tensor, stratum_std: Tensor) -> Tensor:
    """Return pᵢσᵢ / Σ pⱼσⱼ (eq. 7), or the probabilities when no stratum varies."""
    products = probabilities * stratum_std
    total = products.sum()
    return torch.where(total > 0, products / total, probabilities)


def safe_counts(probabilities: Tensor, stratum_std: Tensor, draws: int) -> Tensor:
    """Allocate almost optimally, but never starve a stratum that has only looked flat."""
    shares = torch.lerp(optimal_shares(probabilities, stratum_std), probabilities, DEFENSIVE_SHARE)
    return round_counts(shares, draws - LEAST_DRAWS * len(shares)).add_(LEAST_DRAWS)


def output_weights(variance: Tensor) -> Tensor:
    """Return 1/σ² for each output, so that all count alike, and 0 for constant ones."""
    return variance.reciprocal().nan_to_num_(0.0, 0.0)


def effective_size(shares: Tensor) -> float:
    """Return how many equal weights the non-negative `shares` `(draws,)` are worth."""
    return float(torch.nan_to_num(shares.sum().square() / shares.square().sum()))


def shrunk_variance(
    variance: Tensor, dof: Tensor, probabilities: Tensor, support: Tensor
) -> Tensor:
    """Pull each stratum's variance towards the average while few draws, `support`, have carried
    f. Otherwise the first hit of a rare event would draw the whole allocation to its stratum."""
    share = (dof * support).mul_(1 / _PRIOR).add_(1).reciprocal_()
    return variance.lerp(probabilities @ variance, share)


def guarded_std(stratum_variance: Tensor, neighbours: Tensor) -> Tensor:
    """Return each stratum's deviation, no lower than half its neighbours'."""
    std = stratum_variance.sqrt()
    return torch.maximum(std, 0.5 * std[neighbours].amax(1))
