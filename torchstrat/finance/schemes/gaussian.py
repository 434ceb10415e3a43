"""Log-returns that are normal, outright or given some of the normals."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchstrat.finance.market.dates import select
from torchstrat.runtime.devices import cast
from torchstrat.runtime.operations import smooth_op
from torchstrat.runtime.precision import matmul

_FEW_DATES = 32  # up to here one matrix product beats a running sum
_BLOCK = 8


def running_sums(terms: Tensor, ends: list[int]) -> Tensor:
    """Return the sums `(ends, draws)` of `terms` `(count, draws)`, up to and with each of the
    `ends`; -1 stands for none. The CPU's `cumsum` is slow along the first axis, so it gets products
    instead."""
    count, draws = terms.shape
    if len(ends) <= _FEW_DATES:
        reached = torch.arange(count, device="cpu") <= torch.tensor(ends, device="cpu")[:, None]
        return matmul(cast(reached, terms), terms)
    if -1 in ends:
        return running_sums(torch.nn.functional.pad(terms, (0, 0, 1, 0)), [x + 1 for x in ends])
    if not terms.is_cpu:
        return select(terms.cumsum(0), 0, ends)
    padded = torch.nn.functional.pad(terms, (0, 0, 0, -count % _BLOCK)) if count % _BLOCK else terms
    blocks = padded.reshape(-1, _BLOCK, draws)
    within = matmul(terms.new_ones(_BLOCK, _BLOCK).tril().expand(len(blocks), -1, -1), blocks)
    earlier = running_sums(within[:, -1], list(range(-1, len(blocks) - 1)))
    return select((within + earlier[:, None]).flatten(0, 1), 0, ends)


class GaussianLogReturns(NamedTuple):
    """Log-returns with independent normal increments, one normal for each date and asset.

    Attributes:
        carry: The log of forward over spot, `(dates, assets)`.
        deviations: Of the increments, `(dates, assets)`.
        root: R with R Rᵀ the correlation of an increment: `(assets, assets)`, or one for each date.
            None stands for the identity.
        squares: Those of `deviations`, if they keep a derivative that a root of 0 would lose.
    """

    carry: Tensor
    deviations: Tensor
    root: Tensor | None = None
    squares: Tensor | None = None

    def step_variances(self) -> Tensor:
        """Return those of the increments, `(dates, assets)`."""
        return self.deviations.square() if self.squares is None else self.squares

    def variances(self) -> Tensor:
        """Return those of the log-returns, `(dates, assets)`."""
        return self.step_variances().cumsum(0)

    def means(self) -> Tensor:
        """Return those of the log-returns, `(dates, assets)`."""
        return torch.add(self.carry, self.variances(), alpha=-0.5)

    def factors(self) -> Tensor:
        """Return the matrices `(dates, assets, assets)` that map normals to increments."""
        scale = self.deviations
        return scale.diag_embed() if self.root is None else scale[:, :, None] * self.root

    def covariance(self) -> Tensor:
        """Return that of the log-returns, `(dates, assets, dates, assets)`."""
        factors = self.factors()
        dates = torch.arange(len(factors), device=factors.device)
        return (factors @ factors.mT).cumsum(0)[dates.minimum(dates[:, None])].transpose(1, 2)

    def response(self, normals: Tensor) -> Tensor:
        """Return the centred log-returns `(draws, dates, assets)`, linear in `normals`."""
        (dates, assets), scale, root = self.deviations.shape, self.deviations, self.root
        if root is not None and dates == 1:
            return matmul(normals, cast(self.factors()[0].T, normals))[:, None]
        if assets == 1 and 1 < dates <= _FEW_DATES:
            return matmul(normals, cast(scale.expand(dates, dates).triu(), normals))[:, :, None]
        normals = normals.reshape(-1, dates, assets)
        if root is not None and root.ndim == 3:
            normals = matmul(normals.transpose(0, 1), cast(root.mT, normals)).transpose(0, 1)
        elif root is not None:
            normals = matmul(normals, cast(root.T, normals))
        shocks = normals * cast(scale, normals)
        return shocks.cumsum(1) if dates > 1 else shocks


class LikelihoodRatio(NamedTuple):
    """`normals` `(draws, dim)` that move with the model's numbers so that its prices do not, and
    the `log_ratio` `(draws,)` of their densities, which is 0 but carries the derivatives."""

    normals: Tensor
    log_ratio: Tensor


class GaussianIncrements(NamedTuple):
    """One asset's log-return as a sum of `mean` + `deviation` × `noise`, each
    `(increments, draws)`.

    Attributes:
        ends: The increment that each date ends on.
        free: Whether no increment depends on the noise of an earlier one. If not, only the last
            increment's noise can be integrated out.
    """

    mean: Tensor
    deviation: Tensor
    noise: Tensor
    ends: list[int]
    free: bool = True

    def on_dates(self, increments: Tensor) -> Tensor:
        """Add up `increments` `(increments, draws)` to each date."""
        return running_sums(increments, self.ends)

    def log_returns(self) -> Tensor:
        """Return them `(dates, draws)`."""
        return self.on_dates(torch.addcmul(self.mean, self.deviation, self.noise))

    def prices(self, spot: Tensor) -> Tensor:
        """Return the prices `(draws, dates, 1)`."""
        return (self.log_returns().exp() * cast(spot, self.noise)).T[:, :, None]

    @smooth_op
    def likelihood_ratio(self, spot: Tensor) -> LikelihoodRatio:
        """Return the noise `(draws, increments)` that keeps the path still, as for `HasDensity`."""
        spot = cast(spot, self.noise).log().reshape(1, 1)
        first = torch.nn.functional.pad(spot - spot.detach(), (0, 0, 0, len(self.noise) - 1))
        slip = self.mean - self.mean.detach() + first
        noise = (self.deviation.detach() * self.noise - slip) / self.deviation
        density = noise.square().sum(0) / -2 - self.deviation.log().sum(0)
        return LikelihoodRatio(noise.T, density - density.detach())
