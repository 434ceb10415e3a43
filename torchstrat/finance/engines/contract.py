"""An option and a model, frozen for one run, with the best engine for them."""

import copy
from collections.abc import Callable, Mapping
from functools import cached_property

import torch
from torch import Tensor, nn

from torchstrat.estimate import Estimate
from torchstrat.finance.engines.base import Engine
from torchstrat.finance.engines.cash_average import CashAverage
from torchstrat.finance.engines.conditional import OwnFormula
from torchstrat.finance.engines.duality import Gap
from torchstrat.finance.engines.formulas import GeometricFormula, ReflectionFormula
from torchstrat.finance.engines.free_boundary import FreeBoundary
from torchstrat.finance.engines.induction import BermudanMesh
from torchstrat.finance.engines.mesh import BarrierMesh, LookbackMesh
from torchstrat.finance.engines.pde import BarrierEquation
from torchstrat.finance.engines.plain import PlainPaths
from torchstrat.finance.engines.portfolio import Portfolio
from torchstrat.finance.engines.preintegration import Preintegration
from torchstrat.finance.engines.refinement import Refinement, takes_steps
from torchstrat.finance.engines.rules import Training
from torchstrat.finance.engines.simulation import Simulation
from torchstrat.finance.engines.terms import Terms
from torchstrat.finance.engines.vanilla import Vanillas, vanilla_engine
from torchstrat.finance.market.capabilities import implements, is_own_code, runs_own_code
from torchstrat.finance.market.dates import Schedule
from torchstrat.finance.market.numbers import copied
from torchstrat.finance.models.base import Model
from torchstrat.finance.models.protocols import Markov, traits_of
from torchstrat.finance.options.base import Option
from torchstrat.finance.options.protocols import ExercisedAnyTime, Smoothable, on_nodes
from torchstrat.finance.simulation.grid import TableSize
from torchstrat.finance.simulation.tabulated import table_size
from torchstrat.runtime.devices import CPU, cast, fetch, send
from torchstrat.runtime.precision import wide_dtype
from torchstrat.runtime.transforms import bare
from torchstrat.sampling.normals import Stream

_SPREAD_DRAWS = 256
_SMOOTHING = 0.03  # of the last log-price's deviation

# The best first. Each returns an engine, or None if it does not serve these terms.
ENGINES: list[Callable[[Terms, Simulation, Tensor], Engine | None]] = [
    GeometricFormula.of,
    ReflectionFormula.of,
    BarrierMesh.of,
    LookbackMesh.of,
    BermudanMesh.of,
    Preintegration.of,
    CashAverage.of,
    OwnFormula.of,
]


class Contract:
    """Works on copies of the tensors, so that later changes to the originals cannot reach it.

    The library's own numbers go to the host, where small algebra costs no launches. Those of a
    user's modules go to the run's device, like `like`.

    Args:
        hurried: Speed counts for more than the last digits, so a float32 network stays one.

    Attributes:
        originals: The float tensors, by dotted names such as `model.spot`.
        numbers: Their copies.
        shared: For a tensor that a user's option shares with the model, the model's name for it.
        training: How its exercise rule was learned, if it has one.
        lower_bound: A price that its own cannot be below.
        rule_gap: How far `(prices,)` the best exercise rule may lie above the learned one.
        refinement: Its time grids, if it stands for continuous time. It starts on the coarsest.
        known: Its control variate, if it has one, as a contract that needs no draws.
        surprise: The most `(prices,)` by which that was seen to miss the payoff on a path, if it
            was fitted to it.
        level: Which of those grids it is on.
    """

    def __init__(self, option: Option, model: Model, like: Tensor, hurried: bool = False) -> None:
        self.like, self.hurried = like, hurried
        self._as_given = tuple(f"model.{x}" for x in traits_of(model).any_dtype if hurried)
        self.training: Training | None = None
        self.lower_bound: Estimate | None = None
        self.rule_gap: Gap | None = None
        self.refinement: Refinement | None = None
        self.known: Contract | None = None
        self.surprise: Tensor | None = None
        self.level, self._levels = 0, dict[int, Contract]()
        self._coarsest: Contract | None = None
        self._table: TableSize | None = None
        self.originals: dict[str, Tensor] = {}
        self.numbers: dict[str, Tensor] = {}
        self.shared: dict[str, str] = {}
        self._in_model: dict[int, str] = {}
        self._own_prefixes: list[str] = []
        model = copied(model, self._copy, "model.", compiled=True)
        if traits_of(model).fitted:
            model.keep_fit()  # type: ignore[operator]
        self.terms = Terms(copied(option, self._copy, "option.", compiled=True), model, prepared={})
        if implements(option, ExercisedAnyTime) and implements(model, Markov):
            model.steps = None  # every time is one of its dates, and every date is on the grid

    @cached_property
    def simulation(self) -> Simulation:
        """The dates, laid on the model."""
        return Simulation(self.terms, dtype=self.like.dtype)

    @cached_property
    def engine(self) -> Engine:
        """The best one that serves."""
        if isinstance(self.terms.option, Vanillas):
            with torch.no_grad():
                return vanilla_engine(self.terms, self.like)
        arguments, coarsest = (self.terms, self.simulation), self._coarsest
        first: Engine | None
        with torch.no_grad():
            if coarsest is None:
                first = None if self.known else BarrierEquation.of(*arguments, self.like)
                first = first or FreeBoundary.of(*arguments, self.like)
            else:  # all levels must agree on whether they take draws
                first = coarsest.engine.refined(*arguments, self.level)
            others = ENGINES if self.surprise is None else []
            engines = (engine_of(*arguments, self.like) for engine_of in others)
            found = first or next(filter(None, engines), None) or self.plain
        if coarsest is not None:
            found.shape = coarsest.engine.shape
        return found

    @cached_property
    def plain(self) -> PlainPaths:
        """The engine of last resort."""
        return PlainPaths(self.terms, self.simulation, self.like)

    def refine(self, refinement: Refinement) -> None:
        """Stand for continuous time from now on."""
        self.refinement = refinement
        self._lay_on(0)
        if self.simulation.layout.refined:
            # A copy runs op by op, so that a compiled surface is not traced for this one call.
            equation, grid = self.bind({}).equation(), self.simulation.grid(self.terms)
            self._table = table_size(equation, grid, self.like)
            self.simulation.layout = self.simulation.layout._replace(table=self._table)

    def at(self, level: int) -> "Contract":
        """Return the contract on the grid of this `level`. On the same dates, it has the same
        exercise rule."""
        if self.refinement is None or not level:
            return self
        if level not in self._levels:
            found = self._levels[level] = copy.copy(self)
            vars(found)["_coarsest"] = self
            found._lay_on(level)
        found = self._levels[level]
        if not implements(self.terms.option, ExercisedAnyTime):
            found.training, found.simulation.rule = self.training, self.simulation.rule
        found.simulation.control = self.simulation.control
        return found

    def take_control(self, control: Portfolio, engine: Engine, surprise: Tensor | None) -> None:
        """From now on, sample the payoff less that of `control`, which `engine` prices. One that
        was fitted, and so has a `surprise`, is paid on plain paths."""
        known = copy.copy(self)
        vars(known).update(_levels={}, engine=engine)
        known.refinement = self.refinement if engine.stepwise else None
        self.known, self.surprise, self.simulation = known, surprise, copy.copy(self.simulation)
        self.simulation.control, self._levels = control, {}
        for name in ("engine", "plain"):
            vars(self).pop(name, None)

    def _lay_on(self, level: int) -> None:
        assert self.refinement is not None
        nodes, (option, model, *_) = self.refinement.nodes(level), self.terms
        self.level, self.terms = level, Terms(on_nodes(option, nodes) or option, model, prepared={})
        steps, table = nodes if takes_steps(self.terms) else None, self._table
        self.simulation = Simulation(
            self.terms, steps, table and table.on_level(level), self.like.dtype
        )
        for name in ("engine", "plain"):
            vars(self).pop(name, None)

    def bind(self, values: Mapping[str, Tensor], today: Tensor | None = None) -> Terms:
        """Return a copy of the terms with other `values`, by name, and `today` as in `Grid`."""

        def replace(name: str, owner: nn.Module, tensor: Tensor) -> Tensor:
            value = cast(values[name], tensor) if name in values else tensor
            if today is not None and isinstance(owner, Option) and name.endswith(".maturity"):
                return value - cast(today, value)
            return value

        option, model, *_ = self.terms
        if (
            today is not None
            or runs_own_code(option)
            or any(x.startswith("option.") for x in values)
        ):
            option = copied(option, replace, "option.")
        for module in option.modules() if today is not None else ():
            if isinstance(module, Schedule):
                module.today = today
        return Terms(option, copied(model, replace, "model."), today, prepared={})

    def probe(self, draws: int) -> Tensor:
        """Return fixed normals `(draws, dim)`, as precise as the contract's own tensors allow."""
        like = self.like
        single = any(x.dtype == torch.float32 for x in self.numbers.values())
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

    def smoothing_width(self) -> float:
        """Return the share of a price over which a payoff's jumps may be smoothed, or 0 if they
        may not."""
        if self.simulation.control is not None or not implements(self.terms.option, Smoothable):
            return 0.0
        return _SMOOTHING * (self._coarsest or self).log_deviation

    def admits(self, terms: Terms) -> bool:
        """Say whether bumped `terms` are valid, and have their dates in the same order."""
        try:
            for module in terms[: 2 if terms.today is None else 0]:
                copied(module).validate_terms()  # type: ignore[type-var, union-attr]
        except ValueError:
            return False
        return self.simulation.fits(terms)

    def _copy(self, name: str, owner: nn.Module, tensor: Tensor) -> Tensor:
        like, own = self.like, is_own_code(owner)
        if not tensor.is_floating_point():
            return bare(tensor).to(like.device if own else CPU, copy=True)
        if own:
            self._own_prefixes.append(name.rpartition(".")[0] + ".")
        if name.startswith("model."):
            self._in_model.setdefault(id(tensor), name)
        elif id(tensor) in self._in_model and name.startswith(tuple(self._own_prefixes)):
            self.shared[name] = self._in_model[id(tensor)]
        device, dtype = like.device if own else CPU, torch.float64
        if own:
            wide, least = (
                wide_dtype(device),
                torch.float32 if name.startswith(self._as_given) else like.dtype,
            )
            dtype = torch.promote_types(tensor.dtype, least) if wide == dtype else wide
        self.originals[name] = tensor
        self.numbers[name] = send(bare(tensor).clone(), device, dtype)
        return self.numbers[name]
