"""What a worst-of note pays, for one note or for many on a tensor axis."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchstrat.finance.numerics.smoothing import smooth_step
from torchstrat.runtime.devices import cast

NEVER = 1e15  # a level that no price reaches


class NoteTerms(NamedTuple):
    """The first four are `(dates, ..., 1)`, and the rest `(..., 1)` or `()`.

    Attributes:
        roots, watched_root: Those of the dates, and of a time that is typical of the monitoring.
        cap: The most that a note which has been knocked in repays, as a share of its notional.
        memory: 1 if missed coupons are made up, and otherwise 0.
        intact: The chance that nothing but the monitored values can have knocked the note in.
    """

    coupon: Tensor
    coupon_level: Tensor
    call_level: Tensor
    roots: Tensor
    watched_root: Tensor
    knock_in: Tensor
    cap: Tensor
    memory: Tensor
    intact: Tensor
    notional: Tensor


def note_flows(
    terms: NoteTerms, on_dates: Tensor, last: Tensor, lowest: Tensor, width: float
) -> Tensor:
    """Return the payments `(dates + 1, ..., draws)`: on each date, and then at maturity.

    Each date enters a payment through one comparison. So smoothing is a convolution of that date's
    price, even where two levels are equal.

    Args:
        on_dates: The worst asset's price over its reference, `(dates, ..., draws)`.
        last, lowest: The same `(..., draws)` at maturity, and at its least monitored value.
        width: That over which a jump in a year is smoothed, as a share of its level; or 0.
    """
    terms = NoteTerms(*(cast(x, last) for x in terms))

    reaches = partial(reaching_chance, width=width)
    calls = reaches(on_dates, terms.call_level, terms.roots)
    earned = reaches(on_dates, terms.coupon_level, terms.roots)
    forgiven = earned.lerp(calls, (terms.call_level < terms.coupon_level).to(last.dtype))
    alive, owed, flows = terms.notional.expand_as(last), torch.zeros_like(last), []
    for called, paid, ended, coupon in zip(calls, earned, forgiven, terms.coupon, strict=True):
        due, redeemed = torch.addcmul(owed * terms.memory, alive, coupon), alive * called
        flows.append(torch.addcmul(redeemed, paid, due))
        alive, owed = alive - redeemed, torch.addcmul(due, due, ended, value=-1)
    repaid, safe = last.minimum(terms.cap), reaches(lowest, terms.knock_in, terms.watched_root)
    flows.append(alive * torch.addcmul(repaid, safe * terms.intact, 1 - repaid))
    return torch.stack(flows)


def reaching_chance(values: Tensor, level: Tensor, root: Tensor, width: float) -> Tensor:
    """Return 1 where `values` reach the `level`, smoothed over the `width` times this `root`."""
    if not width:
        return (values >= level).to(values.dtype)
    # With no time left the step is sharp, and a value on the level has reached it.
    scale = (level.detach() * root * width).clamp(min=1e-12)
    return smooth_step(torch.addcdiv(1e-10 / scale, values - level, scale))
