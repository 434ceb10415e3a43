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
    columns = (level + _FLOOR, decay, base + _FLOOR**2, slope)
    xi_squared, safe_xi = (x.to(normals) for x in (xi * xi, xi.clamp(min=1e-10)))
    xi = xi.to(normals)
    twice, excess = 2 * normals, xi * (normals * normals - 1)
    tails = normals if mild else normal_cdf(-normals).clamp(min=torch.finfo(normals.dtype).tiny).log()

    variance = v0.to(normals).expand(normals.shape[1])
    variances, shocks = [], []
    coefficients = (column.to(normals) for column in columns)
    for a, b, c, d, z2, zz, tail in zip(*coefficients, twice, excess, tails, strict=True):
        mean, spread = torch.addcmul(a, b, variance), torch.addcmul(c, d, variance)
        square = mean * mean
        if not mild:
            psi = 2 * xi_squared * spread / square
            spread = spread * (BLEND[1] / psi.clamp(min=BLEND[1]))
        centre = torch.addcmul(square, spread, xi_squared, value=-1).sqrt()
        width = spread / (mean + centre)
        shock = torch.addcmul(width * zz, (centre * width).sqrt(), z2)
        if not mild:
            stretch = (psi.clamp(min=BLEND[0]) + 1) / 2
            burst = ((-stretch.log() - tail).relu() * stretch - 1) * mean / safe_xi
            shock = torch.lerp(shock, burst, ((psi - BLEND[0]) / (BLEND[1] - BLEND[0])).clamp(0, 1))
        variances.append(variance)
        shocks.append(shock)
        variance = torch.addcmul(mean, xi, shock)
        if not mild:
            variance = variance.relu()  # a burst of 0 can round below it

    # ∫V dt is its mean plus `bridge` ξ shock, and ∫√V dW is `gain` shock. The end point explains
    # only part of that last integral; the rest, `lost`, joins the independent noise.
    bridge = span / (1 + decay)
    gain = 1 + kappa * bridge
    fixed = theta * (lengths - span)
    lost_fixed, lost_slope = fixed - 2 * gain**2 * base, span - 2 * gain**2 * slope
    free, jump = 1 - rho * rho, bridge * dynamics.xi
    start, shock = torch.stack(variances), torch.stack(shocks)

    def affine(constant: Tensor, on_start: Tensor, on_shock: Tensor) -> Tensor:
        partial = torch.addcmul(constant.to(start), on_start.to(start), start)
        return partial.addcmul_(on_shock.to(start), shock)

    return (
        affine(-fixed / 2, -span / 2, rho * gain - jump / 2),
        affine(free * fixed + rho**2 * lost_fixed, free * span + rho**2 * lost_slope, free * jump),
    )


def alfonsi(dynamics: Dynamics, lengths: Tensor, normals: Tensor, coins: Tensor) -> tuple[Tensor, Tensor]:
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
    mean = torch.addcmul((-rho * kappa * theta / xi * lengths).to(normals), (half + rho / xi).to(normals), after)
    mean = mean.addcmul_((half - rho / xi).to(normals), before)
    return mean, ((1 - rho * rho) * lengths).to(normals) * torch.where(coins > 0, before, after)
