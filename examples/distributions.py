"""The evidence of a Bayesian model written with torch.distributions."""

import torch
from torch.distributions import MultivariateNormal, Normal

import torchstrat as ts

inputs = torch.vander(torch.linspace(-1, 1, 12, dtype=torch.float64), 3)
observed = torch.linspace(0, 2, 12, dtype=torch.float64).sin()
prior = MultivariateNormal(inputs.new_zeros(3), 0.3 + 0.7 * torch.eye(3, dtype=torch.float64))


def likelihood(normals: torch.Tensor) -> torch.Tensor:
    # Map the normals yourself: `rsample` would draw its own, and ignore ours.
    weights = prior.loc + normals @ prior.scale_tril.T
    return Normal(weights @ inputs.T, 0.5).log_prob(observed).sum(1).exp()


estimate = ts.integrate(likelihood, 3, rtol=1e-4, dtype=torch.float64, seed=0)
print(estimate)
