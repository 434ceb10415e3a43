"""The optional protocols of models. Each one lets a faster engine price the model.

A method that returns None declines for these numbers. A protocol lapses in a subclass that
overrides `forward`, unless the subclass implements it again.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from torch import Tensor

from torchstrat.finance.market.capabilities import implements
from torchstrat.finance.models.base import GriddedModel, Model
from torchstrat.finance.models.jumps import Jumps
from torchstrat.finance.simulation.equation import Equation
from torchstrat.finance.simulation.gaussian import (
    GaussianIncrements,
    GaussianLogReturns,
    LikelihoodRatio,
)
from torchstrat.finance.simulation.grid import Bridges, Grid, Layout, Steps, Trajectory
from torchstrat.finance.simulation.scheme import Scheme


class Lognormal(Protocol):
    """Log-prices are linear in the normals. This allows closed forms, the mesh and
    pre-integration."""

    def gaussian_log_returns(self, grid: Grid) -> GaussianLogReturns | None:
        """Return the log-returns on the dates of `grid`."""


class LognormalWithCash(Protocol):
    """Log-prices would be linear in the normals, but for cash dividends. This allows averages to be
    pre-integrated."""

    def cash_log_returns(self, grid: Grid) -> tuple[GaussianLogReturns, Tensor] | None:
        """Return the log-returns without them, on the dates and their own times; and the amounts
        `(those times, 1 or assets)`. The layout's `steps` say which of the times are the dates."""


class LognormalMixture(NamedTuple):
    """A price at some maturities as a mixture of lognormals; each `(components, maturities)`."""

    chances: Tensor
    carry: Tensor  # the log of the component's forward over the spot
    variance: Tensor


class Terminal(Protocol):
    """The one price has a known law at any single time. This allows closed forms for books."""

    def terminal_mixture(self, maturities: Tensor, today: Tensor | None) -> LognormalMixture | None:
        """Return the law at each of `maturities`, which come in any order."""


class HasMoments(Protocol):
    """The one price's log-returns have a known characteristic function. This allows Fourier prices
    of calls, puts and digitals, and those as control variates."""

    def log_moments(self, powers: Tensor, times: Tensor, today: Tensor | None) -> Tensor | None:
        """Return ln E exp(Σ `powers` × log-returns), over the periods that end at `times`.

        Both are `(periods, ...)` on the host, and broadcast. Complex `powers` may lie anywhere off
        the real axis. Real ones give infinity or NaN where the moment is not finite.
        """


class ConditionallyGaussian(Protocol):
    """Given some of the normals, log-returns are linear in the rest. This allows
    pre-integration."""

    def gaussian_increments(self, normals: Tensor, grid: Grid) -> GaussianIncrements | None:
        """Return the increments for `normals` `(draws, dim)`."""


class HasDensity(Protocol):
    """Paths have a density. This allows Greeks by likelihood ratio, where a payoff jumps."""

    def likelihood_numbers(self, grid: Grid, like: Tensor) -> Callable[[str], bool]:
        """Return what says, given a number's name, whether `likelihood_ratio` makes up for it.
        The model may be tried on normals like `like`."""

    def likelihood_ratio(self, normals: Tensor, grid: Grid) -> LikelihoodRatio:
        """Hold the paths of `normals` `(draws, dim)` still."""


class Reweighted(Protocol):
    """Some numbers, such as a jump intensity, change a path's probability and not the path."""

    def probability_ratio(self, normals: Tensor, grid: Grid) -> Tensor | None:
        """Return ones `(draws,)` that carry the derivatives of that chance, if any is wanted."""


class Bridged(Protocol):
    """The one price is a Brownian bridge between dates. This allows continuous barriers."""

    def bridge_times(self, horizon: Tensor, today: Tensor | None, length: float) -> Tensor:
        """Return the dates that must be added up to `horizon`, whose value is `length`."""

    def bridge_paths(self, normals: Tensor, grid: Grid) -> Bridges:
        """Return the paths of `normals` `(draws, dim)`."""


class Markov(Protocol):
    """The model is a `Process`: it takes time steps, and has a state besides its prices."""

    steps: int | None

    def all_knots(self) -> tuple[float, ...]:
        """Return the times at which its coefficients or its prices jump."""

    def overrides(self, *names: str) -> bool:
        """Say whether it has written one of these methods for itself."""

    def equation(self) -> Equation:
        """Return its coefficients."""

    def path_scheme(self, layout: Layout | None = None) -> Scheme:
        """Return what turns normals into its paths."""

    def trajectory(
        self, normals: Tensor, grid: Grid, bridged: bool = False, stateful: bool = False
    ) -> Trajectory:
        """Return the paths of `normals` `(draws, dim)`: if `bridged` with their bridges, and if
        `stateful` with their states and shocks."""


class Diffusing(Protocol):
    """Between cash dividends and any `PoissonJumps`, one price is a diffusion whose coefficients
    depend only on time. This allows finite differences."""

    def prices_today(self) -> Tensor:
        """Return the price that it starts from."""

    def step_moments(self, grid: Grid) -> tuple[Tensor, Tensor, list[Tensor | None]]:
        """Return the growth of the forward's log and the log-price's variance, `(dates, 1)` each,
        and any dividend `(1,)`, up to each date from the one before. Dividends fall on dates."""


class PoissonJumps(Protocol):
    """The one log-price has Merton's jumps. Its drift is that between them."""

    def jumps(self) -> Jumps:
        """Return their numbers, on one device."""


class Jumping(Protocol):
    """Prices or their volatility jump at known times, which a time grid should hold."""

    def jump_times(self) -> tuple[float, ...]:
        """Return the times of cash dividends, and the pillars of curves."""


class CoarsensNormals(Protocol):
    """Bridges are not exact, and some normals are not those of Brownian increments."""

    def coarser_normals(self, normals: Tensor, grids: tuple[Grid, Grid], last: Tensor) -> Tensor:
        """Map `normals` `(draws, dim)` on the first of the `grids` to normals that give much the
        same path on the second. Each of its intervals ends on the interval `last` of the first."""


class Stepping(Protocol):
    """Prices can be advanced one step at a time. This allows sorted paths."""

    def path_steps(self, grid: Grid, like: Tensor) -> Steps | None:
        """Return the steps, for normals like `like`."""


class Forwards(Protocol):
    """Prices over their forwards are exact martingales. This allows hedges as control variates."""

    def exact_carry(self, grid: Grid) -> Tensor | None:
        """Return the log of forward over spot, `(dates, 1 or assets)`."""


class Traits(NamedTuple):
    """What Greeks need to know of a model.

    Attributes:
        continuous: Paths are continuous in the numbers; None if that must be found out.
        smooth: They have continuous derivatives too.
        steady: Paths are continuous in the normals.
        leaps: Prices can jump between dates.
        scales: Prices are in proportion to the spot, and the rest is kept in `Grid.memo`.
        vol: The number that vega is taken in, and the power of the volatility that it is.
        per_asset: Numbers that get one Greek for each asset, even when given once.
        unlisted: Prefixes of numbers that get a Greek only when it is asked for.
        frozen: Numbers that have no derivative as they stand, each with the reason.
        irregular: Numbers that paths have no usable derivative in, each with the time from which.
        times: Numbers that are times, at which the paths jump.
        symmetric: Numbers that may be correlation matrices.
        any_dtype: Prefixes of a user's modules that are given their input in their own dtype.
        fitted: Its coefficients are fitted to quotes. After a call of its `keep_fit`, they follow
            small moves of the spot to second order, and of its other numbers to first order.
        markov: If it is a process, its state holds all that its future depends on.
        ranges: The lowest and the highest valid value of some numbers, for a calibration.
    """

    continuous: bool | None = None
    smooth: bool = False
    steady: bool = False
    leaps: bool = False
    scales: bool = False
    vol: tuple[str, int] = ("vol", 1)
    per_asset: tuple[str, ...] = ()
    unlisted: tuple[str, ...] = ()
    frozen: tuple[tuple[str, str], ...] = ()
    irregular: tuple[tuple[str, float], ...] = ()
    times: tuple[str, ...] = ()
    symmetric: tuple[str, ...] = ()
    any_dtype: tuple[str, ...] = ()
    fitted: bool = False
    markov: bool = True
    ranges: tuple[tuple[str, float, float], ...] = ()


class Described(Protocol):
    """The model declares how regular its paths are."""

    def model_traits(self) -> Traits:
        """Return what holds for the present numbers."""


def traits_of(model: Model) -> Traits:
    """Return what `model` declares: by default, nothing but the names of its numbers."""
    if implements(model, Described):
        return model.model_traits()
    # A subclass that simulates otherwise still has its parent's numbers.
    named = model.model_traits() if isinstance(model, GriddedModel) else Traits()  # type: ignore[operator]
    return named._replace(continuous=None, smooth=False, steady=False, scales=False, per_asset=())
