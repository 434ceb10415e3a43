"""The algorithm of section 4 of the paper."""

import numbers
from collections.abc import Callable
from typing import Any, Unpack

import torch
from torch import Tensor

from torchstrat.estimators.base import Common, Outcome
from torchstrat.estimators.checkpoint import State
from torchstrat.estimators.moments import weighted
from torchstrat.estimators.stratified import Strata, Stratified
from torchstrat.learning import stiefel
from torchstrat.learning.allocation import optimal_shares, output_weights, round_counts, safe_counts
from torchstrat.learning.gradient import brackets, direction_gradient, face_counts, face_draws
from torchstrat.runtime import checks
from torchstrat.runtime.integrand import Integrand
from torchstrat.sampling.hyperplanes import Conditioned

# In units of the angle that doubles the variance: costs nothing, and lets a step grow back.
_LEAST_ANGLE = 0.02


class AdaptiveStratified(Stratified):
    """Stratifies along directions that it learns, with no derivative of `f`.

    A training step calls `f` on `draws` rows in the strata, and at most as many on their edges.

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
        frame = self._state["directions"]
        for name, shape in (("move", frame.shape), ("turn", (frame.shape[1] ** 2, 1))):
            angles = frame.new_full(shape[1:], stiefel.FIRST_ANGLE)
            self._keep(**{f"{name}.gradient": frame.new_zeros(shape), f"{name}.angles": angles})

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
            std, weights = self._deviations(state, strata)  # step 2c(i)
            if self._grid().strata > 1 and self.dim - self.passive > 1:
                gradient = self._gradient(f, state, batch, uniforms, strata.mean, std, weights)
                outcome.details.update(self._move(state, *gradient, std))  # step 2b
            state["counts"] = self._allocate(std)  # step 2c(ii)
        state["age"] += 1
        return outcome

    def _gradient(
        self,
        f: Integrand,
        state: State,
        batch: Conditioned,
        uniforms: Tensor,
        *moments: Tensor,
    ) -> tuple[Tensor, Tensor | None]:
        """Steps 2a(ii) and (iii): draw on the faces, reusing the step's noise.

        The gradient is in units of the deviation of `f`.
        """
        grid = self._grid()
        draws = face_draws(grid, self.dim - self.passive, self.draws)
        counts = face_counts(grid, state["counts"], draws)
        faces = self._own_labels(counts, draws)
        coordinates = grid.face_coordinates(faces, uniforms[: len(faces)])
        points, weights = batch.place(coordinates)
        bracket = brackets(grid, faces, weighted(f.over(len(faces), points), weights), *moments)
        self._count(state, "evaluations", draws)
        return direction_gradient(grid, batch, faces, counts, coordinates, bracket, self._ranks)

    def _move(
        self, state: State, move: Tensor, turn: Tensor | None, stratum_std: Tensor
    ) -> dict[str, Tensor]:
        """Descend: `move` takes the directions off their span, and `turn` spins them in it."""
        old, active = state["directions"], self.dim - self.passive
        # With no room off the span, all that is left of the move is rounding.
        free = active if old.shape[1] < active else 0
        if free < self.dim:
            move[free:] = 0
        # Turning by an angle shifts about angle² of f's variance into or out of the strata.
        # That sets the angles which matter, and how fast the running variances go stale.
        scale = (self._grid().probabilities @ stratum_std).clamp_(min=1e-6)
        if self.step_size is None:
            least = _LEAST_ANGLE * scale
            move, size = self._self_tuned(state, "move", move, least)
            if turn is not None:
                turn = self._self_tuned(state, "turn", turn.reshape(-1, 1), least)[0].view_as(turn)
        else:
            size = old.new_full((), self._scheduled(state["steps"]))
            factor = size * state["pool.total_variance"].mean().sqrt()  # back to the units of f
            move, turn = factor * move, None if turn is None else factor * turn
        if turn is not None:
            move = move.addmm(old, turn)
        # A non-finite f is reported after this work, and must not trip the SVD first.
        new = stiefel.retract(old - move.nan_to_num_(0.0, 0.0, 0.0))
        if self.passive:
            new[active:] = 0
        angle = stiefel.largest_angle(old, new)
        state.update(directions=new, staleness=(angle / scale).square_())
        return {"step_size": size, "angle": angle}

    @staticmethod
    def _self_tuned(
        state: State, name: str, gradient: Tensor, least: Tensor
    ) -> tuple[Tensor, Tensor]:
        keys = f"{name}.gradient", f"{name}.angles"
        unit, angles = stiefel.self_tuned_move(gradient, state[keys[0]], state[keys[1]], least)
        state.update(zip(keys, (unit, angles), strict=True))
        return unit * angles, angles.amax()

    def _scheduled(self, index: int) -> float:
        size = self.step_size(index) if callable(self.step_size) else self.step_size
        return checks.positive("step_size", size, or_zero=True)

    def _start(self, directions: Any) -> Tensor:
        if not isinstance(directions, numbers.Number):
            return super()._start(directions)
        active = self.dim - self.passive
        frame = stiefel.cosine_frame(active, checks.count("directions", directions, most=active))
        return torch.nn.functional.pad(frame, (0, 0, 0, self.passive))

    def _sizes(self, counts: Tensor) -> tuple[Tensor, Tensor]:
        size, mass = super()._sizes(counts)
        # The paper's rules can leave a cell empty, and its estimate then leaves the cell out.
        return (size.clamp(min=1), mass * (counts > 0)) if self.variant == "paper" else (size, mass)

    def _combine(self, origin: Tensor, offset: Tensor, mass: Tensor) -> Tensor:
        if self.variant == "paper":
            return mass @ (origin + offset)
        return super()._combine(origin, offset, mass)

    def _cell_variance(self, spread: Tensor, size: Tensor) -> Tensor:
        return spread if self.variant == "paper" else super()._cell_variance(spread, size)

    def _deviations(self, state: State, strata: Strata) -> tuple[Tensor, Tensor]:
        if self.variant == "safe":
            return super()._deviations(state, strata)
        state["pool.total_variance"] = strata.total_variance
        weights = output_weights(strata.total_variance)
        return (strata.variance @ weights).sqrt(), weights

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
