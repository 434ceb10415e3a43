"""Stratified sampling along fixed directions."""

import numbers
from functools import partial
from typing import Any, Unpack

import torch
from torch import Tensor

from torchstrat.estimate import Summary
from torchstrat.estimators.base import Common, Estimator
from torchstrat.estimators.moments import gather_replicates, grouped, power_sums, weighted
from torchstrat.estimators.rules import SafeRules, Strata
from torchstrat.estimators.state import StratifiedState
from torchstrat.estimators.stepper import Outcome
from torchstrat.learning.allocation import LEAST_DRAWS
from torchstrat.runtime import checks
from torchstrat.runtime.integrand import Integrand
from torchstrat.runtime.precision import wide_dtype
from torchstrat.runtime.ranks import Ranks
from torchstrat.sampling.hyperplanes import Conditioned
from torchstrat.sampling.normals import Stream
from torchstrat.sampling.strata import Grid, equiprobable_edges, group_sums, labels_of, take

_WITHIN = 0.5**0.5  # that skew needs half as many effective draws


class Stratified(Estimator[StratifiedState]):
    """Stratifies along fixed directions.

    Args:
        directions: `(dim,)` or `(dim, m)`. They are made orthonormal, in order.
        strata: The number of equally likely strata along each direction, or the increasing
            edges between them. By default 100, or fewer to leave 20 draws a cell.
        allocation: `"optimal"` learns where `f` varies; `"proportional"` does not.

    Other arguments are as in `Estimator`.
    """

    method = "fixed stratified"
    _rules = SafeRules(warm_up=2.0)
    _least_skew_draws = 60  # a hit in a thinly drawn stratum weighs much, and is seldom seen

    def __init__(
        self,
        dim: int,
        *,
        directions: Any,
        strata: Any = None,
        allocation: str = "optimal",
        draws: int = 20_000,
        **common: Unpack[Common],
    ) -> None:
        super().__init__(dim, draws=draws, **common)
        self.allocation = checks.choice("allocation", allocation, ("optimal", "proportional"))
        frame = self._start(directions)
        edges = _edges(strata, frame.shape[1], self.draws)
        probabilities = Grid(edges, frame.shape[1]).probabilities
        if not (probabilities > 0).all():
            raise ValueError("strata has edges so far out that a stratum has probability 0")
        counts = self._rules.allocate(probabilities, torch.ones_like(probabilities), self.draws)
        seed, drift = self._state.seed, self._state.drift
        self._state = self._placed(
            StratifiedState(seed=seed, drift=drift, directions=frame, edges=edges, counts=counts)
        )

    @property
    def counts(self) -> Tensor:
        """The next step's draws in each stratum, `(strata ** directions,)`."""
        return self._state.counts.clone()

    def _start(self, directions: Any) -> Tensor:
        return checks.frame("directions", directions, self.dim, self.passive)

    def _grid(self) -> Grid:
        edges, directions = self._state.edges, self._state.directions.shape[1]
        return self._cached("grid", edges, lambda: Grid(edges, directions))

    def _draw(self, stream: Stream, draws: int) -> tuple[Tensor, Tensor]:
        return self._numbers(stream, self.ranks.share(draws))

    def _numbers(self, stream: Stream, rows: int) -> tuple[Tensor, Tensor]:
        uniforms = stream.uniforms(rows, self._grid().directions, dtype=wide_dtype(self.device))
        return stream.normals(rows, self.dim, dtype=self.dtype), uniforms

    def _advance(
        self, f: Integrand, state: StratifiedState, noise: tuple[Tensor, Tensor]
    ) -> Outcome:
        batch = Conditioned(noise[0], state.directions, state.drift)
        outcome, strata = self._measure(f, state, batch, noise[1])
        if self.training and self.allocation == "optimal":
            self._reallocate(state, self._rules.deviations(state, self._grid(), strata)[0])
        return outcome

    def _measure(
        self, f: Integrand, state: StratifiedState, batch: Conditioned, uniforms: Tensor
    ) -> tuple[Outcome, Strata]:
        """Draw in every cell, and reduce to the stratified estimate (eq. 5)."""
        grid = self._grid()
        cells = self._own_labels(state.counts, self.draws)
        points, weights = batch.place(grid.coordinates(cells, uniforms))
        values = f.over(len(cells), points)
        summary, plain, strata = self._reduce(values, weights, cells, state.counts, self.ranks)
        details = {
            "optimal_variance": strata.optimal_variance,
            "directions": state.directions.to(self.dtype, copy=True),
            "counts": state.counts.clone(),
        }
        weight, dof = self._rules.weight(state, strata), max(self.draws - grid.cells, 1)
        deviations = partial(self._deviations, values, weights, cells, state.counts)
        return Outcome(summary, plain, self.draws, dof, weight, details, deviations), strata

    def _deviations(
        self, values: Tensor, weights: Tensor | None, cells: Tensor, counts: Tensor
    ) -> Tensor:
        terms = weighted(values.detach(), weights)
        terms = torch.cat([terms, torch.ones_like(terms[:, :1])], 1)
        sums = take(group_sums(terms, cells, len(counts)), cells)
        shares = (self._grid().probabilities / counts)[cells, None]
        return grouped((terms - sums / sums[:, -1:])[:, :-1] * shares, self.ranks)

    def _reduce(
        self, values: Tensor, weights: Tensor | None, cells: Tensor, counts: Tensor, ranks: Ranks
    ) -> tuple[Summary, Tensor, Strata]:
        """Return the summary of `values` in these `cells`, the plain variance, and the strata."""
        grid, rules, terms = self._grid(), self._rules, weighted(values, weights)
        size, mass = rules.sizes(grid.probabilities, counts)
        # Centring on one draw makes a constant come out exact.
        origin = gather_replicates(terms.detach()[:1], ranks.size, ranks)[0]
        centred = terms - origin
        offset = ranks.sum(group_sums(centred, cells, grid.cells)) / size
        mean = rules.combine(origin, offset, mass)

        with torch.no_grad():
            shares = mass / size.squeeze(1)
            share = take(shares, cells).unsqueeze(1)
            gaps = take(offset, cells).sub_(centred).abs_()
            sums = [group_sums(gaps.square(), cells, grid.cells), gaps.mul_(share).pow_(3).sum(0)]
            sums += power_sums(terms * share)
            if weights is not None:
                sums.append((values - mean).square_().mul_(weights).mul_(share).sum(0))
            spread, within, total, square, cube, *weighted_variance = ranks.sums(sums)
            spread, cell_mean = spread.div_(size), origin + offset
            between = cell_mean - mean
            total_variance = mass @ spread.addcmul(between, between)
            variance = rules.cell_variance(spread, size)
            error = (mass * shares) @ variance
            # Terms look skewed if a stratum is thinly drawn, however flat it is. So the skew of
            # what varies within the strata stands in, where that is the milder.
            cube = cube.fmin((square / error).pow_(1.5).mul_(within).mul_(_WITHIN))
            summary = Summary(mean, error, total, square, cube)
            optimal = (mass @ variance.sqrt()).square_()
        strata = Strata(cell_mean, variance, counts, total_variance, optimal, summary.support())
        return summary, total_variance if weights is None else weighted_variance[0], strata

    def _reallocate(self, state: StratifiedState, stratum_std: Tensor) -> None:
        state.counts = self._rules.allocate(self._grid().probabilities, stratum_std, self.draws)
        state.age += 1

    def _own_labels(self, counts: Tensor, draws: int) -> Tensor:
        labels, ranks = labels_of(counts, draws), self.ranks
        return labels if ranks.size == 1 else labels[ranks.rank :: ranks.size].contiguous()

    def _whole_batch(self, stream: Stream) -> tuple[Conditioned, Tensor, Tensor, Tensor]:
        """Return the noise of a sample, its counts, and each row's cell and coordinates."""
        grid, state = self._grid(), self._state
        counts = self._rules.sample_counts(grid.probabilities, state.counts, self.draws)
        noise, uniforms = self._numbers(stream, self.draws)
        cells = labels_of(counts, self.draws)
        batch = Conditioned(noise, state.directions, state.drift)
        return batch, counts, cells, grid.coordinates(cells, uniforms)

    def _sample(self, stream: Stream) -> tuple[Tensor, Tensor]:
        batch, counts, cells, coordinates = self._whole_batch(stream)
        points, weights = batch.place(coordinates)
        weights = weighted(take(self._grid().probabilities / counts, cells)[:, None], weights)
        return points(slice(None)), weights[:, 0]

    def _learn_from(self, state: StratifiedState, stream: Stream, values: Tensor) -> None:
        if self.allocation != "optimal":
            return
        batch, counts, cells, coordinates = self._whole_batch(stream)
        weights = batch.place(coordinates)[1]
        strata = self._reduce(values, weights, cells, counts, Ranks())[2]
        std, scales = self._rules.deviations(state, self._grid(), strata)
        terms = weighted(values, weights)
        self._turn_towards(state, batch, cells, coordinates, terms, strata.mean, std, scales)
        self._reallocate(state, std)

    def _turn_towards(self, state: StratifiedState, batch: Conditioned, *evidence: Tensor) -> None:
        """Move the directions on the `evidence` of a sample, if they are learned."""

    def _settings(self) -> dict[str, Any]:
        return super()._settings() | {
            "directions": self._state.directions.shape[1],
            "strata": len(self._state.edges) + 1,
            "allocation": self.allocation,
        }


def _edges(strata: Any, directions: int, draws: int) -> Tensor:
    """Return the inner edges that `strata` stands for, if `draws` can fill their cells."""
    if strata is None:
        strata = max(1, min(100, int((draws / 20) ** (1 / directions) + 1e-9)))
    edges = None
    if isinstance(strata, numbers.Number):
        number = checks.count("strata", strata)
    else:
        edges = checks.array("strata", strata)
        if edges.ndim != 1 or edges.isnan().any() or not (edges.diff() > 0).all():
            raise ValueError(f"strata must be a count or strictly increasing edges, got {strata!r}")
        edges = edges[edges.isfinite()]
        number = len(edges) + 1
    if LEAST_DRAWS * number**directions > draws:
        raise ValueError(
            f"strata={number} on directions={directions} makes {number}^{directions} cells, and "
            f"each needs at least {LEAST_DRAWS} draws, but draws={draws:,}; "
            "use fewer strata or directions, or more draws"
        )
    return equiprobable_edges(number) if edges is None else edges
