"""Any number of calls, puts and digitals in closed form or by transform, on one tensor axis."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchstrat.finance.engines import black
from torchstrat.finance.engines.base import Exact
from torchstrat.finance.engines.fourier import (
    Claims,
    Cumulant,
    Inversion,
    has_transform,
    log_moments,
)
from torchstrat.finance.engines.plain import no_limit
from torchstrat.finance.engines.terms import Terms
from torchstrat.finance.market.capabilities import built_in, implements
from torchstrat.finance.market.dates import joined
from torchstrat.finance.models.base import Model, discounts_of
from torchstrat.finance.models.protocols import PoissonJumps, Terminal
from torchstrat.finance.options.base import Option
from torchstrat.finance.options.protocols import Plain
from torchstrat.runtime.devices import fetch
from torchstrat.runtime.transforms import is_traced


@built_in
class Vanillas(Option):
    """Options that implement `Plain`, as one whose `strike` and `maturity` are `(trades,)`."""

    strike: Tensor

    def __init__(self, options: Sequence[Option]) -> None:
        torch.nn.Module.__init__(self)
        terms = [option.vanilla_terms() for option in options]  # type: ignore[operator]
        sizes = [x.strike.numel() for x in terms]
        maturity = joined(*(option.maturity for option in options))
        if sum(sizes) > len(sizes):
            trade = torch.repeat_interleave(torch.tensor(sizes, device="cpu"))
            maturity = maturity[trade]
        self.register_buffer("strike", joined(*(x.strike for x in terms)))
        self.register_buffer("maturity", maturity)
        self.has_traced_maturity = is_traced(maturity)
        self.flags = np.repeat([(x.put, x.digital) for x in terms], sizes, axis=0)

    def validate_terms(self) -> None:
        """Each of the options has been checked."""


def has_closed_forms(model: Model) -> bool:
    """Say whether `model` can price options that implement `Plain`."""
    return _is_mixture(model) or has_transform(model)


def vanilla_engine(terms: Terms, like: Tensor) -> Exact:
    """Return the engine of `Vanillas`, under a model that `has_closed_forms`."""
    return VanillaFormula(terms) if _is_mixture(terms.model) else VanillaTransform(terms, like)


@torch.no_grad()
def _is_mixture(model: Model) -> bool:
    year = model.spot.new_ones(1)
    return implements(model, Terminal) and model.terminal_mixture(year, None) is not None


def is_vanilla(option: Option) -> bool:
    """Say whether `option` can join `Vanillas`."""
    return implements(option, Plain)


class VanillaFormula(Exact):
    """Black's formula, summed over the components of the model's lognormal mixture."""

    exact = "closed form"

    def __init__(self, terms: Terms) -> None:
        super().__init__(terms)
        assert isinstance(terms.option, Vanillas)
        puts, digitals = torch.from_numpy(terms.option.flags).T
        self._side, self._digital = 1 - 2 * puts.double(), digitals
        self.shape = (len(puts),)

    def rows(self, terms: Terms) -> Tensor:
        option, model, today, *_ = terms
        assert isinstance(option, Vanillas) and implements(model, Terminal)
        mixture = model.terminal_mixture(option.maturity, today)
        assert mixture is not None
        chances, carry, variance = map(fetch, mixture)
        payout = black.Payout(fetch(option.strike), self._side, self._digital)
        logs = carry + fetch(terms.model.spot).log()
        weights = chances * fetch(discounts_of(terms.model, option.maturity, today))
        found = black.parts(logs, variance, payout)
        if terms is self.terms:
            self.magnitude = (weights * black.cancelling(found, variance, payout)).sum(0)
            self._unsmoothed = variance[0], logs[0], payout.strike
        return (weights * black.worth(found, payout)).sum(0, keepdim=True)

    def doubt(self) -> str | None:
        if self._own_rows.any() or not self._unsmoothed[0].all():
            return None
        return "the price is too small for float64 and underflows: it would be 0 on every draw"

    def require_derivatives(self) -> None:
        self.with_hints()
        variance, logs, strike = self._unsmoothed
        if ((variance == 0) & ((logs - strike.log()).abs() < 1e-14)).any():
            raise no_limit()


class VanillaTransform(VanillaFormula):
    """Fourier inversion. Options that have expired, or that have no strike to reach, are left to
    Black's formula with no variance."""

    exact = "transform"

    def __init__(self, terms: Terms, like: Tensor) -> None:
        super().__init__(terms)
        strike, maturity = fetch(terms.option.strike), fetch(terms.option.maturity)  # type: ignore[arg-type]
        self._live = (strike > 0) & (maturity > 0)
        times, owners = maturity.unique(return_inverse=True)
        if terms.option.has_traced_maturity:  # shared contours would merge the trades' derivatives
            times, owners = maturity, torch.arange(len(maturity), device="cpu")
        self._firsts = owners.new_zeros(len(times))
        self._firsts.scatter_(0, owners, torch.arange(len(owners), device="cpu"))
        claims = Claims(owners, self._edges(terms), self._side, self._digital)
        self._inversion = Inversion(
            self._cumulant(terms), len(times), claims, like, implements(terms.model, PoissonJumps)
        )

    def rows(self, terms: Terms) -> Tensor:
        option, model, today, *_ = terms
        strike, maturity, spot = fetch(option.strike), fetch(option.maturity), fetch(model.spot)  # type: ignore[arg-type]
        units = torch.where(self._digital, 1.0, spot)
        discounts = fetch(discounts_of(model, maturity, today))
        found = self._inversion.found
        if terms is not self.terms:
            found = self._inversion(self._cumulant(terms), self._edges(terms))
        found = found * units
        logs = spot.log().expand_as(strike)
        if not self._live.all():
            logs = logs + log_moments(model, 1 + 0j * maturity[None], maturity[None], today).real
            payout = black.Payout(strike, self._side, self._digital)
            sure = black.worth(black.parts(logs, torch.zeros_like(logs), payout), payout)
            found = found.where(self._live, sure)
        if terms is self.terms:
            self.magnitude = discounts * self._inversion.magnitude * units * self._live
            self._unsmoothed = maturity, logs, strike
        return discounts * found

    def _edges(self, terms: Terms) -> Tensor:
        ratios = fetch(terms.option.strike) / fetch(terms.model.spot)  # type: ignore[arg-type]
        return ratios.where(self._live, 1.0).log()

    def _cumulant(self, terms: Terms) -> Cumulant:
        times = fetch(terms.option.maturity)[self._firsts]
        times = times.where(times.detach() > 0, 1.0)
        return lambda powers, rows: log_moments(
            terms.model, powers[None], times[None, rows, None], terms.today
        )
