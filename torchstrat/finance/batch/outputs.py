"""The price of each problem, with its derivatives.

Each row of a mapped function has shifts of its own. So one backward pass gives the first
derivatives of all the rows, and a finite difference can take another step in each.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchstrat.finance.batch.parts import Values
from torchstrat.finance.market.dates import select
from torchstrat.finance.plan import Plan
from torchstrat.finance.risk.conditions import Conditions
from torchstrat.finance.risk.differences import Quotient, quotient_of
from torchstrat.finance.risk.risk_factors import SPOT, TODAY, Entry, RiskFactors
from torchstrat.finance.risk.spot_bumps import Point
from torchstrat.finance.risk.stencils import Stencil
from torchstrat.finance.schemes.grid import Scores
from torchstrat.runtime.devices import cast, fetch

Shifts = dict[str, Tensor]  # `(rows, size)`, by risk factor
Priced = Callable[[Shifts], Tensor]  # to prices `(rows, prices)`

_MOST_DIFFERENCED = 64  # numbers
_STEP, _LEAST_SIZE = 0.1, 0.1  # of a number's size; and that size
_MOVES = {True: 0.25, False: 0.1}  # deviations that a price is moved by: across jumps, and else
_ROOM = 2.5  # steps to the edge of a number's range
_CARRY = ("model.rate", "model.dividend")  # they may take any value, and move no variance


class Outputs:
    """They are the price, the `entries`, and then the checks of the finite differences' bias.

    Args:
        differenced: The risk factors that autograd does not serve.
        twice: Says whether it serves a second derivative, given the outer risk factor.

    Attributes:
        count: That of the outputs for each price.
        places: Those that are differenced.
    """

    def __init__(
        self,
        factors: RiskFactors,
        entries: list[Entry],
        differenced: set[str],
        twice: Callable[[str], bool],
    ) -> None:
        self.factors, self.entries, self._differenced = factors, entries, differenced
        self._quotients: dict[int, tuple[Entry, Quotient]] = {}
        self._wanted: dict[Point, dict[Entry, None]] = {(): {(): None}}
        for index, entry in enumerate(entries):
            outer = tuple(x for x in entry if x[0] in differenced)
            inner = tuple(x for x in entry if x[0] not in differenced)
            if len(inner) == 2 and not twice(inner[0][0]):
                outer, inner = inner[:1], inner[1:]
            if outer:
                units = dict.fromkeys(outer, Stencil(1.0)), dict.fromkeys(outer, 1.0)
                self._quotients[index] = outer, quotient_of(outer, inner, *units)
            for point in self._quotients[index][1].points if outer else [()]:
                self._wanted.setdefault(point, {})[inner] = None
        self.places = list(dict.fromkeys(x for outer, _ in self._quotients.values() for x in outer))
        self._checks = [i for i, (_, x) in self._quotients.items() for _ in x.weights[2:]]
        self.count = 1 + len(entries) + len(self._checks)

    @classmethod
    def on_paths(cls, plan: Plan, factors: RiskFactors, entries: list[Entry]) -> "Outputs | str":
        """Return those of a sampled plan, or the reason why its differences cannot be taken."""
        conditions, engine, scores = Conditions(plan, factors), plan.engine, list[Scores]()
        differenced = conditions.irregular() | conditions.pathwise_faults()
        if factors and plan.simulation.stepped:
            engine.pricer(plan.terms._replace(scores=scores), engine.like)(engine.origin())
        if scores:  # the paths' derivatives have heavy tails
            mild = {key for name in (SPOT, *_CARRY) for key in factors.moving(name)}
            differenced |= set(factors) - mild

        def twice(key: str) -> bool:
            alone = key in factors.moving(SPOT) and SPOT not in plan.snapshot.shared.values()
            return engine.smooth_in_spot if alone else engine.smooth

        self = cls(factors, entries, differenced, twice)
        fragile = (TODAY, *(f"model.{x}" for x in plan.terms.traits.symmetric))
        moved = {name for key, _ in self.places for name in factors[key].numbers}
        if moved & {*fragile} or any(factors[key].is_time() for key, _ in self.places):
            return "a date or a correlation would have to be differenced"
        return (
            self if len(self.places) <= _MOST_DIFFERENCED else "too many numbers need differences"
        )

    def steps(self, plan: Plan, values: Values, deviation: Tensor) -> Tensor:
        """Return those `(places,)` of one problem, whose last price has this relative `deviation`.
        One is 0 if its number lies on the edge of its range."""
        factors, steps = self.factors.at(values), [deviation.new_zeros(0)]
        ranges = {f"model.{name}": limits for name, *limits in plan.terms.traits.ranges}
        for key, index in self.places:
            factor = factors[key]
            name, flat = next(iter(factor.numbers)), [x.flatten() for x in factor.numbers.values()]
            number = fetch(torch.cat(flat)[index]) ** (1 / factor.power)
            step, size = _STEP * number.abs().clamp(min=_LEAST_SIZE), number.abs()
            if factor.may_be_price():
                step = (_MOVES[key in self._differenced] * deviation).clamp(max=_STEP) * size
            elif name in ranges:
                step = step.minimum(
                    (number - ranges[name][0]).minimum(ranges[name][1] - number) / _ROOM
                )
            elif not name.startswith((*_CARRY, "model.vol_shift")):  # keep it off 0 and 1
                step = step.minimum(size.minimum((1 - size).abs().where(size < 1, size)) / _ROOM)
            steps.append(step[None])
        return torch.cat(steps)

    def __call__(self, priced: Priced, steps: Tensor) -> Tensor:
        """Return the outputs `(rows, count, prices)`, given the `steps` `(rows, places)`."""
        at = {x: self._at(priced, x, list(inner), steps) for x, inner in self._wanted.items()}
        if not self._quotients:
            return at[()][0]
        rows, checks = [at[()][0][:, 0]], list[Tensor]()
        for index, entry in enumerate(self.entries):
            if index not in self._quotients:
                rows.append(at[()][0][:, at[()][1][entry]])
                continue
            outer, (inner, points, weights) = self._quotients[index]
            values = torch.stack([at[x][0][:, at[x][1][inner]] for x in points])
            scales = cast(steps[:, [self.places.index(x) for x in outer]].prod(1, True), values)
            slope, *biases = (
                torch.tensordot(cast(weights[:-1], values), values - values[0], 1) / scales
            )
            rows, checks = [*rows, slope], checks + biases
        return torch.stack([*rows, *checks], 1)

    def with_bias(self, value: Tensor, stderr: Tensor) -> Tensor:
        """Return the errors `(rows, 1 + entries, prices)`, given those of all the outputs. They
        include what a check shows beyond twice its own error."""
        first, index = (
            1 + len(self.entries),
            torch.tensor(self._checks, dtype=torch.long, device="cpu"),
        )
        biases = (value[:, first:].square() - 4 * stderr[:, first:].square()).relu()
        return stderr[:, :first].square().index_add(1, index + 1, biases).sqrt()

    def _at(
        self, priced: Priced, point: Point, inner: list[Entry], steps: Tensor
    ) -> tuple[Tensor, dict[Entry, int]]:
        """Return the `inner` derivatives `(rows, inner, prices)` at `point`, and their places."""
        keys = list(dict.fromkeys(key for entry in inner for key, _ in entry))
        moved = dict.fromkeys([*keys, *(key for (key, _), _ in point)])
        shifts = {key: self.factors[key].zeros().repeat(len(steps), 1) for key in moved}
        for (key, index), offset in point:
            shifts[key][:, index] = cast(
                offset * steps[:, self.places.index((key, index))], shifts[key]
            )
        leaves = {key: shifts[key].requires_grad_() for key in keys}
        with torch.set_grad_enabled(bool(keys)):
            prices = priced(shifts)
            columns = [_derivatives(x, leaves, inner) for x in prices.unbind(1)]
        return torch.stack(columns, 2), {entry: index for index, entry in enumerate(inner)}


def _derivatives(prices: Tensor, leaves: Shifts, entries: list[Entry]) -> Tensor:
    """Return those `(rows, entries)` of `prices` `(rows,)`."""

    def gradients(values: Tensor, keys: list[str], keep: bool = False) -> Shifts:
        wanted = [leaves[key] for key in keys]
        if not (keys and values.requires_grad):
            return {key: torch.zeros_like(leaves[key]) for key in keys}
        slopes = torch.autograd.grad(values.sum(), wanted, None, True, keep, materialize_grads=True)
        return dict(zip(keys, slopes, strict=True))

    outers = list(dict.fromkeys(x[0] for x in entries if len(x) == 2))
    blocks: dict[Entry, Shifts] = {(): gradients(prices, list(leaves))}
    # A graph is built only on the way to the leaves that need one.
    again = gradients(prices, list(dict.fromkeys(key for key, _ in outers)), keep=True)
    for key, index in outers:
        inner = dict.fromkeys(x[1][0] for x in entries if len(x) == 2 and x[0] == (key, index))
        blocks[((key, index),)] = gradients(again[key][:, index], list(inner))
    table, starts = [fetch(prices.detach())[:, None]], {}
    for outer, block in blocks.items():
        for key, slopes in block.items():
            starts[outer, key] = sum(x.shape[1] for x in table)
            table.append(fetch(slopes))
    places = [starts[x[:-1], x[-1][0]] + x[-1][1] if x else 0 for x in entries]
    return select(torch.cat(table, 1), 1, places)
