"""An estimator inside your own module: learn the hedge that minimises a call's variance."""

import torch
from torch import nn

import torchstrat as ts


class StaticHedge(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.shares = nn.Parameter(torch.zeros(()))
        self.cash = nn.Parameter(torch.zeros(()))
        # It follows `.to(device)`, and is saved in this module's `state_dict()`.
        self.sampler = ts.LatinHypercube(1, draws=2048, seed=0)

    def squared_error(self, normals: torch.Tensor) -> torch.Tensor:
        gain = (0.2 * normals[:, 0] - 0.02).exp() - 1
        return (gain.relu() - self.shares * gain - self.cash) ** 2

    def forward(self) -> torch.Tensor:
        points, weights = self.sampler.sample()
        return weights @ self.squared_error(points)


hedge = StaticHedge()
optimizer = torch.optim.SGD(hedge.parameters(), lr=0.4, momentum=0.8)
for _ in range(150):
    optimizer.zero_grad()
    hedge().backward()
    optimizer.step()
print(f"shares = {hedge.shares.item():.3f}, cash = {hedge.cash.item():.4f}")
