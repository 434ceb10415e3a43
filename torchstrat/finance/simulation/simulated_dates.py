"""Which dates are simulated, and where an option's own lie among them."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchstrat.finance.market.dates import joined, merge
from torchstrat.finance.market.grids import MovingNodes, Nodes
from torchstrat.finance.models.base import GriddedModel
from torchstrat.finance.models.process import has_short_rate
from torchstrat.finance.options.base import Option
from torchstrat.finance.options.structure import Structure, structure_of
from torchstrat.finance.simulation.terms import Terms, needed_times


def with_bridges(terms: Terms, nodes: Nodes | None) -> Callable[[Terms], Tensor]:
    """Return `all_times` with the further dates that make a path a string of Brownian bridges."""
    if not isinstance(terms.law, GriddedModel):
        raise ValueError(
            f"monitoring cannot be continuous under {type(terms.model).__name__}, which does not "
            "say how prices move between dates; give a count of dates"
        )
    if terms.model.assets > 1 and any(map(_needs_extreme, terms.option.modules())):
        raise ValueError(
            "a Lookback can be monitored continuously only where its asset is simulated alone, as "
            "it is in price and greeks under a built-in model; give a count of dates"
        )
    horizon = max(terms.option.times().tolist(), default=0.0)
    between = nodes and MovingNodes.of(needed_times(terms).tolist(), nodes)
    return partial(_bridged_times, between, horizon) if horizon else needed_times


def _needs_extreme(part: torch.nn.Module) -> bool:
    structure = structure_of(part) if isinstance(part, Option) else Structure()
    return structure.monitors_continuously() and structure.extreme_terms() is not None


def _bridged_times(between: MovingNodes | None, horizon: float, terms: Terms) -> Tensor:
    times, model = needed_times(terms), terms.model
    if between:
        return joined(times, between(times, terms.today))
    assert isinstance(model, GriddedModel)
    return joined(times, model.bridge_times(terms.option.times()[-1], terms.today, horizon))


def arranged(terms: Terms, all_times: Tensor) -> tuple[list[int], list[float], list[int]]:
    """Return the `kept`, the `times` and the `places` of a `Simulation`."""
    count, times = len(terms.option.times()), [0.0, *all_times.tolist()]
    kept, places = merge(times, preferred=range(1, count + 1))
    needed = len(needed_times(terms)) if has_short_rate(terms.model) else count
    kept = kept[1 : 1 + max(places[1 : needed + 1], default=0)]
    return [index - 1 for index in kept], [times[index] for index in kept], places[1 : count + 1]
