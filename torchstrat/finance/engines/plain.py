"""Plain paths, which serve any option under any model; sorted, where both allow it."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from torchstrat.finance.engines.base import Engine, no_limit, require_off_barriers
from torchstrat.finance.market.own_code import runs_own_code
from torchstrat.finance.models.base import prices_today
from torchstrat.finance.options.base import Observed
from torchstrat.finance.options.structure import sorting_key_of, structure_of
from torchstrat.finance.schemes.grid import Steps, Trajectory
from torchstrat.finance.simulation.construction import construction
from torchstrat.finance.simulation.simulation import Simulation
from torchstrat.finance.simulation.terms import Terms, runs_unknown_code
from torchstrat.runtime.devices import cast
from torchstrat.runtime.hints import Function, Hinted
from torchstrat.runtime.memory import loop_rows
from torchstrat.sampling.sorting import Chain, Walk

_COPIES = 8  # of a path, that a payoff is taken to hold
_LOOP_COPIES = 24  # the same, with bridges or an exercise rule under a model that loops over time


class PlainPaths(Engine):
    """Simulates the prices, and lets the option pay on them."""

    takes_batches = True

    def __init__(self, terms: Terms, simulation: Simulation, like: Tensor) -> None:
        super().__init__(terms, simulation, like)
        self.exact = None if simulation.dates else "no draws"
        on_dates = simulation.dates > 1 and not (simulation.bridged or simulation.control)
        if on_dates and (key := sorting_key_of(terms.option)):
            steps = terms.law.path_steps(simulation.grid(terms), like)
            if steps is not None and (steps.ends[-1] + 1) * steps.width == simulation.dim:
                self.chain = Chain(steps.ends[-1] + 1, steps.width, partial(self._walk, steps, key))

    @classmethod
    def of(cls, terms: Terms, simulation: Simulation, like: Tensor) -> Engine:
        return cls(terms, simulation, like)

    @cached_property
    @torch.no_grad()
    def shape(self) -> tuple[int, ...]:
        """That of the price. Where prices are all that it takes, no path need be simulated."""
        if self.simulation.bridged:
            return super().shape
        spot = cast(prices_today(self.terms.model), self.like).expand(1, self.terms.model.assets)
        if (exercise := self.terms.exercise) is not None:
            count = len(self.simulation.places) if exercise.remembers else 1
            outputs, many = exercise.opportunities(Observed.undiscounted(spot.repeat(1, count, 1)))
            return (len(outputs),) * many
        flat = Trajectory(spot.repeat(1, self.simulation.dates, 1))
        return tuple(self.simulation.pay(self.terms, flat).shape[1:])

    def pricer(self, terms: Terms, like: Tensor) -> Function:
        return partial(self.simulation.value, terms)

    def with_hints(self) -> Hinted:
        f = self.pricer(self.terms._replace(price_only=True), self.like)
        hints = plain_hints(self.simulation, self.terms, f, self.like)
        # An exercise rule's regressions would not survive float32.
        single = self.simulation.layout.refined and self.terms.exercise is None
        return replace(hints, single=single)

    def expose(self, terms: Terms, normals: Tensor, watch: AbstractContextManager[Any]) -> Tensor:
        follow = self.simulation.outline if self.simulation.outlined else self.simulation.paths
        with nullcontext() if terms.traits.continuous else watch:
            paths = follow(terms, normals)
        option = terms.option
        moves = any(x.requires_grad for x in (*option.parameters(), *option.buffers()))
        if structure_of(option).payoff_is_continuous() and not (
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
        step = torch.finfo(self.like.dtype).eps ** 0.5
        bumped = (self.terms.with_spot(self.terms.model.spot * x) for x in (1 - step, 1, 1 + step))
        prices = [self.simulation.value(terms, self.origin()) for terms in bumped]
        below, above = prices[1] - prices[0], prices[2] - prices[1]
        if (
            (above - below).abs()
            > 0.1 * (above.abs() + below.abs()) + 16 * step**2 * prices[1].abs()
        ).any():
            raise no_limit()

    def _walk(self, steps: Steps, sorting_key: Callable[..., Tensor], empty: Tensor) -> Walk:
        """Between dates, the key is what the option's state would be if this were a date."""
        model = self.terms.model
        before = prices = cast(model.spot, empty).expand(len(empty), model.assets)
        dates = {place: date for date, place in enumerate(self.simulation.places)}
        state, key, place = empty.new_zeros(len(empty)), None, 1
        if 0 in dates:
            state = sorting_key(state, before, prices, dates[0])
        for step in range(steps.ends[-1] + 1):
            prices = steps.move(step, prices, (yield key))
            key = sorting_key(state, before, prices, dates[place])
            if not isinstance(key, Tensor) or key.shape != state.shape:
                raise ValueError(
                    f"sorting_key must return a tensor of shape (draws,) = {(len(state),)}"
                )
            if step == steps.ends[place - 1]:
                state, before, place = key, prices, place + 1
        yield key


def plain_hints(simulation: Simulation, terms: Terms, f: Function, like: Tensor) -> Hinted:
    """Return `f`, a function of the simulation's normals, with what its terms say of it."""
    traits = terms.traits
    loops, strike = bool(simulation.layout.steps), getattr(terms.option, "strike", None)
    outputs = strike.numel() if isinstance(strike, Tensor) else 1
    extras = simulation.bridged or terms.exercise is not None
    sure = (
        terms.structure.payoff_is_continuous()
        and traits.continuous_in_normals
        and not (simulation.bridged and traits.jumps)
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
