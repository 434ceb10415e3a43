"""What a model is told of the paths that are wanted, and what it gives back."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchstrat.finance.market.grids import MovingNodes

T = TypeVar("T")


class TableSize(NamedTuple):
    """Where the steps of some log-prices are tabulated.

    Attributes:
        centres, widths: For each asset. Half of the last step's cells lie within a width of the
            centre.
        stride: So many steps in a row may share a table. With 0, the coefficients change only at
            the knots.
    """

    centres: tuple[float, ...]
    widths: tuple[float, ...]
    cells: int
    stride: int

    def on_level(self, level: int) -> "TableSize":
        """Return it for steps that are halved so many times. The table's error is cubic in its
        cells, so it falls with the steps, and is measured along with their bias."""
        return self._replace(cells=round(self.cells * 2 ** (level / 3)))


class Layout(NamedTuple):
    """The normals that a model needs for some dates.

    Attributes:
        passive: How many of the last ones are coins.
        steps: The model's own steps up to each date.
        order: Whatever else the model works out from the dates once.
        nodes: The ends of a process's steps.
        refined: They stand for continuous time, and not for a scheme that the user fixed.
        table: If the steps are tabulated, where.
    """

    dim: int
    passive: int = 0
    steps: tuple[int, ...] = ()
    order: tuple[int, ...] = ()
    nodes: MovingNodes | None = None
    refined: bool = False
    table: TableSize | None = None


class Scores(NamedTuple):
    """Derivatives that a model has left to likelihood ratios, step by step, `(steps, draws)`.

    Attributes:
        logs: Zeros that carry the derivatives of each step's log density.
        progress: A number that says how the path stands after each step.
    """

    logs: Tensor
    progress: Tensor


class Grid(NamedTuple):
    """The `times` `(dates,)` to simulate, positive and increasing, with their `layout`.

    Attributes:
        today: None, or a tensor 0 that stands for today moving forward. `times` count from it.
        scores: If it is a list, the model may leave some derivatives to likelihood ratios, and put
            them there.
        memo: If it is a dict, only the spot has moved since it was empty, and the normals are the
            same. The model may then keep there what does not depend on the spot.
        prepared: If it is a dict, the model's numbers never change, and `once` keeps results there.
        dtype: The least that a user's code is given, though the normals may be float32.
        price_only: No derivative in the numbers is taken, by differences either.
        tables: Those of the steps, if they have been worked out already.
    """

    times: Tensor
    layout: Layout
    today: Tensor | None = None
    scores: list[Scores] | None = None
    memo: dict[str, Any] | None = None
    prepared: dict[Any, Any] | None = None
    dtype: torch.dtype = torch.float32
    price_only: bool = False
    tables: list[Tensor] | None = None

    def step_times(self) -> Tensor:
        """Return the times `(steps,)` at which a process's steps end."""
        assert self.layout.nodes is not None
        return self.layout.nodes(self.times, self.today)

    def last_steps(self) -> list[int]:
        """Return the step that each date ends on."""
        return [end - 1 for end in itertools.accumulate(self.layout.steps)]

    def once(self, prepare: Callable[["Grid", Tensor], T], like: Tensor) -> T:
        """Return what `prepare` gives for normals like `like`, and keep it for the next batch."""
        if self.prepared is None:
            return prepare(self, like)
        key = (
            prepare.__qualname__,
            like.dtype,
            like.device,
            torch.is_grad_enabled(),
            self.price_only,
        )
        if key not in self.prepared:
            self.prepared[key] = prepare(self, like)
        return self.prepared[key]

    def for_own_code(self, tensor: Tensor) -> Tensor:
        """Return `tensor` in a dtype that a user's code may be given."""
        return tensor.to(torch.promote_types(tensor.dtype, self.dtype))


class Bridges(NamedTuple):
    """Between dates the log-price is a Brownian bridge with `variances` `(draws or 1, dates)` that
    ends at `arrivals` `(draws, dates)`. If it `jumps`, it jumps from there to the log of
    `prices`. Any `slopes`, shaped like the variances, are theirs in the log-price."""

    prices: Tensor
    arrivals: Tensor
    variances: Tensor
    jumps: bool = False
    slopes: Tensor | None = None


def bridges_of(
    prices: Tensor, arrivals: Tensor, variances: Tensor, jumps: bool, slopes: Tensor | None = None
) -> tuple[Bridges, ...]:
    """Return each asset's. All but the `prices` are `(dates, assets, draws or 1)`."""
    return tuple(
        Bridges(
            prices,
            arrivals[:, x].T,
            variances[:, x].T,
            jumps,
            slopes if slopes is None else slopes[:, x].T,
        )
        for x in range(prices.shape[2])
    )


class Trajectory(NamedTuple):
    """Paths on the simulated dates. All but the `prices` `(draws, dates, assets)` may be None.

    Attributes:
        bridges: What lies between the dates, for each asset.
        discounts: The discount factors `(draws, dates)` of a short rate.
        states: A process's whole state, `(draws, dates, states)`.
        shocks: Changes `(draws, dates, shocks)` since the date before whose mean is exactly 0.
    """

    prices: Tensor
    bridges: tuple[Bridges, ...] | None = None
    discounts: Tensor | None = None
    states: Tensor | None = None
    shocks: Tensor | None = None


class Steps(NamedTuple):
    """`move(step, prices, normals)` maps prices `(draws, assets)` and the next `width` normals to
    the prices after that step. `ends` lists the step that each date ends on."""

    width: int
    ends: list[int]
    move: Callable[[int, Tensor, Tensor], Tensor]
