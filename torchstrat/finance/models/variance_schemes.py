"""Time steps for the Heston variance. Given its path, log-prices are Gaussian.

Each scheme takes normals `(steps, draws)` and step lengths `(steps, 1)`, and returns `Moves`.
Time runs along the first axis, so that each op of the loop works on contiguous draws.
"""

from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchstrat.runtime.devices import cast
from torchstrat.sampling.normals import normal_cdf

# Andersen switches laws at ψ = 1.5. Blending them across this range keeps a path continuous in
# its parameters, which pathwise Greeks need.
BLEND = (1.3, 1.7)
_MOST_BEND = 0.9  # at 1 the forward is infinite, which takes a huge step and ρ > 0
_CACHED = 2**15  # numbers in one tensor of a stretch of steps, on the CPU
_FLOOR = 1e-12  # on the mean of the next variance, so that ψ is defined when κθ = 0


class Dynamics(NamedTuple):
    """dV = κ(θ - V) dt + ξ √V dW, and the correlation ρ of W with the price. `v0` may be
    `(draws,)`."""

    v0: Tensor
    kappa: Tensor
    theta: Tensor
    xi: Tensor
    rho: Tensor


class Moves(NamedTuple):
    """Each step's conditional `mean` log-return, without the carry, and its conditional
    `variance`; and if asked for, the `whole_variance` ∫V dt, the `scores`, and V at its `end`.
    Each is `(steps, draws)`."""

    mean: Tensor
    variance: Tensor
    whole_variance: Tensor | None
    scores: Tensor | None = None
    end: Tensor | None = None


class Variant(NamedTuple):
    """How to run the quadratic-exponential scheme.

    Attributes:
        mild: ψ is known to stay below the blend, which halves the work.
        whole: Give the whole variance too, and V at the end of each step.
        scored: Hold the next variance still where its law is exponential, and give the log
            density instead. Near 0, each step multiplies a path's derivative by a heavy-tailed
            factor, and a few dozen of them leave no usable error bar.
        compiled: Fuse the ops of a step, where no gradient is wanted.
    """

    mild: bool
    whole: bool = False
    scored: bool = False
    compiled: bool = False


def _decayed(rate: Tensor, lengths: Tensor) -> Tensor:
    """Return ∫ exp(-rate t) dt over each step, smooth through rate = 0."""
    x = rate * lengths
    small = x < 1e-4
    safe = torch.where(small, 1.0, x)
    return lengths * torch.where(small, 1 - x / 2 + x * x / 6, -torch.expm1(-safe) / safe)


def quadratic_exponential(
    dynamics: Dynamics, lengths: Tensor, normals: Tensor, variant: Variant
) -> Moves:
    """Andersen's scheme, written for the shock (V' - E V') / ξ so that ξ may be 0."""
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

    # One upload holds all the coefficients.
    rows = (level + _FLOOR, decay, base + _FLOOR**2, slope, tilt, on_shock, own_shock)
    table = cast(torch.stack([*rows, own_fixed, own_slope, fixed, span, bridge * xi]), normals)
    v0, xi = cast(v0, normals), cast(xi.reshape(()), normals)
    variance, parts = v0.expand(normals.shape[1]), []
    # A stretch of steps is finished at once: few enough to stay in the CPU's cache, or all.
    stretch = max(1, _CACHED // normals.shape[1]) if normals.is_cpu else len(normals)
    advance = _advance
    if variant.compiled and not (table.requires_grad or normals.requires_grad or v0.requires_grad):
        advance, stretch = _compiled_advance(), 1
        variance, table = variance.contiguous(), table.transpose(0, 1).contiguous().transpose(0, 1)
    for coefficients, noise in zip(table.split(stretch, 1), normals.split(stretch), strict=True):
        variance, moves = advance(variance, xi, coefficients, noise, variant)
        parts.append(moves)
    columns = zip(*parts, strict=True)
    return Moves(*(x[0] if len(x) == 1 or x[0] is None else torch.cat(x) for x in columns))


def _advance(
    variance: Tensor, xi: Tensor, coefficients: Tensor, normals: Tensor, variant: Variant
) -> tuple[Tensor, Moves]:
    """Take a stretch of steps. Return the variance after it, and its moves."""
    variance, path = _walk(variance, xi, coefficients[:4], normals, variant)
    tilt, on_shock, own_shock, own_fixed, own_slope, fixed, span, bridge = coefficients[4:]
    # Taking off ln E exp(tilt shock) makes the discounted price a martingale.
    own = torch.addcmul(own_fixed, own_slope, path.start)
    drift = torch.addcmul(_twice_growth(path, tilt, xi).add(own).mul_(-0.5), on_shock, path.shock)
    whole = end = None
    if variant.whole:
        whole = torch.addcmul(fixed, span, path.start).addcmul(bridge, path.shock)
        end = torch.cat([path.start[1:], variance[None]])
    own = torch.addcmul(own, own_shock, path.shock)
    return variance, Moves(drift, own, whole, path.score, end)


@cache
def _compiled_advance() -> Any:
    return torch.compile(_advance, dynamic=True)


class _Path(NamedTuple):
    """A stretch of steps, each `(steps, draws)`. The last four belong to the exponential law."""

    start: Tensor
    shock: Tensor
    width: Tensor
    product: Tensor
    share: Tensor | None = None
    stretch: Tensor | None = None
    mean: Tensor | None = None
    score: Tensor | None = None


def _walk(
    variance: Tensor, xi: Tensor, coefficients: Tensor, normals: Tensor, variant: Variant
) -> tuple[Tensor, _Path]:
    """Do the part of the steps that cannot be done for all of them at once."""
    mild, xi_squared, per_xi = variant.mild, xi * xi, xi.clamp(min=1e-10).reciprocal()
    excess, tails, steps = torch.addcmul(-xi, normals * xi, normals), normals, []
    if not mild:
        tails = normal_cdf(-normals).clamp(min=torch.finfo(normals.dtype).tiny).log()
    half, least = xi.new_full((), 0.5), xi.new_full((), BLEND[1] / 2)
    ramp = xi.new_full((), -BLEND[0] / (BLEND[1] - BLEND[0]))
    for a, b, c, d, z, zz, tail in zip(*coefficients, normals, excess, tails, strict=True):
        mean, spread = torch.addcmul(a, b, variance), torch.addcmul(c, d, variance)
        square = mean * mean
        if not mild:
            half_psi = spread * xi_squared / square
            spread = spread * (least / half_psi.clamp(min=BLEND[1] / 2))
        # The quadratic law: V' = (√centre + ξ √width Z)².
        centre = torch.addcmul(square, spread, xi_squared, value=-1).sqrt()
        width = spread / (mean + centre)
        product = centre * width
        shock = torch.addcmul(width * zz, product.sqrt(), z, value=2)
        extra: tuple[Tensor, ...] = ()
        if not mild:  # the exponential law: V' is 0, or exponential with mean `stretch` E V'
            stretch = half_psi.clamp(min=BLEND[0] / 2) + half
            share = torch.add(ramp, half_psi, alpha=2 / (BLEND[1] - BLEND[0])).clamp(0, 1)
            below = (stretch.log() + tail).clamp(max=0) * stretch
            shock = torch.lerp(shock, torch.addcmul(mean, mean, below) * -per_xi, share)
            extra = share, stretch, mean
        if variant.scored:
            scored, landed = half_psi > BLEND[1] / 2, (mean * below).detach().neg_()
            shock = torch.where(scored, (landed - mean) * per_xi, shock)
            scale = mean * stretch
            density = torch.where(
                landed > 0, -(scale * stretch).log() - landed / scale, (-1 / stretch).log1p()
            )
            extra += (density * scored,)
        steps.append((variance, shock, width, product, *extra))
        variance = torch.addcmul(mean, xi, shock)
        if not mild:
            variance = variance.relu()  # an exact 0 can round below it
    stacked = (x[0][None] if len(x) == 1 else torch.stack(x) for x in zip(*steps, strict=True))
    return variance, _Path(*stacked)


def _twice_growth(path: _Path, tilt: Tensor, xi: Tensor) -> Tensor:
    """Return 2 ln E exp(`tilt` shock), `(steps, draws)`."""
    bend = (path.width * (2 * tilt * xi)).clamp(max=_MOST_BEND)
    below = bend.neg()
    twice = torch.addcdiv(below - below.log1p(), path.product * (4 * tilt * tilt), 1 + below)
    if path.share is None or path.stretch is None or path.mean is None:
        return twice
    bend = (path.mean * (tilt / xi.clamp(min=1e-10)) * path.stretch).clamp(max=_MOST_BEND)
    rate = bend / path.stretch
    exponential = torch.log1p((rate / (1 - bend)).clamp(min=-0.99)) - rate
    return torch.lerp(twice, 2 * exponential, path.share)


def alfonsi(
    dynamics: Dynamics, lengths: Tensor, normals: Tensor, coins: Tensor, whole: bool
) -> Moves:
    """Alfonsi's second-order splitting, for ξ² ≤ 4κθ. A coin's sign says whether the price's own
    noise comes before the variance's move or after it."""
    v0, kappa, theta, xi, rho = dynamics
    decay = torch.exp(-kappa * lengths / 2)
    inflow = (kappa * theta - xi * xi / 4).clamp(min=0) * _decayed(kappa, lengths / 2)
    kicks = cast(xi * lengths.sqrt() / 2, normals) * normals
    path = [cast(v0, normals).expand(normals.shape[1])]
    for e, c, kick in zip(cast(decay, normals), cast(inflow, normals), kicks, strict=True):
        path.append(torch.addcmul(c, e, (torch.addcmul(c, e, path[-1]).sqrt() + kick).square()))
    variance = torch.stack(path)
    before, after = variance[:-1], variance[1:]
    half = (rho * kappa / xi - 0.5) * lengths / 2
    mean = torch.addcmul(
        cast(-rho * kappa * theta / xi * lengths, normals), cast(half + rho / xi, normals), after
    )
    mean = mean.addcmul_(cast(half - rho / xi, normals), before)
    own = cast((1 - rho * rho) * lengths, normals) * torch.where(coins > 0, before, after)
    total = (before + after) * cast(lengths / 2, normals) if whole else None
    return Moves(mean, own, total, None, after)
