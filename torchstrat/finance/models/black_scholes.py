"""The Black-Scholes model, for any number of assets."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchstrat.finance.market.curve import (
    Term,
    accrued,
    curves_of,
    first_without_variance,
    hold_term,
    length_of,
    step_deviations,
    step_variances,
    validate_term,
)
from torchstrat.finance.market.dates import intervals, joined, merge, select
from torchstrat.finance.market.own_code import built_in
from torchstrat.finance.market.rows import validated
from torchstrat.finance.models.cash import CashModel
from torchstrat.finance.models.law import LognormalMixture, Traits
from torchstrat.finance.numerics.correlation import SINGULAR, coherence, full_matrix
from torchstrat.finance.schemes.gaussian import GaussianLogReturns, LikelihoodRatio
from torchstrat.finance.schemes.grid import Grid, Layout, Steps, Trajectory, bridges_of
from torchstrat.runtime.devices import cast, together
from torchstrat.runtime.precision import matmul
from torchstrat.runtime.transforms import has_graph

_TERMS = ("spot", "vol", "dividend")  # those that each asset may have its own of


@built_in
class BlackScholes(CashModel):
    """Correlated geometric Brownian motions, simulated exactly.

    The normals are the Brownian increments in time order, all assets of one date together. Each
    cash dividend adds a date.

    Args:
        spot: A number or `(assets,)`.
        vol: A number or a `Curve`, or one of them for each asset.
        rate: Continuously compounded: a number or a `Curve`.
        dividend: The continuous yield, given as `vol` is.
        correlation: One number for all pairs, or `(assets, assets)`. None means independent.
        cash_dividends: `(time, amount)` pairs, an amount being a number or `(assets,)`. The price
            drops by it, not below 0, before it is observed at that time.
    """

    vol: Term

    def __init__(
        self,
        spot: Any,
        vol: Any,
        rate: Any = 0,
        dividend: Any = 0,
        correlation: Any = None,
        cash_dividends: Any = (),
    ) -> None:
        super().__init__(spot, rate)
        hold_term(self, "vol", vol, most_axes=1)
        hold_term(self, "dividend", dividend, most_axes=1)
        self._hold_market(correlation, cash_dividends)
        validated(self, BlackScholes.validate_terms)

    @property
    def assets(self) -> int:
        """The number of assets."""
        return max(length_of(getattr(self, name)) or 1 for name in _TERMS)

    def validate_terms(self) -> None:
        super().validate_terms()
        validate_term("vol", self.vol, power=2)
        sizes = {n: size for n in _TERMS if (size := length_of(getattr(self, n))) is not None}
        if len(set(sizes.values())) > 1 or 0 in sizes.values():
            raise ValueError(f"spot, vol and dividend must have the same length, got {sizes}")
        self.validate_market()

    def log_carry(self, times: Tensor, today: Tensor | None) -> Tensor:
        return self.quanto_carry(super().log_carry(times, today), self.vol, times, today)

    def knows_forwards(self) -> bool:
        return True

    def path_layout(self, times: list[float]) -> Layout:
        """With cash dividends, `steps` has each date's interval and `order` each dividend's, which
        is -1 for one that is paid today."""
        if self.cash_times is None:
            return Layout(len(times) * self.assets)
        places = [place - 1 for place in merge([0.0, *times, *self.cash_times.tolist()])[1][1:]]
        ends, paid = places[: len(times)], places[len(times) :]
        return Layout((ends[-1] + 1) * self.assets, 0, tuple(ends), tuple(paid))

    def all_knots(self) -> tuple[float, ...]:
        return tuple(self.bridge_times(self.spot, None, 0).tolist())

    def trajectory(
        self, normals: Tensor, grid: Grid, bridged: bool = False, stateful: bool = False
    ) -> Trajectory:
        if bridged:
            before, after = self._with_cash(normals, grid)
            variances = self._log_returns(grid.times, grid.today).deviations.square()[:, :, None]
            arrivals = before.clamp(min=torch.finfo(normals.dtype).tiny ** 0.25).log()
            parts = arrivals.permute(1, 2, 0), cast(variances, normals), self.cash_times is not None
            return Trajectory(after, bridges_of(after, *parts))
        if self.cash_times is not None:
            return Trajectory(select(self._with_cash(normals, grid)[1], 1, list(grid.layout.steps)))
        log_returns = self._log_returns(grid.times, grid.today)
        growth = log_returns.response(normals).add_(cast(log_returns.means(), normals)).exp_()
        spot = cast(self.spot, normals)
        return Trajectory(growth * spot if has_graph(growth, spot) else growth.mul_(spot))

    def gaussian_log_returns(self, grid: Grid) -> GaussianLogReturns | None:
        return self._log_returns(grid.times, grid.today) if self.cash_times is None else None

    def terminal_mixture(self, maturities: Tensor, today: Tensor | None) -> LognormalMixture | None:
        if self.cash_times is not None:
            return None
        variance = accrued(self.vol, maturities, today, power=2).T
        return LognormalMixture(
            torch.ones_like(variance), self.log_carry(maturities, today).T, variance
        )

    def cash_log_returns(self, grid: Grid) -> tuple[GaussianLogReturns, Tensor] | None:
        if self.cash_amounts is None:
            return None
        log_returns = self._log_returns(self._increment_times(grid), grid.today)
        increments = torch.arange(len(log_returns.carry), device="cpu")[:, None]
        paid = cast(increments == torch.tensor(grid.layout.order, device="cpu"), self.cash_amounts)
        return log_returns, paid @ self.cash_amounts

    def likelihood_numbers(self, grid: Grid, like: Tensor) -> Callable[[str], bool]:
        deviations = step_deviations(self.vol, self._increment_times(grid), grid.today)
        has_density = self._singular_root is None and bool(deviations.all())
        return lambda name: has_density and name != "cash_amounts"

    def likelihood_ratio(self, normals: Tensor, grid: Grid) -> LikelihoodRatio:
        log_returns = self._log_returns(self._increment_times(grid), grid.today)
        factors, means, spot = together(
            log_returns.factors(), log_returns.means(), self.prices_today()
        )
        logs = means + spot.log()
        slip = torch.diff(logs - logs.detach(), dim=0, prepend=torch.zeros_like(logs[:1]))
        both = torch.cat([factors.detach(), -slip[:, :, None]], 2)
        solved = cast(torch.linalg.solve_triangular(factors, both, upper=False).mT, normals)
        shocks = normals.reshape(len(normals), len(factors), -1).transpose(0, 1)
        moved = (matmul(shocks, solved[:, :-1]) + solved[:, -1:]).transpose(0, 1).flatten(1)
        density = moved.square().sum(1) / -2 - cast(factors.diagonal(0, 1, 2).log().sum(), normals)
        return LikelihoodRatio(moved, density - density.detach())

    def bridge_times(self, horizon: Tensor, today: Tensor | None, length: float) -> Tensor:
        """Bridges are exact while the rates and the vol are flat and no cash is paid."""
        curves = [*self.curves(), *curves_of(self.vol)]
        cash = [] if self.cash_times is None else [self.cash_times]
        times = joined(horizon.new_zeros(0), *(curve.knots() for curve in curves), *cash)
        return times if today is None else times - today.to(times) * (times > 0)

    def path_steps(self, grid: Grid, like: Tensor) -> Steps | None:
        log_returns = self.gaussian_log_returns(grid)
        if log_returns is None:
            return None
        means = log_returns.means()
        drifts = cast(torch.diff(means, dim=0, prepend=torch.zeros_like(means[:1])), like)
        factors = cast(log_returns.factors().mT, like)

        def move(step: int, prices: Tensor, normals: Tensor) -> Tensor:
            if len(factors[step]) == 1:
                return torch.addcmul(drifts[step], normals, factors[step]).exp_().mul_(prices)
            return matmul(normals, factors[step], plus=drifts[step]).exp_().mul_(prices)

        return Steps(self.assets, list(range(len(drifts))), move)

    def step_moments(self, grid: Grid) -> tuple[Tensor, Tensor, list[Tensor | None]]:
        times, today = grid.times, 0.0 if grid.today is None else grid.today.item()
        carry = intervals(self.log_carry(times, grid.today))
        cash = self.cash_at([x + today for x in times.tolist()])
        return carry, step_variances(self.vol, times, grid.today), cash

    def exact_carry(self, grid: Grid) -> Tensor | None:
        return self.log_carry(grid.times, grid.today) if self.cash_times is None else None

    def model_traits(self) -> Traits:
        return Traits(
            continuous=True,
            smooth=self.cash_times is None,
            continuous_in_normals=True,
            jumps=self.cash_times is not None,
            scales=self.cash_times is None,
            separable=True,
            per_asset=_TERMS,
            unlisted=("cash_",),
            frozen=() if self._singular_root is None else (SINGULAR,),
            irregular=(("vol", first_without_variance(self.vol)),),
            times=("cash_times",),
            symmetric=("correlation",),
            ranges=(("vol", 0.0, torch.inf),),
        )

    def _log_returns(self, times: Tensor, today: Tensor | None) -> GaussianLogReturns:
        shape, root = (len(times), self.assets), self._root(times, today)
        carry, deviations, *roots = together(
            self.log_carry(times, today),
            step_deviations(self.vol, times, today),
            *([] if root is None else [root]),
        )
        log_returns = GaussianLogReturns(carry.expand(shape), deviations.expand(shape), *roots)
        if isinstance(self.vol, Tensor):
            return log_returns
        return log_returns._replace(
            squares=cast(step_variances(self.vol, times, today), carry).expand(shape)
        )

    def _root(self, times: Tensor, today: Tensor | None) -> Tensor | None:
        if self.correlation is None or self.assets == 1:
            return None
        curves, matrix = curves_of(self.vol), full_matrix(self.correlation, self.assets)
        if len(curves) < 2:
            singular = self._singular_root
            return torch.linalg.cholesky_ex(matrix).L if singular is None else singular
        pillars = joined(*(curve.knots() for curve in curves))
        cuts, order = joined(
            times, pillars if today is None else pillars - today.to(pillars)
        ).sort()
        ends = order.argsort()[: len(times)].tolist()
        factor, matrix = together(coherence(step_variances(self.vol, cuts, today), ends), matrix)
        eye = torch.eye(self.assets, dtype=matrix.dtype, device=matrix.device)
        ridge = 0 if self._singular_root is None else 16 * self.assets * torch.finfo(eye.dtype).eps
        return torch.linalg.cholesky_ex(factor * matrix + ridge * eye).L

    def _increment_times(self, grid: Grid) -> Tensor:
        """Return the dates, with the times of the cash dividends among them."""
        if self.cash_times is None:
            return grid.times
        layout, cash = grid.layout, self.cash_times
        times = joined(grid.times, cash if grid.today is None else cash - grid.today.to(cash))
        sources = dict(reversed([(p, i) for i, p in enumerate(layout.steps + layout.order)]))
        return select(times, 0, [sources[interval] for interval in range(layout.steps[-1] + 1)])

    def _with_cash(self, normals: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
        """Return the prices `(draws, intervals, assets)` before and after each interval's
        dividends."""
        log_returns, cash = self.cash_log_returns(grid) or (self.gaussian_log_returns(grid), None)
        assert log_returns is not None
        growth = (log_returns.response(normals) + cast(log_returns.means(), normals)).exp()
        spot = cast(self.prices_today(), normals)
        if cash is None:
            return (growth * spot,) * 2
        # Paying is selling a part of today's holding, so what is left is a running sum.
        sold = cast(cash, normals) / growth
        left = spot - sold.cumsum(1)
        return (left + sold).relu() * growth, left.relu() * growth
