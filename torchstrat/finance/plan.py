"""How one option is to be priced under one model: its time grids, its engine and its aids."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchstrat.finance.engines.base import Engine
from torchstrat.finance.engines.choice import choose_engine
from torchstrat.finance.engines.plain import PlainPaths
from torchstrat.finance.exercise.bounds import Exercise
from torchstrat.finance.exercise.training import Training
from torchstrat.finance.market.grids import Nodes
from torchstrat.finance.market.numbers import copied
from torchstrat.finance.models.base import Model
from torchstrat.finance.options.base import Option
from torchstrat.finance.schemes.tabulated import table_size
from torchstrat.finance.simulation.portfolio import Portfolio
from torchstrat.finance.simulation.refinement import Refinement, needs_refinement, takes_steps
from torchstrat.finance.simulation.simulation import Simulation
from torchstrat.finance.simulation.snapshot import Snapshot
from torchstrat.finance.simulation.terms import Terms
from torchstrat.runtime.devices import fetch, send
from torchstrat.runtime.precision import wide_dtype
from torchstrat.sampling.normals import Stream

_SPREAD_DRAWS = 256
_SMOOTHING = 0.08  # of the log-price's deviation


class Control(NamedTuple):
    """A control variate, as a `plan` that needs no draws. One that was fitted to the payoff has the
    `largest_miss` `(prices,)` that it was seen to leave on a path."""

    plan: "Plan"
    largest_miss: Tensor | None


@dataclass(frozen=True, eq=False)
class Plan:
    """Each stage of the preparation returns a new one.

    Attributes:
        terms, simulation, engine: Those on its own time grid.
        declined: The reasons of the better engines, by name.
        refinement: Its time grids, if it stands for continuous time.
        fit_error: What that of the model's fit does to the prices, `(prices,)`.
        coarsest: The plan on the first of those, unless it is that one.
    """

    snapshot: Snapshot
    terms: Terms
    simulation: Simulation
    engine: Engine
    declined: dict[str, str]
    refinement: Refinement | None = None
    exercise: Exercise = Exercise()
    control: Control | None = None
    fit_error: Tensor | None = None
    coarsest: "Plan | None" = None
    _levels: dict[int, "Plan"] = field(default_factory=dict, init=False)

    @classmethod
    @torch.no_grad()
    def of(cls, snapshot: Snapshot, refinement: Refinement | None = None) -> "Plan":
        """Choose the engine, on the coarsest grid of any `refinement`."""
        terms, like = snapshot.terms, snapshot.like
        terms, simulation = _laid_on(terms, refinement.nodes(0) if refinement else None, like)
        if simulation.layout.refined:
            table = table_size(terms.bind({}).equation().local(), simulation.grid(terms), like)
            simulation = simulation.with_table(table)
        return cls(snapshot, terms, simulation, *choose_engine(terms, simulation, like), refinement)

    @torch.no_grad()
    def at(self, level: int) -> "Plan":
        """Return it on the grid of this `level`."""
        if self.refinement is None or not level:
            return self
        if level not in self._levels:
            terms, simulation = _laid_on(self.terms, self.refinement.nodes(level), self.like)
            if table := self.simulation.layout.table:
                simulation = simulation.with_table(table.on_level(level))
            simulation = replace(simulation, level=level, control=self.simulation.control)
            self._levels[level] = replace(self._on(terms, simulation), coarsest=self)
        return self._levels[level]

    def with_exercise(self, exercise: Exercise) -> "Plan":
        """Return it with what is known of early exercise."""
        plan = replace(self, exercise=exercise)
        return plan._on(self.terms, self.simulation) if exercise.learned else plan

    @torch.no_grad()
    def with_control(self, portfolio: Portfolio, engine: Engine, miss: Tensor | None) -> "Plan":
        """Return a plan that samples the payoff less that of a `portfolio`, which `engine` prices.
        One that was fitted, and so has a largest `miss`, is paid on plain paths."""
        exact = replace(
            self, engine=engine, refinement=self.refinement if engine.stepwise else None
        )
        sampler = self.engine if miss is None else self.plain
        plan = replace(self, engine=sampler, control=Control(exact, miss))
        return plan._on(self.terms, replace(self.simulation, control=portfolio))

    @property
    def like(self) -> Tensor:
        """An empty tensor with the run's dtype and device."""
        return self.snapshot.like

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the price."""
        return (self.coarsest or self).engine.shape

    @property
    def largest_miss(self) -> Tensor | None:
        """That of any control variate."""
        return None if self.control is None else self.control.largest_miss

    @property
    def training(self) -> Training | None:
        """How its exercise rules were learned, if it follows any on its draws."""
        learned = self.exercise.on(self.simulation.level)
        return None if learned is None or self.engine.exact else learned.training

    @cached_property
    def plain(self) -> PlainPaths:
        """The engine of last resort."""
        if isinstance(self.engine, PlainPaths):
            return self.engine
        return PlainPaths(self.terms, self.simulation, self.like)

    def probe(self, draws: int) -> Tensor:
        """Return fixed normals `(draws, dim)`, as precise as the terms' own tensors allow."""
        like = self.like
        single = any(x.dtype == torch.float32 for x in self.snapshot.numbers.values())
        dtype = torch.promote_types(like.dtype, like.dtype if single else wide_dtype(like.device))
        return send(Stream(0, ()).normals(draws, self.simulation.dim, dtype=dtype), like.device)

    @cached_property
    @torch.no_grad()
    def last_prices(self) -> Tensor:
        """A few fixed draws of them on the host, `(draws, assets)`, which show their spread."""
        return fetch(self.simulation.simulate(self.terms, self.probe(_SPREAD_DRAWS))[:, -1])

    @property
    def log_deviation(self) -> float:
        """The standard deviation of the last log-price, in the mean over the assets."""
        prices = self.last_prices.clamp(min=1e-3 * self.last_prices.mean(0))
        return float(prices.log().std(0).mean().nan_to_num())

    def smoothed(self, factor: float = 1.0) -> "Plan":
        """Return it with the payoff's jumps smoothed over this `factor` times the usual width; or
        itself, if they cannot be."""
        times, able = self.simulation.times, self.terms.structure.can_be_smoothed
        if not (able and times and self.engine is self.plain and self.control is None):
            return self
        vol = (self.coarsest or self).log_deviation / times[-1] ** 0.5
        simulation = replace(self.simulation, width=factor * _SMOOTHING * vol)
        return replace(self, coarsest=self.coarsest or self)._on(self.terms, simulation)

    def rival(self) -> "Plan | None":
        """Return it under a model that differs by about the error of its fit, if that counts."""
        model = self.terms.law.rival()
        if not isinstance(model, Model) or not self.simulation.dates:
            return None
        return self._on(self.terms._replace(model=model, prepared={}), self.simulation)

    def admits(self, terms: Terms) -> bool:
        """Say whether bumped `terms` are valid, and have their dates in the same order."""
        try:
            if terms.today is None:
                copied(terms.option).validate_terms()
                copied(terms.model).validate_terms()
        except ValueError:
            return False
        return self.simulation.fits(terms)

    def _on(self, terms: Terms, simulation: Simulation) -> "Plan":
        """The engine keeps its kind where it can, as all levels must agree on taking draws."""
        if learned := self.exercise.on(simulation.level):
            filtration = learned.training.simulation.filtration
            simulation = replace(simulation, rules=learned.rules, filtration=filtration)
        if isinstance(engine := self.engine.refined(terms, simulation, self.like), str):
            engine = PlainPaths(terms, simulation, self.like)
        return replace(self, terms=terms, simulation=simulation, engine=engine)


def plans_of(snapshots: list[Snapshot]) -> list[Plan]:
    """Plan one option under several scenarios. Those that stand for continuous time get the same
    grids, or their draws would part at once."""
    refined, refinement = [x for x in snapshots if needs_refinement(x.terms)], None
    if refined:
        with torch.no_grad():
            refinement = Refinement([x.terms.bind({}) for x in refined], refined[0].like)
    return [Plan.of(x, refinement if x in refined else None) for x in snapshots]


def plan_of(option: Option, model: Model, like: Tensor) -> Plan:
    """Plan one option under one model, for a run on tensors like `like`."""
    return plans_of([Snapshot(option, model, like)])[0]


def _laid_on(terms: Terms, nodes: Nodes | None, like: Tensor) -> tuple[Terms, Simulation]:
    if nodes is not None:
        terms = terms._replace(option=terms.structure.on_nodes(nodes) or terms.option, prepared={})
    return terms, Simulation.of(terms, like.dtype, nodes if takes_steps(terms) else None)
