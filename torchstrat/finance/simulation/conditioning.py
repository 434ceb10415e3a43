"""Log-returns split into one normal x, to be integrated exactly, and everything else.

A split maps normals `(draws, dim)` to `logs` `(dates, assets, draws)` and `slopes`, shaped alike or
with one draw, such that the log-returns are logs + slopes x, with x independent of both.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchstrat.finance.market.dates import tail_sums
from torchstrat.finance.schemes.gaussian import GaussianLogReturns
from torchstrat.finance.simulation.simulation import Simulation
from torchstrat.finance.simulation.terms import Terms
from torchstrat.runtime.devices import cast, fetch
from torchstrat.runtime.hints import Function
from torchstrat.runtime.precision import matmul

Split = Callable[[Tensor], tuple[Tensor, Tensor]]

DENSE_LIMIT = 256  # up to here one matrix product beats a running sum and a transpose
_LEAST_SLOPE = 0.02  # as a share of the asset's volatility


class LognormalConditioning:
    """x is the normals' coordinate along one fixed `direction` `(dim,)`.

    Args:
        log_returns: Gives those of any copy of the terms.
    """

    scales_with_spot = True

    def __init__(
        self, log_returns: Callable[[Terms], GaussianLogReturns | None], direction: Tensor
    ) -> None:
        self._log_returns, self.direction = log_returns, direction
        self.folds = len(direction) <= DENSE_LIMIT

    @classmethod
    def along(
        cls,
        log_returns: Callable[[Terms], GaussianLogReturns | None],
        terms: Terms,
        tails: Tensor,
        signs: Tensor,
    ) -> "LognormalConditioning | None":
        """As `conditioning_along`, given the sums of its pull from each date on."""
        on_host: list[Any] = [x if x is None else fetch(x) for x in log_returns(terms) or ()]
        direction = _direction(GaussianLogReturns(*on_host), tails, signs)
        return None if direction is None else cls(log_returns, direction)

    def split(self, terms: Terms, like: Tensor, transform: Function | None = None) -> Split:
        """Return the split for normals like `like`. If it `folds`, an affine `transform` of
        them may be folded into the loadings."""
        log_returns, dim = self._log_returns(terms), len(self.direction)
        assert log_returns is not None
        means = log_returns.means()[:, :, None]
        direction = cast(self.direction, means)
        slopes = log_returns.response(direction[None]).permute(1, 2, 0)
        placed = cast(slopes, like)
        if not self.folds:
            means, direction = cast(means, like), cast(direction, like)

            def split(normals: Tensor) -> tuple[Tensor, Tensor]:
                response = log_returns.response(normals).permute(1, 2, 0)
                along = matmul(normals, direction)
                return torch.addcmul(response, placed, along, value=-1).add_(
                    means
                ).contiguous(), placed

            return split
        axes = torch.eye(dim, dtype=means.dtype, device=means.device)
        loadings = log_returns.response(axes).flatten(1).T - slopes.reshape(-1, 1) * direction
        loadings, offset = cast(loadings, like), cast(means.reshape(-1, 1), like)
        if transform is not None:
            images = transform(torch.eye(dim + 1, dim, dtype=like.dtype, device=like.device)).T
            offset = matmul(loadings, images[:, -1:], plus=offset)  # the last is the origin's
            loadings = matmul(loadings, images[:, :-1] - images[:, -1:])
        shape = (*means.shape[:2], -1)
        return lambda normals: (matmul(loadings, normals.T, plus=offset).view(shape), placed)


class IncrementConditioning:
    """x is a coordinate of the increments' noise, along a direction set by their deviations and by
    the `tails` `(increments, 1)` of the pull."""

    folds = False

    def __init__(self, simulation: Simulation, tails: Tensor, scales_with_spot: bool) -> None:
        self.simulation, self.tails, self.scales_with_spot = simulation, tails, scales_with_spot

    def split(self, terms: Terms, like: Tensor, transform: Function | None = None) -> Split:
        """Return the split for normals like `like`."""
        grid, tails = self.simulation.grid(terms), cast(self.tails, like)

        def split(normals: Tensor) -> tuple[Tensor, Tensor]:
            increments = terms.law.gaussian_increments(normals, grid)
            assert increments is not None
            mean, deviation, noise = increments[:3]
            if len(mean) == 1:
                return mean[:, None], (deviation * tails.sign())[:, None]
            direction = deviation * tails
            direction = direction * direction.square().sum(0).rsqrt()
            rest = torch.addcmul(noise, direction, (direction * noise).sum(0), value=-1)
            logs = increments.on_dates(torch.addcmul(mean, deviation, rest))
            return logs[:, None], increments.on_dates(deviation * direction)[:, None]

        return split


Conditioning = LognormalConditioning | IncrementConditioning


def conditioning_along(
    simulation: Simulation, terms: Terms, pull: Tensor, signs: Tensor, like: Tensor
) -> Conditioning | None:
    """Return a direction that follows the gradient of Σ `pull` × log-returns, `pull`
    `(dates, assets)`, as closely as slopes with the `signs` `(assets,)` allow; or None if the model
    has none.

    `pull` and `signs` are on the host. The model is tried on one row like `like`.
    """
    if simulation.bridged or not simulation.dates or not pull.any():
        return None
    tails = tail_sums(pull)
    if simulation.log_returns(terms) is not None:
        return LognormalConditioning.along(simulation.log_returns, terms, tails, signs)
    increments = terms.law.gaussian_increments(
        like.new_zeros(1, simulation.dim), simulation.grid(terms)
    )
    if increments is None or (not increments.free and simulation.dates > 1):
        return None
    index = torch.arange(len(increments.mean), device="cpu")
    if increments.free:
        tails = tails[torch.searchsorted(torch.tensor(increments.ends, device="cpu"), index)]
        return IncrementConditioning(simulation, tails / pull.abs().sum(), True)
    if not increments.deviation[-1] > 1e-10:
        return None
    return IncrementConditioning(simulation, (index == index[-1])[:, None] * tails.sign(), False)


def _direction(log_returns: GaussianLogReturns, tails: Tensor, signs: Tensor) -> Tensor | None:
    direction = (tails[:, None] @ log_returns.factors())[:, 0]
    moving = log_returns.deviations.any(0) * signs != 0
    if not direction.any() or not log_returns.deviations[0, moving].all():
        return None
    roots = (
        torch.eye(len(signs), dtype=tails.dtype, device="cpu")
        if log_returns.root is None
        else log_returns.root
    )
    walls = (signs[:, None] * roots)[..., moving, :]
    lengths = direction.norm(dim=1, keepdim=True)
    if not ((walls @ direction[:, :, None])[:, :, 0] >= _LEAST_SLOPE * lengths).all():
        across = _nearest_within(direction.sum(0), walls.reshape(-1, len(signs)))
        if across is None:
            return None
        direction = lengths * across
    return (direction / direction.norm()).flatten()


def _nearest_within(target: Tensor, walls: Tensor) -> Tensor | None:
    """Return a unit u near `target` with `walls` @ u > 0, by Lawson and Hanson's reduction of the
    least-distance problem to non-negative least squares.

    It keeps half of the widest margin that any u has, so that no price is almost flat along x.
    """
    from scipy.optimize import nnls

    def shortest(needs: Tensor) -> Tensor | None:
        system = torch.cat([walls.T, needs[None]])
        goal = torch.zeros_like(system[:, 0])
        goal[-1] = 1
        residual = system @ torch.from_numpy(nnls(system.numpy(), goal.numpy())[0]) - goal
        return None if residual.norm() < 1e-3 else -residual[:-1] / residual[-1]

    unit, widest = target / target.norm(), shortest(torch.ones_like(walls[:, 0]))
    move = None if widest is None else shortest(0.5 / widest.norm() - walls @ unit)
    return None if move is None else (unit + move) / (unit + move).norm()
