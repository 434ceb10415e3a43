"""Greeks of a pre-integrated average of lognormal prices, with no autograd over the draws.

The price depends on the numbers only through the terms' discounted forwards F, the discounted
strikes L and the covariance C of the log-prices. By the heat equation, ∂/∂Cₖₗ is ½ FₖFₗ ∂²/∂Fₖ∂Fₗ,
and along the conditioning direction that Hessian has rank one. So every Greek is a few small matrix
products.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchstrat.finance.engines.preintegration import Preintegration
from torchstrat.finance.market.dates import select
from torchstrat.finance.numerics.paying_range import twice_chance
from torchstrat.finance.numerics.root_finding import reach
from torchstrat.finance.risk.derivatives import Request, derivatives
from torchstrat.finance.simulation.terms import Terms
from torchstrat.runtime.devices import cast, fetch
from torchstrat.runtime.precision import matmul
from torchstrat.sampling.normals import normal_pdf

_MOST_NUMBERS = 2**22  # in the derivatives of the covariance


class Analytic:
    """Maps normals to the price and then the `requests`, `(draws, (1 + requests) * strikes)`.

    Args:
        terms_of: Gives the terms with some of the `leaves` in them, by index.
        requests: A second derivative must be in the spot twice.
    """

    @staticmethod
    def serves(engine: object, entries: int) -> bool:
        """Say whether `engine` is such a pre-integration, and not too large for so many entries."""
        if not isinstance(engine, Preintegration) or engine.control is None or engine.exact:
            return False
        return engine.continuous and entries * engine.control.shape[1] ** 2 <= _MOST_NUMBERS

    def __init__(
        self,
        engine: Preintegration,
        terms_of: Callable[[], Terms],
        leaves: list[Tensor],
        requests: Sequence[Request],
    ) -> None:
        assert engine.control is not None
        self.engine, like = engine, engine.like
        entries = list(dict.fromkeys(entry for request in requests for entry in request))
        with torch.enable_grad():
            moments = self._moments(terms_of())
            flat = torch.cat([x.flatten() for x in moments[:3]])
            slopes = derivatives(flat, leaves, [(entry,) for entry in entries])
        forwards, levels, _, carry = (x.detach() for x in moments)
        count, strikes = len(forwards), len(levels)
        # The price itself comes first: it is linear in F and L together.
        rows = torch.cat([flat.detach()[None], slopes]).split([count, strikes, count**2], 1)
        bends = rows[2][1:].view(-1, count, count) * forwards * forwards[:, None] / 2
        bent = bends.flatten(1).any(1).nonzero()[:, 0]
        sizes, axes = torch.linalg.eigh(bends[bent])
        owner, column = (sizes.abs() > 1e-14 * sizes.abs().amax(1, keepdim=True)).nonzero().T
        shares = sizes.new_zeros(len(entries) + 1, len(owner))
        shares[bent[owner] + 1, torch.arange(len(owner), device="cpu")] = sizes[owner, column]

        first = [0] + [entries.index(x[0]) + 1 for x in requests if len(x) == 1]
        pairs = [[entries.index(entry) + 1 for entry in x] for x in requests if len(x) == 2]
        spots = sorted({index for pair in pairs for index in pair})
        self._pairs = [[spots.index(pair[side]) for pair in pairs] for side in (0, 1)]
        order = sorted(range(len(requests)), key=lambda index: len(requests[index]))
        self._order = [0] + [order.index(index) + 1 for index in range(len(requests))]

        per_forward, self._side = (-carry).exp(), cast(engine.side, like)
        self._linear = cast(rows[0][first] * per_forward, like)
        self._levels = cast(rows[1][first].T[:, :, None] / 2, like)
        self._known = cast(rows[0][first] @ engine.control, like)
        self._control = cast(engine.control, like)
        self._shares = cast(shares[first], like)
        at_root = torch.cat([axes[owner, :, column], rows[0][spots]]) * per_forward
        self._at_root, self._rank = cast(at_root, like), len(owner)
        self._spot_levels = cast(rows[1][spots].T[:, :, None], like)
        self._amounts = cast(forwards * per_forward, like)
        average = engine.terms.average()
        self._solve = engine.solver(engine.sum_of(engine.terms, average), like)

    def folded(
        self, transform: Callable[[Tensor], Tensor] | None, like: Tensor
    ) -> Callable[[Tensor], Tensor]:
        """Return the function, after an affine `transform` of the normals if one is given."""
        engine = self.engine
        split = engine.conditioning.split(engine.terms, like, transform)
        return lambda normals: self._values(*engine.averaged(self._solve.whole, *split(normals)))

    def _values(self, logs: Tensor, slopes: Tensor) -> Tensor:
        growth, side = logs.exp(), self._side
        near = self._solve(logs, slopes, growth, polish=True)
        root = near.clamp(-reach(logs.dtype), reach(logs.dtype))
        shares = (
            twice_chance(near[:, None], None, side[:, None], slopes)
            .sub_(self._control, alpha=2)
            .mul_(growth)
        )
        greeks = matmul(self._linear * (slopes.T.square() / 2).exp() / 2, shares).add_(self._known)
        greeks.addcmul_(self._levels, twice_chance(near, None, side)[:, None], value=-1).mul_(
            side[:, None]
        )

        rows = torch.cat([self._at_root, self._amounts[None] * slopes.T])
        sums = matmul(rows, torch.addcmul(logs, slopes, root[:, None]).exp_())
        density = (normal_pdf(near) / sums[:, -1]).nan_to_num_(0.0, 0.0, 0.0)[:, None]
        sums = sums[:, :-1].mul_(density.sqrt_()).nan_to_num_(0.0, 0.0, 0.0)
        greeks += matmul(self._shares, sums[:, : self._rank].square())
        if self._pairs[0]:
            spots = sums[:, self._rank :].addcmul_(self._spot_levels, density, value=-1)
            greeks = torch.cat(
                [greeks, select(spots, 1, self._pairs[0]) * select(spots, 1, self._pairs[1])], 1
            )
        return select(greeks, 1, self._order).permute(2, 1, 0).flatten(1)

    def _moments(self, terms: Terms) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return F, L, C and the terms' carry."""
        engine = self.engine
        average, log_returns = terms.structure.average_terms(), engine.simulation.log_returns(terms)
        assert average is not None and log_returns is not None
        amounts, levels, _ = engine.sum_of(terms, average)
        discount = fetch(terms.discount())
        carry = select(fetch(log_returns.carry), 0, engine.rows).flatten()
        covariance = select(select(fetch(log_returns.covariance()), 0, engine.rows), 2, engine.rows)
        return (
            fetch(amounts) * carry.exp() * discount,
            fetch(levels)[:, 0] * discount,
            covariance,
            carry,
        )
