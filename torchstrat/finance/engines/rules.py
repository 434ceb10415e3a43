"""The paths that an exercise rule is learned from."""

from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchstrat.finance.engines.shocks import Filtration
from torchstrat.finance.engines.simulation import Simulation
from torchstrat.finance.engines.terms import Terms
from torchstrat.finance.market.capabilities import implements
from torchstrat.finance.market.numbers import copied
from torchstrat.finance.models.protocols import Forwards, Markov, traits_of
from torchstrat.finance.options.base import Observed
from torchstrat.finance.options.protocols import Learner
from torchstrat.runtime.devices import cast, fetch
from torchstrat.runtime.memory import power_of_two
from torchstrat.sampling.normals import Stream
from torchstrat.sampling.sobol import MAX_DIM, Sobol

USUAL_DRAWS = 2**15
_MOST_NUMBERS = 2**24  # in all the paths
_USUAL_DATES, _LEAST_DRAWS = 16, 2**12  # more dates have less noise between them, so need fewer
_STREAM = (1, 1, 1, 1)  # no estimator's key is so long
_RARE, _OFTEN = 0.03, 0.3  # shares of the paths that are in the money
_DISTANCES = range(1, 9)  # deviations by which the spot is moved in search of the money
_SEARCHED_DRAWS, _SEARCHED_ASSETS = 256, 8


class Training(NamedTuple):
    """Learns the rule of any copy of the terms on the same `draws`, which are like `like`.

    With a `quarter`, from 0 to 3, it takes only that one of them.
    """

    simulation: Simulation
    seed: int
    budget: float
    like: Tensor
    quarter: int | None = None

    @property
    def draws(self) -> int:
        """A power of two of paths, within the `budget`."""
        budget, dates = self.budget, max(self.simulation.dates, 1)
        enough = max(budget * _USUAL_DATES / dates, _LEAST_DRAWS)
        return max(power_of_two(min(budget, enough, _MOST_NUMBERS // self.simulation.dim)), 2)

    @torch.no_grad()
    def rule(self, terms: Terms) -> list[Any]:
        """Return a rule for each output. Where few paths reach the money, it is learned on paths
        that start there, as the value of waiting does not depend on where a path began."""
        simulation, option = self.simulation, terms.option
        assert implements(option, Learner)
        stream = Stream(self.seed, (*_STREAM, 4 if self.quarter is None else self.quarter))
        if (
            simulation.dates
            and simulation.filtration is None
            and not can_restart(terms, simulation)
        ):
            prices = partial(simulation.simulate, terms)
            simulation.filtration = Filtration.of(prices, self._normals(), stream)
        observed = self._observed(terms)
        rules = option.learn_rule(observed, stream, hedged=True)
        for moved, outputs in self.far_starts(terms, observed.prices):
            # A hedge that was fitted there would only add noise on the way from here.
            found = option.learn_rule(self._observed(moved), stream, hedged=False)
            for output in outputs:
                rules[output] = found[output]
        return rules

    def far_starts(
        self, terms: Terms, prices: Tensor | None = None
    ) -> list[tuple[Terms, list[int]]]:
        """Return terms with other spots, each with the outputs that it brings into the money and
        that the training's `prices` seldom do."""
        if not self.simulation.dates or traits_of(terms.model).fitted:
            return []
        found, spot = [], terms.model.spot
        prices = self._observed(terms).prices if prices is None else prices
        for factors, outputs in _starts(terms.option, prices):  # type: ignore[arg-type]
            start = (spot * cast(factors, spot)).squeeze(0)
            model = copied(terms.model, lambda name, _, x, new=start: new if name == "spot" else x)  # type: ignore[misc]
            found.append((terms._replace(model=model), outputs))
        return found

    def _observed(self, terms: Terms) -> Observed:
        paths = self.simulation.paths(terms, self._normals())  # a user's model may overwrite them
        return self.simulation.observe(terms, paths, self._normals())

    def _normals(self) -> Tensor:
        stream, dim, like = Stream(self.seed, _STREAM), self.simulation.dim, self.like
        if dim > MAX_DIM:
            normals = cast(stream.normals(self.draws, dim, dtype=like.dtype), like)
        else:
            sobol = Sobol(stream, 1, dim, self.draws, like.device, like.dtype)
            normals = sobol.normals(slice(None), 0, self.draws)[0]
        return normals if self.quarter is None or self.draws < 8 else normals.chunk(4)[self.quarter]


def can_restart(terms: Terms, simulation: Simulation) -> bool:
    """Say whether paths can be started from any state on any date."""
    model = terms.model
    if implements(model, Markov):
        return traits_of(terms.model).markov
    return implements(model, Forwards) and model.exact_carry(simulation.grid(terms)) is not None


def _starts(option: Learner, prices: Tensor) -> list[tuple[Tensor, list[int]]]:
    """Return factors `(assets,)` on the spot, each with the rare outputs that it is the least move
    to bring into the money. `prices` is `(draws, dates, assets)`."""

    def shares(prices: Tensor) -> Tensor:
        paid = option.exercise_value(prices.flatten(0, 1)).reshape(*prices.shape[:2], -1)
        return fetch((paid > 0).any(1).to(prices.dtype).mean(0))

    rare, found = shares(prices) < _RARE, []
    if not rare.any():
        return []
    last, assets = prices[:_SEARCHED_DRAWS, -1:], prices.shape[2]
    deviations = fetch(last[:, 0].clamp(min=1e-30).log().std(0))
    axes = torch.eye(assets, dtype=torch.float64, device="cpu")[: _SEARCHED_ASSETS * (assets > 1)]
    directions = torch.cat([axes.new_ones(1, assets), 2 * axes - 1])
    for distance in _DISTANCES:
        for factors in (distance * deviations * torch.cat([directions, -directions])).exp():
            served = rare & (shares(last * cast(factors, last)) >= _OFTEN)
            found += [(factors, served.nonzero()[:, 0].tolist())] * bool(served.any())
            rare &= ~served
    return found
