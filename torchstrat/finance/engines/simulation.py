"""Plain paths: how an option's dates are laid on a model, and how normals become payments."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchstrat.finance.engines.brownian_bridge import extreme, touch
from torchstrat.finance.engines.portfolio import Portfolio
from torchstrat.finance.engines.shocks import Filtration, known_shocks
from torchstrat.finance.engines.terms import Terms, has_short_rate, needed_times
from torchstrat.finance.market.capabilities import implements, runs_own_code, smooth_op
from torchstrat.finance.market.dates import intervals, joined, merge, select
from torchstrat.finance.market.grids import MovingNodes, Nodes
from torchstrat.finance.models.base import (
    GriddedModel,
    discounts_of,
    layout_of,
    prices_of,
    prices_today,
)
from torchstrat.finance.models.protocols import Bridged, Lognormal, Markov, Reweighted
from torchstrat.finance.options.base import Observed, payments_of, pays_once
from torchstrat.finance.options.protocols import Learner, Smoothable, monitors_continuously
from torchstrat.finance.simulation.gaussian import GaussianLogReturns, LikelihoodRatio
from torchstrat.finance.simulation.grid import Bridges, Grid, Layout, TableSize, Trajectory
from torchstrat.finance.simulation.log_prices import LogEuler
from torchstrat.runtime import checks
from torchstrat.runtime.devices import cast

MOST_PRICES = 2**24  # dates × assets in one path


class Simulation:
    """What depends only on the order of the dates, and so serves any copy of the terms.

    Args:
        nodes: The time steps, if they stand for continuous time. By default, the model's own.
        table: Where those steps are tabulated, if they are.
        dtype: As in `Grid`.

    Attributes:
        places: Where each of the option's dates lies: 0 is today, and the model simulates the rest.
        dates: How many are simulated.
        stepped: The model is a process, and takes time steps.
        local: The paths are just prices, whose coefficients each depend on time and on that price.
        one_dimensional: They are also those of one asset.
        dim, passive: As for `Payoff`.
        rule: What a `Learner` has learned.
        filtration: The dates of the normals, if that needs them.
        control: A portfolio whose payments are taken off the option's.
    """

    def __init__(
        self,
        terms: Terms,
        nodes: Nodes | None = None,
        table: TableSize | None = None,
        dtype: torch.dtype = torch.float32,
    ) -> None:
        (option, model, *_), self.dtype = terms, dtype
        own = option.times().tolist()
        checks.count("dates × assets", len(own) * model.assets, least=0, most=MOST_PRICES)
        self.bridged, self._horizon = monitors_continuously(option), max(own, default=0.0)
        steps = implements(model, Markov)
        if self.bridged and not (steps or implements(model, Bridged)):
            raise ValueError(
                f"monitoring cannot be continuous under {type(model).__name__}, which does not say "
                "how prices move between dates; give a count of dates"
            )
        self._stateful, self._between = steps and implements(option, Learner), None
        if nodes is not None and self.bridged:
            self._between = MovingNodes.of(needed_times(terms).tolist(), nodes)
        self.places, self._kept, self.times = self._arranged(terms)
        self.dates = len(self.times)
        if nodes is not None and steps:
            nodes = Nodes(tuple(self.times)) if self.bridged else nodes
            self.layout = model.path_layout(self.times, nodes)._replace(table=table)  # type: ignore[operator]
        else:
            self.layout = layout_of(model, self.times) if self.dates else Layout(1)
        # Under a continuous barrier, one more normal comes before the model's.
        self.dim, self.passive = self.layout.dim + self.bridged, self.layout.passive
        self.stepped = self.layout.nodes is not None
        plain = bool(self.dates and not (self.bridged or self._stateful))
        self.local = plain and implements(model, Markov) and model.equation().is_local()
        self.one_dimensional = self.local and model.assets == 1
        self.rule: Any = None
        self.filtration: Filtration | None = None
        self.control: Portfolio | None = None
        self._log_returns: tuple[Terms, GaussianLogReturns | None] | None = None

    def fits(self, terms: Terms) -> bool:
        """Say whether the dates of `terms`, and the model's own, come in the same order."""
        places, kept, times = self._arranged(terms)
        if (places, kept) != (self.places, self._kept):
            return False
        if self.layout.nodes is not None and self.layout.nodes.knots:
            return bool((intervals(self.grid(terms).step_times()) > 0).all())
        if not self.layout.order:
            return True
        today = 0.0 if terms.today is None else terms.today.item()
        return layout_of(terms.model, [x + today for x in times]) == self.layout

    def grid(self, terms: Terms) -> Grid:
        """Return the simulated dates."""
        times = select(self._all_times(terms), 0, self._kept)
        layout, prepared = self.layout._replace(table=None) if terms.watched else self.layout, None
        if terms.prepared is not None:
            prepared = terms.prepared.setdefault((self, terms.option, terms.model), {})
        extras = terms.today, terms.scores, terms.memo, prepared, self.dtype, terms.price_only
        return Grid(times, layout, *extras)

    def normal_times(self, terms: Terms) -> list[tuple[int, float]] | None:
        """Return each normal's Brownian motion and the end of its increment, if that is known."""
        model, times, layout = terms.model, self.times, self.layout
        if isinstance(model, GriddedModel):
            steps = layout.nodes and self.grid(terms).step_times().tolist()
            found = model.normal_times(times, steps or times)
        else:
            found = [(factor, time) for time in times for factor in range(layout.dim // len(times))]
        return [(-1, 1.0)] * self.bridged + found if len(found) == layout.dim else None

    def log_returns(self, terms: Terms) -> GaussianLogReturns | None:
        """Return the model's log-returns on these dates, if they are Gaussian. `terms` must be a
        copy that never changes, as the last result is kept."""
        if self._log_returns is None or self._log_returns[0] is not terms:
            model, log_returns = terms.model, None
            if self.dates and implements(model, Lognormal):
                log_returns = model.gaussian_log_returns(self.grid(terms))
            self._log_returns = terms, log_returns
        return self._log_returns[1]

    def simulate(self, terms: Terms, normals: Tensor) -> Tensor:
        """Return the prices `(draws, self.dates, assets)`."""
        if not self.dates:
            return normals.new_empty(len(normals), 0, terms.model.assets)
        return prices_of(terms.model, self._own(normals), self.grid(terms))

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
        model, own = terms.model, self._own(normals)
        extras = self.bridged or self._stateful or has_short_rate(model)
        if not (extras and self.dates):
            with torch.set_grad_enabled(torch.is_grad_enabled() and not still):
                return Trajectory(self.simulate(terms, normals))
        if implements(model, Markov):
            found = model.trajectory(own, self.grid(terms), self.bridged, self._stateful)
        else:
            assert implements(model, Bridged)
            bridges = model.bridge_paths(own, self.grid(terms))
            found = Trajectory(bridges.prices, bridges)
        return found._replace(prices=found.prices.detach()) if still else found

    def outline(self, terms: Terms, normals: Tensor) -> Trajectory:
        """Return `local` paths, for code that only watches which ops are used."""
        return Trajectory(LogEuler(terms.equation()).outline(normals, self.grid(terms)))

    def pay(self, terms: Terms, paths: Trajectory, normals: Tensor | None = None) -> Tensor:
        """Return the discounted payments of the simulated `paths`. Under continuous monitoring,
        the first of the `normals` places a touch between two dates, or gives the extreme."""
        option, model, *_ = terms
        narrow = paths.prices.dtype.itemsize < self.dtype.itemsize
        if narrow and (self.control is not None or runs_own_code(option)):
            paths = paths._replace(prices=paths.prices.to(self.dtype))
        prices = paths.prices
        if paths.discounts is None:
            discount = cast(terms.discount(), prices)
        else:
            discount = paths.discounts[:, -1]
        if pays_once(option):
            final, dated = option(self.on_option_dates(prices, prices_today(model))), None
        else:
            final, dated = payments_of(option, self.observe(terms, paths, normals))
        if final is None:
            assert dated is not None
            paid = dated.sum(1)
        else:
            final = final * (per_row(discount, final) if discount.ndim else discount)
            paid = final if dated is None else final + per_row(dated.sum(1), final)
        if self.stepped and not prices.is_cpu:  # a comparison would hide the NaN of a bad path
            paid = paid + per_row(_nan_or_zero(prices), paid)
        if self.control is None:
            return paid
        hedge = self.control.paid(prices_today(model), prices[:, :, 0])
        return paid - discount * hedge.view_as(paid)

    def pay_smoothly(
        self, terms: Terms, paths: Trajectory, width: float, kinks: bool = False
    ) -> Tensor:
        """Return the discounted payments `(draws,)` of an option that is `Smoothable`."""
        assert implements(terms.option, Smoothable)
        seen = self.observe(terms, paths)
        return (terms.option.smooth_cash_flows(seen.prices, width, kinks) * seen.discounts).sum(1)

    def observe(self, terms: Terms, paths: Trajectory, normals: Tensor | None = None) -> Observed:
        """Return what the simulated `paths` show on the option's dates."""
        (option, model, today, *_), prices = terms, paths.prices
        grid, spot = self.grid(terms), prices_today(model)
        times = torch.nn.functional.pad(grid.times, (1, 0))
        if paths.discounts is None:
            discounts = cast(discounts_of(model, times, today), prices)
        else:
            discounts = torch.nn.functional.pad(paths.discounts, (1, 0), value=1.0)
        touches = states = shocks = extremes = None
        if self.bridged:
            bridges = (paths.bridges or _no_bridges(prices))._replace(prices=prices)
            timing = prices.new_ones(len(prices), 1) if normals is None else normals[:, :1]
            touches = partial(touch, bridges, spot, discounts, timing, self.places)
            extremes = partial(extreme, bridges, spot, timing)
        if implements(option, Learner) and self.dates:
            shocks = self._shocks(terms, paths, normals)
            shocks = shocks if shocks is None else self.on_option_dates(shocks, spot.new_zeros(1))
        if paths.states is not None:  # today's are constants, which no rule looks at
            states = self.on_option_dates(paths.states, spot.new_zeros(1))
        return Observed(
            self.on_option_dates(prices, spot),
            select(discounts, -1, self.places),
            touches,
            self.rule if terms.rule is None else terms.rule,
            states,
            shocks,
            extremes,
        )

    def weighted(self, terms: Terms, normals: Tensor, values: Tensor) -> Tensor:
        """Let `values` carry the derivatives in numbers that only change a path's chance."""
        ratio = self.probability_ratio(terms, normals)
        return values if ratio is None else values * per_row(ratio, values)

    def probability_ratio(self, terms: Terms, normals: Tensor) -> Tensor | None:
        """Return ones `(draws,)` that carry those derivatives, if there are any."""
        model = terms.model
        if not (torch.is_grad_enabled() and self.dates and implements(model, Reweighted)):
            return None
        return model.probability_ratio(self._own(normals), self.grid(terms))

    def likelihood_ratio(self, terms: Terms, normals: Tensor) -> LikelihoodRatio:
        """Hold the paths still, under a model that has a density."""
        found = terms.model.likelihood_ratio(self._own(normals), self.grid(terms))  # type: ignore[operator]
        return (
            found._replace(normals=torch.cat([normals[:, :1], found.normals], 1))
            if self.bridged
            else found
        )

    def _shocks(self, terms: Terms, paths: Trajectory, normals: Tensor | None) -> Tensor | None:
        found = known_shocks(terms.model, self.grid(terms), paths)
        if found is None and self.filtration is not None and normals is not None:
            return self.filtration.shocks(normals)
        return found

    def _arranged(self, terms: Terms) -> tuple[list[int], list[int], list[float]]:
        """Return the `places`, which of all the times are simulated, and those times."""
        count, times = len(terms.option.times()), [0.0, *self._all_times(terms).tolist()]
        kept, places = merge(times, preferred=range(1, count + 1))
        last = max(places[1 : count + 1 + has_short_rate(terms.model)], default=0)
        places, kept = places[1 : count + 1], kept[1 : last + 1]
        return places, [index - 1 for index in kept], [times[index] for index in kept]

    def _own(self, normals: Tensor) -> Tensor:
        return normals[:, 1:] if self.bridged else normals

    def _all_times(self, terms: Terms) -> Tensor:
        (option, model, today, *_), times = terms, needed_times(terms)
        if self._between is not None:
            return joined(times, self._between(times, today))
        if not (self.bridged and self._horizon):
            return times
        return joined(times, model.bridge_times(option.times()[-1], today, self._horizon))  # type: ignore[operator]


def per_row(column: Tensor, values: Tensor) -> Tensor:
    """Return `column` `(draws,)` shaped to go with `values`."""
    return column[:, None] if values.ndim > column.ndim else column


@smooth_op
def _nan_or_zero(prices: Tensor) -> Tensor:
    return prices[:, -1, 0].detach().clamp(0, 0)


def _no_bridges(prices: Tensor) -> Bridges:
    return Bridges(prices, prices[:, :, 0], prices[:, :, 0])
