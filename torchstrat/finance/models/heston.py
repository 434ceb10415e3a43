"""The Heston model."""

import math
from typing import Any

import torch
from torch import Tensor

from torchstrat.finance.market.curve import hold_term
from torchstrat.finance.market.dates import intervals
from torchstrat.finance.market.numbers import hold, require_ranges
from torchstrat.finance.market.own_code import built_in
from torchstrat.finance.market.rows import validated
from torchstrat.finance.models.base import DividendModel
from torchstrat.finance.models.law import Traits
from torchstrat.finance.models.process import EQUATION, Process
from torchstrat.finance.numerics.riccati import Dynamics, cumulant
from torchstrat.finance.schemes import alfonsi, quadratic_exponential
from torchstrat.finance.schemes.equation import Equation
from torchstrat.finance.schemes.grid import Layout
from torchstrat.finance.schemes.heston import Alfonsi, HestonEquation, QuadraticExponential
from torchstrat.finance.schemes.quadratic_exponential import BLEND
from torchstrat.finance.schemes.scheme import Scheme
from torchstrat.runtime import checks
from torchstrat.runtime.devices import cast, fetch, together
from torchstrat.runtime.transforms import anywhere

_RANGES = (*((x, 0.0, math.inf) for x in ("v0", "kappa", "theta", "xi")), ("rho", -1.0, 1.0))
_OFTEN_AT_ZERO = 6  # ξ² / κθ; up to 4, a path's derivative in its variance stays bounded
_FROZEN = 1e-4  # κ + ξ, below which the derivatives of the transform are lost in rounding
_BRIDGED_STEPS = 2  # times the usual, under a continuous barrier, whose bias falls more slowly


@built_in
class Heston(Process, DividendModel):
    """One asset whose variance follows dV = κ(θ - V) dt + ξ √V dW, with W correlated ρ to it.

    Its state is the log-price and the variance. The normals are the variance's, one a step, then
    the price's own: one a date, or with `"alfonsi"` one a step and then the coins.

    Args:
        spot, v0, kappa, theta, xi, rho: Numbers. `v0` and `theta` are variances.
        rate, dividend: Numbers or curves.
        steps: As for `Process`.
        scheme: `"auto"` is valid for all parameters. `"alfonsi"` is the paper's: it needs
            0 < ξ² ≤ 4κθ, and adds one passive normal a step as a coin.
    """

    v0: Tensor
    kappa: Tensor
    theta: Tensor
    xi: Tensor
    rho: Tensor

    def __init__(
        self,
        spot: Any,
        v0: Any,
        kappa: Any,
        theta: Any,
        xi: Any,
        rho: Any,
        rate: Any = 0,
        dividend: Any = 0,
        steps: int | None = None,
        scheme: str = "auto",
    ) -> None:
        super().__init__(spot, rate, factors=3 if scheme == "alfonsi" else 2, steps=steps)
        for name, value in zip(Dynamics._fields, (v0, kappa, theta, xi, rho), strict=True):
            hold(self, name, value)
        hold_term(self, "dividend", dividend)
        self.scheme = checks.choice("scheme", scheme, ("auto", "alfonsi"))
        validated(self, Heston.validate_terms)

    def initial_state(self) -> Tensor:
        return torch.stack(together(self.spot.log().reshape(()), self.v0.reshape(())))

    def drift(self, time: Tensor, state: Tensor) -> Tensor:
        variance = state[:, 1].relu()
        kappa, theta = (cast(x, state) for x in self.variance_dynamics()[1:3])
        return torch.stack([self.carry_rate(time) - variance / 2, kappa * (theta - variance)], 1)

    def diffusion(self, time: Tensor, state: Tensor) -> Tensor:
        xi, rho = (x.reshape(()) for x in self.variance_dynamics()[3:])
        rows = torch.stack([rho, (1 - rho * rho).sqrt(), xi, 0 * xi]).view(2, 2)
        rows = torch.nn.functional.pad(cast(rows, state), (0, self.factors - 2))
        return state[:, 1, None, None].clamp(min=1e-30).sqrt() * rows

    def step(self, time: Tensor, length: Tensor, state: Tensor, normals: Tensor) -> Tensor:
        """The `normals` are the variance's, the price's own and, with `"alfonsi"`, a coin."""
        lengths, start, *numbers = together(length.reshape(1), time, *self.variance_dynamics())
        dynamics, rows = Dynamics(*(x.reshape(()) for x in numbers)), normals.T
        fields = {"variance": state[:, 1]}
        if self.scheme == "alfonsi":
            prepared = alfonsi.prepare(dynamics, lengths, state)
            constants, kicks = (prepared.decay[0], prepared.inflow[0]), rows[0] * prepared.kick[0]
            end = alfonsi.step(constants, fields, kicks)[0]["variance"]
            moves = alfonsi.moves(prepared, state.T[1:], end[None], rows[2:3], False)
            mean, own_variance = moves.mean[0], moves.variance[0]
        else:
            (only,) = quadratic_exponential.prepare(dynamics, lengths, state)
            fields, parts = quadratic_exponential.step(only, fields, rows[0], self.is_mild())
            mean, own_variance, end = parts["mean"], parts["own"], fields["variance"]
        carry = self.log_carry(torch.stack([start, start + lengths[0]]), None)[:, 0].diff()
        noise = own_variance.clamp(min=1e-30).sqrt() * rows[1]
        return torch.stack([state[:, 0] + mean + noise + cast(carry, noise), end]).T

    # What follows is private.

    def equation(self) -> Equation:
        return super().equation() if self._is_changed() else HestonEquation(self)

    def path_scheme(self, layout: Layout | None = None) -> Scheme:
        if self._is_changed():
            return super().path_scheme(layout)
        return (Alfonsi if self.scheme == "alfonsi" else QuadraticExponential)(self.equation())

    def fixed_steps(self, horizon: float, bridged: bool = False) -> int:
        if self.steps:
            return self.steps
        # The bias falls with (κh)², and more slowly with ξh once the variance can touch 0.
        yearly = max(12, 4 * self.kappa.item(), 32 * min(self.xi.item(), 1.5))
        usual = min(8 * math.ceil(max(32, yearly * horizon) / 8), 4096)
        return usual * (_BRIDGED_STEPS if bridged else 1)

    def model_traits(self) -> Traits:
        if self._is_changed():
            return super().model_traits()._replace(vol=("v0", 2), ranges=_RANGES)
        return Traits(
            continuous=True, continuous_in_normals=True, scales=True, vol=("v0", 2), ranges=_RANGES
        )

    def regime(self) -> list[Tensor]:
        _, kappa, theta, xi, _ = dynamics = self.variance_dynamics()
        questions = _is_degenerate, _is_often_at_zero, _is_wild
        invalid = (xi * xi > 4 * kappa * theta) & (self.scheme == "alfonsi")
        silent = QuadraticExponential(self.equation()).lacks_own_noise()
        return [*(ask(dynamics) for ask in questions), invalid, silent]

    def log_moments(self, powers: Tensor, times: Tensor, today: Tensor | None) -> Tensor | None:
        dynamics = Dynamics(*map(fetch, self.variance_dynamics()))
        if self.steps is not None or anywhere(_is_degenerate(dynamics)) or self._is_changed():
            return None
        carry = intervals(fetch(self.log_carry(times.flatten(), today)).view_as(times))
        return cumulant(dynamics, powers, intervals(times)) + (powers * carry).sum(0)

    def variance_dynamics(self) -> Dynamics:
        """Return the numbers of the variance, on one device."""
        return Dynamics(*together(*(getattr(self, name) for name in Dynamics._fields)))

    def is_often_at_zero(self) -> bool:
        """Say whether the variance is so often 0 that its derivatives need likelihood ratios."""
        return anywhere(_is_often_at_zero(self.variance_dynamics()))

    def _is_changed(self) -> bool:
        """Say whether a subclass has changed the equation."""
        return self.overrides(*EQUATION, since=Heston)

    def is_mild(self) -> bool:
        """Say whether ψ is known to stay below the blend of the scheme's two laws."""
        # Only a shortcut, so it is not worth a read from an accelerator or a graph break.
        numbers = self.xi, self.kappa, self.theta
        if any(x.device.type != "cpu" for x in numbers) or torch.compiler.is_compiling():
            return False
        return not anywhere(_is_wild(self.variance_dynamics()))

    def validate_terms(self) -> None:
        super().validate_terms()
        self.require_one_asset()
        require_ranges(self, _RANGES)
        square, limit = self.xi.item() ** 2, 4 * self.kappa.item() * self.theta.item()
        if self.scheme == "alfonsi" and not 0 < square <= limit * (1 + 1e-12):
            raise ValueError(
                f"scheme='alfonsi' needs 0 < xi² ≤ 4 kappa theta, got xi² = {square:g} and "
                f"4 kappa theta = {limit:g}; scheme='auto' works for all parameters"
            )


def _is_degenerate(dynamics: Dynamics) -> Tensor:
    v0, kappa, theta, xi, _ = dynamics
    return (v0 + kappa * theta == 0) | (kappa + xi < _FROZEN)


def _is_often_at_zero(dynamics: Dynamics) -> Tensor:
    _, kappa, theta, xi, _ = dynamics
    return (xi * xi > _OFTEN_AT_ZERO * kappa * theta) & (kappa * theta > 0)


def _is_wild(dynamics: Dynamics) -> Tensor:
    """Say whether ψ can reach the blend of the scheme's two laws."""
    return dynamics.xi.square() >= 2 * BLEND[0] * dynamics.kappa * dynamics.theta
