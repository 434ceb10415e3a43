"""Drive a torchsde solver with torchstrat's normals."""

import math

import torch
import torchsde

import torchstrat as ts

STEPS, MATURITY = 16, 1.0
DT = MATURITY / STEPS


class Increments(torchsde.BaseBrownian):
    """A Brownian motion on a fixed grid. Increments are looked up by time, not in the order of
    the calls, since a solver may ask for one twice."""

    def __init__(self, normals: torch.Tensor) -> None:
        self.path = torch.nn.functional.pad(normals.cumsum(1) * math.sqrt(DT), (1, 0))

    def __call__(self, ta, tb=None, return_U=False, return_A=False):
        start, end = (round(float(t) / DT) for t in ((0, ta) if tb is None else (ta, tb)))
        return (self.path[:, end] - self.path[:, start])[:, None]

    def __repr__(self) -> str:
        return f"Increments({self.shape})"

    dtype = property(lambda self: self.path.dtype)
    device = property(lambda self: self.path.device)
    shape = property(lambda self: (len(self.path), 1))
    levy_area_approximation = "none"


class MeanReverting(torch.nn.Module):
    noise_type, sde_type = "diagonal", "ito"

    def f(self, t, x):
        return -x

    def g(self, t, x):
        return torch.full_like(x, 0.5)


def final_square(normals: torch.Tensor) -> torch.Tensor:
    start, times = normals.new_ones(len(normals), 1), normals.new_tensor([0, MATURITY])
    path = torchsde.sdeint(
        MeanReverting(), start, times, bm=Increments(normals), method="euler", dt=DT
    )
    return path[-1, :, 0] ** 2


estimate = ts.integrate(final_square, STEPS, atol=1e-5, dtype=torch.float64, seed=0)
print(estimate)
