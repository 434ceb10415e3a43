"""The algorithm of section 4 of the paper."""

import numbers
from collections.abc import Callable
from typing import Any, Unpack

import torch
from torch import Tensor

from torchstrat import checks
from torchstrat.estimators.base import Common, Outcome
from torchstrat.estimators.checkpoint import State
from torchstrat.estimators.moments import weighted
from torchstrat.estimators.stratified import Strata, Stratified
from torchstrat.integrand import Integrand
from torchstrat.learning import stiefel
from torchstrat.learning.allocation import optimal_shares, output_scales, round_counts, safe_counts
from torchstrat.learning.gradient import brackets, direction_gradient, face_counts
from torchstrat.sampling.hyperplanes import Conditioned


class AdaptiveStratified(Stratified):
    """Stratifies along directions that it learns, with no derivative of `f`.

    A training step calls `f` on `2 * draws` rows: half in the strata, half on their edges.

    Args:
        directions: How many to learn, or a `(dim,)` or `(dim, m)` start.
        strata: The number of equally likely strata along each direction, or the increasing
            edges between them. By default 100, or fewer to leave 20 draws a cell.
        step_size: None tunes itself. A number, or a function of the step's index, multiplies
            the gradient of Σ pᵢσᵢ as in the paper.
        variant: `"safe"` is unbiased. `"paper"` allocates and pools by the paper's literal
            rules, which bias the estimate; it is there to reproduce them.

    Other arguments are as in `Estimator`.
    """

    method = "stratified"
    _warm_up = 10.0

    def __init__(
        self,
        dim: int,
        *,
        directions: Any = 1,
        strata: Any = None,
        step_size: float | Callable[[int], float] | None = None,
        variant: str = "safe",
        draws: int = 20_000,
        **common: Unpack[Common],
    ) -> None:
        self.variant = checks.choice("variant", variant, ("safe", "paper"))
        super().__init__(dim, directions=directions, strata=strata, draws=draws, **common)
        if step_size is not None and not callable(step_size):
            step_size = checks.positive("step_size", step_size, or_zero=True)
        self.step_size = step_size
        # One column for each direction's move off the span, and one for the turn within it.
        count = self._grid().directions
        self._keep(
            last_gradient=torch.zeros(max(self.dim, count**2), count + 1),
            angles=torch.full((count + 1,), stiefel.FIRST_ANGLE, dtype=torch.float64, device="cpu"),
        )

    def _advance(self, f: Integrand, state: State, noise: tuple[Tensor, Tensor]) -> Outcome:
        normals, uniforms = noise
        batch = Conditioned(normals, state["directions"], state.get("drift"))
        outcome, strata = self._measure(f, state, batch, uniforms)  # step 2a(i)
        if self.variant == "paper":  # step 2e
            floor = torch.finfo(strata.mean.dtype).tiny ** 0.5
            outcome = outcome._replace(weight=1 / outcome.details["optimal_variance"].clamp(floor))
        if not self.training:
            return outcome
        with torch.no_grad():
            stratum_std = self._deviations(state, strata)  # step 2c(i)
            if self._grid().strata > 1 and self.dim - self.passive > 1:
                gradient = self._gradient(f, state, batch, uniforms, strata, stratum_std)  # 2a
                outcome.details.update(self._move(state, *gradient, stratum_std))  # step 2b
            state["counts"] = self._allocate(stratum_std)  # step 2c(ii)
        state["age"] += 1
        return outcome

    def _gradient(
        self,
        f: Integrand,
        state: State,
        batch: Conditioned,
        uniforms: Tensor,
        strata: Strata,
        stratum_std: Tensor,
    ) -> tuple[Tensor, Tensor]:
        """Draw on the faces, reusing the step's noise. The result is in units of f's deviation."""
        grid, scales = self._grid(), output_scales(state["total_variance"])
        counts = face_counts(grid, state["counts"], self.draws)
        faces = self._own_labels(counts)
        coordinates = grid.face_coordinates(faces, uniforms)
        values = weighted(f.over(len(faces), batch.points(coordinates)), batch.weights(coordinates))
        self._count(state, "evaluations", self.draws)
        bracket = brackets(grid, faces, values * scales, strata.mean * scales, stratum_std)
        return direction_gradient(grid, batch, faces, counts, coordinates, bracket, self._ranks)

    def _move(
        self, state: State, off_span: Tensor, turn: Tensor, stratum_std: Tensor
    ) -> dict[str, Tensor]:
        old, active, count = state["directions"], self.dim - self.passive, len(turn)
        off_span = off_span[:active] * (count < active)  # else all that is left is rounding
        if self.step_size is None:
            gradient = torch.zeros_like(state["last_gradient"])
            gradient[:active, :count] = off_span
            gradient[: count**2, count] = turn.flatten()
            unit, angles = stiefel.self_tuned_move(
                gradient, state["last_gradient"], state["angles"]
            )
            state.update(last_gradient=unit, angles=angles)
            move = unit * angles
            off_span, turn = move[:active, :count], move[: count**2, count].view(count, count)
            size = angles[:count].amax()
        else:
            size = old.new_full((), self._scheduled(state["steps"]))
            factor = size * state["total_variance"].mean().sqrt()  # back to the units of f
            off_span, turn = factor * off_span, factor * turn
        # A non-finite f is reported after this work, and must not trip the SVD first.
        step = (off_span + old[:active] @ turn).nan_to_num(0.0, 0.0, 0.0)
        new = torch.nn.functional.pad(stiefel.retract(old[:active] - step), (0, 0, 0, self.passive))
        angle = stiefel.largest_angle(old, new)
        # Turning by an angle shifts about angle² of f's variance into or out of the strata,
        # which outdates their running variances.
        within = (self._grid().probabilities @ stratum_std.square()).clamp(min=1e-30)
        state.update(directions=new, overlap=1 / (1 + 4 * angle.square() / within))
        return {"step_size": size, "angle": angle}

    def _scheduled(self, index: int) -> float:
        size = self.step_size(index) if callable(self.step_size) else self.step_size
        return checks.positive("step_size", size, or_zero=True)

    def _start(self, directions: Any) -> Tensor:
        if not isinstance(directions, numbers.Number):
            return super()._start(directions)
        active = self.dim - self.passive
        frame = stiefel.cosine_frame(active, checks.count("directions", directions, most=active))
        return torch.nn.functional.pad(frame, (0, 0, 0, self.passive))

    def _cell_variance(self, spread: Tensor, size: Tensor) -> Tensor:
        return spread if self.variant == "paper" else super()._cell_variance(spread, size)

    def _deviations(self, state: State, strata: Strata) -> Tensor:
        if self.variant == "safe":
            return super()._deviations(state, strata)
        state["total_variance"] = strata.total_variance
        return (strata.variance * output_scales(strata.total_variance).square()).sum(1).sqrt()

    def _allocate(self, stratum_std: Tensor) -> Tensor:
        if self.variant == "safe":
            return super()._allocate(stratum_std)
        return round_counts(optimal_shares(self._grid().probabilities, stratum_std), self.draws)

    def _sample_counts(self) -> Tensor:
        counts, probabilities = self._state["counts"], self._grid().probabilities
        if self.variant == "safe":
            return counts
        return safe_counts(probabilities, counts / probabilities, self.draws)

    def _settings(self) -> dict[str, Any]:
        return super()._settings() | {"variant": self.variant}
