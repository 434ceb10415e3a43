"""The paths that an exercise rule is learned from."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchstrat.finance.numerics.regression import Rule, learn
from torchstrat.finance.options.base import Observed
from torchstrat.finance.simulation.shocks import Filtration
from torchstrat.finance.simulation.simulation import Simulation
from torchstrat.finance.simulation.terms import Terms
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
    """Learns the rule of any copy of the terms on the same `draws`, which are like `like`. It
    chooses on so many `dates`.

    With a `quarter`, from 0 to 3, it takes only that one of them.
    """

    simulation: Simulation
    seed: int
    budget: float
    like: Tensor
    dates: int
    quarter: int | None = None

    @property
    def draws(self) -> int:
        """A power of two of paths, within the `budget`."""
        budget, dates = self.budget, max(self.dates, 1)
        enough = max(budget * _USUAL_DATES / dates, _LEAST_DRAWS)
        return max(power_of_two(min(budget, enough, _MOST_NUMBERS // self.simulation.dim)), 2)

    @classmethod
    @torch.no_grad()
    def of(
        cls, terms: Terms, simulation: Simulation, seed: int, budget: float, like: Tensor
    ) -> "Training":
        """Return one whose simulation has a filtration, if the model needs that."""
        assert terms.exercise is not None
        dates = min(len(terms.exercise.exercise_places()), simulation.dates)
        training = cls(simulation, seed, budget, like, dates)
        if not simulation.dates or _can_restart(terms, simulation):
            return training
        prices, stream = partial(simulation.simulate, terms), Stream(seed, (*_STREAM, 5))
        filtration = Filtration.of(prices, training._normals(), stream)
        return training._replace(simulation=replace(simulation, filtration=filtration))

    @torch.no_grad()
    def rules(self, terms: Terms) -> list[Rule | None]:
        """Return a rule for each output. Where few paths reach the money, it is learned on paths
        that start there, as the value of waiting does not depend on where a path began."""
        assert terms.exercise is not None
        stream = Stream(self.seed, (*_STREAM, 4 if self.quarter is None else self.quarter))
        observed = self._observed(terms)
        rules = [learn(x, stream) for x in terms.exercise.opportunities(observed)[0]]
        for moved, outputs in self.far_starts(terms, observed.prices):
            paths = terms.exercise.opportunities(self._observed(moved))[0]
            for output in outputs:
                # A hedge that was fitted there would only add noise on the way from here.
                rule = learn(paths[output], stream)
                rules[output] = rule and rule._replace(hedge=0 * rule.hedge)
        return rules

    def far_starts(
        self, terms: Terms, prices: Tensor | None = None
    ) -> list[tuple[Terms, list[int]]]:
        """Return terms with other spots, each with the outputs that it brings into the money and
        that the training's `prices` seldom do."""
        if not self.simulation.dates or terms.traits.fitted or not terms.exercises_on_prices:
            return []
        spot = terms.model.spot
        prices = self._observed(terms).prices if prices is None else prices
        starts = _starts(terms, prices)
        return [(terms.with_spot((spot * cast(x, spot)).squeeze(0)), y) for x, y in starts]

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


class Learned(NamedTuple):
    """The `rules` for each output, and the `training` that gave them."""

    training: Training
    rules: list[Rule | None]


def _can_restart(terms: Terms, simulation: Simulation) -> bool:
    """Say whether paths can be started from any state on any date."""
    if terms.process is not None:
        return terms.traits.markov
    return terms.law.exact_carry(simulation.grid(terms)) is not None


def _starts(terms: Terms, prices: Tensor) -> list[tuple[Tensor, list[int]]]:
    """Return factors `(assets,)` on the spot, each with the rare outputs that it is the least move
    to bring into the money. `prices` is `(draws, dates, assets)`."""

    def shares(prices: Tensor) -> Tensor:
        paid = terms.exercise_value(prices.flatten(0, 1)).reshape(*prices.shape[:2], -1)
        return fetch((paid > 0).any(1).to(prices.dtype).mean(0))

    rare, starts = shares(prices) < _RARE, []
    if not rare.any():
        return []
    last, assets = prices[:_SEARCHED_DRAWS, -1:], prices.shape[2]
    deviations = fetch(last[:, 0].clamp(min=1e-30).log().std(0))
    axes = torch.eye(assets, dtype=torch.float64, device="cpu")[: _SEARCHED_ASSETS * (assets > 1)]
    directions = torch.cat([axes.new_ones(1, assets), 2 * axes - 1])
    for distance in _DISTANCES:
        for factors in (distance * deviations * torch.cat([directions, -directions])).exp():
            served = rare & (shares(last * cast(factors, last)) >= _OFTEN)
            starts += [(factors, served.nonzero()[:, 0].tolist())] * bool(served.any())
            rare &= ~served
    return starts
