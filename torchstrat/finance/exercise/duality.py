"""How far a learned exercise rule can be from the best one, by a dual upper bound.

For any martingale M from 0, the best price is at most E max(payoff - M) over the dates (Rogers,
2002; Haugh and Kogan, 2004). M is here the martingale part of the learned value function, whose
conditional means come from inner paths one date long. Their noise only raises the bound.
"""

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchstrat.finance.exercise.training import Training
from torchstrat.finance.models.base import discounts_of, layout_of, prices_of, prices_today
from torchstrat.finance.numerics.regression import Opportunities, Rule, exercises
from torchstrat.finance.options.base import Observed
from torchstrat.finance.schemes.euler import Euler
from torchstrat.finance.schemes.grid import Grid, Trajectory
from torchstrat.finance.simulation.simulation import Simulation
from torchstrat.finance.simulation.terms import Terms
from torchstrat.runtime.devices import cast, fetch, send
from torchstrat.runtime.memory import power_of_two
from torchstrat.sampling.normals import Stream
from torchstrat.sampling.sobol import MAX_DIM, Sobol

_STREAM = (1, 1, 1, 2)  # beside that of the rule

Normals = Callable[[int, int], Tensor]  # steps and factors, to the normals of all the groups


class Gap(NamedTuple):
    """How far the best rule's price may lie above a learned rule's. Tensors are `(outputs,)`.

    Attributes:
        value, stderr: The upper bound less the rule's price, and the error of that.
        share: The same over the price. It stands for an output that few paths bring into the money.
        at_once: The share of the paths that the rule exercises on its first date.
        draws: Those that it took.
    """

    value: Tensor
    stderr: Tensor
    share: Tensor
    at_once: Tensor
    draws: int


@torch.no_grad()
def duality_gap(training: Training, terms: Terms, rules: list[Rule | None], draws: float) -> Gap:
    """Measure the gap of each output's rule, on about so many `draws`. A rule that was learned from
    another spot is also judged from there."""
    starts = training.far_starts(terms)
    measure = partial(_measured, training, rules=rules, draws=draws / (1 + len(starts)))
    gap = measure(terms)
    shares = torch.zeros_like(gap.share)
    for moved, outputs in starts:
        shares[outputs] = measure(moved).share[outputs]
    return gap._replace(share=shares, draws=gap.draws * (1 + len(starts)))


def _measured(training: Training, terms: Terms, rules: list[Rule | None], draws: float) -> Gap:
    simulation, like, model = training.simulation, training.like, terms.model
    assert terms.exercise is not None
    inner = max(power_of_two((draws / 4) ** 0.5 + 1), 2)
    outer, stream = max(int(draws) // (inner + 1), 2), Stream(training.seed, _STREAM)
    kind = _OfReturns if terms.process is None else _OfProcess
    restarts = (kind if simulation.filtration is None else _OfNormals)(terms, simulation, like)
    times = torch.nn.functional.pad(simulation.grid(terms).times, (1, 0))
    discounts = cast(discounts_of(terms.model, times, None), like)
    martingale, excess, exercised, shares = like.new_zeros(len(rules), outer), [], [], []
    groups = restarts.groups(partial(_normals, stream, outer, inner, like=like), outer, inner + 1)
    if 0 in simulation.places:
        today = cast(prices_today(terms.model), like).expand(outer * (inner + 1), 1, model.assets)
        groups = itertools.chain([Trajectory(today)], groups)
    for date, (place, paths) in enumerate(zip(simulation.places, groups, strict=False)):
        factors = discounts[place] if paths.discounts is None else paths.discounts.view(outer, -1)
        seen = Observed(paths.prices, discounts[:1], states=paths.states)
        pairs = zip(rules, terms.exercise.opportunities(seen)[0], strict=True)
        columns = zip(*(_values(rule, date, x) for rule, x in pairs), strict=True)
        values, worths, stops = (torch.stack(x).view(len(rules), outer, -1) for x in columns)
        values, worths = values * factors, (worths * factors)[:, :, 0]
        # The first path of each group goes on; the others give the conditional mean.
        martingale = martingale + values[:, :, 0] - values[:, :, 1:].mean(2)
        paid, last = worths.relu() - martingale, date == len(simulation.places) - 1
        # No rule gains by exercising for nothing before the end (Broadie and Cao, 2008).
        excess.append(paid if last else paid.masked_fill(worths <= 0, -torch.inf))
        exercised.append(stops[:, :, 0])
        shares.append(stops.to(like.dtype).mean((1, 2)))
    table, first = torch.stack(excess), torch.stack(exercised).to(like.dtype).argmax(0)
    bounds, at_once = fetch(table.amax(0)), fetch(shares[0])
    gaps, size = bounds - fetch(table.gather(0, first[None])[0]), outer * (inner + 1)
    share = (gaps.mean(1) / bounds.mean(1)).nan_to_num(0.0, 0.0, 0.0).clamp(0, 1)
    return Gap(gaps.mean(1), gaps.std(1) / outer**0.5, share, at_once, size)


class _OfProcess:
    """Follows a process from its states on the date before."""

    def __init__(self, terms: Terms, simulation: Simulation, like: Tensor) -> None:
        self._scheme, self._grid, self._like = Euler(terms.equation()), simulation.grid(terms), like

    def groups(self, normals: Normals, outer: int, size: int) -> Iterator[Trajectory]:
        """Yield each date of `outer` groups of paths, which part on the date before. They part from
        the first path of their group, and each group has this `size`."""
        scheme, prepared = self._scheme, iter(self._scheme.prepare(self._grid, self._like))
        state, discount = scheme.equation.initial(self._like).expand(outer * size, -1), 1.0
        for count in self._grid.layout.steps:
            steps = [*itertools.islice(prepared, count)]
            noise = normals(count, scheme.process.factors)
            paths = scheme.follow(steps, state, noise, (count,), stateful=True)
            if paths.discounts is not None:
                paths = paths._replace(discounts=paths.discounts * discount)
                discount = _of_first(paths.discounts, size)  # type: ignore[arg-type, assignment]
            yield paths
            state = _of_first(paths.states[:, 0], size)  # type: ignore[index]


class _OfReturns:
    """The same for a model whose returns are independent, and whose state is its prices."""

    def __init__(self, terms: Terms, simulation: Simulation, like: Tensor) -> None:
        self._model, self._times = terms.model, simulation.grid(terms).times
        self._spot = cast(terms.model.spot, like)

    def groups(self, normals: Normals, outer: int, size: int) -> Iterator[Trajectory]:
        layout, start = layout_of(self._model, self._times[:1].tolist()), self._spot
        for today, end in itertools.pairwise(torch.nn.functional.pad(self._times, (1, 0))):
            grid = Grid(end[None] - today, layout, today)
            prices = prices_of(self._model, normals(1, layout.dim), grid) * (start / self._spot)
            yield Trajectory(prices)
            start = _of_first(prices, size)


class _OfNormals:
    """The same for any model, by simulating whole paths again with other normals for each date."""

    def __init__(self, terms: Terms, simulation: Simulation, like: Tensor) -> None:
        self._terms, self._simulation, self._like = terms, simulation, like

    def groups(self, normals: Normals, outer: int, size: int) -> Iterator[Trajectory]:
        simulation, filtration = self._simulation, self._simulation.filtration
        assert filtration is not None
        whole = self._like.new_zeros(outer * size, simulation.dim)
        for date in range(simulation.dates):
            columns = send((filtration.dates == date).nonzero()[:, 0], whole.device)
            if len(columns):
                whole[:, columns] = normals(1, len(columns))
            paths = simulation.paths(self._terms, whole.clone())
            yield Trajectory(*(x if x is None else x[:, date, None] for x in paths))  # type: ignore[arg-type, call-overload]
            whole[:, columns] = _of_first(whole[:, columns], size)


def _of_first(values: Tensor, size: int) -> Tensor:
    return values[::size].repeat_interleave(size, 0)


def _values(rule: Rule | None, date: int, paths: Opportunities) -> tuple[Tensor, Tensor, Tensor]:
    """Return the learned value on the one `date` of `paths`, the payoff, and where to exercise."""
    worth = paths.worth[0]
    if rule is None or date == len(rule.centres):
        return worth.relu(), worth, torch.ones_like(worth, dtype=torch.bool)
    rule = rule.on(slice(date, date + 1)).like(worth)
    variables = paths.variables(slice(None))[0]
    # Today's come without any states, but they are all at the centre.
    variables = variables if variables.shape[2] == rule.centres.shape[2] else rule.centres
    waiting = rule.values(variables)[0][0]
    return waiting.maximum(worth).relu(), worth, exercises(worth, waiting)


def _normals(
    stream: Stream, outer: int, inner: int, steps: int, factors: int, like: Tensor
) -> Tensor:
    """Return `outer` groups, each of one plain draw and then `inner` antithetic Sobol points whose
    first coordinates are the sums over the steps."""
    dim, half = steps * factors, inner // 2
    plain = cast(stream.normals(outer, 1 + half * (dim > MAX_DIM), dim, dtype=like.dtype), like)
    net = plain[:, 1:]
    if dim <= MAX_DIM:
        net = Sobol(stream, outer, dim, half, like.device, like.dtype).normals(slice(None), 0, half)
    net = net.reshape(outer, half, steps, factors)
    if steps > 1:  # a reflection takes the first step's axis to the diagonal
        axis = net.new_full((steps, 1), -(steps**-0.5))
        axis[0] += 1
        net = net - axis * ((net * axis).sum(2, keepdim=True) * (2 / axis.square().sum()))
    return torch.cat([plain[:, :1], net.flatten(2), -net.flatten(2)], 1).flatten(0, 1)
