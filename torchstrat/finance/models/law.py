"""What a model may state of its law. Each answer lets a faster engine price the model."""

from collections.abc import Callable
from typing import NamedTuple, Self

import torch
from torch import Tensor, nn

from torchstrat.finance.market.own_code import built_in, states
from torchstrat.finance.schemes.gaussian import (
    GaussianIncrements,
    GaussianLogReturns,
    LikelihoodRatio,
)
from torchstrat.finance.schemes.grid import Grid, Steps
from torchstrat.finance.schemes.jumps import Jumps


class LognormalMixture(NamedTuple):
    """A price at some maturities as a mixture of lognormals; each `(components, maturities)`."""

    chances: Tensor
    carry: Tensor  # the log of the component's forward over the spot
    variance: Tensor


class Traits(NamedTuple):
    """What Greeks need to know of a model.

    Attributes:
        continuous: Paths are continuous in the numbers; None if that must be found out.
        smooth: They have continuous derivatives too.
        continuous_in_normals: Paths are continuous in the normals.
        jumps: Prices can jump between dates.
        scales: Prices are in proportion to the spot, and a scheme may keep the rest in `Grid.memo`.
        separable: Each asset's path depends on no other asset's spot.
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
    continuous_in_normals: bool = False
    jumps: bool = False
    scales: bool = False
    separable: bool = False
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


@built_in
class Law:
    """A model lists this among its bases, and overrides what it knows. None declines.

    Engines ask through `law_of`, so a subclass that overrides `forward` loses its parent's answers.
    """

    def model_traits(self) -> Traits:
        """Return what holds for the present numbers."""
        return Traits()

    def regime(self) -> list[Tensor]:
        """Return whatever decides its other answers, besides which of its numbers are 0. The
        problems of a batch share a plan only if they agree on that."""
        return []

    def on_assets(self, assets: tuple[int, ...]) -> Self | None:
        """Return the model of these `assets` alone, whose tensors follow from this one's."""
        return None

    def rival(self) -> Self | None:
        """Return a model that differs from this one by about the error of a fit, if that counts."""
        return None

    def all_knots(self) -> tuple[float, ...]:
        """Return the times at which prices or their coefficients jump, which a time grid holds."""
        return ()

    def gaussian_log_returns(self, grid: Grid) -> GaussianLogReturns | None:
        """Return the log-returns on the dates, if they are linear in the normals. This allows
        closed forms, the mesh and pre-integration."""
        return None

    def cash_log_returns(self, grid: Grid) -> tuple[GaussianLogReturns, Tensor] | None:
        """Return those that there would be but for cash dividends, on the dates and the dividends'
        times; and the amounts `(those times, 1 or assets)`. The layout's `steps` say which of the
        times are the dates. This allows averages to be pre-integrated."""
        return None

    def gaussian_increments(self, normals: Tensor, grid: Grid) -> GaussianIncrements | None:
        """Return the log-returns, if given some of the `normals` `(draws, dim)` they are linear in
        the rest. This allows pre-integration."""
        return None

    def terminal_mixture(self, maturities: Tensor, today: Tensor | None) -> LognormalMixture | None:
        """Return the one price's law at `maturities`, which come in any order. This allows closed
        forms for calls, puts and digitals."""
        return None

    def log_moments(self, powers: Tensor, times: Tensor, today: Tensor | None) -> Tensor | None:
        """Return ln E exp(Σ `powers` × log-returns), over the periods that end at `times`. This
        allows Fourier prices of calls, puts and digitals, and those as control variates.

        Both are `(periods, ...)` on the host, and broadcast. Complex `powers` may lie anywhere off
        the real axis. Real ones give infinity or NaN where the moment is not finite.
        """
        return None

    def step_moments(self, grid: Grid) -> tuple[Tensor, Tensor, list[Tensor | None]] | None:
        """Return the growth of the forward's log and the log-price's variance, `(dates, 1)` each,
        and any dividend `(1,)`, up to each date from the one before. This allows finite differences
        for one price whose coefficients depend only on time, between any `poisson_jumps`."""
        return None

    def poisson_jumps(self) -> Jumps | None:
        """Return those of the one log-price. A model that has any also writes `coarser_normals`."""
        return None

    def coarser_normals(self, normals: Tensor, grids: tuple[Grid, Grid], last: Tensor) -> Tensor:
        """Map `normals` `(draws, dim)` on the first of the `grids` to normals that give much the
        same path on the second. Each of its intervals ends on the interval `last` of the first."""
        raise NotImplementedError

    def likelihood_numbers(self, grid: Grid, like: Tensor) -> Callable[[str], bool]:
        """Return what says, given a number's name, whether `likelihood_ratio` makes up for it.
        The model may be tried on normals like `like`. This allows Greeks of payoffs that jump."""
        return lambda name: False

    def likelihood_ratio(self, normals: Tensor, grid: Grid) -> LikelihoodRatio:
        """Hold the paths of `normals` `(draws, dim)` still."""
        raise NotImplementedError

    def probability_ratio(self, normals: Tensor, grid: Grid) -> Tensor | None:
        """Return ones `(draws,)` that carry the derivatives in numbers that change a path's
        probability and not the path, as a jump intensity does."""
        return None

    def path_steps(self, grid: Grid, like: Tensor) -> Steps | None:
        """Return steps from price to price, for normals like `like`. This allows sorted paths."""
        return None

    def exact_carry(self, grid: Grid) -> Tensor | None:
        """Return the log of forward over spot, `(dates, 1 or assets)`, if prices over their
        forwards are exact martingales. This allows hedges as control variates."""
        return None


_UNKNOWN = Law()


def law_of(model: nn.Module) -> Law:
    """Return `model` if what it states holds, and otherwise a law that declines everything."""
    return model if isinstance(model, Law) and states(model, Law) else _UNKNOWN


def traits_of(model: nn.Module) -> Traits:
    """Return those of any model."""
    if law_of(model) is model or not isinstance(model, Law):
        return law_of(model).model_traits()
    # A subclass that simulates otherwise still has its parent's numbers.
    named = model.model_traits()._replace(separable=False)
    return named._replace(
        continuous=None, smooth=False, continuous_in_normals=False, scales=False, per_asset=()
    )


@torch.no_grad()
def has_transform(model: nn.Module) -> bool:
    """Say whether `model` knows the moments of its log-returns."""
    none = torch.zeros(1, 0, dtype=torch.float64, device="cpu")
    return law_of(model).log_moments(none + 0j, none, None) is not None


def log_moments(model: nn.Module, powers: Tensor, times: Tensor, today: Tensor | None) -> Tensor:
    """Return those of a `model` that `has_transform`."""
    moments = law_of(model).log_moments(powers, times, today)
    assert moments is not None
    return moments


def has_jumps(model: nn.Module) -> bool:
    """Say whether `model` has Poisson jumps."""
    return law_of(model).poisson_jumps() is not None
