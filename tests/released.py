"""What the fixtures in `checkpoints/` were saved from. It uses the first release's names only."""

from functools import partial

import torch

import torchstrat as ts
from torchstrat import finance as fi


class Capped(fi.Option):
    def __init__(self, cap):
        super().__init__(1, 3)
        self.cap = torch.nn.Parameter(torch.tensor(cap, dtype=torch.float64))

    def forward(self, prices):
        return prices.mean((1, 2)).minimum(self.cap)


# Each builds a `Payoff` whose numbers are scaled by x.
MODULES = {
    "asian": lambda x: fi.Payoff(
        fi.Asian([80 * x, 90], x, [0, 0.5 * x], past=[99 * x]),
        fi.BlackScholes(100 * x, 0.2 * x, 0.03 * x, 0.01 * x),
    ),
    "barrier": lambda x: fi.Payoff(
        fi.Barrier(fi.Basket(60 * x, x, [0.5, 0.5 * x]), 150 * x, "up-out", 3),
        fi.BlackScholes([100, 90 * x], [0.2, 0.3 * x], correlation=0.4 * x),
    ),
    "heston": lambda x: fi.Payoff(
        fi.Digital(95 * x, x), fi.Heston(100, 0.04 * x, 2 * x, 0.05, 0.5 * x, -0.6, steps=4)
    ),
    "own": lambda x: fi.Payoff(Capped(105 * x), fi.BlackScholes(100, 0.2 * x)),
}

_SETTINGS = {"draws": 1024, "seed": 0, "dtype": torch.float64}
_SOBOL = partial(ts.AdaptiveSobol, 3, **_SETTINGS)
LEARNERS = {
    "rare": (_SOBOL, lambda y: y[:, 0] > 4),
    "two-sided": (_SOBOL, lambda y: y[:, 0].abs() > 4),
    "given drift": (partial(_SOBOL, drift=[1.0, 0, 0], passive=1), lambda y: y.sum(1).exp()),
    "paper": (
        partial(ts.AdaptiveStratified, 3, directions=2, strata=4, variant="paper", **_SETTINGS),
        lambda y: y.sum(1).relu() + y[:, 0] ** 2,
    ),
}
