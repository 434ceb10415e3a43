"""How far a learned exercise rule can be from the best one, by a dual upper bound.

For any martingale M from 0, the best price is at most E max(payoff - M) over the dates (Rogers,
2002; Haugh and Kogan, 2004). M is here the martingale part of the learned value function, whose
conditional means come from inner paths one date long. Their noise only raises the bound.
"""

import torch
from torch import Tensor

from torchstrat.finance.engines.rules import Training
from torchstrat.finance.engines.simulation import Simulation
from torchstrat.finance.engines.terms import Terms
from torchstrat.finance.market.capabilities import implements
from torchstrat.finance.models.base import Model, discounts_of, layout_of, prices_of
from torchstrat.finance.models.protocols import Forwards, Markov, traits_of
from torchstrat.finance.options.base import Observed
from torchstrat.finance.options.exercise import Chances, Fit, decide
from torchstrat.finance.options.protocols import ExercisedAnyTime, Learner
from torchstrat.finance.simulation.euler import Euler
from torchstrat.finance.simulation.grid import Grid, Trajectory
from torchstrat.runtime.devices import cast, fetch
from torchstrat.runtime.memory import power_of_two
from torchstrat.runtime.precision import matmul
from torchstrat.sampling.normals import Stream
from torchstrat.sampling.sobol import MAX_DIM, Sobol

_STREAM = (1, 1, 1, 2)  # beside that of the rule


@torch.no_grad()
def duality_gap(training: Training, terms: Terms, rule: list[list[Fit]]) -> tuple[Tensor, int]:
    """Return the upper bound less the rule's price, `(outputs,)`, and the paths that it took."""
    simulation, like, (option, model, *_) = training.simulation, training.like, terms
    assert implements(option, Learner)
    inner = power_of_two(max(training.draws / 2, 1) ** 0.5)
    outer, stream = max(training.draws // inner - 1, 1), Stream(training.seed, _STREAM)
    grid = simulation.grid(terms)
    restarts = (_OfProcess if implements(model, Markov) else _OfReturns)(terms.model, grid, like)
    ratios = cast(
        discounts_of(terms.model, torch.nn.functional.pad(grid.times, (1, 0)), None), like
    )
    state, discount = restarts.initial.expand(outer, -1), like.new_ones(outer)
    martingale, excess, exercised = like.new_zeros(len(rule), outer), [], []
    for date, place in enumerate(simulation.places):
        if not place:  # to exercise today is a choice between two known numbers
            continue
        normals = _normals(stream, outer, inner, *restarts.normals_of(place), like)
        paths = restarts.follow(place, state.repeat_interleave(inner + 1, 0), normals)
        ratio = (
            ratios[place] / ratios[place - 1] if paths.discounts is None else paths.discounts[:, 0]
        )
        factors = (discount.repeat_interleave(inner + 1) * ratio).view(outer, -1)
        outputs = option.exercise_chances(Observed(paths.prices, ratios[:1], states=paths.states))[
            0
        ]
        found = [_values(fits[date:], x) for fits, x in zip(rule, outputs, strict=True)]
        values, worths, stops = (
            torch.stack(x).view(len(rule), outer, -1) for x in zip(*found, strict=True)
        )
        # The first path of each group goes on; the others give the conditional mean.
        martingale = martingale + (values * factors)[:, :, 0] - (values * factors)[:, :, 1:].mean(2)
        last = date == len(simulation.places) - 1
        paid = worths[:, :, 0].relu() * factors[:, 0] - martingale
        # No rule gains by exercising for nothing before the end (Broadie and Cao, 2008).
        excess.append(paid if last else paid.masked_fill(worths[:, :, 0] <= 0, -torch.inf))
        exercised.append(stops[:, :, 0])
        states = paths.prices if paths.states is None else paths.states
        state, discount = states[:: inner + 1, 0], factors[:, 0]
    table, first = (
        torch.stack(excess),
        torch.stack(exercised).to(like.dtype).argmax(0, keepdim=True),
    )
    bound = table.amax(0)
    if implements(terms.option, ExercisedAnyTime):
        # The gain from more dates halves as they double, so all later gains add up to the last.
        bound = 2 * bound - table[(len(table) - 1) % 2 :: 2].amax(0)
    return fetch((bound - table.gather(0, first)[0]).mean(1)), outer * (inner + 1)


def can_restart(terms: Terms, simulation: Simulation) -> bool:
    """Say whether paths can be started from any state on any date, as the bound needs."""
    model = terms.model
    if implements(model, Markov):
        return traits_of(terms.model).markov
    return implements(model, Forwards) and model.exact_carry(simulation.grid(terms)) is not None


class _OfProcess:
    """Follows a process up to the date `place`, from its states on the date before."""

    def __init__(self, model: Model, grid: Grid, like: Tensor) -> None:
        assert implements(model, Markov)
        self._scheme, self._steps = Euler(model.equation()), grid.layout.steps
        self._prepared, self.initial = (
            self._scheme.prepare(grid, like),
            model.equation().initial(like),
        )

    def normals_of(self, place: int) -> tuple[int, int]:
        """Return the steps, and the normals of each."""
        return self._steps[place - 1], self._scheme.process.factors

    def follow(self, place: int, start: Tensor, normals: Tensor) -> Trajectory:
        """Return the paths on that one date."""
        steps = self._prepared[sum(self._steps[: place - 1]) : sum(self._steps[:place])]
        return self._scheme.follow(steps, start, normals, (len(steps),), stateful=True)


class _OfReturns:
    """The same for a model whose returns are independent, and whose state is its prices."""

    def __init__(self, model: Model, grid: Grid, like: Tensor) -> None:
        self._model, self._times = model, torch.nn.functional.pad(grid.times, (1, 0))
        self.initial = cast(model.spot, like).reshape(1, -1)
        self._layout = layout_of(model, grid.times[:1].tolist())

    def normals_of(self, place: int) -> tuple[int, int]:
        return 1, self._layout.dim

    def follow(self, place: int, start: Tensor, normals: Tensor) -> Trajectory:
        today, end = self._times[place - 1], self._times[place, None]
        prices = prices_of(self._model, normals, Grid(end - today, self._layout, today))
        return Trajectory(prices * (start / self.initial)[:, None])


def _values(fits: list[Fit], paths: Chances) -> tuple[Tensor, Tensor, Tensor]:
    """Return the learned value on the one date of `paths`, the payoff, and where to exercise."""
    worth = paths.worth[:, 0]
    if not fits:
        return worth.relu(), worth, torch.ones_like(worth, dtype=torch.bool)
    features, stops = decide(fits[0], paths, 0)
    return matmul(features, cast(fits[0].waiting, worth)).maximum(worth).relu(), worth, stops


def _normals(
    stream: Stream, outer: int, inner: int, steps: int, factors: int, like: Tensor
) -> Tensor:
    """Return `outer` groups, each of one plain draw and then `inner` Sobol points whose first
    coordinates are the sums over the steps."""
    dim = steps * factors
    plain = cast(stream.normals(outer, 1 + inner * (dim > MAX_DIM), dim, dtype=like.dtype), like)
    if dim > MAX_DIM:
        return plain.flatten(0, 1)
    net = Sobol(stream, outer, dim, inner, like.device, like.dtype).normals(slice(None), 0, inner)
    net = net.view(outer, inner, steps, factors)
    if steps > 1:  # a reflection takes the first step's axis to the diagonal
        axis = net.new_full((steps, 1), -(steps**-0.5))
        axis[0] += 1
        net = net - axis * ((net * axis).sum(2, keepdim=True) * (2 / axis.square().sum()))
    return torch.cat([plain, net.flatten(2)], 1).flatten(0, 1)
