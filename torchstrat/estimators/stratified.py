"""Stratified sampling along fixed directions."""

import numbers
from typing import Any, NamedTuple, Unpack

import torch
from torch import Tensor

from torchstrat.estimate import Summary
from torchstrat.estimators.base import Common, Estimator, Outcome
from torchstrat.estimators.checkpoint import State
from torchstrat.estimators.moments import gather_replicates, power_sums, weighted
from torchstrat.learning.allocation import (
    LEAST_DRAWS,
    guarded_std,
    output_weights,
    safe_counts,
    shrunk_variance,
)
from torchstrat.runtime import checks
from torchstrat.runtime.integrand import Integrand
from torchstrat.runtime.precision import wide_dtype
from torchstrat.sampling.hyperplanes import Conditioned
from torchstrat.sampling.normals import Stream
from torchstrat.sampling.strata import Grid, equiprobable_edges, group_sums, labels_of, take

_MEMORY = 0.95  # weight that a step leaves to the past variances of the strata


class Strata(NamedTuple):
    """What one step saw in each cell, `(cells, outputs)`, and over all of them, `(outputs,)`."""

    mean: Tensor
    variance: Tensor
    total_variance: Tensor
    support: Tensor  # how many draws carry the mean


class Stratified(Estimator):
    """Stratifies along fixed directions.

    Args:
        directions: `(dim,)` or `(dim, m)`. They are made orthonormal, in order.
        strata: The number of equally likely strata along each direction, or the increasing
            edges between them. By default 100, or fewer to leave 20 draws a cell.
        allocation: `"optimal"` learns where `f` varies; `"proportional"` does not.

    Other arguments are as in `Estimator`.
    """

    method = "fixed stratified"
    _warm_up = 2.0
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
        self._keep(directions=frame, edges=edges, age=0)
        probabilities = self._grid().probabilities
        if not probabilities.is_meta and not (probabilities > 0).all():
            raise ValueError("strata has edges so far out that a stratum has probability 0")
        self._keep(counts=self._allocate(torch.ones_like(probabilities)))

    def _start(self, directions: Any) -> Tensor:
        return checks.frame("directions", directions, self.dim, self.passive)

    def _grid(self) -> Grid:
        edges, directions = self._state["edges"], self._state["directions"].shape[1]
        return self._cached("grid", edges, lambda: Grid(edges, directions))

    def _draw(self, stream: Stream, draws: int) -> tuple[Tensor, Tensor]:
        return self._numbers(stream, self._ranks.share(draws))

    def _numbers(self, stream: Stream, rows: int) -> tuple[Tensor, Tensor]:
        uniforms = stream.uniforms(rows, self._grid().directions, dtype=wide_dtype(self.device))
        return stream.normals(rows, self.dim, dtype=self.dtype), uniforms

    def _advance(self, f: Integrand, state: State, noise: tuple[Tensor, Tensor]) -> Outcome:
        batch = Conditioned(noise[0], state["directions"], state.get("drift"))
        outcome, strata = self._measure(f, state, batch, noise[1])
        if self.training and self.allocation == "optimal":
            state["counts"] = self._allocate(self._deviations(state, strata)[0])
            state["age"] += 1
        return outcome

    def _measure(
        self, f: Integrand, state: State, batch: Conditioned, uniforms: Tensor
    ) -> tuple[Outcome, Strata]:
        """Draw in every cell, and reduce to the stratified estimate (eq. 5)."""
        grid, ranks, counts = self._grid(), self._ranks, state["counts"]
        cells = self._own_labels(counts, self.draws)
        points, weights = batch.place(grid.coordinates(cells, uniforms))
        values = f.over(len(cells), points)
        terms = weighted(values, weights)
        size, mass = self._sizes(counts)

        # Centring on one draw makes a constant come out exact.
        origin = gather_replicates(terms.detach()[:1], ranks.size, ranks)[0]
        centred = terms - origin
        offset = ranks.sum(group_sums(centred, cells, grid.cells)) / size
        mean = self._combine(origin, offset, mass)

        with torch.no_grad():
            shares = mass / size.squeeze(1)
            share = take(shares, cells).unsqueeze(1)
            sums = [group_sums(take(offset, cells).sub_(centred).square_(), cells, grid.cells)]
            sums += power_sums(terms * share)
            if weights is not None:
                sums.append((values - mean).square_().mul_(weights).mul_(share).sum(0))
            spread, total, square, cube, *weighted_variance = ranks.sums(sums)
            spread, cell_mean = spread.div_(size), origin + offset
            between = cell_mean - mean
            total_variance = mass @ spread.addcmul(between, between)
            plain_variance = total_variance if weights is None else weighted_variance[0]
            variance = self._cell_variance(spread, size)
            summary = Summary(mean, (mass * shares) @ variance, total, square, cube)
        details = {
            "optimal_variance": (mass @ variance.sqrt()).square(),
            "directions": state["directions"].to(self.dtype, copy=True),
            "counts": counts.clone(),
        }
        # Early steps, drawn before much was learned, count for less. The weight depends on no
        # draw, so the pooled estimate is exactly unbiased.
        weight = 1 / (1 + (self._warm_up / (state["age"] + 1)) ** 4)
        dof = max(self.draws - grid.cells, 1)
        outcome = Outcome(summary, plain_variance, self.draws, dof, weight, details)
        return outcome, Strata(cell_mean, variance, total_variance, summary.support())

    def _own_labels(self, counts: Tensor, draws: int) -> Tensor:
        labels, ranks = labels_of(counts, draws), self._ranks
        return labels if ranks.size == 1 else labels[ranks.rank :: ranks.size].contiguous()

    def _sizes(self, counts: Tensor) -> tuple[Tensor, Tensor]:
        """Return the cells' divisors `(cells, 1)` and weights `(cells,)`."""
        mass = self._grid().probabilities
        return counts.unsqueeze(1).to(mass.dtype), mass

    def _combine(self, origin: Tensor, offset: Tensor, mass: Tensor) -> Tensor:
        return origin + mass @ offset

    def _cell_variance(self, spread: Tensor, size: Tensor) -> Tensor:
        return spread.addcdiv(spread, size - 1)

    def _deviations(self, state: State, strata: Strata) -> tuple[Tensor, Tensor]:
        """Fold this step into the running variances.

        Returns:
            Each cell's σ `(cells,)` in units of the deviation of `f`, and the weights
            `(outputs,)` that bring a variance to those units.
        """
        dof = (state["counts"] - 1).unsqueeze(1).to(strata.variance.dtype)
        variance, total = strata.variance, strata.total_variance
        if "pool.total_variance" in state:
            past = state["pool.cell_dof"] / (1 / _MEMORY + 4 * state.get("staleness", 0.0))
            dof = dof + past
            variance = torch.lerp(variance, state["pool.cell_variance"], past / dof)
            total = torch.lerp(total, state["pool.total_variance"], 0.5)
        # They describe this f, so `reset` drops them with the pool.
        state["pool.cell_dof"], state["pool.cell_variance"] = dof, variance
        state["pool.total_variance"] = total
        weights = output_weights(total)
        self._count(state, "support", strata.support.amax())
        grid = self._grid()
        variance = shrunk_variance(
            variance @ weights, dof.squeeze(1), grid.probabilities, state["pool.support"]
        )
        return guarded_std(variance, grid.neighbours), weights

    def _allocate(self, stratum_std: Tensor) -> Tensor:
        return safe_counts(self._grid().probabilities, stratum_std, self.draws)

    def _sample(self, stream: Stream) -> tuple[Tensor, Tensor]:
        grid, state = self._grid(), self._state
        counts = self._sample_counts()
        noise, uniforms = self._numbers(stream, self.draws)
        cells = labels_of(counts, self.draws)
        batch = Conditioned(noise, state["directions"], state.get("drift"))
        points, weights = batch.place(grid.coordinates(cells, uniforms))
        weights = weighted(take(grid.probabilities / counts, cells)[:, None], weights)
        return points(slice(None)), weights[:, 0]

    def _sample_counts(self) -> Tensor:
        return self._state["counts"]

    def _settings(self) -> dict[str, Any]:
        return super()._settings() | {
            "directions": self._state["directions"].shape[1],
            "strata": len(self._state["edges"]) + 1,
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
