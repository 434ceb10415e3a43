"""Components that bound a mixture's weights, and a check for the regions that it leaves out."""

import torch
from torch import Tensor

from torchstrat.learning import components
from torchstrat.learning.allocation import round_counts
from torchstrat.learning.chains import Walkers
from torchstrat.runtime.memory import power_of_two
from torchstrat.sampling.mixture import Mixture

_SLOTS = 128  # shares are whole numbers of these, or of finer ones for many regions
_PLAIN_SLOTS, _WIDE_SLOTS, _COVER_SHARE = 8, 8, 0.3


def defended(regions: Mixture, plain_matters: bool, fragile: bool) -> Mixture:
    """Return the mixture to draw from. Each region has a close fit and a cover no narrower than
    the normal; plain draws bound all weights, and wide ones watch for regions that were missed.

    Args:
        plain_matters: Some output is not hard, and lives on the plain draws.
        fragile: f fails far out, so there must be no wide draws.
    """
    dim, reach = regions.means.shape[1], float(regions.means.square().sum(1).min())
    wide = 1.0 if fragile else (1 + max(reach, 4) / dim) ** 0.5
    slots = regions.rest.new_tensor([_PLAIN_SLOTS * (4 if plain_matters else 1), _WIDE_SLOTS])
    parts = [components.widened(regions, 1.15), components.widened(regions, torch.inf)]
    # A small region is worth more than its share, as its error does not shrink with its mass alone.
    wanted = torch.cat(
        [(1 - _COVER_SHARE) * regions.shares**0.7, _COVER_SHARE * regions.shares**0.7]
    )
    total = max(_SLOTS, power_of_two(16 * len(wanted)))
    slots *= total // _SLOTS
    counts = round_counts(wanted, total - int(slots.sum()) - len(wanted)) + 1
    whole = Mixture.joined([*parts, Mixture.round(slots, slots.new_tensor([1.0, wide]), dim)])
    return whole._replace(shares=torch.cat([counts.to(slots.dtype), slots]) / total)


def log_weights(regions: Mixture, crowd: Walkers, means: Tensor) -> Tensor:
    """Return what each walker would weigh `(walkers,)` as a draw of the defended `regions`, over
    the mean of its output. `means` `(outputs,)` and the result are logs."""
    mixture = defended(regions, plain_matters=False, fragile=True)  # wide draws only watch
    # A walker that is still too far out in all directions would pass for a draw of any wide
    # component. So width earns no more than it does at the component's own draws.
    used, excess = mixture.axes.any(1), mixture.rest.square() - 1
    free = mixture.means.shape[1] - used.sum(1)
    earned = free * (excess - excess.log1p()) / 2 + excess.abs() * (2 * free).sqrt()
    unit = mixture._replace(scales=mixture.scales.where(used, 1.0), rest=torch.ones_like(excess))
    ratios = mixture.log_ratios(crowd.points).minimum(unit.log_ratios(crowd.points) + earned)
    return crowd.heights - means[crowd.outputs] - ratios.logsumexp(1)
