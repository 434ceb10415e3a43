"""Any number of calls, puts and digitals in closed form, on one tensor axis."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchstrat.finance.engines import black
from torchstrat.finance.engines.base import Exact
from torchstrat.finance.engines.plain import no_limit
from torchstrat.finance.engines.simulation import Terms
from torchstrat.finance.market.capabilities import built_in, implements
from torchstrat.finance.market.dates import joined
from torchstrat.finance.models.base import Model, discounts_of
from torchstrat.finance.models.protocols import Terminal
from torchstrat.finance.options.base import Option
from torchstrat.finance.options.protocols import Plain
from torchstrat.runtime.devices import fetch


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
        self.flags = np.repeat([(x.put, x.digital) for x in terms], sizes, axis=0)

    def validate_terms(self) -> None:
        """Each of the options has been checked."""


@torch.no_grad()
def has_closed_forms(model: Model) -> bool:
    """Say whether `model` can price options that implement `Plain`."""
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
