"""The log evidence of a Bayesian model written with torch.distributions."""

import torch
from torch.distributions import MultivariateNormal, Normal

import torchstrat as ts

inputs = torch.vander(torch.linspace(-1, 1, 12, dtype=torch.float64), 3)
observed = torch.linspace(0, 2, 12, dtype=torch.float64).sin()
prior = MultivariateNormal(inputs.new_zeros(3), 0.3 + 0.7 * torch.eye(3, dtype=torch.float64))


def log_likelihood(weights: torch.Tensor) -> torch.Tensor:
    return Normal(weights @ inputs.T, 0.5).log_prob(observed).sum(1)


f = ts.with_inputs(log_likelihood, prior)
estimate = ts.integrate(f, log=True, atol=1e-4, dtype=torch.float64, seed=0)
print(estimate)
