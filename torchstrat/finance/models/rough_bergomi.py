"""The rough Bergomi model (Bayer, Friz and Gatheral, 2016)."""

import math
from typing import Any

import torch
from torch import Tensor

from torchstrat.finance.market.curve import Curve, hold_term
from torchstrat.finance.market.dates import intervals
from torchstrat.finance.market.grids import Nodes
from torchstrat.finance.market.numbers import as_numbers, hold, require, require_ranges
from torchstrat.finance.market.own_code import built_in
from torchstrat.finance.market.rows import validated
from torchstrat.finance.models.base import DividendModel
from torchstrat.finance.models.law import Traits
from torchstrat.finance.models.process import EQUATION, Process
from torchstrat.finance.schemes.equation import Equation, glanced
from torchstrat.finance.schemes.grid import Grid, Layout
from torchstrat.finance.schemes.scanning import usual_steps
from torchstrat.finance.schemes.scheme import Scheme
from torchstrat.finance.schemes.stochastic_variance import Moves, StochasticVariance, by_date
from torchstrat.finance.schemes.volterra import Kernel, weights
from torchstrat.runtime import checks
from torchstrat.runtime.devices import cast, together
from torchstrat.runtime.operations import smooth_op
from torchstrat.runtime.precision import matmul
from torchstrat.runtime.transforms import anywhere, mapped

_MOST_STEPS = 2**14  # and dates; each step depends on all those before it
_HORIZONS = (0.0, 0.1, 0.6)  # shares of the time that is left, for an exercise rule
_RANGES = (("hurst", 0.0, 1.0), ("eta", 0.0, math.inf), ("rho", -1.0, 1.0))


@built_in
class RoughBergomi(Process, DividendModel):
    """One asset whose variance is ξ(t) exp(η Y - η² t^2H / 2), where Y(t) is the integral of
    √(2H) (t - s)^(H - 1/2) dW(s), and W is correlated ρ to the price.

    The variance depends on its whole past, so there is no `drift` or `diffusion`. The normals are
    W's, one a step, and then the price's own, one a date.

    Args:
        spot, hurst, eta, rho: Numbers.
        forward_variance: ξ, as a number, or as a function or a module of a 0-dim time.
        rate, dividend: Numbers or curves.
        steps: As for `Process`.
    """

    forward_variance: Any
    hurst: Tensor
    eta: Tensor
    rho: Tensor

    def __init__(
        self,
        spot: Any,
        forward_variance: Any,
        hurst: Any,
        eta: Any,
        rho: Any,
        rate: Any = 0,
        dividend: Any = 0,
        steps: int | None = None,
    ) -> None:
        super().__init__(spot, rate, factors=2, steps=steps)
        if isinstance(forward_variance, Curve):
            raise TypeError("forward_variance must be a number or a function of time, not a Curve")
        if callable(forward_variance):
            self.forward_variance = forward_variance
        else:
            hold(self, "forward_variance", forward_variance)
        hold(self, "hurst", hurst)
        hold(self, "eta", eta)
        hold(self, "rho", rho)
        hold_term(self, "dividend", dividend)
        validated(self, RoughBergomi.validate_terms)

    def initial_state(self) -> Tensor:
        """Return the log-price, and the variance over its forward."""
        return torch.nn.functional.pad(self.spot.log().reshape(1), (0, 1), value=1.0)

    # What follows is private.

    def validate_terms(self) -> None:
        super().validate_terms()
        self.require_one_asset()
        require("hurst", self.hurst, 0, 1, open_low=True)
        checks.count("steps", self.steps or 1, most=_MOST_STEPS)
        require_ranges(self, self.model_traits().ranges)
        if self.overrides(*EQUATION, since=RoughBergomi):
            raise TypeError(f"{type(self).__name__} cannot change the equation of RoughBergomi")

    def equation(self) -> Equation:
        return _ForwardVariance(self)

    def path_layout(self, times: list[float], nodes: Nodes | None = None) -> Layout:
        checks.count("the number of dates under RoughBergomi", len(times), most=_MOST_STEPS)
        return super().path_layout(times, nodes)

    def path_scheme(self, layout: Layout | None = None) -> Scheme:
        return _Volterra(self.equation())

    def regime(self) -> list[Tensor]:
        return [_Volterra(self.equation()).lacks_own_noise()]

    def model_traits(self) -> Traits:
        traits = Traits(continuous_in_normals=True, scales=True, markov=False, ranges=_RANGES)
        if callable(self.forward_variance):
            return traits._replace(unlisted=("forward_variance.",))
        ranges = ("forward_variance", 0.0, math.inf), *_RANGES
        return traits._replace(continuous=True, vol=("forward_variance", 2), ranges=ranges)

    def forward_variance_at(self, time: Tensor) -> Tensor:
        """Return ξ `()` at a 0-dim `time`."""
        variance = self.forward_variance
        if callable(variance):
            weights = variance.parameters() if isinstance(variance, torch.nn.Module) else iter(())
            variance = as_numbers("forward_variance", variance(time.to(next(weights, time).dtype)))
        if variance.numel() != 1:
            raise ValueError(
                f"forward_variance must map a time to one number, got shape {tuple(variance.shape)}"
            )
        return cast(variance.reshape(()), time)


class _ForwardVariance(Equation):
    """The equation with no vol of vol. It shows where ξ changes, which places the steps."""

    def __init__(self, process: RoughBergomi) -> None:
        super().__init__(process)
        self.has_coefficients = callable(process.forward_variance)

    def prices_today(self) -> Tensor:
        return self.process.spot

    def coarsest_steps(self, horizon: float) -> int | None:
        return None if self.has_coefficients else usual_steps(horizon)

    def glance(self, times: Tensor, state: Tensor) -> Tensor:
        return glanced(lambda time, _: self.process.forward_variance_at(time), times, state)

    def has_one_factor(self) -> bool:
        return False

    def coefficients(self, time: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        vol, pad = self.process.forward_variance_at(time).abs().sqrt(), torch.nn.functional.pad
        return torch.zeros_like(state), pad(vol.expand(len(state), 1, 1), (0, 1, 0, 1))


class _Volterra(StochasticVariance):
    """A step starts from the mean of the variance given W's increments so far. That is linear in
    the normals, so there is no loop over the steps.

    What those increments leave open of Y changes from step to step, and so averages out in the
    integral of the variance. It lowers the mean of the vol, and so the part of the price's noise
    that W explains.
    """

    def prepare(self, grid: Grid, like: Tensor) -> tuple[Kernel, Tensor, Tensor, Tensor]:
        """Return what maps the normals to the log of the variance; and that log's mean, the share
        of the noise that W explains and ∫ξ dt, `(steps, 1)` each."""
        model = self.process
        hurst, eta, rho, ends = together(model.hurst, model.eta, model.rho, grid.step_times())
        kernel = Kernel.of(ends, hurst, eta)
        explained = kernel.variances()
        unknown = eta**2 * ends ** (2 * hurst) - explained
        shares = torch.cat([rho.reshape(1), rho * (unknown[:-1] / -8).exp()])
        timeline = self.equation.timeline(grid).to(grid.for_own_code(like.new_empty(0)))
        times = timeline.start + timeline.length / 2
        forwards = _checked(mapped(model.forward_variance_at, times, len(times)), times)
        means, shares, forwards = (
            cast(x, like)[:, None] for x in (explained / -2, shares, forwards * timeline.length)
        )
        return kernel.like(like), means, shares, forwards

    def _moves(self, normals: Tensor, grid: Grid, whole: bool) -> Moves:
        kernel, means, shares, forwards = grid.once(self.prepare, normals)
        shocks = normals.T[: len(means)].contiguous()
        levels = kernel(shocks).add_(means).exp_()
        variances = torch.nn.functional.pad(levels[:-1], (0, 0, 1, 0), value=1.0)
        variances = (variances * forwards).clamp(min=1e-30)
        mean = torch.addcmul(variances / -2, variances.sqrt(), shocks * shares)
        moments = by_date(mean, grid), by_date(variances * (1 - shares.square()), grid)
        return Moves(*moments, variances, levels) if whole else Moves(*moments)

    def _factors(
        self, noise: Tensor, deviations: Tensor, ends: Tensor, grid: Grid
    ) -> tuple[list[Tensor], list[Tensor]]:
        """The states are what is known of the log of the variance at a few later times."""
        *_, shares, forwards = grid.once(self.prepare, noise)
        rows = grid.once(self._forecasts, noise)
        states, shocks = ([matmul(x, noise) for x in part] for part in rows)
        scales = shares * (forwards / cast(intervals(grid.step_times()), noise)[:, None]).sqrt()
        return states, [by_date(deviations * noise * scales, grid), *shocks]

    def _forecasts(self, grid: Grid, like: Tensor) -> Tensor:
        """Return the weights `(2, horizons, dates, steps)` of the normals up to each date, and of
        those since the date before."""
        hurst, ends, dates = together(self.process.hurst, grid.step_times(), grid.times)
        rows = torch.stack([weights(dates.lerp(ends[-1], x), ends, hurst) for x in _HORIZONS])
        last = torch.tensor([-1, *grid.last_steps()], device="cpu")[:, None]
        reached = cast(torch.arange(len(ends), device="cpu") <= last, rows)
        return cast(torch.stack([rows * reached[1:], rows * reached.diff(dim=0)]), like)


@smooth_op
def _checked(forwards: Tensor, times: Tensor) -> Tensor:
    if not forwards.is_meta and anywhere(bad := ~((forwards >= 0) & forwards.isfinite())):
        raise ValueError(
            f"forward_variance must be finite and at least 0, got {forwards[bad][0]:g} at time "
            f"{times[bad][0]:g}"
        )
    return forwards
