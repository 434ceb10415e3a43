"""Steps of log-prices and their Heston variances together.

They serve where a price is not normal given its variance's path alone: with several assets, cash
dividends or a leverage function. States are the log-prices and then the variances.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchstrat.finance.market.dates import intervals
from torchstrat.finance.numerics.riccati import Dynamics
from torchstrat.finance.schemes import absorption, quadratic_exponential
from torchstrat.finance.schemes.euler import Constants, Euler
from torchstrat.finance.schemes.grid import Grid
from torchstrat.finance.schemes.loop import Fields
from torchstrat.finance.schemes.stochastic_variance import quanto_fall
from torchstrat.finance.schemes.timeline import Timeline
from torchstrat.runtime.devices import cast, together
from torchstrat.runtime.precision import matmul


class Variances(NamedTuple):
    """What a step needs besides its times. Tensors for each asset are `(assets, 1)`.

    Attributes:
        mixing: Maps the normals to those of the variances, and then to the prices' own.
        slope: A quanto's, if it is one.
        mild: As for the variance's `step`.
        leverage: What a subclass has prepared of it.
    """

    constants: quadratic_exponential.Constants
    mixing: Tensor | None
    rho: Tensor
    slope: Tensor | None
    mild: bool
    leverage: Any = None


class Joint(Euler):
    """The variances take Andersen's steps. Each price then takes its Heston step, scaled by the
    model's `leverage`."""

    def prepare(self, grid: Grid, like: Tensor) -> list[Constants]:
        carry = intervals(self.process.log_carry(grid.step_times(), grid.today))
        return self.on(self.equation.timeline(grid)._replace(carry=carry), like)

    def on(self, timeline: Timeline, like: Tensor) -> list[Constants]:
        """Return the constants of a `timeline` that has its carry."""
        model = self.process
        lengths, *numbers = together(timeline.length, *model.variance_dynamics())
        dynamics = Dynamics(*(x.reshape(-1, 1) for x in numbers))
        steps = quadratic_exponential.prepare(dynamics, lengths[:, None, None], like)
        mixing, slope = model.mixing(), model.quanto_slope()
        mixing = None if mixing is None else cast(mixing, like)
        slope = None if slope is None else cast(slope, like).reshape(-1, 1)
        rest = mixing, cast(dynamics.rho, like), slope, model.is_mild()
        pairs = zip(self.constants(timeline.to(like), False), steps, strict=True)
        return [x._replace(more=Variances(y, *rest)) for x, y in pairs]

    def placed(self, normals: Tensor, grid: Grid) -> Tensor:
        return normals

    def step(
        self,
        constants: Constants,
        fields: Fields,
        normals: Tensor,
        bridged: bool = False,
        stateful: bool = False,
    ) -> tuple[Fields, Fields]:
        (now, floor, *_), more, parts = constants, constants.more, {}
        logs, variances = fields["state"].chunk(2)
        shared, own = (normals if more.mixing is None else matmul(more.mixing, normals)).chunk(2)
        ends, moves = quadratic_exponential.step(
            more.constants, {"variance": variances}, shared, more.mild, whole=True
        )
        whole = moves["whole"].clamp(min=1e-30)
        move = torch.addcmul(moves["mean"], moves["own"].clamp(min=1e-30).sqrt(), own)
        move, leverage = self.levered(constants, logs, move, whole)
        whole = whole if leverage is None else whole * leverage.square()
        if more.slope is not None:
            move = move - quanto_fall(more.slope, whole, now.length)
        assert now.carry is not None
        arrival = logs + move + now.carry
        if self.process.cash_times is not None:  # nothing else takes a price to 0
            arrival = absorption.absorbed(logs, arrival, floor[: len(logs)])
        following = {"state": torch.cat([arrival, ends["variance"]])}
        if now.cash is not None:
            following["state"] = self.paid(following["state"], now.cash, floor)
        if bridged:
            following["arrival"], parts["variance"] = arrival, whole
        if stateful:
            deviations = (variances * now.length).clamp(min=1e-30).sqrt()
            of_prices = torch.addcmul(more.rho * shared, (1 - more.rho.square()).sqrt(), own)
            of_prices = of_prices if leverage is None else of_prices * leverage
            noise = torch.stack([of_prices, more.constants.xi * shared])
            parts["shocks"] = (deviations * noise).flatten(0, 1)
        return following, parts

    def levered(
        self, constants: Constants, logs: Tensor, move: Tensor, whole: Tensor
    ) -> tuple[Tensor, Tensor | None]:
        """Return the log-returns, less the carry, and any leverage, given Heston's `move` and its
        `whole` variance. All are `(assets, draws)`."""
        if (leverage := self.process.leverage(constants.now.time, logs)) is None:
            return move, None
        return leverage * (move + (1 - leverage) * whole / 2), leverage

    def price_loadings(self, grid: Grid, like: Tensor) -> Tensor | None:
        state = self.equation.initial(like)
        return self.process.diffusion(like.new_zeros(()), state)[0, : self.process.assets]
