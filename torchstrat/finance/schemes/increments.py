"""The change of some log-prices over a step, as a rising function of one normal each."""

from typing import NamedTuple

import torch
from torch import Tensor

DEVIATIONS = (1e-12, 10.0)  # of a step: formulas stay finite within them
REACH = 0.8  # the slope in the normal stays within this share of the deviation
_ONE = torch.ones((), device="cpu")


def skewed(noise: Tensor, bend: Tensor) -> Tensor:
    """Return a hyperbola in the `noise` w, which is w + 0.4 `bend` w² near 0. That parabola itself
    would turn back in one tail, where the step would then have no density."""
    tilt = bend * noise
    return torch.addcdiv(noise, tilt * noise, tilt.hypot(_ONE) + 1, value=REACH)


class Increment(NamedTuple):
    """It is `level` + `deviation` × a standard normal, which any `bend` has `skewed`."""

    level: Tensor
    deviation: Tensor
    bend: Tensor | None = None

    def added(self, logs: Tensor, noise: Tensor) -> Tensor:
        """Return the `logs` after it."""
        noise = noise if self.bend is None else skewed(noise, self.bend)
        return torch.addcmul(logs + self.level, self.deviation, noise)

    def slope(self, noise: Tensor) -> Tensor:
        """Return its derivative in the `noise`."""
        if self.bend is None:
            return self.deviation
        tilt = self.bend * noise
        return self.deviation * (1 + REACH * tilt * (tilt * tilt + 1).rsqrt())

    def variance_slope(self) -> Tensor:
        """Return that of its variance in the log-price, which Milstein's term gives."""
        assert self.bend is not None
        return 2 * REACH * self.bend * self.deviation
