"""A shortcut for the paths of a local volatility."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from torchstrat.finance.market.dates import intervals
from torchstrat.finance.market.surface import VolSurface
from torchstrat.finance.models.cash import CashModel
from torchstrat.finance.models.clock import Tick
from torchstrat.finance.models.correlation import SINGULAR
from torchstrat.finance.models.harmonic_vol import resolving_steps, step_tables
from torchstrat.finance.models.paths import PathBuilder
from torchstrat.finance.models.scanning import usual_steps
from torchstrat.finance.models.splines import table_at
from torchstrat.runtime.devices import cast, fetch


class LocalVolPaths(PathBuilder):
    """Calls each surface once a step, and takes the carry from the curves."""

    def __init__(self, process: Any, refined: bool = False) -> None:
        super().__init__(process, refined)
        self._quoted = [isinstance(x, VolSurface) for x in process.surfaces()]
        self._placed: dict[Any, Any] = {}

    def prices_today(self) -> Tensor:
        return CashModel.prices_today(self.process)

    def coefficients(self, time: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        splines = self._once(self.process.splines, state)
        return self._coefficients(time, state, splines and table_at(splines, time))

    def step_coefficients(self, now: Tick, state: Tensor) -> tuple[Tensor, Tensor]:
        if now.table is None:
            return self.coefficients(now.time, state)
        return self._coefficients(now.time, state, now.table)

    def step_tables(self, times: Tensor, lengths: Tensor, like: Tensor) -> list[Tensor | None]:
        if not any(self._quoted):
            return super().step_tables(times, lengths, like)
        times, lengths = fetch(times), fetch(lengths)
        tables, places = step_tables(self.process.splines(times), times, lengths)
        each = cast(tables, like).contiguous().unbind()
        return [each[place] for place in places]

    def carry(self, ends: Tensor, today: Tensor | None) -> Tensor:
        return intervals(self.process.log_carry(ends, today))

    def coarsest_steps(self, horizon: float) -> int | None:
        if not all(self._quoted):
            return None
        splines = self.process.splines(fetch(self.process.vol_shift))
        return max(usual_steps(horizon), resolving_steps(splines, horizon))

    def has_density(self, like: Tensor) -> bool:
        if self.process.assets == 1:
            return super().has_density(like)
        return SINGULAR not in self.process.model_traits().frozen

    @cached_property
    def _has_few_numbers(self) -> bool:
        return not any(self._quoted) and super()._has_few_numbers

    def complaint_at(self, time: Tensor, state: Tensor) -> str | None:
        for vol, price in zip(self.process.surfaces(), state.T.exp(), strict=True):
            found = 0 if isinstance(vol, VolSurface) else called(vol, time, price).item()
            if not 0 <= found < torch.inf:
                return (
                    f"vol must return finite volatilities of at least 0, got {found:g} at time "
                    f"{time.item():g} and price {price.item():g}"
                )
        return None

    def _coefficients(
        self, time: Tensor, state: Tensor, table: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        vols = self.process.vols(time, state, table)
        return vols * vols * -0.5, loadings(vols, self._once(self._root, state))

    def _root(self, like: Tensor) -> Tensor | None:
        root = self.process.root()
        return root if root is None else cast(root, like)

    def _once(self, build: Callable[[Tensor], Any], like: Tensor) -> Any:
        """Return what `build` gives for states like `like`, and keep it for the other steps."""
        key = build.__name__, like.device, like.dtype, torch.is_grad_enabled()
        if key not in self._placed:
            self._placed[key] = build(like)
        return self._placed[key]


def called(vol: Any, time: Tensor, prices: Tensor) -> Tensor:
    """Return a user's surface `(draws,)`, as it was given."""
    dtype = next(vol.parameters() if isinstance(vol, nn.Module) else iter(()), prices).dtype
    vols = vol(time.to(dtype), prices.to(dtype))
    vols = cast(
        vols if isinstance(vols, Tensor) else torch.as_tensor(vols, dtype=prices.dtype), prices
    )
    if vols.shape not in ((), (1,), prices.shape, (*prices.shape, 1)):
        raise ValueError(
            f"vol must map prices of shape {tuple(prices.shape)} to that shape or to one "
            f"number, got shape {tuple(vols.shape)}"
        )
    return vols if vols.shape == prices.shape else vols.reshape(-1).expand_as(prices)


def loadings(vols: Tensor, root: Tensor | None) -> Tensor:
    """Return the diffusion, laid out so that the draws lie next to each other in memory."""
    if root is None:
        return vols[:, :, None]
    return (cast(root, vols)[:, :, None] * vols.T[:, None]).permute(2, 0, 1)
