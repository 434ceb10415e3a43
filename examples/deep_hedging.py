"""Train a hedging network on `sample()`, while the sampler keeps learning from the same losses."""

import torch
from torch import nn

import torchstrat as ts
from torchstrat import finance as fi

DATES, STRIKE, COST, DRAWS = 8, 1.1, 0.002, 2048
paths = fi.Paths(fi.BlackScholes(1, 0.3), torch.linspace(0, 0.25, DATES + 1))


class Hedger(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.net = nn.Sequential(nn.Linear(2, 16), nn.Tanh(), nn.Linear(16, 1), nn.Sigmoid())
        self.cash = nn.Parameter(torch.zeros(()))
        generator = torch.Generator().manual_seed(0)
        for weights in self.net.parameters():
            nn.init.uniform_(weights, -0.5, 0.5, generator)

    def forward(self, normals: torch.Tensor) -> torch.Tensor:
        """Return each path's squared error, in percent of the spot, on a short call."""
        prices = paths(normals)[:, :, 0]
        times = torch.linspace(-1, 1, DATES).expand(len(prices), -1)
        shares = self.net(torch.stack([10 * (prices[:, :-1] - STRIKE), times], 2))[:, :, 0]
        traded = shares.diff(prepend=torch.zeros_like(shares[:, :1])).abs() * prices[:, :-1]
        gains = (shares * prices.diff() - COST * traded).sum(1)
        return (100 * (gains - (prices[:, -1] - STRIKE).relu()) + self.cash).square()


def train(hedger: Hedger, sampler: ts.Estimator, steps: int) -> None:
    optimizer = torch.optim.Adam(hedger.parameters(), lr=0.05)
    for _ in range(steps):
        points, weights = sampler.sample()
        losses = hedger(points)
        sampler.learn(losses)  # costs no evaluation
        optimizer.zero_grad()
        (weights @ losses).backward()
        optimizer.step()


@torch.no_grad()
def variance(hedger: Hedger, sampler: ts.Estimator, batches: int = 200) -> float:
    """Return the variance of the loss on one batch."""
    samples = (sampler.sample() for _ in range(batches))
    return float(torch.stack([weights @ hedger(points) for points, weights in samples]).var())


hedger = Hedger()
learning, stale = (ts.AdaptiveStratified(paths.dim, draws=DRAWS, strata=32, seed=0) for _ in "ab")
with torch.no_grad():
    for _ in range(20):
        stale.step(hedger)  # this one learns on the untrained network, and never again
train(hedger, learning, 300)

plain = variance(hedger, ts.MonteCarlo(paths.dim, draws=DRAWS, seed=1))
gains = {"learning": plain / variance(hedger, learning), "stale": plain / variance(hedger, stale)}
print(*(f"{name}: {gain:.1f} times less variance" for name, gain in gains.items()), sep="\n")
