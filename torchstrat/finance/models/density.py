"""What follows from the normal density of an Euler step in log-prices: pre-integration of the last
step, and likelihood ratios (Glasserman, chapter 7)."""

import bisect

import torch
from torch import Tensor

from torchstrat.finance.market.capabilities import smooth_op
from torchstrat.finance.market.dates import select
from torchstrat.finance.models import euler
from torchstrat.finance.models.gaussian import LikelihoodRatio

_DEVIATIONS = (1e-12, 10.0)  # of a step: formulas stay finite within them


@smooth_op
def last_step(
    state: Tensor, mean: Tensor, deviation: Tensor, floor: Tensor
) -> tuple[Tensor, Tensor]:
    """A price that is 0, or about to be, gets a harmless normal at the floor."""
    least, most = _DEVIATIONS
    gone = (state <= floor) | (deviation.abs() > most)
    return torch.where(gone, floor, mean), torch.where(gone, 1.0, deviation.abs().clamp(min=least))


class Steering:
    """Moves the normals with the model's numbers, so that the path stays put after `held` steps.

    In between, the path may drift off. It is steered back at the even pace that would just get it
    there, and the held step makes up the rest. Holding every step instead would give a score whose
    variance grows in proportion to the steps (Fournié et al., 1999).

    Attributes:
        offset: Zeros `(draws or 1, states)` that carry the derivatives of the state.
    """

    def __init__(self, initial: Tensor, lengths: Tensor, held: set[int]) -> None:
        self.offset, self._shares = _moved(initial), iter(_shares(lengths, held))
        self._noise: list[Tensor] = []
        self._logs: Tensor | float = 0.0

    def step(self, mean: Tensor, loadings: Tensor, normals: Tensor) -> None:
        """Take a step of `mean` + `loadings` × `normals`, with triangular `loadings`."""
        self.offset, noise, logs = _steered(
            self.offset, mean, loadings, normals, next(self._shares)
        )
        self._noise.append(noise.T)
        self._logs = self._logs + logs

    def ratio(self) -> LikelihoodRatio:
        """Return that of all the steps."""
        noise = torch.cat(self._noise)
        return LikelihoodRatio(noise.T, _moved(noise.square().sum(0) / -2 - self._logs))


@smooth_op
def _moved(values: Tensor) -> Tensor:
    return values - values.detach()


@smooth_op
def _shares(lengths: Tensor, held: set[int]) -> list[Tensor | None]:
    """Return each step's share of the time that is left, or None if it is held."""
    ends, lengths = lengths.detach().cumsum(0), lengths.detach()
    targets = sorted(held)
    nexts = [targets[bisect.bisect_left(targets, step)] for step in range(len(ends))]
    shares = lengths / (select(ends, 0, nexts) - ends + lengths)
    return [None if step in held else share for step, share in enumerate(shares)]


@smooth_op
def _steered(
    offset: Tensor, mean: Tensor, loadings: Tensor, normals: Tensor, share: Tensor | None
) -> tuple[Tensor, Tensor, Tensor | float]:
    """Return the next offset, the moved normals, and the log of the Jacobian's inverse. A step that
    is too wild to weigh has ended at a price of 0."""
    least, most = _DEVIATIONS
    sizes = loadings.detach().diagonal(0, 1, 2).abs()
    usable = ((sizes > least) & (sizes < most))[:, :, None]
    eye = torch.eye(sizes.shape[1], dtype=sizes.dtype, device=sizes.device)
    loadings, offset = loadings.where(usable, eye), offset.where(usable[:, :, 0], 0.0)
    slip = _moved(euler.shocked(mean.where(usable[:, :, 0], 0.0), loadings, normals))
    if share is not None:
        back = offset * share
        return offset - back + slip, normals - _solved(loadings, back), 0.0
    logs = loadings.diagonal(0, 1, 2).abs().log().sum(1)
    return torch.zeros_like(offset), normals - _solved(loadings, offset + slip), logs


def _solved(loadings: Tensor, right: Tensor) -> Tensor:
    """Solve each draw's triangular system. A batched solver is slow on such small ones."""
    found = []
    for index, column in enumerate(loadings.unbind(2)):
        found.append(right[:, index] / column[:, index])
        if index + 1 < right.shape[1]:
            right = torch.addcmul(right, column, found[-1][:, None], value=-1)
    return torch.stack(found).T
