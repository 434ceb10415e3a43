"""What a standard error leaves out, when few draws stand behind it.

With s effective draws, the spread has s - 1 degrees of freedom, and says little of the draws that
did not come. The doubt is the size of what was seen, times exp(8 / (s - 1)) - 1. That is a third at
30 draws, six times at 5, and infinite at 1. Two more draws are discounted from those that carry the
mean itself, as a few can tie by chance on the far slope of a peak.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchstrat.adjustment import Adjustment
from torchstrat.estimate import Estimate, Summary, warn
from torchstrat.runtime.devices import fetch
from torchstrat.runtime.hints import Hinted

FEW_DRAWS = 30  # with fewer behind it, a mean is too skewed for its interval to hold its level
_LONELY_DRAWS, _LITTLE_GAIN = 10, 0.3
_GROWTH = 8.0
_HELD = 2  # standard errors
_UNEQUAL = 1e-4  # by which Σ|t| Σ|t|³ exceeds (Σt²)², unless all the terms t are equal or 0
_BLANK = "was 0 on every draw, so a rare event may have been missed"
_FEW = "rests on too few effective draws, as with a rare event or a heavy tail"
_UNREACHED = (
    "has a peak, a rare region or a heavy tail that the pilot saw and the draws do not reach"
)


class Doubt(NamedTuple):
    """The `errors` `(outputs,)` that a standard error leaves out, on the host, and the `reason`."""

    errors: Tensor
    reason: str

    def message(self) -> str:
        """Return the warning."""
        outputs = self.errors.nonzero().flatten()[:8].tolist()
        subject = "f" if len(self.errors) == 1 else f"f, in outputs {outputs},"
        return (
            f"{subject} {self.reason}. Its error bar is widened for that. Use more draws, or a "
            "drift towards where f is large."
        )


def joined(*doubts: Doubt | None) -> Doubt | None:
    """Return all those that have any errors as one, with the reason of the first."""
    found = [x for x in doubts if x is not None and x.errors.any()]
    return Doubt(torch.stack([x.errors for x in found]).amax(0), found[0].reason) if found else None


def beyond_error(unreached: Tensor, estimate: Estimate) -> Doubt | None:
    """Return the doubt in what is `unreached` `(outputs,)`, unless the error bar holds it."""
    held = unreached <= _HELD * fetch(estimate.stderr).flatten()
    return joined(Doubt(unreached.where(~held, 0.0), _UNREACHED))


def widened(estimate: Estimate, doubt: Doubt | None) -> Estimate:
    """Return the `estimate` with any `doubt` in its error bar, and warn of that."""
    if doubt is None:
        return estimate
    warn(doubt.message())
    return Adjustment.of(doubt.errors, doubtful=True).applied(estimate)


def unseen_share(draws: Tensor) -> Tensor:
    """Return the doubt in something that so many effective `draws` carry, as a share of it."""
    return (_GROWTH / (draws - 1).relu()).expm1()


def doubt_in(summary: Summary, draws: int, skew_draws: int, f: Hinted | None) -> Doubt | None:
    """Return that of a `summary` of so many `draws`.

    Args:
        skew_draws: The fewest that must carry the variance, by Cochran's rule.
        f: Its hints can excuse an output that is 0, or that is lost in its own rounding.
    """
    host = Summary(*fetch(torch.stack(summary)))
    largest, support = host.cube / host.square, host.support()
    carriers = host.square / largest.square()  # of the variance
    few, skewed = support < min(FEW_DRAWS, draws / 4), carriers < min(skew_draws, draws / 16)
    # Where the design has gained little on independent draws, it may not rest on a handful.
    lonely = carriers < min(_LONELY_DRAWS, draws / 16)
    skewed |= lonely & (host.variance > _LITTLE_GAIN * host.square)
    errors = (host.size * unseen_share(support - 2)).where(few, 0.0)
    errors = errors.maximum((largest * unseen_share(carriers)).where(skewed, 0.0))
    # The hits of an indicator show how large a further one would be. Two can tie by chance.
    equal = ((host.size * largest / host.square - 1).abs() < _UNEQUAL) & (support > 2.5)
    errors = largest.where(equal & (few | skewed), errors).nan_to_num(math.inf, math.inf)
    errors = errors.where(host.square > 0, host.size)  # or the variance has underflowed too
    blank, judged = host.size == 0, host.size > 0
    if f is not None and f.magnitude is not None:
        judged &= host.size > torch.finfo(host.size.dtype).eps * f.magnitude(host.mean)
    if f is not None and f.tolerance_scale is not None:  # with no limit, an output is only an aid
        judged &= f.tolerance_scale(host.mean) < torch.finfo(host.mean.dtype).max
    if f is not None and f.nonzero_outputs is not None:
        blank[f.nonzero_outputs :] = False
    missed = torch.zeros_like(errors).masked_fill(blank, f.height / draws if f else math.inf)
    return joined(Doubt(missed, _BLANK), Doubt(errors.where(judged, 0.0), _FEW))
