"""The Heston model."""

import itertools
import math
from typing import Any

import torch
from torch import Tensor

from torchstrat.finance.base import Layout, Model
from torchstrat.finance.dates import intervals, select
from torchstrat.finance.numbers import hold, require
from torchstrat.finance.variance_schemes import BLEND, Dynamics, alfonsi, quadratic_exponential
from torchstrat.runtime import checks
from torchstrat.runtime.precision import matmul, wide_dtype


class Heston(Model):
    """One asset whose variance follows dV = κ(θ - V) dt + ξ √V dW, with W correlated ρ to it.

    An error bar leaves out the bias of the time steps, which the default `steps` keeps near or
    below 0.1% of a European's price.

    Args:
        spot, v0, kappa, theta, xi, rho, rate, dividend: Numbers. `v0` and `theta` are variances.
        steps: Time steps up to the last date. Every date is on the grid, which may add some.
        scheme: `"auto"` is valid for all parameters. `"alfonsi"` is the paper's: it needs
            0 < ξ² ≤ 4κθ, and adds one passive normal a step as a coin.
    """

    v0: Tensor
    kappa: Tensor
    theta: Tensor
    xi: Tensor
    rho: Tensor
    dividend: Tensor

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
        super().__init__(spot, rate)
        names = (*Dynamics._fields, "dividend")
        for name, value in zip(names, (v0, kappa, theta, xi, rho, dividend), strict=True):
            hold(self, name, value)
        self.steps = None if steps is None else checks.count("steps", steps, most=10**6)
        self.scheme = checks.choice("scheme", scheme, ("auto", "alfonsi"))
        self._check()

    def forward(self, normals: Tensor, times: Tensor) -> Tensor:
        """Map `normals` `(draws, dim)` to prices `(draws, dates, 1)`.

        The normals are the variance's, one a step, then the price's own: one a date, or with
        `"alfonsi"` one a step and then the coins. `Payoff.dim` counts them.
        """
        return self._prices(normals, times, self._layout(times.tolist()))

    def _prices(self, normals: Tensor, times: Tensor, layout: Layout) -> Tensor:
        mean, deviation, noise = self._given_variance(normals, times, layout)
        logs = self._on_dates(torch.addcmul(mean, deviation, noise), layout)
        return (logs.exp() * self.spot.to(normals)).T[:, :, None]

    def _given_variance(
        self, normals: Tensor, times: Tensor, layout: Layout
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return the mean, deviation and normal of each independent piece of the log-return,
        each `(pieces, draws)`. A piece is a date's interval, or with `"alfonsi"` a step."""
        device, total = self.v0.device, sum(layout.steps)
        wide = wide_dtype(device)
        date = [index for index, count in enumerate(layout.steps) for _ in range(count)]
        spans = intervals(times.to(device, wide))
        lengths = select(spans / torch.tensor(layout.steps, device=device), 0, date)[:, None]
        dynamics = Dynamics(*(getattr(self, name).to(device, wide) for name in Dynamics._fields))
        rows = normals.T.contiguous()
        if self.scheme == "alfonsi":
            mean, variance = alfonsi(dynamics, lengths, rows[:total], rows[2 * total :])
        else:
            mean, variance = quadratic_exponential(dynamics, lengths, rows[:total], self._mild())
            if total > len(spans):
                lengths = spans[:, None]
                mean, variance = (
                    torch.stack([part.sum(0) for part in x.split(layout.steps)])
                    for x in (mean, variance)
                )
        mean = mean + ((self.rate - self.dividend) * lengths).to(mean)
        return mean, variance.clamp(min=1e-30).sqrt(), rows[total : total + len(mean)]

    def _on_dates(self, pieces: Tensor, layout: Layout) -> Tensor:
        """Add up `pieces` `(pieces, draws)` to each date."""
        count = len(pieces)
        # cumsum is slow along the first axis.
        totals = (
            matmul(pieces.new_ones(count, count).tril(), pieces)
            if count <= 256
            else pieces.cumsum(0)
        )
        if self.scheme == "alfonsi":
            return select(totals, 0, [end - 1 for end in itertools.accumulate(layout.steps)])
        return totals

    def _mild(self) -> bool:
        # Only a shortcut, so it is not worth a read from an accelerator or a graph break.
        if self.xi.device.type != "cpu" or torch.compiler.is_compiling():
            return False
        return self.xi.item() ** 2 < 2 * BLEND[0] * self.kappa.item() * self.theta.item()

    def _layout(self, times: list[float]) -> Layout:
        length = times[-1] / (self.steps or self._default_steps(times[-1]))
        spans = (end - start for start, end in itertools.pairwise([0.0, *times]))
        steps = tuple(max(1, math.ceil(span / length - 1e-3)) for span in spans)
        total = sum(steps)
        if self.scheme == "alfonsi":
            return Layout(3 * total, total, steps)
        return Layout(total + len(times), 0, steps)

    def _default_steps(self, horizon: float) -> int:
        # The bias falls with (κh)², and more slowly with ξh once the variance can touch 0.
        yearly = max(12, 4 * self.kappa.item(), 32 * min(self.xi.item(), 1.5))
        return min(8 * math.ceil(max(32, yearly * horizon) / 8), 4096)

    def _check(self) -> None:
        super()._check()
        if self.assets != 1:
            raise ValueError(f"spot must be a single number under Heston, got {self.assets}")
        for name in ("v0", "kappa", "theta", "xi"):
            require(name, getattr(self, name), 0)
        require("rho", self.rho, -1, 1)
        require("dividend", self.dividend)
        square, limit = self.xi.item() ** 2, 4 * self.kappa.item() * self.theta.item()
        if self.scheme == "alfonsi" and not 0 < square <= limit * (1 + 1e-12):
            raise ValueError(
                f"scheme='alfonsi' needs 0 < xi² ≤ 4 kappa theta, got xi² = {square:g} and "
                f"4 kappa theta = {limit:g}; scheme='auto' works for all parameters"
            )
