"""Stochastic local volatility."""

from typing import Any, Self

import torch
from torch import Tensor, nn

from torchstrat.finance.dupire.particles import LeverageFit
from torchstrat.finance.market.curve import hold_term
from torchstrat.finance.market.numbers import replaced
from torchstrat.finance.market.own_code import built_in, is_own_code
from torchstrat.finance.market.rows import validated
from torchstrat.finance.market.surface import VolSurface
from torchstrat.finance.models.heston import Heston
from torchstrat.finance.models.law import Traits
from torchstrat.finance.models.local_vol import LocalVol
from torchstrat.finance.numerics.splines import table_at
from torchstrat.finance.schemes import tables
from torchstrat.finance.schemes.equation import Equation
from torchstrat.finance.schemes.grid import Layout
from torchstrat.finance.schemes.heston import HestonEquation
from torchstrat.finance.schemes.joint import Joint
from torchstrat.finance.schemes.leverage import LEAST_RATIO, Levered, Ratios
from torchstrat.finance.schemes.scheme import Scheme
from torchstrat.runtime.devices import cast, fetch


@built_in
class StochasticLocalVol(Heston, LocalVol):
    """Heston's model, with each price's vol times a leverage function of time and that price. The
    function is fitted so that the quotes come back, and a price's error bar holds the fit's error.

    Its numbers are those of `heston`, and the quotes. Each Greek holds the others still, so that in
    `xi` is the effect of the vol of vol on a market with the same quotes. Vega is by quote.

    Args:
        heston: A `Heston`, which gives the spots, the rates, the dividends and any `steps`.
        surface: A `VolSurface`, or a list with one for each asset.
    """

    of_each_asset = (*Heston.of_each_asset, "vol")
    _leverages: tuple[LeverageFit, ...] = ()
    _kept = _rough = False

    def __init__(self, heston: Heston, surface: Any) -> None:
        if type(heston) is not Heston or is_own_code(heston):
            raise TypeError(f"heston must be a finance.Heston, got {type(heston).__name__}")
        each = list(surface) if isinstance(surface, list | tuple | nn.ModuleList) else [surface]
        if not all(isinstance(x, VolSurface) for x in each):
            raise TypeError(f"surface must be a VolSurface or a list of them, got {surface!r}")
        if len(each) != heston.assets:
            raise ValueError(
                f"surface must list one for each of the {heston.assets} assets, got {len(each)}"
            )
        nn.Module.__init__(self)
        terms = vars(replaced(heston))
        vars(self).update({name: x for name, x in terms.items() if "hooks" not in name})
        self.hold_vol(each)
        validated(self, StochasticLocalVol.validate_terms)

    # What follows is private.

    def validate_terms(self) -> None:
        super().validate_terms()
        if is_own_code(self) or self._is_changed():
            raise TypeError(f"{type(self).__name__} cannot add methods to StochasticLocalVol")
        if not (self.v0 > 0).all():
            raise ValueError("v0 must be above 0, as the leverage is a vol over its root")
        if not self._kept:
            self._leverages = tuple(LeverageFit.of(x) for x in self._at_home())

    def keep_fit(self) -> None:
        super().keep_fit()
        self._kept = True

    def rival(self) -> Self:
        return replaced(self, _rough=True)

    def on_assets(self, assets: tuple[int, ...]) -> Self | None:
        twin, fits = super().on_assets(assets), self._leverages
        return twin and replaced(twin, _leverages=fits and tuple(fits[x] for x in assets))

    def ratios(self, times: Tensor) -> Ratios:
        """Return those of all the assets at `times`, on the host."""
        pairs = zip(self._leverages, self._at_home(), strict=True)
        each = (fit.ratios(model, self._rough).at(times)[1:] for fit, model in pairs)
        return Ratios(times, *(torch.stack(x, 1) for x in zip(*each, strict=True)))

    def leverage(self, time: Tensor, logs: Tensor) -> Tensor:
        _, centres, widths, points = (cast(x[0], logs) for x in self.ratios(fetch(time).reshape(1)))
        pieces = tables.spline(points.clamp(min=LEAST_RATIO))
        ratios = tables.Axis.of(widths, points.shape[-1]).read(pieces, logs - centres)
        v0, kappa, theta = (cast(x, logs).reshape(-1, 1) for x in self.variance_dynamics()[:3])
        splines = self.splines(logs)
        vols = self.vols(time, logs.T, splines and table_at(splines, time)).T
        return vols * (ratios * theta.lerp(v0, (-kappa * time).exp())).rsqrt()

    def local_vol(self) -> LocalVol:
        """Return the model with the same quotes and no vol of vol, in the assets' own currency."""
        twin = replaced(_home(self), factors=self.assets)
        twin.__class__ = LocalVol  # type: ignore[assignment]
        return twin

    def is_joint(self) -> bool:
        return True

    def equation(self) -> Equation:
        return _Equation(self)

    def path_scheme(self, layout: Layout | None = None) -> Scheme:
        return (Levered if layout and layout.table else Joint)(self.equation())

    def model_traits(self) -> Traits:
        return super().model_traits()._replace(vol=("vol", 1), scales=False, any_dtype=())

    def _at_home(self) -> list[Any]:
        """Return each asset's own model."""
        home = _home(self)
        return [home.on_assets((x,)) for x in range(self.assets)]


class _Equation(HestonEquation):
    """Its steps must follow both the variance and the local vol."""

    def local(self) -> Equation:
        return self.process.local_vol().equation()

    def coarsest_steps(self, horizon: float) -> int:
        return max(super().coarsest_steps(horizon), self.local().coarsest_steps(horizon) or 0)


def _home(model: StochasticLocalVol) -> StochasticLocalVol:
    """Undo any quanto."""
    if not model.is_quanto:
        return model
    twin = replaced(model, is_quanto=False)
    for name in ("rate", "asset_rate", "fx_vol", "fx_correlation"):
        delattr(twin, name)
    hold_term(twin, "rate", model.asset_rate)
    return twin
