"""How normals become paths, and then an option's payments."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstrat.finance.market.dates import intervals, select
from torchstrat.finance.market.grids import Nodes
from torchstrat.finance.market.own_code import runs_own_code
from torchstrat.finance.models.base import GriddedModel, layout_of, prices_of, prices_today
from torchstrat.finance.models.process import has_short_rate
from torchstrat.finance.numerics.regression import Rule
from torchstrat.finance.options.base import Discounting, Levels, Observed, Payments, per_row
from torchstrat.finance.options.structure import (
    final_discount,
    payments_of,
    pays_once,
)
from torchstrat.finance.schemes.gaussian import GaussianLogReturns, LikelihoodRatio
from torchstrat.finance.schemes.grid import Bridges, Grid, Layout, TableSize, Trajectory
from torchstrat.finance.schemes.tabulated import Tabulated
from torchstrat.finance.simulation.brownian_bridge import extreme, touch
from torchstrat.finance.simulation.portfolio import Portfolio
from torchstrat.finance.simulation.shocks import Filtration, known_shocks
from torchstrat.finance.simulation.simulated_dates import arranged, with_bridges
from torchstrat.finance.simulation.terms import Terms, needed_times
from torchstrat.runtime import checks
from torchstrat.runtime.devices import cast, fetch, send
from torchstrat.runtime.operations import smooth_op
from torchstrat.runtime.transforms import all_rows

MOST_PRICES = 2**24  # dates × assets in one path


@dataclass(frozen=True, eq=False)
class Simulation:
    """What depends only on the order of the dates, and so serves any copy of the terms.

    Attributes:
        all_times: Gives the option's times for any terms, and then those that the model adds.
        kept: Which of them are simulated; and `times`, their present values.
        places: Where each of the option's dates lies: 0 is today, and the model simulates the rest.
        dtype: As in `Grid`.
        bridged: The option watches what happens between the dates.
        outlined: The paths are just prices, and their scheme has an outline of them.
        one_dimensional: They are those of one asset, whose coefficients depend on nothing else.
        level: How often the time steps have been halved.
        rules: What an option with early exercise has learned, for each output.
        filtration: The dates of the normals, if those rules need them.
        control: A portfolio whose payments are taken off the option's.
        width: That over which the payoff's jumps are smoothed, or 0.
    """

    all_times: Callable[[Terms], Tensor]
    kept: list[int]
    times: list[float]
    places: list[int]
    layout: Layout
    dtype: torch.dtype
    bridged: bool
    outlined: bool
    one_dimensional: bool
    level: int = 0
    rules: list[Rule | None] | None = None
    filtration: Filtration | None = None
    control: Portfolio | None = None
    width: float = 0.0

    @classmethod
    def of(
        cls, terms: Terms, dtype: torch.dtype = torch.float32, nodes: Nodes | None = None
    ) -> "Simulation":
        """Lay out the dates. Any `nodes` stand for continuous time, in place of a model's steps."""
        model, process = terms.model, terms.process
        count = len(terms.option.times()) * model.assets
        checks.count("dates × assets", count, least=0, most=MOST_PRICES)
        bridged = terms.structure.monitors_continuously()
        all_times = with_bridges(terms, nodes) if bridged else needed_times
        kept, times, places = arranged(terms, all_times(terms))
        if nodes is not None and process is not None:
            layout = process.path_layout(times, Nodes(tuple(times)) if bridged else nodes)
        else:
            layout = layout_of(model, times) if times else Layout(1)
        outlined = alone = False
        if times and not bridged and terms.exercise is None and process is not None:
            outlined = process.path_scheme().has_outline()
            alone = process.equation().is_one_dimensional()
        return cls(all_times, kept, times, places, layout, dtype, bridged, outlined, alone)

    @property
    def dates(self) -> int:
        """The number of simulated dates."""
        return len(self.times)

    @property
    def dim(self) -> int:
        """The number of normals. With bridges, one comes before the model's."""
        return self.layout.dim + self.bridged

    @property
    def passive(self) -> int:
        """How many of the last normals are coins."""
        return self.layout.passive

    @property
    def stepped(self) -> bool:
        """Whether the model takes time steps."""
        return self.layout.nodes is not None

    def with_table(self, table: TableSize | None) -> "Simulation":
        """Return it with its steps tabulated."""
        return replace(self, layout=self.layout._replace(table=table))

    def fits(self, terms: Terms) -> bool:
        """Say whether the dates of `terms`, and the model's own, come in the same order."""
        kept, times, places = arranged(terms, self.all_times(terms))
        if (places, kept) != (self.places, self.kept):
            return False
        if self.layout.nodes is not None and self.layout.nodes.knots:
            return bool((intervals(self.grid(terms).step_times()) > 0).all())
        if not self.layout.order:
            return True
        today = 0.0 if terms.today is None else terms.today.item()
        return layout_of(terms.model, [x + today for x in times]) == self.layout

    def grid(self, terms: Terms) -> Grid:
        """Return the simulated dates."""
        times = select(self.all_times(terms), 0, self.kept)
        layout = self.layout._replace(table=None) if terms.watched else self.layout
        prepared = self._prepared(terms)
        extras = terms.today, terms.scores, terms.memo, prepared, self.dtype, terms.price_only
        return Grid(times, layout, *extras, terms.tables)

    def normal_times(self, terms: Terms) -> list[tuple[int, float]] | None:
        """Return each normal's Brownian motion and the end of its increment, if that is known."""
        model, times, layout = terms.model, self.times, self.layout
        if isinstance(model, GriddedModel):
            steps = layout.nodes and self.grid(terms).step_times().tolist()
            pairs = model.normal_times(times, steps or times)
        else:
            pairs = [(factor, time) for time in times for factor in range(layout.dim // len(times))]
        return [(-1, 1.0)] * self.bridged + pairs if len(pairs) == layout.dim else None

    def log_returns(self, terms: Terms) -> GaussianLogReturns | None:
        """Return the model's log-returns on these dates, if they are Gaussian."""
        prepared = self._prepared(terms)
        prepared, key = {} if prepared is None else prepared, torch.is_grad_enabled()
        if self.dates and key not in prepared:
            prepared[key] = terms.law.gaussian_log_returns(self.grid(terms))
        return prepared.get(key)

    @torch.no_grad()
    def tables(self, terms: Terms, like: Tensor) -> list[Tensor] | None:
        """Return those of the steps, if they are tabulated, for a run on tensors like `like`."""
        if self.layout.table is None:
            return None
        return Tabulated(terms.equation().local()).laws(self.grid(terms), like).parts

    def simulate(self, terms: Terms, normals: Tensor) -> Tensor:
        """Return the prices `(draws, self.dates, assets)`."""
        if not self.dates:
            return normals.new_empty(len(normals), 0, terms.model.assets)
        return prices_of(terms.model, self._of_model(normals), self.grid(terms))

    def on_option_dates(self, prices: Tensor, spot: Tensor) -> Tensor:
        """Return the simulated `prices` on the option's dates, with today's `spot` among them."""
        if 0 not in self.places:
            return select(prices, 1, [place - 1 for place in self.places])
        today = cast(spot, prices).expand(len(prices), 1, prices.shape[2])
        return select(torch.cat([today, prices], 1), 1, self.places)

    def value(self, terms: Terms, normals: Tensor, still: bool = False) -> Tensor:
        """Return the discounted payments, `(draws,)` or `(draws, outputs)`.

        If `still`, no gradient flows through the simulated prices.
        """
        paid = self.pay(terms, self.paths(terms, normals, still), normals)
        return self.weighted(terms, normals, paid)

    def paths(self, terms: Terms, normals: Tensor, still: bool = False) -> Trajectory:
        """Return the simulated prices, with whatever else the option needs of the paths."""
        law, stateful = terms.law, self.stepped and terms.exercise is not None
        extras = self.bridged or stateful or has_short_rate(terms.model)
        if not (extras and self.dates and isinstance(law, GriddedModel)):
            with torch.set_grad_enabled(torch.is_grad_enabled() and not still):
                return Trajectory(self.simulate(terms, normals))
        paths = law.trajectory(self._of_model(normals), self.grid(terms), self.bridged, stateful)
        return paths._replace(prices=paths.prices.detach()) if still else paths

    def outline(self, terms: Terms, normals: Tensor) -> Trajectory:
        """Return `outlined` paths, for code that only watches which ops are used."""
        assert terms.process is not None
        return Trajectory(terms.process.path_scheme().outline(normals, self.grid(terms)))

    def pay(self, terms: Terms, paths: Trajectory, normals: Tensor | None = None) -> Tensor:
        """Return the discounted payments of the simulated `paths`. Under continuous monitoring,
        the first of the `normals` places a touch between two dates, or gives the extreme."""
        option, model = terms.option, terms.model
        narrow = paths.prices.dtype.itemsize < self.dtype.itemsize
        if narrow and (self.control is not None or runs_own_code(option)):
            paths = paths._replace(prices=paths.prices.to(self.dtype))
        prices, discount = paths.prices, final_discount(option, self._discounting(terms, paths))
        if self.width:
            paid = terms.structure.smooth_value(self.observe(terms, paths), self.width)
        elif pays_once(option):
            paid = Payments(option(self.on_option_dates(prices, prices_today(model)))).total(
                discount
            )
        else:
            paid = payments_of(option, self.observe(terms, paths, normals)).total(discount)
        # A comparison would hide the NaN of a bad path.
        if self.stepped and (not prices.is_cpu or all_rows(prices) is not prices):
            paid = paid + per_row(_nan_or_zero(prices), paid)
        if self.control is None:
            return paid
        hedge = self.control.paid(prices_today(model), prices[:, :, 0])
        return paid - discount * hedge.view_as(paid)

    def observe(self, terms: Terms, paths: Trajectory, normals: Tensor | None = None) -> Observed:
        """Return what the simulated `paths` show on the option's dates."""
        prices, grid, spot = paths.prices, self.grid(terms), prices_today(terms.model)
        times, discounting = pad(grid.times, (1, 0)), self._discounting(terms, paths)
        discounts = (
            discounting(times)
            if paths.discounts is None
            else pad(paths.discounts, (1, 0), value=1.0)
        )
        touches = states = shocks = extremes = None
        if self.bridged:
            bridges = paths.bridges or (_no_bridges(prices),) * prices.shape[2]
            timing = prices.new_ones(len(prices), 1) if normals is None else normals[:, :1]
            bridges = tuple(x._replace(prices=prices[:, :, i, None]) for i, x in enumerate(bridges))
            extremes, spots = partial(extreme, bridges[0], spot, timing), spot.expand(len(bridges))

            def touches(levels: Levels, asset: int, paid: Discounting | None) -> Any:
                factors = discounting.delayed(paid.lag if paid else None)(times)
                own = bridges[asset], spots[asset], factors, timing, self.places
                return touch(*own, levels, paid is not None)

        if terms.exercise is not None and self.dates:
            shocks = known_shocks(terms.model, grid, paths)
            if shocks is None and self.filtration is not None and normals is not None:
                shocks = self.filtration.shocks(normals)
            shocks = shocks if shocks is None else self.on_option_dates(shocks, spot.new_zeros(1))
        if paths.states is not None:  # today's are constants, which no rule looks at
            states = self.on_option_dates(paths.states, spot.new_zeros(1))
        prices, discounts = self.on_option_dates(prices, spot), select(discounts, -1, self.places)
        rules = terms.rules or self.rules
        return Observed(prices, discounts, discounting, touches, extremes, 0, rules, states, shocks)

    def weighted(self, terms: Terms, normals: Tensor, values: Tensor) -> Tensor:
        """Let `values` carry the derivatives in numbers that only change a path's chance."""
        ratio = self.probability_ratio(terms, normals)
        return values if ratio is None else values * per_row(ratio, values)

    def probability_ratio(self, terms: Terms, normals: Tensor) -> Tensor | None:
        """Return ones `(draws,)` that carry those derivatives, if there are any."""
        if not (torch.is_grad_enabled() and self.dates):
            return None
        return terms.law.probability_ratio(self._of_model(normals), self.grid(terms))

    def likelihood_ratio(self, terms: Terms, normals: Tensor) -> LikelihoodRatio:
        """Hold the paths still, under a model that has a density."""
        moved, log_ratio = terms.law.likelihood_ratio(self._of_model(normals), self.grid(terms))
        moved = torch.cat([normals[:, :1], moved], 1) if self.bridged else moved
        return LikelihoodRatio(moved, log_ratio)

    def _discounting(self, terms: Terms, paths: Trajectory) -> Discounting:
        """Under a short rate, the times of all the payments are among the simulated dates."""
        if paths.discounts is None:
            return terms.discounting(paths.prices)
        dates, table = fetch(self.grid(terms).times), pad(paths.discounts, (1, 0), value=1.0)

        def curve(times: Tensor) -> Tensor:
            nearest = (fetch(times)[:, None] - pad(dates, (1, 0))).detach().abs().argmin(1)
            return table.index_select(1, send(nearest, table.device))

        return Discounting(curve)

    def _of_model(self, normals: Tensor) -> Tensor:
        return normals[:, 1:] if self.bridged else normals

    def _prepared(self, terms: Terms) -> dict[Any, Any] | None:
        key = self.dim, terms.option, terms.model
        return None if terms.prepared is None else terms.prepared.setdefault(key, {})


@smooth_op
def _nan_or_zero(prices: Tensor) -> Tensor:
    return prices[:, -1, 0].detach().clamp(0, 0)


def _no_bridges(prices: Tensor) -> Bridges:
    return Bridges(prices, prices[:, :, 0], prices[:, :, 0])
