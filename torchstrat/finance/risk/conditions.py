"""The risk factors in which a pathwise derivative or a likelihood ratio is not known to hold."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from torchstrat.finance.market.own_code import runs_own_code
from torchstrat.finance.models.process import has_own_prices
from torchstrat.finance.plan import Plan
from torchstrat.finance.risk.risk_factors import RiskFactors
from torchstrat.finance.schemes.grid import Trajectory
from torchstrat.finance.simulation.terms import Terms
from torchstrat.integration.continuity import WATCHED_DRAWS, Watch, is_steep

_ABSORBED_DRAWS, _STEEPNESS_DRAWS = 1024, {False: 128, True: 32}  # the last by whether in a hurry
_WIDER = 1.5  # than the normal: what no such probe reaches has a chance under 1e-5
_INSTANT = 1e-4  # years; more than two times may differ by and still be one date


class Conditions:
    """Finds them from what the model and the option declare, and by watching their ops."""

    def __init__(self, plan: Plan, factors: RiskFactors) -> None:
        self.plan, self.factors, self.engine = plan, factors, plan.engine
        self.traits, self._ramps = plan.terms.traits, False

    def irregular(self) -> set[str]:
        """Return the risk factors that the model itself cannot be differentiated in along its
        paths."""
        if self.engine.exact or not self.plan.simulation.dates:
            return set()
        if self._absorbs():
            return set(self.factors)
        horizon = self.plan.simulation.times[-1]
        names = (f"model.{name}" for name, since in self.traits.irregular if since < horizon)
        timed = (key for name in self.traits.times for key in self.factors.moving(f"model.{name}"))
        # The price jumps as one of the model's times passes a date.
        tied = {
            key
            for key in timed
            if not self.plan.admits(
                self.factors.bound(self.plan, {key: self.factors[key].zeros() - _INSTANT})
            )
        }
        return tied | {key for name in names for key in self.factors.moving(name)}

    @torch.no_grad()
    def _absorbs(self) -> bool:
        """Say whether a process's own prices reach 0, where a path may jump with any number."""
        terms = self.plan.terms
        if not has_own_prices(terms.model):
            return False
        normals = _WIDER * self.plan.probe(
            min(_ABSORBED_DRAWS, 2**20 // self.plan.simulation.dim + 1)
        )
        return not self.plan.simulation.simulate(terms, normals)[:, -1].all()

    def pathwise_faults(self) -> set[str]:
        """Return the risk factors in which the engine's function is not known to be continuous."""
        if self.engine.continuous or not self.factors:
            return set()
        # A learned rule is not quite the best, so a path's value jumps where it is exercised.
        if self.plan.training is not None and not self.plan.simulation.width:
            return set(self.factors)
        jumps = self._watched(self.engine.expose).jumps
        # Once a jump is known, a probe could not tell a steep ramp from it.
        self._ramps = not jumps and self._payoff_is_steep()
        return set(self.factors) if self._ramps else set(jumps)

    @cached_property
    def likelihood_faults(self) -> set[str]:
        """The risk factors that a likelihood ratio is not known to cover."""
        terms, simulation = self.plan.terms, self.plan.simulation
        if not simulation.dates:
            return set(self.factors)
        is_covered = terms.law.likelihood_numbers(simulation.grid(terms), self.plan.like)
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

    @property
    def kinks(self) -> set[str]:
        """The risk factors in which the payoff has a kink while the paths are held still."""
        return self._still_watch.kinks

    @cached_property
    def _still_watch(self) -> Watch:
        """What the risk factors do besides moving the paths."""
        simulation = self.plan.simulation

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
                values = run(
                    self.factors.bound(self.plan, leaves)._replace(watched=True),
                    watch.random(self.plan.probe(WATCHED_DRAWS)),
                    watch,
                )
                if self._own_payoff or self.engine.exact or not self.traits.continuous:
                    watch.jumps |= _not_finite(values, leaves)
        except (RuntimeError, TypeError):  # autograd refuses it; a real fault recurs without it
            watch.jumps |= set(leaves)
        return watch

    @property
    def _own_payoff(self) -> bool:
        return runs_own_code(self.plan.terms.option)

    def _payoff_is_steep(self) -> bool:
        """A ramp that no draw would land on is continuous, but as good as a jump."""
        simulation, terms = self.plan.simulation, self.plan.terms
        if not self._own_payoff or self.engine is not self.plan.plain or not simulation.dates:
            return False
        with torch.no_grad():
            prices = simulation.simulate(
                terms, self.plan.probe(_STEEPNESS_DRAWS[self.plan.snapshot.hurried])
            )
        if simulation.bridged or not (prices > 0).all():
            return False
        # A control variate may leave nothing but rounding, which would pass for a jump.
        centre, simulation = prices.log().mean(0), replace(simulation, control=None)

        def pay(moves: Tensor) -> Tensor:
            paths = Trajectory((centre + moves.view(-1, *centre.shape)).exp())
            return simulation.pay(terms, paths)

        return is_steep(pay, (prices.log() - centre).flatten(1))


def _not_finite(values: Tensor, leaves: dict[str, Tensor]) -> set[str]:
    """Return the leaves whose gradient is NaN or infinite, as that of a root is at 0."""
    if not values.requires_grad:
        return set()
    gradients = torch.autograd.grad(values.sum(), list(leaves.values()), materialize_grads=True)
    return {key for key, x in zip(leaves, gradients, strict=True) if not x.isfinite().all()}
