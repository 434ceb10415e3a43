"""Any number of calls, puts and digitals, in closed form or by transform."""

import torch
from torch import Tensor

from torchstrat.finance.engines.base import Engine, Exact, Solution, no_limit
from torchstrat.finance.models.base import Model
from torchstrat.finance.models.law import has_jumps, has_transform, law_of, log_moments
from torchstrat.finance.numerics import black
from torchstrat.finance.numerics.fourier import Claims, Cumulant, Inversion
from torchstrat.finance.options.vanillas import Vanillas
from torchstrat.finance.simulation.simulation import Simulation
from torchstrat.finance.simulation.terms import Terms
from torchstrat.runtime.devices import fetch

_NO_BOOK = "the option is not a book of calls, puts and digitals"


def has_closed_forms(model: Model) -> bool:
    """Say whether one of these engines serves `model`."""
    return is_mixture(model) or has_transform(model)


@torch.no_grad()
def is_mixture(model: Model) -> bool:
    """Say whether the price under `model` is a mixture of lognormals."""
    return law_of(model).terminal_mixture(model.spot.new_ones(1), None) is not None


class VanillaFormula(Exact):
    """Black's formula, summed over the components of the model's lognormal mixture."""

    exact = "closed form"

    def __init__(self, terms: Terms, simulation: Simulation, like: Tensor) -> None:
        super().__init__(terms, simulation, like)
        puts, digitals = torch.from_numpy(terms.option.flags).T
        self._side, self._digital = 1 - 2 * puts.double(), digitals
        self.shape = (len(puts),)

    @classmethod
    def of(cls, terms: Terms, simulation: Simulation, like: Tensor) -> Engine | str:
        if not isinstance(terms.option, Vanillas):
            return _NO_BOOK
        mixture = is_mixture(terms.model)
        return cls(terms, simulation, like) if mixture else "the price is no mixture of lognormals"

    def solve(self, terms: Terms) -> Solution:
        (chances, logs, variance), payout = self._mixture(terms), self._payout(terms)
        weights = chances * fetch(terms.discounts(terms.option.maturity))
        parts = black.parts(logs, variance, payout)
        magnitude = (weights.detach() * black.cancelling(parts, variance, payout)).sum(0)
        return Solution((weights * black.worth(parts, payout)).sum(0, keepdim=True), magnitude)

    def doubt(self) -> str | None:
        if self.solution.rows.any() or not self._mixture(self.terms)[2][0].all():
            return None
        return "the price is too small for float64 and underflows: it would be 0 on every draw"

    @torch.no_grad()
    def require_derivatives(self) -> None:
        (_, logs, variance), strike = self._mixture(self.terms), self._payout(self.terms).strike
        if ((variance[0] == 0) & ((logs[0] - strike.log()).abs() < 1e-14)).any():
            raise no_limit()

    def _mixture(self, terms: Terms) -> tuple[Tensor, Tensor, Tensor]:
        """Return the chances, the log-forwards and the variances, `(components, trades)`."""
        mixture = terms.law.terminal_mixture(terms.option.maturity, terms.today)
        assert mixture is not None
        chances, carry, variance = map(fetch, mixture)
        return chances, carry + fetch(terms.model.spot).log(), variance

    def _payout(self, terms: Terms) -> black.Payout:
        assert isinstance(terms.option, Vanillas)
        return black.Payout(fetch(terms.option.strike), self._side, self._digital)


class VanillaTransform(VanillaFormula):
    """Fourier inversion. Options that have expired, or that have no strike to reach, are left to
    Black's formula with no variance."""

    exact = "transform"

    def __init__(self, terms: Terms, simulation: Simulation, like: Tensor) -> None:
        super().__init__(terms, simulation, like)
        maturity = fetch(terms.option.maturity)
        self._live = (self._payout(terms).strike > 0) & (maturity > 0)
        times, owners = maturity.unique(return_inverse=True)
        if terms.option.has_traced_maturity:  # shared contours would merge the trades' derivatives
            times, owners = maturity, torch.arange(len(maturity), device="cpu")
        self._firsts = owners.new_zeros(len(times))
        self._firsts.scatter_(0, owners, torch.arange(len(owners), device="cpu"))
        claims = Claims(owners, self._edges(terms), self._side, self._digital)
        jumps = has_jumps(terms.model)
        self._inversion = Inversion(self._cumulant(terms), len(times), claims, like, jumps)

    @classmethod
    def of(cls, terms: Terms, simulation: Simulation, like: Tensor) -> Engine | str:
        if not isinstance(terms.option, Vanillas):
            return _NO_BOOK
        served = has_transform(terms.model)
        return cls(terms, simulation, like) if served else "the model has no transform"

    def solve(self, terms: Terms) -> Solution:
        units = torch.where(self._digital, 1.0, fetch(terms.model.spot))
        discounts = fetch(terms.discounts(terms.option.maturity))
        rows = self._inversion.rows
        if terms is not self.terms:
            rows = self._inversion(self._cumulant(terms), self._edges(terms))
        rows = rows * units
        if not self._live.all():
            logs, payout = self._mixture(terms)[1], self._payout(terms)
            certain = black.worth(black.parts(logs, torch.zeros_like(logs), payout), payout)
            rows = rows.where(self._live, certain)
        magnitude = discounts * self._inversion.magnitude * units * self._live
        return Solution(discounts * rows, magnitude)

    def _mixture(self, terms: Terms) -> tuple[Tensor, Tensor, Tensor]:
        """Return one component with the right forward. Its variance only shows where that is 0."""
        times = fetch(terms.option.maturity)[None]
        carry = log_moments(terms.model, 1 + 0j * times, times, terms.today).real
        return torch.ones_like(times), (carry + fetch(terms.model.spot).log())[None], times

    def _edges(self, terms: Terms) -> Tensor:
        ratios = self._payout(terms).strike / fetch(terms.model.spot)
        return ratios.where(self._live, 1.0).log()

    def _cumulant(self, terms: Terms) -> Cumulant:
        times = fetch(terms.option.maturity)[self._firsts]
        times = times.where(times.detach() > 0, 1.0)
        return lambda powers, rows: log_moments(
            terms.model, powers[None], times[None, rows, None], terms.today
        )
