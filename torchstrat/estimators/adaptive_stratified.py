"""The algorithm of section 4 of the paper."""

import numbers
from collections.abc import Callable
from typing import Any, Unpack

import torch
from torch import Tensor

from torchstrat.estimators.base import Common
from torchstrat.estimators.moments import weighted
from torchstrat.estimators.paper_rules import PaperRules
from torchstrat.estimators.rules import SafeRules
from torchstrat.estimators.state import Descent, StratifiedState
from torchstrat.estimators.stepper import Outcome
from torchstrat.estimators.stratified import Stratified
from torchstrat.learning import stiefel
from torchstrat.learning.gradient import (
    brackets,
    direction_gradient,
    face_counts,
    face_draws,
    faces_beside,
)
from torchstrat.runtime import checks
from torchstrat.runtime.integrand import Integrand
from torchstrat.runtime.ranks import Ranks
from torchstrat.sampling.hyperplanes import Conditioned

_VARIANTS = {"safe": SafeRules(warm_up=10.0), "paper": PaperRules(warm_up=0.0)}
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
        self.variant = checks.choice("variant", variant, _VARIANTS)
        self._rules = _VARIANTS[variant]
        super().__init__(dim, directions=directions, strata=strata, draws=draws, **common)
        if step_size is not None and not callable(step_size):
            step_size = checks.positive("step_size", step_size, or_zero=True)
        self.step_size = step_size
        frame, count = self._state.directions, self._state.directions.shape[1]
        self._state.move, self._state.turn = (
            Descent(frame.new_zeros(shape), frame.new_full(shape[1:], stiefel.FIRST_ANGLE))
            for shape in (frame.shape, (count**2, 1))
        )

    def _advance(
        self, f: Integrand, state: StratifiedState, noise: tuple[Tensor, Tensor]
    ) -> Outcome:
        normals, uniforms = noise
        batch = Conditioned(normals, state.directions, state.drift)
        outcome, strata = self._measure(f, state, batch, uniforms)  # steps 2a(i), 2d and 2e
        if not self.training:
            return outcome
        with torch.no_grad():
            std, weights = self._rules.deviations(state, self._grid(), strata)  # step 2c(i)
            if self._can_turn():
                gradient = self._gradient(f, state, batch, uniforms, strata.mean, std, weights)
                outcome.details.update(self._move(state, *gradient, std))  # step 2b
            self._reallocate(state, std)  # step 2c(ii)
        return outcome

    def _can_turn(self) -> bool:
        return self._grid().strata > 1 and self.dim - self.passive > 1

    def _gradient(
        self,
        f: Integrand,
        state: StratifiedState,
        batch: Conditioned,
        uniforms: Tensor,
        *moments: Tensor,
    ) -> tuple[Tensor, Tensor | None]:
        """Steps 2a(ii) and (iii): draw on the faces, reusing the step's noise.

        The gradient is in units of the deviation of `f`.
        """
        grid = self._grid()
        draws = face_draws(grid, self.dim - self.passive, self.draws)
        counts = face_counts(grid, state.counts, draws)
        faces = self._own_labels(counts, draws)
        coordinates = grid.face_coordinates(faces, uniforms[: len(faces)])
        points, weights = batch.place(coordinates)
        bracket = brackets(grid, faces, weighted(f.over(len(faces), points), weights), *moments)
        state.pool.evaluations += draws
        return direction_gradient(grid, batch, faces, counts, coordinates, bracket, self.ranks)

    def _turn_towards(self, state: StratifiedState, batch: Conditioned, *evidence: Tensor) -> None:
        """With no draws on the faces, the draws in the cells beside them stand in."""
        if not self._can_turn():
            return
        grid, (cells, coordinates, terms, *moments) = self._grid(), evidence
        order, faces, counts = faces_beside(grid, cells)
        batch = Conditioned(batch.noise[order], state.directions, None)
        bracket = brackets(grid, faces, terms[order], *moments)
        gradient = direction_gradient(
            grid, batch, faces, counts, coordinates[order], bracket, Ranks()
        )
        self._move(state, *gradient, moments[1])

    def _move(
        self, state: StratifiedState, move: Tensor, turn: Tensor | None, stratum_std: Tensor
    ) -> dict[str, Tensor]:
        """Descend: `move` takes the directions off their span, and `turn` spins them in it."""
        assert state.move and state.turn and state.pool.total_variance is not None
        old, active = state.directions, self.dim - self.passive
        # With no room off the span, all that is left of the move is rounding.
        free = active if old.shape[1] < active else 0
        if free < self.dim:
            move[free:] = 0
        # Turning by an angle shifts about angle² of f's variance into or out of the strata.
        # That sets the angles which matter, and how fast the running variances go stale.
        scale = (self._grid().probabilities @ stratum_std).clamp_(min=1e-6)
        if self.step_size is None:
            least = _LEAST_ANGLE * scale
            state.move = _self_tuned(state.move, move, least)
            move, size = state.move.gradient * state.move.angles, state.move.angles.amax()
            if turn is not None:
                state.turn = _self_tuned(state.turn, turn.reshape(-1, 1), least)
                turn = (state.turn.gradient * state.turn.angles).view_as(turn)
        else:
            size = old.new_full((), self._scheduled(max(state.steps, state.age)))
            factor = size * state.pool.total_variance.mean().sqrt()  # back to the units of f
            move, turn = factor * move, None if turn is None else factor * turn
        if turn is not None:
            move = move.addmm(old, turn)
        # A non-finite f is reported after this work, and must not trip the SVD first.
        new = stiefel.retract(old - move.nan_to_num_(0.0, 0.0, 0.0))
        if self.passive:
            new[active:] = 0
        angle = stiefel.largest_angle(old, new)
        state.directions, state.staleness = new, (angle / scale).square_()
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

    def _settings(self) -> dict[str, Any]:
        return super()._settings() | {"variant": self.variant}


def _self_tuned(last: Descent, gradient: Tensor, least: Tensor) -> Descent:
    return Descent(*stiefel.self_tuned_move(gradient, last.gradient, last.angles, least))
