"""How a price is differentiated in each of its numbers.

There are two shortcuts, each taken only where its condition is established. The pathwise
derivative needs a payoff that is continuous in the number. The likelihood ratio needs paths that
have a density, and a payoff that is continuous in the number while they are held still. Any other
number is left to finite differences of the price. See Glasserman, Monte Carlo Methods in Financial
Engineering, chapter 7.
"""

import copy
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from torchstrat.estimate import warn
from torchstrat.finance.engines.contract import Contract
from torchstrat.finance.engines.simulation import Terms, per_row
from torchstrat.finance.market.capabilities import implements, runs_own_code
from torchstrat.finance.models.base import Scores
from torchstrat.finance.models.protocols import HasDensity, Markov, Trajectory, traits_of
from torchstrat.finance.options.protocols import Smoothable
from torchstrat.finance.risk.continuity import (
    WATCHED_DRAWS,
    Watch,
    graph_is_whole,
    is_steep,
    shows_jump,
)
from torchstrat.finance.risk.risk_factors import SPOT, TODAY, RiskFactors, frozen_numbers
from torchstrat.finance.risk.scores import Baseline
from torchstrat.runtime.devices import cast, send
from torchstrat.runtime.precision import wide_dtype
from torchstrat.sampling.normals import Stream

_BASELINE_DRAWS, _GUESS_DRAWS, _STEEPNESS_DRAWS = 63, 1024, 128
_PROBED_DRAWS = (64, 4096)
_WIDER = 1.5  # than the normal: what no such probe reaches has a chance under 1e-5
_INSTANT = 1e-4  # years; more than two times may differ by and still be one date
_SMOOTHING = 0.03  # of the last log-price's deviation
_MOST_DIFFERENCED = 256  # numbers, each of which costs four prices

Shifts = Mapping[str, Tensor]  # by risk factor


class DerivativeMethod:
    """Gives a function of normals whose first derivatives in the `factors` have the price's as
    their mean, except in those that are `differenced`.

    Args:
        scored: Let the model leave some derivatives to likelihood ratios. They have lighter tails,
            but are no longer the derivatives of an estimate on the same points.

    Attributes:
        engine: What gives that function.
        by_likelihood: The paths are held still, and their density carries the derivatives.
        differenced: The risk factors that neither shortcut serves.
    """

    def __init__(self, contract: Contract, factors: RiskFactors, scored: bool = False) -> None:
        self.contract, self.factors, self.engine = contract, factors, contract.engine
        self.traits = traits_of(contract.terms.model)
        self.by_likelihood = self._scored = self._ramps = False
        for name, reason in frozen_numbers(contract):
            if factors.moving(name):
                raise ValueError(f"{reason}; leave it out, or detach it")
        if factors.moving(SPOT):
            self.engine.require_derivatives()
        irregular, self.differenced = self._irregular(), self._pathwise_faults()
        left = set() if self.engine.exact else self.differenced - irregular
        if left and left - self._likelihood_faults:
            self.engine, self.by_likelihood = contract.plain, True
            self.differenced = set(self._likelihood_faults)
        self.differenced |= irregular
        if sum(factors[key].size for key in self.differenced) > _MOST_DIFFERENCED:
            self._rely_on_probes()
        self._scored = scored and not self.engine.exact

    def on(self, contract: Contract) -> "DerivativeMethod":
        """Return the same method for this contract on another time grid."""
        found = copy.copy(self)
        found.contract, found.engine = (
            contract,
            contract.plain if self.by_likelihood else contract.engine,
        )
        vars(found).pop("_guess", None)
        vars(found)["_width"] = self._width if self.by_likelihood else 0.0
        return found

    def terms(self, shifts: Shifts) -> Terms:
        """Return the contract's terms after these `shifts`."""
        values = self.factors.moved(shifts)
        return self.contract.bind(values, values.pop(TODAY, None))

    def __call__(
        self,
        shifts: Shifts,
        normals: Tensor,
        by_ratio: Shifts | None = None,
        rule: Any = None,
        memo: dict[str, Any] | None = None,
    ) -> Tensor:
        """Return the function at `normals`, `(draws,)` or `(draws, outputs)`.

        Args:
            by_ratio: A part of the `shifts` that is to leave the paths still.
            rule, memo: As in `Terms`.
        """
        scores: list[Scores] = []
        terms = self.terms(shifts)._replace(
            scores=scores if self._scored else None, rule=rule, memo=memo
        )
        found = self._value(terms, normals, by_ratio)
        return self._guess.weighted(scores[0], found) if scores else found

    def allows_twice(self, outer: str) -> bool:
        """Say whether autograd's derivative in the risk factor `outer` of a first derivative is
        right."""
        spot = outer in self.factors.moving(SPOT)
        if self.by_likelihood:
            # A model that does not declare its paths continuous has been watched instead.
            smooth = self.traits.smooth or not self.traits.continuous
            smooth = smooth and not self.moves_rule(outer)
            return (spot or smooth) and outer not in self._still_watch.kinks
        in_payoff = SPOT in self.contract.shared.values()
        return self.engine.smooth_in_spot if spot and not in_payoff else self.engine.smooth

    def bumps_are_costly(self, key: str) -> bool:
        """Say whether a bump of this risk factor must go through a model's time steps again."""
        if self.engine.exact:
            return False
        scales = self.traits.scales and key in self.factors.moving(SPOT)
        return self.contract.simulation.stepped and not scales

    def moves_rule(self, key: str) -> bool:
        """Say whether the best exercise rule moves with this risk factor, which a second derivative
        in it must follow. It does not move with the spot."""
        return self.contract.training is not None and key not in self.factors.moving(SPOT)

    def allows_likelihood_ratio(self, outer: str) -> bool:
        """Say whether a likelihood ratio in the risk factor `outer` serves a pathwise first
        derivative."""
        if self.by_likelihood or self.engine.exact or outer not in self.factors.moving(SPOT):
            return False
        return outer not in self._likelihood_faults and outer not in self._still_watch.kinks

    def probe(self, draws: int) -> Tensor:
        """Return fixed normals `(draws, dim)`, as precise as the contract's own tensors allow."""
        like = self.contract.like
        single = any(x.dtype == torch.float32 for x in self.contract.numbers.values())
        dtype = torch.promote_types(like.dtype, like.dtype if single else wide_dtype(like.device))
        return send(
            Stream(0, ()).normals(draws, self.contract.simulation.dim, dtype=dtype), like.device
        )

    def _value(self, terms: Terms, normals: Tensor, by_ratio: Shifts | None) -> Tensor:
        if self.engine.exact:
            return self.engine.pricer(terms, normals)(normals)
        simulation, ratio = self.contract.simulation, None
        if self.by_likelihood and self._width:
            return self._localised(terms, normals)
        if self.by_likelihood or by_ratio is not None:
            moved = simulation.likelihood_ratio(
                terms if by_ratio is None else self.terms(by_ratio)._replace(memo=terms.memo),
                normals,
            )
            normals, ratio = moved.normals, moved.log_ratio.exp()
        if not self.by_likelihood:
            found = self.engine.pricer(terms, normals)(normals)
        else:
            found = simulation.value(terms, normals, still=True)
        # A ratio's mean is 1, so a constant may stay out of it, with much of the noise.
        if (chance := simulation.probability_ratio(terms, normals)) is not None:
            found = found - cast(self._baseline, found) * per_row(chance - 1, found)
        if ratio is None or not self.by_likelihood:
            return found if ratio is None else found * per_row(ratio, found)
        baseline = cast(self._baseline, found)
        return torch.addcmul(baseline, found - baseline, per_row(ratio, found))

    def _localised(self, terms: Terms, normals: Tensor) -> Tensor:
        """Differentiate a smooth payoff along the paths, and only what it misses by likelihood
        ratio. That is the localisation of Fournié et al. (1999)."""
        simulation, option = self.contract.simulation, terms.option
        assert implements(option, Smoothable)
        paths = simulation.paths(terms, normals)
        still = paths._replace(prices=paths.prices.detach())
        moving, held = (
            (option.smooth_cash_flows(x.prices, self._width) * x.discounts).sum(1)
            for x in (simulation.observe(terms, paths), simulation.observe(terms, still))
        )
        ratio = simulation.likelihood_ratio(terms, normals).log_ratio.exp()
        found = moving + (simulation.pay(terms, still) - held) * ratio
        baseline = cast(self._baseline, found)
        return simulation.weighted(terms, normals, found - baseline) + baseline

    @cached_property
    @torch.no_grad()
    def _width(self) -> float:
        """That over which jumps are smoothed, or 0 if they are not."""
        terms, simulation = self.contract.terms, self.contract.simulation
        if simulation.control is not None or not implements(terms.option, Smoothable):
            return 0.0
        logs = simulation.simulate(terms, self.probe(_BASELINE_DRAWS))[:, -1].clamp(min=1e-3).log()
        return _SMOOTHING * float(logs.std(0).mean())

    @cached_property
    def _baseline(self) -> Tensor:
        with torch.no_grad():
            values = self.contract.simulation.value(
                self.contract.terms, self.probe(_BASELINE_DRAWS)
            )
        return values.sort(0).values[_BASELINE_DRAWS // 2]

    @cached_property
    def _guess(self) -> Baseline:
        scores: list[Scores] = []
        normals = cast(self.probe(_GUESS_DRAWS), self.engine.like)
        with torch.no_grad():
            values = self.engine.pricer(self.contract.terms._replace(scores=scores), normals)(
                normals
            )
        return Baseline(scores[0], values)

    def _irregular(self) -> set[str]:
        """Return the risk factors that the model itself cannot be differentiated in along its
        paths."""
        if self.engine.exact or not self.contract.simulation.dates:
            return set()
        if self._absorbs():
            return set(self.factors)
        horizon = self.contract.simulation.times[-1]
        names = (f"model.{name}" for name, since in self.traits.irregular if since < horizon)
        timed = (key for name in self.traits.times for key in self.factors.moving(f"model.{name}"))
        # The price jumps as one of the model's times passes a date.
        tied = {
            key
            for key in timed
            if not self.contract.admits(self.terms({key: self.factors[key].zeros() - _INSTANT}))
        }
        return tied | {key for name in names for key in self.factors.moving(name)}

    @torch.no_grad()
    def _absorbs(self) -> bool:
        """Say whether a process's own prices reach 0, where a path may jump with any number."""
        terms = self.contract.terms
        if not (implements(terms.model, Markov) and terms.model.overrides("prices")):
            return False
        normals = _WIDER * self.probe(min(_GUESS_DRAWS, 2**20 // self.contract.simulation.dim + 1))
        return not self.contract.simulation.simulate(terms, normals)[:, -1].all()

    def _pathwise_faults(self) -> set[str]:
        """Return the risk factors in which the engine's function is not known to be continuous."""
        if self.engine.continuous or not self.factors:
            return set()
        # A learned rule is not quite the best, so a path's value jumps where it is exercised.
        if self.contract.training is not None:
            return set(self.factors)
        jumps = self._watched(self.engine.expose).jumps
        # Once a jump is known, a probe could not tell a steep ramp from it.
        self._ramps = not jumps and self._payoff_is_steep()
        return set(self.factors) if self._ramps else set(jumps)

    @cached_property
    def _likelihood_faults(self) -> set[str]:
        """The risk factors that a likelihood ratio is not known to cover."""
        terms, simulation = self.contract.terms, self.contract.simulation
        model = terms.model
        if not (simulation.dates and implements(model, HasDensity)):
            return set(self.factors)
        is_covered = model.likelihood_numbers(simulation.grid(terms), self.contract.like)
        uncovered = {
            key
            for key, factor in self.factors.items()
            if not all(is_covered(name.removeprefix("model.")) for name in factor.numbers)
        }
        uncovered |= set(self.factors.moving("option") if self._ramps else ())
        return (
            uncovered
            if len(uncovered) == len(self.factors)
            else uncovered | self._still_watch.jumps
        )

    @cached_property
    def _still_watch(self) -> Watch:
        """What the risk factors do besides moving the paths."""
        simulation = self.contract.simulation

        def run(terms: Terms, normals: Tensor, watch: Watch) -> Tensor:
            if not self.traits.continuous:
                with watch:
                    simulation.likelihood_ratio(terms, normals)
            paths = simulation.paths(terms, normals, still=True)
            paths = paths._replace(prices=watch.random(paths.prices))
            with watch:
                return simulation.pay(terms, paths, normals)

        return self._watched(run)

    def _watched(self, run: Callable[[Terms, Tensor, Watch], Tensor]) -> Watch:
        leaves = {key: factor.zeros().requires_grad_() for key, factor in self.factors.items()}
        watch = Watch(leaves)
        try:
            with torch.enable_grad():
                values = run(self.terms(leaves), watch.random(self.probe(WATCHED_DRAWS)), watch)
                if self._own_payoff or not self.traits.continuous:
                    watch.jumps |= _not_finite(values, leaves)
        except (RuntimeError, TypeError):  # autograd refuses it; a real fault recurs without it
            watch.jumps |= set(leaves)
        return watch

    @property
    def _own_payoff(self) -> bool:
        return runs_own_code(self.contract.terms.option)

    def _payoff_is_steep(self) -> bool:
        """A ramp that no draw would land on is continuous, but as good as a jump."""
        simulation, terms = self.contract.simulation, self.contract.terms
        if not self._own_payoff or self.engine is not self.contract.plain or not simulation.dates:
            return False
        with torch.no_grad():
            prices = simulation.simulate(terms, self.probe(_STEEPNESS_DRAWS))
        if simulation.bridged or not (prices > 0).all():
            return False
        centre = prices.log().mean(0)

        def pay(moves: Tensor) -> Tensor:
            return simulation.pay(terms, Trajectory((centre + moves.view(-1, *centre.shape)).exp()))

        return is_steep(pay, (prices.log() - centre).flatten(1))

    def _rely_on_probes(self) -> None:
        """There are too many numbers for differences, so take a shortcut that no probe refutes."""
        simulation, terms = self.contract.simulation, self.contract.terms
        draws = min(max(2**19 // simulation.dim, _PROBED_DRAWS[0]), _PROBED_DRAWS[1])
        normals, count = self.probe(draws // 4 * 4), f"{_MOST_DIFFERENCED} numbers"
        self.engine, self.by_likelihood = self.contract.engine, False
        zeros = {key: factor.zeros() for key, factor in self.factors.items()}
        pricer = self.engine.pricer(terms, normals)
        jumps = not self.engine.exact and shows_jump(pricer, normals, simulation.passive)
        if jumps or not graph_is_whole(partial(self, normals=normals[:256]), zeros):
            raise ValueError(
                "no valid derivative can be had: the payoff jumps or autograd cannot follow it, "
                f"and finite differences serve at most {count}. Smooth the payoff, or "
                "differentiate in fewer numbers."
            )
        warn(
            "the payoff or the paths use an op that may jump, such as a comparison, and finite "
            f"differences serve at most {count}. No probe found a jump, so derivatives are taken "
            "along the paths; they miss any jump that there is. Use relu, clamp or maximum."
        )
        self.differenced = set()


def _not_finite(values: Tensor, leaves: dict[str, Tensor]) -> set[str]:
    """Return the leaves whose gradient is NaN or infinite, as that of a root is at 0."""
    if not values.requires_grad:
        return set()
    found = torch.autograd.grad(values.sum(), list(leaves.values()), materialize_grads=True)
    return {key for key, x in zip(leaves, found, strict=True) if not x.isfinite().all()}
