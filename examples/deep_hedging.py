"""Train a hedging network on `sample()`, while the sampler keeps learning from the same losses."""

import time
from collections.abc import Callable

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


def gradient(hedger: Hedger, sampler: ts.Estimator) -> None:
    points, weights = sampler.sample()
    losses = hedger(points)
    sampler.learn(losses)  # costs no evaluation
    (weights @ losses).backward()


def cost(hedger: Hedger, backward: Callable[[], None], runs: int = 300) -> float:
    """Return the time × variance of the gradient that `backward` leaves."""
    gradients, start = [], time.process_time()
    for _ in range(runs):
        hedger.zero_grad()
        backward()
        gradients.append(torch.cat([x.grad.flatten() for x in hedger.parameters()]))
    return (time.process_time() - start) * float(torch.stack(gradients).var(0).sum())


def costs(hedger: Hedger, sampler: ts.Estimator) -> dict[str, float]:
    """Return that of the `sampler`, over those of plain torch's two ways."""
    dates = torch.arange(1.0, DATES + 1)
    sizes, axes = torch.linalg.eigh(dates.minimum(dates[:, None]))
    components = (axes * sizes.sqrt()).flip(1).diff(dim=0, prepend=torch.zeros(1, DATES)).T
    sobol = torch.quasirandom.SobolEngine(DATES, scramble=True)
    normals = {
        "torch.randn": lambda: torch.randn(DRAWS, DATES),
        "SobolEngine on principal components": lambda: (
            torch.special.ndtri(sobol.draw(DRAWS).clamp(1e-7, 1 - 1e-7)) @ components
        ),
    }
    own = cost(hedger, lambda: gradient(hedger, sampler))
    return {
        name: own / cost(hedger, lambda draw=draw: hedger(draw()).mean().backward())
        for name, draw in normals.items()
    }


hedger, sampler = Hedger(), ts.AdaptiveSobol(paths.dim, draws=DRAWS, seed=0)
optimizer = torch.optim.Adam(hedger.parameters(), lr=0.05)
for _ in range(300):
    optimizer.zero_grad()
    gradient(hedger, sampler)
    optimizer.step()

if __name__ == "__main__":
    for name, ratio in costs(hedger, sampler).items():
        print(f"The gradient's time × variance is {ratio:.2g} times that of {name}.")
