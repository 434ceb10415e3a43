"""How a price is differentiated in each of its numbers.

There are two shortcuts, each taken only where its condition is established. The pathwise
derivative needs a payoff that is continuous in the number. The likelihood ratio needs paths that
have a density, and a payoff that is continuous in the number while they are held still. Any other
number is left to finite differences of the price. See Glasserman, Monte Carlo Methods in Financial
Engineering, chapter 7.
"""

import copy
from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from torchstrat.estimate import warn
from torchstrat.finance.options.base import per_row
from torchstrat.finance.plan import Plan
from torchstrat.finance.risk.conditions import Conditions
from torchstrat.finance.risk.continuity import graph_is_whole, shows_jump
from torchstrat.finance.risk.risk_factors import SPOT, RiskFactors, frozen_numbers
from torchstrat.finance.risk.scores import Baseline
from torchstrat.finance.schemes.grid import Scores
from torchstrat.finance.simulation.terms import Terms
from torchstrat.runtime.devices import cast

_BASELINE_DRAWS, _GUESS_DRAWS = 63, 1024
_PROBED_DRAWS = (64, 4096)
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
        irregular: Those among them in which the paths themselves have no derivative.
    """

    def __init__(self, plan: Plan, factors: RiskFactors, scored: bool = False) -> None:
        self.plan, self.factors, self.engine = plan, factors, plan.engine
        self.traits = plan.terms.traits
        self.by_likelihood = self._scored = False
        for name, reason in frozen_numbers(plan):
            if factors.moving(name):
                raise ValueError(f"{reason}; leave it out, or detach it")
        if factors.moving(SPOT):
            self.engine.require_derivatives()
        self._conditions = conditions = Conditions(plan, factors)
        self.irregular, self.differenced = conditions.irregular(), conditions.pathwise_faults()
        left = set() if self.engine.exact else self.differenced - self.irregular
        if left and left - conditions.likelihood_faults:
            self.engine, self.by_likelihood = plan.plain, True
            self.differenced = set(conditions.likelihood_faults)
        self.differenced |= self.irregular
        if sum(factors[key].size for key in self.differenced) > _MOST_DIFFERENCED:
            self._rely_on_probes()
        self._scored = scored and not self.engine.exact

    def on(self, plan: Plan) -> "DerivativeMethod":
        """Return the same method for this plan on another time grid."""
        twin = copy.copy(self)
        twin.plan = plan
        twin.engine = plan.plain if self.by_likelihood else plan.engine
        vars(twin).pop("_guess", None)
        vars(twin)["_width"] = self._width if self.by_likelihood else 0.0
        return twin

    def terms(self, shifts: Shifts) -> Terms:
        """Return the plan's terms after these `shifts`."""
        return self.factors.bound(self.plan, shifts)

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
            scores=scores if self._scored else None, rules=rule, memo=memo
        )
        values = self._value(terms, normals, by_ratio)
        return self._guess.weighted(scores[0], values) if scores else values

    def allows_twice(self, outer: str) -> bool:
        """Say whether autograd's derivative in the risk factor `outer` of a first derivative is
        right."""
        spot = outer in self.factors.moving(SPOT)
        if self.by_likelihood:
            # A model that does not declare its paths continuous has been watched instead.
            smooth = self.traits.smooth or not self.traits.continuous
            smooth = smooth and not self.moves_rule(outer)
            return (spot or smooth) and outer not in self._conditions.kinks
        in_payoff = SPOT in self.plan.snapshot.shared.values()
        return self.engine.smooth_in_spot if spot and not in_payoff else self.engine.smooth

    def bumps_are_costly(self, key: str) -> bool:
        """Say whether a bump of this risk factor must go through a model's time steps again."""
        if self.engine.exact:
            return False
        scales = self.traits.scales and key in self.factors.moving(SPOT)
        return self.plan.simulation.stepped and not scales

    def moves_rule(self, key: str) -> bool:
        """Say whether the best exercise rule moves with this risk factor, which a second derivative
        in it must follow. It does not move with the spot."""
        return self.plan.training is not None and key not in self.factors.moving(SPOT)

    def allows_likelihood_ratio(self, outer: str) -> bool:
        """Say whether a likelihood ratio in the risk factor `outer` serves a pathwise first
        derivative."""
        able = self.engine.follows_paths and not (self.by_likelihood or self.engine.exact)
        if not able or outer not in self.factors.moving(SPOT):
            return False
        return (
            outer not in self._conditions.likelihood_faults and outer not in self._conditions.kinks
        )

    def _value(self, terms: Terms, normals: Tensor, by_ratio: Shifts | None) -> Tensor:
        if self.engine.exact:
            return self.engine.pricer(terms, normals)(normals)
        simulation, ratio = self.plan.simulation, None
        if self.by_likelihood and self._width:
            return self._localised(terms, normals)
        if self.by_likelihood or by_ratio is not None:
            moved = simulation.likelihood_ratio(
                terms if by_ratio is None else self.terms(by_ratio)._replace(memo=terms.memo),
                normals,
            )
            normals, ratio = moved.normals, moved.log_ratio.exp()
        if not self.by_likelihood:
            values = self.engine.pricer(terms, normals)(normals)
        else:
            values = simulation.value(terms, normals, still=True)
        # A ratio's mean is 1, so a constant may stay out of it, with much of the noise.
        if (chance := simulation.probability_ratio(terms, normals)) is not None:
            values = values - cast(self._baseline, values) * per_row(chance - 1, values)
        if ratio is None or not self.by_likelihood:
            return values if ratio is None else values * per_row(ratio, values)
        baseline = cast(self._baseline, values)
        return torch.addcmul(baseline, values - baseline, per_row(ratio, values))

    def _localised(self, terms: Terms, normals: Tensor) -> Tensor:
        """Differentiate a smooth payoff along the paths, and only what it misses by likelihood
        ratio. That is the localisation of Fournié et al. (1999)."""
        simulation = self.plan.simulation
        paths = simulation.paths(terms, normals)
        still = paths._replace(prices=paths.prices.detach())
        moving, held = (simulation.pay_smoothly(terms, x, self._width) for x in (paths, still))
        ratio = simulation.likelihood_ratio(terms, normals).log_ratio.exp()
        values = moving + (simulation.pay(terms, still) - held) * ratio
        baseline = cast(self._baseline, values)
        return simulation.weighted(terms, normals, values - baseline) + baseline

    @cached_property
    def _width(self) -> float:
        """That over which jumps are smoothed, or 0 if they are not."""
        return self.plan.smoothing_width()

    @cached_property
    def _baseline(self) -> Tensor:
        with torch.no_grad():
            values = self.plan.simulation.value(self.plan.terms, self.plan.probe(_BASELINE_DRAWS))
        return values.sort(0).values[_BASELINE_DRAWS // 2]

    @cached_property
    def _guess(self) -> Baseline:
        scores: list[Scores] = []
        normals = cast(self.plan.probe(_GUESS_DRAWS), self.engine.like)
        with torch.no_grad():
            values = self.engine.pricer(self.plan.terms._replace(scores=scores), normals)(normals)
        return Baseline(scores[0], values)

    def _rely_on_probes(self) -> None:
        """There are too many numbers for differences, so take a shortcut that no probe refutes."""
        simulation, terms = self.plan.simulation, self.plan.terms
        draws = min(max(2**19 // simulation.dim, _PROBED_DRAWS[0]), _PROBED_DRAWS[1])
        normals, count = self.plan.probe(draws // 4 * 4), f"{_MOST_DIFFERENCED} numbers"
        self.engine, self.by_likelihood = self.plan.engine, False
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
