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
from torch.nn.functional import pad

from torchstrat.finance.exercise.training import Training
from torchstrat.finance.market.dates import select
from torchstrat.finance.models.base import layout_of, prices_of, prices_today
from torchstrat.finance.numerics.regression import Opportunities, Rule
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
Groups = Iterator[Trajectory]


class Gap(NamedTuple):
    """How far the best rule's price may lie above a learned rule's. Tensors are `(outputs,)`.

    Attributes:
        value, stderr: The dual bound less the rule's price, and the error of that. It is negative
            if the issuer chooses.
        share: The same over the price. It stands for an output that few paths bring into the money.
        at_once: The share of the paths that the rule exercises on its first date.
        draws: Those that it took.
        unseen: What the price may owe to choices that no training path met.
    """

    value: Tensor
    stderr: Tensor
    share: Tensor
    at_once: Tensor
    draws: int
    unseen: Tensor


@torch.no_grad()
def duality_gap(training: Training, terms: Terms, rules: list[Rule | None], draws: float) -> Gap:
    """Measure the gap of each output's rule, on about so many `draws`. A rule that was learned from
    another spot is also judged from there."""
    starts = training.far_starts(terms)
    measure = partial(_measured, training, rules=rules, draws=draws / (1 + len(starts)))
    gap = measure(terms)
    shares = torch.zeros_like(gap.share)
    for moved, outputs in starts:
        shares[outputs], gap.unseen[outputs] = measure(moved).share[outputs], 0
    return gap._replace(share=shares, draws=gap.draws * (1 + len(starts)))


def _measured(training: Training, terms: Terms, rules: list[Rule | None], draws: float) -> Gap:
    simulation, like, model = training.simulation, training.like, terms.model
    assert terms.exercise is not None
    inner = max(power_of_two((draws / 4) ** 0.5 + 1), 2)
    outer, stream = max(int(draws) // (inner + 1), 2), Stream(training.seed, _STREAM)
    kind = _OfReturns if terms.process is None else _OfProcess
    restarts = (kind if simulation.filtration is None else _OfNormals)(terms, simulation, like)
    restart = partial(_normals, stream, outer, inner, like=like)
    martingale, excess, exercised, shares = like.new_zeros(len(rules), outer), [], [], []
    chances = [simulation.places[x] for x in terms.exercise.exercise_places()]
    spans = [slice(x, y) for x, y in itertools.pairwise([0, *chances]) if y]
    groups = restarts.groups(restart, outer, inner + 1, spans)
    today = cast(prices_today(terms.model), like).expand(outer * (inner + 1), 1, model.assets)
    if not chances[0]:
        groups = itertools.chain([Trajectory(today[:, :0])], groups)
    outputs_by_date = (
        _on_paths(terms, simulation, today, groups, inner + 1)
        if terms.exercise.remembers
        else map(partial(_on_prices, terms, simulation, today), chances, groups)
    )
    for date, outputs in enumerate(outputs_by_date):
        columns = zip(*map(partial(_values, date), rules, outputs), strict=True)
        values, paid, flows, allowed, stops = (
            torch.stack(x).view(len(rules), outer, -1) for x in columns
        )
        # The first path of each group goes on; the others give the conditional mean. What has been
        # paid so far is kept net of the martingale.
        martingale = martingale + values[:, :, 0] - (values + flows)[:, :, 1:].mean(2)
        net, last = paid[:, :, 0] - martingale, date == len(chances) - 1
        # Dates on which exercise cannot be right need not count (Broadie and Cao, 2008).
        excess.append(net if last else net.masked_fill(~allowed[:, :, 0], -torch.inf))
        exercised.append(stops[:, :, 0])
        shares.append(stops.to(like.dtype).mean((1, 2)))
    table, first = torch.stack(excess), torch.stack(exercised).to(like.dtype).argmax(0)
    bounds, at_once = fetch(table.amax(0)), fetch(shares[0])
    gaps, size = bounds - fetch(table.gather(0, first[None])[0]), outer * (inner + 1)
    share = (gaps.mean(1) / bounds.mean(1)).nan_to_num(0.0, 0.0, 0.0).clamp(0, 1)
    value, stderr = terms.exercise.side * gaps.mean(1), gaps.std(1) / outer**0.5
    # A rule knows nothing of where no training path went, and the bound's paths are fewer still.
    margins = share.new_tensor([0.0 if x is None else float(x.margins.max()) for x in rules])
    return Gap(value, stderr, share, at_once, size, margins / training.draws)


def _on_prices(
    terms: Terms, simulation: Simulation, today: Tensor, place: int, paths: Trajectory
) -> list[Opportunities]:
    """Return those of each output at the end of the `paths`, for a payoff on the day's prices."""
    assert terms.exercise is not None
    prices, time = paths.prices[:, -1:] if place else today, _times(terms, simulation)[place]
    discounts = cast(terms.discounts(time), today) if paths.discounts is None else paths.discounts
    states = None if paths.states is None else paths.states[:, -1:]
    seen = Observed(prices, discounts[..., -1:], terms.discounting(today), states=states)
    factors = torch.atleast_2d(seen.discounts).T
    return [x._replace(discounts=factors) for x in terms.exercise.opportunities(seen)[0]]


def _on_paths(
    terms: Terms, simulation: Simulation, today: Tensor, groups: Groups, size: int
) -> Iterator[list[Opportunities]]:
    """Yield them at the end of each span, for a trade that remembers its path."""
    assert terms.exercise is not None
    discounting = terms.discounting(today)
    prices, discounts = today, torch.ones_like(today[:, :, 0])
    for date, paths in enumerate(groups):
        times = _times(terms, simulation)[prices.shape[1] :][: paths.prices.shape[1]]
        later = discounting(times) if paths.discounts is None else paths.discounts
        prices = torch.cat([_of_first(prices, size), paths.prices], 1)
        discounts = torch.cat([_of_first(discounts, size), later.expand(len(today), -1)], 1)
        # The dates to come do not matter, so they repeat this one.
        places = [min(x, prices.shape[1] - 1) for x in simulation.places]
        states = None if paths.states is None else paths.states[:, -1:].expand(-1, len(places), -1)
        seen = Observed(select(prices, 1, places), select(discounts, 1, places), discounting)
        outputs, _ = terms.exercise.opportunities(seen._replace(states=states))
        yield [x.on(slice(date, date + 1)) for x in outputs]


def _times(terms: Terms, simulation: Simulation) -> Tensor:
    return pad(simulation.grid(terms).times, (1, 0))


class _OfProcess:
    """Follows a process from its states on the date before."""

    def __init__(self, terms: Terms, simulation: Simulation, like: Tensor) -> None:
        own = terms.process and terms.process.path_scheme(simulation.layout)
        self._scheme = own if isinstance(own, Euler) else Euler(terms.equation())
        self._grid, self._like = simulation.grid(terms), like

    def groups(self, normals: Normals, outer: int, size: int, spans: list[slice]) -> Groups:
        """Yield `outer` groups of paths of this `size`, on each of these `spans` of dates in turn.
        On each, they part from the first path of their group."""
        scheme, prepared = self._scheme, iter(self._scheme.prepare(self._grid, self._like))
        state, discount = scheme.equation.initial(self._like).expand(outer * size, -1), 1.0
        for counts in (self._grid.layout.steps[x] for x in spans):
            steps = [*itertools.islice(prepared, sum(counts))]
            noise = normals(len(steps), scheme.process.factors)
            paths = scheme.follow(steps, state, noise, counts, stateful=True)
            if paths.discounts is not None:
                paths = paths._replace(discounts=paths.discounts * discount)
                discount = _of_first(paths.discounts[:, -1:], size)  # type: ignore[index, assignment]
            yield paths
            state = _of_first(paths.states[:, -1], size)  # type: ignore[index]


class _OfReturns:
    """The same for a model whose returns are independent, and whose state is its prices."""

    def __init__(self, terms: Terms, simulation: Simulation, like: Tensor) -> None:
        self._model, self._times = terms.model, simulation.grid(terms).times
        self._spot = cast(terms.model.spot, like)

    def groups(self, normals: Normals, outer: int, size: int, spans: list[slice]) -> Groups:
        todays, start = pad(self._times, (1, 0)), self._spot
        for span in spans:
            layout, today = layout_of(self._model, self._times[span].tolist()), todays[span.start]
            steps = span.stop - span.start  # in any other order of the normals, the net is as valid
            noise, grid = (
                normals(steps, layout.dim // steps),
                Grid(self._times[span] - today, layout, today),
            )
            prices = prices_of(self._model, noise, grid) * (start / self._spot)
            yield Trajectory(prices)
            start = _of_first(prices[:, -1:], size)


class _OfNormals:
    """The same for any model, by simulating whole paths again with other normals for each date."""

    def __init__(self, terms: Terms, simulation: Simulation, like: Tensor) -> None:
        self._terms, self._simulation, self._like = terms, simulation, like

    def groups(self, normals: Normals, outer: int, size: int, spans: list[slice]) -> Groups:
        simulation, filtration = self._simulation, self._simulation.filtration
        assert filtration is not None
        whole = self._like.new_zeros(outer * size, simulation.dim)
        for span in spans:
            entering = (span.start <= filtration.dates) & (filtration.dates < span.stop)
            columns = send(entering.nonzero()[:, 0], whole.device)
            if len(columns):
                whole[:, columns] = normals(1, len(columns))
            paths = simulation.paths(self._terms, whole.clone())
            yield Trajectory(*(x if x is None else x[:, span] for x in paths))  # type: ignore[arg-type, call-overload]
            whole[:, columns] = _of_first(whole[:, columns], size)


def _of_first(values: Tensor, size: int) -> Tensor:
    return values[::size].repeat_interleave(size, 0)


def _values(date: int, rule: Rule | None, paths: Opportunities) -> tuple[Tensor, ...]:
    """Return, for the one `date` of `paths`: the learned value, what exercise pays and the flows
    since the date before, all discounted; where it is allowed; and where the rule exercises."""
    worth, paid = paths.worth, paths.paid() * paths.discounts
    flows = 0 * paid if paths.flows is None else paths.flows
    if rule is None or date == len(rule.centres):
        return paid, paid, flows, paths.allowed(), torch.ones_like(worth, dtype=torch.bool)
    rule, variables = rule.on(slice(date, date + 1)).like(worth), paths.variables(slice(None))[0]
    # Today's come without any states, but they are all at the centre.
    variables = variables if variables.shape[2] == rule.centres.shape[2] else rule.centres
    waiting = rule.values(variables)[0]
    value = paths.value(waiting) * paths.discounts
    return value, paid, flows, paths.allowed(), paths.exercises(waiting)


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
