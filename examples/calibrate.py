"""Fit Heston's five parameters to 40 call prices, by gradient."""

import torch

from torchstrat import finance as fi

NAMES = ("v0", "kappa", "theta", "xi", "correlation")  # as `greeks` names them
STRIKES = torch.linspace(80, 122, 8, dtype=torch.float64)
MATURITIES = (0.25, 0.5, 1.0, 1.5, 2.0)
CALLS = [fi.European(STRIKES, maturity) for maturity in MATURITIES]
LOW, HIGH = torch.tensor([[1e-4, 0.05, 1e-4, 0.01, -0.99], [1, 20, 1, 3, 0.99]]).double()


def model(numbers: torch.Tensor, steps: int) -> fi.Heston:
    # A fixed number of steps keeps the prices a smooth function of the parameters.
    return fi.Heston(100, *numbers, rate=0.03, steps=steps)


def slopes(numbers: torch.Tensor) -> torch.Tensor:
    """Return the derivatives `(40, 5)`. They only steer, so coarse ones will do."""
    greeks = fi.greeks(CALLS, model(numbers, 4), which=NAMES, max_evaluations=2**10, seed=0)
    return torch.stack([greeks[name].value for name in NAMES], 1)


def calibrate(quotes: torch.Tensor, numbers: torch.Tensor) -> torch.Tensor:
    """Take Gauss-Newton steps: on quick prices until they are near, then on precise ones."""
    for steps, evaluations, rounds in ((4, 2**10, 4), (16, 2**13, 2), (24, 2**15, 1)):
        jacobian = slopes(numbers)
        for index in range(rounds):
            prices = fi.price(CALLS, model(numbers, steps), max_evaluations=evaluations, seed=0)
            jacobian = slopes(numbers) if steps == 4 and index else jacobian
            move = torch.linalg.lstsq(jacobian, quotes - prices.value).solution
            # No parameter moves by more than half of its size at once.
            move = move / (2 * move.abs() / numbers.abs().clamp(min=0.02)).max().clamp(min=1)
            numbers = (numbers + move).clamp(LOW, HIGH)
    return numbers


TRUE = torch.tensor([0.03, 2.0, 0.05, 0.4, -0.7], dtype=torch.float64)
START = torch.tensor([0.04, 1.5, 0.04, 0.3, -0.5], dtype=torch.float64)

if __name__ == "__main__":
    market = fi.price(CALLS, model(TRUE, 32), max_evaluations=2**16, seed=1).value
    fitted = calibrate(market, START)
    print(*(f"{name} = {x:.4f}" for name, x in zip(NAMES, fitted.tolist(), strict=True)), sep=", ")
