"""Lower bounds on the errors of Greeks, for the parts of a price that no draw has seen.

A part of the price may be as large as the price's error, and yet go unseen. If some move of a
number changes all of that part, it adds its size over that move to the derivative.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchstrat.finance.risk.methods import DerivativeMethod
from torchstrat.finance.risk.risk_factors import SPOT, Entry
from torchstrat.runtime.devices import cast

# Of a number's size. A control variate may miss an event some 4 deviations out, and that much of
# the spot or of a vol changes its chance by a factor of e.
_RARE_MOVE = 1 / 40


class Unseen:
    """Works out those moves for the price and for each of the `entries`.

    Attributes:
        rare_moves: Those `(1 + entries,)` that change a rare event which a control variate misses.
    """

    def __init__(self, method: DerivativeMethod, entries: list[Entry]) -> None:
        plan, factors, rows = method.plan, method.factors, [(), *entries]
        numbers = {key: factor.magnitudes() for key, factor in factors.items()}

        def moves(share: float) -> Tensor:
            products = [math.prod(share * max(numbers[key][i], 1) for key, i in x) for x in rows]
            return torch.tensor(products, dtype=torch.float64, device="cpu")

        self.rare_moves = moves(_RARE_MOVE)
        # Of a payoff that jumps, a control leaves only what lies beside the jump.
        beside_a_jump = torch.zeros_like(self.rare_moves)
        if method.by_likelihood and plan.largest_miss is not None:
            spots = factors.moving(SPOT)
            in_spot = torch.tensor([all(key in spots for key, _ in x) for x in rows], device="cpu")
            beside_a_jump = in_spot / moves(_jump_move(plan.last_prices))
        # A derivative that was 0 on every draw may live on paths that none took.
        if_zero = beside_a_jump.maximum(1 / moves(1))
        self._shares = torch.stack([beside_a_jump, if_zero])[:, :, None]
        self._prices = math.prod(plan.shape)

    def least_errors(self, values: Tensor, errors: Tensor) -> Tensor:
        """Return the bound `(outputs,)` on each of the `errors` of the `values`."""
        values, errors = (x.view(-1, self._prices) for x in (values, errors))
        always, if_zero = cast(self._shares[:, : len(values)], errors)
        shares = always.where(values[: len(always)] != 0, if_zero)
        checks = len(values) - len(shares)
        return torch.nn.functional.pad(shares * errors[0], (0, 0, 0, checks)).flatten()


def _jump_move(prices: Tensor) -> float:
    """Return a quarter of their interquartile range, over their size. Under heavy tails, a standard
    deviation is far wider than what lies beside a jump."""
    low, high = np.quantile(prices.numpy(), [0.25, 0.75])
    return float((high - low) / (high + low) / 2) if high > low else _RARE_MOVE
