"""A payoff with one normal integrated out in closed form.

Along a direction on which every price rises, the average is Σ aₖ exp(lₖ + cₖx) and crosses the
strike once. Each barrier keeps a half-line of x. What is left is a sum of normal CDFs, which has
less variance than the payoff and no jumps, so autograd's first derivatives are right.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchstrat.finance.barrier import Barrier
from torchstrat.finance.black_scholes import BlackScholes
from torchstrat.finance.conditional import DENSE_LIMIT, BlackScholesLine, HestonLine
from torchstrat.finance.crossing import crossing
from torchstrat.finance.dates import select
from torchstrat.finance.heston import Heston
from torchstrat.finance.limits import Watch, barrier_edge, paying_range, released
from torchstrat.finance.options import Asian, Basket, Digital, European, Struck
from torchstrat.finance.payoff import Payoff
from torchstrat.runtime.integrand import Structured
from torchstrat.runtime.precision import matmul
from torchstrat.sampling.normals import normal_cdf, normal_pdf

_LINES: dict[type, Any] = {BlackScholes: BlackScholesLine, Heston: HestonLine}


class Terms(NamedTuple):
    """The average less the strike is Σ `amounts` exp(log-returns) - `levels`. For a geometric
    average there is one amount, and `powers` `(1, terms)` first combines the log-returns."""

    amounts: Tensor
    levels: Tensor
    powers: Tensor | None


class Preintegrated(Structured):
    """Maps normals `(draws, dim)` to the conditional price given all but one of their directions.

    Build it with `of`. With autograd off, it reads the payoff's tensors only once.
    """

    def __init__(
        self,
        payoff: Payoff,
        core: Struck,
        places: list[int],
        barriers: list[Watch],
    ) -> None:
        self.payoff, self.core, self.barriers = payoff, core, barriers
        self.dim, self.passive = payoff.dim, payoff.passive
        # `places` index the payoff's grid, where 0 is today.
        self._today = [index for index, place in enumerate(places) if not place]
        self._later = [index for index, place in enumerate(places) if place]
        self._rows = [place - 1 for place in places if place]
        weights = core._underlying()
        self._mixed = weights is not None and bool((weights < 0).any())
        self.line: Any = None
        self._start: Tensor | None = None
        self._control: Tensor | None = None
        self._frozen: Callable[[Tensor], Tensor] | None = None

    @classmethod
    def of(cls, payoff: Payoff, like: Tensor) -> "Preintegrated | None":
        """Return the pre-integrated `payoff` for normals like `like`, or None if it has no such
        form. Subclasses have none, as they may pay or move differently."""
        option: Any = payoff.option
        places, barriers = payoff._places, []
        while type(option) is Barrier:
            barriers.append((option, [places[index] for index in option._watched]))
            option, places = option.option, [places[index] for index in option._paid]
        known = type(option) in (European, Digital, Asian, Basket) and type(payoff.model) in _LINES
        if not known or not any(places):
            return None
        self = cls(payoff, option, places, barriers)
        with torch.no_grad():
            return self if self._aim(like) else None

    @property
    def twice_differentiable(self) -> bool:
        """False if the limits of x switch between dates, a kink that autograd's gamma misses."""
        dates = {place for _, places in self.barriers for place in places if place}
        return len(dates | ({self._rows[0] + 1} if isinstance(self.core, Digital) else set())) <= 1

    def __call__(self, normals: Tensor) -> Tensor:
        if torch.is_grad_enabled():
            return self._build(normals)(normals)
        self._frozen = self._frozen or self._build(normals)
        return self._frozen(normals)

    def _fold(
        self, transform: Callable[[Tensor], Tensor], like: Tensor
    ) -> Callable[[Tensor], Tensor] | None:
        """Return this function after an affine `transform`, at no extra cost a draw, if the model
        is linear in its normals."""
        linear = isinstance(self.line, BlackScholesLine) and self.dim <= DENSE_LIMIT
        return self._build(like, transform) if linear else None

    def basket_gamma(self, normals: Tensor) -> Tensor:
        """Return ∂²/∂spot², `(strikes, assets, draws)`, of a basket with no barrier."""
        terms = self._terms(normals)
        logs, slopes = self._averaged(terms, *self.line.split(normals)(normals))
        x = self._root(terms, logs, slopes)
        at_root = terms.amounts[:, None] * torch.addcmul(logs, slopes, x[:, None]).exp_()
        density = normal_pdf(x) / (at_root * slopes).sum(1).clamp(min=1e-30)
        per_spot = at_root / self.payoff.model.spot.to(normals).reshape(-1, 1)
        return per_spot.square_() * (density * self._discount(normals))[:, None]

    def _aim(self, like: Tensor) -> bool:
        """Choose the direction: the average's gradient at the likeliest point on the strike."""
        model: Any = self.payoff.model
        terms = self._terms(like)
        weights = self.core._underlying()
        signs = like.new_ones(1) if weights is None else weights.to(like).sign()
        origin, rows = like.new_zeros(1, self.dim), torch.tensor(self._rows, device=like.device)
        shares = terms.amounts if terms.powers is None else terms.powers[0]
        self._start = torch.zeros_like(terms.levels)
        for _ in range(1 if len(terms.amounts) == 1 else 3):
            pull = like.new_zeros(len(self.payoff._kept), model.assets)
            pull.index_add_(0, rows, (shares / shares.abs().sum()).nan_to_num().view(len(rows), -1))
            self.line = _LINES[type(model)].along(self.payoff, model, pull, signs)
            if self.line is None:
                return False
            logs, slopes = self._averaged(terms, *self.line.split(like)(origin))
            self._start = self._root(terms, logs, slopes)
            if isinstance(self.line, HestonLine):
                break
            shares = terms.amounts * (logs + slopes * self._start.median().clamp(-4, 4)).exp()[:, 0]
        side = -1 if self.core.put else 1
        chance = normal_cdf(-side * self._start[:, 0])
        if isinstance(self.core, Digital):
            self.magnitude = 4 * (chance + normal_pdf(self._start[:, 0]) / slopes.abs().max())
        else:
            self.magnitude = 2 * chance * (terms.levels[:, 0].abs() + terms.amounts.abs().sum())
        if len(terms.amounts) > 1 and not self.barriers and isinstance(self.line, BlackScholesLine):
            # Each term's mean is known. Its chance of exercise at the centre is the coefficient
            # with which it cancels the first-order variation of the price.
            self._control = normal_cdf(side * (slopes - released(self._start)[:, None]))
            # A term that still varies wildly has a heavy tail. Cancel that instead, by parity.
            variance = self.payoff._times()[:, None] * model.vol.square().expand(model.assets)
            left = select(variance, 0, self._rows).reshape(-1, 1).to(like) - slopes.square()
            in_tail = (side * terms.amounts[:, None] > 0).to(like.dtype)
            self._control = torch.where(left > 1, in_tail, self._control)
        return True

    def _terms(self, like: Tensor) -> Terms:
        weights, known, geometric = self.core._average()
        weights, spot = weights.to(like), self.payoff.model.spot.to(like)
        known = known.to(like) if isinstance(known, Tensor) else known
        strikes, later = self.core.strike.to(like).reshape(-1, 1), select(weights, 0, self._later)
        if geometric:
            amount = (known + weights.sum() * spot.log()).exp()
            return Terms(amount.reshape(1), strikes, later.reshape(1, -1))
        fixed = known + (select(weights, 0, self._today) * spot).sum()
        return Terms((later * spot).flatten(), strikes - fixed, None)

    def _averaged(self, terms: Terms, logs: Tensor, slopes: Tensor) -> tuple[Tensor, Tensor]:
        """Return the logs and slopes of the terms of the average, `(terms, draws or 1)`."""
        logs, slopes = (select(x, 0, self._rows).flatten(0, 1) for x in (logs, slopes))
        if terms.powers is None:
            return logs, slopes
        return matmul(terms.powers, logs), matmul(terms.powers, slopes)

    def _root(self, terms: Terms, logs: Tensor, slopes: Tensor) -> Tensor:
        assert self._start is not None
        return crossing(terms.amounts, logs, slopes, terms.levels, self._start, self._mixed)

    def _discount(self, like: Tensor) -> Tensor:
        return self.payoff.model._discount(self.payoff.option.maturity).to(like)

    def _build(self, like: Tensor, transform: Any = None) -> Callable[[Tensor], Tensor]:
        split = self.line.split(like) if transform is None else self.line.split(like, transform)
        terms, weights = self._terms(like), self.core._underlying()
        watched = self.payoff.model.spot.to(like).reshape(-1)
        watched = watched if weights is None else watched * weights.to(like)
        side, discount = -1.0 if self.core.put else 1.0, self._discount(like)
        amounts, levels = side * discount * terms.amounts[None], side * discount * terms.levels
        controlled: Tensor | float = 0.0
        if self._control is not None:
            model = self.line.model
            carry = model._carry(self.payoff._times()).to(like).expand(-1, model.assets)
            controlled = matmul(
                amounts, self._control * select(carry, 0, self._rows).exp().reshape(-1, 1)
            )[:, 0]

        def price(normals: Tensor) -> Tensor:
            paths, tilts = split(normals)
            logs, slopes = self._averaged(terms, paths, tilts)
            edges = [
                (w[0], barrier_edge(w, watched, paths, tilts, self._mixed)) for w in self.barriers
            ]
            near, far = paying_range(self._root(terms, logs, slopes), self.core.put, edges)

            def mass(centre: Tensor) -> Tensor:
                """Twice the chance of the paying range under a normal centred on `centre`."""
                scale = side * 0.5**0.5
                offset = -scale * centre
                twice = torch.erfc(torch.add(offset, near[:, None], alpha=scale))
                return (
                    twice
                    if far is None
                    else twice - torch.erfc(torch.add(offset, far[:, None], alpha=scale))
                )

            chance = mass(logs.new_zeros(1, 1))[:, 0] * 0.5
            if isinstance(self.core, Digital):
                value = discount * chance
            else:
                shares = (
                    mass(slopes)
                    if self._control is None
                    else mass(slopes).sub(self._control, alpha=2)
                )
                means = torch.addcmul(logs, slopes, slopes, value=0.5).exp_()
                value = matmul(amounts * 0.5, means * shares)[:, 0] - levels * chance + controlled
            return value.T if self.core.strike.ndim else value[0]

        return price
