"""How a price is differentiated in each of its numbers.

There are two shortcuts, each taken only where its condition is established. The pathwise
derivative needs a payoff that is continuous in the number, or has been smoothed. The likelihood
ratio needs paths that have a density, and a payoff that is continuous in the number while they are
held still. Any other number is left to finite differences of the price. See Glasserman, Monte Carlo
Methods in Financial Engineering, chapter 7.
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
from torchstrat.finance.risk.risk_factors import SPOT, RiskFactors, frozen_numbers
from torchstrat.finance.risk.scores import Baseline
from torchstrat.finance.schemes.grid import Scores
from torchstrat.finance.simulation.terms import Terms
from torchstrat.integration.continuity import graph_is_whole, shows_jump
from torchstrat.runtime.devices import cast

_BASELINE_DRAWS, _GUESS_DRAWS = 63, 1024
_PROBED_DRAWS, _FEW_NORMALS = (64, 4096), 4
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
        width: That over which the payoff's jumps are smoothed in its derivatives, or 0.
        jumps: The payoff may jump.
        by_likelihood: The paths are held still, and their density carries the derivatives.
        differenced: The risk factors that neither shortcut serves.
        irregular: Those among them in which the paths themselves have no derivative.
        narrowing: The factor on the steps that a trial chooses for those differences.
    """

    def __init__(
        self, plan: Plan, factors: RiskFactors, scored: bool = False, narrowing: float = 1.0
    ) -> None:
        self.narrowing = narrowing
        self.plan, self.factors, self.engine = plan, factors, plan.engine
        self.traits = plan.terms.traits
        self.by_likelihood = self._scored = self._checks_width = False
        for name, reason in frozen_numbers(plan):
            if factors.moving(name):
                raise ValueError(f"{reason}; leave it out, or detach it")
        if factors.moving(SPOT):
            self.engine.require_derivatives()
        self.width = plan.smoothed().simulation.width
        self._conditions = Conditions(plan, factors)
        conditions = Conditions(plan.smoothed(), factors) if self.width else self._conditions
        self.irregular, self.differenced = conditions.irregular(), conditions.pathwise_faults()
        self.jumps = bool(self.width or self.differenced) and not self.engine.exact
        left = set() if self.engine.exact else self.differenced - self.irregular
        if left and left - self._conditions.likelihood_faults:
            self.engine, self.by_likelihood, self.width = plan.plain, True, 0.0
            self.differenced = set(self._conditions.likelihood_faults)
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
        return twin

    def checking_width(self) -> "DerivativeMethod":
        """Return one whose derivatives are what the smoothing would add if it were of the second
        order. It is of the fourth, so that is ample."""
        twin = copy.copy(self)
        twin._checks_width = True
        return twin

    def with_differences(self, keys: set[str]) -> "DerivativeMethod":
        """Return one that leaves these risk factors to finite differences too."""
        twin = copy.copy(self)
        twin.differenced = self.differenced | keys
        return twin

    def terms(self, shifts: Shifts) -> Terms:
        """Return the plan's terms after these `shifts`."""
        return self.factors.bound(self.plan, shifts)

    def __call__(
        self,
        shifts: Shifts,
        normals: Tensor,
        by_ratio: Shifts | None = None,
        rules: Any = None,
        memo: dict[str, Any] | None = None,
        tables: list[Tensor] | None = None,
    ) -> Tensor:
        """Return the function at `normals`, `(draws,)` or `(draws, outputs)`.

        Args:
            by_ratio: A part of the `shifts` that is to leave the paths still.
            rules, memo, tables: As in `Terms`.
        """
        scores: list[Scores] = []
        terms = self.terms(shifts)._replace(
            scores=scores if self._scored else None, rules=rules, memo=memo, tables=tables
        )
        values = self._value(terms, normals, by_ratio)
        return self._guess.weighted(scores[0], values) if scores else values

    @property
    def jumps_in_many_dimensions(self) -> bool:
        """Whether the payoff jumps, in too many normals for a pilot to line Sobol points up with
        the jumps. Only then does a short trial foretell the noise of the run."""
        return self.jumps and self.plan.simulation.dim > _FEW_NORMALS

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
        able = self.engine.follows_paths and not (
            self.by_likelihood or self.engine.exact or self.width
        )
        if not able or outer not in self.factors.moving(SPOT):
            return False
        return (
            outer not in self._conditions.likelihood_faults and outer not in self._conditions.kinks
        )

    def _value(self, terms: Terms, normals: Tensor, by_ratio: Shifts | None) -> Tensor:
        if self.engine.exact:
            return self.engine.pricer(terms, normals)(normals)
        simulation, ratio = self.plan.simulation, None
        if self.width and not simulation.width:
            return self._smoothed(terms, normals)
        if self.by_likelihood or by_ratio is not None:
            tables = terms.tables and [x.detach() for x in terms.tables]
            moved = simulation.likelihood_ratio(
                terms
                if by_ratio is None
                else self.terms(by_ratio)._replace(memo=terms.memo, tables=tables),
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

    def _smoothed(self, terms: Terms, normals: Tensor) -> Tensor:
        """Return the true payments, with the derivatives of the smoothed ones."""
        simulation, smooth_value = self.plan.simulation, terms.structure.smooth_value
        observed = simulation.observe(terms, simulation.paths(terms, normals))
        smooth = smooth_value(observed, self.width)
        if self._checks_width:
            smooth = (smooth_value(observed, 2 * self.width) - smooth) / 3
        with torch.no_grad():
            exact = 0 * smooth if self._checks_width else smooth_value(observed, 0.0)
        return simulation.weighted(terms, normals, smooth - smooth.detach() + exact)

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
        self.engine, self.by_likelihood, self.width = self.plan.engine, False, 0.0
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
