"""The SABR model, written as its equation: dF = σ F^β dW and dσ = ν σ dZ, with correlation ρ."""

import torch

from torchstrat import finance as fi


class Sabr(fi.Process):
    """The state is the forward and the log of its vol. A forward that reaches 0 stays there."""

    def __init__(self, forward, vol, beta, nu, rho):
        super().__init__(forward, factors=2)
        for name, value in {"vol": vol, "beta": beta, "nu": nu, "rho": rho}.items():
            self.register_buffer(name, torch.as_tensor(value, dtype=torch.float64))

    def initial_state(self):
        return torch.stack([self.spot, self.vol.log()])

    def drift(self, time, state):
        return torch.stack([0 * self.nu, -(self.nu**2) / 2]).expand_as(state)

    def diffusion(self, time, state):
        own = state[:, 1].exp() * state[:, 0] ** self.beta
        of_vol = self.nu * torch.stack([self.rho, (1 - self.rho**2).sqrt()])
        return torch.stack([torch.stack([own, 0 * own], 1), of_vol.expand_as(state)], 1)

    def prices(self, state):
        return state[:, :1]


model, calls = Sabr(100, vol=2.0, beta=0.5, nu=0.4, rho=-0.3), fi.European([80, 100, 120], 1)
prices = fi.price(calls, model, max_evaluations=2**15, seed=0)
print(prices)  # the error bars include the bias of the time steps
