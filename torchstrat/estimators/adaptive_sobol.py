"""Scrambled Sobol points, with a drift and a rotation learned from f."""

from collections.abc import Iterator
from functools import partial
from typing import Any, Unpack

import torch
from torch import Tensor

from torchstrat.estimators.adaptive_stratified import AdaptiveStratified
from torchstrat.estimators.base import PILOTS, SCRAMBLES, Common, Outcome
from torchstrat.estimators.checkpoint import State
from torchstrat.estimators.moments import mean_and_variance, replicate_means, summarise
from torchstrat.estimators.monte_carlo import equal_weights
from torchstrat.estimators.replicated import Replicated
from torchstrat.learning.pilot import Effort, Pilot
from torchstrat.runtime import checks
from torchstrat.runtime.integrand import Integrand
from torchstrat.sampling.design import Design, blocks, power_of_two
from torchstrat.sampling.normals import Stream
from torchstrat.sampling.sobol import MAX_DIM, MAX_LENGTH, Sobol
from torchstrat.sampling.transform import Plan

_STRATIFIED_STEPS = 12
_PADDED = ("directions", "drift")  # kept over all coordinates, as every estimator shows them


class AdaptiveSobol(Replicated):
    """Extends independent scrambled Sobol sequences, after a learned change of variables.

    The first step in `train()` mode runs a pilot of about `4 * draws` evaluations. It tries a
    drift, a rotation and wider tails, and keeps only what lowers the variance. A `drift` that
    you give is kept as it is. The error is smallest after 1, 2, 4, 8, … steps.

    Args:
        replicates: Independent sequences. Their spread gives the error bar, by Student's t.
        draws: Rounded down to `replicates` times a power of two.

    Other arguments are as in `Estimator`.
    """

    method = "sobol"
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
        self.replicates = checks.count("replicates", replicates, least=max(2, self._ranks.size))
        checks.count("draws", self.draws, least=self.replicates)
        self.draws = self.replicates * power_of_two(self.draws // self.replicates)
        self._scrambles = self.replicates  # `integrate` may go on with fewer
        self._keep(learned=False, given_drift=self.drift is not None, plan=0)

    def _prepare(self, f: Integrand, state: State, draws: int) -> None:
        if state.get("pool.length", 0) + draws // self.replicates > MAX_LENGTH:
            raise RuntimeError(
                f"each Sobol sequence ends at {MAX_LENGTH:,} points; use more replicates"
            )
        if self.training and not state["learned"] and self.device.type != "meta":
            usual = max(4 * draws, 4096)
            self._learn(f, state, Effort(usual, 4 * usual, 16 * draws // self.replicates))

    def _relearn(self, f: Any, effort: Effort) -> None:
        """Run a pilot now, and start the estimate afresh."""
        self.reset()
        self._transact(f, lambda integrand, state: self._learn(integrand, state, effort))
        self.replicates = self._scrambles

    def _outputs(self) -> int:
        return len(self._state["centre"])

    def _symmetric(self) -> bool:
        """Say whether the plan expects errors without skew: f has no jumps, and its tails either
        needed no help or are tamed."""
        plan = self._plan(self._state)
        return not plan.jitter and (plan.directions is None or plan.stretch is not None)

    def _learn(self, f: Integrand, state: State, effort: Effort) -> None:
        result = None
        if self._ranks.rank == 0:
            given = state["drift"] if state["given_drift"] else None
            stream = Stream(state["seed"], (PILOTS, state["steps"]))
            pilot = Pilot(f, self.dim, self.passive, self._anchor, stream, effort)
            with torch.no_grad():
                plan = pilot.learn(partial(self._stratify, f, stream.seed()), given)
            result = plan._asdict(), f.evaluations
        entries, evaluations = self._ranks.first(result)
        for name in _PADDED:
            if entries[name] is not None:
                entries[name] = _padded(entries[name], self.passive)
        # A new plan needs new sequences; the evaluations so far still count.
        spent = state.get("pool.evaluations", 0) + evaluations
        for name in [name for name in state if name.startswith("pool.")]:
            del state[name]
        state.update(self._placed(entries), learned=True, plan=state["plan"] + 1)
        self._cache = {}
        state["pool.evaluations"] = spent

    def _stratify(
        self, f: Integrand, seed: int, start: Tensor, drift: Tensor, budget: int
    ) -> Tensor | None:
        draws = min(budget // (2 * _STRATIFIED_STEPS), 2**22 // self.dim)
        if draws < 256:
            return None
        sampler = AdaptiveStratified(
            self.dim,
            directions=_padded(start, self.passive),
            draws=draws,
            drift=_padded(drift, self.passive),
            passive=self.passive,
            seed=seed,
            device=self.device,
            dtype=self.dtype,
        )
        for _ in range(_STRATIFIED_STEPS):
            sampler.step(f)
        return sampler._state["directions"][: len(start)].cpu().double()

    def _advance(self, f: Integrand, state: State, noise: int) -> Outcome:
        size, start, ranks = noise, state.get("pool.length", 0), self._ranks
        design = self._design(state, start + size)
        values, weights = design.evaluate(f, self._own(), start, size)
        terms = design.transform.terms(values, weights)
        means = replicate_means(terms.unflatten(0, (-1, size)), self.replicates, ranks)
        self._extend(state, means, size)
        draws = size * self.replicates
        summary, plain = summarise(
            *mean_and_variance(means), values, weights.product(), draws, ranks
        )
        state["pool.plain_variance"] = plain.lerp(
            state.get("pool.plain_variance", plain), start / (start + size)
        )
        directions = state.get("directions")
        details = {} if directions is None else {"directions": directions.to(self.dtype, copy=True)}
        return Outcome(summary, plain, draws, self.replicates - 1, draws, details)

    def _epsilon(self, state: State) -> Tensor:
        # These points are accurate enough to expose the rounding inside f, which acts like a
        # small shift of its arguments and so grows with its spread.
        spread = (state["pool.plain_variance"].sqrt() / state["pool.size"]).nan_to_num(0.0)
        return state["pool.epsilon"] * (1 + 4 * spread.clamp(max=1))

    def _plan(self, state: State) -> Plan:
        entries = {name: state[name] for name in Plan._fields if state.get(name) is not None}
        active = self.dim - self.passive
        return Plan(
            **(entries | {name: entries[name][:active] for name in _PADDED if name in entries})
        )

    def _design(self, state: State, end: int, uncentred: bool = False) -> Design:
        """Return the sequences of the current pool, long enough to reach `end`."""
        length = min(MAX_LENGTH, 1 << 10 * max(1, -(-(end - 1).bit_length() // 10)))
        state.setdefault("pool.sequence", state["steps"])
        key = (state["pool.sequence"], state["plan"], length, uncentred)
        if "design" not in self._cache or self._cache["design"][0] != key:
            plan = self._plan(state).uncentred() if uncentred else self._plan(state)
            stream = Stream(state["seed"], (SCRAMBLES, *key[:2]))
            self._cache["design"] = key, self._build(stream, self._scrambles, length, plan)
        return self._cache["design"][1]

    def _build(self, stream: Stream, replicates: int, length: int, plan: Plan) -> Design:
        seed, active = stream.seed(), self.dim - self.passive
        sobol = Sobol(stream, replicates, active, length, self.device, self.dtype, plan.interlaced)
        return Design(sobol, plan, self.passive, seed)

    def _sample(self, stream: Stream) -> tuple[Tensor, Tensor]:
        # With no error bar to give, a few long sequences beat many short ones.
        size = self.draws & -self.draws
        plan = self._plan(self._state).uncentred()
        design = self._build(Stream(stream.seed(), ()), self.draws // size, size, plan)
        points, weights = design.block(range(self.draws // size), 0, size)
        return points, equal_weights(points, weights.product())

    def _rule(self, replicate: int, start: int, size: int) -> Iterator[tuple[Tensor, Tensor]]:
        design = self._design(dict(self._state), start + size, uncentred=True)
        for block in blocks(range(replicate, replicate + 1), start, size, self._rows()):
            points, weights = design.block(*block)
            yield (
                points,
                (equal_weights(points, weights.product()) * len(points) / size).to(self.dtype),
            )

    def _replay(self) -> Iterator[tuple[Tensor, Tensor]]:
        for replicate in self._own():
            for points, weights in self._rule(replicate, 0, self._length()):
                yield points, weights / self.replicates

    def _settings(self) -> dict[str, Any]:
        return super()._settings() | {"replicates": self.replicates}


def _padded(vectors: Tensor, passive: int) -> Tensor:
    """Add zero rows for the passive coordinates to `(active,)` or `(active, m)`."""
    return torch.cat([vectors, vectors.new_zeros(passive, *vectors.shape[1:])])
