"""Log-returns split into one normal x, to be integrated exactly, and everything else.

Each class maps normals `(draws, dim)` to `logs` `(dates, assets, draws)` and `slopes`, shaped
alike or with one draw, such that the log-returns are logs + slopes x, with x independent of both.
"""

import itertools
from collections.abc import Callable

import torch
from torch import Tensor

from torchstrat.finance.black_scholes import BlackScholes
from torchstrat.finance.heston import Heston
from torchstrat.finance.payoff import Payoff
from torchstrat.runtime.precision import matmul

Split = Callable[[Tensor], tuple[Tensor, Tensor]]

DENSE_LIMIT = 256  # up to here one matrix product beats a running sum and a transpose
_LEAST_SLOPE = 0.02  # as a share of the asset's volatility


class BlackScholesLine:
    """x is the normals' coordinate along one fixed direction."""

    def __init__(self, payoff: Payoff, model: BlackScholes, direction: Tensor) -> None:
        self.payoff, self.model, self.direction = payoff, model, direction

    @classmethod
    def along(
        cls, payoff: Payoff, model: BlackScholes, pull: Tensor, signs: Tensor
    ) -> "BlackScholesLine | None":
        """Follow the gradient of Σ `pull` × log-returns, `pull` `(dates, assets)`, as closely as
        slopes with the `signs` `(assets,)` allow. Return None if no direction has those signs."""
        spans = torch.diff(payoff._times().to(pull), prepend=pull.new_zeros(1))
        root = model._root()
        root = torch.eye(model.assets).to(pull) if root is None else root.to(pull)
        vol = model.vol.to(pull).expand(model.assets)
        direction = (pull.flip(0).cumsum(0).flip(0) * spans.sqrt()[:, None] * vol) @ root
        if not direction.any():
            return None
        walls = (signs[:, None] * root)[signs * vol != 0]
        lengths = direction.norm(dim=1, keepdim=True)
        if not (direction @ walls.T >= _LEAST_SLOPE * lengths).all():
            across = _nearest_within(direction.sum(0), walls)
            if across is None:
                return None
            direction = lengths * across
        return cls(payoff, model, (direction / direction.norm()).flatten())

    def split(self, like: Tensor, transform: Callable[[Tensor], Tensor] | None = None) -> Split:
        """Return the map for normals like `like`. An affine `transform` of them is folded into
        the loadings, which needs `dim` ≤ `DENSE_LIMIT`."""
        model, dim = self.model, self.payoff.dim
        times, direction = self.payoff._times(), self.direction.to(like)
        slopes = model._response(direction[None], times).permute(1, 2, 0)
        mean = model._mean(times).to(like).expand(slopes.shape[:2])[:, :, None]

        def residual(normals: Tensor) -> Tensor:
            response = model._response(normals, times).permute(1, 2, 0)
            return torch.addcmul(response, slopes, matmul(normals, direction), value=-1)

        if dim > DENSE_LIMIT:
            return lambda normals: ((residual(normals) + mean).contiguous(), slopes)
        basis = torch.eye(dim + 1, dim, dtype=like.dtype, device=like.device)  # the last row is 0
        images = residual(basis if transform is None else transform(basis)).flatten(0, 1)
        loadings, offset = images[:, :-1] - images[:, -1:], images[:, -1:] + mean.flatten(0, 1)
        return lambda normals: (
            matmul(loadings, normals.T, plus=offset).view(*mean.shape[:2], -1),
            slopes,
        )


class HestonLine:
    """x is a coordinate of the price's own noise, along a direction set by the variance path."""

    def __init__(self, payoff: Payoff, model: Heston, tails: Tensor) -> None:
        self.payoff, self.model, self.tails = payoff, model, tails

    @classmethod
    def along(
        cls, payoff: Payoff, model: Heston, pull: Tensor, signs: Tensor
    ) -> "HestonLine | None":
        """As for Black-Scholes. Return None if the price has almost no noise of its own."""
        if model.rho.abs() > 0.999 or model.v0 + model.kappa * model.theta == 0 or not pull.any():
            return None
        tails = pull.flip(0).cumsum(0).flip(0) / pull.abs().sum()
        if model.scheme == "alfonsi":
            steps = enumerate(payoff._layout.steps)
            tails = tails[list(itertools.chain.from_iterable([i] * n for i, n in steps))]
        return cls(payoff, model, tails)

    def split(self, like: Tensor) -> Split:
        """Return the map for normals like `like`."""
        model, layout, tails = self.model, self.payoff._layout, self.tails.to(like)

        def split(normals: Tensor) -> tuple[Tensor, Tensor]:
            mean, deviation, noise = model._given_variance(normals, self.payoff._times(), layout)
            direction = deviation * tails
            direction = direction * direction.square().sum(0).rsqrt()
            rest = torch.addcmul(noise, direction, (direction * noise).sum(0), value=-1)
            logs = model._on_dates(torch.addcmul(mean, deviation, rest), layout)
            return logs[:, None], model._on_dates(deviation * direction, layout)[:, None]

        return split


def _nearest_within(target: Tensor, walls: Tensor) -> Tensor | None:
    """Return a unit u near `target` with `walls` @ u > 0, by Lawson and Hanson's reduction of the
    least-distance problem to non-negative least squares."""
    from scipy.optimize import nnls

    unit, rows = (target / target.norm()).cpu().double(), walls.cpu().double()
    system = torch.cat([rows.T, (2 * _LEAST_SLOPE - rows @ unit)[None]])
    goal = torch.zeros_like(system[:, 0])
    goal[-1] = 1
    residual = system @ torch.from_numpy(nnls(system.numpy(), goal.numpy())[0]) - goal
    if residual.norm() < 1e-3:
        return None
    moved = unit - residual[:-1] / residual[-1]
    return (moved / moved.norm()).to(target)
