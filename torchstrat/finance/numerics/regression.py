"""Learning when to exercise, by regression on simulated paths (Tsitsiklis and Van Roy, 2001).

The value of waiting is a sum of ridge functions with random directions. Those are drawn from the
covariance of the next date's gradients, so they lie along whatever the value depends on, however
many assets there are (Pieper, Zhang and Zhang, 2024).

Where shocks of mean 0 are known, a hedge in them is fitted along with the value (Potters, Bouchaud
and Sestovic, 2001). Its gains bias nothing, and they take most of the noise out of both the
regressions and the price.
"""

from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from torchstrat.runtime.devices import cast, fetch
from torchstrat.runtime.precision import matmul
from torchstrat.sampling.normals import Stream

_PATHS_A_UNIT, _USUAL_UNITS = (96, 1024), 96  # ridge functions, up to and beyond the usual count
_FLOW_UNITS = 192  # the usual count for a trade that pays while it runs, as its payments jump
_SAMPLE = 2048  # paths that place them
_STEEPNESS, _FIRST_FITS = 0.7, 3  # a unit's usual deviation; and the fits that find directions
_ISOTROPY = 0.1  # of the leading direction, that all the others get together
_RIDGE = 1e-7
NUMBERS = {True: 2**17, False: 2**26}  # that are worked on at once, on the CPU and elsewhere


class Rule(NamedTuple):
    """When to exercise on each date but the last. Amounts are in the money of their date.

    Attributes:
        centres: Those `(dates, 1, variables)` of the variables.
        directions, offsets: `(dates, variables, units)` and `(dates, 1, units)`, of the ridge
            functions.
        waiting: The weights `(dates, units + variables + 1, 1)` of the value of waiting.
        hedge: Those `(dates, units + variables - 1, 1)` of a function whose gradient is the hedge.
        margins: `(dates, 1)`, the lesser of what exercise and waiting usually gain where each is
            right.
    """

    centres: Tensor
    directions: Tensor
    offsets: Tensor
    waiting: Tensor
    hedge: Tensor
    margins: Tensor

    def on(self, dates: slice) -> "Rule":
        """Return the rule of some `dates`."""
        return Rule(*(x[dates] for x in self))

    def like(self, like: Tensor) -> "Rule":
        """Return it in the dtype and on the device of `like`."""
        return Rule(*(cast(x, like) for x in self))

    def units(self, variables: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the centred `variables`, the ridge functions √(1 + z²), and their slopes in z."""
        centred = variables - self.centres
        inputs = matmul(centred, self.directions).add_(self.offsets)
        squares = inputs.square().add_(1)
        inverses = squares.rsqrt()  # on some processors, several times as quick as a root
        return centred, squares.mul_(inverses), inputs.mul_(inverses)

    def values(
        self, variables: Tensor, hedged: bool = False, sloped: bool = False
    ) -> tuple[Tensor, Tensor | None, Tensor | None]:
        """Map `variables` `(dates, draws, variables)` to the value of waiting `(dates, draws)`; if
        `hedged`, to the amount held of each variable but the payoff; and if `sloped`, to the
        value's gradient."""
        parts = [self._values(x, hedged, sloped) for x in variables.split(self.rows(variables), 1)]
        if len(parts) == 1:
            return parts[0]
        waiting, held, gradient = (
            None if x[0] is None else torch.cat(x, 1) for x in zip(*parts, strict=True)
        )
        return waiting, held, gradient  # type: ignore[return-value]

    def rows(self, variables: Tensor) -> int:
        """Return how many draws of these `variables` to take at once, so as to stay in cache."""
        return max(NUMBERS[variables.is_cpu] // (len(variables) * self.waiting.shape[1]), 1)

    def _values(
        self, variables: Tensor, hedged: bool, sloped: bool
    ) -> tuple[Tensor, Tensor | None, Tensor | None]:
        (centred, units, slopes), count = self.units(variables), self.offsets.shape[2]
        of_units, linear, constant = self.waiting.tensor_split([count, -1], 1)
        waiting = (matmul(units, of_units) + matmul(centred, linear) + constant)[:, :, 0]
        held = gradient = None
        if hedged:
            held = matmul(slopes, self.directions[:, :-1].mT * self.hedge[:, :count])
            held = held.add_(self.hedge[:, count:].mT)
        if sloped:
            gradient = matmul(slopes, self.directions.mT * of_units).add_(linear.mT)
        return waiting, held, gradient


class Opportunities(NamedTuple):
    """Those to exercise, on some paths.

    Attributes:
        prices: `(dates, draws, assets)`.
        states: `(dates, draws, states)`, if the model has a state besides its prices.
        worth: What exercising pays, `(dates, draws)`.
        discounts: `(dates, 1 or draws)`.
        shocks: Those of `Observed` up to the next date, `(dates - 1, draws, assets + states)`.
        flows: If the trade pays while it runs, its discounted payments `(dates, draws)` since the
            date before. Exercise then ends those to come, and may be worth less than nothing.
        alive: For such a trade, 1 `(dates, draws)` where it is still running, and else 0.
    """

    prices: Tensor
    states: Tensor | None
    worth: Tensor
    discounts: Tensor
    shocks: Tensor | None
    flows: Tensor | None = None
    alive: Tensor | None = None

    def on(self, dates: slice) -> "Opportunities":
        """Return those of some `dates`, with no shocks."""
        parts = (None if x is None else x[dates] for x in self._replace(shocks=None))
        return Opportunities(*parts)  # type: ignore[arg-type]

    def allowed(self) -> Tensor:
        """Say where exercise can be right. No rule gains by ending an option for nothing."""
        return self.worth > 0 if self.alive is None else self.alive > 0

    def paid(self) -> Tensor:
        """Return what exercise brings, in the money of its date."""
        return self.worth.relu() if self.alive is None else self.worth * self.alive

    def value(self, waiting: Tensor) -> Tensor:
        """Return that of the best choice, given the value of `waiting`."""
        best = waiting.maximum(self.worth)
        return best.relu() if self.alive is None else best * self.alive

    def exercises(self, waiting: Tensor) -> Tensor:
        """Say where to exercise."""
        return self.allowed() & (self.worth > waiting)

    def variables(self, dates: slice) -> tuple[Tensor, Tensor | None]:
        """Return what a rule sees on these `dates`: the prices, any states, the prices in order of
        size if there are several, and the payoff. Also return that order."""
        prices, states = self.prices[dates], [] if self.states is None else [self.states[dates]]
        ranked, order = prices.sort(2) if prices.shape[2] > 1 else (prices[:, :, :0], None)
        return torch.cat([prices, *states, ranked, self.worth[dates, :, None]], 2), order


def learn(paths: Opportunities, stream: Stream) -> Rule | None:
    """Return a rule on the host, unless there is only one date."""
    value, fits, root = paths.paid()[-1], [], None
    for date in reversed(range(len(paths.worth) - 1)):
        target = value * (paths.discounts[date + 1] / paths.discounts[date])
        if paths.flows is not None:
            target = target + paths.flows[date + 1] / paths.discounts[date]
        alive = None if paths.alive is None else paths.alive[date]
        variables, order = paths.variables(slice(date, date + 1))
        shocks = None if paths.shocks is None else paths.shocks[date]
        if shocks is not None and order is not None:
            shocks = torch.cat([shocks, shocks.gather(1, order[0])], 1)
        for _ in range(_FIRST_FITS if root is None else 1):
            fit, waiting, root = _fit(variables[0], shocks, target, alive, root, stream)
        now = paths.on(slice(date, date + 1))
        value, chosen = now.value(waiting)[0], now.exercises(waiting)
        sides = torch.cat([chosen, now.allowed() & ~chosen])
        margins = ((now.worth - waiting).abs() * sides).sum(1) / sides.sum(1)
        margin = margins[0].fmin(margins[1]).nan_to_num(0.0)
        fits.append(fit._replace(margins=fetch(margin).reshape(1, 1)))
    return Rule(*(torch.cat(x[::-1]) for x in zip(*fits, strict=True))) if fits else None


def _fit(
    variables: Tensor,
    shocks: Tensor | None,
    target: Tensor,
    alive: Tensor | None,
    root: Tensor | None,
    stream: Stream,
) -> tuple[Rule, Tensor, Tensor]:
    """Return one date's rule, its value of waiting, and a root of the covariance of that value's
    standardised gradients. The ridge functions are drawn with the `root` of the fit before. Only
    the paths that are `alive` count."""
    draws, size = variables.shape
    centre, spread = fetch(torch.stack([variables.mean(0), variables.std(0)]))
    varies = spread > 100 * torch.finfo(variables.dtype).eps * centre.abs()
    first = slice(_SAMPLE) if alive is None else (-alive).argsort(stable=True)[:_SAMPLE]
    scales, sample = spread.reciprocal().where(varies, 0.0), fetch(variables[first])
    usual = _USUAL_UNITS if alive is None else _FLOW_UNITS
    count = min(draws // _PATHS_A_UNIT[0], max(draws // _PATHS_A_UNIT[1], usual))
    noise = stream.normals(size + 1, count, dtype=torch.float64)
    directions = scales[:, None] * (noise[1:] if root is None else root @ noise[1:])
    deviations = (sample @ directions).std(0) + 1e-300 if count else 1.0
    directions = directions * (_STEEPNESS * (noise[0] / 2).exp() / deviations)
    # Each bends on some path. For half of them that is one in the money, however few those are.
    paying = (sample[:, -1] <= 0).byte().argsort(stable=True)[: count // 2]
    knots = torch.cat([sample[paying], sample[len(sample) - (count + 1) // 2 :]]) - centre
    offsets, none = -(knots * directions.T).sum(1), centre.new_zeros(1, count + size - 1, 1)
    fit = Rule(centre[None, None], directions[None], offsets[None, None], none, none, none[:, 0])

    placed, linear = fit.like(variables), cast(varies.double(), variables)

    def products(rows: slice) -> Tensor:
        centred, units, slopes = (x[0] for x in placed.units(variables[None, rows]))
        columns = [units, centred * linear, torch.ones_like(centred[:, :1])]
        if shocks is not None:
            along = matmul(shocks[rows], placed.directions[0, :-1])
            columns += [along.mul_(slopes), shocks[rows] * linear[:-1]]
        table = torch.cat([*columns, target[rows, None]], 1)
        table = table if alive is None else table.mul_(alive[rows, None])
        return matmul(table.T, table)

    step = placed.rows(variables[None])
    total = reduce(torch.add, (products(slice(x, x + step)) for x in range(0, draws, step)))
    counted = draws if alive is None else max(int(alive.sum()), 1)
    waiting, hedge = _regress(total, count + size + 1, counted)
    hedge = none if shocks is None else hedge[None, :, None]
    fit = fit._replace(waiting=waiting[None, :, None], hedge=hedge)
    values = fit.like(variables).values(variables[None])[0][0]
    gradients = fit.values(sample[None], sloped=True)[2]
    assert gradients is not None
    if not varies.any():  # as today: the decision must then stand when the spot is bumped
        waiting[-2] = 1
    return fit, values, _root(gradients[0] * spread * varies)


def _root(gradients: Tensor) -> Tensor:
    sizes, axes = torch.linalg.eigh(gradients.T @ gradients)
    shares = (sizes / (sizes[-1] + 1e-300)).relu().sqrt() + _ISOTROPY / len(sizes) ** 0.5
    return axes * shares @ axes.T


def _regress(products: Tensor, count: int, rows: int) -> list[Tensor]:
    """Given the `products` of a table's columns over so many `rows`, return the weights in the last
    column of the first `count`, and those of the hedge's."""
    both = fetch(products)[:-1]
    gram, moments = both[:, :-1], both[:, -1]
    # The hedge is held back as the value is. Else noise would set it, over a step with no variance.
    sizes = gram.diagonal()[:count]
    sizes = torch.cat([sizes, sizes[: len(gram) - count]]).maximum(gram.diagonal())
    share = max(_RIDGE, 100 * torch.finfo(products.dtype).eps, (len(gram) / rows) ** 4)
    return [
        *torch.linalg.solve(gram + (share * sizes + 1e-30).diag(), moments).tensor_split([count])
    ]
