"""Log-returns split into one normal x, to be integrated exactly, and everything else.

A split maps normals `(draws, dim)` to `logs` `(dates, assets, draws)` and `slopes`, shaped alike or
with one draw, such that the log-returns are logs + slopes x, with x independent of both.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchstrat.finance.engines.frame import Frame, Terms
from torchstrat.finance.market.offering import offers
from torchstrat.finance.models.offers import GaussianPieces, Law
from torchstrat.runtime.devices import cast, fetch
from torchstrat.runtime.informed import Function
from torchstrat.runtime.precision import matmul

Split = Callable[[Tensor], tuple[Tensor, Tensor]]

DENSE_LIMIT = 256  # up to here one matrix product beats a running sum and a transpose
_LEAST_SLOPE = 0.02  # as a share of the asset's volatility


class LognormalLine:
    """x is the normals' coordinate along one fixed `direction` `(dim,)`."""

    scales_with_spot = True

    def __init__(self, frame: Frame, direction: Tensor) -> None:
        self.frame, self.direction = frame, direction
        self.folds = frame.dim <= DENSE_LIMIT

    def split(self, terms: Terms, like: Tensor, transform: Function | None = None) -> Split:
        """Return the split for normals like `like`. If the line `folds`, an affine `transform` of
        them may be folded into the loadings."""
        law, dim = self.frame.law(terms), self.frame.dim
        assert law is not None
        means = law.means()[:, :, None]
        direction = cast(self.direction, means)
        slopes = law.response(direction[None]).permute(1, 2, 0)
        placed = cast(slopes, like)
        if not self.folds:
            means, direction = cast(means, like), cast(direction, like)

            def split(normals: Tensor) -> tuple[Tensor, Tensor]:
                response = law.response(normals).permute(1, 2, 0)
                along = matmul(normals, direction)
                return torch.addcmul(response, placed, along, value=-1).add_(
                    means
                ).contiguous(), placed

            return split
        axes = torch.eye(dim, dtype=means.dtype, device=means.device)
        loadings = law.response(axes).flatten(1).T - slopes.reshape(-1, 1) * direction
        loadings, offset = cast(loadings, like), cast(means.reshape(-1, 1), like)
        if transform is not None:
            images = transform(torch.eye(dim + 1, dim, dtype=like.dtype, device=like.device)).T
            offset = matmul(loadings, images[:, -1:], plus=offset)  # the last is the origin's
            loadings = matmul(loadings, images[:, :-1] - images[:, -1:])
        shape = (*means.shape[:2], -1)
        return lambda normals: (matmul(loadings, normals.T, plus=offset).view(shape), placed)


class PiecesLine:
    """x is a coordinate of the pieces' own noise, along a direction set by their deviations and by
    the `tails` `(pieces, 1)` of the pull."""

    folds = False

    def __init__(self, frame: Frame, tails: Tensor, scales_with_spot: bool) -> None:
        self.frame, self.tails, self.scales_with_spot = frame, tails, scales_with_spot

    def split(self, terms: Terms, like: Tensor, transform: Function | None = None) -> Split:
        """Return the split for normals like `like`."""
        model, grid, tails = terms.model, self.frame.grid(terms), cast(self.tails, like)
        assert offers(model, GaussianPieces)

        def split(normals: Tensor) -> tuple[Tensor, Tensor]:
            pieces = model.gaussian_pieces(normals, grid)
            assert pieces is not None
            mean, deviation, noise = pieces[:3]
            if len(mean) == 1:
                return mean[:, None], (deviation * tails.sign())[:, None]
            direction = deviation * tails
            direction = direction * direction.square().sum(0).rsqrt()
            rest = torch.addcmul(noise, direction, (direction * noise).sum(0), value=-1)
            logs = pieces.on_dates(torch.addcmul(mean, deviation, rest))
            return logs[:, None], pieces.on_dates(deviation * direction)[:, None]

        return split


Line = LognormalLine | PiecesLine


def line_along(
    frame: Frame, terms: Terms, pull: Tensor, signs: Tensor, like: Tensor
) -> Line | None:
    """Return a line that follows the gradient of Σ `pull` × log-returns, `pull` `(dates, assets)`,
    as closely as slopes with the `signs` `(assets,)` allow; or None if the model has no such line.

    `pull` and `signs` are on the host. The model is tried on one row like `like`.
    """
    if frame.bridged or not frame.dates or not pull.any():
        return None
    tails, law = pull.flip(0).cumsum(0).flip(0), frame.law(terms)
    if law is not None:
        direction = _direction(Law(*(x if x is None else fetch(x) for x in law)), tails, signs)  # type: ignore[arg-type]
        return None if direction is None else LognormalLine(frame, direction)
    model = terms.model
    if not offers(model, GaussianPieces):
        return None
    pieces = model.gaussian_pieces(like.new_zeros(1, frame.dim), frame.grid(terms))
    if pieces is None or (not pieces.free and frame.dates > 1):
        return None
    index = torch.arange(len(pieces.mean), device="cpu")
    if pieces.free:
        tails = tails[torch.searchsorted(torch.tensor(pieces.ends, device="cpu"), index)]
        return PiecesLine(frame, tails / pull.abs().sum(), True)
    if not pieces.deviation[-1] > 1e-10:
        return None
    return PiecesLine(frame, (index == index[-1])[:, None] * tails.sign(), False)


def _direction(law: Law, tails: Tensor, signs: Tensor) -> Tensor | None:
    direction = (tails[:, None] @ law.factors())[:, 0]
    moving = law.deviations.any(0) * signs != 0
    if not direction.any() or not law.deviations[0, moving].all():
        return None
    roots = torch.eye(len(signs), dtype=tails.dtype, device="cpu") if law.root is None else law.root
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
