"""Equations as a user would write them, and two surfaces of local volatility."""

from typing import Any

import torch
from torch import Tensor

from torchstrat import finance as fi


def power_law(vol: float, power: float, spot: float, _: Any, prices: Tensor) -> Tensor:
    return (vol * (prices / spot) ** power).clamp(max=2)


def dupire(
    vol: float, eta: float, rho: float, spot: float, rate: float, time: Tensor, prices: Tensor
) -> Tensor:
    """The local vol of Gatheral and Jacquier's SSVI surface, whose skew blows up at time 0."""
    k, theta = (prices / spot).log() - rate * time, vol**2 * time.clamp(min=1e-12)
    phi = eta * (theta * (1 + theta)).rsqrt()
    root = ((phi * k + rho).square() + 1 - rho**2).sqrt()
    total, lean = theta / 2 * (1 + rho * phi * k + root), rho + (phi * k + rho) / root
    slope, bend = theta / 2 * phi * lean, theta / 2 * phi**2 * (1 - rho**2) / root**3
    growth = vol**2 * (total / theta - k * lean * phi * (1 + 2 * theta) / (4 + 4 * theta))
    density = (1 - k * slope / (2 * total)).square() - slope**2 / 4 * (1 / total + 0.25) + bend / 2
    return (growth / density).sqrt().clamp(max=5)


class LogPrice(fi.Process):
    """Local volatility, with no help from `LocalVol`."""

    def __init__(self, spot: Any, rate: Any, surface: Any) -> None:
        super().__init__(spot, rate)
        self.surface = surface

    def initial_state(self) -> Tensor:
        return self.spot.log()[None]

    def drift(self, time: Tensor, state: Tensor) -> Tensor:
        return self.rate - self.surface(time, state.exp()) ** 2 / 2

    def diffusion(self, time: Tensor, state: Tensor) -> Tensor:
        return self.surface(time, state.exp())[:, :, None]


class Equation(fi.Process):
    """A process that holds its `numbers` by name."""

    def __init__(
        self, spot: Any, rate: Any, factors: int, steps: int | None = None, **numbers: Any
    ):
        super().__init__(spot, rate, factors=factors, steps=steps)
        for name, value in numbers.items():
            self.register_buffer(name, torch.as_tensor(value, dtype=torch.float64))

    def correlated(self, first: Tensor, second: Tensor) -> Tensor:
        """Return the diffusion of two states with these volatilities, and correlation `rho`."""
        entries = first, 0 * first, second * self.rho, second * (1 - self.rho**2).sqrt()
        return torch.stack(entries, 1).view(-1, 2, 2)


class SteinStein(Equation):
    """The vol reverts to 0, so its square is a Heston variance."""

    def initial_state(self) -> Tensor:
        return torch.stack([self.spot.log(), self.vol])

    def drift(self, time: Tensor, state: Tensor) -> Tensor:
        return torch.stack([self.rate - state[:, 1] ** 2 / 2, -self.kappa * state[:, 1]], 1)

    def diffusion(self, time: Tensor, state: Tensor) -> Tensor:
        return self.correlated(state[:, 1], self.xi.expand(len(state)))


class TruncatedHeston(Equation):
    """Euler steps, with the variance cut off at 0 wherever it is used."""

    def initial_state(self) -> Tensor:
        return torch.stack([self.spot.log(), self.vol**2])

    def drift(self, time: Tensor, state: Tensor) -> Tensor:
        variance = state[:, 1].relu()
        return torch.stack([self.rate - variance / 2, self.kappa * (self.theta - variance)], 1)

    def diffusion(self, time: Tensor, state: Tensor) -> Tensor:
        vol = state[:, 1].clamp(min=1e-12).sqrt()
        return self.correlated(vol, self.xi * vol)


class Hybrid(Equation):
    """A lognormal price under Vasicek's short rate, which starts at `rate`."""

    def initial_state(self) -> Tensor:
        return torch.stack([self.spot.log(), self.rate])

    def drift(self, time: Tensor, state: Tensor) -> Tensor:
        rate = state[:, 1]
        return torch.stack([rate - self.vol**2 / 2, self.kappa * (self.theta - rate)], 1)

    def diffusion(self, time: Tensor, state: Tensor) -> Tensor:
        return self.correlated(self.vol[None], self.xi[None])

    def short_rate(self, time: Tensor, state: Tensor) -> Tensor:
        return state[:, 1]


class Elastic(Equation):
    """Constant elasticity of variance, in the price itself, which can reach 0."""

    def initial_state(self) -> Tensor:
        return self.spot[None]

    def drift(self, time: Tensor, state: Tensor) -> Tensor:
        return self.rate * state

    def diffusion(self, time: Tensor, state: Tensor) -> Tensor:
        return (self.vol * 100 * (state / 100) ** self.power)[:, :, None]

    def prices(self, state: Tensor) -> Tensor:
        return state


class Lognormal(fi.Model):
    """Black-Scholes as a bare `Model`, of which the library knows nothing."""

    def __init__(self, spot: float, rate: float, vol: float = 0.2) -> None:
        super().__init__(spot, rate)
        self.register_buffer("vol", torch.tensor(vol, dtype=torch.float64))

    def forward(self, normals: Tensor, times: Tensor) -> Tensor:
        noise = (normals * times.diff(prepend=times.new_zeros(1)).sqrt()).cumsum(1)
        drift = (self.rate.to(normals) - self.vol**2 / 2) * times
        return self.spot.to(normals) * (self.vol * noise + drift).exp()
