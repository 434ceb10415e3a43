"""What follows from the normal density of an Euler step in one log-price: pre-integration of the
last step, and likelihood ratios (Glasserman, chapter 7)."""

import torch
from torch import Tensor

from torchstrat.finance.market.capabilities import smooth_op
from torchstrat.finance.models.protocols import LikelihoodRatio

_DEVIATIONS = (1e-12, 10.0)  # of a step: formulas stay finite within them


@smooth_op
def last_step(
    state: Tensor, mean: Tensor, deviation: Tensor, floor: Tensor
) -> tuple[Tensor, Tensor]:
    """A price that is 0, or about to be, gets a harmless normal at the floor."""
    least, most = _DEVIATIONS
    gone = (state <= floor) | (deviation.abs() > most)
    return torch.where(gone, floor, mean), torch.where(gone, 1.0, deviation.abs().clamp(min=least))


@smooth_op
def fading(initial: Tensor, lengths: Tensor, steps: int) -> Tensor:
    """Return zeros `(all steps + 1,)` that carry less and less of the derivatives of `initial`, and
    none after so many `steps`."""
    spans = lengths[:steps].detach()
    shares = torch.nn.functional.pad(spans.flip(0).cumsum(0).flip(0), (0, len(lengths) - steps + 1))
    return shares / shares[0] * (initial - initial.detach())


@smooth_op
def holding_still(means: Tensor, deviations: Tensor, noise: Tensor) -> LikelihoodRatio:
    """Each is `(steps, draws)`. A step that is too wild to weigh has ended at a price of 0."""
    least, most = _DEVIATIONS
    usable = (deviations.abs() > least) & (deviations.abs() < most)
    means, deviations = means.where(usable, 0.0), deviations.where(usable, 1.0)
    noise = (deviations.detach() * noise - (means - means.detach())) / deviations
    density = noise.square().sum(0) / -2 - deviations.abs().log().sum(0)
    return LikelihoodRatio(noise.T, density - density.detach())
