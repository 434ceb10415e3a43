"""The Black-Scholes model, for any number of assets."""

from typing import Any

import torch
from torch import Tensor

from torchstrat.finance.base import Layout, Model
from torchstrat.finance.dates import intervals
from torchstrat.finance.numbers import hold, require
from torchstrat.runtime.precision import matmul, wide_dtype

_FEW_DATES = 32  # up to here one matrix product beats a running sum


class BlackScholes(Model):
    """Correlated geometric Brownian motions, simulated exactly.

    The normals are the Brownian increments in time order, all assets of one date together.

    Args:
        spot: A number or `(assets,)`.
        vol: A number or `(assets,)`.
        rate: Continuously compounded.
        dividend: The continuous yield, a number or `(assets,)`.
        correlation: One number for all pairs, or `(assets, assets)`. None means independent.
    """

    vol: Tensor
    dividend: Tensor
    correlation: Tensor | None
    _singular_root: Tensor | None

    def __init__(
        self, spot: Any, vol: Any, rate: Any = 0, dividend: Any = 0, correlation: Any = None
    ) -> None:
        super().__init__(spot, rate)
        hold(self, "vol", vol, most_axes=1)
        hold(self, "dividend", dividend, most_axes=1)
        if correlation is None:
            self.correlation = None
        else:
            hold(self, "correlation", correlation, most_axes=2)
        self.register_buffer("_singular_root", None, persistent=False)
        self._check()

    @property
    def assets(self) -> int:
        """The number of assets."""
        return max(x.numel() for x in (self.spot, self.vol, self.dividend))

    def forward(self, normals: Tensor, times: Tensor) -> Tensor:
        """Map `normals` `(draws, dates * assets)` to prices `(draws, dates, assets)`."""
        return self._grown(self._response(normals, times).add_(self._mean(times).to(normals)))

    def _grown(self, logs: Tensor) -> Tensor:
        """Turn log-returns `(draws, dates, assets)` into prices, in place if autograd allows."""
        growth, spot = logs.exp_(), self.spot.to(logs)
        return growth * spot if growth.requires_grad else growth.mul_(spot)

    def _prices(self, normals: Tensor, times: Tensor, layout: Layout) -> Tensor:
        return self(normals, times.to(self.vol.device))

    def _carry(self, times: Tensor) -> Tensor:
        """Return the log of forward over spot, `(dates, 1 or assets)`."""
        return times[:, None] * (self.rate - self.dividend)

    def _mean(self, times: Tensor) -> Tensor:
        """Return the mean log-returns, `(dates, 1 or assets)`."""
        return times[:, None] * (self.rate - self.dividend - 0.5 * self.vol.square())

    def _response(self, normals: Tensor, times: Tensor) -> Tensor:
        """Return the centred log-returns `(draws, dates, assets)`, linear in `normals`."""
        root, dates, assets = self._root(), len(times), self.assets
        scale = intervals(times).sqrt()[:, None] * self.vol
        if root is not None and dates == 1:
            return matmul(normals, (root.T * scale).to(normals))[:, None]
        if assets == 1 and 1 < dates <= _FEW_DATES:
            return matmul(normals, scale.expand(dates, dates).triu().to(normals))[:, :, None]
        if root is not None:
            normals = matmul(normals.reshape(-1, assets), root.T.to(normals))
        shocks = normals.reshape(-1, dates, assets) * scale.to(normals)
        return shocks.cumsum_(1) if dates > 1 else shocks

    def _root(self) -> Tensor | None:
        """Return R with R Rᵀ the correlation matrix; None for the identity."""
        if self.correlation is None or self.assets == 1:
            return None
        if self._singular_root is not None:
            return self._singular_root
        return torch.linalg.cholesky_ex(self._matrix(self.correlation)).L

    def _matrix(self, correlation: Tensor) -> Tensor:
        dtype = wide_dtype(correlation.device)
        eye = torch.eye(self.assets, dtype=dtype, device=correlation.device)
        return eye + (1 - eye) * (
            (correlation + correlation.T) / 2 if correlation.ndim else correlation
        )

    def _check(self) -> None:
        super()._check()
        require("vol", self.vol, 0)
        require("dividend", self.dividend)
        sizes = {n: len(x) for n in ("spot", "vol", "dividend") if (x := getattr(self, n)).ndim}
        if len(set(sizes.values())) > 1 or 0 in sizes.values():
            raise ValueError(f"spot, vol and dividend must have the same length, got {sizes}")
        if self.correlation is not None:
            self._check_correlation(self.correlation)

    def _check_correlation(self, correlation: Tensor) -> None:
        given, assets = correlation.detach().cpu(), self.assets
        slack = 100 * torch.finfo(given.dtype).eps
        require("correlation", given, -1 - slack, 1 + slack)
        if given.shape not in ((), (assets, assets)):
            raise ValueError(
                f"correlation must be a number or a {assets} × {assets} matrix, as the model has "
                f"{assets} assets, got shape {tuple(given.shape)}"
            )
        matrix = self._matrix(given)
        if given.ndim and (matrix - given).abs().max() > slack:
            raise ValueError("correlation must be symmetric, with ones on its diagonal")
        values, vectors = torch.linalg.eigh(matrix)
        if values[0] < -slack * assets:
            raise ValueError(
                "correlation must be positive semi-definite, but its smallest eigenvalue is "
                f"{values[0]:.4g}"
            )
        self._singular_root = None
        if values[0] < 1e-10:
            root = vectors * torch.where(values > 1e-10, values, 0.0).sqrt()
            self._singular_root = root.flip(1).to(correlation)
