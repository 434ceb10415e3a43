"""Plain paths, which serve any option under any model; sorted, where both allow it."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from torchstrat.finance.engines.base import Engine, Pricer
from torchstrat.finance.engines.construction import construction
from torchstrat.finance.engines.formulas import require_off_barriers
from torchstrat.finance.engines.simulation import Simulation
from torchstrat.finance.engines.terms import Terms
from torchstrat.finance.market.capabilities import implements, runs_own_code
from torchstrat.finance.market.numbers import copied
from torchstrat.finance.models.base import prices_today
from torchstrat.finance.models.protocols import Lognormal, Stepping, traits_of
from torchstrat.finance.options.protocols import Learner, Tracked, known_continuous
from torchstrat.finance.simulation.grid import Steps, Trajectory
from torchstrat.runtime.devices import cast
from torchstrat.runtime.hints import Function, Hinted
from torchstrat.runtime.memory import loop_rows
from torchstrat.runtime.precision import matmul
from torchstrat.sampling.sorting import Chain, Walk

_FOLD_LIMIT = 128  # past this dim, dense loadings cost more than they save
_COPIES = 8  # of a path, that a payoff is taken to hold
_LOOP_COPIES = 24  # the same, with bridges or an exercise rule under a model that loops over time


class PlainPaths(Engine):
    """Simulates the prices, and lets the option pay on them."""

    def __init__(self, terms: Terms, simulation: Simulation, like: Tensor) -> None:
        super().__init__(terms, like)
        self.simulation, self.dim, self.passive = simulation, simulation.dim, simulation.passive
        self.exact = None if simulation.dates else "no draws"
        option, model, *_ = terms
        if (
            simulation.dates > 1
            and not (simulation.bridged or simulation.control)
            and implements(option, Tracked)
            and implements(model, Stepping)
        ):
            steps = model.path_steps(simulation.grid(terms), like)
            if steps is not None and (steps.ends[-1] + 1) * steps.width == simulation.dim:
                self.chain = Chain(steps.ends[-1] + 1, steps.width, partial(self._walk, steps))

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """That of the price. Where prices are all that it takes, no path need be simulated."""
        option, model, *_ = self.terms
        if self.simulation.bridged or implements(option, Learner):
            return super().shape
        flat = cast(prices_today(model), self.like).reshape(-1).repeat(1, self.simulation.dates, 1)
        with torch.no_grad():
            return tuple(self.simulation.pay(self.terms, Trajectory(flat)).shape[1:])

    def pricer(self, terms: Terms, like: Tensor) -> Pricer:
        return partial(self.simulation.value, terms)

    def with_hints(self) -> Hinted:
        f = self.pricer(self.terms._replace(price_only=True), self.like)
        hints = plain_hints(self.simulation, self.terms, f, self.like)
        # An exercise rule's regressions would not survive float32.
        single = self.simulation.layout.refined and not implements(self.terms.option, Learner)
        return replace(hints, fold=partial(folded, self.simulation, self.terms), single=single)

    def smoothed(self, width: Callable[[], float]) -> Pricer | None:
        simulation = self.simulation
        if not (size := width()):
            return None
        terms = self.terms._replace(price_only=True)
        return lambda x: simulation.pay_smoothly(
            terms, simulation.paths(terms, x), size, kinks=True
        )

    def expose(self, terms: Terms, normals: Tensor, watch: AbstractContextManager[Any]) -> Tensor:
        follow = (
            self.simulation.outline if self.simulation.one_dimensional else self.simulation.paths
        )
        with nullcontext() if traits_of(terms.model).continuous else watch:
            paths = follow(terms, normals)
        option = terms.option
        moves = any(x.requires_grad for x in (*option.parameters(), *option.buffers()))
        if known_continuous(option) and not (
            moves or runs_own_code(option) or self.simulation.bridged
        ):
            return paths.prices
        with watch:
            return self.simulation.pay(terms, paths, normals)

    def require_derivatives(self) -> None:
        require_off_barriers(self.simulation, self.terms)
        if self.simulation.dates or not self.simulation.places:
            return
        # With all dates today there is nothing to smooth a kink or a jump.
        spot, found = self.terms.model.spot, []
        step = torch.finfo(self.like.dtype).eps ** 0.5
        for factor in (1 - step, 1, 1 + step):
            model = copied(self.terms.model, lambda _, __, x, by=factor: x * by if x is spot else x)  # type: ignore[misc]
            found.append(self.simulation.value(self.terms._replace(model=model), self.origin()))
        below, above = found[1] - found[0], found[2] - found[1]
        if (
            (above - below).abs()
            > 0.1 * (above.abs() + below.abs()) + 16 * step**2 * found[1].abs()
        ).any():
            raise no_limit()

    def _walk(self, steps: Steps, empty: Tensor) -> Walk:
        """Between dates, the key is what the option's state would be if this were a date."""
        option, model, *_ = self.terms
        assert implements(option, Tracked)
        before = prices = cast(model.spot, empty).expand(len(empty), model.assets)
        dates = {place: date for date, place in enumerate(self.simulation.places)}
        state, key, place = empty.new_zeros(len(empty)), None, 1
        if 0 in dates:
            state = option.sorting_key(state, before, prices, dates[0])
        for step in range(steps.ends[-1] + 1):
            prices = steps.move(step, prices, (yield key))
            key = option.sorting_key(state, before, prices, dates[place])
            if not isinstance(key, Tensor) or key.shape != state.shape:
                raise ValueError(
                    f"sorting_key must return a tensor of shape (draws,) = {(len(state),)}"
                )
            if step == steps.ends[place - 1]:
                state, before, place = key, prices, place + 1
        yield key


def no_limit() -> ValueError:
    """Return the error for Greeks on a kink or a jump that no variance smooths."""
    return ValueError(
        "the price has no derivative in the spot: the maturity or the vol is 0, and the spot sits "
        "on a strike or a barrier"
    )


def runs_unknown_code(terms: Terms) -> bool:
    """Say whether pricing `terms` calls a user's method, module or function."""
    option, model, *_ = terms
    return not traits_of(model).continuous or runs_own_code(option) or runs_own_code(model)


def plain_hints(simulation: Simulation, terms: Terms, f: Function, like: Tensor) -> Hinted:
    """Return `f`, a function of the simulation's normals, with what its terms say of it."""
    traits = traits_of(terms.model)
    loops, strike = bool(simulation.layout.steps), getattr(terms.option, "strike", None)
    outputs = strike.numel() if isinstance(strike, Tensor) else 1
    extras = simulation.bridged or implements(terms.option, Learner)
    sure = (
        known_continuous(terms.option)
        and traits.steady
        and not (simulation.bridged and traits.leaps)
    )
    return Hinted(
        f,
        simulation.dim,
        simulation.passive,
        continuous=True if sure else None,
        everywhere=not runs_unknown_code(terms),
        construction=partial(construction, simulation, terms, like),
        footprint=(_LOOP_COPIES if loops and extras else _COPIES) * simulation.dim
        + _COPIES * outputs,
        rows=loop_rows(simulation.dim, terms.model.assets) if loops else None,
    )


def folded(
    simulation: Simulation, terms: Terms, transform: Function, like: Tensor
) -> Function | None:
    """Return the payoff after an affine `transform`, if one product can do both."""
    model = terms.model
    if (
        not simulation.dates
        or simulation.bridged
        or simulation.dim > _FOLD_LIMIT
        or not implements(model, Lognormal)
    ):
        return None
    log_returns = model.gaussian_log_returns(simulation.grid(terms))
    if log_returns is None or log_returns.deviations.numel() != simulation.dim:
        return None
    basis = torch.eye(simulation.dim + 1, simulation.dim, dtype=like.dtype, device=like.device)
    images = log_returns.response(transform(basis))  # the last is the origin's
    loadings = (images[:-1] - images[-1]).flatten(1)
    offset, spot = (
        (images[-1] + cast(log_returns.means(), like)).flatten(),
        cast(terms.model.spot, like),
    )

    def value(latent: Tensor) -> Tensor:
        growth = matmul(latent, loadings, plus=offset).exp_().view(-1, *images.shape[1:])
        prices = growth * spot if growth.requires_grad else growth.mul_(spot)
        return simulation.pay(terms, Trajectory(prices))

    return value
