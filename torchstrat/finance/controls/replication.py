"""Finding a portfolio of calls that pays nearly what an option does, from its payoff alone.

The payoff is read along lines through a typical path: each price by itself, each period's return by
itself, or the one average that moves it most. That is an anchored decomposition (Rabitz and Aliş,
1999). Each curve is a portfolio of calls, and a regression on simulated paths weighs the curves.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchstrat.finance.models.base import prices_today
from torchstrat.finance.plan import Plan
from torchstrat.finance.schemes.grid import Trajectory
from torchstrat.finance.simulation.portfolio import Portfolio
from torchstrat.runtime.devices import cast, fetch
from torchstrat.runtime.memory import power_of_two
from torchstrat.sampling.normals import Stream

LEAST_BUDGET = 1024  # evaluations: a few hundred paths, and a few strikes on each line
_MOST_PATHS, MOST_STRIKES, _LEAST_STRIKES = 1024, 128, 16
_MOST_WEIGHTS, _NUMBERS = 48, 2**21  # of a regression; and in the paths that are paid at once
_WIDE, _WIDTH = 4, 2.2  # one path in so many is drawn so much wider, to show the tails
_LEAST_SUPPORT = 1 / 32  # of the paths; a rarer payoff is left to importance sampling
_MOST_LEFT = 1 / 50  # of the variance. Sobol points gain less on what is left than on the payoff.
_LEAST_MISS = 1e-3  # deviations; it stands for parts too rare even for the wide paths
_FURTHEST = 12.0  # in the log-price, for a strike
_SIDES, _NUDGE = (-1.0, 1.0), 0.01  # deviations: where the gradient is read, and over what distance
_ROUNDING = 256  # epsilons of the payoff, within which a curve counts as straight


class Replication(NamedTuple):
    """A `portfolio`; the share of the variance that is `left`; and the `largest_miss`
    `(outputs,)` that it was seen to leave on a path, up to the payoff's own deviation."""

    portfolio: Portfolio
    left: float
    largest_miss: Tensor


class Lines(NamedTuple):
    """Paths of logs `anchor` + t `directions`, along which the underlyings with these `powers`
    have logs that grow by t. Both are `(lines, 1 + dates)`."""

    anchor: Tensor
    directions: Tensor
    powers: Tensor


def replicate(plan: Plan, budget: int, seed: int, joint: bool) -> tuple[Replication | str, int]:
    """Return the best portfolio, or the reason why none is worth its cost; and the evaluations, at
    most `budget`, that this took. Its underlyings are single prices, unless calls on `joint` ones
    can be priced too."""
    replicator = _Replicator(plan, budget, seed)
    return replicator.best(joint), replicator.spent


class _Replicator:
    """Simulates a sample of paths, and fits portfolios to the payoff."""

    def __init__(self, plan: Plan, budget: int, seed: int) -> None:
        terms, simulation, like = plan.terms, plan.simulation, plan.like
        self._terms, self._simulation, self._like, self._budget = terms, simulation, like, budget
        draws = min(power_of_two(budget / 2), _MOST_PATHS)
        normals = Stream(seed, ()).normals(draws, simulation.dim, dtype=torch.float64)
        self._plain = draws - draws // _WIDE
        normals[self._plain :] *= _WIDTH
        prices = fetch(simulation.simulate(terms, cast(normals, like)))[:, :, 0]
        today = fetch(prices_today(terms.model)).reshape(1, 1).expand(draws, 1)
        self._discount = fetch(terms.discounts(terms.option.maturity))
        self._logs, self.spent = torch.cat([today, prices], 1).clamp(min=1e-30).log(), 0
        self._values = self._payoff(self._logs)

    def best(self, joint: bool) -> Replication | str:
        plain = self._values[: self._plain]
        heights = (plain - plain.median(0).values).abs()
        support = heights.mean(0).square() / heights.square().mean(0)
        if not (self._values.isfinite().all() and (support > _LEAST_SUPPORT).all()):
            return "the payoff is rare, or not finite on some paths"
        families = sorted(self._families(joint), key=lambda x: len(x.powers))
        left = self._budget - self.spent
        while families and (count := left // sum(len(x.powers) for x in families)) < _LEAST_STRIKES:
            families.pop()
        fits = (self._fitted(x, min(count, MOST_STRIKES)) for x in families)
        best = min((x for x in fits if x.left < _MOST_LEFT), key=lambda x: x.left, default=None)
        return best or "no portfolio of calls comes close to the payoff"

    def _families(self, joint: bool) -> Iterator[Lines]:
        logs = self._logs[: self._plain]
        anchor = logs.median(0).values
        each = torch.eye(logs.shape[1], dtype=logs.dtype, device="cpu")
        yield Lines(anchor, each[1:], each[1:])
        if not joint or logs.shape[1] + (0 in self._simulation.places) < 3:
            return
        returns = each.diff(dim=0)
        returns[0, 0] *= 0 in self._simulation.places  # or the spot would only add a kink
        yield Lines(anchor, torch.ones_like(each).triu()[1:], returns)
        weights = self._gradient(anchor, logs.std(0), _blocks(len(each) - 1))
        if (weights >= 0).all() and weights.count_nonzero() > 1:
            powers = torch.nn.functional.pad(weights / weights.sum(), (1, 0))
            covariances = logs.T.cov() @ powers
            yield Lines(logs.mean(0), (covariances / (covariances @ powers))[None], powers[None])

    def _gradient(self, anchor: Tensor, deviations: Tensor, blocks: Tensor) -> Tensor:
        """Return the payoff's steepest gradient in the logs `(dates,)`, of a high path or a low
        one, with its sum made positive. It is the same within each of the `blocks` of dates."""
        axes = torch.nn.functional.pad(blocks, (1, 0))
        nudges = _NUDGE * deviations[1] * torch.cat([axes, -axes])
        paths = torch.cat([anchor + side * deviations + nudges for side in _SIDES])
        up, down = self._payoff(paths).view(len(_SIDES), 2, len(axes), -1).unbind(1)
        gradients = (up - down).transpose(1, 2).flatten(0, 1)
        steepest = gradients[gradients.abs().sum(1).argmax()]
        return (steepest * steepest.sum().sign() / blocks.sum(1)) @ blocks

    def _fitted(self, lines: Lines, count: int) -> Replication:
        logs = lines.powers @ self._logs.T
        curves = self._curves(lines, logs, count)
        blocks = _blocks(len(logs))
        each = [curves.pick(x).summed(logs[x].exp()) for x in blocks > 0]
        parts = torch.stack(each).permute(2, 1, 0)
        centred, targets = (
            x - x[:, : self._plain].mean(1, keepdim=True)
            for x in (parts, self._values.T[:, :, None])
        )
        rows = slice(self._plain)
        weights = torch.linalg.lstsq(centred[:, rows], targets[:, rows], driver="gelsd").solution
        misses, deviations = (targets - centred @ weights)[:, :, 0], targets[:, rows, 0].std(1)
        # With no mean of its own, the portfolio leaves what is sampled at the level of the price.
        cash = -(parts[:, rows] @ weights).mean((1, 2))
        amounts = curves.amounts * (blocks.T @ weights).permute(1, 2, 0)
        return Replication(
            _pruned(curves._replace(amounts=amounts, cash=cash)),
            float((misses[:, rows].std(1) / deviations).square().max()),
            misses.abs().amax(1).clamp(_LEAST_MISS * deviations, deviations) * self._discount,
        )

    def _curves(self, lines: Lines, logs: Tensor, count: int) -> Portfolio:
        """Replicate the payoff along each line, at strikes that gather where its `logs` do."""
        low, centre, high = logs[:, : self._plain].quantile(logs.new_tensor([0.25, 0.5, 0.75]), 1)
        scale = ((high - low) / 2).clamp(min=1e-9)
        ends = (torch.stack(logs.aminmax(dim=1)) - centre).clamp(-_FURTHEST, _FURTHEST) / scale
        shares = torch.linspace(0, 1, count, dtype=logs.dtype, device="cpu")[:, None]
        knots = (centre + scale * ends[0].asinh().lerp(ends[1].asinh(), shares).sinh()).T
        moves = knots - (lines.powers @ lines.anchor)[:, None]
        rows = max(_NUMBERS // (count * len(lines.anchor)), 1)
        pairs = zip(moves.split(rows), lines.directions.split(rows), strict=True)
        paths = ((lines.anchor + x[:, :, None] * y[:, None]).flatten(0, 1) for x, y in pairs)
        values = torch.cat([*map(self._payoff, paths)]).unflatten(0, knots.shape)
        strikes = knots.exp()
        gaps = strikes.diff()[:, :, None]
        slopes = (values.diff(dim=1) / gaps).nan_to_num(0.0, 0.0, 0.0)
        amounts = slopes.diff(dim=1, prepend=torch.zeros_like(slopes[:, :1]))
        size = (values.abs()[:, :-1] + (slopes * strikes[:, :-1, None]).abs()).amax(1, keepdim=True)
        amounts *= (amounts * gaps).abs() > _ROUNDING * torch.finfo(self._like.dtype).eps * size
        strikes[:, 0] *= math.exp(-_FURTHEST)  # so the first line goes on down, as the last does up
        calls = _in_order(*_on_kinks(strikes[:, :-1], amounts))
        return Portfolio(lines.powers, *calls, 0 * values[0, 0])

    def _payoff(self, logs: Tensor) -> Tensor:
        """Map `logs` `(draws, 1 + dates)` to values at maturity, `(draws, outputs)`."""
        self.spent += len(logs)
        paths = Trajectory(cast(logs[:, 1:, None].exp(), self._like))
        paid = fetch(self._simulation.pay(self._terms, paths))
        return paid.reshape(len(logs), -1) / self._discount


def _on_kinks(strikes: Tensor, amounts: Tensor) -> tuple[Tensor, Tensor]:
    """An output's lone kink between two strikes shows as two calls of one sign. Put one call on it
    instead, or what is left, and its derivatives, would live on the few paths that end nearby."""
    pad, sizes = torch.nn.functional.pad, amounts.abs()
    others = pad(sizes, (0, 0, 1, 1)).unfold(1, 4, 1)[..., ::3]
    lone = (amounts[:, :-1] * amounts[:, 1:] > 0) & ~others.any(3)
    lone[:, 0] = False  # the first call stands for the underlying itself
    # At most as many calls are added as there are strikes, however many the outputs.
    lone &= (lone.flatten(1).cumsum(1) <= MOST_STRIKES).view_as(lone)
    shares, outputs = sizes[:, 1:] / (sizes[:, :-1] + sizes[:, 1:]), amounts.shape[2]
    kinks = strikes[:, :-1, None].lerp(strikes[:, 1:, None], shares).flatten(1)
    places = lone.flatten(1).double().topk(int(lone.sum((1, 2)).max())).indices
    merged = ((amounts[:, :-1] + amounts[:, 1:]) * lone).flatten(1).gather(1, places)
    merged = merged[:, :, None] * torch.nn.functional.one_hot(places % outputs, outputs)
    kept = amounts * ~(pad(lone, (0, 0, 0, 1)) | pad(lone, (0, 0, 1, 0)))
    return torch.cat([strikes, kinks.gather(1, places)], 1), torch.cat([kept, merged], 1)


def _blocks(count: int) -> Tensor:
    """Return which of so many neighbours share a weight, `(blocks, count)`. A few hundred paths
    could not tell more weights apart."""
    blocks = min(count, _MOST_WEIGHTS)
    labels = torch.arange(count, device="cpu") * blocks // count
    return torch.nn.functional.one_hot(labels, blocks).T.double()


def _in_order(strikes: Tensor, amounts: Tensor) -> tuple[Tensor, Tensor]:
    """Return the calls by increasing strike, without those of which nothing is held."""
    held = amounts.any(2)
    strikes, order = strikes.where(held, math.inf).sort(1)
    most = max(int(held.sum(1).max()), 1)
    order = order[:, :most, None].expand(-1, -1, amounts.shape[2])
    return strikes[:, :most].contiguous(), amounts.gather(1, order)


def _pruned(portfolio: Portfolio) -> Portfolio:
    """Return it without the calls and the underlyings of which it holds nothing."""
    strikes, amounts = _in_order(portfolio.strikes, portfolio.amounts)
    return portfolio._replace(strikes=strikes, amounts=amounts).pick(amounts.flatten(1).any(1))
