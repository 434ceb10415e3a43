"""Andersen's scheme for the Heston variance, written for the shock (V' - E V') / ξ so that ξ may
be 0. Given the variance's path, log-prices are Gaussian."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchstrat.finance.numerics.riccati import Dynamics
from torchstrat.finance.schemes.loop import Fields
from torchstrat.runtime.devices import cast

# Andersen switches laws at ψ = 1.5. Blending them across this range keeps a path continuous in
# its parameters, which pathwise Greeks need.
BLEND = (1.3, 1.7)
_MOST_BEND = 0.9  # at 1 the forward is infinite, which takes a huge step and ρ > 0
_FLOOR = 1e-12  # on the mean of the next variance, so that ψ is defined when κθ = 0


class Constants(NamedTuple):
    """Those of one step. All but the first two are 0-dim.

    Attributes:
        levels, slopes: `(4, 1)`, of four lines in V: the next variance's mean; its variance over
            2ξ²; and the means of the price's own variance and of ∫V dt.
        on_shock, own_shock, whole_shock: What the shock adds to the log-return, and to those two.
        bend, spread, rate: Of ln E exp(tilt shock): 2 tilt ξ, 4 tilt² and tilt / ξ.
    """

    levels: Tensor
    slopes: Tensor
    on_shock: Tensor
    own_shock: Tensor
    whole_shock: Tensor
    bend: Tensor
    spread: Tensor
    rate: Tensor
    xi: Tensor
    xi_squared: Tensor
    per_xi: Tensor


def decayed(rate: Tensor, lengths: Tensor) -> Tensor:
    """Return ∫ exp(-rate t) dt over each step, smooth through rate = 0."""
    x = rate * lengths
    small = x < 1e-4
    safe = torch.where(small, 1.0, x)
    return lengths * torch.where(small, 1 - x / 2 + x * x / 6, -torch.expm1(-safe) / safe)


def prepare(dynamics: Dynamics, lengths: Tensor, like: Tensor) -> list[Constants]:
    """Return those of steps with these `lengths` `(steps,)`, placed like `like`. For several
    assets they are `(steps, 1, 1)`, and the numbers `(assets, 1)`."""
    _, kappa, theta, xi, rho = dynamics
    span, decay = decayed(kappa, lengths), torch.exp(-kappa * lengths)
    # The next variance has mean `level + decay V` and variance 2ξ² (`base + slope V`).
    level, base, slope = kappa * theta * span, kappa * theta * span**2 / 4, decay * span / 2
    # ∫V dt is its mean plus `bridge` ξ shock, and ∫√V dW is `gain` shock. The end point explains
    # only part of that last integral; the rest joins the price's own noise.
    bridge, free = span / (1 + decay), 1 - rho * rho
    gain, fixed = 1 + kappa * bridge, theta * (lengths - span)
    explained = 2 * (rho * gain) ** 2
    own_shock, on_shock = free * bridge * xi, rho * gain - bridge * xi / 2
    tilt = on_shock + own_shock / 2  # the conditional forward grows like exp(tilt shock)
    per_xi = xi.clamp(min=1e-10).reciprocal()
    columns = (
        *(_at_least(level, _FLOOR), _at_least(base, _FLOOR**2), fixed - explained * base, fixed),
        *(decay, slope, span - explained * slope, span),
        *(on_shock, own_shock, bridge * xi, 2 * tilt * xi, 4 * tilt * tilt, tilt * per_xi),
        *(xi, xi * xi, per_xi),
    )
    table = cast(torch.stack(torch.broadcast_tensors(*columns)), like)
    lines = torch.atleast_3d(table[:8].transpose(0, 1).contiguous()).split(4, 1)
    return [Constants(*row) for row in zip(*lines, *table[8:], strict=True)]


def _at_least(values: Tensor, floor: float) -> Tensor:
    """Unlike a clamp, it keeps the derivative."""
    return values + (floor - values.detach()).relu()


def step(
    constants: Constants,
    fields: Fields,
    normals: Tensor,
    mild: bool,
    whole: bool = False,
    scored: bool = False,
) -> tuple[Fields, Fields]:
    """Step the `"variance"` `(draws,)`. The parts are the conditional `"mean"` of the log-return,
    without the carry, and its `"own"` variance.

    Args:
        mild: ψ is known to stay below the blend, which halves the work.
        whole: Give ∫V dt too, as the part `"whole"`.
        scored: Hold the next variance still where its law is exponential, and give the log density
            as the part `"score"` instead. Near 0, each step multiplies a path's derivative by a
            heavy-tailed factor, and a few dozen of them leave no usable error bar.
    """
    c, parts = constants, {}
    mean, spread, own_variance, total = (c.slopes * fields["variance"]).add_(c.levels)
    square = mean * mean
    if not mild:
        half_psi = spread * c.xi_squared / square
        spread = torch.div(spread, half_psi.clamp(min=BLEND[1] / 2)).mul_(BLEND[1] / 2)
    # The quadratic law: V' = (√centre + ξ √width Z)².
    centre = torch.addcmul(square, spread, c.xi_squared, value=-1).sqrt()
    width = spread / (mean + centre)
    product, wide = centre * width, width * c.xi
    shock = torch.addcmul(-wide, torch.add(wide * normals, product.sqrt(), alpha=2), normals)
    below = (width * c.bend).clamp(max=_MOST_BEND).neg()
    twice = torch.addcdiv(below - below.log1p(), product * c.spread, 1 + below)
    if not mild:  # the exponential law: V' is 0, or exponential with mean `stretch` E V'
        stretch = half_psi.clamp(min=BLEND[0] / 2) + 0.5
        share = ((half_psi - BLEND[0] / 2) * (2 / (BLEND[1] - BLEND[0]))).clamp(0, 1)
        scale, tiny = mean * stretch, torch.finfo(normals.dtype).tiny
        chance = torch.erfc(normals * 0.5**0.5) * stretch  # twice that of a higher V', if not 0
        below = (chance / 2).clamp(tiny, 1).log() * scale
        shock = torch.lerp(shock, (mean + below) * -c.per_xi, share)
        bend = (scale * c.rate).clamp(max=_MOST_BEND)
        rate = bend / stretch
        twice = torch.lerp(twice, 2 * ((rate / (1 - bend)).clamp(min=-0.99).log1p() - rate), share)
    if scored:
        chosen, landed = half_psi > BLEND[1] / 2, -below.detach()
        shock = torch.where(chosen, (landed - mean) * c.per_xi, shock)
        density = -(scale * stretch).log() - landed / scale
        parts["score"] = torch.where(landed > 0, density, (-1 / stretch).log1p()) * chosen
    # Taking off ln E exp(tilt shock) makes the discounted price a martingale.
    parts["mean"] = torch.addcmul((twice + own_variance).mul_(-0.5), c.on_shock, shock)
    parts["own"] = torch.addcmul(own_variance, c.own_shock, shock)
    if whole:
        parts["whole"] = torch.addcmul(total, c.whole_shock, shock)
    variance = torch.addcmul(mean, c.xi, shock)
    return {"variance": variance if mild else variance.relu()}, parts  # a 0 can round below 0
