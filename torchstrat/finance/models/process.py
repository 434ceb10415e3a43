"""A model that is given by its stochastic differential equation."""

import bisect
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchstrat.finance.market.dates import MOST_DATES
from torchstrat.finance.market.grids import MovingNodes, Nodes, even_nodes, steps_by_date
from torchstrat.finance.market.numbers import as_numbers, require
from torchstrat.finance.market.own_code import built_in
from torchstrat.finance.models.base import GriddedModel, Model
from torchstrat.finance.models.law import Traits, law_of
from torchstrat.finance.schemes.equation import Equation
from torchstrat.finance.schemes.euler import Euler, shocked
from torchstrat.finance.schemes.gaussian import GaussianIncrements, LikelihoodRatio
from torchstrat.finance.schemes.grid import Grid, Layout, Steps, Trajectory
from torchstrat.finance.schemes.log_euler import LogEuler
from torchstrat.finance.schemes.scheme import Scheme
from torchstrat.finance.schemes.tabulated import Tabulated
from torchstrat.runtime import checks

EQUATION = ("initial_state", "drift", "diffusion", "prices", "short_rate", "step")
_YEARLY_STEPS, _DEFAULT_STEPS = 100, (32, 2048)  # of a fixed grid; the fewest and the most
_MOST_FACTORS, _MOST_KNOTS = 10_000, 10_000


@built_in
class Process(GriddedModel):
    """The solution of dX = drift(t, X) dt + diffusion(t, X) dW, for independent motions W.

    A subclass writes `initial_state`, `drift` and `diffusion`. It may write `prices`, `short_rate`
    and `step`. Its parameters, buffers and tensor attributes get Greeks, by their names. A price
    that reaches 0 stays there.

    There are `factors` normals a step, in time order.

    Args:
        spot: Today's price, or `(assets,)` prices.
        rate: It discounts the payments, unless there is a `short_rate`: a number or a `Curve`.
        factors: The number of Brownian motions.
        steps: Time steps up to the last date; every date and knot is on the grid, which may add
            some. With None, `price` and `greeks` answer for continuous time, and their error bars
            include the bias of the steps that they choose.
        knots: Times at which the coefficients jump.
    """

    compile_options: dict[str, Any] | None = None
    book_ends: Sequence[float] = ()  # of the fixed steps that the trades of a book share

    def __init__(
        self,
        spot: Any,
        rate: Any = 0,
        *,
        factors: int = 1,
        steps: int | None = None,
        knots: Any = (),
    ) -> None:
        super().__init__(spot, rate)
        self.factors = checks.count("factors", factors, most=_MOST_FACTORS)
        self.steps = None if steps is None else checks.count("steps", steps, most=MOST_DATES)
        times = as_numbers("knots", knots).detach()
        checks.count("the number of knots", times.numel(), least=0, most=_MOST_KNOTS)
        require("knots", times, 0)
        self.knots = tuple(sorted(set(times.flatten().tolist())))

    def initial_state(self) -> Tensor:
        """Return the state `(states,)` at time 0."""
        raise self._missing("initial_state()")

    def drift(self, time: Tensor, state: Tensor) -> Tensor:
        """Map a 0-dim `time` and `state` `(draws, states)` to the drift `(draws, states)`."""
        raise self._missing("drift(time, state)")

    def diffusion(self, time: Tensor, state: Tensor) -> Tensor:
        """Map a 0-dim `time` and `state` `(draws, states)` to `(draws, states, factors)`."""
        raise self._missing("diffusion(time, state)")

    def prices(self, state: Tensor) -> Tensor:
        """Map `state` `(draws, states)` to `(draws, assets)`: by default, exp of its first
        entries."""
        return state[:, : self.assets].exp()

    def short_rate(self, time: Tensor, state: Tensor) -> Tensor:
        """Map a 0-dim `time` and `state` `(draws, states)` to a rate `(draws,)`. If a subclass
        writes this, payments are discounted by it along each path."""
        raise self._missing("short_rate(time, state)")

    def step(self, time: Tensor, length: Tensor, state: Tensor, normals: Tensor) -> Tensor:
        """Map `state` `(draws, states)` at `time` to the state `length` later, given `normals`
        `(draws, factors)`. By default this is an Euler-Maruyama step."""
        drift, diffusion = Equation(self).coefficients(time, state)
        return shocked(
            torch.addcmul(state, drift, length).T, diffusion, normals.T * length.sqrt()
        ).T

    def compile(self, **options: Any) -> None:
        """Fuse the ops of one time step with `torch.compile`, which gets the `options`, rather than
        unroll all the steps. Derivatives are still taken op by op."""
        self.compile_options = options

    # What follows is private, and gives the engines what they ask of any model.

    def overrides(self, *names: str, since: type | None = None) -> bool:
        """Say whether a subclass of `since`, or of this class, has written one of the methods."""
        return any(getattr(type(self), x) is not getattr(since or Process, x) for x in names)

    def equation(self) -> Equation:
        """Return its coefficients, checked."""
        return Equation(self)

    def path_scheme(self, layout: Layout | None = None) -> Scheme:
        """Return what turns normals into its paths."""
        equation = self.equation()
        if not equation.is_local():
            return Euler(equation)
        return (Tabulated if layout and layout.table else LogEuler)(equation)

    def all_knots(self) -> tuple[float, ...]:
        """Return the `knots`, and any that follow from its other terms."""
        return self.knots

    def cash_on_steps(self, grid: Grid) -> list[Tensor | None]:
        """Return the dividends `(1 or assets,)` that are paid at the end of each step, if any."""
        return [None] * sum(grid.layout.steps)

    def fixed_steps(self, horizon: float, bridged: bool = False) -> int:
        """Return the steps of a grid that is not refined, as that of `Payoff` is not."""
        least, most = _DEFAULT_STEPS
        return self.steps or min(max(least, math.ceil(_YEARLY_STEPS * horizon)), most)

    def path_layout(self, times: list[float], nodes: Nodes | None = None) -> Layout:
        """With `nodes`, the steps are those of a model in continuous time."""
        refined = nodes is not None
        if nodes is None:
            knots = self.all_knots()
            shared = self.book_ends[: bisect.bisect(self.book_ends, times[-1])]
            nodes = Nodes(
                even_nodes(times, self.fixed_steps(times[-1]), (*knots, *shared)).ends, knots
            )
        layout = self.path_scheme().layout(steps_by_date(times, nodes))
        return layout._replace(nodes=MovingNodes.of(times, nodes), refined=refined)

    def normal_times(self, times: list[float], steps: list[float]) -> list[tuple[int, float]]:
        return self.path_scheme().normal_times(times, steps)

    def trajectory(
        self, normals: Tensor, grid: Grid, bridged: bool = False, stateful: bool = False
    ) -> Trajectory:
        return self.path_scheme(grid.layout).trajectory(normals, grid, bridged, stateful)

    def prices_today(self) -> Tensor:
        return self.equation().prices_today()

    def bridge_times(self, horizon: Tensor, today: Tensor | None, length: float) -> Tensor:
        nodes = even_nodes([length], self.fixed_steps(length, bridged=True), self.all_knots())
        return MovingNodes.of([length], nodes)(horizon.reshape(1), today)

    def gaussian_increments(self, normals: Tensor, grid: Grid) -> GaussianIncrements | None:
        return self.path_scheme(grid.layout).gaussian_increments(normals, grid)

    def likelihood_numbers(self, grid: Grid, like: Tensor) -> Callable[[str], bool]:
        return self.path_scheme(grid.layout).likelihood_numbers(grid, like)

    def likelihood_ratio(self, normals: Tensor, grid: Grid) -> LikelihoodRatio:
        return self.path_scheme(grid.layout).likelihood_ratio(normals, grid)

    def path_steps(self, grid: Grid, like: Tensor) -> Steps | None:
        return self.path_scheme(grid.layout).path_steps(grid, like)

    def model_traits(self) -> Traits:
        return Traits(continuous_in_normals=not self.overrides("prices", "step"))

    def _missing(self, method: str) -> NotImplementedError:
        return NotImplementedError(f"{type(self).__name__} must define {method}")


def process_of(model: Model) -> Process | None:
    """Return `model` if it is a process, and its paths are still those of its equation."""
    return law if isinstance(law := law_of(model), Process) else None


def has_short_rate(model: Model) -> bool:
    """Say whether `model` discounts along its paths."""
    return (process := process_of(model)) is not None and process.overrides("short_rate")


def has_own_prices(model: Model) -> bool:
    """Say whether `model` is a process whose prices are its own function of the state."""
    return (process := process_of(model)) is not None and process.overrides("prices")
