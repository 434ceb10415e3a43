"""Feed torchstrat's normals to pfhedge's path generator.

Install pfhedge with `pip install --no-deps pfhedge`, as it pins an old NumPy.
"""

import torch
from pfhedge.nn.functional import european_payoff
from pfhedge.stochastic import generate_geometric_brownian

import torchstrat as ts

STEPS = 20


def call(normals: torch.Tensor) -> torch.Tensor:
    # pfhedge zeroes column 0 in place, so it gets a spare column and not one of our normals.
    padded = torch.nn.functional.pad(normals, (1, 0))
    spot = generate_geometric_brownian(
        len(normals),
        STEPS + 1,
        sigma=0.2,
        dt=1 / STEPS,
        dtype=normals.dtype,
        device=normals.device,
        engine=lambda *size, **options: padded,
    )
    return european_payoff(spot, strike=1.0)


estimate = ts.integrate(call, STEPS, atol=1e-6, dtype=torch.float64, seed=0)
print(estimate)
