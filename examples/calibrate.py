"""Fit Heston's parameters to call prices with torch.optim."""

import torch

from torchstrat import finance as fi

calls = fi.European([85, 95, 100, 105, 115], maturity=1)


def prices(
    v0: torch.Tensor | float, xi: torch.Tensor | float, rho: torch.Tensor | float
) -> torch.Tensor:
    # A fixed seed and number of steps keep the loss a steady function of the parameters.
    model = fi.Heston(100, v0, kappa=2, theta=0.05, xi=xi, rho=rho, rate=0.03, steps=8)
    return fi.price(calls, model, max_evaluations=2**12, seed=0).value


market = prices(0.03, 0.4, -0.7)

free = torch.tensor([-3.0, -1.5, 0.0], dtype=torch.float64, requires_grad=True)
optimizer = torch.optim.LBFGS([free], max_iter=25, line_search_fn="strong_wolfe")


def constrained() -> tuple[torch.Tensor, ...]:
    return free[0].exp(), free[1].exp(), 0.99 * free[2].tanh()


def loss() -> torch.Tensor:
    optimizer.zero_grad()
    error = (prices(*constrained()) - market).square().sum()
    error.backward()
    return error


optimizer.step(loss)
v0, xi, rho = (x.item() for x in constrained())
print(f"v0 = {v0:.4f}, xi = {xi:.3f}, rho = {rho:.3f}")
