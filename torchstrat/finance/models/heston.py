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
from torchstrat.finance.models.cash import CashProcess
from torchstrat.finance.models.law import Traits
from torchstrat.finance.models.process import EQUATION
from torchstrat.finance.numerics.riccati import Dynamics, cumulant
from torchstrat.finance.schemes import alfonsi
from torchstrat.finance.schemes.equation import Equation
from torchstrat.finance.schemes.grid import Layout
from torchstrat.finance.schemes.heston import Alfonsi, HestonEquation, QuadraticExponential
from torchstrat.finance.schemes.joint import Joint
from torchstrat.finance.schemes.quadratic_exponential import BLEND
from torchstrat.finance.schemes.scheme import Scheme
from torchstrat.finance.schemes.stochastic_variance import quanto_fall
from torchstrat.finance.schemes.timeline import Timeline
from torchstrat.runtime import checks
from torchstrat.runtime.devices import cast, fetch, together
from torchstrat.runtime.transforms import anywhere

_RANGES = (*((x, 0.0, math.inf) for x in ("v0", "kappa", "theta", "xi")), ("rho", -1.0, 1.0))
_OFTEN_AT_ZERO = 6  # ξ² / κθ; up to 4, a path's derivative in its variance stays bounded
_FROZEN = 1e-4  # κ + ξ, below which the derivatives of the transform are lost in rounding
_BRIDGED_STEPS = 2  # times the usual, under a continuous barrier, whose bias falls more slowly


@built_in
class Heston(CashProcess):
    """Assets whose variances follow dV = κ(θ - V) dt + ξ √V dW. Each W is ρ times its own price's
    motion, plus an independent one.

    The state is the log-prices and then the variances. For one asset with no cash dividends, the
    normals are the variance's, one a step, then the price's own: one a date, or with `"alfonsi"`
    one a step and then the coins. Otherwise they are those of `step`, in time order.

    Args:
        spot: A number or `(assets,)`.
        v0, kappa, theta, xi, rho: Each a number or `(assets,)`. `v0` and `theta` are variances.
        rate, dividend, cash_dividends: As for `BlackScholes`.
        steps: As for `Process`.
        scheme: `"auto"` is valid for all parameters. `"alfonsi"` is the paper's: it needs one asset
            and 0 < ξ² ≤ 4κθ, and adds one passive normal a step as a coin.
        correlation: That of the prices' motions, as for `BlackScholes`.
    """

    of_each_asset: tuple[str, ...] = Dynamics._fields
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
        *,
        correlation: Any = None,
        cash_dividends: Any = (),
    ) -> None:
        super().__init__(spot, rate, steps=steps)
        self.factors, axes = (3 if scheme == "alfonsi" else 2) * self.assets, int(self.assets > 1)
        for name, value in zip(Dynamics._fields, (v0, kappa, theta, xi, rho), strict=True):
            hold(self, name, value, axes)
        hold_term(self, "dividend", dividend, axes)
        self._hold_market(correlation, cash_dividends)
        self.scheme = checks.choice("scheme", scheme, ("auto", "alfonsi"))
        validated(self, Heston.validate_terms)

    def initial_state(self) -> Tensor:
        parts = together(self.spot_less_cash().log(), self.v0)
        return torch.cat([x.reshape(-1).expand(self.assets) for x in parts])

    def drift(self, time: Tensor, state: Tensor) -> Tensor:
        variances, vols = state[:, self.assets :].relu(), self._vols(time, state)
        kappa, theta = (cast(x, state) for x in self.variance_dynamics()[1:3])
        fall = vols / 2 + (0 if (slope := self.quanto_slope()) is None else cast(slope, state))
        return torch.cat([self.carry_rate(time) - vols * fall, kappa * (theta - variances)], 1)

    def diffusion(self, time: Tensor, state: Tensor) -> Tensor:
        xi, rho = (cast(x, state).reshape(-1, 1) for x in self.variance_dynamics()[3:])
        mixing = self.mixing()
        eye = torch.eye(2, self.factors, dtype=state.dtype, device=state.device)
        shared, own = (eye if mixing is None else cast(mixing, state)).chunk(2)
        rows = torch.cat([rho * shared + (1 - rho * rho).sqrt() * own, xi * shared])
        roots = state[:, self.assets :].clamp(min=1e-30).sqrt()
        return torch.cat([self._vols(time, state), roots], 1)[:, :, None] * rows

    def step(self, time: Tensor, length: Tensor, state: Tensor, normals: Tensor) -> Tensor:
        """For one asset, the `normals` are the variance's, the price's own and, with `"alfonsi"`, a
        coin. For several, they make the prices' motions, and then the variances' other parts."""
        start, lengths = together(time.reshape(1), length.reshape(1))
        carry = self.log_carry(torch.cat([start, start + lengths]), None).diff(dim=0)
        if self.scheme == "auto":
            scheme, rows = Joint(HestonEquation(self)), normals.T[: 2 * self.assets]
            (only,) = scheme.on(Timeline(start, start, lengths, carry, [None]), state)
            return scheme.step(only, {"state": state.T}, rows)[0]["state"].T
        lengths, *numbers = together(lengths, *self.variance_dynamics())
        prepared, rows = (
            alfonsi.prepare(Dynamics(*(x.reshape(()) for x in numbers)), lengths, state),
            normals.T,
        )
        constants, kicks = (prepared.decay[0], prepared.inflow[0]), rows[0] * prepared.kick[0]
        end = alfonsi.step(constants, {"variance": state[:, 1]}, kicks)[0]["variance"]
        moves = alfonsi.moves(prepared, state.T[1:], end[None], rows[2:3], True)
        move = moves.mean[0] + moves.variance[0].clamp(min=1e-30).sqrt() * rows[1]
        if (slope := self.quanto_slope()) is not None and moves.whole_variance is not None:
            move = move - quanto_fall(cast(slope, move), moves.whole_variance[0], length)
        return torch.stack([state[:, 0] + move + cast(carry[0], move), end]).T

    # What follows is private.

    def leverage(self, time: Tensor, logs: Tensor) -> Tensor | None:
        """Return any factor on the vols, at a 0-dim `time` and log-prices `(assets, draws)`."""
        return None

    def mixing(self) -> Tensor | None:
        """Return what maps a step's normals to those of the variances, and then to the prices' own;
        or None for one asset, whose normals are those."""
        if (root := self.root()) is None:
            return None
        root, rho = together(root, self.rho.expand(self.assets))
        rest = (1 - rho * rho).sqrt()
        rows = [rho[:, None] * root, rest.diag()], [rest[:, None] * root, -rho.diag()]
        return torch.cat([torch.cat(x, 1) for x in rows])

    def is_joint(self) -> bool:
        """Say whether the prices must take steps along with their variances."""
        return self.assets > 1 or self.cash_times is not None

    def equation(self) -> Equation:
        return super().equation() if self._is_changed() else HestonEquation(self)

    def path_scheme(self, layout: Layout | None = None) -> Scheme:
        if self._is_changed():
            return super().path_scheme(layout)
        own = Alfonsi if self.scheme == "alfonsi" else QuadraticExponential
        return (Joint if self.is_joint() else own)(self.equation())

    def fixed_steps(self, horizon: float, bridged: bool = False) -> int:
        if self.steps:
            return self.steps
        # The bias falls with (κh)², and more slowly with ξh once the variance can touch 0.
        yearly = max(12, 4 * self.kappa.max().item(), 32 * min(self.xi.max().item(), 1.5))
        usual = min(8 * math.ceil(max(32, yearly * horizon) / 8), 4096)
        return usual * (_BRIDGED_STEPS if bridged else 1)

    def model_traits(self) -> Traits:
        traits = super().model_traits()._replace(vol=("v0", 2), ranges=_RANGES)
        if self._is_changed():
            return traits
        # Joint steps have no likelihood ratio for a variance that is often 0.
        wild = Dynamics._fields[:4] if self.is_joint() and self.is_often_at_zero() else ()
        return traits._replace(
            continuous=True,
            continuous_in_normals=True,
            scales=self.cash_times is None,
            separable=True,
            per_asset=(*Dynamics._fields, "dividend"),
            irregular=tuple((name, 0.0) for name in wild),
        )

    def regime(self) -> list[Tensor]:
        _, kappa, theta, xi, _ = dynamics = self.variance_dynamics()
        questions = _is_degenerate, _is_often_at_zero, _is_wild
        invalid = (xi * xi > 4 * kappa * theta) & (self.scheme == "alfonsi")
        silent = QuadraticExponential(self.equation()).lacks_own_noise()
        return [*super().regime(), *(ask(dynamics) for ask in questions), invalid, silent]

    def log_moments(self, powers: Tensor, times: Tensor, today: Tensor | None) -> Tensor | None:
        dynamics = Dynamics(*map(fetch, self.variance_dynamics()))
        unknown = self.steps is not None or self.is_joint() or self.is_quanto or self._is_changed()
        if unknown or anywhere(_is_degenerate(dynamics)):
            return None
        carry = intervals(fetch(self.log_carry(times.flatten(), today)).view_as(times))
        return cumulant(dynamics, powers, intervals(times)) + (powers * carry).sum(0)

    def variance_dynamics(self) -> Dynamics:
        """Return the numbers of the variance, on one device."""
        return Dynamics(*together(*(getattr(self, name) for name in Dynamics._fields)))

    def is_often_at_zero(self) -> bool:
        """Say whether the variance is so often 0 that its derivatives need likelihood ratios."""
        return anywhere(_is_often_at_zero(self.variance_dynamics()))

    def _vols(self, time: Tensor, state: Tensor) -> Tensor:
        logs, variances = state.chunk(2, 1)
        roots, leverage = variances.clamp(min=1e-30).sqrt(), self.leverage(time, logs.T)
        return roots if leverage is None else roots * leverage.T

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
        require_ranges(self, _RANGES)
        if self.scheme == "alfonsi" and self.is_joint():
            raise ValueError(
                "scheme='alfonsi' is for one asset with no cash; scheme='auto' takes any"
            )
        square, limit = (
            self.xi.max().item() ** 2,
            4 * self.kappa.max().item() * self.theta.max().item(),
        )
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
