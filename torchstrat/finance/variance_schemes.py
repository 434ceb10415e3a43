"""Time steps for the Heston variance. Given its path, log-prices are Gaussian.

Each scheme takes normals `(steps, draws)` and step lengths `(steps, 1)`, and returns two tensors
`(steps, draws)`: each step's conditional mean log-return, without the carry, and its conditional
variance. Time runs along the first axis, so that each op of the loop works on contiguous draws.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchstrat.sampling.normals import normal_cdf

# Andersen switches laws at ψ = 1.5. Blending them across this range keeps a path continuous in
# its parameters, which pathwise Greeks need.
BLEND = (1.3, 1.7)
_MOST_BEND = 0.9  # at 1 the forward is infinite, which takes a huge step and ρ > 0
_FLOOR = 1e-12  # on the mean of the next variance, so that ψ is defined when κθ = 0


class Dynamics(NamedTuple):
    """dV = κ(θ - V) dt + ξ √V dW, and the correlation ρ of W with the price."""

    v0: Tensor
    kappa: Tensor
    theta: Tensor
    xi: Tensor
    rho: Tensor


def _decayed(rate: Tensor, lengths: Tensor) -> Tensor:
    """Return ∫ exp(-rate t) dt over each step, smooth through rate = 0."""
    x = rate * lengths
    small = x < 1e-4
    safe = torch.where(small, 1.0, x)
    return lengths * torch.where(small, 1 - x / 2 + x * x / 6, -torch.expm1(-safe) / safe)


def quadratic_exponential(
    dynamics: Dynamics, lengths: Tensor, normals: Tensor, mild: bool
) -> tuple[Tensor, Tensor]:
    """Andersen's scheme, written for the shock (V' - E V') / ξ so that ξ may be 0.

    `mild` promises that ψ stays below the blend, which halves the work.
    """
    v0, kappa, theta, xi, rho = dynamics
    span = _decayed(kappa, lengths)
    decay = torch.exp(-kappa * lengths)
    # The next variance has mean `level + decay V` and variance 2ξ² (`base + slope V`).
    level, base, slope = kappa * theta * span, kappa * theta * span**2 / 4, decay * span / 2
    # ∫V dt is its mean plus `bridge` ξ shock, and ∫√V dW is `gain` shock. The end point explains
    # only part of that last integral; the rest joins the price's own noise.
    bridge, free = span / (1 + decay), 1 - rho * rho
    gain, fixed = 1 + kappa * bridge, theta * (lengths - span)
    own_fixed = fixed - 2 * (rho * gain) ** 2 * base
    own_slope = span - 2 * (rho * gain) ** 2 * slope
    own_shock, on_shock = free * bridge * xi, rho * gain - bridge * xi / 2
    tilt = on_shock + own_shock / 2  # the conditional forward grows like exp(tilt shock)

    def cast(x: Tensor) -> Tensor:
        return x.to(normals)

    xi_squared, safe_xi = cast(xi * xi), cast(xi.clamp(min=1e-10))
    twice, excess = 2 * normals, cast(xi) * (normals * normals - 1)
    tails = (
        normals if mild else normal_cdf(-normals).clamp(min=torch.finfo(normals.dtype).tiny).log()
    )
    columns = map(cast, (level + _FLOOR, decay, base + _FLOOR**2, slope, tilt, 2 * tilt * xi))
    variance, xi = cast(v0).expand(normals.shape[1]), cast(xi)
    starts, shocks, growths = [], [], []
    for a, b, c, d, t, t2, z2, zz, tail in zip(*columns, twice, excess, tails, strict=True):
        mean, spread = torch.addcmul(a, b, variance), torch.addcmul(c, d, variance)
        square = mean * mean
        if not mild:
            psi = 2 * xi_squared * spread / square
            spread = spread * (BLEND[1] / psi.clamp(min=BLEND[1]))
        # The quadratic law: V' = (√centre + ξ √width Z)².
        centre = torch.addcmul(square, spread, xi_squared, value=-1).sqrt()
        width = spread / (mean + centre)
        product = centre * width
        shock = torch.addcmul(width * zz, product.sqrt(), z2)
        bend = (t2 * width).clamp(max=_MOST_BEND)
        growth = torch.addcdiv((bend + torch.log1p(-bend)) / -2, product * (2 * t * t), 1 - bend)
        if not mild:  # the exponential law: V' is 0, or exponential with mean `stretch` E V'
            stretch, unit = (psi.clamp(min=BLEND[0]) + 1) / 2, mean / safe_xi
            share = ((psi - BLEND[0]) / (BLEND[1] - BLEND[0])).clamp(0, 1)
            shock = torch.lerp(shock, ((-stretch.log() - tail).relu() * stretch - 1) * unit, share)
            bend = (t * unit * stretch).clamp(max=_MOST_BEND)
            rate = bend / stretch
            growth = torch.lerp(
                growth, torch.log1p((rate / (1 - bend)).clamp(min=-0.99)) - rate, share
            )
        starts.append(variance)
        shocks.append(shock)
        growths.append(growth)
        variance = torch.addcmul(mean, xi, shock)
        if not mild:
            variance = variance.relu()  # an exact 0 can round below it

    # Taking off `growth` = ln E exp(tilt shock) makes the discounted price a martingale.
    shock = torch.stack(shocks)
    own = torch.addcmul(cast(own_fixed), cast(own_slope), torch.stack(starts))
    drift = torch.addcmul(own / -2 - torch.stack(growths), cast(on_shock), shock)
    return drift, torch.addcmul(own, cast(own_shock), shock)


def alfonsi(
    dynamics: Dynamics, lengths: Tensor, normals: Tensor, coins: Tensor
) -> tuple[Tensor, Tensor]:
    """Alfonsi's second-order splitting, for ξ² ≤ 4κθ. A coin's sign says whether the price's own
    noise comes before the variance's move or after it."""
    v0, kappa, theta, xi, rho = dynamics
    decay = torch.exp(-kappa * lengths / 2)
    inflow = (kappa * theta - xi * xi / 4).clamp(min=0) * _decayed(kappa, lengths / 2)
    kicks = (xi * lengths.sqrt() / 2).to(normals) * normals
    path = [v0.to(normals).expand(normals.shape[1])]
    for e, c, kick in zip(decay.to(normals), inflow.to(normals), kicks, strict=True):
        path.append(torch.addcmul(c, e, (torch.addcmul(c, e, path[-1]).sqrt() + kick).square()))
    variance = torch.stack(path)
    before, after = variance[:-1], variance[1:]
    half = (rho * kappa / xi - 0.5) * lengths / 2
    mean = torch.addcmul(
        (-rho * kappa * theta / xi * lengths).to(normals), (half + rho / xi).to(normals), after
    )
    mean = mean.addcmul_((half - rho / xi).to(normals), before)
    return mean, ((1 - rho * rho) * lengths).to(normals) * torch.where(coins > 0, before, after)
