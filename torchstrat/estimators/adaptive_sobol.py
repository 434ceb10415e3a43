"""Scrambled Sobol points, with a drift and a rotation learned from f."""

import dataclasses
from collections.abc import Iterator
from typing import Any, Unpack

import torch
from torch import Tensor

from torchstrat.adjustment import Adjustment
from torchstrat.estimate import Estimate
from torchstrat.estimators.base import Common
from torchstrat.estimators.doubt import Doubt, beyond_error, joined
from torchstrat.estimators.moments import mean_and_variance, replicate_means, summarise
from torchstrat.estimators.monte_carlo import equal_weights
from torchstrat.estimators.replicated import Replicated
from torchstrat.estimators.state import Pool, SobolState, Trend, draft
from torchstrat.estimators.stepper import PILOTS, SAMPLES, SCRAMBLES, Outcome
from torchstrat.learning import pilot, stein
from torchstrat.learning.evaluator import Effort, Evaluator
from torchstrat.runtime import checks
from torchstrat.runtime.devices import CPU
from torchstrat.runtime.hints import Function, Hinted
from torchstrat.runtime.integrand import Integrand
from torchstrat.runtime.memory import power_of_two
from torchstrat.sampling.design import Batch, Block, Design, sobol_width
from torchstrat.sampling.normals import Stream
from torchstrat.sampling.sobol import MAX_DIM, MAX_LENGTH, Sobol
from torchstrat.sampling.transform import ChangeOfVariables

_SHIFTS = 64  # samples that share a scramble
_TURN = 8  # after so many calls of `learn`, only one in so many does any work


class AdaptiveSobol(Replicated[SobolState]):
    """Extends independent scrambled Sobol sequences, after a learned change of variables.

    The first step in `train()` mode runs a pilot of up to `4 * draws` evaluations. It tries a
    drift, a rotation and wider tails, and keeps only what lowers the variance. For a rare or
    peaked f it takes up to four times as many, and fits a mixture. A `drift` that you give is
    kept as it is. The error is smallest after 1, 2, 4, 8, … steps.

    Args:
        replicates: Independent sequences. Their spread gives the error bar, by Student's t.
        draws: Rounded down to `replicates` times a power of two.

    Other arguments are as in `Estimator`.
    """

    method = "sobol"
    single = False  # `price` may ask for float32 points, laid out for a time loop
    joined = 0  # or a length, if its replicates are to be the blocks of one sequence
    _least_skew_draws = 0  # the terms are far from independent, and their tails are stratified

    def __init__(
        self, dim: int, *, replicates: int = 16, draws: int = 2**14, **common: Unpack[Common]
    ) -> None:
        super().__init__(dim, draws=draws, **common)
        if self.dim - self.passive > MAX_DIM:
            raise ValueError(
                f"dim must be at most {MAX_DIM:,} for Sobol points, got {self.dim:,}; make the "
                "last coordinates passive, or use LatinHypercube or AdaptiveStratified"
            )
        self.replicates = checks.count("replicates", replicates, least=max(2, self.ranks.size))
        checks.count("draws", self.draws, least=self.replicates)
        self.draws = self.replicates * power_of_two(self.draws // self.replicates)
        self._scrambles = self.replicates  # `integrate` may go on with fewer
        seed, drift = self._state.seed, self._state.drift
        self._state = self._placed(
            SobolState(seed=seed, drift=drift, given_drift=drift is not None)
        )

    @property
    def drift(self) -> Tensor | None:
        """The shift `(dim,)` of the points, if any: for a mixture, its mean."""
        mixture = self._state.change.mixture
        if mixture is None:
            return super().drift
        return self._shown(_padded(mixture.shares @ mixture.means, self.passive))

    @property
    def change(self) -> ChangeOfVariables:
        """The change of variables in use."""
        return self._change(self._state)

    def relearn(self, f: Function, effort: Effort) -> None:
        """Run a pilot now, and start the estimate afresh."""
        self.reset()
        self._transact(f, lambda integrand, state: self._learn(integrand, state, effort))
        self.replicates = self._scrambles

    def adopt(self, change: ChangeOfVariables) -> None:
        """Take a `change` that was learned elsewhere, and start the estimate afresh."""
        state = draft(self._state)
        self._install(state, change)
        self._state = state

    def doubt(self, f: Hinted | None = None) -> Doubt | None:
        """As for any estimator, and what the pilot saw out of reach, if that exceeds the error."""
        unreached, pool = self._state.change.unreached, self.pool
        if unreached is None or unreached.shape not in ((), pool.summary.mean.shape):
            return super().doubt(f)  # or it was learned on another f
        return joined(beyond_error(unreached, self._estimate(pool)), super().doubt(f))

    def rule(self, replicate: int, start: int, size: int, rows: int) -> Iterator[Batch]:
        """Yield points `start` to `start + size` of one replicate, from sequences of their own."""
        state = draft(self._state)
        state.pool.sequence = state.steps  # the pool's began at an earlier step, if it has any
        whole = Block(range(replicate, replicate + 1), start, size)
        return self._design(state, start + size).cubature(whole, rows)

    def replay(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield this rank's points again."""
        whole = Block(self._own(), 0, self.pool.length)
        design, share = self._design(self._state, whole.size), len(self._own()) / self.replicates
        for points, weights, *_ in design.cubature(whole, self.batch_rows()):
            yield points, weights * share

    def _placed(self, state: SobolState, device: torch.device | None = None) -> SobolState:
        """The change of variables stays on the host, where its constants are worked out."""
        placed = super()._placed(dataclasses.replace(state, pool=Pool()), CPU)
        placed.pool = super()._placed(SobolState(seed=0, pool=state.pool), device).pool
        return placed

    def _prepare(self, f: Integrand, state: SobolState, draws: int) -> None:
        if state.pool.length + draws // self.replicates > MAX_LENGTH:
            raise RuntimeError(
                f"each Sobol sequence ends at {MAX_LENGTH:,} points; use more replicates"
            )
        if self.training and not state.learned and self.device.type != "meta":
            usual = max(4 * draws, 4096)
            self._learn(f, state, Effort(usual, 4 * usual, 16 * draws // self.replicates))

    def _learn(self, f: Integrand, state: SobolState, effort: Effort) -> None:
        result = None
        if self.ranks.rank == 0:
            stream = Stream(state.seed, (PILOTS, state.steps))
            evaluator = Evaluator(f, self.dim, self.passive, self._anchor, stream, effort)
            given = self._change(state).drift if state.given_drift else None
            with torch.no_grad():
                result = pilot.learn(evaluator, given), f.evaluations
        change, evaluations = self.ranks.first(result)
        self._install(state, change)
        state.pool.evaluations += evaluations

    def _install(self, state: SobolState, change: ChangeOfVariables) -> None:
        state.directions, state.drift = (
            None if x is None else _padded(x, self.passive)
            for x in (change.directions, change.drift)
        )
        state.change = change._replace(directions=None, drift=None)
        # A new change of variables needs new sequences; the evaluations so far still count.
        state.pool = Pool(evaluations=state.pool.evaluations)
        state.learned, state.plan, self._cache = True, state.plan + 1, {}

    def _learn_from(self, state: SobolState, stream: Stream, values: Tensor) -> None:
        state.lessons += 1
        if state.lessons > _TURN and state.lessons % _TURN:
            return
        points, weights = self._sample(stream, state.samples - 1)
        points, last = points[:, : self.dim - self.passive], state.trend
        earlier = None if last is None else (last.slopes, last.bends, last.spreads)
        state.trend = trend = Trend(*stein.updated(earlier, points, weights, values))
        directions = stein.completed(stein.directions(trend.slopes, trend.bends))
        change = self._change(state)
        # A learned drift and stretch belong to the old directions. A mixture does not.
        centred = change.mixture is None and not state.given_drift
        stretch = stein.stretch(trend.spreads, directions) if centred else None
        kept = change._replace(directions=directions, stretch=stretch, rare=stretch is not None)
        self._install(state, kept if state.given_drift else kept._replace(drift=None))

    def _advance(self, f: Integrand, state: SobolState, noise: int) -> Outcome:
        size, pool, start = noise, state.pool, state.pool.length
        design = self._design(state, start + size)
        values, weights = design.evaluate(f, Block(self._own(), start, size))
        terms = design.transform.terms(values, weights)
        means = replicate_means(terms.unflatten(0, (-1, size)), self.replicates, self.ranks)
        self._extend(pool, means, size)
        draws = size * self.replicates
        summary, plain = summarise(
            *mean_and_variance(means), values, weights.product(), draws, self.ranks
        )
        earlier = plain if pool.plain_variance is None else pool.plain_variance
        pool.plain_variance = plain.lerp(earlier, start / (start + size))
        directions = self._shown(state.directions)
        details = {} if directions is None else {"directions": directions}
        return Outcome(summary, plain, draws, self.replicates - 1, draws, details)

    def _estimate(self, pool: Pool) -> Estimate:
        estimate, unseen = super()._estimate(pool), self._state.change.unseen
        if unseen is None or unseen.shape != pool.summary.mean.shape:
            return estimate  # or it was learned on another f
        # It is spread over the draws alone, as the pilot's evaluations are no part of the mean.
        return Adjustment.of(unseen / pool.draws).applied(estimate)

    def _epsilon(self, pool: Pool) -> Tensor:
        assert pool.plain_variance is not None and pool.size is not None
        # These points are accurate enough to expose the rounding inside f, which acts like a
        # small shift of its arguments and so grows with its spread.
        spread = (pool.plain_variance.sqrt() / pool.size).nan_to_num_(0.0)
        return spread.clamp_(max=1).mul_(4 * pool.epsilon).add_(pool.epsilon)

    def _change(self, state: SobolState) -> ChangeOfVariables:
        active = self.dim - self.passive
        directions, drift = (
            x if x is None else x[:active] for x in (state.directions, state.drift)
        )
        return state.change._replace(directions=directions, drift=drift)

    def _design(self, state: SobolState, end: int) -> Design:
        """Return the sequences of the current pool, long enough to reach `end`."""
        length = min(MAX_LENGTH, 1 << 10 * max(1, -(-(end - 1).bit_length() // 10)))
        length = self.joined or length
        if state.pool.sequence is None:
            state.pool.sequence = state.steps
        key = (state.pool.sequence, state.plan, length)
        if "design" not in self._cache or self._cache["design"][0] != key:
            stream = Stream(state.seed, (SCRAMBLES, *key[:2]))
            design = self._build(
                stream, self._scrambles, length, self._change(state), self.joined > 0
            )
            self._cache["design"] = key, design
        return self._cache["design"][1]

    def _build(
        self, stream: Stream, replicates: int, length: int, change: ChangeOfVariables, joined: bool
    ) -> Design:
        seed, width = stream.seed(), sobol_width(change, self.dim - self.passive)
        dtype = torch.float32 if self.single else self.dtype
        sobol = Sobol(
            stream, replicates, width, length, self.device, dtype, change.interlaced, joined
        )
        return Design(sobol, change, self.passive, seed, by_column=self.single)

    def _sample(self, stream: Stream, index: int | None = None) -> tuple[Tensor, Tensor]:
        # With no error bar to give, a few long sequences beat many short ones.
        state, size = self._state, self.draws & -self.draws
        key = state.plan, (state.samples if index is None else index) // _SHIFTS, size
        if self._cache.get("shifted", (None,))[0] != key:
            scramble, change = Stream(state.seed, (SAMPLES, *key)), self.change.uncentred()
            self._cache["shifted"] = key, self._build(scramble, 1, size, change, joined=False)
        host = stream if stream.device == CPU else Stream(stream.seed(), ())
        design = self._cache["shifted"][1].shifted(host, self.draws // size)
        points, weights = design.block(Block(range(1), 0, size))
        return points, equal_weights(points, weights.product())

    def _settings(self) -> dict[str, Any]:
        return super()._settings() | {"replicates": self.replicates}


def _padded(vectors: Tensor, passive: int) -> Tensor:
    """Add zero rows for the passive coordinates to `(active,)` or `(active, m)`."""
    return torch.cat([vectors, vectors.new_zeros(passive, *vectors.shape[1:])])
